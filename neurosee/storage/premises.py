"""The problem under which a run's latest steps were taken, and which of the earlier steps it can depend on.

It is written before any of those steps. A checkpoint comes too late for that, since a rig that cannot wait takes steps
while the first round trains. A problem under which no step is taken does not replace it, so a mistaken resume costs no
data.
"""

from pathlib import Path

from neurosee.base.archive import Arrays, read_archive, write_archive
from neurosee.storage.contents import PREMISES
from neurosee.storage.fingerprint import fingerprint_in

FIRST_COVERED = "first_covered_step"  # of the journal. A checkpoint has it too
FIRST_PROVED = "first_proved_step"  # the proofs of earlier ones depended on other assumptions


def write_premises(folder: Path, premises: Arrays) -> None:
    write_archive(folder / PREMISES, {"premises": True}, premises)


def read_premises(folder: Path, checkpoint: Arrays) -> Arrays:
    """Where there are none, those of the last `checkpoint` stand in. They vouch for no step's proof."""
    if (folder / PREMISES).exists():
        return read_archive(folder / PREMISES)[1]
    return fingerprint_in(checkpoint) | {name: checkpoint[name] for name in checkpoint.keys() & {FIRST_COVERED}}
