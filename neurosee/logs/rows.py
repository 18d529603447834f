"""Lines of text as rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from neurosee.errors import InputError
from neurosee.logs import cells

DATUM = re.compile(
    r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?(?: ?(?:[mun]?s|sec|min|hr?))?|nan|inf)"
    r"|true|false|[^;|\t]*\d:\d\d[^;|\t]*",
    re.IGNORECASE,
)
_LONGEST_CELL = 50  # lines
_ERROR_VALUES = ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")
Row = tuple[int, list[str]]  # its line, and its cells


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not row[0].startswith(_ERROR_VALUES)


def rows_of(
    path: Path,
    lines: list[str],
    before: int,
    delimiter: str,
    width: int | None = None,
    notes: Counter[str] | None = None,
) -> Iterator[Row]:
    """`before` lines of the file precede these. A quoted cell may span lines, but not other rows."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    notes, start = Counter() if notes is None else notes, 0
    try:
        if not any('"' in line for line in lines):
            for row in _reader(lines, delimiter):
                yield before + (start := start + 1), row
        while start < len(lines):
            row, spanned = _record(lines, start, delimiter, width)
            notes["further lines of quoted cells"] += max(spanned - 1, 0)
            notes["rows with a stray quote, which is ignored"] += not spanned
            yield before + start + 1, row
            start += max(spanned, 1)
    except csv.Error as error:
        raise InputError(f"{path}, line {before + start + 1}: {error}") from None


def _reader(lines: Iterable[str], delimiter: str, quoting: Any = csv.QUOTE_MINIMAL) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", quoting=quoting)


def _record(lines: list[str], start: int, delimiter: str, width: int | None) -> tuple[list[str], int]:
    """The cells that begin on this line, and the lines that they span: 0 if its quote is a stray one."""
    stop = min(start + _LONGEST_CELL, len(lines))
    reader = _reader(chain(map(lines.__getitem__, range(start, stop)), ["\n"]), delimiter)
    row = next(reader)
    if (spanned := reader.line_num) == 1:
        return row, 1
    own, *later = _reader(lines[start : start + spanned], delimiter, csv.QUOTE_NONE)
    closed = spanned <= stop - start and len(row) <= (width or len(row))
    within = later[:-1] if len(own) < len(row) else later  # the last line may have the row's own last cells
    if closed and not any(_data_in(other) >= max(_data_in(own), 1) and len(other) > 1 for other in within):
        return row, spanned
    return [cell.strip('"') for cell in own], 0


def _data_in(row: list[str]) -> int:
    return sum(bool(DATUM.fullmatch(cells.tidy(cell).strip('"'))) for cell in row)
