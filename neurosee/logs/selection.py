"""The steps of a log that a problem covers."""

import numpy as np

from neurosee.errors import InputError, RefutedError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.estimator import over_its_limits, unseen_beyond
from neurosee.system.signals import breach
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_LONGEST_SPIKE = 3  # readings


def within_limits(
    system: System, data: Transitions, lags: np.ndarray
) -> tuple[np.ndarray, Transitions, np.ndarray, dict[str, int]]:
    """The rows that are kept; their steps; their lags, which are NaN after a break; and what was left out.

    Nothing is known of a pair beyond those that proofs cover, so nothing is learned from one. A short excursion
    is kept all the same, since it takes the steps on both sides to tell whether they were wrong.
    """
    if not len(data):
        raise InputError(
            "the log has no whole step: under a delay, an episode needs more rows than the delay has steps"
        )
    _require_signals_kept(system, data)
    u = system.nearest_action(data.u.clip(system.action_low, system.action_high))
    exists, notes = (np.abs(u - data.u) <= 1e-6 * system.action_range).all(1), {}
    if system.sensor is None:
        read = np.isfinite(data.x).all(1) & np.isfinite(data.successor).all(1)
        x, successor = (system.wrap(system.clamp_reading(part)) for part in (data.x, data.successor))
        inside = ((x >= system.covered[0]) & (x <= system.covered[1])).all(1)
        inside &= error_bounds(system).could_read(data.x)
        notes["steps with a lost reading"] = int((~read).sum())
    else:
        x, successor, state, read = data.x, data.successor, system.readout.state, np.ones(len(data), bool)
        outside = (x < system.covered[0][state]) | (x > system.covered[1][state])
        inside = ~(outside & (state >= 0) & system.walled[state]).any(1)
    inside |= _in_short_runs(read & ~inside, np.isfinite(lags))
    notes["steps from outside the state limits"] = int((read & ~inside).sum())
    notes["steps whose action the problem does not have"] = int((read & inside & ~exists).sum())
    if not len(rows := np.flatnonzero(read & inside & exists)):
        where = "limits" if np.array_equal(system.stated.limits, system.stated.workspace.T) else "limits and workspace"
        raise InputError(
            f"none of the log's {len(data)} steps begins within the {where}: check its columns and their units"
        )
    if system.sensor is not None and (unseen := unseen_beyond(over_its_limits(system))).any():
        names = ", ".join(np.array(system.state_names)[unseen])
        notes[f"steps that narrow no range, since nothing shows or limits {names} to the workspace"] = len(rows)
    return rows, Transitions(x, u, successor)[rows], np.where(np.diff(rows, prepend=-2) == 1, lags[rows], np.nan), notes


def _in_short_runs(outside: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Of the steps that begin `outside`, those in a short run that a step leads into."""
    short = np.zeros(len(outside), bool)
    for first, stop in np.flatnonzero(np.diff(outside, prepend=False, append=False)).reshape(-1, 2).tolist():
        short[first:stop] = stop - first <= _LONGEST_SPIKE and follows[first:stop].all()
    return short


def _require_signals_kept(system: System, data: Transitions) -> None:
    """A step from outside a signal's range would only be left out. It is likelier that the range is wrong."""
    signals, own = system.measured_signals, system.own_reading_size
    before, now = data.x[:, own:], data.successor[:, own:]
    extremes = [values.argmax(0) for values in (before, -before, now, -now, np.abs(now - before))]
    for row in np.unique(extremes).tolist() if signals else ():
        if cause := breach(signals, before[row]) or breach(signals, now[row], before[row]):
            raise RefutedError(f"by the log, and before any step, {cause}")
