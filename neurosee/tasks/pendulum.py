"""A hanging pendulum with a long time step, which must stay within its angle and rate limits."""

from dataclasses import replace

import numpy as np

from neurosee.system.given import NominalPrior
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.problem import Problem
from neurosee.tasks.task import LatticeView, Task, isotropic, symmetric

STATE_STEP, ACTION_STEP, DT = np.array([0.05, 0.2]), np.array([0.25]), 0.3


def dynamics(x: np.ndarray, u: np.ndarray, gravity: float = 14.7, gain: float = 3.0) -> np.ndarray:
    rate = x[:, 1:] + DT * (gain * u - gravity * np.sin(x[:, :1]))
    return np.concatenate([x[:, :1] + DT * rate, rate], 1)


def nominal(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return dynamics(x, u, gravity=13.2, gain=3.4)


def _radius(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[:, 0] / STATE_STEP[0], x[:, 1] / STATE_STEP[1])


def known(x: np.ndarray) -> np.ndarray:
    return _radius(x) <= 3


def task() -> Task:
    # 0.19 bounds |1 - DT² 13.2 cos(angle)| while the angle is within 0.8 rad.
    slope = [[0.19, DT, DT * DT * 3.4], [DT * 13.2, 1, DT * 3.4]]
    gain = np.array([[0.6], [-1.0]]) / STATE_STEP[:, None] / 1.125 * ACTION_STEP
    problem = Problem(
        state_limits=symmetric(10 * STATE_STEP),
        action_limits=symmetric(3 * ACTION_STEP),
        prior=NominalPrior(nominal, 3 * STATE_STEP, slope=slope, known=known, known_model=dynamics),
        lipschitz=Lipschitz(isotropic([0.25, 0.21], STATE_STEP, ACTION_STEP)),
        safe_start=lambda x: _radius(x) - 2,
        backup=lambda x: x @ gain,
        state_names=["angle [rad]", "rate [rad/s]"],
        action_names=["torque [N m]"],
    )
    lattice = LatticeView(
        STATE_STEP.tolist(), ACTION_STEP.tolist(), 3, 3, 3, prior_radius=3, known_state_radius=3, known_action_radius=2
    )
    near = symmetric(3 * STATE_STEP).tolist()
    return Task(problem, dynamics, reference=(161, 161), lattice=lattice, log_region=near)


def full_torque() -> Task:
    """The paper's printed equation, with a torque step of 1 N m and the constants that are valid for it."""
    base = task()
    assert base.lattice is not None
    lattice = replace(base.lattice, action_step=[1.0], lipschitz=7.82, lipschitz_action=7.82, only=True)
    return Task(base.problem.replace(action_limits=symmetric([3])), dynamics, lattice=lattice)
