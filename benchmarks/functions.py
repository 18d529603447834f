"""Families of functions on [-1, 1]^d whose Lipschitz constants are known."""

from collections.abc import Callable

import numpy as np

Case = tuple[Callable[[np.ndarray], np.ndarray], float]


def _direction(rng: np.random.Generator, d: int) -> np.ndarray:
    direction = rng.standard_normal(d)
    return direction / np.linalg.norm(direction)


def linear(rng: np.random.Generator, d: int) -> Case:
    matrix = rng.standard_normal((d, 2))
    return lambda z: z @ matrix, float(np.linalg.norm(matrix, 2))


def sine(rng: np.random.Generator, d: int) -> Case:
    direction, frequency = _direction(rng, d), rng.uniform(1, 6)
    return lambda z: np.sin(frequency * z @ direction), frequency


def sum_of_sines(rng: np.random.Generator, d: int) -> Case:
    frequency = rng.uniform(1, 3, d)
    return lambda z: np.sin(frequency * z).sum(1), float(np.linalg.norm(frequency))


def bowl(rng: np.random.Generator, d: int) -> Case:
    weights = rng.uniform(0.5, 2, d)
    return lambda z: z**2 @ weights, float(2 * np.linalg.norm(weights))


def cubic(rng: np.random.Generator, d: int) -> Case:
    return lambda z: z[:, 0] ** 3, 3.0


def bump(rng: np.random.Generator, d: int) -> Case:
    width = rng.uniform(0.3, 0.7)
    return lambda z: np.exp(-(z**2).sum(1) / (2 * width**2)), float(np.exp(-0.5) / width)


def step(rng: np.random.Generator, d: int) -> Case:
    direction, steepness = _direction(rng, d), rng.uniform(2, 6)
    return lambda z: np.tanh(steepness * z @ direction), steepness


def cone(rng: np.random.Generator, d: int) -> Case:
    tip = rng.uniform(-0.5, 0.5, d)
    return lambda z: np.linalg.norm(z - tip, axis=1), 1.0


def kinks(rng: np.random.Generator, d: int) -> Case:
    weights, at = rng.uniform(0.5, 2, d), rng.uniform(-0.5, 0.5, d)
    return lambda z: np.abs(z - at) @ weights, float(np.linalg.norm(weights))


def facets(rng: np.random.Generator, d: int) -> Case:
    planes = rng.standard_normal((d, 4))
    return lambda z: (z @ planes).max(1), float(np.linalg.norm(planes, axis=0).max())


def saturation(rng: np.random.Generator, d: int) -> Case:
    direction, gain = _direction(rng, d), rng.uniform(2, 5)
    return lambda z: np.clip(gain * z @ direction, -1, 1), gain


FAMILIES = {
    family.__name__: family
    for family in (linear, sine, sum_of_sines, bowl, cubic, bump, step, cone, kinks, facets, saturation)
}
