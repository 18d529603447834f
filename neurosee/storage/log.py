"""The steps that were recorded before a run, as its folder keeps them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from neurosee.base.archive import complete, read_archive, write_archive
from neurosee.system.transitions import Transitions


@dataclass(frozen=True)
class SavedLog:
    """In the user's own states, with the action that had effect under this `delay`. `account` is for the summary."""

    transitions: Transitions
    account: dict[str, Any]
    delay: int

    def write(self, path: Path) -> None:
        write_archive(path, {"account": self.account, "delay": self.delay}, vars(self.transitions))

    @classmethod
    def read(cls, path: Path) -> Self:
        meta, arrays = read_archive(path)
        with complete(path):
            return cls(Transitions(arrays["x"], arrays["u"], arrays["successor"]), meta["account"], meta["delay"])
