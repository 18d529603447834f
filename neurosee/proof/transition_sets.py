"""Transition sets: what the prior, the Lipschitz bound and the observations leave of the next state."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.proof.envelope import Envelope
from neurosee.proof.error_bounds import error_bounds
from neurosee.system.prior import Ends
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_NEIGHBOURS = 12


def residual_intervals(system: System, data: Transitions) -> np.ndarray:
    """What each observation allows of the residual at its own pair, shape (observations, n, 2)."""
    errors, successor, silent, nominal = error_bounds(system), data.successor, False, None
    if system.angles.any():  # only the prior can tell how many turns an angle made, and only if it is narrow
        nominal, low, high = system.prior.predict(data.x, data.u)
        uncertainty = np.maximum(high - nominal, nominal - low) + errors.slack + errors.scatter + errors.rounding
        successor, silent = system.wrap(successor, nominal), system.angles & (uncertainty >= system.state_range / 2)
    (low, high), (least, most) = errors.dynamics(successor), system.baseline_ends(data.x, data.u, nominal)
    return np.stack([np.where(silent, -np.inf, low - most), np.where(silent, np.inf, high - least)], -1)


def envelopes(system: System, data: Transitions) -> list[Envelope]:
    """One for each output, or none without data or a Lipschitz bound."""
    if not len(data) or system.lipschitz is None:
        return []
    intervals, pairs = residual_intervals(system, data), data.pairs
    return [Envelope(pairs, intervals[:, j, 0], intervals[:, j, 1], system.weights[j]) for j in range(system.n)]


@dataclass(frozen=True)
class Prediction:
    """Boxes about the next reading, clamped but not wrapped. Every array has shape (batch, n)."""

    low: np.ndarray
    high: np.ndarray
    nominal: np.ndarray
    prior_low: np.ndarray
    prior_high: np.ndarray
    ball: np.ndarray | None = None  # (batch, n + 1): the middle and radius of a ball that holds the set too

    def __getitem__(self, rows: slice) -> "Prediction":
        return Prediction(**{name: part[rows] for name, part in vars(self).items() if part is not None})


class TransitionSets:
    """The paper's f̂ in continuous space, for a fixed body of data."""

    def __init__(self, system: System, data: Transitions) -> None:
        self.system, self.data = system, data
        self._envelopes = envelopes(system, data)
        self._balls = system.lipschitz.balls if len(data) and system.lipschitz else None
        if self._balls is not None:
            self._tree, self._intervals = KDTree(data.pairs), residual_intervals(system, data)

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
        system, errors = self.system, error_bounds(self.system)
        nominal, prior_low, prior_high = system.prior.predict(x, u)
        if not np.isfinite(width := prior_high - prior_low).all():
            row = np.isfinite(width).all(1).argmin()
            raise InputError(f"the prior gives NaN or infinity at x={show(x[row])}, u={show(u[row])}")
        low, high, ball = prior_low - errors.padding, prior_high + errors.padding, None
        if self._envelopes:
            least, most = system.baseline_ends(x, u, nominal)
            pairs, intervals = np.concatenate([x, u], 1), np.empty((system.n, len(x), 2))
            intervals[..., 0], intervals[..., 1] = (low - least).T, (high - most).T
            self.narrow(pairs, intervals)
            low, high = intervals[..., 0].T + least, intervals[..., 1].T + most
            if self._balls is not None:
                near, reach = self._near(pairs)
                low = np.maximum(low, least + (near[..., 0] - reach[..., None]).max(1))
                high = np.minimum(high, most + (near[..., 1] + reach[..., None]).min(1))
                if not (errors.stopped or system.angles.any()):
                    ball = _least_ball(
                        least[:, None] + near[..., 0], most[:, None] + near[..., 1], reach, errors.scatter
                    )
            # Ends that cross, by rounding or where a statistical prior misses, span the disagreement.
            held = -2 * np.minimum(errors.padding, 0)  # so far they may cross, since the scatter is still to be added
            low, high = np.minimum(low, high + held), np.maximum(low - held, high)
        return Prediction(
            *errors.next_reading(low, high), system.clamp(nominal), *errors.under_prior(prior_low, prior_high), ball
        )

    def ends_at(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> Ends:
        """The box about the next reading if the parameters had these values. It may hold NaN.

        One parameter moves all the outputs together, so a scenario sets the parameters and a corner of this box.
        """
        low, high = error_bounds(self.system).under_prior(*self.system.prior.ends_at(x, u, values))
        if self._envelopes and (rows := np.isfinite(high - low).all(1)).any():
            box = self.predict(x[rows], u[rows])
            low[rows], high[rows] = np.clip(low[rows], box.low, box.high), np.clip(high[rows], box.low, box.high)
        return low, high

    def width(self, box: Prediction) -> np.ndarray:
        """Each box's mean side, as a share of the state's range."""
        return (box.high - box.low) @ (1 / (self.system.n * self.system.state_range))

    def learnable_width(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The same without the part that no observation can remove."""
        system = self.system
        if system.lipschitz is None:
            low, high = system.prior.model_ends(x, u)
            return ((high - low) / system.state_range).mean(1)
        lasting = (2 * error_bounds(system).scatter / system.state_range).mean()
        return np.maximum(self.width(self.predict(x, u)) - lasting, 0)

    def contains(self, x: np.ndarray, u: np.ndarray, successor: np.ndarray) -> np.ndarray:
        """Membership of the set itself, which Euclidean constants make smaller than its box."""
        system, box = self.system, self.predict(x, u)
        errors, rounding = error_bounds(system), error_bounds(system).rounding
        inside, successor = errors.could_read(successor), system.clamp(successor)
        successor = system.wrap(successor, (box.low + box.high) / 2)
        inside &= ((successor >= box.low - rounding) & (successor <= box.high + rounding)).all(1)
        if self._balls is not None:
            near, reach = self._near(np.concatenate([x, u], 1))
            own = residual_intervals(system, Transitions(x, u, successor))[:, None]
            inside &= (np.linalg.norm(separation(own, near), axis=2) <= reach + np.linalg.norm(rounding)).all(1)
        return inside

    def _near(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest observations' intervals, and the radius that each allows."""
        assert self._balls is not None
        _, rows = self._tree.query(pairs, list(range(1, min(_NEIGHBOURS, len(self.data)) + 1)))
        gap = (pairs[:, None] - self._tree.data[rows]) ** 2
        return self._intervals[rows], self._balls.reach(
            gap[..., : self.system.n].sum(2), gap[..., self.system.n :].sum(2)
        )


def _least_ball(low: np.ndarray, high: np.ndarray, reach: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Each observation leaves F within `reach` of a box, and the reading is within `scatter` of F."""
    radius = reach + np.linalg.norm((high - low) / 2 + scatter, axis=2)
    rows = np.arange(len(radius)), radius.argmin(1)
    return np.column_stack([(low + high)[rows] / 2, radius[rows]])


def separation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The distance between intervals, whose last axis holds their two ends."""
    return np.maximum(np.maximum(one[..., 0] - other[..., 1], other[..., 0] - one[..., 1]), 0)
