"""What many slabs leave of a cube."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, linprog

from neurosee.base.memo import remembered

_ROWS = 150  # added to a linear program at a time
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Slabs:
    """-below <= normals @ ξ <= above. `remainder` is the part of each half-width that linearising has added."""

    normals: np.ndarray
    above: np.ndarray
    below: np.ndarray
    remainder: np.ndarray

    @classmethod
    def join(cls, *parts: "Slabs") -> "Slabs":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def polytope(self, spans: np.ndarray, above: np.ndarray, below: np.ndarray) -> "Polytope":
        """With these further slabs."""
        normals = np.concatenate([self.normals, -self.normals, spans, -spans])
        return Polytope(normals, np.concatenate([self.above, self.below, above, below]))


class Polytope:
    """The ξ in [-1, 1]^k with normals @ ξ <= limits.

    Attributes:
        empty: Whether it has been shown to be. The solver's word is never taken for that.
        corners: Those that `support` has come upon.
    """

    def __init__(self, normals: np.ndarray, limits: np.ndarray) -> None:
        reach = np.abs(normals).sum(1)
        cutting = limits < reach  # false also for a row that is NaN or infinite, which says nothing
        self.empty = bool((limits < -reach * (1 + _ROUNDING))[cutting].any())
        cutting &= reach > 0
        self._normals, self._limits = normals[cutting] / reach[cutting, None], limits[cutting] / reach[cutting]
        self._used, self.corners = np.argsort(self._limits)[:_ROWS], list[np.ndarray]()

    def support(self, direction: np.ndarray) -> float:
        """An upper bound on direction @ ξ. It is worked out from the multipliers, so it holds even if they are off."""
        size = bound = float(np.abs(direction).sum())
        while len(self._used) and size and not self.empty:
            normals, limits = self._normals[self._used], self._limits[self._used]
            solution = self._least(-direction / size, self._used)
            if solution.status:
                self.empty = _is_empty(normals, limits)
                break
            weights = size * np.maximum(-solution.ineqlin.marginals, 0)
            bound = min(bound, weights @ limits + np.abs(direction - weights @ normals).sum())
            excess = self._normals @ solution.x - self._limits
            worst = np.argsort(-excess)[:_ROWS]
            if not len(broken := np.setdiff1d(worst[excess[worst] > 1e-6], self._used)):
                self.corners.append(solution.x)
                break
            self._used = np.concatenate([self._used, broken])
        return -np.inf if self.empty else bound

    @remembered
    def _least(self, cost: np.ndarray, rows: np.ndarray) -> OptimizeResult:
        """A box's generators and a frame's faces often have the same directions."""
        return linprog(cost, self._normals[rows], self._limits[rows], bounds=(-1, 1), options={"presolve": False})


def _is_empty(normals: np.ndarray, limits: np.ndarray) -> bool:
    """By Farkas's certificate: a sum of the rows, with weights of zero or more, that no point of the cube can meet."""
    rows, size = normals.shape
    bounds = [*[(-1, 1)] * size, (None, None)]
    solution = linprog(np.eye(size + 1)[-1], np.column_stack([normals, -np.ones(rows)]), limits, bounds=bounds)
    if solution.status:
        return False
    weights = np.maximum(-solution.ineqlin.marginals, 0)
    return bool(weights @ limits + np.abs(weights @ normals).sum() < -_ROUNDING * weights.sum())
