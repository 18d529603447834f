"""A model that is linear in its parameters, in place of one that is not, with a bound on the difference.

Affine arithmetic cannot see a mass cancel above and below a line, so on a wide range it bounds a step far too loosely
for a tube. That work can be done once, and with more care. With θ = centre + generators ξ and d = pair - equilibrium,

    model(pair, θ) = model(pair, centre) + T ((D + E d) ξ + R(pair, ξ))

defines R, whatever D, E and the basis T are. T's first axes are those along which the parameters act most: a wrong
mass moves every speed, but all together, as a force would, and feedback can undo that. By the mean value theorem
|R| <= max |R(equilibrium, ξ)| + max |∂R/∂pair| |d|, over the limits and the parameters' region. The slope is smaller
near the equilibrium, so it is bounded on nested boxes about that: from R's Taylor model, or else on many small tiles.
"""

from collections.abc import Callable
from math import prod

import casadi
import numpy as np

from neurosee.proof.guard_data import Channels
from neurosee.sets.affine import enclose
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tape import Tape
from neurosee.sets.taylor import polynomials
from neurosee.sets.tiles import tiles
from neurosee.sets.unknowns import without_unknowns
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends
from neurosee.system.problem import Problem

_HALVINGS, _SHARES = 14, np.array([0.08, 0.16, 0.28, 0.45, 0.7, 1])
_MATTERS = 1.05  # an axis that raises the slopes by less is left whole in every box
_SERIES_ERROR = 0.5  # of the other errors: a series that leaves more gives way to tiles
_SERIES_WORK, _PIECE_WORK, _SERIES_HALVINGS = 600_000, 2_000_000, 4
_TERMS, _OBSERVED_TERMS = 24, 64  # that are kept. With a sensor the parameters stay wider, and so does R
_NEGLIGIBLE = 0.01  # of an output's other errors: smaller terms of E are left to R
# Terms of R that join the model; for the others, the level and the slopes of `Channels`; and the whole axes.
Bounds = tuple[casadi.SX, np.ndarray, np.ndarray, np.ndarray]


def linearised(
    problem: Problem, equilibrium: np.ndarray, pair: casadi.SX, xi: casadi.SX, error: np.ndarray
) -> tuple[casadi.SX, Channels] | None:
    """The model at the centre and then D ξ, in `pair` and `xi`; and E with R's bound. None if it has none.

    `error` is a step's without R.
    """
    prior = problem.prior
    assert isinstance(prior, ParametricPrior)
    function, region, n, q = prior.step.function, prior.region, problem.n, xi.numel()
    if function.jumps or not q:
        return None
    low, high = np.append(problem.state_low, problem.action_low), np.append(problem.state_high, problem.action_high)
    whole = function.expression(casadi.vertcat(pair, region.centre + casadi.DM(region.generators) @ xi))
    by_xi = casadi.vec(casadi.jacobian(without_unknowns(whole), xi))
    slopes = casadi.Function("slopes", [pair, xi], [by_xi, casadi.jacobian(by_xi, pair)])
    constant, slope = map(np.array, slopes(equilibrium, np.zeros(q)))
    if not np.isfinite(np.append(constant, slope)).all():
        return None
    effects = np.hstack([constant, slope * (high - low) / 2]).reshape(q, n, -1)
    axes = np.linalg.svd(np.hstack(list(effects)) / error[:, None])[0].T
    # In the channels every other error has the size 1.
    to_channels, axes = axes / error, axes * error
    effects = (to_channels @ effects).reshape(q * n, -1)
    constant, slope = np.split(effects * (np.abs(effects) > _NEGLIGIBLE), [1], 1)
    offset, middle = pair - equilibrium, function.expression(casadi.vertcat(pair, region.centre))
    slope = slope * 2 / (high - low)
    steady, coupled = (
        casadi.reshape(gains, n, q) @ xi
        for gains in (casadi.sparsify(casadi.SX(constant)), casadi.sparsify(casadi.DM(slope)) @ offset)
    )
    inputs, remainder = casadi.vertcat(pair, xi), casadi.DM(to_channels) @ (whole - middle) - steady - coupled
    terms = _TERMS if problem.sensor is None else _OBSERVED_TERMS
    found = _by_series(inputs, remainder, equilibrium, (low, high), region, terms)
    largest, level, steepest, whole_axes = found or _on_tiles(inputs, remainder, equilibrium, (low, high))
    if not np.isfinite(np.append(level, steepest)).all():
        return None
    room = np.where(
        whole_axes, np.inf, np.maximum(np.minimum(high - equilibrium, equilibrium - low), 1e-9 * (high - low))
    )
    parts = (
        axes,
        equilibrium,
        room,
        np.append(_SHARES[:-1], np.inf),
        steepest,
        level,
        slope.reshape(q, n, -1).transpose(1, 0, 2),
    )
    return casadi.vertcat(middle, steady + largest), Channels(*map(np.ascontiguousarray, parts))


