"""Every real step, on disk as it arrives.

A header (magic, format version, n, m) is followed by fixed records: x, u, x' and flags as little-endian doubles, then
their CRC-32. The flags are 1 for a violation; 2 if the step began in the state in which the one before it ended, which
readings alone cannot tell; and 4 if a guard proved it.

Zeros after the last record are space claimed in advance, so that a full disk shows before a step is taken and not
after. There are some from each command until its result is written, and none once an episode has ended, so they also
say that a step of the plant's may be missing.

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
from neurosee.storage.migrations.journals import closed_up
from neurosee.storage.unsynced import Unsynced
from neurosee.system.transitions import Transitions

_MAGIC, _VERSION = b"neurosee", 3
_ADDED = ". A change of sensor, delay, action_change or pair_constraint needs a new run"
_VIOLATED, _FOLLOWS, _PROVED = 1, 2, 4
_HEADER = struct.Struct("<8sIII")


def is_journal(path: Path) -> bool:
    return (start := head(path)).startswith(_MAGIC) and b"\0" in start[: _HEADER.size]  # text has no zeros


def _record(row: bytes) -> bytes:
    return row + zlib.crc32(row).to_bytes(4, "little")


def _read(path: Path, most: int | None = None) -> tuple[int, int, list[bytes]]:
    if not path.is_file():
        raise StorageError(f"{path} does not exist")
    content = path.read_bytes()
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise StorageError(f"{path} is damaged: it is not a journal of transitions")
    _, version, n, m = _HEADER.unpack_from(content)
    require_version(path, version, _VERSION)
    content = content if version == _VERSION else closed_up(path, content, _HEADER.size, n, m)
    size, rows = 8 * (2 * n + m + 1) + 4, list[bytes]()
    for offset in range(_HEADER.size, len(content), size)[:most]:
        if len(record := content[offset : offset + size]) == size and record == _record(record[:-4]):
            rows.append(record[:-4])
            continue
        if content[offset + size :].strip(b"\0"):
            # Pages reach the disk in any order, and those that did not still hold the zeros that claimed them.
            if bytes(4) in (record[:4], record[-4:]) and Unsynced(path).lost:
                warnings.warn(f"a power cut lost the steps in {path} after {len(rows)}", DataWarning, stacklevel=3)
                break
            raise StorageError(f"{path} is damaged at transition {len(rows) + 1}")
        if record[: size - 4].strip(b"\0"):
            warnings.warn(f"{path} ends in a half-written transition, which is left out", DataWarning, stacklevel=3)
        break
    return n, m, rows


def read_transitions(path: Path) -> Transitions:
    return JournalView(path).transitions


class JournalView:
    """The first records of a file that another process appends to.

    Attributes:
        awaiting: Whether a command may have been given whose step is not among them.
        lost: Whether any number of steps may be missing after them.
    """

    awaiting = False

    @property
    def lost(self) -> bool:
        return False

    def __init__(self, path: Path, count: int | None = None) -> None:
        self._path = path
        self.catch_up(count)

    def catch_up(self, count: int | None) -> None:
        self._n, self._m, self._rows = _read(self._path, count)
        self.violations = int(self._flagged(_VIOLATED).sum())

    def require_sizes(self, n: int, m: int) -> None:
        if (self._n, self._m) != (n, m):
            raise StorageError(
                f"{self._path} is of a system with {self._n} states and {self._m} actions, not {n} and {m}" + _ADDED
            )

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def transitions(self) -> Transitions:
        return Transitions(*(part.copy() for part in np.split(self._table()[:, :-1], [self._n, self._n + self._m], 1)))

    @property
    def follows(self) -> np.ndarray:
        """For each step, whether it began in the state in which the one before it ended."""
        return self._flagged(_FOLLOWS)

    @property
    def proved(self) -> np.ndarray:
        """For each step, whether a guard proved it, under the assumptions of its time."""
        return self._flagged(_PROVED)

    def _table(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._rows), "<f8").reshape(len(self), 2 * self._n + self._m + 1)

    def _flagged(self, flag: int) -> np.ndarray:
        return self._table()[:, -1].astype(int) & flag > 0


class Journal(JournalView):
    """Appends to the file at `path`, which it creates if need be."""

    def __init__(self, path: Path, n: int, m: int) -> None:
        self.unsynced = Unsynced(path)
        if not path.exists():
            self.unsynced.end()
            with atomic(path) as file:
                file.write(_HEADER.pack(_MAGIC, _VERSION, n, m))
        super().__init__(path)
        self.require_sizes(n, m)
        self._row = struct.Struct(f"<{2 * n + m + 1}d")
        self._size, self._written = self._row.size + 4, len(self._rows)
        content, whole = path.read_bytes(), _HEADER.pack(_MAGIC, _VERSION, n, m) + b"".join(map(_record, self._rows))
        self.awaiting = len(content) > len(whole)
        if self.lost or not content.startswith(whole):  # it may have holes, or is of an earlier version
            with atomic(path) as file:
                file.write(whole + bytes(self._size * self.awaiting))
        self._file = path.open("r+b", buffering=0)
        self._claimed = self._end

    @property
    def lost(self) -> bool:
        return self.unsynced.lost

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
        self,
        x: np.ndarray,
        u: np.ndarray,
        successor: np.ndarray,
        violated: bool,
        follows: bool = False,
        proved: bool = False,
    ) -> None:
        """Hand the record to the operating system at once, where it outlives this process.

        After an OSError it is still one of the steps, and is written by a later call.
        """
        flags = _VIOLATED * violated + _FOLLOWS * follows + _PROVED * proved
        self._rows.append(self._row.pack(*x.tolist(), *u.tolist(), *successor.tolist(), flags))
        self.violations += violated
        self.awaiting = False
        self.flush()

    def flush(self) -> None:
        """Write the records that wait, as far as there is room, or raise OSError."""
        while self._written < len(self._rows):
            try:
                self._write(self._end, _record(self._rows[self._written]))
            except OSError:
                self.unsynced.fall_behind()
                raise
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
        else:
            self.unsynced.end()

    def _write(self, place: int, content: bytes) -> None:
        self._file.seek(place)
        while content:
            content = content[self._file.write(content) :]
