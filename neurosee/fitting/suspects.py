"""Readings that stand out from those around them. A fit has no bounds yet by which to find wrong ones."""

import numpy as np
from scipy.ndimage import binary_dilation

from neurosee.base.arrays import wrap
from neurosee.system.readings import Readings
from neurosee.system.transitions import evenly

_SIDE = 3  # readings on each side of the one that is predicted
_FEWEST, _FITTED, _CHUNK = 100, 20_000, 50_000  # readings
_KEPT, _TURNS = 0.6, 4  # the share of them that each fit keeps: a wrong reading spoils those around it too
_UNLIKE = 7  # times the largest error within that share
_ROUNDING = 1e-7  # of a reading's usual size


def suspects_in(readings: Readings, periods: np.ndarray, own: int) -> np.ndarray:
    """A mask over the steps, of those that end at one. It holds the readings beside a wrong one too, and knocks."""
    stretch, rows = np.cumsum(~readings.follows), np.arange(_SIDE, len(readings) - _SIDE)
    rows = rows[stretch[rows - _SIDE] == stretch[rows + _SIDE]]
    far = np.zeros(len(readings), bool)
    if len(rows) >= _FEWEST:
        y = _filled(readings.y)
        inputs, targets = _around(y, readings.u, periods, rows[evenly(len(rows), min(len(rows), _FITTED))])
        weights = np.column_stack([_trimmed_fit(inputs, target) for target in targets.T[:own]])
        usual = np.quantile(np.abs(targets[:, :own] - inputs @ weights), _KEPT, axis=0)
        limit = _UNLIKE * usual + _ROUNDING * np.quantile(np.abs(y[:, :own]), 0.9, axis=0)
        for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
            inputs, targets = _around(y, readings.u, periods, chunk)
            far[chunk] = (np.abs(targets[:, :own] - inputs @ weights) > limit).any(1)
    untested = np.ones(len(readings), bool)
    untested[rows] = False
    far |= untested & binary_dilation(far, iterations=_SIDE)
    inner = np.append(readings.follows[1:], False)  # the last of a stretch cannot be told from a knock
    return (far & inner)[readings.steps + 1]


def _filled(y: np.ndarray) -> np.ndarray:
    """With a line in place of lost readings."""
    y, rows = y.copy(), np.arange(len(y))
    for column in y.T:
        read = np.isfinite(column)
        column[:] = np.interp(rows, rows[read], column[read]) if read.any() else 0
    return y


def _around(y: np.ndarray, u: np.ndarray, periods: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is known around each row, and its own change from the row before."""
    turning, period, before = periods > 0, np.where(periods > 0, periods, 1), y[rows - 1]

    def change(by: int) -> np.ndarray:
        return np.where(turning, wrap(y[rows + by] - before, period), y[rows + by] - before)

    phase = (2 * np.pi * before / period)[:, turning]
    others = [change(by) for by in range(-_SIDE, _SIDE + 1) if by not in (-1, 0)]
    actions = [u[rows + by] for by in range(-_SIDE, _SIDE)]
    level = [before[:, ~turning], np.sin(phase), np.cos(phase), np.ones((len(rows), 1))]
    return np.hstack([*others, *actions, *level]), change(0)


def _trimmed_fit(inputs: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The first leaves out the rows with the most unusual entries, since a wrong reading among the inputs bends it."""
    table = np.column_stack([inputs, target])
    spread = np.quantile(np.abs(table), 0.9, axis=0)
    spread = np.where(spread > 0, spread, 1)
    errors = np.abs((table - np.median(table, 0)) / spread).max(1)
    for _ in range(_TURNS):
        kept = errors <= np.quantile(errors, _KEPT)
        weights = np.linalg.lstsq(inputs[kept] / spread[:-1], target[kept])[0] / spread[:-1]
        errors = np.abs(target - inputs @ weights)
    return weights
