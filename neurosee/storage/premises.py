"""The problem under which a run's latest steps were taken, and which of the earlier steps it can depend on.

It is written before any of those steps. A checkpoint comes too late for that, since a rig that cannot wait takes steps
while the first round trains.
"""

from pathlib import Path

import numpy as np

from neurosee.base.archive import Arrays, read_archive, write_archive
from neurosee.storage.contents import PREMISES
from neurosee.storage.fingerprint import fingerprint
from neurosee.system.problem import Problem

FIRST_COVERED = "first_covered_row"  # counted from the log's first. A checkpoint has it too
FIRST_PROVED = "first_proved_step"  # of the journal. The proofs of earlier ones depended on other assumptions


def write_premises(folder: Path, problem: Problem, first_covered: int, first_proved: int) -> None:
    firsts = {FIRST_COVERED: np.array(first_covered), FIRST_PROVED: np.array(first_proved)}
    write_archive(folder / PREMISES, {"premises": True}, fingerprint(problem) | firsts)


def read_premises(folder: Path, checkpoint: Arrays) -> Arrays:
    """Where there are none, the arrays of the last `checkpoint` stand in. They vouch for no step's proof."""
    return read_archive(folder / PREMISES)[1] if (folder / PREMISES).exists() else checkpoint
