"""Transition sets: what the prior, the Lipschitz bound and the observations leave of the next state."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.system.prior import Ends
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.envelope import Envelope

_NEIGHBOURS = 12


def tolerance(problem: Problem) -> np.ndarray:
    """Differences this small are rounding. It allows for a plant that works in single precision."""
    largest = np.maximum(np.abs(problem.state_low), np.abs(problem.state_high))
    return 1e-6 * np.clip(largest, problem.state_range, 100 * problem.state_range)


def dynamics_ends(problem: Problem, data: Transitions, near: np.ndarray | None) -> Ends:
    """What each observation allows of the dynamics at its own pair. Angles are unwrapped about `near`.

    A reading at the stop of a clamped state says only that the dynamics reached that stop.
    """
    reading, slack = problem.wrap(data.successor, near), problem.noise + tolerance(problem)
    at_low = problem.clamped & (data.successor <= problem.state_low + slack)
    at_high = problem.clamped & (data.successor >= problem.state_high - slack)
    return np.where(at_low, -np.inf, reading - problem.scatter), np.where(at_high, np.inf, reading + problem.scatter)


def residual_intervals(problem: Problem, data: Transitions, nominal: np.ndarray | None = None) -> np.ndarray:
    """The same for the residual, shape (observations, n, 2). `nominal` is the prior's, if it is at hand."""
    if problem.angles.any() and nominal is None:
        nominal = problem.prior.nominal(data.x, data.u)
    (low, high), (least, most) = dynamics_ends(problem, data, nominal), problem.baseline_ends(data.x, data.u, nominal)
    return np.stack([low - most, high - least], -1)


def envelopes(problem: Problem, data: Transitions) -> list[Envelope]:
    """One for each output, or none without data or a Lipschitz bound."""
    if not len(data) or problem.lipschitz is None:
        return []
    intervals, pairs = residual_intervals(problem, data), data.pairs
    return [Envelope(pairs, intervals[:, j, 0], intervals[:, j, 1], problem.weights[j]) for j in range(problem.n)]


@dataclass(frozen=True)
class Prediction:
    """Boxes about the next reading, clamped but not wrapped. Every array has shape (batch, n)."""

    low: np.ndarray
    high: np.ndarray
    nominal: np.ndarray
    prior_low: np.ndarray
    prior_high: np.ndarray


class TransitionSets:
    """The paper's f̂ in continuous space, for a fixed body of data."""

    def __init__(self, problem: Problem, data: Transitions) -> None:
        self.problem, self.data = problem, data
        self._envelopes = envelopes(problem, data)
        self._balls = problem.lipschitz.balls if len(data) and problem.lipschitz else None
        if self._balls is not None:
            self._tree, self._intervals = KDTree(data.pairs), residual_intervals(problem, data)

    @property
    def rounded(self) -> bool:
        """Whether Euclidean constants make the sets smaller than their boxes."""
        return self._balls is not None

    def narrow(self, pairs: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        """Shrink residual `intervals`, shape (n, batch, 2), in place; return the observation behind each end, or -1."""
        witness = np.full(intervals.shape, -1, np.int32)
        for output, envelope in enumerate(self._envelopes):
            envelope.tighten(pairs, intervals[output], witness[output])
        return witness

    def predict(self, x: np.ndarray, u: np.ndarray) -> Prediction:
        problem = self.problem
        nominal, prior_low, prior_high = problem.prior.predict(x, u)
        if not np.isfinite(width := prior_high - prior_low).all():
            row = np.isfinite(width).all(1).argmin()
            raise InputError(f"the prior gives NaN or infinity at x={show(x[row])}, u={show(u[row])}")
        low, high = prior_low, prior_high
        if self._envelopes:
            least, most = problem.baseline_ends(x, u, nominal)
            pairs, intervals = np.concatenate([x, u], 1), np.empty((problem.n, len(x), 2))
            intervals[..., 0], intervals[..., 1] = (low - least).T, (high - most).T
            self.narrow(pairs, intervals)
            low, high = intervals[..., 0].T + least, intervals[..., 1].T + most
            if self._balls is not None:
                near, reach = self._near(pairs)
                low = np.maximum(low, least + (near[..., 0] - reach[..., None]).max(1))
                high = np.minimum(high, most + (near[..., 1] + reach[..., None]).min(1))
            # Ends that cross, by rounding or where a statistical prior misses, span the disagreement.
            low, high = np.minimum(low, high), np.maximum(low, high)
        spread = problem.scatter
        ends = low - spread, high + spread, nominal, prior_low - spread, prior_high + spread
        return Prediction(*map(problem.clamp, ends))

    def ends_at(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> Ends:
        """The box about the next reading if the parameters had these values. It may hold NaN.

        One parameter moves all the outputs together, so an opponent picks the parameters and a corner of this box.
        """
        problem = self.problem
        low, high = problem.prior.ends_at(x, u, values)
        low, high = problem.clamp(low - problem.scatter), problem.clamp(high + problem.scatter)
        if self._envelopes and (known := np.isfinite(high - low).all(1)).any():
            box = self.predict(x[known], u[known])
            low[known], high[known] = np.clip(low[known], box.low, box.high), np.clip(high[known], box.low, box.high)
        return low, high

    def width(self, box: Prediction) -> np.ndarray:
        """Each box's mean side, as a share of the state's range."""
        return (box.high - box.low) @ (1 / (self.problem.n * self.problem.state_range))

    def learnable_width(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The same without the part that no observation can remove."""
        problem = self.problem
        if problem.lipschitz is None:
            low, high = problem.prior.model_ends(x, u)
            return ((high - low) / problem.state_range).mean(1)
        return np.maximum(self.width(self.predict(x, u)) - (2 * problem.scatter / problem.state_range).mean(), 0)

    def contains(self, x: np.ndarray, u: np.ndarray, successor: np.ndarray) -> np.ndarray:
        """Membership of the set itself, which Euclidean constants make smaller than its box."""
        problem, box = self.problem, self.predict(x, u)
        successor, slack = problem.wrap(successor, box.nominal), tolerance(problem) + problem.noise * problem.clamped
        inside = ((successor >= box.low - slack) & (successor <= box.high + slack)).all(1)
        if self._balls is not None:
            near, reach = self._near(np.concatenate([x, u], 1))
            own = residual_intervals(problem, Transitions(x, u, successor))[:, None]
            inside &= (np.linalg.norm(separation(own, near), axis=2) <= reach + np.linalg.norm(slack)).all(1)
        return inside

    def _near(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest observations' intervals, and the radius that each allows."""
        assert self._balls is not None
        _, rows = self._tree.query(pairs, list(range(1, min(_NEIGHBOURS, len(self.data)) + 1)))
        gap = (pairs[:, None] - self._tree.data[rows]) ** 2
        return self._intervals[rows], self._balls.reach(
            gap[..., : self.problem.n].sum(2), gap[..., self.problem.n :].sum(2)
        )


def separation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The distance between intervals, whose last axis holds their two ends."""
    return np.maximum(np.maximum(one[..., 0] - other[..., 1], other[..., 0] - one[..., 1]), 0)
