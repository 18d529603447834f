"""Readings in the order of time, with the actions between them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from neurosee.system.transitions import Transitions


@dataclass(frozen=True)
class Readings:
    """`u[t]` had effect after `y[t]` was read. A row that `follows` is of the state that the row before led to.

    The step into a row that is `guarded` began and ended among the states that proofs cover. By default none is.
    """

    y: np.ndarray  # NaN where a reading was lost
    u: np.ndarray
    follows: np.ndarray
    guarded: np.ndarray = field(default_factory=lambda: np.array(False))

    def __post_init__(self) -> None:
        object.__setattr__(self, "guarded", np.broadcast_to(self.guarded, self.follows.shape))

    @classmethod
    def of(cls, steps: Transitions, follows: np.ndarray) -> Self:
        """From steps between readings. One that `follows` began in the state in which the one before it ended."""
        begins = ~follows | (np.arange(len(steps)) == 0)
        after = np.arange(len(steps)) + np.cumsum(begins)  # each successor's row
        count = len(steps) + int(begins.sum())
        y, u = np.empty((count, steps.x.shape[1])), np.empty((count, steps.u.shape[1]))
        y[after], y[after[begins] - 1] = steps.successor, steps.x[begins]
        u[after], u[after - 1] = steps.u, steps.u  # the last of a stretch is never used
        return cls(y, u, np.isin(np.arange(count), after))

    @property
    def steps(self) -> np.ndarray:
        """The rows from which a step was taken."""
        return np.flatnonzero(self.follows[1:])

    def transitions(self) -> Transitions:
        steps = self.steps
        return Transitions(self.y[steps], self.u[steps], self.y[steps + 1])

    def supposed(self) -> Self:
        """With every step guarded, for a guess or a measurement from which nothing is proved."""
        return replace(self, guarded=self.follows)

    def without(self, rows: np.ndarray, own: int) -> "Readings":
        """With the first `own` entries of the mask `rows` lost. The others are signals.

        The proofs of the later steps in its stretch may have depended on a reading that is lost.
        """
        y = self.y.copy()
        y[rows, :own] = np.nan
        lost = ~np.isfinite(y).all(1)
        so_far, first = np.cumsum(lost) - lost, np.maximum.accumulate(np.where(self.follows, 0, np.arange(len(y))))
        return Readings(y, self.u, self.follows, self.guarded & (so_far == so_far[first]))

    def only(self, rows: np.ndarray) -> "Readings":
        """Those of the mask `rows`."""
        return Readings(
            self.y[rows], self.u[rows], (self.follows & np.append(False, rows[:-1]))[rows], self.guarded[rows]
        )

    def __len__(self) -> int:
        return len(self.y)

    def between(self, first: int, stop: int) -> "Readings":
        follows = self.follows[first:stop].copy()
        follows[:1] = False
        return Readings(self.y[first:stop], self.u[first:stop], follows, self.guarded[first:stop])
