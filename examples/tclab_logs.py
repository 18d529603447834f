"""A real TCLab's heater, which nothing reads, from logs of its thermistor alone. See docs/sensors.md."""

import numpy as np

import neurosee


def rates(x: np.ndarray, u: np.ndarray, gain: float, loss: float, room: float, lag: float) -> np.ndarray:
    heater, thermistor = x.T
    return np.stack([gain * u[:, 0] - loss * (heater - room), (heater - thermistor) / lag], axis=1)


ranges = {"gain": (0.004, 0.007), "loss": (0.005, 0.009), "room": (19, 25), "lag": (10, 25)}
problem = neurosee.Problem(
    state_limits=[(10, 90), (10, 90)],
    action_limits=[(0, 100)],
    prior=neurosee.ParametricPrior(neurosee.Ode(rates, dt=10), ranges, half_width=[0.5, 0.05]),
    sensor=neurosee.Sensor([1], noise=0.35),
    initial=[(19, 25), (19, 25)],
    state_names=["heater [°C]", "thermistor [°C]"],
    action_names=["power [%]"],
)
task = neurosee.Task(problem)
