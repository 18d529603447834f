"""Integer lattices of states and actions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exact.errors import InputError
from exact.resources import require_memory


def truncate(points: np.ndarray) -> np.ndarray:
    """Put points on the lattice: round to 9 decimals, then cut toward zero."""
    return np.trunc(np.round(points, 9)).astype(np.int64)


@dataclass(frozen=True)
class Box:
    """The integer points between `low` and `high`, both included, in row-major order."""

    low: Sequence[int]
    high: Sequence[int]

    def __post_init__(self) -> None:
        if len(self.low) != len(self.high) or not len(self.low) or min(self.shape) < 1:
            raise InputError(f"a lattice needs low <= high on every axis, got {self.low} and {self.high}")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(b) - int(a) + 1 for a, b in zip(self.low, self.high, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> np.ndarray:
        require_memory(24 * len(self.shape) * self.size, f"a lattice of {self.size:,} points")
        return np.indices(self.shape).reshape(len(self.shape), -1).T + np.asarray(self.low, np.int64)

    def index(self, points: np.ndarray) -> np.ndarray:
        """The row of each point in `points`, or -1 outside the box."""
        index = np.zeros(points.shape[:-1], np.int64)
        inside = np.ones(points.shape[:-1], bool)
        for axis, (low, size) in enumerate(zip(self.low, self.shape, strict=True)):
            offset = points[..., axis] - low
            inside &= (offset >= 0) & (offset < size)
            index = index * size + offset
        return np.where(inside, index, -1)


@dataclass(frozen=True)
class Lattice:
    """All state-action pairs. Pair `i` is state `i // actions.size` with action `i % actions.size`."""

    states: Box
    actions: Box

    @property
    def shape(self) -> tuple[int, int]:
        return self.states.size, self.actions.size

    @property
    def size(self) -> int:
        return self.states.size * self.actions.size

    @property
    def n(self) -> int:
        """The number of state dimensions."""
        return len(self.states.low)

    @cached_property
    def pairs(self) -> np.ndarray:
        """Shape (size, n + m)."""
        return Box((*self.states.low, *self.actions.low), (*self.states.high, *self.actions.high)).points

    @property
    def x(self) -> np.ndarray:
        return self.pairs[:, : self.n]

    @property
    def u(self) -> np.ndarray:
        return self.pairs[:, self.n :]

    def name(self, pair: int) -> str:
        return f"(x={self.x[pair].tolist()}, u={self.u[pair].tolist()})"
