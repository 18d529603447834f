"""Minimax fits, by linear programs within a trust region. They prove nothing.

A fit has errors, each of which is held by one of some bounds. It seeks the point at which the bounds must grow least.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_SECONDS = 20  # for each linear program
_SHRINKING = 4  # of the trust region, after a step that is no gain
_WORST_ROWS = 150  # for each side of each state: those that a step of the parameters is chosen by
_TURNS, _STALL = 25, 1e-6  # in a fit of parameters alone
_NUDGE = 1e-6  # of a range, for finite differences
Point = TypeVar("Point")
_Fit = tuple[np.ndarray, np.ndarray]  # parameters, and the excess of every observation under them


@dataclass(frozen=True)
class Linearised(Generic[Point]):
    """A fit about one point. After a step, the bounds must grow by some g with excess + slopes @ step <= growth @ g."""

    excess: np.ndarray
    slopes: np.ndarray | sparse.spmatrix
    growth: np.ndarray | sparse.spmatrix
    room: np.ndarray  # the least and the most step that keeps each variable within its limits, shape (2, variables)
    trusted: np.ndarray | float  # the size of each variable's step in the first trust region
    after: Callable[[np.ndarray], Point]  # the point that a step leads to

    def best_step(self, costs: np.ndarray, reach: float) -> tuple[np.ndarray, float] | None:
        """Within this share of the first trust region; with the cost that it should leave. None if none is found."""
        room = self.room.clip(-reach * self.trusted, reach * self.trusted)
        solution = linprog(
            np.append(np.zeros(room.shape[1]), costs),
            sparse.hstack([sparse.coo_matrix(self.slopes), -self.growth]),
            -self.excess,
            bounds=np.hstack([room, np.tile([[0], [np.inf]], len(costs))]).T,
            method="highs-ipm" if sparse.issparse(self.slopes) else "highs",
            options={"time_limit": _SECONDS},
        )
        return None if solution.status else (solution.x[: room.shape[1]], solution.fun)


def minimax(
    start: Point,
    needed: Callable[[Point], np.ndarray],
    linearised: Callable[[Point], Linearised[Point]],
    costs: np.ndarray,
    turns: int,
    stall: float,
) -> Point:
    """A point with a low `costs` @ `needed(point)`, which is the growth of each bound. It is no worse than `start`.

    It stops once a step gains less than the share `stall` of the cost, or fails where it promised no more than that.
    """
    best, cost, reach, about = start, costs @ needed(start), 1.0, None
    for _ in range(turns):
        if cost == 0:
            break
        about = about or linearised(best)
        if (found := about.best_step(costs, reach)) is None:
            break
        (step, left), before = found, cost
        if (after := costs @ needed(tried := about.after(step))) < cost:
            best, cost, left, about = tried, after, after, None
        else:
            reach /= _SHRINKING
        if left >= (1 - stall) * before:
            break
    return best


def closest_parameters(
    excess: Callable[[np.ndarray, np.ndarray | slice], np.ndarray],
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """From `values`, those within their ranges that leave the least sum of the states' largest excesses.

    `excess(values, rows)` is how far those observations lie beyond each side of their bounds, shape (2, rows, n).
    """
    if not (span := high - low).any():
        return values

    def at(values: np.ndarray) -> _Fit:
        return values, excess(values, slice(None))

    def linearised(fit: _Fit) -> Linearised[_Fit]:
        values, everywhere = fit
        rows = np.unique(np.argsort(-everywhere, 1)[:, :_WORST_ROWS])
        here, n = everywhere[:, rows].ravel(), everywhere.shape[2]
        changes = np.stack([excess(values + _NUDGE * step, rows).ravel() - here for step in np.diag(span)], 1)
        return Linearised(
            excess=here,
            slopes=np.nan_to_num(changes / _NUDGE, posinf=0, neginf=0),
            growth=np.tile(np.eye(n), (2 * len(rows), 1)),
            room=(np.stack([low, high]) - values) / (span + 1e-300),
            trusted=0.5,
            after=lambda step: at(np.clip(values + span * step, low, high)),
        )

    start = at(values)
    costs = np.ones(start[1].shape[2])
    return minimax(start, lambda fit: fit[1].max((0, 1), initial=0), linearised, costs, _TURNS, _STALL)[0]
