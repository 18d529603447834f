"""A safe start that was found: a product of ellipsoids, and an LQR where the user gave no backup."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.system.problem import Problem


@dataclass(frozen=True)
class TerminalSet:
    problem: Problem
    centre: np.ndarray
    root: np.ndarray  # in the safe start, (x - centre) @ root has a length of at most 1 in each group
    groups: np.ndarray  # (n, groups)
    rest_action: np.ndarray
    gain: np.ndarray  # (m, n); not used beside a backup of the user's
    proved: np.ndarray  # a bool: `check.checked` sets it

    def depth(self, x: np.ndarray) -> np.ndarray:
        scaled = (self.problem.wrap(x, self.centre) - self.centre) @ self.root
        return np.sqrt((self.groups.T @ (scaled * scaled).T).max(0)) - 1

    def action(self, x: np.ndarray) -> np.ndarray:
        problem = self.problem
        return problem.nearest_action(self.rest_action + (problem.wrap(x, self.centre) - self.centre) @ self.gain.T)

    def as_safe_start(self) -> Problem:
        return self.problem.replace(safe_start=self.depth, backup=self.problem.backup or self.action)

    def arrays(self) -> Arrays:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    @classmethod
    def restore(cls, problem: Problem, arrays: Arrays) -> Self:
        return cls(problem, *(arrays[name] for name in ("centre", "root", "groups", "rest_action", "gain", "proved")))
