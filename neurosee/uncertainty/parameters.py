"""Set-membership estimation: every value of the parameters that no observation contradicts.

Over a region, the model at an observed pair is linear in the parameters to within a bounded remainder. An observation
therefore confines them to a slab, and linear programs bound what all the slabs leave. Every step only widens the slabs.
"""

from dataclasses import dataclass

import numpy as np

from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends
from neurosee.system.problem import Problem
from neurosee.system.region import Region
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.allowances import allowances
from neurosee.uncertainty.polytope import Polytope, snug_frame
from neurosee.uncertainty.refutation import allowed_outputs, refutation

_PASSES, _PROGRESS = 24, 0.9  # a pass that leaves more of the width than this has stalled
_EDGES = 0.5  # the weight of the parameters' own ranges, beside their effect
_MOST_PIECES, _MOST_HALVINGS = 64, 24


def parameters_of(problem: Problem) -> dict[str, tuple[float, float]]:
    return problem.prior.parameters if isinstance(problem.prior, ParametricPrior) else {}


def narrowed(problem: Problem, data: Transitions) -> Problem:
    """`problem` with the parameters that `data` leave, if it has any. Raises RefutedError if they leave none."""
    prior = problem.prior
    if not isinstance(prior, ParametricPrior) or not len(data):
        return problem
    x, u = problem.probe(128)

    def width(region: Region) -> float:
        return float(np.nan_to_num(prior.within(region).image(x, u).radius / problem.state_range, nan=np.inf).mean())

    region, pieces = prior.region, 1
    for _ in range(_PASSES):
        candidates, curved = _contracted(problem, prior.within(region), data, pieces)
        if not candidates:
            raise refutation(problem, data)
        before, region = width(region), min(candidates, key=width)
        if not width(region) < _PROGRESS * before:
            if not curved or pieces >= _MOST_PIECES:
                break
            pieces *= 8
    return problem.replace(prior=prior.within(_snug(problem, prior.within(region), data, pieces)))


def _snug(problem: Problem, prior: ParametricPrior, data: Transitions, pieces: int) -> Region:
    """The region in a frame of its own, if its corners then move the next state less: tubes pay for each corner."""
    region, (x, u), allow = prior.region, problem.probe(128), allowances(problem)
    if region.generators.shape[1] < 2:
        return region
    unit = prior.half_width + prior.step.error + allow.scatter + 1e-4 * problem.state_range

    def effects(of: Region, pairs: np.ndarray) -> np.ndarray:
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
    regions = _contracted(problem, prior, data, pieces, snug_frame(polytope, uses))[0]
    return min([region, *regions], key=lambda each: np.abs(effects(each, pairs)).sum())


@dataclass(frozen=True)
class _Piece:
    """What the data leave of the part of a region at ξ = offset + scale η."""

    offset: np.ndarray
    polytope: Polytope  # in η
    information: np.ndarray  # large along the ξ that the data pin down
    curved: bool  # whether its remainders widen the slabs much


def _piece(
    problem: Problem, prior: ParametricPrior, data: Transitions, offset: np.ndarray, scale: np.ndarray
) -> _Piece:
    region = prior.region
    centre, spans = region.pieces(offset, scale)
    image = prior.within(Region(region.low, region.high, centre, spans)).image(data.x, data.u)
    low, high = allowed_outputs(problem, prior, data, image.centre)
    # An angle that may have gone round either way says nothing.
    error = np.where(problem.angles & (image.radius + high - low > problem.state_range / 2), np.inf, image.error)
    normals = image.generators.reshape(error.size, len(scale))
    above, below = (high - image.centre + error).ravel(), (image.centre - low + error).ravel()
    polytope = Polytope(
        np.concatenate([normals, -normals, spans, -spans]),
        np.concatenate([above, below, region.high - centre, centre - region.low]),
    )
    polytope.support(np.ones(len(scale)))  # which shows whether it is empty
    telling = np.nan_to_num(normals / scale / (above + below)[:, None], posinf=0, neginf=0)
    widening = np.quantile(np.nan_to_num(error / (high - low), nan=1, posinf=1), 0.9)
    return _Piece(offset, polytope, telling.T @ telling / len(data), bool(widening > 0.1))


def _contracted(
    problem: Problem, prior: ParametricPrior, data: Transitions, budget: int, frame: np.ndarray | None = None
) -> tuple[list[Region], bool]:
    """Regions that each hold all that `data` leave of the prior's; and whether remainders stand in the way.

    A remainder falls with the square of a piece's size, so those that are not ruled out are halved, within a budget.
    """
    region = prior.region
    size = region.generators.shape[1]
    offsets, scale = [np.zeros(size)], np.ones(size)
    for _ in range(_MOST_HALVINGS):
        kept = [piece for at in offsets if not (piece := _piece(problem, prior, data, at, scale)).polytope.empty]
        curved, last = any(piece.curved for piece in kept), scale
        if not curved or 2 * len(kept) > budget or not size:
            break
        cut = scale / 2 * (np.arange(size) == prior.most_curved(scale))
        offsets, scale = [piece.offset + side * cut for piece in kept for side in (-1, 1)], scale - cut

    def extent(directions: np.ndarray) -> Ends:
        """The least and the most of each row of `directions` times ξ."""

        def most(row: np.ndarray) -> float:
            best = -np.inf
            for piece in sorted(kept, key=lambda piece: -row @ piece.offset):
                if row @ piece.offset + np.abs(row) @ last > best:
                    best = max(best, row @ piece.offset + piece.polytope.support(row * last))
            return best

        rounding = 1e-6 * np.abs(directions).sum(1)  # the truth may be at the very end of a range
        return -np.array([most(-row) for row in directions]) - rounding, [most(row) for row in directions] + rounding

    information = sum((piece.information for piece in kept), np.eye(size))
    order = np.argsort(-np.diag(information))
    sheared = np.linalg.cholesky(information[np.ix_(order, order)]).T[:, order.argsort()]
    frames = (np.eye(size), sheared) if frame is None else (frame,)
    (least, most), *along = (extent(directions) for directions in (region.generators, *frames))
    if all(piece.polytope.empty for piece in kept):
        return [], curved
    low, high = np.clip(region.centre + np.sort([least, most], 0), region.low, region.high)
    regions = [Region.box(low, high)]
    for normals, (least, most) in zip(frames, along, strict=True):
        axes = region.generators @ np.linalg.inv(normals)
        regions.append(Region(low, high, region.centre + axes @ (least + most) / 2, axes * (most - least) / 2))
    return regions, curved
