"""What a window of readings says of the parameters, where nobody knows the states.

Let each state lie in a known box, x = middle + half η, and let the parameters be centre + generators ξ. Over those,

    half' η' = offset + by_state η + by_parameter ξ ± error        misfit = by_reading η ± reading_error

where the misfit is the reading less that of the middle. Weigh a window's readings by any λ, and put each η in terms of
the one before. That leaves the first η, the errors and ξ. The first two are bounded, so ξ lies in a slab.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.sets.affine import Zonotopes
from neurosee.sets.periods import is_periodic
from neurosee.sets.polytope import Slabs
from neurosee.system.function import Function
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.readings import Readings
from neurosee.system.system import System


@dataclass(frozen=True)
class Linearisation:
    """The two equations for each row, the first divided by half'. Where one says nothing, η' or the misfit is free."""

    offset: np.ndarray
    by_state: np.ndarray
    by_parameter: np.ndarray
    error: np.ndarray
    remainder: np.ndarray  # the part of the error that a smaller region would lower
    misfit: np.ndarray
    by_reading: np.ndarray
    reading_error: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, system: System, prior: ParametricPrior, readings: Readings, ends: np.ndarray) -> Self:
        """`ends`, shape (rows, 2, n), hold the states."""
        n, errors, readout, region = system.n, error_bounds(system), system.readout, prior.region
        middle, half = ends.mean(1), (ends[:, 1] - ends[:, 0]) / 2 + errors.rounding
        next_middle, next_half = np.roll(middle, -1, 0), np.roll(half, -1, 0)
        generators = np.zeros((len(middle), n + system.m + len(region.centre), n + region.generators.shape[1]))
        generators[:, :n, :n] = half[:, None] * np.eye(n)
        generators[:, n + system.m :, n:] = region.generators
        pairs = np.hstack([middle, readings.u])
        image = prior.step.function.enclose(beside(pairs, region.centre), generators)
        half_width = prior.width.within(pairs, generators[:, : n + system.m, :n])
        error = image.error + half_width + prior.step.error + errors.disturbance + errors.rounding
        next_half_turn = system.angles & ~(image.radius + error + next_half < system.state_range / 2)
        next_at_stop = (next_middle - next_half <= errors.stops[0]) | (next_middle + next_half >= errors.stops[1])
        silent = _unbounded(system, prior.step.function, system.periods, image, middle, half)
        silent |= next_half_turn | next_at_stop
        silent |= system.uncovered(ends[:, 0], ends[:, 1]).any(1, keepdims=True)
        if prior.width.function is not None:
            silent |= _unbounded(system, prior.width.function, np.zeros(1), image, middle, half) | ~(error < np.inf)
        seen = readout.function.enclose(middle, generators[:, :n, :n])
        reading_error = seen.error + readout.bound
        half_turn = (readout.period > 0) & ~(seen.radius + readout.bound < readout.period / 2)
        unread = _unbounded(system, readout.function, readout.period, seen, middle, half) | half_turn
        misfit = readout.offset(readings.y, seen.centre)
        unread |= ~(np.abs(misfit) <= seen.radius + readout.bound)  # it is lost, or the estimate has taken it for that
        slopes = np.where(silent[..., None], 0, image.generators / next_half[..., None])
        return cls(
            offset=np.where(silent, 0, (system.wrap(image.centre, next_middle) - next_middle) / next_half),
            by_state=slopes[..., :n],
            by_parameter=slopes[..., n:],
            error=np.where(silent, 1, error / next_half),
            remainder=np.where(silent, 0, np.maximum(image.error - prior.by_signals(pairs), 0) / next_half),
            misfit=np.where(unread, 0, misfit),
            by_reading=np.where(unread[..., None], 0, seen.generators),
            reading_error=np.where(unread, readout.bound, reading_error),
        )


def _unbounded(
    system: System, function: Function, periods: np.ndarray, image: Zonotopes, middle: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """For each row and output. Across a wrap-around a function sees another angle, unless it is periodic."""
    crosses = system.angles & ((middle - half < system.state_low) | (middle + half > system.state_high))
    for axis in np.flatnonzero(crosses.any(0)).tolist():
        crosses[:, axis] &= not is_periodic(function.tape, axis, system.state_range[axis], periods)
    return crosses.any(1, keepdims=True) | ~np.isfinite(image.centre + image.radius)


@dataclass(frozen=True)
class Windows:
    """Of one length. Any weights are valid."""

    first: np.ndarray  # each one's first row
    taken: np.ndarray  # the steps after that at which readings are weighed, rising
    weights: np.ndarray  # (windows, slabs, taken, p)

    def slabs(self, forms: Linearisation, follows: np.ndarray) -> Slabs:
        """By going back through each window, with the weights that its later readings put on η."""
        assert follows[self.first[:, None] + np.arange(1, self.taken[-1] + 1)].all()
        count, (n, size) = self.weights.shape[:2], forms.by_parameter.shape[1:]
        on_state, normals = np.zeros((*count, n)), np.zeros((*count, size))
        middle, half, remainder = np.zeros((3, *count))
        weighed = dict(zip(self.taken.tolist(), np.moveaxis(self.weights, 2, 0), strict=True))
        for step in range(self.taken[-1], -1, -1):
            rows = self.first + step
            if step < self.taken[-1]:
                normals += on_state @ forms.by_parameter[rows]
                middle -= _times(on_state, forms.offset[rows])
                half += _times(np.abs(on_state), forms.error[rows])
                remainder += _times(np.abs(on_state), forms.remainder[rows])
                on_state = on_state @ forms.by_state[rows]
            if step in weighed:
                middle += _times(weighed[step], forms.misfit[rows])
                half += _times(np.abs(weighed[step]), forms.reading_error[rows])
                on_state = on_state + weighed[step] @ forms.by_reading[rows]
        half = (half + np.abs(on_state).sum(2)) * (1 + 1e-6)
        return Slabs(normals.reshape(-1, size), (middle + half).ravel(), (half - middle).ravel(), remainder.ravel())


def _times(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (weights @ values[..., None])[..., 0]
