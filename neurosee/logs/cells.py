"""Cells of text as numbers and as times. Where a reading would be a guess, it is an error."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from neurosee.errors import InputError
from neurosee.logs.units import SECONDS_IN

Locate = Callable[[int], str]  # a row's file, line and column, for a message
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+(\{mark}\d*)?") for mark, group in (".,", ",.")
}
_CLOCK = re.compile(
    r"(?:(?P<date>.*?\d),?[T _]+)?(?:(?P<h>\d+):)?(?P<m>\d{1,2}):(?P<s>\d{1,2}(?:[.,]\d+)?)"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)


def tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().lstrip("'")


def decimal_mark(cells: Sequence[str], delimiter: str, locate: Locate) -> str:
    """ "." or ",", from the first cell that settles it."""
    doubtful = None
    for index, cell in enumerate(cells):
        if ":" in cell or not (marks := re.findall(r"[.,]", cell)):
            continue
        if len(set(marks)) == 2:
            return marks[-1]
        if not _GROUPED["," if marks[0] == "." else "."].fullmatch(cell):
            return marks[0]
        if marks[0] == "," and doubtful is None:
            doubtful = index
    if doubtful is None:
        return "."
    if delimiter == ";" and not any("." in cell for cell in cells):
        return ","
    raise InputError(f"{locate(doubtful)}: {cells[doubtful]!r} may have a decimal comma or thousands; give --decimal")


def number(cell: str, mark: str, given: bool = False) -> float:
    """NaN if the cell is no number. In 1,234 the comma groups thousands only if the user gave the mark."""
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell) and (mark in cell or other not in cell or given):
        cell = re.sub(rf"[{other} '’]", "", cell)
    try:
        return math.nan if other in cell or "_" in cell else float(cell.replace(mark, "."))
    except ValueError:
        return math.nan


def numbers(cells: Sequence[str], mark: str, locate: Locate, given: bool) -> np.ndarray:
    values = np.array([number(cell, mark, given) for cell in cells])
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        cell, other = cells[row], "," if mark == "." else "."
        if math.isfinite(number(cell, other)):
            raise InputError(
                f"{locate(row)}: {cell!r} is ambiguous beside the decimal mark {mark!r}: mend it, or give --decimal"
            )
        raise InputError(f"{locate(row)}: " + (f"{cell!r} is not a finite number" if cell else "the cell is empty"))
    return values


def clock_times(cells: Sequence[str], locate: Locate, step: float, unit: str | None) -> np.ndarray:
    """Seconds, from clock times, which may have a date and a zone and may pass midnight."""
    clocks = []
    for row, cell in enumerate(cells):
        if (clock := _CLOCK.fullmatch(cell)) is None:
            raise InputError(f"{locate(row)}: {cell!r} is not a clock time such as 14:03:07.250")
        clocks.append(clock)
    seconds, dates = np.empty(len(cells)), [clock["date"] or "" for clock in clocks]
    no_seconds = _lack_seconds(clocks, locate, step, unit)
    for row, clock in enumerate(clocks):
        fields = [float((clock[name] or "0").replace(",", ".")) for name in "hms"]
        hours, minutes, rest = [*fields[1:], 0] if no_seconds and clock["h"] is None else fields
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
        zone = (60 * int(clock["zh"] or 0) + int(clock["zm"] or 0)) * (-1 if clock["sign"] == "-" else 1)
        seconds[row] = 60 * (60 * hours + minutes - zone) + rest
    if len(set(dates)) > 1:
        return seconds + 86400 * _days(dates, locate)
    return seconds + 86400 * np.cumsum(np.diff(seconds, prepend=seconds[0]) < min(2 * step - 86400, -43200) + 400)


def _lack_seconds(clocks: list[re.Match[str]], locate: Locate, step: float, unit: str | None) -> bool:
    """Whether stamps of two fields, such as 14:03, are hours and minutes, and not minutes and seconds."""
    short = [clock for clock in clocks if clock["h"] is None]
    if not short or any(not clock["s"].isdigit() for clock in short):
        return False
    if any(clock["date"] or clock["half"] or clock["sign"] for clock in short):
        return True
    if SECONDS_IN.get(unit or "", 0) >= 60 or re.fullmatch(r"h+:m+", unit or ""):
        return True
    if unit in SECONDS_IN or re.fullmatch(r"m+:s+", unit or "") or len(short) < len(clocks) or step < 40:
        return False  # minutes could not give such a step
    raise InputError(
        f"{locate(0)}: {short[0][0]!r} may be hours and minutes, or minutes and seconds: give --time-unit min or s"
    )


def _days(dates: list[str], locate: Locate) -> np.ndarray:
    """Days since the first date. Day-first and month-first must agree on which dates are the next day's."""
    readings = []
    for order in ((0, 1, 2), (2, 1, 0), (2, 0, 1)):
        try:
            fields = {text: re.split(r"[-/.]", text) for text in set(dates)}
            if all(len(parts) == 3 and len(parts[order[0]]) == 4 for parts in fields.values()):
                day = {text: date(*(int(parts[k]) for k in order)).toordinal() for text, parts in fields.items()}
                readings.append(np.array([day[text] - day[dates[0]] for text in dates]))
        except ValueError:
            continue
    if not readings or not np.array_equal(np.diff(readings[0]) == 1, np.diff(readings[-1]) == 1):
        row = next(row for row, text in enumerate(dates) if text != dates[0])
        raise InputError(f"{locate(row)}: the date {dates[row]!r} is ambiguous or unknown; write dates as 2024-01-31")
    return readings[0]
