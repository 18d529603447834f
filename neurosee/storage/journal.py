"""Every real step, on disk as it arrives.

A header (magic, format version, n, m) is followed by fixed records: x, u, x' and flags as little-endian doubles, then
their CRC-32. The flags are 1 for a violation, plus 2 if the step began in the state in which the one before it ended,
which readings alone cannot tell. Version 1 has only the first. Zeros after the last record are space claimed in
advance, so that a full disk shows before a step is taken and not after. There are some from each command until its
result is written, and none once an episode has ended, so they also say that a step of the plant's may be missing.

Each record has its own place in the file. One that cannot be written waits, with all later ones, and is written to that
place when there is room. So the file is always the first steps, and at most a part of the next.
"""

import os
import struct
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from neurosee.base.archive import atomic, require_version
from neurosee.base.ownership import head
from neurosee.errors import DataWarning, StorageError
from neurosee.system.transitions import Transitions

_MAGIC, _VERSION = b"neurosee", 2
_ADDED = ". A change of sensor, delay, action_change or pair_constraint needs a new run"
_VIOLATED, _FOLLOWS = 1, 2
_HEADER = struct.Struct("<8sIII")
_BLOCK = 512  # bytes: a disk fills up at a multiple of it


def is_journal(path: Path) -> bool:
    return (start := head(path)).startswith(_MAGIC) and b"\0" in start[: _HEADER.size]  # text has no zeros


def _record(row: bytes) -> bytes:
    return row + zlib.crc32(row).to_bytes(4, "little")


def _is_whole(record: bytes, size: int) -> bool:
    return len(record) == size and record == _record(record[:-4])


def _read(path: Path, most: int | None = None) -> tuple[int, int, list[bytes]]:
    if not path.is_file():
        raise StorageError(f"{path} does not exist")
    content = path.read_bytes()
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise StorageError(f"{path} is damaged: it is not a journal of transitions")
    _, version, n, m = _HEADER.unpack_from(content)
    require_version(path, version, _VERSION)
    size = 8 * (2 * n + m + 1) + 4
    rows, offset, after_gap = list[bytes](), _HEADER.size, False
    while offset < len(content) and (most is None or len(rows) < most):
        if _is_whole(record := content[offset : offset + size], size):
            rows.append(_without_follows(record[:-4]) if after_gap else record[:-4])
            offset, after_gap = offset + size, False
        elif not content[offset + size :].strip(b"\0"):
            if record[: size - 4].strip(b"\0"):
                warnings.warn(f"{path} ends in a half-written transition, which is left out", DataWarning, stacklevel=3)
            break
        elif (resumed := _after_cut(content, offset, n, m)) is not None:
            message = f"{path} lacks some steps after transition {len(rows)}, which a full disk cut off"
            warnings.warn(message, DataWarning, stacklevel=3)
            offset, after_gap = resumed, True
        else:
            raise StorageError(f"{path} is damaged at transition {len(rows) + 1}")
    return n, m, rows


def _after_cut(content: bytes, offset: int, n: int, m: int) -> int | None:
    """Where records go on, if the one at `offset` was cut off and the writer carried on from the cut; else None.

    Stored journals may have that. The next record then begins at the cut. Or it was itself written over from the next
    place on, by a step of the same episode. That is told from other damage by a block's end within the record, and by
    the gap: the record neither leads to that step, nor would be whole if it did.
    """
    size, state = 8 * (2 * n + m + 1) + 4, 8 * n
    if cuts := [cut for cut in range(offset + 1, offset + size) if _is_whole(content[cut : cut + size], size)]:
        return cuts[0]
    record, following = content[offset : offset + size], content[offset + size : offset + 2 * size]
    if not (_is_whole(following, size) and _flags(following[:-4]) & _FOLLOWS) or -offset % _BLOCK not in range(1, size):
        return None
    leading = record[: size - 12 - state] + following[:state] + record[size - 12 :]
    return None if leading == record or _is_whole(leading, size) else offset + size


def _flags(row: bytes) -> int:
    return int(struct.unpack("<d", row[-8:])[0])


def _without_follows(row: bytes) -> bytes:
    return row[:-8] + struct.pack("<d", _flags(row) & ~_FOLLOWS)


def _table(n: int, m: int, rows: list[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), 2 * n + m + 1)


def _transitions(n: int, m: int, rows: list[bytes]) -> Transitions:
    return Transitions(*(part.copy() for part in np.split(_table(n, m, rows)[:, :-1], [n, n + m], 1)))