def _whole_axes(steepness: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    least = np.full(size, _SHARES[1])
    return np.array([steepness(np.maximum(least, axis)) <= _MATTERS * steepness(least) for axis in np.eye(size)])


def _by_series(
    inputs: casadi.SX, remainder: casadi.SX, equilibrium: np.ndarray, ends: Ends, region: ParameterSet, terms: int
) -> Bounds | None:
    """The largest terms are kept. On each piece of the region, the sum of the others' sizes bounds them.

    Its slopes grow with |d|. A piece that lies outside the parameters' own ranges cannot hold the truth.
    """
    size, q, extent = (
        len(equilibrium),
        inputs.numel() - len(equilibrium),
        np.maximum(ends[1] - equilibrium, equilibrium - ends[0]),
    )
    centre, half = np.pad(equilibrium, (0, q)), np.append(extent, np.ones(q))
    if (whole := polynomials(Tape.of(inputs, remainder), centre, half, _SERIES_WORK)) is None:
        return None
    sizes, z, largest = np.abs(whole.terms), (inputs - centre) / half, casadi.SX.zeros(len(whole.terms))
    for term in np.argsort(-sizes.sum(0))[:terms]:
        kept, factors = sizes[:, term] > _NEGLIGIBLE, np.repeat(np.arange(len(half)), whole.powers[term]).tolist()
        largest += casadi.DM(whole.terms[:, term] * kept) * prod(z[factor] for factor in factors)
        sizes[kept, term] = 0
    scale, in_xi = np.ones(q), whole.powers[:, size:]
    for _ in range(_SERIES_HALVINGS * (sizes.sum() + whole.error.sum() > 1)):
        scale[(sizes.sum(0) * (scale**in_xi).prod(1) @ in_xi**2).argmax()] /= 2
    offsets = tiles(1 / scale, round(1 / scale.prod()))[0]
    middles, spans = region.pieces(offsets, scale)
    reach = np.abs(spans).sum(1) + 1e-9 * np.abs(middles)
    offsets = offsets[((middles + reach >= region.low) & (middles - reach <= region.high)).all(1)]
    tape, pieces = Tape.of(inputs, remainder - largest), []
    for offset in offsets:
        piece = polynomials(tape, np.append(equilibrium, offset), np.append(extent, scale), _PIECE_WORK)
        if piece is None or piece.error.max() > _SERIES_ERROR:
            return None
        pieces.append(piece)
    powers, sizes = pieces[0].powers[:, :size], np.abs([piece.terms for piece in pieces]) * (1 + 1e-6)

    def slopes(share: np.ndarray) -> np.ndarray:
        return (sizes @ (powers * (share**powers).prod(1)[:, None] / share)).max(0) / extent

    whole_axes = _whole_axes(lambda share: float(slopes(share).sum(0) @ extent), size)
    level = (np.array([piece.error for piece in pieces]) + sizes[..., ~powers.any(1)].sum(2)).max(0)
    return largest, level, np.array([slopes(np.maximum(share, whole_axes)) for share in _SHARES]), whole_axes


def _on_tiles(inputs: casadi.SX, remainder: casadi.SX, equilibrium: np.ndarray, ends: Ends) -> Bounds:
    (low, high), n, ones = ends, remainder.numel(), np.ones(inputs.numel() - len(equilibrium))
    at_rest = np.append(equilibrium, -ones), np.append(equilibrium, ones)
    level = _largest(Tape.of(inputs, remainder), *at_rest, np.ones(n), _HALVINGS - 3)
    weights = np.repeat((high - low) / 2, n)
    steepness = Tape.of(inputs, casadi.vec(casadi.jacobian(remainder, inputs[: len(equilibrium)])))

    def box(share: np.ndarray) -> Ends:
        return np.append(equilibrium + share * (low - equilibrium), -ones), np.append(
            equilibrium + share * (high - equilibrium), ones
        )

    def sampled(share: np.ndarray) -> float:
        (first, last), places = box(share), np.random.default_rng(0).uniform(-1, 2, (256, inputs.numel())).clip(0, 1)
        return float(np.abs(steepness(first + places * (last - first))).max(0) @ weights)

    whole_axes = _whole_axes(sampled, len(equilibrium))
    bounds = [_largest(steepness, *box(np.maximum(share, whole_axes)), weights, _HALVINGS) for share in _SHARES]
    steepest = np.maximum.accumulate(bounds).reshape(len(_SHARES), -1, n).transpose(0, 2, 1)
    return casadi.SX.zeros(n), level, steepest, whole_axes


def _largest(tape: Tape, low: np.ndarray, high: np.ndarray, weights: np.ndarray, halvings: int) -> np.ndarray:
    """A bound on each output's size from `low` to `high`. Each halving is of the axis that lowers it most."""
    middle, half = (low + high) / 2, (high - low) / 2
    axes, rng = np.flatnonzero(half), np.random.default_rng(0)

    def bound(places: np.ndarray, scale: np.ndarray) -> np.ndarray:
        image = enclose(tape, middle + places * half, np.diag(scale * half)[None][..., axes])
        return np.abs(image.centre) + image.radius

    corners, scale = rng.choice([-1.0, 1.0], (64, len(half))), np.ones(len(half))
    for _ in range(halvings):
        tried = [scale / np.where(np.arange(len(half)) == axis, 2, 1) for axis in axes]
        sizes = [
            np.nan_to_num(bound(corners * (1 - each), each), nan=1e100, posinf=1e100).max(0) @ weights for each in tried
        ]
        scale = tried[np.lexsort((-scale[axes], sizes))[0]]
    places = tiles((1 / scale) * (half > 0), round(1 / scale.prod()))[0]
    return np.max([bound(part, scale).max(0) for part in np.array_split(places, -(-len(places) // 4096))], 0) * (
        1 + 1e-6
    )
