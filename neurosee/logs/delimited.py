"""Logs that are text, plain or gzipped. Lines that are no rows are counted, and pandas reads the rest."""

import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurosee.base.text import decode, unicode_form
from neurosee.errors import InputError, TooLargeError
from neurosee.logs import cells
from neurosee.logs.clocks import is_clock
from neurosee.logs.header import HEADER_LINES, find_header, title_cells
from neurosee.logs.options import skipping
from neurosee.logs.rows import cells_of, is_comment, records, unquoted
from neurosee.logs.table import MAX_BYTES, Table, key

BLOCK = 1 << 20  # characters that are parsed at a time, so that a bad cell slows only its own block
CUT_OFF = "cut-off last rows"
_PATTERN = 20  # rows that show how wide the last cell should be
_TOTALS = ("total", "totals", "grand_total", "sum", "mean", "average")


class Block(NamedTuple):
    """Rows of data. A bad one is blank, if such are to be skipped."""

    rows: list[str]
    lines: np.ndarray  # in the file
    skipped: Counter[str]
    headers: list[int]  # the lines that repeat the header


class TextTable(Table):
    def __init__(
        self, path: Path, wanted: Sequence[str], encoding: str | None, mark: str | None, lenient: bool
    ) -> None:
        self._text = self._read(path, wanted, encoding, mark)
        self._header = find_header(path, head_of(self._text), wanted)
        super().__init__(path, self._header.names, lenient)
        self.skipped, self._delimiter = self._header.skipped, self._header.delimiter
        self._mark, self._mark_is_given = mark or ".", mark is not None
        self._numeric: dict[int, str] = {}  # the user's name for each column
        self._needed: list[int] = []  # the columns that a row must have

    def _read(self, path: Path, wanted: Sequence[str], encoding: str | None, mark: str | None) -> str:
        if (content := path.read_bytes()).startswith(b"\x1f\x8b"):
            try:
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(
                    f"{path} is damaged: {error}. `gzip -dc {path.name} > log.csv` saves what is left of it"
                ) from None
            if len(content) > MAX_BYTES:
                raise TooLargeError(f"{path} unpacks to over the limit of {MAX_BYTES >> 20} MB for one log: split it")
        text = decode(content, encoding or unicode_form(content), path)
        if "\0" in text[:4096] and re.search("[\1-\7]", text[:4096]):
            raise InputError(f"{path} is not a text file")
        return text.replace("\0", "\ufffd")  # at a zero, pandas would end a number in silence

    def load(self, numbers: Sequence[str], labels: Sequence[str], time: str | None) -> None:
        names = [*numbers, *filter(None, [time])]
        used = self._needed = [self.index(name) for name in names]
        if len(set(used)) < len(used):
            raise InputError(f"{self.path}: the column {self.names[max(used, key=used.count)]!r} is named twice")
        self._numeric = dict(zip(used, names, strict=True))
        textual = {self.index(name) for name in labels} - set(used)
        if time is not None and is_clock(self._cell(row, used[-1]) for block in self._blocks() for row in block.rows):
            textual.add(used[-1])
            del self._numeric[used[-1]]
        if not self._mark_is_given:
            self._mark = cells.decimal_mark(self._marked_cells(), self._delimiter)
        parts, lines, headers = list[dict[int, np.ndarray]](), list[np.ndarray](), list[int]()
        for block in self._blocks():
            frame = self._frame(block, textual)
            assert len(frame) == len(block.rows)  # since no row leaves a quote open
            part = {column: self._values(block, column, frame[column]) for column in self._numeric}
            for column in textual:
                part[column] = np.array(list(map(cells.tidy, frame[column].tolist())), np.dtypes.StringDType())
            parts.append(part)
            lines.append(block.lines)
            headers += block.headers
            self.skipped.update(block.skipped)
        if not sum(map(len, lines)):
            raise InputError(f"{self.path} has no rows under its header")
        self._text, self.lines = "", np.concatenate(lines)
        self.columns = {column: np.concatenate([part.pop(column) for part in parts]) for column in list(parts[0])}
        self.restarts = np.searchsorted(self.lines, headers).tolist()

    def _frame(self, block: Block, textual: set[int]) -> Any:
        import pandas

        titles = self._delimiter.join(map(str, range(len(self.names))))  # so that a row may lack its last cells
        return pandas.read_csv(
            io.BytesIO("\n".join([titles, *block.rows, ""]).encode()),
            sep=r"\s+" if self._delimiter == " " else self._delimiter,
            decimal=self._mark,
            header=0,
            names=range(len(self.names)),
            index_col=False,
            usecols=sorted({*self._numeric, *textual}),
            dtype=dict.fromkeys(textual, object),
            na_values={column: ("", "nan", "NaN") for column in self._numeric if column not in textual},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=self._delimiter != "\t",
            low_memory=False,
        )

    def _values(self, block: Block, column: int, read: Any) -> np.ndarray:
        """`read` is text if any of its cells is more than a plain number."""
        if read.dtype.kind not in "fiub":
            texts = (cells.tidy(str(cell)) if cell == cell else "" for cell in read.tolist())
            read = [cells.number(text, self._mark, self._mark_is_given) for text in texts]
            suspect = ~np.isfinite(values := np.array(read, float))
        else:
            values = read.to_numpy(float, copy=True)
            suspect = np.isinf(values) if self.lenient or self.gaps else ~np.isfinite(values)
        for row in np.flatnonzero(suspect):
            cell, place = self._cell(block.rows[row], column), self._place(block.lines[row], column)
            cells.require_skippable(cell, self._mark, place, self.lenient, self.gaps)
            if not cells.is_gap(cell):
                self.garbled.setdefault(column, []).append(block.lines[row])
        return values

    def _marked_cells(self) -> Iterator[tuple[str, str]]:
        """Those of the numbers that hold a point or a comma, with their places."""
        # A point is in doubt only where a cell may hold a comma, or semicolons suggest one.
        doubt = {",": '"', ";": ";"}.get(self._delimiter, ",")
        signs = re.compile('[."]' if self._delimiter == "," else "[.,]")
        for block in self._blocks() if doubt in self._text else ():
            for row, line in compress(zip(block.rows, block.lines, strict=True), map(signs.search, block.rows)):
                for column, cell in enumerate(cells_of(row, self._delimiter)):
                    if column in self._numeric and ("." in cell or "," in cell):
                        yield cell, self._place(line, column)

    def _cell(self, row: str, column: int) -> str:
        return "".join(cells_of(row, self._delimiter)[column : column + 1])

    def _place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {self._numeric[column]!r}"

    def _blocks(self) -> Iterator[Block]:
        text, before, start = self._text, self._header.lines, 0
        for _ in range(before):
            start = text.find("\n", start) + 1 or len(text)
        while start < len(text):
            stop = text.find("\n", start + BLOCK) + 1 or len(text)
            if text.count('"', start, stop) % 2:  # a quoted cell may go on
                stop = text.find("\n", max(text.find('"', stop, stop + BLOCK), stop - 1)) + 1 or len(text)
            lines = text[start:stop].removesuffix("\n").split("\n")
            yield self._block(lines, before, stop == len(text))
            start, before = stop, before + len(lines)

    def _block(self, lines: list[str], before: int, last: bool) -> Block:
        skipped, headers = Counter[str](), list[int]()
        starts, rows = records(lines, self._delimiter, skipped)
        numbers, kept = before + 1 + np.array(starts, np.int32), np.ones(len(rows), bool)
        # Only a row that begins in one of these ways is looked at.
        words = [*self._header.labels, *[cell for cell in self._header.written or () if cell][:1]]
        titles = "".join(rf"|{re.escape(word.lstrip('#% '))}(?![\w.])" for word in words)
        odd = re.compile(rf"""[\s"',;|%]*+(?:$|#{titles})""", re.IGNORECASE)
        for row in compress(range(len(rows)), map(odd.match, rows)):
            if what := self._other_than_data(rows[row]):
                kept[row] = False
                skipped[what] += 1
                headers += [numbers[row]] * (what == "repeated headers")
        numbers, rows = numbers[kept], rows if kept.all() else list(compress(rows, kept))
        if last and rows and (what := self._bad_end(rows[-_PATTERN - 1 :], numbers[-1] == before + starts[-1] + 1)):
            numbers, rows = numbers[:-1], rows[:-1]
            skipped[what] += 1
        self._fit(rows, numbers)
        return Block(rows, numbers, skipped, headers)

    def _other_than_data(self, line: str) -> str | None:
        row, title, written = cells_of(line, self._delimiter), title_cells(line, self._delimiter), self._header.written
        if not any(row):
            return "empty rows"
        if row[0] in self._header.labels:
            return "repeated lines from above the header"
        if written and len(title) > max(self._needed) and all(key(title[k]) == key(written[k]) for k in self._needed):
            return "repeated headers"
        return "comments" if is_comment(row) else None

    def _fit(self, rows: list[str], lines: np.ndarray) -> None:
        """Each must reach the columns that are needed, and have nothing past the header's last."""
        width, delimiter, bare = len(self.names), self._delimiter, unquoted(rows, self._delimiter)
        if delimiter == " ":
            counts = np.fromiter(map(len, map(str.split, bare)), int)
        else:
            counts = np.fromiter(map(str.count, bare, repeat(delimiter)), int) + 1
        for row in np.flatnonzero((counts > width) | (counts <= max(self._needed))).tolist():
            empty = 0 if delimiter == " " else rows[row].count(delimiter, len(rows[row].rstrip(f' "{delimiter}')))
            if width < counts[row] <= width + empty:
                rows[row] = rows[row].rstrip(delimiter)
            elif self.lenient:
                rows[row] = ""
            else:
                commas = counts[row] > width and delimiter == ","
                hint = "; are there decimal commas in a comma-separated file?" if commas else skipping()
                raise InputError(
                    f"{self.path}, line {lines[row]}: {counts[row]} cells where there are {width} columns{hint}"
                )

    def _bad_end(self, rows: list[str], ends_the_file: bool) -> str | None:
        """Why the last of these is no reading: the logger stopped within it, or a spreadsheet summed the others."""
        *earlier, row = (cells_of(line, self._delimiter) for line in rows)
        if earlier and key(row[0]) in _TOTALS and all(key(other[0]) not in _TOTALS for other in earlier):
            return "rows of totals"
        cut = len(row) <= max(self._needed)
        if not (cut or self._text.endswith("\n")):
            cut = bool(earlier) and len(row) < len(earlier[-1])
            if not cut and len(row) - 1 in self._numeric:
                cell, *others = (each[-1].lstrip("+-") for each in (row, *earlier))
                fixed = len(others) >= 5 and len(set(map(len, others))) == 1 and not any(map(str.isdigit, others))
                cut = cell[-1:] in "+-eE" or (fixed and len(cell) < len(others[0]))
        return CUT_OFF if cut and ends_the_file else None


def head_of(text: str) -> list[str]:
    """The lines among which a header is looked for."""
    return [
        line[0].rstrip("\n") for line, _ in zip(re.finditer(".*\n|.+", text), range(2 * HEADER_LINES), strict=False)
    ]
