"""Chooses a model that is linear in its parameters, and the tiles on which its remainder is bounded. Any are valid."""

import casadi
import numpy as np

from neurosee.proof.guard_data import Channels
from neurosee.proof.linearised import SHARES, Remainder, sizes_on_tiles
from neurosee.sets.polynomials import Polynomials
from neurosee.sets.tape import Tape
from neurosee.sets.unknowns import without_unknowns
from neurosee.synthesis.settings import ModelSettings
from neurosee.system.prior import Ends
from neurosee.system.system import System


def linearised(
    system: System, equilibrium: np.ndarray, error: np.ndarray, how: ModelSettings
) -> tuple[Polynomials, Channels] | None:
    """As `Remainder.bounded`, with the model's own slopes at the equilibrium. `error` is a step's without R."""
    half_ranges = system.pair_range / 2
    if (line := _line(system, equilibrium, error, half_ranges, how.negligible)) is None:
        return None
    remainder, weights = Remainder(system, equilibrium, *line), np.repeat(half_ranges, system.n)
    whole_axes = _whole_axes(remainder, weights, len(equilibrium), how.matters)
    at_rest = _tiling(remainder.tape, remainder.box(np.zeros(len(equilibrium))), np.ones(system.n), how.halvings - 3)
    tilings = [_tiling(remainder.slopes, box, weights, how.halvings) for box in remainder.boxes(whole_axes)]
    return remainder.bounded(whole_axes, at_rest, tilings)


def _line(
    system: System, equilibrium: np.ndarray, error: np.ndarray, half_ranges: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """T's inverse, whose first channels are those along which the parameters act most; and the terms of D and E."""
    function, region = system.modelled.step.function, system.prior.region
    if function.jumps or function.is_long or not (q := region.generators.shape[1]):
        return None
    pair, xi = casadi.SX.sym("pair", len(equilibrium)), casadi.SX.sym("xi", q)
    whole = function.expression(casadi.vertcat(pair, region.centre + casadi.DM(region.generators) @ xi))
    by_xi = casadi.vec(casadi.jacobian(without_unknowns(whole), xi))
    slopes = casadi.Function("slopes", [pair, xi], [by_xi, casadi.jacobian(by_xi, pair)])
    constant, slope = map(np.array, slopes(equilibrium, np.zeros(q)))
    if not np.isfinite(np.append(constant, slope)).all():
        return None
    extent = np.append(1, half_ranges)
    effects = (np.hstack([constant, slope]) * extent).reshape(q, system.n, -1)
    # In the channels every other error has the size 1.
    to_channels = np.linalg.svd(np.hstack(list(effects)) / error[:, None])[0].T / error
    effects = to_channels @ effects
    return to_channels, np.hstack(list(effects * (np.abs(effects) > negligible) / extent))


def _whole_axes(remainder: Remainder, weights: np.ndarray, size: int, matters: float) -> np.ndarray:
    def steepness(share: np.ndarray) -> float:
        low, high = remainder.box(share)
        places = np.random.default_rng(0).uniform(-1, 2, (256, len(low))).clip(0, 1)
        return float(np.abs(remainder.slopes(low + places * (high - low))).max(0) @ weights)

    least = np.full(size, SHARES[1])
    return np.array([steepness(np.maximum(least, axis)) <= matters * steepness(least) for axis in np.eye(size)])


def _tiling(tape: Tape, box: Ends, weights: np.ndarray, halvings: int) -> np.ndarray:
    """How often each axis is halved. Each time it is the one that lowers the bound most, at some of the corners."""
    size, axes = len(box[0]), np.flatnonzero(box[1] > box[0])
    corners, counts = np.random.default_rng(0).choice([-1.0, 1.0], (64, size)), np.zeros(size, int)

    def bound(tried: np.ndarray) -> float:
        sizes = sizes_on_tiles(tape, box, corners * (1 - 0.5**tried), 0.5**tried)
        return float(np.nan_to_num(sizes, nan=1e100, posinf=1e100).max(0) @ weights)

    for _ in range(halvings):
        bounds = np.array([bound(counts + (np.arange(size) == axis)) for axis in axes])
        counts[axes[np.lexsort((counts[axes], bounds))[0]]] += 1
    return counts
