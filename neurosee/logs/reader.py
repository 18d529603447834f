"""From a log to transitions at one time step, with an account of every row."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neurosee.base.arrays import wrap
from neurosee.errors import InputError, TooLargeError
from neurosee.logs import stamps
from neurosee.logs.cells import GapError
from neurosee.logs.conversion import Column, Units
from neurosee.logs.episodes import episodes_of, flags_in
from neurosee.logs.joined import JoinedTable, source_of
from neurosee.logs.joints import joint_labels, require_same_joints
from neurosee.logs.jumps import Jump, jumps_in
from neurosee.logs.kinds import open_table
from neurosee.logs.layout import Layout
from neurosee.logs.options import option, skipping
from neurosee.logs.recordings import Recording, TopicFiles, joined_table
from neurosee.logs.series import Series, usual_wait
from neurosee.logs.table import Table, matches
from neurosee.logs.topics import aligned, are_topics
from neurosee.logs.units import SECONDS_IN
from neurosee.system.transitions import Transitions

_NPZ_NAMES = (("x", "u"), ("state", "action"), ("states", "actions"), ("obs", "action"), ("observations", "actions"))
_NEXT_FORMS = ("next_{}", "{}_next", "{}'", "{}_prime", "{}next", "{}p")
MAX_STEPS = 2_000_000  # in a run or a fit, which check every one
_SAMPLE = 100_000  # rows of a series that a log keeps


@dataclass(frozen=True)
class Log:
    path: Path
    transitions: Transitions
    angles: np.ndarray  # a mask over the states
    rows: int
    notes: dict[str, int]  # what was skipped or split, and how often
    places: np.ndarray  # where each transition begins: a line of text, or else a row or a message, from 1
    lags: np.ndarray  # to each transition's start from the end of the one before it, in steps; NaN after a break
    series: Series | None  # its first rows, to try other steps on
    periods: np.ndarray  # of the states; zero but for an angle
    source: str  # the words before one of its `places`

    @property
    def follows(self) -> np.ndarray:
        """For each transition, whether it begins at the reading at which the one before it ended."""
        return self.lags == 0

    def where(self, step: int) -> str:
        return f"{self.source} {self.places[step]}"

    def jumps(self, signals: int) -> list[Jump]:
        """The last states are so many `signals`."""
        return jumps_in(self.transitions, self.follows, self.periods, signals, self.where)


def read_log(recording: Recording, layout: Layout, units: Units | None = None) -> Log:
    """Files that are used together must be read with the same `units`."""
    units = units or Units()
    if isinstance(recording, TopicFiles):
        return _read(joined_table(recording, layout), layout, units)
    try:
        return _read(open_table(recording, layout), layout, units)
    except GapError as gap:
        if not layout.series:
            raise
        (table := open_table(recording, layout)).gaps = True
        return _read(table, layout, units, gap)


def require_few_enough(steps: int) -> None:
    if steps > MAX_STEPS:
        raise TooLargeError(f"every logged step is checked, so {MAX_STEPS:,} are the most, and there are {steps:,}")


def following_on(data: Transitions, periods: np.ndarray) -> np.ndarray:
    """For each step, whether it begins at the reading at which the one before it ended."""
    gap = data.x[1:] - data.successor[:-1]
    gap = np.where(periods > 0, wrap(gap, np.where(periods > 0, periods, 1)), gap)
    return np.append(False, (np.abs(gap) <= 1e-12 * periods).all(1))[: len(data)]


def _read(table: Table, layout: Layout, units: Units, gap: GapError | None = None) -> Log:
    """`gap` is raised again, unless topics explain the empty cells."""
    path, (state, action) = table.path, (layout.observed, layout.action) if layout.observed else _usual_names(table)
    following = [] if layout.series else layout.next or [_next_name(table, name) for name in state]
    joined = table if isinstance(table, JoinedTable) else None  # which has marked its own episodes
    labels = [*filter(None, [layout.episode]), *flags_in(table)] if layout.series and not joined else []
    joints = joint_labels(table, numbers := [*state, *layout.signal, *action, *following])
    stamps.load(table, numbers, [*labels, *joints], layout)
    require_same_joints(table, joints)
    # A row of (x, u, x') holds the signals in its own step alone, so the next are taken to be the same.
    state, following = [*state, *layout.signal], following and [*following, *layout.signal]
    values, notes = table.numbers([*state, *action, *following]), Counter(table.skipped)
    owner, rows = np.repeat(np.arange(len(state)), [table.width(name) for name in state]), len(values)
    angles, n = np.isin(owner, [matches(state, name)[0] for name in layout.angle]), len(owner)
    if following and sum(map(table.width, following)) != n:
        raise InputError(f"{path}: the next states are not as wide as the states")
    time = _times(table, layout, rows)
    own = n - len(layout.signal)
    values[np.isinf(values)] = np.nan
    good = np.isfinite(values[:, own if layout.reading else 0 :]).all(1) & np.isfinite(time)
    given = joined.given([*state, *action, *following]) if joined else np.isfinite(values)
    if joined and not (layout.time or given.all() or layout.skip_bad_rows):
        raise InputError(f"{joined.where(int(given.all(1).argmin()))} lacks a named column{skipping()}")
    # Readings that have all their actions beside them are only lost, and need no interpolation.
    if topics := bool(layout.time and not given.all()) if joined else _has_topics(layout, time, values, good, own):
        good = np.isfinite(time)
    if gap is not None and not (topics and good.all()):
        raise gap
    if layout.reading and not topics:
        _require_only_lost_readings(table, layout, values[:, :own], good, notes)
    if not good.any():
        raise InputError(f"{path}: every row has a cell that is no finite number")
    episodes = episodes_of(table, labels, good, optional=~np.any(given[:, :own], 1) & topics)
    kept = slice(None) if good.all() else good
    named = [name for name in (*state, *action, *following) for _ in range(table.width(name))]
    if topics and not joined:
        _mark_skipped_commands(table, named[own:], time, values, given)
    table.columns.clear()
    notes["bad rows"] = int((~good).sum())
    titles = [table.names[table.index(name)] for name in named]
    columns = [Column(path, titles[k], values[:, k], k < n and bool(angles[k])) for k in range(len(titles))]
    pair = len(columns) - n * bool(following)
    periods = units.convert(columns[:pair], columns[pair:], notes)[:n]
    # Angles are unwrapped and interpolated in radians.
    angles, in_radians = periods > 0, 2 * np.pi / np.where(periods > 0, periods, 2 * np.pi)
    values[:, :n] *= in_radians
    values[:, pair:] *= in_radians if following else 1
    merged, source = None, source_of(table)
    if topics:
        merged = aligned(time, values, given, episodes, angles[:own], values.shape[1] - n, layout.seconds or 0, notes)
        if len(kept := merged.rows) < 2:
            raise InputError(f"{path}: its columns never have values at the same time")
        episodes[kept], source = merged.episodes, source_of(table, kept[0])
    values, places = values[kept], (np.arange(1, rows + 1) if table.lines is None else table.lines)[kept]
    if layout.seconds is None:
        x, successor, sample = values[:, :n], values[:, -n:], None
        data = Transitions(x, values[:, n:-n], np.where(angles, x + wrap(successor - x), successor))
        data, starts = data.delayed(layout.delay)
        notes["rows whose action is from before their episode"] = len(values) - len(data)
        places, lags = places[starts], np.where(following_on(data, 2 * np.pi * angles), 0, np.nan)
    else:
        series = Series(time[kept], values[:, :n], values[:, n:], angles, episodes[kept], places, len(layout.signal))
        series = series if merged is None else replace(series, sags=merged.sags, moments=merged.moments)
        series = _without_repeats(series, table, source, layout, notes)
        if layout.reading:
            data, follows, places = series.chained(layout.seconds, layout.delay, notes)
            lags = np.where(follows, 0, np.nan)
        else:
            data, places = series.steps(layout.seconds, layout.delay, notes)
            first = np.isin(series.places, places)
            lags = np.diff(series.time[first], prepend=np.nan) / layout.seconds - 1
            lags[following_on(data, 2 * np.pi * angles)] = 0
            lags[np.diff(series.stretches(layout.seconds)[first], prepend=-1) != 0] = np.nan
        sample = series[np.arange(min(len(series), _SAMPLE))]
    if not len(data):
        length = f"a step of {layout.seconds:g} s" if layout.seconds else "a step"
        raise InputError(f"{path}: no unbroken stretch of rows lasts {length}" + " and the delay" * bool(layout.delay))
    data = Transitions(data.x / in_radians, data.u, data.successor / in_radians)
    counts = {what: count for what, count in notes.items() if count}
    return Log(path, data, angles, rows, counts, places, lags, sample, periods, source)


def _has_topics(layout: Layout, time: np.ndarray, values: np.ndarray, good: np.ndarray, states: int) -> bool:
    return layout.series and not good.all() and are_topics(time, values, states)


def _mark_skipped_commands(
    table: Table, names: list[str], time: np.ndarray, values: np.ndarray, given: np.ndarray
) -> None:
    """Give NaN where one of these last columns had a bad cell or no stamp, so that its value before does not hold."""
    untimed, blank = ~np.isfinite(time), ~np.any(given, 1)
    last_timed = np.maximum.accumulate(np.where(untimed, 0, np.arange(len(time))))
    for column, name in enumerate(names, values.shape[1] - len(names)):
        lost = untimed & (given[:, column] | blank)
        if table.lines is not None:
            lost |= np.isin(table.lines, table.garbled.get(table.index(name), []))
        values[last_timed[lost], column], given[last_timed[lost], column] = np.nan, True


def _require_only_lost_readings(
    table: Table, layout: Layout, readings: np.ndarray, good: np.ndarray, notes: Counter[str]
) -> None:
    """A reading that is no number is lost. Anywhere else that is still an error."""
    if not (layout.skip_bad_rows or good.all()):
        row = int(good.argmin())
        name = next(
            (name for name in (*layout.signal, *layout.action) if not np.isfinite(table.numbers([name])[row]).all()),
            layout.time,
        )
        raise InputError(
            f"{table.where(row, name)}: it is no finite number, and only a reading may be lost{skipping()}"
        )
    readings[lost := ~np.isfinite(readings)] = np.nan
    if lost.all(0).any():
        raise InputError(f"{table.path}: a column among {', '.join(layout.reading)} holds no number")
    notes["lost readings"] = int(lost.sum())


def _times(table: Table, layout: Layout, rows: int) -> np.ndarray:
    if layout.time is None:
        return np.arange(rows, dtype=float) * (layout.interval or 1.0)
    if isinstance(table, JoinedTable) and table.time is not None:
        return table.time
    if len(time := stamps.times_of(table, layout)) != rows:
        raise InputError(f"{table.path}: {layout.time!r} has {len(time)} rows, and the states {rows}")
    return time


def _usual_names(table: Table) -> tuple[list[str], list[str]]:
    for state, action in _NPZ_NAMES:
        if table.find(state) is not None and table.find(action) is not None:
            return [state], [action]
    raise InputError(
        f"{table.path}: name the state and action among {', '.join(table.names)} "
        f"with {option('state')} and {option('action')}"
    )


def _next_name(table: Table, name: str) -> str:
    for form in _NEXT_FORMS:
        if table.find(form.format(name)) is not None:
            return form.format(name)
    raise InputError(
        f"{table.path}: no column 'next_{name}'. Give {option('next')} for rows of (x, u, x'); "
        f"or for a series, {option('time')} and {option('step')}, or {option('interval')}"
    )


def _without_repeats(series: Series, table: Table, source: str, layout: Layout, notes: Counter[str]) -> Series:
    """Less the rows that have the time of the row before. The rest must be close enough for the step."""
    assert layout.seconds is not None
    wait = np.diff(series.time)
    if not (wait > 0).any():
        raise InputError(f"{table.path}: time never goes forward from one row to the next")
    if (usual := usual_wait(wait)) > 1.5 * layout.seconds:
        raise InputError(
            f"{table.path}: rows are {usual:.6g} s apart, too far for a step of {layout.seconds:g} s"
            + (_coarse_hint() if np.mean(wait == 0) >= 0.5 else _unit_hint(table, layout, usual))
        )
    again = np.flatnonzero((wait == 0) & (np.diff(series.episodes) == 0)) + 1
    same = np.isclose(series.x[again], series.x[again - 1], 0, 0, equal_nan=True)
    other = ~same.all(1) | (series.u[again] != series.u[again - 1]).any(1)
    if other.any() and not layout.skip_bad_rows:
        place = f"{source} {series.places[again[other.argmax()]]}"
        raise InputError(f"{place}: other readings at the same time as the row before{skipping()}")
    notes["repeated rows"], notes["rows with a repeated stamp"] = int((~other).sum()), int(other.sum())
    return series[np.delete(np.arange(len(series)), again)] if len(again) else series


def _coarse_hint() -> str:
    return (
        f". Most repeat the stamp before them: name a finer clock, as in {option('time')} sec+nanosec, "
        f"or give {option('interval')} in its place"
    )


def _unit_hint(table: Table, layout: Layout, usual: float) -> str:
    if layout.time is None or layout.step is None or layout.split_stamp:
        return ""
    if (layout.time_unit or table.time_unit(layout.time)) in SECONDS_IN:
        return ""
    unit = next((unit for unit in ("ms", "us", "ns") if usual * SECONDS_IN[unit] <= 1.5 * layout.step), None)
    return "" if unit is None or usual < 1 else f". If the stamps are in {unit}, give {option('time_unit')} {unit}"
