"""Durations, and clock times with or without a date. Where a reading would be a guess, it is an error."""

import re
from collections.abc import Callable, Iterable
from datetime import date

import numpy as np

from neurosee.errors import InputError
from neurosee.logs.options import option, skipping
from neurosee.logs.units import SECONDS_IN

Locate = Callable[[int], str]  # a row's file, line and column, for a message
_CLOCK = re.compile(
    r"(?:(?P<date>.*?\d),?[T _]+)?(?:(?P<h>\d+):)?(?P<m>\d{1,2}):(?P<s>\d{1,2}(?:[.,]\d+)?)"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)
_PART = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)\s*([^\W\d_]+)"
_DURATION = re.compile(
    rf"(?P<sign>[+-]?)(?P<iso>pt?)?(?P<parts>(?:{_PART}(?:,?\s+)?){{1,5}})(?:(?<=\s)\+?(?P<clock>\d+:\d\d:[\d.,]+))?"
)
_DURATION_UNITS = SECONDS_IN | {"m": 60.0, "ms": 1e-3}


def first_stamp(cells: Iterable[str]) -> str:
    return next((cell for cell in cells if any(map(str.isdigit, cell))), "")


def is_duration(cell: str) -> bool:
    return not np.isnan(_duration(cell))


def durations(cells: np.ndarray, locate: Locate, lenient: bool) -> np.ndarray:
    """Seconds. If `lenient`, a bad cell is NaN."""
    seconds = np.array([_duration(cell) for cell in cells])
    if not lenient and (bad := np.isnan(seconds)).any():
        raise InputError(
            f"{locate(int(bad.argmax()))}: {cells[bad.argmax()]!r} is not a duration such as 1.5 sec{skipping()}"
        )
    return seconds


def _duration(cell: str) -> float:
    """As MATLAB's 1.5 sec, Go's 1m30s, pandas's 0 days 00:00:01.5, or ISO 8601's PT1.5S. Else NaN."""
    if (whole := _DURATION.fullmatch(cell.strip().casefold())) is None:
        return np.nan
    parts = re.findall(_PART, whole["parts"].replace("t", "") if whole["iso"] else whole["parts"])
    sizes = [_DURATION_UNITS.get(unit, np.nan) * float(number.replace(",", ".")) for number, unit in parts]
    clock = _CLOCK.fullmatch(whole["clock"] or "0:0")
    return np.nan if clock is None else (-1 if whole["sign"] == "-" else 1) * sum(sizes) + _seconds(clock, False)


def clock_times(cells: np.ndarray, locate: Locate, step: float, unit: str | None, lenient: bool) -> np.ndarray:
    """Seconds, from clock times, which may have a zone and may pass midnight. If `lenient`, a bad cell is NaN."""
    seconds, on = np.full(len(cells), np.nan), np.zeros(len(cells), np.int32)
    short, dates = np.zeros(len(cells), bool), dict[str, int]()  # stamps of two fields; each date's first row
    fractions = dated = False  # among those stamps
    for row, cell in enumerate(cells):
        if (clock := _CLOCK.fullmatch(cell)) is None:
            if lenient:
                continue
            raise InputError(f"{locate(row)}: {cell!r} is not a clock time such as 14:03:07.250{skipping()}")
        seconds[row], on[row] = _seconds(clock, False), dates.setdefault(clock["date"] or "", row)
        if clock["h"] is None:
            short[row], fractions = True, fractions or not clock["s"].isdigit()
            dated = dated or bool(clock["date"] or clock["half"] or clock["sign"])
    if not (good := np.isfinite(seconds)).any():
        return seconds
    if short.any() and not fractions:
        first = f"{locate(int(short.argmax()))}: {cells[short.argmax()]!r}"
        if dated or _lack_seconds(first, step, unit, mixed=short.sum() < good.sum()):
            seconds[short] = [_seconds(clock, True) for clock in map(_CLOCK.fullmatch, cells[short]) if clock]
    if len(dates) > 1:
        seconds[good] += 86400 * _days(dates, np.searchsorted(list(dates.values()), on[good]), locate)
    else:
        back = np.diff(seconds[good], prepend=seconds[good.argmax()])
        seconds[good] += 86400 * np.cumsum(back < min(2 * step - 86400, -43200) + 400)
    return seconds


def _seconds(clock: re.Match[str], lacks_seconds: bool) -> float:
    _, h, m, s, half, sign, zone_hours, zone_minutes = clock.groups()
    hours, minutes, rest = (int(m), int(s), 0.0) if lacks_seconds else (int(h or 0), int(m), float(s.replace(",", ".")))
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    zone = (60 * int(zone_hours) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1) if sign else 0
    return 60 * (60 * hours + minutes - zone) + rest


def _lack_seconds(first: str, step: float, unit: str | None, mixed: bool) -> bool:
    """Whether bare stamps such as 14:03 are hours and minutes. They are `mixed` if others have three fields."""
    if SECONDS_IN.get(unit or "", 0) >= 60 or re.fullmatch(r"h+:m+", unit or ""):
        return True
    if unit in SECONDS_IN or re.fullmatch(r"m+:s+", unit or "") or mixed or step < 40:
        return False  # minutes could not give such a step
    raise InputError(f"{first} may be hours and minutes, or minutes and seconds: give {option('time_unit')} min or s")


def _days(dates: dict[str, int], which: np.ndarray, locate: Locate) -> np.ndarray:
    """Days since the first date, for rows with `which` of them. Day-first and month-first must agree on next days."""
    readings, fields = [], [re.split(r"[-/.]", text) for text in dates]
    for order in ((0, 1, 2), (2, 1, 0), (2, 0, 1)):
        try:
            if all(len(parts) == 3 and len(parts[order[0]]) == 4 for parts in fields):
                days = np.array([date(*(int(parts[k]) for k in order)).toordinal() for parts in fields])
                readings.append((days - days[0])[which])
        except ValueError:
            continue
    if not readings or not np.array_equal(np.diff(readings[0]) == 1, np.diff(readings[-1]) == 1):
        text, row = list(dates.items())[1]
        raise InputError(f"{locate(row)}: the date {text!r} is ambiguous or unknown; write dates as 2024-01-31")
    return readings[0]
