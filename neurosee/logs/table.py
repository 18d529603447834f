"""The named columns of one file: delimited text, or .npz."""

import csv
import difflib
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from neurosee.base.text import decode
from neurosee.errors import DataWarning, InputError, TooLargeError
from neurosee.logs import cells
from neurosee.logs.units import BRACKETED, SECONDS_IN, unit_of

MAX_BYTES = 256 << 20
_DELIMITERS = ",;\t| "
_HEADER_LINES = 200


def spelling(name: str) -> str:
    """A column's name, less its spacing and comment sign."""
    return re.sub(r"[\s_-]+", "_", cells.tidy(name).lstrip("#% ").strip('"'))


def key(name: str) -> str:
    """The same, less its letter case."""
    return spelling(name).casefold()


@dataclass
class Table:
    """`columns` holds text cells, or the arrays of an .npz; `lines` is each row's line in the file."""

    path: Path
    names: list[str]
    columns: Sequence[Sequence[str] | np.ndarray]
    lines: Sequence[int] | None = None
    delimiter: str = ""
    mark: str | None = None
    mark_is_given: bool = False
    skipped: Counter[str] = field(default_factory=Counter)
    restarts: list[int] = field(default_factory=list)  # rows that follow a repeated header

    def find(self, name: str) -> int | None:
        found = matches(self.names, name)
        if len(found) > 1:
            raise InputError(f"{self.path}: columns {found[0] + 1} and {found[1] + 1} could both be {name!r}")
        return found[0] if found else None

    def index(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise _missing(str(self.path), name, self.names)
        return found

    def where(self, row: int, name: str | None = None) -> str:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.path}, {place}" + (f", column {name!r}" if name else "")

    def settle_decimal_mark(self, names: Sequence[str]) -> None:
        """One mark for all of the columns that are read."""
        if self.mark is None and self.lines is not None:
            flat = [
                cell for row in zip(*(self.columns[self.index(name)] for name in names), strict=True) for cell in row
            ]
            self.mark = cells.decimal_mark(
                flat, self.delimiter, lambda k: self.where(k // len(names), names[k % len(names)])
            )

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Shape (rows, values). An array of an .npz may bring several values."""
        parts = [self._column(name) for name in names]
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"{self.path}: the arrays {', '.join(names)} differ in length")
        return np.column_stack(parts)

    def times(self, name: str, step: float, unit: str | None = None) -> np.ndarray:
        """Seconds from the first row. `unit` stands in for the one in the column's name."""
        column = self.columns[self.index(name)]
        unit = unit or unit_of(self.names[self.index(name)], SECONDS_IN)
        if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
            return (column - column[0]) / np.timedelta64(1, "s")
        if not isinstance(column, np.ndarray) and ":" in column[0]:
            seconds = cells.clock_times(column, lambda row: self.where(row, name), step, unit)
            return seconds - seconds[0]
        if unit is not None and unit not in SECONDS_IN:
            message = f"{self.path}: {unit!r} is no unit of time, so {name!r} is read in seconds; else give --time-unit"
            warnings.warn(message, DataWarning, stacklevel=2)
        stamps = self._column(name).ravel()
        return (stamps - stamps[0]) * SECONDS_IN.get(unit or "s", 1.0)

    def _column(self, name: str) -> np.ndarray:
        column = self.columns[self.index(name)]
        if not isinstance(column, np.ndarray):
            return cells.numbers(column, self.mark or ".", lambda row: self.where(row, name), self.mark_is_given)
        if column.dtype.kind not in "fiub" or column.ndim not in (1, 2) or not column.size:
            raise InputError(f"{self.path}: {name!r} must hold rows of numbers, not {column.dtype} {column.shape}")
        if not (finite := np.isfinite(column).reshape(len(column), -1).all(1)).all():
            raise InputError(f"{self.where(int(finite.argmin()), name)}: NaN or infinity")
        return column.astype(float)


def read_table(path: Path, wanted: Sequence[str], encoding: str | None = None, decimal: str | None = None) -> Table:
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file")
    if path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"{path} is over the limit of {MAX_BYTES >> 20} MB for one log: split it")
    if path.suffix.lower() == ".npz":
        return _read_npz(path)
    if zipfile.is_zipfile(path):
        raise InputError(f"{path} is a workbook or an archive: save the log as CSV")
    if not wanted:
        raise InputError(f"{path}: name its columns with --state and --action")
    lines = io.StringIO(decode(path, encoding), newline=None).readlines()
    start, delimiter = _find_header(path, lines, wanted)
    rows = _rows(path, lines, start, delimiter)
    names = next(rows)[1]
    table = Table(path, names, [], delimiter=delimiter, mark=decimal, mark_is_given=decimal is not None)
    table.skipped["lines above the header"] = start
    used = [table.index(name) for name in wanted]
    if len(set(used)) < len(used):
        raise InputError(f"{path}: the column {names[max(used, key=used.count)]!r} is named twice")
    kept: list[list[str]] = []
    table.lines = numbers = list[int]()
    for line, row in rows:
        if not any(row):
            table.skipped["empty rows"] += 1
        elif len(row) == len(names) and key(row[used[0]]) == key(names[used[0]]):
            table.skipped["repeated headers"] += 1
            table.restarts.append(len(kept))
        elif row[0].startswith("#") and not row[0].startswith(("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")):
            table.skipped["comments"] += 1
        elif any(row[len(names) :]) or len(row) <= max(used):
            hint = (
                "; are there decimal commas in a comma-separated file?"
                if len(row) > len(names) and delimiter == ","
                else ""
            )
            raise InputError(f"{path}, line {line}: {len(row)} cells where the header has {len(names)}{hint}")
        elif not kept and not table.skipped["rows of units"] and _are_units([row[column] for column in used]):
            table.skipped["rows of units"] += 1
            table.names = [
                f"{name} ({unit.strip('[]()')})" for name, unit in zip(names, row + [""] * len(names), strict=False)
            ]
        else:
            kept.append((row + [""] * len(names))[: len(names)])
            numbers.append(line)
    if not kept:
        raise InputError(f"{path} has no rows under its header")
    table.columns = list(zip(*kept, strict=True))
    return table


