"""Logs that are sheets of an Excel workbook. A sheet is read as text, with a line for each of its rows."""

import io
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from neurosee.errors import InputError, TooLargeError, unknown
from neurosee.logs.delimited import Block, TextTable
from neurosee.logs.extra import needing_the_extra
from neurosee.logs.header import HEADER_LINES, find_header
from neurosee.logs.options import option
from neurosee.logs.table import MAX_BYTES

_NO_VALUE = "#VALUE of a formula"  # as it stands in the text
_FAULTS = (zipfile.BadZipFile, zlib.error, SyntaxError, KeyError, IndexError, TypeError, ValueError, EOFError, OSError)


class SheetTable(TextTable):
    """Without a `sheet`, it is the only one that has the wanted columns."""

    def __init__(self, path: Path, wanted: Sequence[str], sheet: str | None, mark: str | None, lenient: bool) -> None:
        self._sheet, self._others = sheet, 0
        super().__init__(path, wanted, None, mark, lenient)
        self.skipped[f"sheets other than {self._sheet!r}, which are not read"] = self._others

    def _read(self, path: Path, wanted: Sequence[str], encoding: str | None, mark: str | None) -> str:
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and the like
                names = (book := _Book(path, mark)).names
                if self._sheet is not None and self._sheet not in names:
                    raise unknown(f"sheet of {path}", self._sheet, names)
                self._sheet, self._others = self._sheet or _only_sheet(path, book, wanted), len(names) - 1
                return "\n".join([*book.lines(self._sheet), ""])
        except InputError:
            raise
        except _FAULTS as error:
            raise InputError(f"{path} is not an Excel workbook, or is damaged ({error}): save it again") from None

    def _frame(self, block: Block, textual: set[int]) -> Any:
        frame = super()._frame(block, textual)
        if (unsaved := frame.isin([_NO_VALUE]).stack()).any():
            row, column = unsaved.idxmax()
            raise InputError(
                f"{self.path}, line {block.lines[row]}, column {self.names[column]!r}: the formula's value was not "
                "saved. Open the workbook in a spreadsheet program, have it calculate, and save it"
            )
        return frame


def _only_sheet(path: Path, book: "_Book", wanted: Sequence[str]) -> str:
    fitting, faults = [], list[tuple[int, InputError]]()
    for name in book.names:
        head = book.lines(name, 2 * HEADER_LINES)
        try:
            find_header(f"{path}, sheet {name!r}", head, wanted)
            fitting.append(name)
        except InputError as fault:
            faults.append((len(head), fault))
    if len(fitting) > 1:
        raise InputError(f"{path}: the sheets {fitting} all have these columns: choose one with {option('sheet')}")
    if not fitting:
        raise max(faults, key=lambda fault: fault[0])[1]
    return fitting[0]


class _Book:
    """openpyxl gives either formulas or their saved values, so a sheet that has formulas is read in both ways."""

    def __init__(self, path: Path, mark: str | None) -> None:
        with needing_the_extra(path, "an Excel workbook"):
            from openpyxl import load_workbook
        self._path = path
        with zipfile.ZipFile(path) as archive:
            self._require_small(sum(entry.file_size for entry in archive.infolist()))
            # A program that writes formulas but cannot work them out saves zeros, and asks for them to be redone.
            self._unsaved = (None, 0) if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else (None,)
        self._mark = mark or "."
        file = io.BytesIO(path.read_bytes())  # by a path, openpyxl would go by the name's ending
        self._formulas, self._values = (load_workbook(file, True, data_only=each) for each in (False, True))
        self.names = [sheet.title for sheet in self._formulas.worksheets]

    def lines(self, name: str, most: int | None = None) -> list[str]:
        """Tabs part the cells. All lines are equally wide, so that a remark beside the table is in a column too."""
        lines, size, saved, passed = [], 0, self._rows(self._values[name]), 0
        for number, row in enumerate(islice(self._rows(self._formulas[name]), most)):
            formulas = [cell.data_type == "f" for cell in row]
            if any(formulas):
                row, passed = next(islice(saved, number - passed, None)), number + 1
            texts = [
                _NO_VALUE if formula and cell.data_type == "n" and cell.value in self._unsaved else self._text(cell)
                for cell, formula in zip(row, formulas, strict=True)
            ]
            lines.append("\t".join(texts).rstrip("\t"))
            self._require_small(size := size + len(lines[-1]))  # many cells may share one long text
        tabs = max((line.count("\t") for line in lines), default=0)
        self._require_small(tabs * len(lines))
        return [line + "\t" * (tabs - line.count("\t")) for line in lines]

    def _require_small(self, size: int) -> None:
        if size > MAX_BYTES:
            raise TooLargeError(f"{self._path} unpacks to over the limit of {MAX_BYTES >> 20} MB for one log: split it")

    @staticmethod
    def _rows(sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # which some programs state wrongly
        yield from sheet.iter_rows()

    def _text(self, cell: Any) -> str:
        if isinstance(value := cell.value, float):
            return repr(value).replace(".", self._mark)
        if isinstance(value, timedelta):
            return f"{value.total_seconds()} s"
        return "" if value is None else unicodedata.normalize("NFC", " ".join(str(value).replace('"', "").split()))
