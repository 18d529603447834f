"""A compensator for the way to the safe start: one under which the guard's own tube stays narrow for a while."""

import numpy as np
from scipy.optimize import least_squares

from neurosee.guard.kernel import Kernel
from neurosee.proof.guard_data import GuardData
from neurosee.proof.terminal.terminal_set import Controller
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.settings import TuningSettings


def narrowest(
    guard_data: GuardData, compensators: Compensators, steps: int, effort: float, how: TuningSettings
) -> Controller | None:
    """For a tube of so many steps at rest. `effort` is the weight on the actions' share of their room."""
    limits, terminal, policies = guard_data.limits, guard_data.terminal, guard_data.policies
    room, n = compensators.lqr.unit, len(limits.low)
    endless = guard_data._replace(  # a tube that fits nowhere and meets no wall goes on to its horizon
        terminal=terminal._replace(root=1e9 * terminal.root),
        limits=limits._replace(wall_low=limits.wall_low - np.inf, wall_high=limits.wall_high + np.inf, constraint=()),
    )
    horizons = (max(round(time * steps), 2) for time in how.times)
    kernels = [Kernel(endless._replace(policies=policies._replace(paths=1, horizon=each))) for each in horizons]

    def residuals(weights: np.ndarray) -> np.ndarray:
        if (found := compensators.compensator(weights)) is None:
            return np.full(len(how.times) * len(room) + len(weights), 1e3)
        assert found.gain is not None and found.observer is not None
        gains = np.array([found.gain, found.gain, *[0 * found.gain] * (len(policies.gains) - 2)])
        shares = []
        for kernel in kernels:
            kernel.set_gains(gains, np.array([found.observer.gain] * 2))
            kernel.prove(terminal.centre[None], guard_data.sensing.rest_action[None])
            shares.append(np.nan_to_num(kernel.memory["half"] / room, nan=1e3).clip(0, 1e3))
        costs = np.log1p(np.array(shares) + how.edge * np.array(shares) ** 3)
        costs[:, n:] *= effort
        return np.append(np.sqrt(costs + 1e-6), how.straying * weights)

    tried = (compensators.weights(effort, trust) for effort in (0.0, -3.0) for trust in (0.0, -5.0))
    first = min(tried, key=lambda weights: float(np.square(residuals(weights)).sum()))
    # The tube's reductions make it rough on a small scale, so the differences are wide.
    found = least_squares(
        lambda at: residuals(first + at - 1), 1 + 0 * first, diff_step=0.05, max_nfev=how.newton_steps, ftol=0.003
    )
    return compensators.compensator(first + found.x - 1)
