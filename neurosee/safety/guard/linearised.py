"""A model that is linear in its parameters, in place of one that is not, with a bound on the difference.

Affine arithmetic cannot see a mass cancel above and below a line, so on a wide range it bounds a step far too loosely
for a tube. That work can be done once, on many small tiles. With θ = centre + generators ξ and d = pair - rest,

    model(pair, θ) = model(pair, centre) + (D + E d) ξ + R(pair, ξ)

defines R, whatever D and E are. By the mean value theorem |R| <= max |R(rest, ξ)| + max |∂R/∂pair| |d|, and both
maxima are bounded on tiles that fill the limits and the parameters' region. The slope is bounded a second time near
the rest, where it is smaller.
"""

import casadi
import numpy as np

from neurosee.system.function import tiles
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.tracing.affine import enclose
from neurosee.system.tracing.tape import Tape

_HALVINGS, _NEAR = 16, 0.4
_NEGLIGIBLE = 0.01  # of an output's other errors: smaller terms of E are left to R


def linearised(
    problem: Problem, rest: np.ndarray, pair: casadi.SX, xi: casadi.SX, error: np.ndarray
) -> tuple[casadi.SX, casadi.SX] | None:
    """The model in `pair` and `xi`, and the bound on R. None if there is none. `error` is a step's without R."""
    prior = problem.prior
    assert isinstance(prior, ParametricPrior)
    function, region, n, q = prior.step.function, prior.region, problem.n, xi.numel()
    if function.jumps or not q:
        return None
    low, high = np.append(problem.state_low, problem.action_low), np.append(problem.state_high, problem.action_high)
    whole = function.expression(casadi.vertcat(pair, region.centre + casadi.DM(region.generators) @ xi))
    by_xi = casadi.vec(casadi.jacobian(whole, xi))
    at_rest = casadi.Function("slopes", [pair, xi], [by_xi, casadi.jacobian(by_xi, pair)])
    constant, slope = map(np.array, at_rest(rest, np.zeros(q)))
    small = _NEGLIGIBLE * np.tile(error, q)[:, None]
    constant, slope = constant * (np.abs(constant) > small / 10), slope * (np.abs(slope) * (high - low) / 2 > small)
    offset = pair - rest
    gains = casadi.sparsify(casadi.DM(constant)) + casadi.sparsify(casadi.DM(slope)) @ offset
    model = function.expression(casadi.vertcat(pair, region.centre)) + casadi.reshape(gains, n, q) @ xi
    inputs, remainder, ones = casadi.vertcat(pair, xi), whole - model, np.ones(q)
    level = _largest(
        Tape.of(inputs, remainder), np.append(rest, -ones), np.append(rest, ones), 1 / error, _HALVINGS - 5
    )
    weights = np.outer((high - low) / 2, 1 / error).ravel()
    steepness = Tape.of(inputs, casadi.vec(casadi.jacobian(remainder, pair)))

    def steepest(share: float) -> np.ndarray:
        ends = np.append(rest + share * (low - rest), -ones), np.append(rest + share * (high - rest), ones)
        return _largest(steepness, *ends, weights, _HALVINGS).reshape(-1, n).T

    near, far = steepest(_NEAR), steepest(1)
    if not np.isfinite([level, *near.T, *far.T]).all():
        return None
    # The way from the rest to the pair is in the near box for this share of its length, or more.
    room = np.maximum(np.minimum(high - rest, rest - low), 1e-9 * (high - low))
    scale = casadi.fmax(casadi.mmax(casadi.fabs(offset) / room), _NEAR)
    size, share = casadi.fabs(offset), _NEAR / scale
    beyond = casadi.sparsify(casadi.DM(np.maximum(far - near, 0))) @ size
    return model, level + casadi.sparsify(casadi.DM(near)) @ size + (1 - share) * beyond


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
