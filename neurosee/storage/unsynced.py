"""Tells a kill, which loses one step of a journal at most, from a power cut or a full disk, which may lose many.

Records reach the disk between episodes. Until then they are in the operating system's memory, which outlives the
process and not the machine. So before the first command a file beside the journal is given the time at which the
machine started, and it is removed once every step is on disk.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

from neurosee.base.archive import write_text

_TOLD = "told"
_DRIFT = 5  # seconds by which the clock may have been corrected


def _machine_started() -> float:
    return time.time() - time.monotonic()


class Unsynced:
    """That file.

    Attributes:
        lost: Whether any number of steps may be missing at the journal's end. The next episode ends that.
        told: Whether the user has been told so.
    """

    def __init__(self, journal: Path) -> None:
        self._path, self._is_ours = journal.with_name(f".{journal.name}.unsynced"), False
        if not journal.exists():
            self._path.unlink(missing_ok=True)
        text = self._path.read_text() if self._path.exists() else None
        self.lost = text is not None and not (text.isdigit() and abs(int(text) - _machine_started()) < _DRIFT)
        self.told = text == _TOLD

    def begin(self) -> None:
        """Call before an episode. It raises OSError if the file cannot be written."""
        if not self._is_ours:
            write_text(self._path, f"{_machine_started():.0f}")
            self._is_ours, self.lost, self.told = True, False, False

    def tell(self) -> None:
        write_text(self._path, _TOLD)
        self.told = True

    def fall_behind(self) -> None:
        """A step is in this process's memory alone. To empty a file takes no room."""
        with suppress(OSError):
            os.truncate(self._path, 0)

    def end(self) -> None:
        """Every step that this process knows of is on disk."""
        if not self.lost:
            self._path.unlink(missing_ok=True)
