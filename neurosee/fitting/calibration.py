"""Split conformal calibration, by stretches of time."""

import math

import numpy as np

from neurosee.errors import InputError
from neurosee.system.prior import Prior
from neurosee.system.transitions import Transitions

FIT, CALIBRATE, TEST = 0, 1, 2
_CYCLE = np.array([FIT] * 5 + [CALIBRATE] * 3 + [TEST] * 2)
_SHORTEST, _MOST_CYCLES = 10, 20  # rows in a stretch, where the log is long enough; cycles in a log


def split(count: int, rng: np.random.Generator) -> np.ndarray:
    """A role for each of a log's rows. Neighbouring rows are nearly the same, so whole stretches share a role."""
    cycles = min(max(count // (_SHORTEST * len(_CYCLE)), 1), _MOST_CYCLES)
    roles = np.concatenate([rng.permutation(_CYCLE) for _ in range(cycles)])
    return roles[np.arange(count) * len(roles) // max(count, 1)]


def require_enough(calibration_rows: int, rows: int, coverage: float) -> None:
    if not 0.5 <= coverage < 1:
        raise InputError(f"coverage must be from 0.5 up to, but not including, 1; got {coverage}")
    needed = max(math.ceil(coverage / (1 - coverage) - 1e-9), 12)
    if calibration_rows < needed:
        total = math.ceil(1.05 * needed / np.mean(_CYCLE == CALIBRATE))
        raise InputError(f"a coverage of {coverage:g} takes about {total} transitions, and there are {rows}")


def conformal_factor(scores: np.ndarray, coverage: float) -> float:
    """A new score, exchangeable with these, is at most this with probability `coverage` or more."""
    return float(np.sort(scores)[min(math.ceil((len(scores) + 1) * coverage - 1e-9), len(scores)) - 1])


def covered(prior: Prior, data: Transitions) -> np.ndarray:
    """Whether the prior holds every output of each transition at once."""
    low, high = prior.bounds(data.x, data.u)
    return np.all((low <= data.successor) & (data.successor <= high), axis=1)


def farthest_points(points: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """`count` points that cover the rest, and the radius within which they do."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while True:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(1))
        if len(chosen) == count or not distance.any():
            return points[chosen], math.sqrt(distance.max())
        chosen.append(int(distance.argmax()))
