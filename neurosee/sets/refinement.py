"""A partition of a box that is finest where a bound on its parts is worst."""

from collections.abc import Callable

import numpy as np

from neurosee.sets.domains import Box

_FEW = 8  # the worst parts, on which each axis is tried
_ROUNDS, _PATIENCE, _PROGRESS = 40, 6, 0.97


def refined(cost: Callable[[np.ndarray, np.ndarray], np.ndarray], box: Box, most_parts: int) -> Box:
    """The parts' low and high corners. A part is halved while its `cost` is over 1, for as long as that helps.

    Any partition gives a valid bound, so nothing rests on these choices.
    """
    low, high = box[0][None].astype(float), box[1][None].astype(float)
    axes, idle = np.flatnonzero(box[1] > box[0]), 0

    def costs(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.nan_to_num(cost(low, high), nan=1e30, posinf=1e30)

    found = costs(low, high)
    for _ in range(_ROUNDS * bool(len(axes))):
        order, worst = np.argsort(-found), found.max()
        rows = order[: min((found > max(1, worst / 1.5)).sum(), most_parts - len(low))]
        if not len(rows) or idle >= _PATIENCE + len(axes):
            break
        few = np.repeat(rows[:: -(-len(rows) // _FEW)], len(axes))
        tried = costs(*_halves(low[few], high[few], np.resize(axes, len(few)))).reshape(2, -1, len(axes))
        merit = np.log1p(tried).mean((0, 1)) + np.log1p(tried).max(0).mean(0)
        # Among axes that serve alike, the longest is cut.
        length = ((high - low)[rows][:, axes] / (box[1] - box[0])[axes]).mean(0)
        halves = _halves(low[rows], high[rows], np.full(len(rows), axes[(merit - 0.02 * np.log(length)).argmin()]))
        low, high, found = (
            np.concatenate([np.delete(whole, rows, 0), new])
            for whole, new in zip((low, high, found), (*halves, costs(*halves)), strict=True)
        )
        idle = 0 if found.max() < _PROGRESS * worst else idle + 1
    return low, high


def _halves(low: np.ndarray, high: np.ndarray, axes: np.ndarray) -> Box:
    cut, middle = axes[:, None] == np.arange(low.shape[1]), (low + high) / 2
    return np.concatenate([low, np.where(cut, middle, low)]), np.concatenate([np.where(cut, middle, high), high])
