"""Which lines of a text make one row."""

import csv
import re
from collections import Counter

from neurosee.logs import cells

_LONGEST_CELL = 50  # lines
_LONGEST_LINE = 100_000  # characters, which is within the csv module's limit for a cell
_ERROR_VALUES = ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not row[0].startswith(_ERROR_VALUES)


def cells_of(line: str, delimiter: str) -> list[str]:
    """For a look at a single line, such as a header."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    row = next(csv.reader([line[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=delimiter != "\t"))
    return list(map(cells.tidy, row))


def unquoted(lines: list[str], delimiter: str) -> list[str]:
    """With a letter in place of each quoted cell, so that the delimiters which are left part cells."""
    if '"' not in (text := "\n".join(lines)):
        return lines
    return re.sub(_opening(delimiter) + r'[^"\n]*"', "q", text.replace('""', "")).split("\n")


def _opening(delimiter: str) -> str:
    """The pattern of a quote that begins a cell."""
    return {"\t": r'(?<![^\t\n])"', " ": r'(?<![^ \t\n])"'}.get(delimiter, rf'(?<![^{delimiter}\n]) *"')


def records(lines: list[str], delimiter: str, width: int | None, notes: Counter[str]) -> tuple[list[int], list[str]]:
    """The line that each row begins on, from 0, and the row as a single line.

    A quoted cell may span lines, but not other rows. A parser would take those into the cell in silence.
    """
    if (bare := unquoted(lines, delimiter)) is lines:
        return list(range(len(lines))), lines
    opening = re.compile(_opening(delimiter))
    lines, joined = lines.copy(), set[int]()
    for start in [k for k, line in enumerate(bare) if '"' in line and opening.search(line)]:
        if start in joined:
            continue
        for stop in range(start + 2, min(start + _LONGEST_CELL, len(lines)) + 1):
            if not opening.search(whole := unquoted([" ".join(lines[start:stop])], delimiter)[0]):
                break
        else:
            whole, stop = "", start
        if whole and _is_one_row(lines[start:stop], whole.count(delimiter) + 1, delimiter, width):
            lines[start] = " ".join(lines[start:stop])
            joined.update(range(start + 1, stop))
        else:
            lines[start] = lines[start].replace('"', "")
            notes["rows with a stray quote, which is ignored"] += 1
    notes["further lines of quoted cells"] += len(joined)
    kept = [k for k in range(len(lines)) if k not in joined]
    return kept, [lines[k] for k in kept]


def _is_one_row(lines: list[str], count: int, delimiter: str, width: int | None) -> bool:
    """Together they have `count` cells. They are not one if a later line holds as much data as the first."""
    own, *later = (cells_of(line.replace('"', ""), delimiter) for line in lines)
    within = later[:-1] if len(own) < count else later  # the last line may have the row's own last cells
    least, *others = (sum(bool(cells.DATUM.fullmatch(cell)) for cell in row) * (len(row) > 1) for row in (own, *within))
    return count <= (width or count) and max(others, default=0) < max(least, 1)
