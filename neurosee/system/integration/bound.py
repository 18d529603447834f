"""Two bounds on the error of Runge-Kutta substeps from a box of states, actions and parameters. They sample nothing.

Let B be a box that holds the true path and every stage of the method. On B, |f| <= F, and for any two states

    f(p) - f(q) = A (p - q) ± (Δ |p - q| + w),        L = |A| + Δ,

where w is what may jump. Let h be a substep, and E the error before it.

**By variation of constants.** For A alone the method's error is at most h⁵ |A|⁴ exp(h|A|) F / 120. What is left of f is
integrated by Simpson's weights, which move each instant to a stage that is 5h/36 away on average. A stage is within
E + hV/2 of the path on average, where V bounds the change of f between them. So a substep adds

    Δ (5h²F/36 + hE + h²V/2) + hw + h (exp(h|A|) - I) (Δ (E + hF) + w),

whose last term is for A's action on that remainder. The error so far grows by exp(hA) at most.

**By monotony.** A jump adds dt·w however short the substeps are. But dry friction never rises with its own speed. The
stages lie within δ = hF of the method's own path. So once a state's error is over its δ, the true state is on the same
side of every stage, and such a jump can only shrink the error. With M the largest signed slopes, Z = max(E, δ) then
grows no faster than M (Z + δ) + w.
"""

from dataclasses import dataclass

import numpy as np

from neurosee.sets.slopes import Mode, Variation, variation
from neurosee.sets.tape import Tape

_INFLATIONS, _INFLATION = 8, 0.1
_SQUARINGS = 7


@dataclass(frozen=True)
class Bounds:
    """For a batch of boxes."""

    error: np.ndarray  # (boxes, n); infinite where there is no bound
    by_kinks: np.ndarray  # the same for the terms that kinks, jumps and steep parts add to those of a smooth system
    kinked: np.ndarray  # whether the path may meet a kink or a jump
    steep: np.ndarray
    lost: np.ndarray  # whether no box was found that holds the path


@np.errstate(all="ignore")
def error_bounds(rates: Tape, low: np.ndarray, high: np.ndarray, dt: float, substeps: int) -> Bounds:
    n, h = len(rates.outputs), dt / substeps
    paths = _enclosure(rates, low, high, h, substeps)
    plain = variation(rates, *paths, n)
    errors, lost = _by_constants(plain, h, substeps), ~np.isfinite(plain.high - plain.low).all(1)
    if (rough := (plain.kinked | plain.steep) & ~lost).any():
        coarse = variation(rates, paths[0][rough], paths[1][rough], n, Mode.STEEP_AS_JUMPS)
        signed = variation(rates, paths[0][rough], paths[1][rough], n, Mode.SIGNED)
        others = np.fmin(_by_constants(coarse, h, substeps), _by_monotony(coarse, signed, h, dt))
        errors[:, rough] = np.fmin(errors[:, rough], others)
    whole, by_kinks = np.where(lost[:, None] | np.isnan(errors), np.inf, errors * (1 + 1e-6))
    return Bounds(whole, by_kinks, plain.kinked & ~lost, plain.steep & ~lost, lost)


def _enclosure(
    rates: Tape, low: np.ndarray, high: np.ndarray, h: float, substeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """B, or NaN. If X + [0, h] f(G) lies in a guess G, then so do the path and the stages from X (Picard)."""
    n, (start_low, start_high) = len(rates.outputs), (low.copy(), high.copy())
    whole_low, whole_high = low.copy(), high.copy()
    down, up = np.zeros((2, len(low), n))  # the guess reaches so far beyond X
    least, most = np.zeros((2, len(low), n))
    for _ in range(substeps):
        rows = np.flatnonzero(np.isfinite(start_high - start_low).all(1))
        for _ in range(_INFLATIONS):
            guess_low, guess_high = start_low[rows], start_high[rows]
            guess_low[:, :n] -= down[rows]
            guess_high[:, :n] += up[rows]
            found = variation(rates, guess_low, guess_high, 0)
            least[rows], most[rows] = h * found.low, h * found.high
            held = ((-least[rows] <= down[rows]) & (most[rows] <= up[rows])).all(1)
            spare = _INFLATION * (np.maximum(most[rows], 0) - np.minimum(least[rows], 0))
            down[rows], up[rows] = np.maximum(-least[rows], 0) + spare, np.maximum(most[rows], 0) + spare
            if not len(rows := rows[~held]):
                break
        least[rows] = most[rows] = np.nan
        whole_low[:, :n] = np.minimum(whole_low[:, :n], start_low[:, :n] + np.minimum(least, 0))
        whole_high[:, :n] = np.maximum(whole_high[:, :n], start_high[:, :n] + np.maximum(most, 0))
        start_low[:, :n] += least
        start_high[:, :n] += most
    return whole_low, whole_high


def _by_constants(f: Variation, h: float, substeps: int) -> np.ndarray:
    """The whole error, and then the part that is left with the bends for Δ and without the linear system's own."""
    speed, jump = np.maximum(-f.low, f.high)[..., None], f.jump[..., None]
    linear, spread = (f.least + f.most) / 2, (f.most - f.least) / 2
    size, own = np.abs(linear), np.eye(linear.shape[1], dtype=bool)
    growth, carried = _exponential(h * size), _exponential(h * np.where(own, np.maximum(linear, 0), size))
    truncation = h**5 / 120 * np.abs(np.linalg.matrix_power(linear, 4)) @ growth @ speed
    delta, truncation = np.stack([spread, f.bend]), np.stack([truncation, 0 * speed])
    error = 0 * truncation
    for _ in range(substeps):
        apart = error + h * speed
        change = np.minimum((f.high - f.low)[..., None], (size + spread) @ apart + jump)
        quadrature = delta @ (5 / 36 * h * h * speed + h * h / 2 * change) + h * (spread @ error + jump)
        error = carried @ error + truncation + quadrature + h * (growth - own) @ (delta @ apart + jump)
    return error[..., 0]


def _by_monotony(f: Variation, signed: Variation, h: float, dt: float) -> np.ndarray:
    """A state takes the signed slopes if it jumps and they are finite. Only such a state's error begins at δ."""
    delta, own = h * (np.maximum(f.high, 0) - np.minimum(f.low, 0)), np.eye(f.low.shape[1], dtype=bool)
    slopes = np.where(own, np.maximum(signed.most, 0), signed.steepest)
    monotone = (f.jump > 0) & np.isfinite(slopes).all(2)
    growth = _exponential(dt * np.where(monotone[..., None], slopes, f.steepest))
    return (growth @ (delta + np.where(monotone, delta, dt * f.jump))[..., None])[..., 0] - delta


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """A bound on exp(M) for M >= 0, or NaN. Term by term, (I - M/k)⁻ᵏ is the larger series, where it converges."""
    identity, finite = np.eye(matrices.shape[1]), np.isfinite(matrices).all((1, 2))
    step = np.where(finite[:, None, None], matrices, 0) / 2**_SQUARINGS
    finite &= np.abs(np.linalg.eigvals(step)).max(1, initial=0) < 0.5
    power = np.abs(np.linalg.inv(identity - np.where(finite[:, None, None], step, 0)))
    return np.where(finite[:, None, None], np.linalg.matrix_power(power, 2**_SQUARINGS), np.nan)
