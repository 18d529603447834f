"""What kind of log a file is, and the table that reads that kind."""

import gzip
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from neurosee.errors import InputError, TooLargeError
from neurosee.logs import parquet
from neurosee.logs.arrays import ArrayTable, mat_arrays, npz_arrays
from neurosee.logs.bag_topics import bag_table
from neurosee.logs.bags import Bag, mcap_bag, ros_bag
from neurosee.logs.delimited import TextTable
from neurosee.logs.extra import reading
from neurosee.logs.layout import Layout
from neurosee.logs.options import option
from neurosee.logs.sheets import SheetTable
from neurosee.logs.table import MAX_BYTES, Table
from neurosee.logs.ulog import ulog_table

_HEAD = 4096  # bytes
_ENCODINGS = "latin-1", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"


@dataclass(frozen=True)
class _Kind:
    name: str
    magic: bytes  # with which such a file begins
    suffixes: tuple[str, ...]
    mend: str  # if it is damaged; "{}" stands for the file
    bag: Callable[[Path], AbstractContextManager[Bag]] | None = None


_PARQUET = _Kind(parquet.KIND, b"PAR1", (".parquet",), parquet.MEND)
_ULOG = _Kind("a ULog file", b"ULog\x01\x12\x35", (".ulg",), "download it from the vehicle again")
_ROS2 = _Kind(
    "a bag of ROS 2",
    b"SQLite format 3\0",
    (".db3",),
    "run `ros2 bag reindex` on its folder, after `sqlite3 FILE .recover` or `mcap recover` on a file that is damaged",
    partial(ros_bag, version=2),
)
_KINDS = (
    _Kind("an MCAP file", b"\x89MCAP", (".mcap",), "run `mcap recover {} -o mended.mcap`", mcap_bag),
    _Kind("a bag of ROS 1", b"#ROSBAG V", (".bag",), "run `rosbag reindex {}`", partial(ros_bag, version=1)),
    _ROS2,
    _ULOG,
    _PARQUET,
)
_UNREAD = {
    b"version https://git-lfs": "only a pointer of Git LFS: run `git lfs pull`",
    b"\x89HDF": "an HDF5 file, which is not read: save its arrays with `numpy.savez`",
    b"\x93NUMPY": "one array with no names: save named ones with `numpy.savez`",
    b"ARROW1": "an Arrow file, which is not read: save it with `pandas.read_feather(FILE).to_parquet(...)`",
    b"TDSm": "a TDMS file, which is not read: save it with `nptdms.TdmsFile(FILE).as_dataframe().to_parquet(...)`",
    b"\xa3\x95\x80": "a log of ArduPilot, which is not read: export topics with `mavlogdump.py --format csv --types`",
    b"\x28\xb5\x2f\xfd": "compressed by zstd: run `zstd -d {}`, or give the folder of the bag that it is part of",
    b"\xfd7zXZ\0": "compressed by xz: run `xz -d {}`",
    b"BZh91AY": "compressed by bzip2: run `bzip2 -d {}`",
    b"rosbag2_bagfile_information": "only the index of a bag of ROS 2: give the bag's folder",
}
_WORKBOOKS = ".xlsx", ".xlsm"
_TAR = slice(257, 262)  # where such an archive has "ustar"
_READ = "delimited text, .xlsx, .npz, .mat, Parquet, MCAP, a ROS bag or ULog"


def holds_topics(path: Path) -> bool:
    return (path.is_file() or is_bag_folder(path)) and _kind_of(path) not in (None, _PARQUET)


def is_bag_folder(path: Path) -> bool:
    return (path / "metadata.yaml").is_file() and any({".db3", ".mcap"} & set(file.suffixes) for file in path.iterdir())


