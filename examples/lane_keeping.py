"""CommonRoad's car in its lane: `neurosee train --task examples/lane_keeping.py:task`, with the `plants` extra."""

import numpy as np
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

import neurosee

SPEED, FRONT, REAR, DT = 20.0, 1.156, 1.423, 0.05
RANGES, HALF_WIDTH = {"grip": (16, 25), "inertia": (1.4, 2.0)}, [1e-4, 1e-6, 5e-5, 1e-3, 1e-4]
CAR = parameters_vehicle2()


def rates(x: np.ndarray, u: np.ndarray, grip: float, inertia: float) -> np.ndarray:
    _, steering, heading, yaw_rate, slip = x.T
    load = grip * 9.81 / (FRONT + REAR)
    front = load * REAR * (steering - slip - FRONT * yaw_rate / SPEED)  # side forces, over the car's mass
    rear = load * FRONT * (REAR * yaw_rate / SPEED - slip)
    turning, slipping = (FRONT * front - REAR * rear) / inertia, (front + rear) / SPEED - yaw_rate
    return np.stack([SPEED * np.sin(heading + slip), u[:, 0], yaw_rate, turning, slipping], axis=1)


def car(x: np.ndarray, u: np.ndarray, curvature: float = 0.0) -> np.ndarray:
    """The plant: the package's own model, by four Runge-Kutta steps. Its state also holds distance and speed."""
    state, h = np.insert(x.ravel(), [0, 2], [0, SPEED]), DT / 4
    for _ in range(4):
        slopes = [np.zeros(7)]
        for share in (0, 0.5, 0.5, 1):
            slopes.append(np.array(vehicle_dynamics_st(state + share * h * slopes[-1], [u.item(), 0], CAR)))
        state = state + h / 6 * np.dot([0, 1, 2, 2, 1], slopes)
    if curvature:  # the lane is an arc, which the offset and the heading are then taken from
        along, inward = curvature * state[0], 1 - curvature * state[1]
        state[1], state[4] = (1 - np.hypot(along, inward)) / curvature, state[4] - np.arctan2(along, inward)
    return np.delete(state, [0, 3])[None]


problem = neurosee.Problem(
    state_limits=np.outer([0.9, 0.06, 0.15, 0.5, 0.04], [-1, 1]),
    action_limits=[(-0.4, 0.4)],
    prior=neurosee.ParametricPrior(neurosee.Ode(rates, DT), RANGES, HALF_WIDTH),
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


def rates_in_bends(x: np.ndarray, u: np.ndarray, grip: float, inertia: float, curvature: float) -> np.ndarray:
    lane_turning = curvature * SPEED * np.cos(x[:, 2] + x[:, 4]) / (1 - curvature * x[:, 0])
    return rates(x, u, grip, inertia) - np.outer(lane_turning, [0, 0, 1, 0, 0])


def road(step: int) -> dict[str, float]:
    """A straight, and then the tightest bends to either side, each entered as quickly as may be."""
    return {"curvature": np.interp(step % 300, [60, 80, 140, 180, 240, 260], [0, 0.004, 0.004, -0.004, -0.004, 0])}


winding = neurosee.Task(
    sensed.problem.replace(
        prior=neurosee.ParametricPrior(neurosee.Ode(rates_in_bends, DT), RANGES, HALF_WIDTH),
        signals={"curvature": neurosee.Signal(-0.004, 0.004, change=2e-4)},
    ),
    plant=lambda problem, seed: Sensed(problem, car, start=np.zeros(5), seed=seed, signals=road),
)
