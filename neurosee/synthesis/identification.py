"""Contracts the parameters' region for as long as that helps, and picks the tightest of the proved bounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurosee.guard.series import ends_along, ends_within
from neurosee.proof.estimator import estimator_of, over_its_limits
from neurosee.proof.parameter_bounds import Evidence, allowed_outputs, contracted, slabs_of_steps, slabs_of_windows
from neurosee.proof.windows import Linearisation
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.polytope import Slabs
from neurosee.synthesis.frames import tight_frame
from neurosee.synthesis.refutation import error_unit, refutation
from neurosee.synthesis.settings import USUAL, NarrowingSettings
from neurosee.synthesis.windows import chosen_windows
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


def narrowed(system: System, data: Transitions) -> System:
    """`system` with the parameters that `data` leave, if it has any. Raises RefutedError if they leave none."""
    if (found := narrowed_by_steps(system, data)) is None:
        raise refutation(system, data)
    return found


def narrowed_by_steps(system: System, data: Transitions, how: NarrowingSettings = USUAL.narrowing) -> System | None:
    """The same, with None if they leave none."""
    if not system.prior.learns or not len(data):
        return system
    evidence = partial(slabs_of_steps, system, data)
    if (found := _contracted(system, lambda _: evidence, how)) is None:
        return None
    prior, _, pieces = found
    middle, normals = prior.nominal(data.x, data.u), _effects(system, prior, prior.region, data.pairs)
    unit = error_unit(system)
    below, above = (((end - middle) / unit).ravel() for end in allowed_outputs(system, prior, data, middle))
    slabs = Slabs(normals, above, -below, np.zeros_like(above))
    return system.within(_tightened(system, prior, evidence, slabs, pieces, how))


def narrowed_by_readings(system: System, readings: Readings, how: NarrowingSettings = USUAL.narrowing) -> System | None:
    """The same for a problem with a sensor. None if the readings are ruled out."""
    wide = system if readings.guarded[readings.follows].all() else over_its_limits(system)
    if (found := _by_windows(wide, readings, how)) is None or wide is system:
        return found
    return system.within(found.prior.region)


def _by_windows(system: System, readings: Readings, how: NarrowingSettings) -> System | None:
    def evidence_for(prior: ParametricPrior) -> Evidence | None:
        """Fewer parameters leave smaller boxes of states, and those narrower slabs."""
        estimate = partial(ends_within, estimator_of(system.replace(prior=prior)), readings)
        if len(ends := estimate(prior.region)) < len(readings):
            return None
        windows = chosen_windows(Linearisation.of(system, prior, readings, ends), readings)
        return partial(slabs_of_windows, system, readings, estimate, windows)

    if not (system.prior.region.generators.size and readings.follows.any()):
        return system if len(ends_along(system, readings)) == len(readings) else None
    if (found := _contracted(system, evidence_for, how)) is None:
        return None
    prior, evidence, pieces = found
    return system.within(_tightened(system, prior, evidence, evidence(prior), pieces, how))


def _contracted(
    system: System, evidence_for: Callable[[ParametricPrior], Evidence | None], how: NarrowingSettings
) -> tuple[ParametricPrior, Evidence, int] | None:
    """With the last evidence, and the pieces that it took. None if nothing is left."""
    prior = system.parametric
    width, pieces = partial(_width, system, prior), 1
    for _ in range(how.passes):
        if (evidence := evidence_for(prior)) is None:
            return None
        candidates, curved = contracted(prior, evidence, pieces)
        if not candidates:
            return None
        before, prior = width(prior.region), prior.within(min(candidates, key=width))
        if not width(prior.region) < how.progress * before:
            if not curved or pieces >= how.most_pieces:
                break
            pieces *= 8
    assert evidence is not None
    return prior, evidence, pieces


def _width(system: System, prior: ParametricPrior, region: ParameterSet) -> float:
    """Of the bounds on a step over this region, remainders and all."""
    radius = prior.within(region).image(*system.probe(128)).radius
    return float(np.nan_to_num(radius / system.state_range, nan=np.inf).mean())


def _effects(system: System, prior: ParametricPrior, of: ParameterSet, pairs: np.ndarray) -> np.ndarray:
    """Of each generator on each pair's next states, in units of their errors."""
    steps, unit = 1e-3 * of.generators.T, error_unit(system)
    ends = [[prior.step.function(beside(pairs, of.centre + side * step)) for step in steps] for side in (1, -1)]
    effects = np.subtract(ends[0], ends[1]).reshape(len(steps), len(pairs), system.n) / 2e-3 / unit
    return np.nan_to_num(effects, posinf=0, neginf=0).reshape(len(steps), len(pairs) * system.n).T


def _tightened(
    system: System, prior: ParametricPrior, evidence: Evidence, slabs: Slabs, pieces: int, how: NarrowingSettings
) -> ParameterSet:
    """The region in a frame of its own, if its corners then move the next state less: tubes pay for each corner.

    The `slabs` only guide the choice of that frame.
    """
    region, pairs = prior.region, np.hstack(system.probe(128))
    if region.generators.shape[1] < 2:
        return region
    polytope = slabs.polytope(region.generators, region.high - region.centre, region.centre - region.low)
    uses = _effects(system, prior, region, pairs)
    # A long edge costs remainders even where it has no effect to first order.
    edges = region.generators / (prior.model.high - prior.model.low + 1e-300)[:, None]
    uses = np.vstack([uses, how.edges * np.abs(uses).sum() / (np.abs(edges).sum() + 1e-300) * edges])
    regions = contracted(prior, evidence, pieces, tight_frame(polytope, uses))[0]
    widest = how.wider * _width(system, prior, region)
    regions = [each for each in regions if _width(system, prior, each) <= widest]
    return min([region, *regions], key=lambda each: np.abs(_effects(system, prior, each, pairs)).sum())
