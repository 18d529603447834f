"""A vehicle at constant speed, which must steer round an obstacle."""

import numpy as np

from neurosee.system.given import NominalPrior
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.problem import Problem
from neurosee.tasks.task import LatticeView, Task, isotropic, symmetric

STATE_STEP, ACTION_STEP, DT = np.array([0.05, 0.05, np.pi / 20]), np.array([np.pi / 8]), 0.2


def dynamics(x: np.ndarray, u: np.ndarray, speed: float = 1.0, turn: float = 1.0) -> np.ndarray:
    return x + DT * np.concatenate([speed * np.cos(x[:, 2:]), speed * np.sin(x[:, 2:]), turn * u], 1)


def nominal(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return dynamics(x, u, speed=0.85, turn=1.2)


def obstacle(x: np.ndarray) -> np.ndarray:
    """Depth inside the rectangle y in 0.275..0.475, z in -0.175..0.175, in metres."""
    return np.minimum(0.1 - np.abs(x[:, 0] - 0.375), 0.175 - np.abs(x[:, 1]))


def task() -> Task:
    slope = [[1, 0, 0.85 * DT, 0], [0, 1, 0.85 * DT, 0], [0, 0, 1, 1.2 * DT]]
    problem = Problem(
        state_limits=symmetric([15, 10, 5] * STATE_STEP),
        action_limits=symmetric(2 * ACTION_STEP),
        clamped=[0, 1, 2],
        constraint=obstacle,
        constraint_slope=[1, 1, 0],
        prior=NominalPrior(nominal, [2, 2, 1] * STATE_STEP, slope=slope),
        lipschitz=Lipschitz(isotropic([0.10, 0.10, 0.11], STATE_STEP, ACTION_STEP)),
        safe_start=lambda x: 0.55 - x[:, 0],
        backup=lambda x: np.zeros((len(x), 1)),
        state_names=["y [m]", "z [m]", "heading [rad]"],
        action_names=["turn rate [rad/s]"],
    )
    lattice = LatticeView(STATE_STEP.tolist(), ACTION_STEP.tolist(), 3, 1.85, 1, prior_radius=2)
    near = [[0.48, 0.6], [-0.5, 0.5], [-np.pi / 4, np.pi / 4]]
    return Task(problem, dynamics, reference=(121, 81, 41), lattice=lattice, log_region=near)
