"""Which lines of a text make one row."""

import csv
import re
from collections import Counter

from neurosee.logs.cells import DATUM, tidy

_LONGEST_CELL = 50  # lines
_LONGEST_LINE = 100_000  # characters, which is within the csv module's limit for a cell
_ERROR_VALUES = ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")


def is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not row[0].startswith(_ERROR_VALUES)


def cells_of(line: str, delimiter: str) -> list[str]:
    """For a look at a single line, such as a header."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    row = next(csv.reader([line[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=delimiter != "\t"))
    return list(map(tidy, row))


def unquoted(lines: list[str], delimiter: str) -> list[str]:
    """With a letter in place of each quoted cell, so that the delimiters which are left part cells."""
    if '"' not in (text := "\n".join(lines)):
        return lines
    return re.sub(_opening(delimiter) + r'(?:[^"\n]++|"")*+"', "q", text).split("\n")


def _opening(delimiter: str) -> str:
    """The pattern of a quote that begins a cell."""
    return {"\t": r'(?<![^\t\n])"', " ": r'(?<![^ \t\n])"'}.get(delimiter, rf'(?<![^{delimiter}\n]) *"')


def records(lines: list[str], delimiter: str, notes: Counter[str]) -> tuple[list[int], list[str]]:
    """The line that each row begins on, from 0, and the row as a single line.

    A quoted cell may span lines, but not other rows. A parser would take those into the cell in silence.
    """
    if (bare := unquoted(lines, delimiter)) is lines:
        return list(range(len(lines))), lines
    opening = re.compile(_opening(delimiter))
    lines, joined = lines.copy(), set[int]()
    for start in [k for k, line in enumerate(bare) if '"' in line and opening.search(line)]:
        if start in joined or is_comment([lines[start].lstrip()]):
            continue
        stops = range(start + 2, min(start + _LONGEST_CELL, len(lines)) + 1)
        ends = (stop for stop in stops if not opening.search(unquoted([" ".join(lines[start:stop])], delimiter)[0]))
        if (stop := next(ends, None)) and _is_one_row("\n".join(lines[start:stop]), delimiter):
            lines[start] = " ".join(lines[start:stop])
            joined.update(range(start + 1, stop))
        else:
            lines[start] = lines[start].replace('"', "")
            notes["rows with a stray quote, which is ignored"] += 1
    notes["further lines of quoted cells"] += len(joined)
    kept = [k for k in range(len(lines)) if k not in joined]
    return kept, [lines[k] for k in kept]


def _is_one_row(text: str, delimiter: str) -> bool:
    """Whether each quoted cell of several lines ends with its quote, and holds fewer values than any row has."""
    for cell, after in re.findall(_opening(delimiter) + r'((?:[^"]++|"")*+)"(?=(.?))', text):
        pieces = (piece for line in cell.replace('"', "").split("\n") for piece in cells_of(line, delimiter))
        if "\n" in cell and (after not in ("", " ", delimiter) or sum(map(bool, map(DATUM.fullmatch, pieces))) >= 2):
            return False
    return True
