"""The backup under extreme disturbances, on the prior. It finds faults, and proves nothing."""

from collections.abc import Iterator

import numpy as np

from neurosee.base.arrays import StateFunction
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.safe_start import backup_action
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


def opposed(
    system: System, x: np.ndarray, steps: int, rng: np.random.Generator, factor: float = 1.0
) -> Iterator[np.ndarray]:
    """The states after each step. Every row is disturbed in one direction, and half of them reverse it at a pace.

    Each keeps one corner of the parameters' region. The other errors are multiplied by `factor`.
    """
    sets, rows = TransitionSets(system, Transitions.empty(system.n, system.m)), len(x)
    direction = rng.standard_normal(x.shape) / system.state_range
    pace = np.where(rng.random((rows, 1)) < 0.5, 0, np.exp(rng.uniform(np.log(2 / steps), 0, (rows, 1))))
    reach = system.state_low - system.state_range, system.state_high + system.state_range
    values = system.prior.favoured(system.sample_states(rng, rows), system.sample_actions(rng, rows), direction)
    for step in range(steps):
        with np.errstate(all="ignore"):
            low, high = sets.ends_at(x, backup_action(system, x), values)
            x = (low + high) / 2 + np.where((direction > 0) ^ (step * pace % 2 >= 1), factor, -factor) * (
                high - low
            ) / 2
        x = system.wrap(system.clamp(np.fmax(np.fmin(x, reach[1]), reach[0])))
        yield x


def worst_case(
    system: System, x: np.ndarray, steps: int, rng: np.random.Generator, factor: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """How near each row comes to a violation, in shares of a range and above zero for one; and where it ends."""
    worst, end, near = np.full(len(x), -np.inf), x, nearness(system, error_bounds(system).noise)
    for end in opposed(system, x, steps, rng, factor):
        worst = np.maximum(worst, near(end))
    return worst, end


def nearness(system: System, room: np.ndarray | float) -> StateFunction:
    """How near states are to a violation, in shares of a range and above zero for one. Walls are nearer by `room`."""
    height = np.ptp(system.constraints(system.probe()[0]), axis=0) + 1e-300

    def near(x: np.ndarray) -> np.ndarray:
        walls = (np.maximum(system.state_low - x, x - system.state_high) + room) / system.state_range
        margins = np.hstack([walls[:, system.walled], system.constraints(x) / height])
        return np.nan_to_num(margins, nan=1).max(1, initial=-1)

    return near
