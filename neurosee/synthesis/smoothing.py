"""How a finished guard keeps an action up, once it has refused one. Exploration excites the plant, and does without."""

import numpy as np

from neurosee.proof.guard_data import GuardData, Smoothing
from neurosee.safety.pace import stride_of
from neurosee.synthesis.gains import Lqr
from neurosee.system.system import System

_STRIDES = 10  # with 6, a car that steers by its wheels' rate still weaves


def smoothed(guard_data: GuardData, system: System) -> GuardData:
    """By the LQR with even weights: a tube's gains are made for narrow sets, and would pass on a reading's noise.

    Where there is no LQR, as for a vehicle at a standstill, the gain with which tubes arrive stands in.
    """
    if system.actions is not None:  # nothing lies between them
        return guard_data
    centre = guard_data.terminal.centre
    lqr = Lqr(system, (centre, system.nearest_action(_backup(guard_data, system, centre)[None])[0]))
    gain = lqr.gain(lqr.weights(0))
    gain = guard_data.policies.gains[1] if gain is None else gain
    steps = _STRIDES * stride_of(system)
    steps = steps if len(guard_data.cells.shape) else min(steps, guard_data.policies.horizon // 2)
    return guard_data._replace(smoothing=Smoothing(steps, gain))


def _backup(guard_data: GuardData, system: System, x: np.ndarray) -> np.ndarray:
    """With cells, whose actions are mostly extreme, the middle of the limits."""
    if len(guard_data.cells.shape):
        return system.action_low + system.action_range / 2
    return guard_data.terminal.backup(x[None])[0]
