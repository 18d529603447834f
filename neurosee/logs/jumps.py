"""The steps of a log that move unlike the rest. They are data like any other: this only finds them, for a message."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neurosee.base.arrays import wrap
from neurosee.system.transitions import Transitions, evenly

_FITTED = 20_000  # steps
_TRIMMED = 0.8  # the share of them that the second fit keeps
_UNLIKE = 20  # times the median error of that fit
_VISIBLE = 0.1  # of an ordinary change, which nine steps in ten stay within
_NAMED = 3
IN_ARRAYS = "by leaving that step out: give the others as (x, u, x_next), or each recording as a file"
IN_FILES = "with an `episode` or `done` column, a repeated header, a gap in time, or a file for each recording"


@dataclass(frozen=True)
class Jump:
    step: int
    where: str  # the step begins
    by: float
    size: float  # in ordinary changes
    turn: bool  # whether it is about a whole turn, in a column that is not known as an angle


def jumps_in(
    data: Transitions, follows: np.ndarray, periods: np.ndarray, signals: int, where: Callable[[int], str]
) -> list[Jump]:
    """Those that a linear model of the change misses by far. It takes the step before too, for what is not read."""
    own, turning = data.x.shape[1] - signals, periods > 0
    change = data.successor - data.x
    change = np.where(turning, wrap(change, np.where(turning, periods, 1)), change)[:, :own]
    inputs = np.nan_to_num(np.column_stack([data.x[:, ~turning], data.u, np.ones(len(data))]))
    before = np.nan_to_num(np.roll(np.hstack([change, data.u]), 1, 0)) * follows[:, None]
    sizes, errors = np.zeros_like(change), np.zeros_like(change)
    for state, column in enumerate(change.T):
        if len(moving := np.flatnonzero(np.abs(column) > 0)) <= 3 * (inputs.shape[1] + before.shape[1]):
            continue
        rows, ordinary = (
            moving[evenly(len(moving), min(len(moving), _FITTED))],
            np.quantile(np.abs(column[moving]), 0.9),
        )
        # A jump must be missed by both: the step before misleads the second just after a jump, and after a break.
        plain, informed = (_errors(each, column, rows) for each in (inputs, np.hstack([inputs, before])))
        error = np.minimum(plain, informed)
        far = error > max(_UNLIKE * np.median(informed[rows]), _VISIBLE * ordinary, 3 * np.quantile(plain[rows], 0.8))
        sizes[far, state], errors[far, state] = error[far] / ordinary, error[far]
    jumps = []
    for step in np.flatnonzero(sizes.any(1)).tolist():
        by = float(errors[step, state := sizes[step].argmax()])
        turn = not turning[state] and bool(np.isclose(by, [2 * np.pi, 360], 0.05).any())
        jumps.append(Jump(step, where(step), by, float(sizes[step, state]), turn))
    return jumps


def _errors(inputs: np.ndarray, change: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of a fit to these rows, less the largest changes and then less the largest errors, so that no jump bends it."""
    errors, spread = np.abs(change), np.abs(inputs[rows]).mean(0) + 1e-300
    for _ in range(2):
        kept = rows[errors[rows] <= np.quantile(errors[rows], _TRIMMED)]
        errors = np.abs(change - inputs @ (np.linalg.lstsq(inputs[kept] / spread, change[kept])[0] / spread))
    return errors


def in_words(jumps: Sequence[Jump], marked: str) -> str:
    """Where the largest are, and their causes. Empty if there are none."""
    if not jumps:
        return ""
    largest = sorted(jumps, key=lambda jump: -jump.size)[:_NAMED]
    places = ", and ".join(f"by {jump.by:.3g} in the step from {jump.where}" for jump in largest)
    more = f", and in {len(jumps) - _NAMED} more steps" * (len(jumps) > _NAMED)
    wraps = " If the column is an angle that wraps, name it among the angles." * any(jump.turn for jump in largest)
    back = any(later.step == jump.step + 1 for jump, later in pairwise(jumps))
    spike = " A jump that comes straight back is likelier one wrong reading." * back
    return (
        f"The log jumps {places}{more}. Either the plant was knocked, and a bound that leaves that out is too small; "
        f"or the recording was restarted there, and the log does not say so. Mark a restart {marked}. "
        f"A wrong reading can do it too: leave its row out if you know that it is one.{spike}{wraps}"
    )
