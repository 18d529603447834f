"""Whether a later reading speaks against a suspect one.

That the later one fits the readings before the suspect is not enough: so it does after a real excursion of a state that
the dynamics forget, or after a gust that the bounds of two steps hold. The model is run from the suspect even beyond
the limits. Nothing is assumed of it there, so this is a test of plausibility, and no proof depends on it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.system.prior import Ends
from neurosee.system.system import System

ABSURD = 100  # ranges beyond a state's limits
_NEAR = 0.25  # the same: much further out, a curved model's bounds may be so wide that they hold any reading
_Box = tuple[np.ndarray, np.ndarray]  # middles and half-widths


def placed(system: System, expected: np.ndarray, half: np.ndarray, reading: np.ndarray) -> _Box:
    """Where the plant is if this one reading is true. What it does not show is as in `expected` ± `half`."""
    if system.sensor is None:
        return np.where(np.isnan(reading), expected, reading), np.zeros(system.n)
    readout, scale = system.readout, system.state_range
    offset = np.nan_to_num(readout.offset(reading[: readout.size], readout.function(expected[None])[0]))
    slopes = np.nan_to_num(readout.function.jacobian(expected[None])[0], posinf=0, neginf=0) * scale
    read, half = (readout.state >= 0) & ~np.isnan(reading[: readout.size]), half.copy()
    half[readout.state[read]] = readout.bound[read]
    return expected + scale * (np.linalg.pinv(slopes, 1e-9) @ offset.clip(-1e100, 1e100)), half


def misfit(system: System, x: np.ndarray, half: np.ndarray, actions: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The share of its bound by which each `later` reading misses what the `actions` lead to from x ± half.

    Over 1, it contradicts that state. `actions` has shape (steps, batch, m). It is infinite for a state that cannot be.
    """
    own, (low, high), scale = system.own_n, system.covered, system.state_range
    x = np.hstack([x[:, :own], np.nan_to_num(x[:, own:], posinf=0, neginf=0)])
    least, most = system.possible
    possible = ((x >= least - ABSURD * scale) & (x <= most + ABSURD * scale))[:, :own].all(1)
    shares = np.where(possible, 0.0, np.inf)
    near = np.where(system.angles, x, x.clip(low - _NEAR * scale, high + _NEAR * scale))
    for states, rows in ((near, possible), (x, possible & (x != near).any(1))):
        if (rows := rows & (shares <= 1)).any():
            found = _missed(system, (states[rows], half[rows]), actions[:, rows], later[rows])
            shares[rows] = np.maximum(shares[rows], found)
    return shares


@np.errstate(all="ignore")
def _missed(system: System, box: _Box, actions: np.ndarray, later: np.ndarray) -> np.ndarray:
    own, errors = system.own_reading_size, error_bounds(system)
    try:
        for u in actions:
            box = _image(partial(_stepped, system, u), system.wrap, *box)
        if system.sensor is None:
            offset, bound = system.wrap(system.clamp_reading(later), box[0]) - box[0], box[1] + errors.rounding
        else:
            readout = system.readout
            box = _image(lambda x: (readout.function(x),) * 2, lambda y, near: near + readout.offset(y, near), *box)
            offset, bound = readout.offset(later[:, : readout.size], box[0]), box[1] + readout.bound + readout.rounding
    except (ArithmeticError, LookupError, ValueError):  # the user's model has no value there
        return np.full(len(later), np.inf)
    shares = np.where(np.isfinite(later[:, :own]), np.abs(offset[:, :own]) / bound[:, :own], 0)
    return np.nan_to_num(shares, nan=np.inf).max(1)


def _stepped(system: System, u: np.ndarray, x: np.ndarray) -> Ends:
    return error_bounds(system).under_prior(*system.prior.predict(system.wrap(system.clamp(x)), u)[1:])


def _image(
    ends: Callable[[np.ndarray], Ends], wrap: Callable[..., np.ndarray], x: np.ndarray, half: np.ndarray
) -> _Box:
    """About that of x ± half: each axis adds what it moves the middle by."""
    low, high = ends(x)
    middle, radius = (low + high) / 2, (high - low) / 2
    for axis in np.flatnonzero(half.any(0)).tolist():
        low, high = ends(x + half[:, axis, None] * np.eye(x.shape[1])[axis])
        radius = radius + np.abs(wrap((low + high) / 2, middle) - middle)
    return middle, radius
