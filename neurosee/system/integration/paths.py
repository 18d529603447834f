"""Which bounds an `Ode`'s paths are given: those of its trace, unless they are far looser than what is measured."""

import numpy as np

from neurosee.sets.ranges import Box
from neurosee.sets.refinement import refined
from neurosee.sets.slopes import variation
from neurosee.system.function import Function
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.integration.sampled_paths import Samples
from neurosee.system.integration.traced_paths import cut, traced_paths

# A bound is used if it is within so many times what is measured, and at most this share of a state's range above it.
_LOOSEST, _COSTLIEST = 6, 0.04
_HARMLESS = 0.01  # or if it is itself within this share
_TIGHT, _NEGLIGIBLE = 1.5, 0.001  # a part of the box is cut no further within so many times, plus this share
_REMEMBERED = 64

_FOUND: dict[bytes, PathBounds] = {}


def paths_of(rates: Function, dt: float, n: int, substeps: int) -> PathBounds:
    """From the box that the probe of `rates` fills. So many Runge-Kutta substeps follow it."""
    if rates.untraced:
        return _chosen(rates, dt, n, substeps)
    parts = rates.tape.instructions, rates.tape.outputs, rates.probe, np.array([dt, substeps])
    if (key := b"".join(part.tobytes() for part in parts)) not in _FOUND:
        if len(_FOUND) >= _REMEMBERED:
            _FOUND.clear()
        _FOUND[key] = _chosen(rates, dt, n, substeps)
    return _FOUND[key]


def _chosen(rates: Function, dt: float, n: int, substeps: int) -> PathBounds:
    samples = Samples.of(rates, dt, n, substeps)
    measured, usual, box = samples.bounds(), samples.usual, (rates.probe.min(0), rates.probe.max(0))
    if rates.untraced or rates.is_long:
        return measured
    if (traced := traced_paths(rates.tape, box, _parts(rates, samples, box), dt, substeps, usual)) is None:
        return measured
    seen, bound = (np.minimum(*each.at(usual)) / samples.ranges for each in (measured, traced))
    return traced if (bound <= np.clip(_LOOSEST * seen, _HARMLESS, seen + _COSTLIEST)).all() else measured


def _parts(rates: Function, samples: Samples, box: Box) -> Box:
    """Of the unit cube. They are finest where the trace's slopes are furthest above those that were seen."""
    n, usual, (low, high) = len(samples.usual), samples.usual, np.array(box)
    low[:n], high[:n] = samples.states.min((0, 1)), samples.states.max((0, 1))
    enough = _TIGHT * np.abs(samples.jacobians).max(0) @ usual + 8 / samples.dt * _NEGLIGIBLE * samples.ranges

    @np.errstate(all="ignore")
    def cost(*parts: np.ndarray) -> np.ndarray:
        found = variation(rates.tape, *cut((low, high), (parts[0], parts[1])), n)
        return np.where(np.isfinite(found.high - found.low), found.steepest @ usual / enough, np.inf).max(1)

    return refined(cost, (np.zeros(len(low)), np.ones(len(low))))
