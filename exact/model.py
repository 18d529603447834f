"""The uncertain model: a finite set of possible successors for every pair."""

import math
from dataclasses import dataclass

import numpy as np

from exact.compilation import compiled
from exact.errors import InputError
from exact.lattice import Box, Lattice
from exact.resources import require_memory


def require_model_memory(lattice: Lattice, mean_set_size: float) -> None:
    """Refuse a model that would not fit, with the solver's working copies, in memory."""
    size = lattice.size * (mean_set_size * (16 * lattice.n + 32) + 60 * lattice.n + 100)
    require_memory(size, f"a lattice of {lattice.size:,} pairs, with sets of about {mean_set_size:,.0f},")


def ball_size(radius: float, n: int) -> float:
    """An upper bound on the number of lattice points in a ball."""
    radius = min(radius, 1e9)
    return min((2 * int(radius) + 1) ** n, (math.pi**0.5 * (radius + n**0.5 / 2)) ** n / math.gamma(n / 2 + 1))


@dataclass
class UncertainModel:
    """The paper's f̂. Pair `i` may lead to `points[start[i] : start[i] + count[i]]`.

    Sets shrink in place, so `start` never changes. A point outside the lattice counts as a violation.
    """

    lattice: Lattice
    points: np.ndarray
    start: np.ndarray
    count: np.ndarray

    @classmethod
    def packed(cls, lattice: Lattice, points: np.ndarray, count: np.ndarray) -> "UncertainModel":
        """From the sets laid end to end, and their sizes."""
        count = np.array(count, np.int64)
        if len(count) != lattice.size or count.sum() != len(points):
            raise InputError(f"the model needs one set for each of the {lattice.size} pairs")
        if count.min() < 1:
            raise InputError(f"the prior leaves {lattice.name(int(count.argmin()))} without any successor")
        return cls(lattice, np.array(points, np.int32, order="C"), np.cumsum(count) - count, count)

    @classmethod
    def balls(
        cls, lattice: Lattice, centres: np.ndarray, radius: float, known: np.ndarray | None = None, cut: bool = False
    ) -> "UncertainModel":
        """Euclidean balls about `centres`; the centre alone where `known`; only points of the lattice if `cut`."""
        require_model_memory(lattice, ball_size(radius, lattice.n))
        offsets = Box([-int(radius)] * lattice.n, [int(radius)] * lattice.n).points.astype(np.int32)
        offsets = offsets[(offsets**2).sum(1) <= radius**2 + 1e-9]
        points = centres.astype(np.int32)[:, None] + offsets
        keep = lattice.states.index(points) >= 0 if cut else np.ones(points.shape[:2], bool)
        if known is not None:
            keep[known] = ~offsets.any(1)
        return cls.packed(lattice, points[keep], keep.sum(1))

    @classmethod
    def boxes(cls, lattice: Lattice, low: np.ndarray, high: np.ndarray) -> "UncertainModel":
        """All integer points from `low` to `high`, each of shape (pairs, n)."""
        sides = high - low + 1
        require_model_memory(lattice, sides.prod(1, dtype=float).mean())
        count = sides.prod(1)
        owner = np.repeat(np.arange(lattice.size), count)
        rank = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
        points = np.empty((len(owner), lattice.n), np.int32)
        for axis in range(lattice.n):
            rank, offset = np.divmod(rank, sides[owner, axis])
            points[:, axis] = low[owner, axis] + offset
        return cls.packed(lattice, points, count)

    @property
    def uncertainty(self) -> np.ndarray:
        """The paper's uncertainty degree, set size less one, shape (states, actions)."""
        return (self.count - 1).reshape(self.lattice.shape)

    def copy(self) -> "UncertainModel":
        return UncertainModel(self.lattice, self.points.copy(), self.start, self.count.copy())

    def successors(self, pair: int) -> np.ndarray:
        return self.points[self.start[pair] : self.start[pair] + self.count[pair]]

    def live(self) -> tuple[np.ndarray, np.ndarray]:
        """The pair and the row in `points` of every remaining successor."""
        owner = np.repeat(np.arange(len(self.count)), self.count)
        return owner, np.arange(len(owner)) + (self.start - np.cumsum(self.count) + self.count)[owner]

    def holds(self, successors: np.ndarray) -> np.ndarray:
        """For each pair, whether its set holds that pair's row of `successors`."""
        owner, rows = self.live()
        return np.bincount(owner, (self.points[rows] == successors[owner]).all(1), len(self.count)) > 0

    def holds_each(self, pairs: np.ndarray, successors: np.ndarray) -> np.ndarray:
        """For each of `pairs`, whether its set holds the same row of `successors`."""
        owner, rows = self.live()
        every = np.concatenate([self.points[rows], successors])
        box = Box(every.min(0), every.max(0))
        return np.isin(pairs * box.size + box.index(successors), owner * box.size + box.index(self.points[rows]))

    def observe(self, pair: int, successor: np.ndarray) -> bool:
        """Pruning of the first kind: keep the observed successor alone. False, and no change, if the set lacks it."""
        return _observe(self.points, self.start, self.count, pair, successor)

    def remove(self, doomed: np.ndarray) -> np.ndarray:
        """Drop the rows of `points` that `doomed` marks, clear the marks, and return which sets changed."""
        return _compact(self.points, self.start, self.count, doomed)


@compiled()
def _compact(points: np.ndarray, start: np.ndarray, count: np.ndarray, doomed: np.ndarray) -> np.ndarray:
    changed = np.zeros(len(start), np.bool_)
    for pair in range(len(start)):
        free = start[pair]
        for row in range(start[pair], start[pair] + count[pair]):
            if doomed[row]:
                doomed[row] = False
                changed[pair] = True
                continue
            if free != row:
                for axis in range(points.shape[1]):
                    points[free, axis] = points[row, axis]
            free += 1
        count[pair] = free - start[pair]
    return changed


@compiled()
def _observe(points: np.ndarray, start: np.ndarray, count: np.ndarray, pair: int, successor: np.ndarray) -> bool:
    for row in range(start[pair], start[pair] + count[pair]):
        same = True
        for axis in range(points.shape[1]):
            same &= points[row, axis] == successor[axis]
        if same:
            for axis in range(points.shape[1]):
                points[start[pair], axis] = points[row, axis]
            count[pair] = 1
            return True
    return False
