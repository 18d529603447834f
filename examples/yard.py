"""CommonRoad's car among posts: `neurosee train --task examples/yard.py:task`, with the `plants` extra."""

import numpy as np
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_ks import vehicle_dynamics_ks

import neurosee

DT, CLEARANCE, CAR = 0.1, 3.0, parameters_vehicle2()
FAR = [1000, 1000]  # where a post is put that is not there


def rates(x: np.ndarray, u: np.ndarray, wheelbase: float, pull: float) -> np.ndarray:
    steering, speed, heading = x[:, 2], np.maximum(x[:, 3], 0), x[:, 4]
    turning = speed * np.tan(steering) / wheelbase
    return np.stack([speed * np.cos(heading), speed * np.sin(heading), u[:, 0], pull * u[:, 1], turning], axis=1)


def half_width(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A car that stands on its brake does not move, so there its position and heading have no error."""
    moving = np.minimum(0.2, x[:, 3] + DT * np.maximum(u[:, 1], 0))
    return np.outer(moving, [0.025, 0.025, 0, 0, 0.01]) + np.array([0, 0, 1e-5, 1e-3, 0])


def too_near(x: np.ndarray, posts: np.ndarray) -> np.ndarray:
    return CLEARANCE - np.linalg.norm(x[:, None, :2] - posts, axis=2)


def car(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The plant: the package's own model, by four Runge-Kutta steps."""
    state, h = x.ravel(), DT / 4
    for _ in range(4):
        slopes = [np.zeros(5)]
        for share in (0, 0.5, 0.5, 1):
            at = np.maximum(state + share * h * slopes[-1], [-np.inf, -np.inf, -np.inf, 0, -np.inf])
            slopes.append(np.array(vehicle_dynamics_ks(at, u.ravel(), CAR)))
        state = state + h / 6 * np.dot([0, 1, 2, 2, 1], slopes)
    return state[None]


problem = neurosee.Problem(
    state_limits=[(-20, 20), (-20, 20), (-0.6, 0.6), (0, 5), (-np.pi, np.pi)],
    action_limits=[(-0.4, 0.4), (-3, 3)],
    clamped=[3],
    angles=[4],
    prior=neurosee.ParametricPrior(
        neurosee.Ode(rates, DT), {"wheelbase": (2.3, 2.9), "pull": (0.85, 1.15)}, half_width
    ),
    constraint=too_near,
    scene={"posts": [[8, 3], [-6, -7], *[FAR] * 18]},
    state_names=["x [m]", "y [m]", "steering [rad]", "speed [m/s]", "heading [rad]"],
    action_names=["steering rate [rad/s]", "acceleration [m/s²]"],
)
task = neurosee.Task(problem, plant=lambda problem, seed: neurosee.SimulatedPlant(problem, car, start=np.zeros(5)))
