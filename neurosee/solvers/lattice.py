"""A task as the exact solver sees it, and that solver's zone in physical units."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from exact import Box, Continuity, Lattice, UncertainModel
from exact.lattice import truncate
from exact.model import ball_size, require_model_memory
from neurosee.base.archive import Arrays
from neurosee.base.config import ExactConfig
from neurosee.errors import InputError
from neurosee.safety.zone import Zone
from neurosee.system.problem import Problem
from neurosee.tasks.task import LatticeView, Task


class Grid:
    """The lattice of a problem, with the physical size of its steps."""

    def __init__(self, problem: Problem, state_step: np.ndarray, action_step: np.ndarray) -> None:
        if state_step.shape != (problem.n,) or action_step.shape != (problem.m,) or min(*state_step, *action_step) <= 0:
            raise InputError("a lattice view needs one positive step for each state and each action")
        if problem.angles.any():
            raise InputError("the exact solver cannot wrap angles: use the certified or the learned solver")
        self.problem, self.state_step, self.action_step = problem, state_step, action_step
        states = _box(problem.state_low / state_step, problem.state_high / state_step)
        self.lattice = Lattice(states, _box(problem.action_low / action_step, problem.action_high / action_step))

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(self.lattice.x * self.state_step, self.problem.state_low, self.problem.state_high)
        return x, np.clip(self.lattice.u * self.action_step, self.problem.action_low, self.problem.action_high)

    @cached_property
    def violating(self) -> np.ndarray:
        return self.problem.violated(self.pairs[0][:: self.lattice.actions.size])

    def state(self, x: np.ndarray) -> np.ndarray:
        """The nearest lattice state, or -1 outside the lattice."""
        return self.lattice.states.index(np.rint(np.clip(x / self.state_step, -1e9, 1e9)).astype(np.int64))

    def action(self, u: np.ndarray) -> np.ndarray:
        return self.lattice.actions.index(np.rint(np.clip(u / self.action_step, -1e9, 1e9)).astype(np.int64))

    def look_up(self, table: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`table`, shape (states, actions), at the nearest pairs; zero or false outside the lattice."""
        state, action = self.state(x), self.action(u)
        return table[state, action] * ((state >= 0) & (action >= 0))


def _box(low: np.ndarray, high: np.ndarray) -> Box:
    return Box([int(end) for end in np.ceil(low - 1e-9)], [int(end) for end in np.floor(high + 1e-9)])


class LatticeTask:
    """The lattice, the truth, the prior and the constants of a task. A solver is given the last two alone."""

    def __init__(self, task: Task, config: ExactConfig, own_prior: bool = False) -> None:
        if task.lattice is None:
            raise InputError("this task has no lattice view, so the exact solver cannot take it: use another solver")
        chosen = {
            name: value for name, value in vars(config).items() if value is not None and hasattr(task.lattice, name)
        }
        view = dataclasses.replace(task.lattice, **chosen)
        self.grid = Grid(task.problem, np.array(view.state_step, float), np.array(view.action_step, float))
        self.continuity = Continuity(view.lipschitz, view.lipschitz_state, view.lipschitz_action)
        lattice = self.grid.lattice
        require_model_memory(lattice, ball_size(view.prior_radius or 0, lattice.n))
        actions = self.grid.pairs[1][: lattice.actions.size]
        if not np.allclose(task.problem.nearest_action(actions), actions):
            raise InputError("the lattice's action steps must land on the problem's discrete actions")
        self.truth = self._on_lattice(task.successor(*self.grid.pairs), "the dynamics")
        if own_prior or view.prior_radius is None:
            _, *ends = task.problem.prior.predict(*self.grid.pairs)
            self.prior = UncertainModel.boxes(
                lattice, *(self._on_lattice(task.problem.clamp(end), "the prior") for end in ends)
            )
        else:
            cut = bool(task.problem.clamped.all())
            self.prior = UncertainModel.balls(lattice, self.truth, view.prior_radius, _known(lattice, view), cut)

    def _on_lattice(self, x: np.ndarray, source: str) -> np.ndarray:
        if not (np.abs(x / self.grid.state_step) < 1e9).all():
            raise InputError(f"{source} must be finite on the whole lattice")
        return truncate(x / self.grid.state_step)


