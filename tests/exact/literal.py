"""Algorithms 2 and 3 as the paper prints them. The tuned kernels are tested against these."""

import numpy as np
from numba import njit

from exact import Continuity, UncertainModel


def decay_function(model: UncertainModel, violating: np.ndarray, discount: float) -> np.ndarray:
    states, actions = model.lattice.shape
    decay = np.zeros((states, actions))
    while True:
        updated = np.ones_like(decay)
        for state in np.flatnonzero(~violating):
            for action in range(actions):
                successors = model.lattice.states.index(model.successors(state * actions + action))
                updated[state, action] = discount * max(1.0 if k < 0 else decay[k].min() for k in successors)
        if np.array_equal(updated, decay):
            return decay
        decay = updated


def prune(model: UncertainModel, continuity: Continuity, explored: np.ndarray, witnesses: np.ndarray) -> None:
    constants = (min(constant, 1e9) for constant in (continuity.joint, continuity.state, continuity.action))
    arguments = model.lattice.pairs.astype(float), model.lattice.n, *constants, explored, witnesses
    while (doomed := _removable(model.points, model.start, model.count, *arguments)).any():
        model.remove(doomed)


@njit(cache=True)
def _removable(
    points: np.ndarray,
    start: np.ndarray,
    count: np.ndarray,
    pairs: np.ndarray,
    n: int,
    joint: float,
    state: float,
    action: float,
    explored: np.ndarray,
    witnesses: np.ndarray,
) -> np.ndarray:
    doomed = np.zeros(len(points), np.bool_)
    for one in np.flatnonzero(~explored):
        for row in range(start[one], start[one] + count[one]):
            for other in range(len(pairs)):
                if not witnesses[other]:
                    continue
                nearest = np.inf
                for candidate in range(start[other], start[other] + count[other]):
                    distance = 0.0
                    for axis in range(n):
                        distance += (points[row, axis] - points[candidate, axis]) ** 2
                    nearest = min(nearest, distance)
                dx = du = 0.0
                for axis in range(n):
                    dx += (pairs[one, axis] - pairs[other, axis]) ** 2
                for axis in range(n, pairs.shape[1]):
                    du += (pairs[one, axis] - pairs[other, axis]) ** 2
                if nearest > min(joint**2 * (dx + du), (state * np.sqrt(dx) + action * np.sqrt(du)) ** 2) + 1e-9:
                    doomed[row] = True
                    break
    return doomed
