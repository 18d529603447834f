"""Observed steps of a system."""

from dataclasses import dataclass

import numpy as np

from neurosee.base.arrays import wrap


def evenly(count: int, most: int) -> np.ndarray:
    """`most` of `count` rows, from the first to the last."""
    return np.linspace(0, count - 1, most).astype(int)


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

    def delayed(self, steps: int) -> tuple["Transitions", np.ndarray]:
        """Each with the action from `steps` rows before it, if the rows between follow on; and the rows kept."""
        if not steps:
            return self, np.arange(len(self))
        gap = self.x[1:] - self.successor[:-1]
        apart = np.minimum(np.abs(gap), np.abs(wrap(gap))) > 1e-6 * np.abs(self.x).max(0, initial=0)
        episodes = np.cumsum(np.append(True, apart.any(1)))[: len(self)]
        rows = np.flatnonzero(episodes[steps:] == episodes[:-steps]) + steps
        return Transitions(self.x[rows], self.u[rows - steps], self.successor[rows]), rows

    def holding(self, count: int) -> "Transitions":
        """With the last so many states the same after each step as before it."""
        own = self.x.shape[1] - count
        return Transitions(self.x, self.u, np.hstack([self.successor[:, :own], self.x[:, own:]])) if count else self

    def thinned(self, most: int) -> "Transitions":
        """At most so many, spread evenly."""
        return self if len(self) <= most else self[evenly(len(self), most)]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Transitions":
        return Transitions(self.x[rows], self.u[rows], self.successor[rows])
