"""Set-membership identification: bounds on the parameters that no observation contradicts.

Over a region, the model at an observed pair is linear in the parameters to within a bounded remainder. An observation
therefore confines them to a slab, and linear programs bound what all the slabs leave. Every step only widens the slabs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neurosee.proof.error_bounds import error_bounds, slack_holds_noise
from neurosee.proof.windows import Linearisation, Windows
from neurosee.sets.affine import Zonotopes
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.polytope import Polytope, Slabs
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_MOST_HALVINGS = 24
Evidence = Callable[[ParametricPrior], Slabs]  # what the data allow of a prior's region


@dataclass(frozen=True)
class _Piece:
    """What the data leave of the part of a region at ξ = offset + scale η."""

    offset: np.ndarray
    polytope: Polytope  # in η
    information: np.ndarray  # large along the ξ that the data pin down
    curved: bool  # whether its remainders widen the slabs much


def _noise_is_enclosed(system: System, prior: ParametricPrior) -> bool:
    """Where the model has no slope, a bound on the noise that it carries is loose, or there is none. Each observation
    is then given its own."""
    traced = not prior.step.function.untraced and system.residual_of is system.prior
    return traced and not error_bounds(system).carried.by_slope and not slack_holds_noise(system)


def _image(system: System, prior: ParametricPrior, data: Transitions) -> Zonotopes:
    """The model's outputs at the observations, over the prior's region."""
    if not _noise_is_enclosed(system, prior):
        return prior.image(data.x, data.u)
    image = prior.image(data.x, data.u, system.noise)
    by_region, by_noise = np.split(image.generators, [prior.region.generators.shape[1]], 2)
    return Zonotopes(image.centre, by_region, image.error + np.abs(by_noise).sum(2))


def slabs_of_steps(system: System, data: Transitions, prior: ParametricPrior) -> Slabs:
    """One for each observation and state, in the ξ of the prior's region."""
    image = _image(system, prior, data)
    low, high = allowed_outputs(system, prior, data, image.centre)
    if _noise_is_enclosed(system, prior):
        low, high = low + error_bounds(system).carried.inside, high - error_bounds(system).carried.inside
    # An angle that may have gone round either way says nothing.
    error = np.where(system.angles & (image.radius + high - low > system.state_range / 2), np.inf, image.error)
    above, below = high - image.centre + error, image.centre - low + error
    normals = image.generators.reshape(error.size, image.generators.shape[2])
    remainder = np.maximum(error - prior.by_signals(data.pairs), 0)
    return Slabs(normals, above.ravel(), below.ravel(), remainder.ravel())


def slabs_of_windows(
    system: System,
    readings: Readings,
    estimate: Callable[[ParameterSet], np.ndarray],
    windows: list[Windows],
    prior: ParametricPrior,
) -> Slabs:
    """The same from readings. `estimate` bounds the states for a region, up to a reading that it rules out."""
    if len(ends := estimate(prior.region)) < len(readings):
        return Slabs(np.zeros((1, prior.region.generators.shape[1])), -np.ones(1), -np.ones(1), np.zeros(1))
    forms = Linearisation.of(system, prior, readings, ends)
    return Slabs.join(*(each.slabs(forms, readings.follows) for each in windows))


@np.errstate(invalid="ignore", divide="ignore")
def _piece(prior: ParametricPrior, evidence: Evidence, offset: np.ndarray, scale: np.ndarray) -> _Piece:
    region = prior.region
    centre, spans = region.pieces(offset, scale)
    slabs = evidence(prior.within(ParameterSet(region.low, region.high, centre, spans)))
    polytope, width = slabs.polytope(spans, region.high - centre, centre - region.low), slabs.above + slabs.below
    polytope.support(np.ones(len(scale)))  # which shows whether it is empty
    telling = np.nan_to_num(slabs.normals / scale / width[:, None], posinf=0, neginf=0)
    widening = np.quantile(np.nan_to_num(slabs.remainder / (width - 2 * slabs.remainder), nan=1, posinf=1), 0.9)
    return _Piece(offset, polytope, telling.T @ telling * len(prior.step.error) / len(width), bool(widening > 0.1))


def contracted(
    prior: ParametricPrior, evidence: Evidence, budget: int, frame: np.ndarray | None = None
) -> tuple[list[ParameterSet], bool]:
    """Regions that each hold all that `evidence` leaves of the prior's; and whether remainders stand in the way.

    A remainder falls with the square of a piece's size, so those that are not ruled out are halved, within a budget.
    """
    region = prior.region
    size = region.generators.shape[1]
    offsets, scale = [np.zeros(size)], np.ones(size)
    for _ in range(_MOST_HALVINGS):
        kept = [piece for at in offsets if not (piece := _piece(prior, evidence, at, scale)).polytope.empty]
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
    regions = [ParameterSet.box(low, high)]
    for normals, (least, most) in zip(frames, along, strict=True):
        axes = region.generators @ np.linalg.inv(normals)
        regions.append(ParameterSet(low, high, region.centre + axes @ (least + most) / 2, axes * (most - least) / 2))
    return regions, curved


def allowed_outputs(system: System, prior: ParametricPrior, data: Transitions, near: np.ndarray) -> Ends:
    """What each observation allows of the model's own output."""
    errors = error_bounds(system)
    low, high = errors.dynamics(system.wrap(data.successor, near))
    behind_reading = (np.eye(system.n + system.m, system.n) * errors.noise)[None]
    error = prior.width.within(data.pairs, behind_reading) + prior.step.error + errors.padding + errors.rounding
    return low - error, high + error