def _known(lattice: Lattice, view: LatticeView) -> np.ndarray | None:
    """One radius without the other leaves that other part of the pair free."""
    if view.known_state_radius is None and view.known_action_radius is None:
        return None
    parts = (lattice.x, view.known_state_radius), (lattice.u, view.known_action_radius)
    return np.all([np.linalg.norm(part, axis=1) <= radius + 1e-9 for part, radius in parts if radius is not None], 0)


class LatticePlant:
    """The lattice's true system. It takes and gives lattice points, and counts its steps and violations."""

    def __init__(self, task: LatticeTask) -> None:
        lattice = task.grid.lattice
        self._pair = {tuple(pair): index for index, pair in enumerate(lattice.pairs.tolist())}
        self._truth = task.truth
        self._violates = np.append(task.grid.violating, True)[lattice.states.index(task.truth)].tolist()
        self._state: list[int] = []
        self.steps = self.violations = 0

    def reset(self, state: np.ndarray) -> None:
        self._state = state.tolist()

    def step(self, action: np.ndarray) -> np.ndarray:
        pair = self._pair[(*self._state, *action.tolist())]
        self.steps += 1
        self.violations += self._violates[pair]
        self._state = self._truth[pair].tolist()
        return self._truth[pair].copy()

    def step_from(self, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        """One step from a chosen state, as `exact.explore` asks for it."""
        self.reset(state)
        return self.step(action)


class LatticeZone(Zone):
    """States and actions are taken to the nearest lattice point, and actions that come back are lattice points."""

    promise = "it is proved that there is no violation on the lattice"
    uncertainty_label = "uncertainty degree (set size - 1)"

    def __init__(self, grid: Grid, mask: np.ndarray, degree: np.ndarray, choice: np.ndarray) -> None:
        self.problem, self.grid, self.mask, self.degree, self.choice = grid.problem, grid, mask, degree, choice
        self._actions = grid.pairs[1][: grid.lattice.actions.size]

    @classmethod
    def restore(cls, problem: Problem, arrays: Arrays) -> "LatticeZone":
        grid = Grid(problem, arrays["state_step"], arrays["action_step"])
        return cls(grid, arrays["mask"], arrays["degree"], arrays["choice"])

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        problem, slack = self.problem, 1e-6 * self.problem.state_range
        within = ((x >= problem.state_low - slack) & (x <= problem.state_high + slack)).all(1)
        return (
            self.grid.look_up(self.mask, x, u)
            & within
            & self.allows(np.clip(x, problem.state_low, problem.state_high), u)
        )

    def _nearest_state(self, x: np.ndarray) -> np.ndarray:
        states, step = self.grid.lattice.states, self.grid.state_step
        return self.grid.state(np.clip(x, states.low * step, states.high * step))

    def policy(self, x: np.ndarray) -> np.ndarray:
        return self._actions[self.choice[self._nearest_state(x)]]

    def filter(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        safe, allowed = self.policy(x), self.mask[self._nearest_state(x)]
        wanted = np.clip(np.where(np.isnan(u), safe, u), self.problem.action_low, self.problem.action_high)
        distance = np.where(allowed, (((self._actions - wanted[:, None]) / self.grid.action_step) ** 2).sum(2), np.inf)
        return np.where(allowed.any(1, keepdims=True), self._actions[distance.argmin(1)], safe)

    def region(self, x: np.ndarray) -> np.ndarray:
        return np.any(self.mask[self._nearest_state(x)], axis=1)

    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.grid.look_up(self.degree, x, u)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        steps = {"state_step": self.grid.state_step, "action_step": self.grid.action_step}
        return {}, steps | {"mask": self.mask, "degree": self.degree, "choice": self.choice}
