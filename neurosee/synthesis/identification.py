"""Contracts the parameters' region for as long as that helps, and picks the tightest of the proved bounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.parameter_bounds import Evidence, allowed_outputs, contracted, slabs_of_steps, slabs_of_windows
from neurosee.proof.windows import Linearisation
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.polytope import Slabs
from neurosee.synthesis.estimator import ends_along, ends_within, estimator_of
from neurosee.synthesis.frames import tight_frame
from neurosee.synthesis.refutation import refutation
from neurosee.synthesis.windows import chosen_windows
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings
from neurosee.system.transitions import Transitions

_PASSES, _PROGRESS = 24, 0.9  # a pass that leaves more of the width than this has stalled
_MOST_PIECES = 64
_WIDER = 1.15  # a frame whose long edges widen the bounds on a step by more is not taken
_EDGES = 0.5  # the weight of the parameters' own ranges, beside their effect


def narrowed(problem: Problem, data: Transitions) -> Problem:
    """`problem` with the parameters that `data` leave, if it has any. Raises RefutedError if they leave none."""
    if (found := narrowed_by_steps(problem, data)) is None:
        raise refutation(problem, data)
    return found


def narrowed_by_steps(problem: Problem, data: Transitions) -> Problem | None:
    """The same, with None if they leave none."""
    prior = problem.prior
    if not isinstance(prior, ParametricPrior) or not len(data):
        return problem
    evidence = partial(slabs_of_steps, problem, data)
    if (found := _contracted(problem, prior, lambda _: evidence)) is None:
        return None
    prior, _, pieces = found
    middle, normals = prior.nominal(data.x, data.u), _effects(problem, prior, prior.region, data.pairs)
    unit = _unit(problem, prior)
    below, above = (((end - middle) / unit).ravel() for end in allowed_outputs(problem, prior, data, middle))
    slabs = Slabs(normals, above, -below, np.zeros_like(above))
    return problem.replace(prior=prior.within(_tightened(problem, prior, evidence, slabs, pieces)))


def narrowed_by_readings(problem: Problem, readings: Readings) -> Problem | None:
    """The same for a problem with a sensor. None if the readings are ruled out."""
    prior = problem.prior

    def evidence_for(prior: ParametricPrior) -> Evidence | None:
        """Fewer parameters leave smaller boxes of states, and those narrower slabs."""
        estimate = partial(ends_within, estimator_of(problem.replace(prior=prior)), readings)
        if len(ends := estimate(prior.region)) < len(readings):
            return None
        windows = chosen_windows(Linearisation.of(problem, prior, readings, ends), readings)
        return partial(slabs_of_windows, problem, readings, estimate, windows)

    if not (isinstance(prior, ParametricPrior) and prior.region.generators.size and readings.follows.any()):
        return problem if len(ends_along(problem, readings)) == len(readings) else None
    if (found := _contracted(problem, prior, evidence_for)) is None:
        return None
    prior, evidence, pieces = found
    return problem.replace(prior=prior.within(_tightened(problem, prior, evidence, evidence(prior), pieces)))


def _contracted(
    problem: Problem, prior: ParametricPrior, evidence_for: Callable[[ParametricPrior], Evidence | None]
) -> tuple[ParametricPrior, Evidence, int] | None:
    """With the last evidence, and the pieces that it took. None if nothing is left."""
    width, pieces = partial(_width, problem, prior), 1
    for _ in range(_PASSES):
        if (evidence := evidence_for(prior)) is None:
            return None
        candidates, curved = contracted(prior, evidence, pieces)
        if not candidates:
            return None
        before, prior = width(prior.region), prior.within(min(candidates, key=width))
        if not width(prior.region) < _PROGRESS * before:
            if not curved or pieces >= _MOST_PIECES:
                break
            pieces *= 8
    assert evidence is not None
    return prior, evidence, pieces


def _width(problem: Problem, prior: ParametricPrior, region: ParameterSet) -> float:
    """Of the bounds on a step over this region, remainders and all."""
    radius = prior.within(region).image(*problem.probe(128)).radius
    return float(np.nan_to_num(radius / problem.state_range, nan=np.inf).mean())


def _unit(problem: Problem, prior: ParametricPrior) -> np.ndarray:
    return prior.width.usual + prior.step.error + error_bounds(problem).scatter + 1e-4 * problem.state_range


def _effects(problem: Problem, prior: ParametricPrior, of: ParameterSet, pairs: np.ndarray) -> np.ndarray:
    """Of each generator on each pair's next states, in units of their errors."""
    steps, unit = 1e-3 * of.generators.T, _unit(problem, prior)
    ends = [[prior.step.function(beside(pairs, of.centre + side * step)) for step in steps] for side in (1, -1)]
    effects = np.subtract(ends[0], ends[1]).reshape(len(steps), len(pairs), problem.n) / 2e-3 / unit
    return np.nan_to_num(effects, posinf=0, neginf=0).reshape(len(steps), len(pairs) * problem.n).T


def _tightened(problem: Problem, prior: ParametricPrior, evidence: Evidence, slabs: Slabs, pieces: int) -> ParameterSet:
    """The region in a frame of its own, if its corners then move the next state less: tubes pay for each corner.

    The `slabs` only guide the choice of that frame.
    """
    region, pairs = prior.region, np.hstack(problem.probe(128))
    if region.generators.shape[1] < 2:
        return region
    polytope = slabs.polytope(region.generators, region.high - region.centre, region.centre - region.low)
    uses = _effects(problem, prior, region, pairs)
    # A long edge costs remainders even where it has no effect to first order.
    edges = region.generators / (prior.model.high - prior.model.low + 1e-300)[:, None]
    uses = np.vstack([uses, _EDGES * np.abs(uses).sum() / (np.abs(edges).sum() + 1e-300) * edges])
    regions = contracted(prior, evidence, pieces, tight_frame(polytope, uses))[0]
    widest = _WIDER * _width(problem, prior, region)
    regions = [each for each in regions if _width(problem, prior, each) <= widest]
    return min([region, *regions], key=lambda each: np.abs(_effects(problem, prior, each, pairs)).sum())
