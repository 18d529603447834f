"""What every solver ends in: a set of safe pairs, a policy that stays in it, and a filter."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.system.problem import Problem

_TOWARD_POLICY = np.array([0.0, 0.1, 0.25, 0.45, 0.7, 1.0])[:, None]
_ALL_AT_ONCE = 200  # candidates: a few cost no more than one, and many are cheaper to try in turn


class Zone(ABC):
    """Methods take checked arrays of shape (batch, n) and (batch, m)."""

    problem: Problem
    promise: str

    @abstractmethod
    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def policy(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def region(self, x: np.ndarray) -> np.ndarray:
        """The states that have an action in the zone; quick, for pictures."""

    @abstractmethod
    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """How much is still unknown about each pair's successor, in the units of `uncertainty_label`."""

    uncertainty_label = "set width [% of the state range]"

    @abstractmethod
    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """What a checkpoint holds of the zone."""

    def allows(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether the state is within its limits and constraints, and the action is one that exists."""
        problem = self.problem
        exists = (np.abs(problem.nearest_action(u) - u) <= 1e-6 * problem.action_range).all(1)
        if problem.clamped.any():  # nothing is known of a state beyond a stop
            exists &= (np.abs(problem.clamp(x) - x) <= problem.noise + 1e-6 * problem.state_range).all(1)
        return exists & ~problem.violated(x)

    def filter(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`u` where the zone holds it, else the nearest of some actions that it holds, else the policy's."""
        problem, result = self.problem, u.copy()
        finite = np.isfinite(u).all(1)
        rejected = np.ones(len(x), bool)
        if finite.any():
            rejected[finite] = ~self.contains(x[finite], u[finite])
        if rejected.any():
            x, safe = x[rejected], self.policy(x[rejected])
            wanted = np.clip(
                np.where(np.isnan(u[rejected]), safe, u[rejected]), problem.action_low, problem.action_high
            )
            candidates = np.tile(problem.action_grid(5), (len(x), 1, 1))
            if problem.actions is None:
                candidates = np.concatenate(
                    [wanted[:, None] + _TOWARD_POLICY * (safe - wanted)[:, None], candidates], 1
                )
            distance = (((candidates - wanted[:, None]) / problem.action_range) ** 2).sum(2)
            nearest_first = np.take_along_axis(candidates, distance.argsort(1, kind="stable")[..., None], 1)
            result[rejected] = self.first_contained(x, nearest_first, safe)
        return result

    def first_contained(self, x: np.ndarray, candidates: np.ndarray, fallback: np.ndarray | None = None) -> np.ndarray:
        """For each state the first of its `candidates`, shape (batch, k, m), that the zone holds; else the policy's.

        `fallback` is that action, if it is at hand.
        """
        result, rows = np.empty((len(x), self.problem.m)), np.arange(len(x))
        while len(rows) and candidates.shape[1]:
            tried, candidates = np.split(candidates, [max(1, _ALL_AT_ONCE // len(rows))], 1)
            passed = self.contains(np.repeat(x[rows], tried.shape[1], 0), tried.reshape(-1, self.problem.m))
            passed = passed.reshape(len(rows), -1)
            found = passed.any(1)
            result[rows[found]] = tried[found, passed[found].argmax(1)]
            rows, candidates = rows[~found], candidates[~found]
        if len(rows):
            result[rows] = self.policy(x[rows]) if fallback is None else fallback[rows]
        return result
