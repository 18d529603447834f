"""Durations and clock times, which pandas reads. Where its reading would be a guess, it is an error."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from neurosee.errors import InputError
from neurosee.logs.options import option, skipping
from neurosee.logs.units import SECONDS_IN

Locate = Callable[[int], str]  # a row's file, line and column, for a message
# Only these shapes go to pandas, which would read "1 2 s" as 12 s, "5" as 5 ns, and "PT1.5M" as 301 s.
_ELAPSED = r"\d+:\d\d?:\d\d?(?:\.\d+)?"
_DURATION = rf"[+-]?(?:{_ELAPSED}|(?:\d+(?:\.\d*)? *[a-zA-Zµ]+,? *)+(?:\+?{_ELAPSED})?|P(?:\d+[DHM]|T)*(?:[\d.]+S)?)"
_CLOCK = r"(?i)^(.*?\d:\d\d?)(?::(\d\d?(?:\.\d+)?))?( *(?:[ap]m)? *(?:z|utc|[+-]\d\d:?(?:\d\d)?)?)$"
_TWO_FIELDS = r"\d+:\d\d?(?:\.\d+)?"
_BARE_DATE = r"(?:\d+-\w+-|\d+/\d+/|\d\d?\.\d\d?\.|\d+ [A-Za-z]+ )\d+"  # as MATLAB and spreadsheets write midnight
_DAY = 86400


def is_clock(cells: Iterable[str]) -> bool:
    """Whether a column of times holds more than plain numbers."""
    return ":" in (first := _first_stamp(cells)) or bool(re.fullmatch(_BARE_DATE, first)) or _is_duration(first)


def seconds_of(cells: np.ndarray, locate: Locate, step: float, unit: str | None, lenient: bool) -> np.ndarray:
    """Clock times may have a date or a zone, and may pass midnight. If `lenient`, a bad cell is NaN."""
    stamps, first = _with_points(cells.tolist()), _first_stamp(cells)
    undated = _is_undated(first)
    if undated and re.fullmatch(r"[\d:.,]+", first):
        seconds = _sums(_with_three_fields(stamps, locate, step, unit))
    else:
        seconds = _durations(stamps) if _is_duration(first) else _instants(stamps, undated, locate, step)
    if not (good := np.isfinite(seconds)).all() and not lenient:
        clock = undated or not _is_duration(first)
        kind = "a clock time such as 14:03:07.250 or 2024-01-31 14:03" if clock else "a duration such as 1.5 sec"
        raise InputError(f"{locate(int(good.argmin()))}: {cells[good.argmin()]!r} is not {kind}{skipping()}")
    if undated and good.any():
        back = np.diff(seconds[good], prepend=seconds[good.argmax()])
        seconds[good] += _DAY * np.cumsum(back < min(2 * step - _DAY, -_DAY / 2) + 400)
    return seconds


def on_the_same_day(cells: np.ndarray, times: list[np.ndarray]) -> list[np.ndarray]:
    """The `times` of several topics that were read as one column, in which each may have passed the same midnight."""
    if cells.dtype.kind != "T" or not _is_undated(_first_stamp(cells)):
        return times
    end = np.fmax.reduce(times[0])
    return [own - _DAY * np.fmax(np.ceil((np.fmin.reduce(own) - end) / _DAY), 0) for own in times]


def _is_undated(cell: str) -> bool:
    return re.match(r"\d+:", cell) is not None


def _first_stamp(cells: Iterable[str]) -> str:
    return next((cell for cell in cells if any(map(str.isdigit, cell))), "")


def _with_points(cells: list[str]) -> Any:
    import pandas

    return pandas.Series([re.sub(r"(?<=\d),(?=\d++(?!:))", ".", cell) if "," in cell else cell for cell in cells])


def _is_duration(cell: str) -> bool:
    return bool(np.isfinite(_durations(_with_points([cell]))[0]))


def _durations(stamps: Any) -> np.ndarray:
    """A number with a unit, such as MATLAB's 5e-05 sec, or else parts that add up."""
    import pandas

    amount = stamps.str.extract(r"^([-+\d.eE]+) *([^\W\d]+)$")
    seconds = pandas.to_numeric(amount[0], errors="coerce") * amount[1].map(SECONDS_IN).astype(float)
    return np.where(np.isfinite(seconds), seconds, _sums(stamps.mask(np.isfinite(seconds), "")))


def _sums(stamps: Any) -> np.ndarray:
    """As 14:03:07, Go's 1m30s, pandas's 0 days 00:00:01.5, or ISO 8601's PT1.5S."""
    import pandas

    read = pandas.to_timedelta(stamps.where(stamps.str.fullmatch(_DURATION)), errors="coerce")
    return np.array(read / pandas.Timedelta(seconds=1), float)


def _with_three_fields(stamps: Any, locate: Locate, step: float, unit: str | None) -> Any:
    """A bare stamp such as 14:03 lacks either its hours or its seconds."""
    if not (short := stamps.str.fullmatch(_TWO_FIELDS)).any():
        return stamps
    if not stamps[short].str.contains(".", regex=False).any():
        if SECONDS_IN.get(unit or "", 0) >= 60 or re.fullmatch(r"h+:m+", unit or ""):
            return stamps.mask(short, stamps + ":00")
        told = unit in SECONDS_IN or re.fullmatch(r"m+:s+", unit or "") or stamps.str.fullmatch(_ELAPSED).any()
        if not told and step >= 40:  # minutes could not give a shorter step
            raise InputError(
                f"{locate(short.argmax())}: {stamps[short.argmax()]!r} may be hours and minutes, or minutes and "
                f"seconds: give {option('time_unit')} min or s"
            )
    minutes = stamps[short].str.partition(":")
    hours, rest = divmod(minutes[0].astype(int), 60)
    return stamps.mask(short, hours.astype(str) + ":" + rest.astype(str) + ":" + minutes[2])


def _instants(stamps: Any, undated: bool, locate: Locate, step: float) -> np.ndarray:
    """Each minute is read once, since a date that is not ISO's is slow to read."""
    import pandas

    parts = stamps.mask(stamps.str.fullmatch(_BARE_DATE), stamps + " 00:00").str.extract(_CLOCK)
    which, minutes = pandas.factorize((parts[0] + parts[2]).fillna(""))
    minutes = pandas.Series(minutes).str.replace("_", " ")
    minutes = minutes.where(minutes.str.match(r"\d+:") == undated)
    dates, leading = (part for _, part in minutes.str.extract(r"^((\d\d?)[-/.]\d\d?[-/.]\d+)").items())
    leading = leading.astype(float)  # a day or a month
    readings = []
    for field in ("month", "day") if leading.notna().any() else ("month",):
        read = partial(pandas.to_datetime, format="mixed", dayfirst=field == "day", errors="coerce", utc=True)
        # Where an order does not fit a date, pandas takes the other for that date alone.
        if not (abs(getattr(read(dates).dt, field) - leading) > 0).any():
            instants = read(minutes)
            readings.append(np.array((instants - instants.min()) / pandas.Timedelta(seconds=1), float))
    # The readings need not agree on the length of a wait that is a break in both.
    waits = [np.where(abs(wait := np.diff(reading[which])) < 2 * (_DAY + step), wait, np.inf) for reading in readings]
    if not readings or (waits[0] != waits[-1]).any():
        row = int((waits[0] != waits[-1]).argmax()) + 1 if readings else len(stamps) - 1
        raise InputError(
            f"{locate(row)}: {stamps[row]!r} is ambiguous, since its day or its month may come first: "
            "write dates as 2024-01-31"
        )
    return readings[0][which] + np.array(parts[1].fillna("0"), float)