def _are_units(row: list[str]) -> bool:
    """No cell is empty or like a number, and they are not all one word, as a logger's error mark would be."""
    return len(set(row)) > 1 and not any(
        re.match(r"$|[+-]?(\d|[.,]\d|nan$|inf|n/?a$)", cell, re.IGNORECASE) for cell in row
    )


def matches(names: Sequence[str], name: str) -> list[int]:
    """Columns called `name`; failing that, called so but for a unit in brackets, and then but for letter case."""
    for form, unit_counts in product((spelling, key), (True, False)):
        bare = (text if unit_counts else BRACKETED.sub("", text) for text in names)
        if found := [column for column, text in enumerate(bare) if form(text) == form(name)]:
            return found
    return []


def _missing(place: str, name: str, names: Sequence[str]) -> InputError:
    nearest = difflib.get_close_matches(name, names, 1, 0)
    listed = ", ".join(repr(text[:30]) for text in names[:12])
    return InputError(
        f"{place}: no column {name!r} among {listed}" + (f"; the nearest is {nearest[0][:30]!r}" if nearest else "")
    )


def _rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    body = lines[start:]
    if delimiter == " ":
        body = [line.replace("\t", " ").strip() for line in [body[0].lstrip("#% "), *body[1:]]]
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line = start + 1
    try:
        for row in reader:
            yield line, [cells.tidy(cell) for cell in row]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _find_header(path: Path, lines: list[str], wanted: Sequence[str]) -> tuple[int, str]:
    """The line and delimiter that show every wanted column. Spaces come last, since a title has them too."""
    best: tuple[int, int, list[str]] = (-1, 0, [])
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1]):
        for start, line in enumerate(lines[:_HEADER_LINES]):
            for delimiter in delimiters:
                names = next(_rows(path, [line[:100_000]], 0, delimiter), (0, []))[1]
                found = sum(bool(matches(names, name)) for name in wanted)
                if found == len(wanted):
                    return start, delimiter
                if found > best[0]:
                    best = found, start, names
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    raise _missing(f"{path}, line {best[1] + 1}", next(name for name in wanted if not matches(best[2], name)), best[2])


def _read_npz(path: Path) -> Table:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip is not None
            if sum(entry.file_size for entry in archive.zip.infolist()) > 4 * MAX_BYTES:
                raise TooLargeError(f"{path} unpacks to over {4 * MAX_BYTES >> 20} MB: split it")
            return Table(path, list(archive), [np.asarray(archive[name]) for name in archive])
    except TooLargeError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"{path} is not an .npz of plain arrays: {error}") from None
