"""Partitions of a box."""

from itertools import product

import numpy as np


def tiles(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Middles of up to `count` equal boxes that fill [-1, 1]^k, and their half-width. Heavy axes are cut most."""
    parts = np.ones(len(weights), int)
    while 2 * parts.prod() <= count and weights.any():
        parts[(weights / parts).argmax()] *= 2
    return np.array(list(product(*((2 * np.arange(k) + 1) / k - 1 for k in parts)))), 1 / parts
