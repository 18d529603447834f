"""Tells a kill, which loses one step of a journal at most, from a power cut or a full disk, which may lose many.

Records reach the disk between episodes. Until then they are in the operating system's memory, which outlives the
process and not the machine. So before the first command a file beside the journal is given the name of the machine's
present boot, and it is removed once every step is on disk. Where boots have no names, a kill counts as a power cut.
"""

import os
from contextlib import suppress
from pathlib import Path

from neurosee.base.archive import write_text

_TOLD = "told"
_BOOT = Path("/proc/sys/kernel/random/boot_id")


def _boot() -> str:
    return _BOOT.read_text() if _BOOT.exists() else ""


def _sync_names(folder: Path) -> None:
    """Until then a file that is on disk may still be missing from its folder."""
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Unsynced:
    """That file.

    Attributes:
        lost: Whether any number of steps may be missing at the journal's end. The next episode ends that.
        told: Whether the user has been told so.
    """

    def __init__(self, journal: Path) -> None:
        self._path, self._is_ours = journal.with_name(f".{journal.name}.unsynced"), False
        text = self._path.read_text() if self._path.exists() and journal.exists() else None
        self.lost = text is not None and not (text and text == _boot())
        self.told = text == _TOLD

    def begin(self) -> None:
        """Call before an episode. It raises OSError if the file cannot be written."""
        if not self._is_ours:
            write_text(self._path, _boot())
            _sync_names(self._path.parent)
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
