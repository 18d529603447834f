"""The problem in the networks' units, so that no default depends on the user's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.base.arrays import StateFunction, slopes
from neurosee.proof.error_bounds import error_bounds
from neurosee.safety.policy_network import Encoding
from neurosee.system.constrained import in_batches
from neurosee.system.many_terms import FEW
from neurosee.system.safe_start import TOLERANCE, depth_of
from neurosee.system.system import System

UNIT = 0.1  # a margin of 1 is this share of a state's range
FLOOR, CEILING = -1.0, 3.0
_ROWS = 256  # of gradients at a time


@dataclass(frozen=True)
class Scales:
    """Measured once, and saved with the networks."""

    constraint: np.ndarray  # the change of each constraint over one unit
    constraint_noise: np.ndarray  # how far noise can move each constraint
    start_depth: np.ndarray
    prior_width: np.ndarray  # the prior's usual half-width for each output, zero where it is always exact
    estimate_error: np.ndarray  # with a sensor, for each state

    @classmethod
    def measure(cls, system: System, starts: np.ndarray, estimate_error: np.ndarray | float = 0.0) -> "Scales":
        x, u = system.probe(2048)
        _, low, high = system.prior.predict(x, u)
        half = (high - low) / 2 + error_bounds(system).scatter
        width = np.where(np.median(half, 0) > 0, np.median(half, 0), half.max(0))
        values = system.traced_constraints(x)
        scale, noise = np.ones(values.shape[1]), np.zeros(values.shape[1])
        if values.size:
            steepness, rise = np.empty((2, *values.shape))
            for rows, gradient in _gradients(system, x):
                steepness[rows] = np.linalg.norm(gradient * UNIT * system.state_range, axis=2)
                rise[rows] = gradient @ (system.noise + estimate_error)
            at_edge = np.median(np.take_along_axis(steepness, np.abs(values).argsort(0)[:64], 0), 0)
            scale = np.where(at_edge > 0, at_edge, np.maximum(np.abs(values).max(0), 1e-300))
            noise = 1.25 * rise.max(0)
        return cls(
            scale,
            noise,
            np.asarray(max(-depth_of(system, starts).min(), 1e-300)),
            width,
            np.zeros(system.n) + estimate_error,
        )

    def arrays(self) -> Arrays:
        return dict(vars(self))


class Geometry(Encoding):
    """Margins h and s, and the networks' inputs."""

    def __init__(self, system: System, scales: Scales) -> None:
        super().__init__(system)
        self.scales = scales
        # P sees a successor in units of the prior's width. Where that is zero, any small unit will do.
        self.offset_unit = np.maximum(scales.prior_width, 1e-3 * system.state_range)
        (low, high), inset = error_bounds(system).walls, scales.estimate_error - system.margin
        self._walls = self.normal(low + inset)[:, None], self.normal(high - inset)[:, None]
        self._unit = 2 * UNIT * (system.scale / system.state_range)[:, None]

    def encode_pair(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([self.encode(x), self.encode_action(u)], 1)

    def constraint(self, x: np.ndarray) -> np.ndarray:
        """h: at most zero where every state that could give this reading is allowed."""
        # Rows of the transpose are long, and NumPy reduces over long rows far faster than over short ones.
        normal = np.ascontiguousarray(self.normal(x).T)
        margin = (np.maximum(self._walls[0] - normal, normal - self._walls[1]) / self._unit).max(0)
        if self._largest is not None:
            margin = np.maximum(margin, self._largest(x))
        elif len(self.scales.constraint):
            own = (self.system.constraints(x) + self.scales.constraint_noise) / self.scales.constraint
            margin = np.maximum(margin, own.max(1))
        return np.fmin(np.maximum(margin, -1 / UNIT), CEILING)  # NaN counts as a violation

    def constraint_over(self, middle: np.ndarray, half: np.ndarray, ball: np.ndarray | None = None) -> np.ndarray:
        """A bound on the user's constraints over whole sets, in margins: an obstacle can lie between the corners."""
        (places, share, weights), system = self._tiling, self.system
        values, noise, unit = system.traced_constraints, self.scales.constraint_noise, self.scales.constraint
        if (largest := self._largest) is not None:  # it is in margins already, and as steep as its steepest term
            values, weights = lambda x: largest(x)[:, None], (weights / unit[:, None]).max(0, keepdims=True)
            noise, unit = np.zeros(1), np.ones(1)
        tiles = values(system.wrap((middle + half * places[:, None]).reshape(-1, system.n)))
        bound = tiles.reshape(len(places), len(middle), -1).max(0) + np.sqrt((half * share) ** 2 @ weights.T**2)
        if ball is not None:  # slopes that were measured are by axis, and given ones already bound every direction
            steepest = np.linalg.norm(weights, axis=1) if system.constraint_slope is None else weights.max(1)
            bound = np.fmin(bound, values(ball[:, :-1]) + ball[:, -1:] * steepest)
        return np.fmin(((bound + noise) / unit).max(1), CEILING)

    @cached_property
    def _largest(self) -> StateFunction | None:
        """The largest of the user's constraints in margins, if they have many terms."""
        if (many := self.system.many_terms) is not None:
            return many.scaled(self.scales.constraint_noise, self.scales.constraint)
        return self._largest_untraced if len(self.scales.constraint) > FEW else None

    def _largest_untraced(self, x: np.ndarray) -> np.ndarray:
        noise, unit = self.scales.constraint_noise, self.scales.constraint
        margins = (((self.system.constraints(rows) + noise) / unit).max(1) for rows in in_batches(x) if len(rows))
        return np.concatenate([np.empty(0), *margins])

    @cached_property
    def _tiling(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Middles and half-widths of tiles that fill [-1, 1]^n, and the constraints' slopes, given or measured."""
        system, weights = self.system, self.system.constraint_slope
        if weights is None:
            x = system.probe(4096)[0]
            order = np.abs(system.traced_constraints(x)).argsort(0)
            np.put_along_axis(nearest := np.zeros(order.shape, bool), order[:256], True, 0)
            steepest = [each.max(0, initial=0, where=nearest[rows, :, None]) for rows, each in _gradients(system, x)]
            weights = 1.1 * np.max(steepest, 0)
        matters = weights.any(0) & (self.scales.prior_width > 0)
        parts = np.where(matters, 3 if matters.sum() <= 3 else 2 if matters.sum() <= 5 else 1, 1)
        return np.array(list(product(*((2 * np.arange(k) + 1) / k - 1 for k in parts)))), 1 / parts, weights

    def start(self, x: np.ndarray) -> np.ndarray:
        """s: at most zero in the safe start, and -1 at its deepest."""
        return np.fmin(depth_of(self.system, x) / self.scales.start_depth - TOLERANCE, CEILING)


def _gradients(system: System, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows, and the sizes of the constraints' slopes there: shape (rows, k, n)."""
    for rows in (slice(first, first + _ROWS) for first in range(0, len(x), _ROWS)):
        yield rows, np.abs(slopes(system.traced_constraints, x[rows], 1e-3 * system.state_range))
