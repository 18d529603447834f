"""Where the rows of a text file begin, what parts their cells, and what the columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from neurosee.errors import InputError
from neurosee.logs import cells
from neurosee.logs.table import columns_for, matches, missing

HEADER_LINES = 200
_LONGEST = 100_000  # characters of a line that are searched
_DASHES = re.compile(r"[\[(]?[-—_=:+|\s]*[\])]?")
_DATUM = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)|[^;|\t]*\d:\d\d[^;|\t]*", re.IGNORECASE)
_ERROR_VALUES = ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")
Row = tuple[int, list[str]]  # its line, and its cells


@dataclass
class Header:
    """`lines` come before the first row. Without a header, the columns' names are their numbers."""

    names: list[str]
    delimiter: str
    lines: int
    skipped: Counter[str] = field(default_factory=Counter)
    written: list[str] | None = None  # as the file has them, with no units from a later row


def rows_of(path: Path, lines: list[str], before: int, delimiter: str) -> Iterator[Row]:
    """`before` lines of the file precede these."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line = before + 1
    try:
        for row in reader:
            yield line, row
            line = before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not row[0].startswith(_ERROR_VALUES)


def find_header(path: Path, lines: list[str], wanted: Sequence[str]) -> Header:
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    numbered = all(name.isdecimal() for name in wanted)
    start, delimiter, titled = (numbered and _by_number(path, lines, wanted)) or _by_name(path, lines, wanted)
    first = lines[start].lstrip("#% ") if delimiter == " " else lines[start]
    rows = rows_of(path, [first, *lines[start + 1 :]], start, delimiter)
    rows = ((line, list(map(cells.tidy, row))) for line, row in rows)
    names = next(rows)[1]
    if not titled or (numbered and _counts(names) and not all(name in names for name in wanted)):
        numbers = [str(number) for number in range(1, len(names) + 1)]
        return Header(numbers, delimiter, start + titled, Counter({"lines above the first row": start + titled}))
    header = Header(names, delimiter, len(lines), Counter({"lines above the header": start}), names)
    header.skipped["headers of numbers, which name the columns"] = int(numbered and _counts(names))
    used = [column for name in wanted for column in columns_for(names, name)]
    for line, row in rows:
        row += [""] * (len(names) - len(row))
        if not any(row) or is_comment(row):
            header.skipped["comments" if any(row) else "empty rows"] += 1
        elif all(map(_DASHES.fullmatch, row)):
            header.skipped["rows of dashes"] += 1
        elif not header.skipped["rows of units"] and row != names and _are_units([row[column] for column in used]):
            header.skipped["rows of units"] += 1
            units = ("" if _DASHES.fullmatch(unit) else f" ({unit.strip('[]()')})" for unit in row)
            header.names = [name + unit for name, unit in zip(names, units, strict=False)]
        else:
            header.lines = line - 1
            break
    return header


def _are_units(row: list[str]) -> bool:
    """No cell is like a number, and they are not all one word, as a logger's error mark would be."""
    return len(set(row) - {""}) > 1 and not any(map(cells.LIKE_A_NUMBER.match, row))


def _counts(row: list[str]) -> bool:
    """Whether it is a header such as pandas writes for columns with no names."""
    filled = [cell for cell in row if cell]
    return any(filled == [str(number) for number in range(first, first + len(filled))] for first in (0, 1))


def _cells(path: Path, line: str, delimiter: str) -> list[str]:
    line = line[:_LONGEST].lstrip("#% ") if delimiter == " " else line[:_LONGEST]
    return list(map(cells.tidy, next(rows_of(path, [line], 0, delimiter), (0, []))[1]))


def _by_name(path: Path, lines: list[str], wanted: Sequence[str]) -> tuple[int, str, bool]:
    """The line and delimiter that show every wanted column. Spaces come last, since a title has them too."""
    best: tuple[tuple[int, int], int, list[str]] = ((-1, 0), 0, [])
    numbered = all(name.isdecimal() for name in wanted)
    for delimiters in (",;\t|", " "):
        for (start, line), delimiter in product(enumerate(lines[:HEADER_LINES]), delimiters):
            names = _cells(path, line, delimiter)
            found = sum(bool(matches(names, name)) for name in wanted)
            if all(columns_for(names, name) for name in wanted) and (not numbered or found == len(wanted)):
                return start, delimiter, True
            if (merit := (found * (not numbered), len(names) * (delimiter != " " or len(best[2]) < 2))) > best[0]:
                best = merit, start, names
    lacking = next((name for name in wanted if not columns_for(best[2], name)), None)
    if lacking is None:
        raise InputError(f"{path}: no line has numbers in the columns {', '.join(wanted)}")
    raise missing(f"{path}, line {best[1] + 1}", lacking, best[2])


def _by_number(path: Path, lines: list[str], wanted: Sequence[str]) -> tuple[int, str, bool] | None:
    """The first row with numbers in these columns, or the header above it; the delimiter; and which it is."""
    for (start, line), delimiter in product(enumerate(lines[:HEADER_LINES]), ";\t|, "):
        row = [] if line.lstrip().startswith(("#", "%")) else _cells(path, line, delimiter)
        if not all(0 < int(name) <= len(row) for name in wanted):
            continue
        share = sum(bool(_DATUM.fullmatch(row[int(name) - 1])) for name in wanted) / len(wanted)
        if share == 1 or (share > 0.5 and not set(wanted) <= set(row)):  # a bad cell does not make a row a header
            if _counts(row):
                return start, delimiter, True
            for above in range(max(start - 3, 0), start):
                names = _cells(path, lines[above], delimiter)
                words = [name for name in names if name and not _DATUM.fullmatch(name) and not _DASHES.fullmatch(name)]
                if len(names) == len(row) and words and not cells.LIKE_A_NUMBER.match(words[0]):
                    return above, delimiter, True
            return start, delimiter, False
    return None
