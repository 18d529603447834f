"""Where there is no Chebyshev model, as at a kink: a model that is linear in its parameters, with a bounded remainder.

With θ = centre + generators ξ and d = pair - equilibrium,

    model(pair, θ) = model(pair, centre) + T ((D + E d) ξ + R(pair, ξ))

defines R, whatever D, E and the basis T are. T's first axes are those along which the parameters act most. By the mean
value theorem |R| <= max |R(equilibrium, ξ)| + max |∂R/∂pair| |d|, over the limits and the parameters' region. The slope
is smaller near the equilibrium, so it is bounded on nested boxes about that, each cut into many small tiles.
"""

from collections.abc import Callable

import casadi
import numpy as np

from neurosee.proof.guard_data import Channels
from neurosee.sets.affine import enclose
from neurosee.sets.polynomials import Polynomials
from neurosee.sets.tape import Tape
from neurosee.sets.tiles import tiles
from neurosee.sets.unknowns import without_unknowns
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends
from neurosee.system.system import System

_HALVINGS, _SHARES = 14, np.array([0.08, 0.16, 0.28, 0.45, 0.7, 1])
_MATTERS = 1.05  # an axis that raises the slopes by less is left whole in every box
_NEGLIGIBLE = 0.01  # of an output's other errors: smaller terms of E are left to R


def linearised(system: System, equilibrium: np.ndarray, error: np.ndarray) -> tuple[Polynomials, Channels] | None:
    """Nothing for each state, and (D + E d) ξ for each channel, in d and ξ; and R's bound. None if it has none.

    `error` is a step's without R.
    """
    prior = system.prior
    assert isinstance(prior, ParametricPrior)
    function, region, n, size = prior.step.function, prior.region, system.n, len(equilibrium)
    if function.jumps or function.is_long or not (q := region.generators.shape[1]):
        return None
    pair, xi = casadi.SX.sym("pair", size), casadi.SX.sym("xi", q)
    low, high = np.append(system.state_low, system.action_low), np.append(system.state_high, system.action_high)
    whole = function.expression(casadi.vertcat(pair, region.centre + casadi.DM(region.generators) @ xi))
    by_xi = casadi.vec(casadi.jacobian(without_unknowns(whole), xi))
    slopes = casadi.Function("slopes", [pair, xi], [by_xi, casadi.jacobian(by_xi, pair)])
    constant, slope = map(np.array, slopes(equilibrium, np.zeros(q)))
    if not np.isfinite(np.append(constant, slope)).all():
        return None
    extent = np.append(1, (high - low) / 2)
    effects = (np.hstack([constant, slope]) * extent).reshape(q, n, -1)
    axes = np.linalg.svd(np.hstack(list(effects)) / error[:, None])[0].T
    # In the channels every other error has the size 1.
    to_channels, axes = axes / error, axes * error
    effects = to_channels @ effects
    terms = np.hstack(list(effects * (np.abs(effects) > _NEGLIGIBLE) / extent))  # for each ξ, times 1 and then each d
    linear = casadi.sparsify(casadi.DM(terms)) @ casadi.kron(xi, casadi.vertcat(1, pair - equilibrium))
    middle = function.expression(casadi.vertcat(pair, region.centre))
    remainder = casadi.DM(to_channels) @ (whole - middle) - linear
    level, steepest, whole_axes = _on_tiles(casadi.vertcat(pair, xi), remainder, equilibrium, (low, high))
    if not np.isfinite(np.append(level, steepest)).all():
        return None
    room = np.where(
        whole_axes, np.inf, np.maximum(np.minimum(high - equilibrium, equilibrium - low), 1e-9 * (high - low))
    )
    degrees = np.hstack([np.tile(np.eye(1 + size, size, -1), (q, 1)), np.repeat(np.eye(q), 1 + size, 0)])
    polynomials = Polynomials(degrees.astype(int), np.pad(terms, ((n, 0), (0, 0))), np.pad(level, (n, 0)))
    return polynomials, Channels(axes, equilibrium, room, np.append(_SHARES[:-1], np.inf), steepest)


def _whole_axes(steepness: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    least = np.full(size, _SHARES[1])
    return np.array([steepness(np.maximum(least, axis)) <= _MATTERS * steepness(least) for axis in np.eye(size)])


def _on_tiles(
    inputs: casadi.SX, remainder: casadi.SX, equilibrium: np.ndarray, ends: Ends
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R's bound at the equilibrium, the slopes of `Channels`, and the axes that are left whole."""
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
    return level, steepest, whole_axes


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
