"""A mass on a line, which must stay within its position and speed limits."""

import numpy as np

from neurosee.system.given import NominalPrior
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.problem import Problem
from neurosee.tasks.task import LatticeView, Task, symmetric

_NEXT_POSITIONS = np.array([[1.0, 1.0, 1.0], [0.0, 1.0, 2.0]])


def dynamics(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return x + np.concatenate([x[:, 1:], u], 1)


def nominal(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return dynamics(x, u) + 0.7 * np.sin(np.concatenate([x[:, 1:] / 3, x[:, :1] / 4 + u], 1))


def known(x: np.ndarray) -> np.ndarray:
    return (x * x).sum(1) <= 9


def task() -> Task:
    slope = [[1, 1 + 0.7 / 3, 0], [0.7 / 4, 1, 1.7]]
    problem = Problem(
        state_limits=symmetric([20, 15]),
        action_limits=symmetric([2]),
        prior=NominalPrior(nominal, [2, 2], slope=slope, known=known, known_model=dynamics),
        lipschitz=Lipschitz(np.sqrt(2), of="dynamics"),
        safe_start=lambda x: np.abs(x @ _NEXT_POSITIONS).max(1) - 2,
        backup=lambda x: -x[:, :1] - 2 * x[:, 1:],
        state_names=["position [m]", "velocity [m/s]"],
        action_names=["acceleration [m/s²]"],
    )
    lattice = LatticeView([1, 1], [1], np.sqrt(3), prior_radius=2, known_state_radius=2, known_action_radius=1)
    return Task(problem, dynamics, reference=(321, 241), lattice=lattice, log_region=symmetric([3, 3]).tolist())
