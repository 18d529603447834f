"""What many slabs leave of a cube, and a parallelotope that fits about it."""

from functools import partial
from itertools import permutations

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog

_ROWS = 150  # added to a linear program at a time
_SHEARS = np.outer([-1, 1], np.geomspace(0.02, 2, 12)).ravel()
_SWEEPS, _WORST_CONDITION = 8, 1e4


class Polytope:
    """The ξ in [-1, 1]^k with normals @ ξ <= limits.

    Attributes:
        corners: Those that `support` has come upon.
    """

    def __init__(self, normals: np.ndarray, limits: np.ndarray) -> None:
        reach = np.abs(normals).sum(1)
        cutting = limits < reach  # false also for a row that is NaN or infinite, which says nothing
        self.empty = bool((limits < -reach)[cutting].any())
        cutting &= reach > 0
        self._normals, self._limits = normals[cutting] / reach[cutting, None], limits[cutting] / reach[cutting]
        self._used, self.corners = np.argsort(self._limits)[:_ROWS], list[np.ndarray]()

    def support(self, direction: np.ndarray) -> float:
        """An upper bound on direction @ ξ. It is worked out from the multipliers, so it holds even if they are off."""
        size = bound = float(np.abs(direction).sum())
        while len(self._used) and size and not self.empty:
            normals, limits = self._normals[self._used], self._limits[self._used]
            solution = linprog(-direction / size, normals, limits, bounds=(-1, 1), options={"presolve": False})
            if solution.status:
                self.empty = solution.status == 2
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


def snug_frame(polytope: Polytope, uses: np.ndarray) -> np.ndarray:
    """Normals of the faces of a parallelotope about `polytope`, over which the rows of `uses` times ξ vary little.

    It is a search among shears, on some of the corners, and promises nothing.
    """
    size = uses.shape[1]
    frame, directions = np.eye(size), np.vstack([np.eye(size), uses[:: len(uses) // (3 * size) + 1]])
    for _ in range(3):
        for direction in (*directions, *-directions):
            polytope.support(direction)
        if polytope.empty or len(polytope.corners) <= size:
            break
        corners = np.array(polytope.corners)
        tried = (_sheared(first, corners, uses) for first in (frame, _most_unlike(uses, corners)))
        directions = frame = min(tried, key=partial(_cost, corners=corners, uses=uses))
    return frame


def _cost(frame: np.ndarray, corners: np.ndarray, uses: np.ndarray) -> float:
    return float(np.abs(uses @ np.linalg.inv(frame)).mean(0) @ np.ptp(corners @ frame.T, axis=0))


def _most_unlike(uses: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A frame of rows of `uses`: shears alone may not find the way to a turn."""
    along = (corners - corners.mean(0)) @ uses.T
    frame = uses[qr(along / (np.ptp(along, axis=0) + 1e-300), mode="r", pivoting=True)[1][: uses.shape[1]]]
    return frame if np.linalg.cond(frame) < _WORST_CONDITION else np.eye(len(frame))


def _sheared(frame: np.ndarray, corners: np.ndarray, uses: np.ndarray) -> np.ndarray:
    for _ in range(_SWEEPS):
        frame = frame / (np.ptp(corners @ frame.T, axis=0)[:, None] + 1e-9)
        before = frame.copy()
        for i, j in permutations(range(len(frame)), 2):
            # Adding t times row j to row i changes only the width along i, and the weight of j.
            along, weights, t = corners @ frame.T, uses @ np.linalg.inv(frame), np.append(0, _SHEARS)
            width = np.ptp(along[:, [i]] + t * along[:, [j]], axis=0)
            weight = np.abs(weights[:, [j]] - t * weights[:, [i]]).mean(0)
            cost = np.abs(weights[:, i]).mean() * width + weight * np.ptp(along[:, j])
            frame[i] += t[cost.argmin()] * frame[j] * (cost.min() < 0.995 * cost[0])
        if (frame == before).all():
            break
    return frame if np.linalg.cond(frame) < _WORST_CONDITION else np.eye(len(frame))
