"""Cells of text as numbers. Where a reading would be a guess, it is an error."""

import math
import re
from collections.abc import Iterable

from neurosee.errors import InputError
from neurosee.logs.options import option, skipping

LIKE_A_NUMBER = re.compile(r"[+-]?(\d|[.,]\d|nan$|inf|n/?a$|true$|false$)", re.IGNORECASE)
DATUM = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?(?: ?(?:[mun]?s|sec|min|hr?))?|nan|inf)"
    r"|true|false|[^;|\t]*\d:\d\d[^;|\t]*",
    re.IGNORECASE,
)
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+(\{mark}\d*)?") for mark, group in (".,", ",.")
}


class GapError(InputError):
    """A cell is empty or NaN, as it is too where topics have rows or rates of their own."""


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_TIDY)).strip().lstrip("'")


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """A point or a comma, from the first cell that settles it. Each comes with its place."""
    ambiguous = dict[str, str]()  # the first with each mark
    for cell, place in cells:
        if ":" in cell or not any(map(str.isdigit, cell)) or not (marks := re.findall(r"[.,]", cell)):
            continue
        if len(set(marks)) == 2:
            return marks[-1]
        if not _GROUPED["," if marks[0] == "." else "."].fullmatch(cell):
            return marks[0]
        ambiguous.setdefault(marks[0], f"{place}: {cell!r}")
    # Semicolons part the cells where the comma is the decimal mark, and there a point groups thousands.
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    if other in ambiguous:
        raise InputError(f"{ambiguous[other]} may have a decimal mark or thousands; give {option('decimal')}")
    return usual if ambiguous else "."


def number(cell: str, mark: str, given: bool = False) -> float:
    """NaN if the cell is no number. In 1,234 the comma groups thousands only if the user gave the mark."""
    other = "," if mark == "." else "."
    if (word := cell.lower()) in ("true", "false"):
        return float(word == "true")
    if _GROUPED[mark].fullmatch(cell) and (mark in cell or other not in cell or given):
        cell = re.sub(rf"[{other} '’]", "", cell)
    try:
        return math.nan if other in cell or "_" in cell else float(cell.replace(mark, "."))
    except ValueError:
        return math.nan


def is_gap(cell: str) -> bool:
    return cell.lower() in ("", "nan")


def require_skippable(cell: str, mark: str, place: str, lenient: bool, gaps: bool = False) -> None:
    """Of a cell that is no finite number. One with the other mark never is: every such row might go with it."""
    if math.isfinite(number(cell := tidy(cell), "," if mark == "." else ".")):
        raise InputError(
            f"{place}: {cell!r} is ambiguous beside the decimal mark {mark!r}: mend it, or give {option('decimal')}"
        )
    if not (lenient or (is_gap(cell) and gaps)):
        cause = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        raise (GapError if is_gap(cell) else InputError)(f"{place}: {cause}{skipping()}")
