"""The box over which a zone is learned and measured. It is the state limits, unless some are infinite or very far."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import batch
from neurosee.errors import InputError
from neurosee.system.modelled import ModelledPrior
from neurosee.system.prior import Ends, Prior

_LARGE, _FAR = 1e5, 1000  # a limit of this size is as good as none, if the states stay so many times nearer
_PATHS, _STEPS, _SUBSTEPS = 32, 100, 8


def checked_workspace(given: ArrayLike, limits: Ends, angles: np.ndarray) -> Ends:
    low, high = batch(given, 2, "workspace, a (low, high) pair for each state,").T.copy()
    if len(low) != len(angles) or not ((limits[0] <= low) & (low < high) & (high <= limits[1])).all():
        raise InputError(f"workspace needs low < high within the limits of each of the {len(angles)} states")
    if (angles & ((low != limits[0]) | (high != limits[1]))).any():
        raise InputError("an angle's workspace is its whole period: give it the same ends as in state_limits")
    return low, high


def needs_workspace(limits: Ends) -> bool:
    return bool((np.abs(limits) >= _LARGE).any())


def default_workspace(
    limits: Ends, prior: Prior, actions: Ends, clamped: np.ndarray, angles: np.ndarray, start: np.ndarray | None
) -> Ends:
    """Where a limit is missing, twice as far as extreme actions take the nominal model in a hundred steps."""
    (low, high), remote = limits, np.abs(limits) >= _LARGE
    if start is None:
        start = np.where(remote.any(0), np.clip(0, low, high), np.sum(np.where(remote, 0, limits), 0) / 2)
    visited = start[None]
    with suppress(Exception):  # whatever is wrong with the model has its own message later
        visited = _visited(limits, prior, actions, clamped, angles, start)
    ends = np.vstack([visited, np.where(remote, start, limits)])
    spread = np.ptp(ends, axis=0)
    missing = np.isinf(limits) | (remote & (high - low > _FAR * spread) & (spread > 0) & ~angles)
    spare = np.where(spread > 0, spread / 2, 1.0)
    least, most = _rounded(ends.min(0) - spare, spare, np.floor), _rounded(ends.max(0) + spare, spare, np.ceil)
    return np.where(missing[0], np.maximum(least, low), low), np.where(missing[1], np.minimum(most, high), high)


@np.errstate(all="ignore")
def _visited(
    limits: Ends, prior: Prior, actions: Ends, clamped: np.ndarray, angles: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """A path ends where it leaves a limit."""
    rng, x, visited = np.random.default_rng(0), np.tile(start, (_PATHS, 1)), [start[None]]
    holds, going = np.geomspace(1, _STEPS, _PATHS // 2).astype(int)[:, None], np.ones(_PATHS, bool)
    upper = np.zeros((_PATHS // 2, len(actions[0])), bool)
    for step in range(_STEPS):
        upper = np.where(step % holds == 0, rng.random(upper.shape) < 0.5, upper)
        u = np.where(np.vstack([upper, ~upper]), *actions)  # each path has its mirror image
        if isinstance(prior, ModelledPrior):
            values = dict(zip(prior.model.ranges, prior.values.tolist(), strict=True))
            moved = np.reshape(prior.model.stepped(x, u, _SUBSTEPS, values), x.shape)
        else:
            moved = prior.nominal(x, u)
        going &= (np.abs(moved) < 1e12).all(1) & ((limits[0] <= moved) & (moved <= limits[1]) | clamped | angles).all(1)
        x = np.where(going[:, None], np.where(angles, moved, np.clip(moved, *limits)), x)
        visited.append(x[going])
    return np.vstack(visited)


def _rounded(values: np.ndarray, spare: np.ndarray, outward: np.ufunc) -> np.ndarray:
    unit = 10 ** np.floor(np.log10(spare))
    return outward(values / unit) * unit
