"""The README's cart, read whole and through its encoder."""

import numpy as np

import neurosee


def rates(x: np.ndarray, u: np.ndarray, gain: float, drag: float) -> np.ndarray:
    return np.stack([x[:, 1], gain * u[:, 0] - drag * x[:, 1]], axis=1)


model = neurosee.Ode(rates, dt=0.1)
problem = neurosee.Problem(
    state_limits=[(-1, 1), (-2, 2)],
    action_limits=[(-1, 1)],
    prior=neurosee.ParametricPrior(model, {"gain": (1.6, 2.4), "drag": (0, 0.3)}, half_width=[1e-4, 2e-3]),
)


def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
    return neurosee.SimulatedPlant(problem, lambda x, u: model(x, u, gain=1.75, drag=0.1), start=[0, 0], seed=seed)


task = neurosee.Task(problem, plant=plant)
sensed = neurosee.Task(
    problem.replace(sensor=neurosee.Sensor([0], noise=5e-4), initial=[(-0.5, 0.5), (-0.01, 0.01)]), plant=plant
)
