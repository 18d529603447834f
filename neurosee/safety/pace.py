"""A system's own time scale, in its steps."""

import numpy as np

from neurosee.system.system import System

RETURN_STRIDES = 100  # in which a way back has to reach the terminal set
_PACE, _LONGEST_STRIDE = 0.025, 20  # the share of its range that the slowest state should move in a stride


def stride_of(system: System) -> int:
    """The steps for which an action has to be held to show its effect."""
    x, u = system.probe()
    pace = np.median(np.abs(system.wrap(system.prior.nominal(x, u), x) - x), 0) / system.scale
    pace[system.signal_states] = 0
    pace = pace if system.family is None else pace[~system.family.held]
    return int(np.clip(_PACE / pace[pace > 1e-9].min(initial=1), 1, _LONGEST_STRIDE))
