"""A task: what is known, and the real system that goes with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from neurosee.base.arrays import Model
from neurosee.errors import InputError
from neurosee.system.plant import Plant, SimulatedPlant
from neurosee.system.problem import Problem


@dataclass(frozen=True)
class LatticeView:
    """How the exact solver sees a task. All but the steps are in lattice units.

    The prior is the paper's: a ball of `prior_radius` about the true successor, and the truth alone near the origin.
    With no radius, it is the lattice points in the problem's own prior.
    """

    state_step: Sequence[float]
    action_step: Sequence[float]
    lipschitz: float = math.inf
    lipschitz_state: float = math.inf
    lipschitz_action: float = math.inf
    prior_radius: float | None = None
    known_state_radius: float | None = None
    known_action_radius: float | None = None
    only: bool = False  # the task has no continuous view


@dataclass(frozen=True)
class Task:
    """What `task` names in a config.

    Attributes:
        problem: All that a solver is told.
        dynamics: The true next state, if it can be computed. Only the simulated plant and the evaluation see it.
        plant: `plant(problem, seed)` makes the real system, in place of a simulation of `dynamics`. With neither, a
            log is all that there is to learn from.
        reference: Lattice points for each state, to compute the true maximum zone on. Without it, there is no recall.
        lattice: The view for the exact solver.
        log_region: (low, high) for each state: a box near the safe start in which one step of any action is harmless.
    """

    problem: Problem
    dynamics: Model | None = None
    plant: Callable[[Problem, int], Plant] | None = None
    reference: tuple[int, ...] | None = None
    lattice: LatticeView | None = None
    log_region: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if self.dynamics is None and (self.reference or self.lattice):
            raise InputError("a task's reference and lattice need dynamics")

    def make_plant(self, seed: int) -> Plant:
        if self.plant is not None:
            return self.plant(self.problem, seed)
        if self.dynamics is None:
            raise InputError("a task needs dynamics or a plant, or else a log to learn from")
        return SimulatedPlant(self.problem, self.dynamics, seed=seed)

    def successor(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The true next state, clamped and wrapped."""
        assert self.dynamics is not None
        return self.problem.wrap(self.problem.clamp(np.asarray(self.dynamics(x, u), float)))


def symmetric(limits: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.outer(limits, [-1.0, 1.0])


def isotropic(constants: Sequence[float], state_step: np.ndarray, action_step: np.ndarray) -> np.ndarray:
    """Weights in physical units, from one Lipschitz constant for each output in lattice units."""
    return np.outer(constants * state_step, 1 / np.concatenate([state_step, action_step]))
