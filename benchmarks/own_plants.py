"""More plants in the short form, unlike the outside ones: odd units, uneven limits, noise, a constraint, size."""

import numpy as np

import neurosee


def _ball(x: np.ndarray, u: np.ndarray, pull: float, lag: float) -> np.ndarray:
    gap, speed, current = x.T  # mm, mm/s, mA
    return np.stack([speed, 9810 - pull * (current / (gap + 8)) ** 2, (u[:, 0] - current) / lag], axis=1)


def maglev() -> neurosee.Task:
    """A ball under a magnet that can only pull. It hovers on about a third of the full current."""
    model = neurosee.Ode(_ball, dt=0.004)
    problem = neurosee.Problem(
        state_limits=[(4, 16), (-300, 200), (0, 2200)],
        action_limits=[(0, 2400)],
        prior=neurosee.ParametricPrior(model, {"pull": (4.5, 5.5), "lag": (0.008, 0.012)}, half_width=[0.002, 0.5, 1]),
    )

    def real(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return model(x, u, pull=4.7, lag=0.011) - x[:, 1:2] * [2e-6, 1e-3, 0]  # with eddy currents

    rest = np.array([10, 0, 18 * np.sqrt(9810 / 4.7)])
    return neurosee.Task(
        problem, real, lambda problem, seed: neurosee.SimulatedPlant(problem, real, start=rest), (49, 49, 33)
    )


def _trolley(x: np.ndarray, u: np.ndarray, rope: float, lag: float) -> np.ndarray:
    _, speed, sway, rate = x.T
    push = (0.8 * u[:, 0] - speed) / lag
    return np.stack([speed, push, rate, -(9.81 * np.sin(sway) + push * np.cos(sway)) / rope - 0.05 * rate], axis=1)


def crane() -> neurosee.Task:
    """A gantry with five speeds, noisy readings and wind, whose load must stay clear of a wall."""
    model = neurosee.Ode(_trolley, dt=0.1)
    problem = neurosee.Problem(
        state_limits=[(0, 6), (-0.9, 0.9), (-0.25, 0.25), (-0.6, 0.6)],
        actions=[-1, -0.4, 0, 0.4, 1],
        constraint=lambda x: x[:, 0] + 4 * np.sin(x[:, 2]) - 5.5,
        prior=neurosee.ParametricPrior(model, {"rope": (3, 4), "lag": (0.8, 1.3)}, half_width=1e-4),
        disturbance=[0, 0, 5e-5, 1e-3],
        noise=[5e-4, 5e-4, 1e-4, 2e-4],
    )

    def real(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return model(x, u, rope=3.8, lag=0.9)

    def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
        rng = np.random.default_rng(seed)

        def windy(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            return real(x, u) + rng.choice([-1, 1]) * problem.disturbance

        return neurosee.SimulatedPlant(problem, windy, start=np.array([1.0, 0, 0, 0]), seed=seed)

    return neurosee.Task(problem, real, plant, (25, 21, 25, 25))


def _rotors(x: np.ndarray, u: np.ndarray, mass: float, inertia: float, drag: float) -> np.ndarray:
    (sr, sp, sy), (cr, cp, cy), (p, q, r) = np.sin(x[:, 6:9].T), np.cos(x[:, 6:9].T), x[:, 9:].T
    up = np.stack([cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp], axis=1)
    acceleration = u.sum(1, keepdims=True) / mass * up - [0, 0, 9.81] - drag * x[:, 3:6]
    torques = u @ np.array([[0, -0.17, 0.02], [0.17, 0, -0.02], [0, 0.17, 0.02], [-0.17, 0, -0.02]])  # N m
    spin = torques / (inertia * np.array([1, 1, 1.8])) + 0.8 * np.stack([-q * r, p * r, 0 * r], axis=1)
    yawing = (q * sr + r * cr) / cp
    return np.hstack([x[:, 3:6], acceleration, np.stack([p + yawing * sp, q * cr - r * sr, yawing], axis=1), spin])


def rotors() -> neurosee.Task:
    """A quadrotor of about a kilogram on its four rotors' thrusts, in gusts: 12 states."""
    model, ranges = neurosee.Ode(_rotors, dt=0.05), {"mass": (0.96, 1.04), "inertia": (0.009, 0.012), "drag": (0, 0.4)}
    problem = neurosee.Problem(
        state_limits=np.outer([2, 2, 1.5, 2, 2, 2, 0.5, 0.5, 0.8, 3, 3, 1], [-1, 1]),
        action_limits=[(1, 4)] * 4,
        prior=neurosee.ParametricPrior(model, ranges, half_width=np.repeat([1e-4, 2e-3, 1e-4, 3e-3], 3)),
        disturbance=np.repeat([1e-4, 3e-3, 1e-4, 2e-3], 3),
    )

    def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
        rng = np.random.default_rng(seed)

        def gusty(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            return model(x, u, mass=1.02, inertia=0.0098, drag=0.25) + rng.choice([-1, 1], 12) * problem.disturbance

        return neurosee.SimulatedPlant(problem, gusty, start=np.zeros(12), seed=seed)

    return neurosee.Task(problem, plant=plant)
