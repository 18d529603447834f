"""Every real step, on disk as it arrives.

A header (magic, format version, n, m) is followed by fixed records: x, u, x' and flags as little-endian doubles, then
their CRC-32. The flags are 1 for a violation, plus 2 if the step began in the state in which the one before it ended,
which readings alone cannot tell. Version 1 has only the first. Zeros after the last record are space claimed in
advance, so that a full disk shows before a step is taken and not after.
"""

import os
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np

from neurosee.base.archive import atomic, require_version
from neurosee.errors import DataWarning, StorageError
from neurosee.system.transitions import Transitions

_MAGIC, _VERSION = b"neurosee", 2
_ADDED = ". A change of sensor, delay, action_change or pair_constraint needs a new run"
_VIOLATED, _FOLLOWS = 1, 2
_HEADER = struct.Struct("<8sIII")


def _read(path: Path, most: int | None = None) -> tuple[int, int, list[bytes]]:
    if not path.is_file():
        raise StorageError(f"{path} does not exist")
    content = path.read_bytes()
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise StorageError(f"{path} is damaged: it is not a journal of transitions")
    _, version, n, m = _HEADER.unpack_from(content)
    require_version(path, version, _VERSION)
    size = 8 * (2 * n + m + 1) + 4
    rows: list[bytes] = []
    for offset in range(_HEADER.size, len(content), size)[:most]:
        row, checksum = content[offset : offset + size - 4], content[offset + size - 4 : offset + size]
        if checksum != zlib.crc32(row).to_bytes(4, "little"):
            if content[offset + size :].strip(b"\0"):
                raise StorageError(f"{path} is damaged at transition {len(rows) + 1}")
            if row.strip(b"\0"):
                warnings.warn(f"{path} ends in a half-written transition, which is left out", DataWarning, stacklevel=3)
            break
        rows.append(row)
    return n, m, rows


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
    """The first records of a file that another process appends to."""

    def __init__(self, path: Path, count: int | None) -> None:
        self._path = path
        self.catch_up(count)

    def catch_up(self, count: int | None) -> None:
        self._n, self._m, self._rows = _read(self._path, count)
        self.violations = int(_flagged(self._n, self._m, self._rows, _VIOLATED).sum())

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
        if (self._n, self._m) != (n, m):
            raise StorageError(
                f"{path} is of a system with {self._n} states and {self._m} actions, not {n} and {m}" + _ADDED
            )
        self._row = struct.Struct(f"<{2 * n + m + 1}d")
        self._file = path.open("r+b", buffering=0)
        self._end = self._claimed = self._file.seek(_HEADER.size + len(self._rows) * (self._row.size + 4))

    def reserve(self, steps: int) -> None:
        """Claim the disk space for `steps` more records, or raise OSError."""
        needed = steps * (self._row.size + 4)
        if self._claimed < self._end + needed:
            self._file.seek(self._claimed)
            try:
                self._write(bytes(2 * needed))
                self._claimed += 2 * needed
            finally:
                self._file.seek(self._end)

    def append(
        self, x: np.ndarray, u: np.ndarray, successor: np.ndarray, violated: bool, follows: bool = False
    ) -> None:
        """Hand the record to the operating system at once, where it outlives this process."""
        row = self._row.pack(*x.tolist(), *u.tolist(), *successor.tolist(), _VIOLATED * violated + _FOLLOWS * follows)
        self._rows.append(row)
        self.violations += violated
        self._write(row + zlib.crc32(row).to_bytes(4, "little"))
        self._end += len(row) + 4
        self._claimed = max(self._claimed, self._end)

    def sync(self) -> None:
        """Make the records outlive a loss of power too."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self._file.truncate(self._end)
                self.sync()

    def _write(self, content: bytes) -> None:
        while content:
            content = content[self._file.write(content) :]
