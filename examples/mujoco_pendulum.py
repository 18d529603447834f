"""MuJoCo's inverted pendulum: `neurosee train --task examples/mujoco_pendulum.py:task`, with the `plants` extra."""

import gymnasium
import numpy as np

import neurosee

ARM, GRAVITY = 0.3, 9.81  # m from the hinge to the pole's centre


def rates(x: np.ndarray, u: np.ndarray, cart: float, pole: float, damping: float, friction: float) -> np.ndarray:
    _, angle, velocity, rate = x.T
    mass, coupling, inertia = cart + pole, pole * ARM * np.cos(angle), 1.418 * pole * ARM**2
    force = 100 * u[:, 0] - friction * velocity + pole * ARM * rate**2 * np.sin(angle)
    torque = pole * GRAVITY * ARM * np.sin(angle) - damping * rate
    determinant = mass * inertia - coupling**2
    accelerations = (
        (inertia * force - coupling * torque) / determinant,
        (mass * torque - coupling * force) / determinant,
    )
    return np.stack([velocity, rate, *accelerations], axis=1)


problem = neurosee.Problem(
    state_limits=[(-0.8, 0.8), (-0.2, 0.2), (-2, 2), (-3, 3)],
    action_limits=[(-3, 3)],
    prior=neurosee.ParametricPrior(
        neurosee.Ode(rates, dt=0.04),
        {"cart": (9, 12), "pole": (4, 6), "damping": (0, 1.5), "friction": (0, 2)},
        half_width=[1e-4, 3e-4, 3e-3, 8e-3],
    ),
    state_names=["position [m]", "angle [rad]", "velocity [m/s]", "rate [rad/s]"],
    action_names=["force [100 N]"],
)


def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
    return neurosee.GymPlant(problem, gymnasium.make("InvertedPendulum-v5", reset_noise_scale=0), seed=seed)


task = neurosee.Task(problem, plant=plant)


class Encoders(neurosee.SimulatedPlant):
    """The same environment, which is never reset. Only the counts of two encoders leave it."""

    def __init__(self, problem: neurosee.Problem, seed: int) -> None:
        env = gymnasium.make("InvertedPendulum-v5", reset_noise_scale=0).unwrapped
        super().__init__(problem, lambda x, u: env.step(u[0])[0], start=env.reset(seed=seed)[0])

    def _read(self, state: np.ndarray) -> np.ndarray:
        return COUNTS * np.round(state[:2] / COUNTS)


COUNTS = np.array([1e-4, 2 * np.pi / 4096])
sensed = neurosee.Task(
    problem.replace(sensor=neurosee.Sensor([0, 1], COUNTS / 2), initial=np.outer(problem.state_range, [-1e-3, 1e-3])),
    plant=Encoders,
)
