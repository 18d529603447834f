"""The steps that were recorded before a run, as its folder keeps them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from neurosee.base.archive import complete, read_archive, write_archive
from neurosee.system.transitions import Transitions


@dataclass(frozen=True)
class SavedLog:
    """In the user's own readings, with the action that had effect under this `delay`. `account` is for the summary."""

    transitions: Transitions
    account: dict[str, Any]
    delay: int
    follows: np.ndarray  # for each step, whether it began in the state in which the one before it ended
    jumps: str = ""  # where the log jumps and what may have caused it, for the message if it refutes the assumptions

    def write(self, path: Path) -> None:
        meta = {"account": self.account, "delay": self.delay, "jumps": self.jumps}
        write_archive(path, meta, vars(self.transitions) | {"follows": self.follows})

    @classmethod
    def read(cls, path: Path) -> Self:
        meta, arrays = read_archive(path)
        with complete(path):
            steps = Transitions(arrays["x"], arrays["u"], arrays["successor"])
            follows = arrays.get("follows", np.zeros(len(steps), bool))
            return cls(steps, meta["account"], meta["delay"], follows, meta.get("jumps", ""))
