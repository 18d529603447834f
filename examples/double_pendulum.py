"""MuJoCo's double pendulum: `neurosee train --task examples/double_pendulum.py:task`, with the `plants` extra."""

import gymnasium
import numpy as np

import neurosee

LENGTH, GYRATION, GRAVITY = 0.6, 0.0369, 9.81  # each pole's inertia about its centre is GYRATION times its mass


def rates(x: np.ndarray, u: np.ndarray, cart: float, pole: float, damping: float) -> np.ndarray:
    """Lagrange's equations, in each pole's angle from the vertical."""
    _, lower, bend, velocity, lower_rate, bend_rate = x.T
    upper, upper_rate, arm = lower + bend, lower_rate + bend_rate, LENGTH / 2
    first, second, link = 3 * pole * arm, pole * arm, pole * arm * LENGTH
    a, b, c = cart + 2 * pole, first * np.cos(lower), second * np.cos(upper)  # the mass matrix: a b c, b d e, c e f
    d, e, f = pole * (GYRATION + 5 * arm**2), link * np.cos(bend), pole * (GYRATION + arm**2)
    swinging = first * np.sin(lower) * lower_rate**2 + second * np.sin(upper) * upper_rate**2
    forces = (
        500 * u[:, 0] - damping * velocity + swinging,
        GRAVITY * first * np.sin(lower) + link * np.sin(bend) * upper_rate**2 - damping * (lower_rate - bend_rate),
        GRAVITY * second * np.sin(upper) - link * np.sin(bend) * lower_rate**2 - damping * bend_rate,
    )
    adjugate = (
        (d * f - e * e, c * e - b * f, b * e - c * d),
        (c * e - b * f, a * f - c * c, b * c - a * e),
        (b * e - c * d, b * c - a * e, a * d - b * b),
    )
    determinant = a * adjugate[0][0] + b * adjugate[0][1] + c * adjugate[0][2]
    pushed, below, above = (sum(map(np.multiply, row, forces)) / determinant for row in adjugate)
    return np.stack([velocity, lower_rate, bend_rate, pushed, below, above - below], axis=1)


problem = neurosee.Problem(
    state_limits=np.outer([0.9, 0.3, 0.3, 2, 2.5, 4], [-1, 1]),
    action_limits=[(-1, 1)],
    prior=neurosee.ParametricPrior(
        neurosee.Ode(rates, dt=0.02),
        {"cart": (9.5, 11.5), "pole": (3.8, 4.6), "damping": (0, 0.1)},
        half_width=[1e-5, 2e-5, 4e-5, 5e-4, 1.5e-3, 3e-3],
    ),
    state_names=["position [m]", "lower [rad]", "upper [rad]", "velocity [m/s]", "lower [rad/s]", "upper [rad/s]"],
    action_names=["force [500 N]"],
)


def observe(seen: np.ndarray) -> np.ndarray:
    """It gives the angles' sines and then their cosines, and last a constraint's force."""
    return np.concatenate([seen[:1], np.arctan2(seen[1:3], seen[3:5]), seen[5:8]])


def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
    env = gymnasium.make("InvertedDoublePendulum-v5", frame_skip=2, reset_noise_scale=0)
    return neurosee.GymPlant(problem, env, observe=observe, seed=seed)


task = neurosee.Task(problem, plant=plant)
