"""A task as the exact solver sees it."""

import dataclasses

import numpy as np

from exact import Continuity, Lattice, UncertainModel
from exact.lattice import truncate
from exact.model import ball_size, require_model_memory
from neurosee.base.config import ExactConfig
from neurosee.errors import InputError
from neurosee.safety.lattice import Grid
from neurosee.system.lowering import lowered
from neurosee.tasks.task import LatticeView, Task


class LatticeTask:
    """The lattice, the truth, the prior and the constants of a task. A solver is given the last two alone."""

    def __init__(self, task: Task, config: ExactConfig, own_prior: bool = False) -> None:
        if task.lattice is None:
            raise InputError("this task has no lattice view, so the exact solver cannot take it: use another solver")
        if task.problem.disturbance.any():
            raise InputError("the exact solver takes each step to be repeatable, so it cannot take a disturbance")
        if task.problem.signals or not np.array_equal(task.problem.limits, task.problem.workspace.T):
            raise InputError("the exact solver needs finite limits that are the workspace, and no signals")
        chosen = {
            name: value for name, value in vars(config).items() if value is not None and hasattr(task.lattice, name)
        }
        view = dataclasses.replace(task.lattice, **chosen)
        self.grid = Grid(lowered(task.problem), np.array(view.state_step, float), np.array(view.action_step, float))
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
