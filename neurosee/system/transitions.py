"""Observed steps of a system."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Transitions:
    """Action `u[i]` in state `x[i]` led to `successor[i]`. Rows are in the order in which they were observed."""

    x: np.ndarray
    u: np.ndarray
    successor: np.ndarray

    @classmethod
    def empty(cls, n: int, m: int) -> "Transitions":
        return cls(np.empty((0, n)), np.empty((0, m)), np.empty((0, n)))

    @classmethod
    def join(cls, *parts: "Transitions") -> "Transitions":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("x", "u", "successor")))

    @property
    def pairs(self) -> np.ndarray:
        return np.concatenate([self.x, self.u], 1)

    def finite(self) -> "Transitions":
        """The rows that hold no NaN or infinity."""
        return self[np.isfinite(np.concatenate([self.x, self.u, self.successor], 1)).all(1)]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Transitions":
        return Transitions(self.x[rows], self.u[rows], self.successor[rows])