def open_table(path: Path, layout: Layout, wanted: Sequence[str] | None = None) -> Table:
    """`wanted` stands in for the layout's columns, in a file that has only some of them."""
    if not (path.is_file() or is_bag_folder(path)):
        raise InputError(f"{path} does not exist, or is not a file")
    lenient, wanted = layout.skip_bad_rows or bool(layout.reading), wanted or layout.columns
    if (kind := _kind_of(path)) is _PARQUET:
        return parquet.ParquetTable(path, wanted, lenient)
    if kind is not None:
        with reading(path, kind.name, kind.mend.format(path)):
            if kind.bag is None:
                return ulog_table(path, layout)
            with kind.bag(path) as bag:
                return bag_table(path, bag, layout)
    if path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"{path} is over the limit of {MAX_BYTES >> 20} MB for one log: split it")
    if (suffix := _suffix_by_content(path)) in (".npz", ".mat"):
        wanted = [*wanted, *filter(None, [layout.episode])]
        return ArrayTable(path, npz_arrays(path) if suffix == ".npz" else mat_arrays(path, wanted), wanted, lenient)
    if not layout.observed:
        raise InputError(f"{path}: name its columns with {option('state')} and {option('action')}")
    if suffix in _WORKBOOKS:
        return SheetTable(path, wanted, layout.sheet, layout.decimal, lenient)
    if zipfile.is_zipfile(path):
        raise InputError(f"{path} is an archive or another kind of workbook: unpack it, or save it as CSV or .xlsx")
    try:
        return TextTable(path, wanted, layout.encoding, layout.decimal, lenient)
    except InputError:
        if layout.encoding or _may_be_text(_head(path)):
            raise
        raise InputError(f"{path} is not a text file, or any other kind that is read: save it as {_READ}") from None


def _kind_of(path: Path) -> _Kind | None:
    """By how it begins, whatever its name. None for text and arrays."""
    if path.is_dir():
        return _ROS2
    head = _head(path)
    if found := next((kind for kind in _KINDS if head.startswith(kind.magic)), None):
        if found is _ROS2 and path.suffix != ".db3":  # rosbags goes by that
            raise InputError(f"{path} is an SQLite database: if it is a bag of ROS 2, give it the ending .db3")
        return found
    if cause := next((cause for magic, cause in _UNREAD.items() if head.startswith(magic)), None):
        raise InputError(f"{path} is {cause.format(path)}")
    unpacked = _unpacked_head(path) if head.startswith(b"\x1f\x8b") else b""
    if b"ustar" in (head[_TAR], unpacked[_TAR]):
        raise InputError(f"{path} is an archive: run `tar -xf {path}`, and give its files")
    if packed := next((kind for kind in _KINDS if unpacked.startswith(kind.magic)), None):
        raise InputError(f"{path} is {packed.name} that is compressed by gzip: run `gzip -d {path}`")
    if named := next((kind for kind in _KINDS if path.suffix.lower() in kind.suffixes), None):
        cause = f"does not begin as {named.name} does" if head else "is empty"
        raise InputError(f"{path} {cause}: copy it again, or if it is of another kind, give it that kind's ending")
    return None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _unpacked_head(path: Path) -> bytes:
    """Empty if it is damaged, which reading it as text then reports."""
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return file.read(_HEAD)
    return b""


def _suffix_by_content(path: Path) -> str:
    """That of a workbook or of arrays, if it is one, whatever its name. Otherwise its own."""
    if (head := _head(path)).startswith(b"MATLAB 5.0 MAT-file"):
        return ".mat"
    if head.startswith(b"PK"):
        with suppress(zipfile.BadZipFile, ValueError, NotImplementedError), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in (names := archive.namelist()):
                return ".xlsx"
            if names and all(name.endswith(".npy") for name in names):
                return ".npz"
    elif path.suffix.lower() in (*_WORKBOOKS, ".npz", ".mat") and head.count(b"\n") > 1 and b"\0" not in head:
        raise InputError(f"{path} is text, so it is damaged or misnamed: if it is a table, give it the ending .csv")
    return path.suffix.lower()


def _may_be_text(head: bytes) -> bool:
    """Gzip may hold it. Otherwise, in some encoding, it has much of ASCII and hardly any control characters."""
    texts = (head.decode(name, "replace").rstrip("\0") for name in _ENCODINGS)
    return head.startswith(b"\x1f\x8b") or any(
        sum(letter < " " and not letter.isspace() for letter in text) <= len(text) / 100
        and sum(map(str.isascii, text)) >= len(text) / 4
        for text in texts
    )
