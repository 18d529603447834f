"""The guard's estimate along a series of readings, apart from any plan."""

from dataclasses import replace

import numpy as np

from neurosee.guard.kernel import Kernel
from neurosee.proof.estimator import estimator_of
from neurosee.proof.guard_data import GuardData
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tiles import tiles
from neurosee.system.readings import Readings
from neurosee.system.system import System

_MOST_PIECES, _MOST_ROWS = 256, 200_000  # the second is for all the pieces together


def ends_by(kernel: Kernel, readings: Readings) -> np.ndarray:
    """Of the states, shape (rows, 2, n). They stop short of the first reading that the assumptions rule out."""
    return kernel.estimates(readings.y, readings.u, readings.follows, readings.guarded)


def ends_along(system: System, readings: Readings, initial: np.ndarray | None = None) -> np.ndarray:
    """The same under the system's whole region of parameters."""
    return ends_by(Kernel(estimator_of(system, initial)), readings)


def ends_within(estimator: GuardData, readings: Readings, part: ParameterSet) -> np.ndarray:
    """The same for a part of the region that `estimator` was made for."""
    dynamics = estimator.dynamics._replace(parameters=part.centre, spans=part.generators)
    return ends_by(Kernel(estimator._replace(dynamics=dynamics)), readings)


def ends_by_pieces(system: System, readings: Readings, initial: np.ndarray | None) -> np.ndarray:
    """The same, but tighter: the hull of the ends for pieces of the region, each until a reading rules it out."""
    if not (size := system.prior.region.generators.shape[1]):
        return ends_along(system, readings, initial)
    prior, estimator, scale = system.parametric, estimator_of(system, initial), np.ones(size)
    while 2 * len(readings) / scale.prod() <= _MOST_ROWS and scale.prod() * _MOST_PIECES > 1:
        scale[prior.most_curved(scale)] /= 2
    centres, spans = prior.region.pieces(*tiles(1 / scale, round(1 / scale.prod())))
    hull, longest = np.tile([[np.inf], [-np.inf]], (len(readings), 1, system.n)), 0
    for centre in centres:
        ends = ends_within(estimator, readings, replace(prior.region, centre=centre, generators=spans))
        held, longest = hull[: len(ends)], max(longest, len(ends))
        middle, near = ends.mean(1), np.where(held[:, 0] < np.inf, held[:, 0], ends[:, 0])
        ends += (system.wrap(middle, near) - middle)[:, None]
        held[:, 0], held[:, 1] = np.minimum(held[:, 0], ends[:, 0]), np.maximum(held[:, 1], ends[:, 1])
    return hull[:longest]
