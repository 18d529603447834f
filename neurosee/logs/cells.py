"""Cells of text as numbers and as times. Where a reading would be a guess, it is an error."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from neurosee.errors import InputError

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


def clock_times(cells: Sequence[str], locate: Locate) -> np.ndarray:
    """Seconds, from clock times, which may have a date and a zone and may pass midnight."""
    seconds, dates = np.empty(len(cells)), []
    for row, cell in enumerate(cells):
        if (clock := _CLOCK.fullmatch(cell)) is None:
            raise InputError(f"{locate(row)}: {cell!r} is not a clock time such as 14:03:07.250")
        hours = int(clock["h"] or 0)
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].lower() == "pm")
        zone = (60 * int(clock["zh"] or 0) + int(clock["zm"] or 0)) * (-1 if clock["sign"] == "-" else 1)
        seconds[row] = 60 * (60 * hours + int(clock["m"]) - zone) + float(clock["s"].replace(",", "."))
        dates.append(clock["date"] or "")
    if len(set(dates)) > 1:
        return seconds + 86400 * _days(dates, locate)
    return seconds + 86400 * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -86000)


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
