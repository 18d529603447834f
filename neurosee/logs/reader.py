"""From a log to transitions at one time step, with an account of every row."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurosee.base.arrays import wrap
from neurosee.errors import InputError, unknown
from neurosee.logs.table import Table, key, matches, read_table, spelling
from neurosee.logs.units import RADIANS_IN, SECONDS_IN, unit_of
from neurosee.system.transitions import Transitions

_NPZ_NAMES = (("x", "u"), ("state", "action"), ("states", "actions"), ("obs", "action"), ("observations", "actions"))
_NEXT_FORMS = ("next_{}", "{}_next", "{}'", "{}_prime", "{}next", "{}p")
_END_FLAGS = ("done", "terminated", "truncated", "terminal")
_TRUE, _FALSE = {"1", "1.0", "1,0", "true", "yes"}, {"0", "0.0", "0,0", "false", "no", ""}


@dataclass(frozen=True)
class Layout:
    """Which columns hold what. With `time` the rows are a series; without it each holds (x, u, x')."""

    state: Sequence[str] = ()
    action: Sequence[str] = ()
    time: str | None = None
    step: float | None = None
    next: Sequence[str] = ()
    angle: Sequence[str] = ()
    episode: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.step is not None and not (0 < self.step < math.inf and self.time):
            raise InputError(f"step must be a positive number of seconds, and needs a time column; got {self.step}")
        if self.time and (self.step is None or self.next):
            raise InputError("a time column goes with a step, and without next-state columns")
        if bool(self.state) != bool(self.action) or (self.next and len(self.next) != len(self.state)):
            raise InputError("name the state and action columns together, and as many next-state columns as states")
        names = [spelling(name) for name in (*self.state, *self.action, *self.next, *filter(None, [self.time]))]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"the column {repeated[0]!r} is named twice")
        for name in self.angle:
            if len(matches(self.state, name)) != 1:
                raise unknown("state among the angles", name, self.state)
        if self.time_unit is not None and (self.time_unit not in SECONDS_IN or not self.time):
            raise InputError(
                f"--time-unit needs a time column, and one of ns, us, ms, s, min, h or d; got {self.time_unit!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")


@dataclass(frozen=True)
class Log:
    path: Path
    transitions: Transitions
    angles: np.ndarray  # a mask over the states
    rows: int
    notes: dict[str, int]  # what was skipped or split, and how often


def read_log(path: Path, layout: Layout) -> Log:
    wanted = [*layout.state, *layout.action, *layout.next, *filter(None, [layout.time])]
    table = read_table(path, wanted, layout.encoding, layout.decimal)
    state, action = (layout.state, layout.action) if layout.state else _usual_names(table)
    following = [] if layout.time else layout.next or [_next_name(table, name) for name in state]
    table.settle_decimal_mark([*state, *action, *following, *filter(None, [layout.time])])
    widths = [np.shape(table.columns[table.index(name)][0]) or (1,) for name in state] if table.lines is None else None
    turning, notes = {matches(state, name)[0] for name in layout.angle}, Counter(table.skipped)
    values = table.numbers([*state, *action, *following])
    angles = np.repeat([index in turning for index in range(len(state))], np.ravel(widths or 1))
    n, owner = len(angles), np.repeat(np.arange(len(state)), np.ravel(widths or 1))
    for column in np.flatnonzero(angles).tolist():
        name = state[owner[column]]
        values[:, column] *= (factor := _radians_in(table, name, values[:, column], notes))
        if following and values.shape[1] >= 2 * n:
            values[:, column - n] *= _radians_in(table, following[owner[column]], values[:, column - n], notes, factor)
    if layout.time is None:
        if table.lines is None and table.numbers(following).shape[1] != n:
            raise InputError(f"{path}: the next states are not as wide as the states")
        x, successor = values[:, :n], values[:, -n:]
        data = Transitions(x, values[:, n:-n], np.where(angles, x + wrap(successor - x), successor))
    else:
        data = _resample(table, layout, values, angles, notes)
    return Log(path, data, angles, len(values), {what: count for what, count in notes.items() if count})


def _radians_in(table: Table, name: str, values: np.ndarray, notes: Counter[str], usual: float | None = None) -> float:
    """The size of an angle's unit. Where its name has none it is `usual`, or else the values must look like radians."""
    unit = unit_of(table.names[table.index(name)], RADIANS_IN)
    if unit in RADIANS_IN:
        factor = RADIANS_IN[unit]
    elif usual is not None:
        factor = usual
    elif np.ptp(values) > 4 * np.pi and (np.abs(np.diff(values)) > 2.1 * np.pi).mean() > 0.05:
        raise InputError(f"{table.path}: {name!r} leaps by more than a turn. Name its unit, as '{name} (deg)' or (rad)")
    elif 340 < np.abs(np.diff(values)).max(initial=0) <= np.ptp(values) <= 360:  # it wraps as degrees do
        factor = RADIANS_IN["deg"]
    else:
        factor = 1.0
    if factor != 1:
        notes[f"values of {name!r} converted from {'degrees' if factor == RADIANS_IN['deg'] else unit} to radians"] = (
            len(values)
        )
    return factor


