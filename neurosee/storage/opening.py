"""Where the latest episode began. The journal says so only once its first step has ended, which a kill may prevent.

The file is a mark and then little-endian doubles. It is written in place by one call and is not synced, so it costs
what a record of the journal costs, and like one it outlives this process.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurosee.base.ownership import head
from neurosee.errors import StorageError

_MARK = b"neurosee opening"


@dataclass(frozen=True)
class Opening:
    """It is stored before the episode's first command.

    Attributes:
        step: How many the journal had.
        reading: The system's first.
        middle: With `half`, the box of physical states that the first plan was proved from.
    """

    step: int
    reading: np.ndarray
    middle: np.ndarray
    half: np.ndarray

    def write(self, path: Path) -> None:
        values = np.concatenate([[self.step, len(self.reading)], self.reading, self.middle, self.half])
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:  # the last one stays until then
            file.write(_MARK + values.astype("<f8").tobytes())


def is_opening(path: Path) -> bool:
    return path.is_file() and ((start := head(path)).startswith(_MARK) or not any(start))


def read_opening(path: Path) -> Opening | None:
    if not any(content := path.read_bytes()[len(_MARK) :] if path.exists() else b""):  # a power cut may leave zeros
        return None
    try:
        values = np.frombuffer(content, "<f8").copy()
        reading, box = np.split(values[2:], [int(values[1])])
        middle, half = box.reshape(2, -1)
        return Opening(int(values[0]), reading, middle, half)
    except (ValueError, IndexError, OverflowError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error
