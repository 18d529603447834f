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

    def write(self, path: Path) -> None:
        write_archive(
            path, {"account": self.account, "delay": self.delay}, vars(self.transitions) | {"follows": self.follows}
        )

    @classmethod
    def read(cls, path: Path) -> Self:
        meta, arrays = read_archive(path)
        with complete(path):
            steps = Transitions(arrays["x"], arrays["u"], arrays["successor"])
            return cls(steps, meta["account"], meta["delay"], arrays.get("follows", np.zeros(len(steps), bool)))
