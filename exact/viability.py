"""The maximum zone of a known continuous system, by feasible zone iteration on a fine lattice.

The iterate is a signed margin, read between lattice points by multilinear interpolation. That converges far faster
in the lattice step than rounding each successor does. It is a yardstick for measurements and proves nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exact.compilation import compiled
from exact.resources import in_threads, require_memory

_CHUNK = 1 << 18


@dataclass(frozen=True)
class Field:
    """Values at the points of a regular lattice from `low` to `high`."""

    low: np.ndarray
    high: np.ndarray
    values: np.ndarray

    def position(self, x: np.ndarray) -> np.ndarray:
        """Fractional lattice coordinates, held inside the lattice."""
        last = np.array(self.values.shape) - 1
        return np.clip((x - self.low) / (self.high - self.low) * last, 0, last).astype(np.float32, order="C")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return _interpolate(self.values.ravel(), np.array(self.values.shape), self.position(x))


def viability_margin(
    low: np.ndarray,
    high: np.ndarray,
    shape: tuple[int, ...],
    actions: np.ndarray,
    dynamics: Callable[[np.ndarray, np.ndarray], np.ndarray],
    margin: Callable[[np.ndarray], np.ndarray],
    floor: float,
) -> Field:
    """W(x) = min over u of max(h, W)(f(x, u)), where h is `margin`, and values under `floor` are raised to it.

    A state is viable where max(h, W) <= 0. Keeping h out of W keeps its corners out of the interpolation.
    """
    size, n = math.prod(shape), len(shape)
    require_memory(size * (len(actions) * (4 * n + 4) + 16), f"a reference lattice of {size:,} states")
    field = Field(low, high, np.full(shape, floor, np.float32))
    position = np.empty((size, len(actions), n), np.float32)
    cost = np.empty((size, len(actions)), np.float32)
    for begin in range(0, size, _CHUNK):
        index = np.stack(np.unravel_index(np.arange(begin, min(begin + _CHUNK, size)), shape), 1)
        x = low + index / (np.array(shape) - 1) * (high - low)
        for k, action in enumerate(actions):
            successor = dynamics(x, np.tile(action, (len(x), 1)))
            position[begin : begin + _CHUNK, k] = field.position(successor)
            cost[begin : begin + _CHUNK, k] = margin(successor)
    values, fresh = field.values.reshape(-1), np.empty(size, np.float32)
    best = np.zeros(size, np.int16)
    quiet = 0
    while quiet < 5:
        in_threads(_sweep, size, values, np.array(shape), position, cost, -floor, best, fresh)
        lost = np.count_nonzero((values <= 0) & (fresh > 0))
        quiet = quiet + 1 if lost <= 1e-5 * size else 0
        values[:] = fresh
    return field


@compiled(inline="always")
def _read(values: np.ndarray, shape: np.ndarray, at: np.ndarray, index: np.ndarray, weight: np.ndarray) -> float:
    index[0], weight[0], corners = 0, 1.0, 1
    for axis in range(len(shape)):
        cell = min(int(at[axis]), shape[axis] - 2)
        share = at[axis] - cell
        for k in range(corners):
            index[k] = index[k] * shape[axis] + cell
            index[k + corners] = index[k] + 1
            weight[k + corners] = weight[k] * share
            weight[k] *= 1 - share
        corners *= 2
    total = 0.0
    for k in range(corners):
        total += weight[k] * values[index[k]]
    return total


@compiled()
def _interpolate(values: np.ndarray, shape: np.ndarray, position: np.ndarray) -> np.ndarray:
    index, weight = np.empty(1 << len(shape), np.int64), np.empty(1 << len(shape))
    result = np.empty(len(position))
    for row in range(len(position)):
        result[row] = _read(values, shape, position[row], index, weight)
    return result


@compiled(nogil=True)
def _sweep(
    begin: int,
    end: int,
    values: np.ndarray,
    shape: np.ndarray,
    position: np.ndarray,
    cost: np.ndarray,
    ceiling: float,
    best: np.ndarray,
    fresh: np.ndarray,
) -> None:
    index, weight = np.empty(1 << len(shape), np.int64), np.empty(1 << len(shape))
    actions = cost.shape[1]
    for state in range(begin, end):
        least, first = ceiling, best[state]
        for k in range(actions):
            # Values only rise, so an action that matches the old value is the best one.
            if least <= values[state] + 1e-7:
                break
            action = (first + k) % actions
            if cost[state, action] < least:
                value = max(cost[state, action], _read(values, shape, position[state, action], index, weight))
                if value < least:
                    least, best[state] = value, action
        fresh[state] = max(least, values[state])
