"""What a proof on cells needs of a problem. `exact.certificate` checks the proof itself."""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurosee.proof.error_bounds import error_bounds, slack_of
from neurosee.proof.obstacles import unbounded_error
from neurosee.system.system import System

MAX_STATES = 5


def obstacle_to_proof(system: System) -> str | None:
    """Why nothing can be proved about whole cells of `system`, if so."""
    if system.sensor is not None:
        return "cells need the state, and only an estimate of it is known"
    if system.stated.signals:
        return "cells are for a plant that does not change, and this problem has signals"
    if (system.clamped & (np.stack(system.limits) != system.workspace.T).any(0)).any():
        return "cells need a state that saturates to have finite limits, and its whole range as its workspace"
    if system.n > MAX_STATES:
        return f"cells take up to {MAX_STATES} states, and this problem has {system.n}"
    if system.residual_of is not None and (reason := system.residual_of.obstacle_to_drift(system.lipschitz is None)):
        return reason
    if system.noise.any() and system.slope_bound is None:
        advice = (system.residual_of or system.prior)._slope_advice
        return f"the model's trace has jumps or poles, and cells need its slope to propagate the noise: {advice}"
    if error_bounds(system).carried.at_wraps.any():
        return "the model jumps where a noisy angle wraps, so cells cannot propagate the noise: make it periodic"
    if system.constraint is not None and system.constraint_slope is None and system.function("constraint").untraced:
        return "the constraint cannot be traced, so it has no bound over a cell: give a true `constraint_slope`"
    return unbounded_error(system)


def prior_drift(system: System) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None:
    """A bound on how far the prior's own ends move within x ± half, where there is slack for it to spare a proof."""
    if not slack_of(system).any() or system.prior.obstacle_to_drift(ends=True):
        return None
    return partial(system.prior.drift, ends=True)