def _usual_names(table: Table) -> tuple[list[str], list[str]]:
    for state, action in _NPZ_NAMES:
        if table.find(state) is not None and table.find(action) is not None:
            return [state], [action]
    raise InputError(
        f"{table.path}: name the state and action among {', '.join(table.names)} with --state and --action"
    )


def _next_name(table: Table, name: str) -> str:
    for form in _NEXT_FORMS:
        if table.find(form.format(name)) is not None:
            return form.format(name)
    raise InputError(f"{table.path}: no column 'next_{name}'. Give --next for rows of (x, u, x'), or --time and --step")


def _episode_ends(table: Table, layout: Layout, rows: int) -> np.ndarray:
    """Whether an episode ends between each row and the next."""
    ends = np.isin(np.arange(1, rows), table.restarts)
    named = [layout.episode] if layout.episode else []
    for name in named + [name for name in ("episode", *_END_FLAGS) if table.find(name) is not None]:
        labels = np.array([str(cell).casefold() for cell in table.columns[table.index(name)]])
        if len(labels) != rows:
            raise InputError(f"{table.path}: {name!r} has {len(labels)} rows, and the states {rows}")
        if key(name) not in _END_FLAGS:
            ends |= labels[1:] != labels[:-1]
        elif (strange := ~np.isin(labels, list(_TRUE | _FALSE))).any():
            raise InputError(
                f"{table.where(int(strange.argmax()), name)}: {labels[strange.argmax()]} is not true or false"
            )
        else:
            ends |= np.isin(labels[:-1], list(_TRUE))
    return ends


def _resample(table: Table, layout: Layout, values: np.ndarray, angles: np.ndarray, notes: Counter[str]) -> Transitions:
    assert layout.time is not None and layout.step is not None
    time, step, n = table.times(layout.time, layout.step, layout.time_unit), layout.step, len(angles)
    if len(time) != len(values):
        raise InputError(f"{table.path}: {layout.time!r} has {len(time)} rows, and the states {len(values)}")
    ends, wait, change = _episode_ends(table, layout, len(time)), np.diff(time), np.diff(values, axis=0)
    repeated = (wait == 0) & ~change.any(1)
    if (clash := (wait == 0) & ~repeated & ~ends).any():
        raise InputError(f"{table.where(int(clash.argmax()) + 1)}: other readings at the same time as the row before")
    if not (wait > 0).any():
        raise InputError(f"{table.path}: time never goes forward from one row to the next")
    usual = np.median(wait[wait > 0])
    if usual > 1.5 * step:
        raise InputError(f"{table.path}: rows are {usual:.6g} s apart, too far for a step of {step:g} s")
    moved = np.abs(np.where(angles, wrap(change[:, :n]), change[:, :n]))
    extent = np.where(angles, np.pi, np.ptp(values[:, :n], axis=0))
    ordinary = np.array([np.quantile(column[column > 0], 0.9) if column.any() else 0 for column in moved.T])
    causes = {
        "episode ends": ends,
        "restarts of the clock": wait < 0,
        "gaps in time": wait > min(max(1.5 * step, 1.5 * usual), 5 * usual),
        "jumps in the state, taken as resets": (moved > np.maximum(10 * ordinary, 0.05 * extent)).any(1),
    }
    broken = np.zeros(len(wait), bool)
    for cause, at in causes.items():
        notes[cause] = int((at & ~broken).sum())
        broken |= at
    notes["repeated rows"] = int((repeated & ~broken).sum())
    keep = np.append(True, ~repeated | broken)
    parts = []
    for rows in np.split(np.arange(len(time)), np.flatnonzero(broken) + 1):
        rows = rows[keep[rows]]
        part, used = _stretch(time[rows], values[rows, :n], values[rows, n:], angles, step)
        notes["rows too near the end of a stretch for a whole step"] += len(rows) - used
        parts.append(part)
    data = Transitions.join(*parts)
    if not len(data):
        raise InputError(f"{table.path}: no unbroken stretch of rows lasts a step of {step:g} s")
    return data


def _stretch(
    time: np.ndarray, x: np.ndarray, u: np.ndarray, angles: np.ndarray, step: float
) -> tuple[Transitions, int]:
    """Steps that do not overlap, each from a real row, with the mean of the held actions; and the rows used."""
    x = np.where(angles, np.unwrap(x, axis=0), x)
    nearest = np.searchsorted((time[:-1] + time[1:]) / 2, time + step * (1 + 1e-3)).tolist()
    starts, row = [], 0
    while time[row] + 0.98 * step <= time[-1]:
        starts.append(row)
        row = max(nearest[row], row + 1)
    end = np.minimum(time[starts] + step, time[-1])
    impulse = np.concatenate([np.zeros((1, u.shape[1])), np.cumsum(u[:-1] * np.diff(time)[:, None], 0)])
    successor, reached = (np.stack([np.interp(end, time, column) for column in series.T], 1) for series in (x, impulse))
    mean = (reached - impulse[starts]) / (end - time[starts])[:, None]
    return Transitions(x[starts], mean, successor), row + bool(starts)
