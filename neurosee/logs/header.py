"""Where the rows of a text file begin, what parts their cells, and what the columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

from neurosee.errors import InputError
from neurosee.logs import cells
from neurosee.logs.cells import DATUM
from neurosee.logs.rows import cells_of, is_comment, records
from neurosee.logs.table import columns_for, matches, missing

HEADER_LINES = 200
_DASHES = re.compile(r"[\[(]?[-—_=:+|\s]*[\])]?")
_UNIT = re.compile(
    r"[\[(].+[\])]|.*[/°%].*|[munµμkc]?([vagmsnwk]|nm|hz|pa|bar|rad|volts?|amps?|amperes?|sec(onds?)?|met(er|re)s?)"
    r"|deg(rees?)?[cf]?|rpm|psi|counts?|ticks?|[cf]|avg|smp",
    re.IGNORECASE,
)
_BODY = 20  # rows at the end of those that are searched, which show what a row of data is like


@dataclass
class Header:
    """`lines` come before the first row. Without a header, the columns' names are their numbers."""

    names: list[str]
    delimiter: str
    lines: int
    skipped: Counter[str] = field(default_factory=Counter)
    written: list[str] | None = None  # as the file has them, with no units from a later row
    labels: frozenset[str] = frozenset()  # the first cells of the lines above it, which may come again with it


def find_header(path: object, lines: list[str], wanted: Sequence[str]) -> Header:
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    numbered = all(name.isdecimal() for name in wanted)
    start, delimiter, titled = (numbered and _by_number(lines, wanted)) or _by_name(path, lines, wanted)
    numbers, whole = records(lines[start:], delimiter, Counter())
    rows = ((start + number + 1, cells_of(line, delimiter)) for number, line in zip(numbers, whole, strict=True))
    names = title_cells(whole[0], delimiter)
    next(rows)
    labels = _labels(lines[:start], delimiter) - _labels(lines[start : start + 1 + titled], delimiter)
    if not titled or (numbered and _counts(names) and not all(name in names for name in wanted)):
        skipped = Counter({"lines above the first row": start + titled})
        return Header([str(k + 1) for k in range(len(names))], delimiter, start + titled, skipped, labels=labels)
    header = Header(names, delimiter, len(lines), Counter({"lines above the header": start}), names, labels)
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
        elif header.skipped["rows of units"] == 1 and not _has_data(row) and any(_UNIT.fullmatch(row[k]) for k in used):
            header.skipped["rows of units"] += 1
        else:
            header.lines = line - 1
            break
    return header


def _labels(lines: list[str], delimiter: str) -> frozenset[str]:
    rows = filter(None, (title_cells(line, delimiter) for line in lines))
    return frozenset(row[0] for row in rows if _is_word(row[0]) and not is_comment(row))


def _are_units(row: list[str]) -> bool:
    """No cell is like a number. If they are all one word, that is a unit, and not a logger's error mark."""
    words = set(row) - {""}
    return (len(words) > 1 or any(map(_UNIT.fullmatch, words))) and not _has_data(row)


def _has_data(row: list[str]) -> bool:
    return any(map(cells.LIKE_A_NUMBER.match, row))


def _counts(row: list[str]) -> bool:
    """Whether it is a header such as pandas writes for columns with no names."""
    filled = [cell for cell in row if cell]
    return any(filled == [str(number) for number in range(first, first + len(filled))] for first in (0, 1))


def title_cells(line: str, delimiter: str) -> list[str]:
    """Of a line that may be a header, which a comment sign may begin."""
    return cells_of(line.lstrip("#% ") if delimiter == " " else line, delimiter)


def _by_name(path: object, lines: list[str], wanted: Sequence[str]) -> tuple[int, str, bool]:
    """The line and delimiter that show every wanted column. Spaces come last, since a title has them too."""
    best: tuple[tuple[int, int], int, list[str]] = ((-1, 0), 0, [])
    numbered = all(name.isdecimal() for name in wanted)
    for delimiters in (",;\t|", " "):
        for (start, line), delimiter in product(enumerate(lines[:HEADER_LINES]), delimiters):
            names = title_cells(line, delimiter)
            found = sum(bool(matches(names, name)) for name in wanted)
            if all(columns_for(names, name) for name in wanted) and (not numbered or found == len(wanted)):
                return start, delimiter, True
            if (merit := (found * (not numbered), len(names) * (delimiter != " " or len(best[2]) < 2))) > best[0]:
                best = merit, start, names
    lacking = next((name for name in wanted if not columns_for(best[2], name)), None)
    if lacking is None:
        raise InputError(f"{path}: no line has numbers in the columns {', '.join(wanted)}")
    raise missing(f"{path}, line {best[1] + 1}", lacking, best[2])


def _by_number(lines: list[str], wanted: Sequence[str]) -> tuple[int, str, bool] | None:
    """The first row with numbers in these columns, or the header above it; the delimiter; and which it is."""
    for start, line in enumerate(lines[:HEADER_LINES]):
        rows = ((each, _with_numbers(line, each, wanted)) for each in ";\t|, ")
        delimiter, row = next((found for found in rows if found[1] is not None), ("", None))
        if row is None:
            continue
        if _counts(row):
            return start, delimiter, True
        if _is_word(row[0]) and _is_preamble(lines[start:], delimiter, wanted):
            continue
        for above in range(max(start - 3, 0), start):
            names = title_cells(lines[above], delimiter)
            words = [name for name in names if name and not DATUM.fullmatch(name) and not _DASHES.fullmatch(name)]
            labelled = _with_numbers(lines[above], delimiter, wanted) and not set(wanted) <= set(names[1:])
            fits = len(names) == len(row) or names[len(row) :] == ["Comment"]  # which LabVIEW's rows leave out
            if fits and words and _is_word(words[0]) and not labelled and not names[0].startswith("***"):
                return above, delimiter, True
        return start, delimiter, False
    return None


def _with_numbers(line: str, delimiter: str, wanted: Sequence[str]) -> list[str] | None:
    row = [] if line.lstrip().startswith(("#", "%")) else title_cells(line, delimiter)
    if not all(0 < int(name) <= len(row) for name in wanted):
        return None
    share = sum(bool(DATUM.fullmatch(row[int(name) - 1])) for name in wanted) / len(wanted)
    return row if share == 1 or (share > 0.5 and not set(wanted) <= set(row)) else None  # a bad cell makes no header


def _is_preamble(lines: list[str], delimiter: str, wanted: Sequence[str]) -> bool:
    """Whether the first of these lines, which has a label before its numbers, is a setting and not a reading.

    It is if the later rows have a number in the label's place, or have no label and begin only after a line of text.
    """
    rows = [_with_numbers(line, delimiter, wanted) for line in lines if line.strip()]
    firsts = [row[0] for row in rows if row is not None][-_BODY:]
    if 2 * sum(bool(DATUM.fullmatch(first)) for first in firsts) > len(firsts):
        return True
    unlabelled = next((k for k, row in enumerate(rows) if row is not None and not _is_word(row[0])), 0)
    return 2 * firsts.count("") > len(firsts) and None in rows[:unlabelled]


def _is_word(cell: str) -> bool:
    return bool(cell) and not cells.LIKE_A_NUMBER.match(cell) and not DATUM.fullmatch(cell)
