"""What kind of log a file is, and the table that reads that kind."""

import zipfile
from pathlib import Path

from neurosee.errors import InputError, TooLargeError
from neurosee.logs.arrays import ArrayTable, mat_arrays, npz_arrays
from neurosee.logs.delimited import TextTable
from neurosee.logs.layout import Layout
from neurosee.logs.options import option
from neurosee.logs.sheets import SheetTable
from neurosee.logs.table import MAX_BYTES, Table


def open_table(path: Path, layout: Layout) -> Table:
    lenient = layout.skip_bad_rows or bool(layout.reading)
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a file")
    if path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"{path} is over the limit of {MAX_BYTES >> 20} MB for one log: split it")
    if (suffix := path.suffix.lower()) in (".npz", ".mat"):
        wanted = [*layout.columns, *filter(None, [layout.episode])]
        return ArrayTable(path, npz_arrays(path) if suffix == ".npz" else mat_arrays(path, wanted), wanted, lenient)
    if not layout.observed:
        raise InputError(f"{path}: name its columns with {option('state')} and {option('action')}")
    if suffix in (".xlsx", ".xlsm"):
        return SheetTable(path, layout.columns, layout.sheet, layout.decimal, lenient)
    if zipfile.is_zipfile(path):
        raise InputError(f"{path} is an archive or another kind of workbook: save the log as CSV or .xlsx")
    return TextTable(path, layout.columns, layout.encoding, layout.decimal, lenient)
