"""Tasks whose transition sets stay wide, so that their shape and their inside matter."""

import numpy as np

import neurosee

ROCKS = np.array([[3.0, -0.9], [3.0, 0.9], [6.0, 0.0]])


def rapids() -> neurosee.Task:
    """A boat in gusts, among rocks that are smaller than its sets: the worst successor is often inside one."""

    def nominal(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + np.concatenate([0.6 + 0 * u, 0.5 * u], 1)

    def dynamics(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return nominal(x, u) + 0.02 * np.sin(x[:, ::-1])

    problem = neurosee.Problem(
        state_limits=[(0, 9), (-2, 2)],
        action_limits=[(-1, 1)],
        clamped=[0],
        constraint=lambda x: np.stack([0.25 - np.hypot(0.5 * (x[:, 0] - a), x[:, 1] - b) for a, b in ROCKS], 1),
        prior=neurosee.NominalPrior(nominal, 0.02),
        lipschitz=neurosee.Lipschitz(0.02),
        disturbance=[0.05, 0.38],
        safe_start=lambda x: np.maximum(7.5 - x[:, 0], np.abs(x[:, 1]) - 1),
        backup=lambda x: np.clip(-2 * x[:, 1:], -1, 1),
    )
    return neurosee.Task(problem, dynamics)


def gusty() -> neurosee.Task:
    """Three masses on springs, with a gust on each of the six states: a set has 64 corners."""
    springs = np.array([[-1.0, 0.6, 0.0], [0.6, -1.0, -0.6], [0.0, -0.6, -1.0]])

    def nominal(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        speed = x[:, 3:] + 0.3 * (x[:, :3] @ springs + u)
        return np.concatenate([x[:, :3] + 0.3 * speed, speed], 1)

    def dynamics(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return nominal(x, u) - 0.005 * np.sin(x)

    problem = neurosee.Problem(
        state_limits=[(-1, 1)] * 3 + [(-1.5, 1.5)] * 3,
        action_limits=[(-1, 1)] * 3,
        prior=neurosee.NominalPrior(nominal, 0.005),
        lipschitz=neurosee.Lipschitz(0.005 * np.eye(6, 9)),
        disturbance=[0.005] * 3 + [0.03] * 3,
        safe_start=lambda x: np.maximum(np.abs(x[:, :3] + 0.6 * x[:, 3:]) - 0.16, np.abs(x[:, 3:]) - 0.3).max(1),
        backup=lambda x: np.clip(-x[:, :3] @ springs - 2.2 * x[:, :3] - 3 * x[:, 3:], -1, 1),
    )
    return neurosee.Task(problem, dynamics)


def diamond() -> neurosee.Task:
    """A probe in a diamond, in an unknown current with one Euclidean constant: its sets are round, not boxes."""

    def nominal(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + 0.35 * u

    def dynamics(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return nominal(x, u) + 0.08 * np.sin(1.5 * np.roll(x, 1, 1) + u)

    signs = np.array([[a, b, c] for a in (-1, 1) for b in (-1, 1) for c in (-1, 1)], float)
    problem = neurosee.Problem(
        state_limits=[(-1, 1)] * 3,
        action_limits=[(-1, 1)] * 3,
        constraint=lambda x: x @ signs.T - 1.3,
        prior=neurosee.NominalPrior(nominal, 0.2),
        lipschitz=neurosee.Lipschitz(joint=0.15),
        safe_start=lambda x: np.abs(x).max(1) - 0.25,
        backup=lambda x: np.clip(-x / 0.35, -1, 1),
    )
    return neurosee.Task(problem, dynamics, reference=(21, 21, 21))