def _flagged(n: int, m: int, rows: list[bytes], flag: int) -> np.ndarray:
    return _table(n, m, rows)[:, -1].astype(int) & flag > 0


def read_follows(path: Path) -> np.ndarray:
    return _flagged(*_read(path), _FOLLOWS)


def read_transitions(path: Path) -> Transitions:
    return _transitions(*_read(path))


class JournalView:
    """The first records of a file that another process appends to.

    Attributes:
        awaiting: Whether a command may have been given whose step is not among them.
    """

    awaiting = False

    def __init__(self, path: Path, count: int | None) -> None:
        self._path = path
        self.catch_up(count)

    def catch_up(self, count: int | None) -> None:
        self._n, self._m, self._rows = _read(self._path, count)
        self.violations = int(_flagged(self._n, self._m, self._rows, _VIOLATED).sum())

    def require_sizes(self, n: int, m: int) -> None:
        if (self._n, self._m) != (n, m):
            raise StorageError(
                f"{self._path} is of a system with {self._n} states and {self._m} actions, not {n} and {m}" + _ADDED
            )

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def transitions(self) -> Transitions:
        return _transitions(self._n, self._m, self._rows)

    @property
    def follows(self) -> np.ndarray:
        """For each step, whether it began in the state in which the one before it ended."""
        return _flagged(self._n, self._m, self._rows, _FOLLOWS)


class Journal(JournalView):
    """Appends to the file at `path`, which it creates if need be."""

    def __init__(self, path: Path, n: int, m: int) -> None:
        if not path.exists():
            with atomic(path) as file:
                file.write(_HEADER.pack(_MAGIC, _VERSION, n, m))
        super().__init__(path, None)
        self.require_sizes(n, m)
        self._row = struct.Struct(f"<{2 * n + m + 1}d")
        self._size, self._written = self._row.size + 4, len(self._rows)
        records = b"".join(map(_record, self._rows))
        content = path.read_bytes()
        self.awaiting = len(content) > _HEADER.size + len(records)
        if not content.startswith(records, _HEADER.size):  # it had a gap
            with atomic(path) as file:
                file.write(_HEADER.pack(_MAGIC, _VERSION, n, m) + records)
        self._file = path.open("r+b", buffering=0)
        self._claimed = self._end

    @property
    def _end(self) -> int:
        """Of the records that are whole in the file."""
        return _HEADER.size + self._written * self._size

    def reserve(self, steps: int) -> None:
        """Claim the disk space for `steps` more records, or raise OSError."""
        self.flush()
        if (claimed := max(self._claimed, self._end)) < self._end + steps * self._size:
            self._write(claimed, bytes(2 * steps * self._size))
            self._claimed = claimed + 2 * steps * self._size

    def expect(self) -> None:
        """Take note of a command, before the plant gets it."""
        self.awaiting = True
        with suppress(OSError):  # the plant is waiting
            self.reserve(1)

    def append(
        self, x: np.ndarray, u: np.ndarray, successor: np.ndarray, violated: bool, follows: bool = False
    ) -> None:
        """Hand the record to the operating system at once, where it outlives this process.

        After an OSError it is still one of the steps, and is written by a later call.
        """
        row = self._row.pack(*x.tolist(), *u.tolist(), *successor.tolist(), _VIOLATED * violated + _FOLLOWS * follows)
        self._rows.append(row)
        self.violations += violated
        self.awaiting = False
        self.flush()

    def flush(self) -> None:
        """Write the records that wait, as far as there is room, or raise OSError."""
        while self._written < len(self._rows):
            self._write(self._end, _record(self._rows[self._written]))
            self._written += 1

    def sync(self) -> None:
        """Make the records outlive a loss of power too."""
        os.fsync(self._file.fileno())

    def rest(self) -> None:
        """After an episode, give back the space that is left, and `sync`."""
        self._file.truncate(self._end)
        self._claimed = self._end
        if self.awaiting or self._written < len(self._rows):
            with suppress(OSError):
                self._write(self._end, bytes(self._size))
        self.sync()

    def close(self) -> None:
        if self._file.closed:
            return
        with self._file:
            with suppress(OSError):
                self.flush()
            self.rest()
        if lost := len(self._rows) - self._written:
            warnings.warn(f"{self._path} lacks its last {lost} steps: there was no room", DataWarning, stacklevel=2)

    def _write(self, place: int, content: bytes) -> None:
        self._file.seek(place)
        while content:
            content = content[self._file.write(content) :]
