"""RotorPy's Crazyflie in gusts: `neurosee train --task examples/crazyflie.py:task`, with the `plants` extra."""

from collections.abc import Callable

import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

import neurosee

GRAVITY, DT, REST = 9.81, 0.1, np.zeros(9)
RANGES, HALF_WIDTH = {"thrust": (0.94, 1.08), "drag": (0, 0.5)}, np.repeat([0.0015, 0.025, 0.01], 3)


def rates(x: np.ndarray, u: np.ndarray, thrust: float, drag: float) -> np.ndarray:
    (sr, sp, sy), (cr, cp, cy), (lift, p, q, r) = np.sin(x[:, 6:].T), np.cos(x[:, 6:].T), u.T
    up = np.stack([cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp], axis=1)
    acceleration = GRAVITY * (thrust * (1 + lift[:, None]) * up - [0, 0, 1]) - drag * x[:, 3:6]
    yawing = (q * sr + r * cr) / cp
    return np.hstack([x[:, 3:6], acceleration, np.stack([p + yawing * sp, q * cr - r * sr, yawing], axis=1)])


def flight(seed: int) -> Callable[..., np.ndarray]:
    drone = Multirotor(quad_params | {"tau_m": 0.005, "k_w": 50}, control_abstraction="cmd_ctbr")
    rng = np.random.default_rng(seed)

    def fly(x: np.ndarray, u: np.ndarray, sag: float = 1.0) -> np.ndarray:
        state = {"x": x[0, :3], "v": x[0, 3:6], "q": Rotation.from_euler("xyz", x[0, 6:]).as_quat(), "w": u[0, 1:]}
        command = {"cmd_thrust": sag * drone.mass * GRAVITY * (1 + u[0, 0]), "cmd_w": u[0, 1:]}
        state |= {"wind": rng.uniform(-0.25, 0.25, 3), "rotor_speeds": drone.get_cmd_motor_speeds(state, command)}
        state = drone.step(state, command, DT)
        return np.concatenate([state["x"], state["v"], Rotation.from_quat(state["q"]).as_euler("xyz")])[None]

    return fly


problem = neurosee.Problem(
    state_limits=np.outer([1.5, 1.5, 1, 2, 2, 2, 0.5, 0.5, 0.5], [-1, 1]),
    action_limits=np.outer([0.5, 2, 2, 0.3], [-1, 1]),
    prior=neurosee.ParametricPrior(neurosee.Ode(rates, DT), RANGES, HALF_WIDTH),
    disturbance=np.repeat([0.0005, 0.008, 0.0005], 3),
    state_names=["x [m]", "y [m]", "z [m]", "vx [m/s]", "vy [m/s]", "vz [m/s]", "roll", "pitch", "yaw"],
    action_names=["extra thrust [weights]", "roll rate [rad/s]", "pitch rate [rad/s]", "yaw rate [rad/s]"],
)
task = neurosee.Task(problem, plant=lambda problem, seed: neurosee.SimulatedPlant(problem, flight(seed), start=REST))


class Sensed(neurosee.SimulatedPlant):
    def _read(self, state: np.ndarray) -> np.ndarray:
        return COUNTS * np.round(state[READ] / COUNTS)


READ, COUNTS = [0, 1, 2, 6, 7, 8], np.repeat([0.002, 0.006], 3)  # nothing reads the velocity
sensed = neurosee.Task(
    problem.replace(sensor=neurosee.Sensor(READ, COUNTS / 2), initial=np.outer(problem.state_range, [-1e-3, 1e-3])),
    plant=lambda problem, seed: Sensed(problem, flight(seed), start=REST),
)


def sagging_rates(x: np.ndarray, u: np.ndarray, thrust: float, drag: float, sag: float) -> np.ndarray:
    return rates(x, u, sag * thrust, drag)


def battery(seed: int) -> Callable[[int], dict[str, float]]:
    """The thrust jumps from one end of its range to the other, after 1 to 30 steps."""
    jumps = np.cumsum(np.random.default_rng([seed, 1]).integers(1, 31, 100_000))
    return lambda step: {"sag": (1.0, 0.94)[np.searchsorted(jumps, step) % 2]}


indoors = neurosee.Task(
    problem.replace(
        prior=neurosee.ParametricPrior(neurosee.Ode(sagging_rates, DT), RANGES, HALF_WIDTH),
        signals={"sag": neurosee.Signal(0.94, 1.0, measured=False)},
        constraint=lambda x, ceiling: x[:, 2] - ceiling,
        scene={"ceiling": 1.0},
    ),
    plant=lambda problem, seed: neurosee.SimulatedPlant(problem, flight(seed), start=REST, signals=battery(seed)),
)
