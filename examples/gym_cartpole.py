"""Gymnasium's CartPole-v1, which can only push left or right: `neurosee train --task examples/gym_cartpole.py:task`."""

import gymnasium
import numpy as np

import neurosee

CART, POLE, GRAVITY, DT = 1.0, 0.1, 9.8, 0.02


def model(x: np.ndarray, u: np.ndarray, force: float, half_length: float) -> np.ndarray:
    _, velocity, angle, rate = x.T
    sin, cos, mass = np.sin(angle), np.cos(angle), CART + POLE
    push = (force * u[:, 0] + POLE * half_length * rate**2 * sin) / mass
    swing = (GRAVITY * sin - cos * push) / (half_length * (4 / 3 - POLE / mass * cos**2))
    return x + DT * np.stack([velocity, push - POLE / mass * half_length * swing * cos, rate, swing], axis=1)


problem = neurosee.Problem(
    state_limits=[(-2.4, 2.4), (-3, 3), (-0.2094, 0.2094), (-3, 3)],
    actions=[-1, 1],
    prior=neurosee.ParametricPrior(model, {"force": (8, 11), "half_length": (0.45, 0.6)}, half_width=1e-5),
    state_names=["position [m]", "velocity [m/s]", "angle [rad]", "rate [rad/s]"],
    action_names=["push"],
)


def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
    at_rest = {"low": 0.0, "high": 0.0}
    return neurosee.GymPlant(problem, gymnasium.make("CartPole-v1"), options=at_rest, seed=seed)


task = neurosee.Task(problem, plant=plant)
