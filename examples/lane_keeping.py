"""CommonRoad's car in its lane: `neurosee train --task examples/lane_keeping.py:task`, with the `plants` extra."""

import numpy as np
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

import neurosee

SPEED, FRONT, REAR, DT = 20.0, 1.156, 1.423, 0.05
CAR = parameters_vehicle2()


def rates(x: np.ndarray, u: np.ndarray, grip: float, inertia: float) -> np.ndarray:
    _, steering, heading, yaw_rate, slip = x.T
    load = grip * 9.81 / (FRONT + REAR)
    front = load * REAR * (steering - slip - FRONT * yaw_rate / SPEED)  # side forces, over the car's mass
    rear = load * FRONT * (REAR * yaw_rate / SPEED - slip)
    turning, slipping = (FRONT * front - REAR * rear) / inertia, (front + rear) / SPEED - yaw_rate
    return np.stack([SPEED * np.sin(heading + slip), u[:, 0], yaw_rate, turning, slipping], axis=1)


def car(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The plant: the package's own model, by four Runge-Kutta steps. Its state also holds distance and speed."""
    state, h = np.insert(x.ravel(), [0, 2], [0, SPEED]), DT / 4
    for _ in range(4):
        slopes = [np.zeros(7)]
        for share in (0, 0.5, 0.5, 1):
            slopes.append(np.array(vehicle_dynamics_st(state + share * h * slopes[-1], [u.item(), 0], CAR)))
        state = state + h / 6 * np.dot([0, 1, 2, 2, 1], slopes)
    return np.delete(state, [0, 3])[None]


problem = neurosee.Problem(
    state_limits=np.outer([0.9, 0.06, 0.15, 0.5, 0.04], [-1, 1]),
    action_limits=[(-0.4, 0.4)],
    prior=neurosee.ParametricPrior(
        neurosee.Ode(rates, DT), {"grip": (16, 25), "inertia": (1.4, 2.0)}, half_width=[1e-4, 1e-6, 5e-5, 1e-3, 1e-4]
    ),
    state_names=["offset [m]", "steering [rad]", "heading [rad]", "yaw rate [rad/s]", "slip [rad]"],
    action_names=["steering rate [rad/s]"],
)
task = neurosee.Task(problem, plant=lambda problem, seed: neurosee.SimulatedPlant(problem, car, start=np.zeros(5)))


class Sensed(neurosee.SimulatedPlant):
    def _read(self, state: np.ndarray) -> np.ndarray:
        reading = state[:4] + self._rng.normal(0, sensor.sigma)
        reading[1] = COUNT * np.round(reading[1] / COUNT)
        return reading


COUNT = 4e-4  # of the steering's encoder. Nothing reads the slip
sensor = neurosee.Sensor([0, 1, 2, 3], noise=[0, COUNT / 2, 0, 0], sigma=[0.01, 0, 0.001, 0.002])
sensed = neurosee.Task(
    problem.replace(sensor=sensor, initial=np.outer(problem.state_range, [-1e-3, 1e-3])),
    plant=lambda problem, seed: Sensed(problem, car, start=np.zeros(5), seed=seed),
)
