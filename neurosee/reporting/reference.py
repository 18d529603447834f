"""The true maximum zone of a task, and how a result compares with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from exact import UncertainModel, feasible_zone
from exact.viability import viability_margin
from neurosee.errors import InputError
from neurosee.paper.lattice.task import LatticeTask
from neurosee.tasks.task import Task

Contains = Callable[[np.ndarray, np.ndarray], np.ndarray]
_FLOOR = -0.15  # in half-ranges: deeper margins are not told apart, which lets the iteration settle sooner


class Reference(ABC):
    """A zone to measure against."""

    @abstractmethod
    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def region(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The pairs to compare on."""

    def compare(self, contains: Contains, count: int) -> dict[str, float | None]:
        x, u = self.pairs(count)
        return self.score(x, u, contains(x, u))

    def score(self, x: np.ndarray, u: np.ndarray, accepted: np.ndarray) -> dict[str, float | None]:
        safe = self.contains(x, u)
        return {
            "recall": float(accepted[safe].mean()) if safe.any() else None,
            "false_safe_rate": float((accepted & ~safe).sum() / max(accepted.sum(), 1)),
        }


class TrueZone(Reference):
    """The maximum zone of the true dynamics, from a lattice with `shape` points."""

    def __init__(self, task: Task, shape: tuple[int, ...], actions: int = 13) -> None:
        self._task, self._problem = task, task.problem
        problem = task.problem
        if len(shape) != problem.n or min(shape) < 2:
            raise InputError(f"reference must give 2 or more lattice points for each of {problem.n} states")
        values = np.abs(problem.constraints(problem.probe()[0]))
        self._scale = values.max(0, initial=1e-300)
        limits = problem.state_low, problem.state_high
        self._field = viability_margin(
            *limits, shape, problem.action_grid(actions), task.successor, self._constraint, _FLOOR
        )

    def _constraint(self, x: np.ndarray) -> np.ndarray:
        problem = self._problem
        walls = (np.maximum(x - problem.state_high, problem.state_low - x) * 2 / problem.state_range)[:, problem.walled]
        if (many := problem.many_terms) is None:
            return np.hstack([walls, problem.constraints(x) / self._scale]).max(1, initial=_FLOOR)
        return np.maximum(walls.max(1, initial=_FLOOR), many.scaled(0 * self._scale, self._scale)(x))

    def margin(self, x: np.ndarray) -> np.ndarray:
        """At most zero on the viable states."""
        return np.maximum(self._constraint(x), self._field(x))

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.margin(x) <= 0

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return (self._constraint(x) <= 0) & self.region(self._task.successor(x, u))

    def pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(20_240_229)  # shared with no solver
        return self._problem.sample_states(rng, count), self._problem.sample_actions(rng, count)


class TrueLatticeZone(Reference):
    """The maximum zone of a lattice task's true model, compared on every pair."""

    def __init__(self, task: LatticeTask) -> None:
        self._grid = task.grid
        self.mask = feasible_zone(UncertainModel.balls(task.grid.lattice, task.truth, 0), task.grid.violating)

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._grid.look_up(self.mask, x, u)

    def region(self, x: np.ndarray) -> np.ndarray:
        return np.append(self.mask.any(1), False)[self._grid.state(x)]

    def pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._grid.pairs
