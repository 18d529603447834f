"""Contracts the parameters' region for as long as that helps, and picks the tightest of the proved bounds."""

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.parameter_bounds import allowed_outputs, contracted
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.polytope import Polytope
from neurosee.synthesis.frames import snug_frame
from neurosee.synthesis.refutation import refutation
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions

_PASSES, _PROGRESS = 24, 0.9  # a pass that leaves more of the width than this has stalled
_MOST_PIECES = 64
_EDGES = 0.5  # the weight of the parameters' own ranges, beside their effect


def narrowed(problem: Problem, data: Transitions) -> Problem:
    """`problem` with the parameters that `data` leave, if it has any. Raises RefutedError if they leave none."""
    prior = problem.prior
    if not isinstance(prior, ParametricPrior) or not len(data):
        return problem
    x, u = problem.probe(128)

    def width(region: ParameterSet) -> float:
        return float(np.nan_to_num(prior.within(region).image(x, u).radius / problem.state_range, nan=np.inf).mean())

    region, pieces = prior.region, 1
    for _ in range(_PASSES):
        candidates, curved = contracted(problem, prior.within(region), data, pieces)
        if not candidates:
            raise refutation(problem, data)
        before, region = width(region), min(candidates, key=width)
        if not width(region) < _PROGRESS * before:
            if not curved or pieces >= _MOST_PIECES:
                break
            pieces *= 8
    return problem.replace(prior=prior.within(_snug(problem, prior.within(region), data, pieces)))


def _snug(problem: Problem, prior: ParametricPrior, data: Transitions, pieces: int) -> ParameterSet:
    """The region in a frame of its own, if its corners then move the next state less: tubes pay for each corner."""
    region, (x, u), errors = prior.region, problem.probe(128), error_bounds(problem)
    if region.generators.shape[1] < 2:
        return region
    unit = prior.half_width + prior.step.error + errors.scatter + 1e-4 * problem.state_range

    def effects(of: ParameterSet, pairs: np.ndarray) -> np.ndarray:
        steps = 1e-3 * of.generators.T
        ends = [[prior.step.function(beside(pairs, of.centre + side * step)) for step in steps] for side in (1, -1)]
        return np.nan_to_num(np.subtract(ends[0], ends[1]) / 2e-3 / unit, posinf=0, neginf=0).reshape(len(steps), -1).T

    middle, normals = prior.nominal(data.x, data.u), effects(region, data.pairs)
    below, above = (((end - middle) / unit).ravel() for end in allowed_outputs(problem, prior, data, middle))
    polytope = Polytope(
        np.concatenate([normals, -normals, region.generators, -region.generators]),
        np.concatenate([above, -below, region.high - region.centre, region.centre - region.low]),
    )
    uses = effects(region, pairs := np.hstack([x, u]))
    # A long edge costs remainders even where it has no effect to first order.
    edges = region.generators / (prior.model.high - prior.model.low + 1e-300)[:, None]
    uses = np.vstack([uses, _EDGES * np.abs(uses).sum() / (np.abs(edges).sum() + 1e-300) * edges])
    regions = contracted(problem, prior, data, pieces, snug_frame(polytope, uses))[0]
    return min([region, *regions], key=lambda each: np.abs(effects(each, pairs)).sum())
