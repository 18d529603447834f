"""The steps that were recorded before a run, as its folder keeps them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays, prefixed, write_archive
from neurosee.system.transitions import Transitions


@dataclass(frozen=True)
class Places:
    """Where each step of a log begins, for a message."""

    sources: list[str]  # in which "{}" stands for a line or row
    rows: np.ndarray  # for each step, the index of its source, and that line or row

    def __getitem__(self, steps: np.ndarray) -> "Places":
        return Places(self.sources, self.rows[steps])

    def of(self, step: int) -> str:
        source, row = self.rows[step].tolist()
        return str(row).join(self.sources[source].rsplit("{}", 1))


@dataclass(frozen=True)
class SavedLog:
    """In the user's own readings, with the action that had effect under this `delay`. `account` is for the summary."""

    transitions: Transitions
    account: dict[str, Any]
    delay: int
    lags: np.ndarray  # to each step's start from the end of the one before it, in steps; NaN after a break
    jumps: str = ""  # where the log jumps and what may have caused it, for the message if it refutes the assumptions
    places: Places | None = None
    premises: Arrays = field(default_factory=dict)  # the fingerprint of the problem that it was given for, if known

    @property
    def follows(self) -> np.ndarray:
        """For each step, whether it began in the state in which the one before it ended."""
        return self.lags == 0

    def write(self, path: Path) -> None:
        meta = {"account": self.account, "delay": self.delay, "jumps": self.jumps}
        arrays = vars(self.transitions) | {"lags": self.lags} | prefixed("premises", self.premises)
        if self.places is not None:
            meta["sources"], arrays["places"] = self.places.sources, self.places.rows
        write_archive(path, meta, arrays)

    def is_copy_of(self, data: Transitions) -> bool:
        return np.array_equal(self.transitions.pairs, data.pairs, equal_nan=True)
