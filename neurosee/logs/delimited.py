"""Logs that are text. A block of plain rows goes to pandas, and any other is read row by row."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from neurosee.base.text import blocks, encoding_of
from neurosee.errors import InputError
from neurosee.logs import cells
from neurosee.logs.clocks import first_stamp, is_duration
from neurosee.logs.header import HEADER_LINES, find_header
from neurosee.logs.options import skipping
from neurosee.logs.rows import Row, is_comment, rows_of
from neurosee.logs.table import Table, key

_TEXT = np.dtypes.StringDType()
_LEADING_SIGN = re.compile(r"^[ \t\"']*#", re.MULTILINE)
_PATTERN = 20  # rows that show how wide the last cell should be
Block = tuple[int, str, bool]  # the lines before it, its text, and whether it is the last
Part = dict[int, np.ndarray]  # by column, with the rows' lines under -1


class TextTable(Table):
    def __init__(
        self, path: Path, wanted: Sequence[str], encoding: str | None, mark: str | None, lenient: bool
    ) -> None:
        self.path, self._encoding = path, encoding_of(path, encoding)[0]
        head = list[str]()
        for text in blocks(path, self._encoding):
            if len(head := head + _lines(text)) > 2 * HEADER_LINES:
                break
        self._header = find_header(path, head, wanted)
        super().__init__(path, self._header.names, lenient)
        self.skipped, self._delimiter = self._header.skipped, self._header.delimiter
        self._mark, self._mark_is_given = mark, mark is not None
        self._numeric: dict[int, str] = {}  # the user's name for each column
        self._textual: dict[int, str] = {}
        self._needed: list[int] = []  # the columns that a row must have

    def load(self, numbers: Sequence[str], labels: Sequence[str], time: str | None) -> None:
        names = [*numbers, *filter(None, [time])]
        used = self._needed = [self.index(name) for name in names]
        if len(set(used)) < len(used):
            raise InputError(f"{self.path}: the column {self.names[max(used, key=used.count)]!r} is named twice")
        self._numeric = dict(zip(used, names, strict=True))
        self._textual = {self.index(name): name for name in labels if self.index(name) not in used}
        if time is not None and self._is_a_clock(used[-1]):
            self._textual[used[-1]] = self._numeric.pop(used[-1])
        self._mark = self._mark or cells.decimal_mark(self._marked_cells(), self._delimiter)
        parts, count = list[Part](), 0
        for block in self._blocks():
            parts.append((not block[2] and self._plain(block)) or self._row_by_row(block, count))
            count += len(parts[-1][-1])
        if not count:
            raise InputError(f"{self.path} has no rows under its header")
        self.columns = {column: np.concatenate([part.pop(column) for part in parts]) for column in list(parts[0])}
        self.lines = self.columns.pop(-1)

    def _blocks(self) -> Iterator[Block]:
        before = 0
        for text, following in pairwise(chain(filter(None, blocks(self.path, self._encoding)), [""])):
            above, count = max(self._header.lines - before, 0), text.count("\n")
            yield before + above, "".join(_lines(text)[above:]) if above else text, not following
            before += count

    def _is_a_clock(self, column: int) -> bool:
        rows = (row for block in self._blocks() for _, row in self._data(block, Counter(), []))
        return ":" in (first := first_stamp(row[column] for row in rows)) or is_duration(first)

    def _plain(self, block: Block) -> Part | None:
        """None unless each line is empty, a comment, or a row whose numbers `_row_by_row` would read alike."""
        before, text, _ = block
        lines, skipped = np.arange(text.count("\n")), Counter[str]()
        if any(f"\n{quote}{label}" in f"\n{text}" for label in self._header.labels for quote in ("", '"')):
            return None
        if "#" in text or "\n\n" in text or text.startswith("\n"):
            whole, title = _lines(text), (self._header.written or [""])[0]
            comments = [is_comment([line]) and not (title.startswith("#") and line.startswith(title)) for line in whole]
            lines = np.flatnonzero(
                [line != "\n" and not comment for line, comment in zip(whole, comments, strict=True)]
            )
            skipped.update({"comments": sum(comments), "empty rows": len(whole) - len(lines) - sum(comments)})
            if _LEADING_SIGN.search(text := "".join(whole[line] for line in lines.tolist())):
                return None
        if (part := self._by_pandas(text, len(lines))) is None:
            return None
        self.skipped.update(skipped)
        return part | {-1: (before + 1 + lines).astype(np.int32)}

    def _by_pandas(self, text: str, rows: int) -> Part | None:
        import pandas

        try:
            frame = pandas.read_csv(
                io.StringIO(text),
                sep=r"\s+" if self._delimiter == " " else self._delimiter,
                decimal=self._mark or ".",
                header=None,
                dtype=dict.fromkeys(self._textual, object),
                na_values=dict.fromkeys(self._numeric, ("", "nan", "NaN")),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=self._delimiter != "\t",
                low_memory=False,
            )
        except ValueError:  # which a ParserError is too
            return None
        if len(frame) != rows or frame.shape[1] <= max(*self._numeric, *self._textual):
            return None
        if any((frame[extra] != "").any() for extra in range(len(self.names), frame.shape[1])):
            return None
        if any(frame[column].dtype.kind not in "fiub" for column in self._numeric):
            return None
        part = {column: frame[column].to_numpy(float, copy=True) for column in self._numeric}
        finite = np.isfinite(list(part.values()))
        # A row with no number may be an empty one.
        if not (finite.any(0) if self.lenient or self.gaps else finite).all():
            return None
        if not self.lenient and np.isinf(list(part.values())).any():
            return None
        return part | {column: _texts(frame[column].tolist()) for column in self._textual}

    def _row_by_row(self, block: Block, count: int) -> Part:
        """`count` rows have been read."""
        restarts = list[int]()
        rows = list(self._data(block, self.skipped, restarts))
        self.restarts += [count + row for row in restarts]
        part = {column: _texts([row[column] for _, row in rows]) for column in self._textual}
        for column, name in self._numeric.items():
            texts = [row[column] for _, row in rows]
            values = part[column] = cells.numbers(texts, self._mark or ".", self._mark_is_given)
            for row in np.flatnonzero(~np.isfinite(values)):
                place = self._place(rows[row][0], name)
                cells.require_skippable(texts[row], self._mark or ".", place, self.lenient, self.gaps)
        return part | {-1: np.array([line for line, _ in rows], np.int32)}

    def _marked_cells(self) -> Iterator[tuple[str, str]]:
        """Those of the numbers that hold a point or a comma, with their places."""
        signs = '."' if self._delimiter == "," else ".,"
        for block in self._blocks():
            for line, row in self._data(block, Counter(), []) if any(sign in block[1] for sign in signs) else ():
                for column, name in self._numeric.items():
                    if "." in row[column] or "," in row[column]:
                        yield cells.tidy(row[column]), self._place(line, name)

    def _place(self, line: int, name: str) -> str:
        return f"{self.path}, line {line}, column {name!r}"

    def _data(self, block: Block, skipped: Counter[str], restarts: list[int]) -> Iterator[Row]:
        """Its rows of data, each as wide as the header. A bad one is blank, if they are to be skipped."""
        before, text, last = block
        width, count, labels = len(self.names), 0, self._header.labels
        rows = list(rows_of(self.path, _lines(text), before, self._delimiter, width, skipped))
        if last and self._is_cut_off(rows, text):
            skipped["cut-off last rows"] += 1
            rows.pop()
        first, written = self._needed[0], self._header.written
        title = written and written[first]
        for line, row in rows:
            if labels and row and cells.tidy(row[0]) in labels:
                skipped["repeated lines from above the header"] += 1
                continue
            if not (len(row) == width and row[first][-1:].isdigit() and row[first] != title and "#" not in row[0]):
                row = list(map(cells.tidy, row))
                if not any(row) or (is_comment(row) and row != written):
                    skipped["comments" if any(row) else "empty rows"] += 1
                    continue
                if written and len(row) == width and all(key(row[k]) == key(written[k]) for k in self._needed):
                    skipped["repeated headers"] += 1
                    restarts.append(count)
                    continue
                row = self._fitted(line, row)
            count += 1
            yield line, row

    def _fitted(self, line: int, row: list[str]) -> list[str]:
        width = len(self.names)
        if any(row[width:]) or len(row) <= max(self._needed):
            if self.lenient:
                return [""] * width
            commas = len(row) > width and self._delimiter == ","
            hint = "; are there decimal commas in a comma-separated file?" if commas else skipping()
            raise InputError(f"{self.path}, line {line}: {len(row)} cells where there are {width} columns{hint}")
        return (row + [""] * width)[:width]

    def _is_cut_off(self, rows: list[Row], text: str) -> bool:
        """Whether the logger stopped within the last row."""
        if not rows or not any(row := rows[-1][1]) or is_comment(row):
            return False
        earlier = [other for _, other in rows[-_PATTERN - 1 : -1] if any(other)]
        if len(row) <= max(self._needed) or text.endswith("\n"):
            return len(row) <= max(self._needed)
        if earlier and len(row) < len(earlier[-1]):
            return True
        if len(row) - 1 not in self._numeric:
            return False
        cell, *others = (cells.tidy(each[-1]).lstrip("+-") for each in (row, *earlier))
        fixed = len(others) >= 5 and len(set(map(len, others))) == 1 and not any(map(str.isdigit, others))
        return cell[-1:] in "+-eE\ufffd" or (fixed and len(cell) < len(others[0]))


def _lines(text: str) -> list[str]:
    """`splitlines` would also part them at a form feed."""
    return io.StringIO(text, newline="\n").readlines()


def _texts(texts: list[str]) -> np.ndarray:
    return np.array([cells.tidy(text) for text in texts], _TEXT)
