"""Where the guard's estimate settles, at rest. No proof depends on that."""

import numpy as np

from neurosee.guard.kernel import Kernel
from neurosee.proof.estimator import estimator_of
from neurosee.proof.guard_data import GuardData
from neurosee.proof.terminal.family import Role
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_SLIGHT = 0.1  # of the parameters' region
_SETTLING = 3  # times the most steps in a plan


def settled(guard_data: GuardData) -> GuardData:
    """With the estimate's generators at rest, from which pairs of states are proved."""
    (kernel := Kernel(guard_data)).settle(_SETTLING * max(guard_data.policies.horizon, 30))
    sensing, generators = guard_data.sensing, kernel.estimate[:, 1:]
    # At a standstill nothing disturbs a held state, but its estimate is still that of a vehicle that has moved.
    for state in np.flatnonzero(guard_data.terminal.family.role == Role.HELD).tolist():
        if (direct := sensing.state == state).any():
            column = np.zeros((len(generators), kernel.state.SPAN))
            column[state, 0] = sensing.error[direct].min()
            generators = np.hstack([generators, column])
    return guard_data._replace(sensing=sensing._replace(settled=generators))


def settled_error(system: System, equilibrium: Equilibrium, horizon: int) -> np.ndarray:
    """About the half-widths of the estimate at rest, with the parameters' effect to first order."""
    data = estimator_of(system)
    data = data._replace(
        dynamics=data.dynamics._replace(spans=_SLIGHT * data.dynamics.spans),
        terminal=data.terminal._replace(centre=equilibrium[0]),
        policies=data.policies._replace(horizon=horizon),
        sensing=data.sensing._replace(rest_action=equilibrium[1]),
    )
    by_parameters, others = np.split(np.abs(settled(data).sensing.settled), [data.dynamics.spans.shape[1]], 1)
    return by_parameters.sum(1) / _SLIGHT + others.sum(1)
