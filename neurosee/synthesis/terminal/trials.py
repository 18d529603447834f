"""The backup under extreme disturbances, on the prior. That finds faults and supports a set, and proves nothing."""

from collections.abc import Iterator

import numpy as np

from neurosee.base.arrays import StateFunction
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.proof.transition_sets import TransitionSets
from neurosee.sets.ellipsoids import Product, enclosing
from neurosee.synthesis.settings import TrialSettings
from neurosee.synthesis.terminal.shapes import uncut_set
from neurosee.system.balanced import Balanced
from neurosee.system.safe_start import backup_action
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


def by_trial(loops: ClosedLoops, gain: np.ndarray | None, how: TrialSettings) -> TerminalSet | None:
    """An ellipsoid about the ultimate bound that trials support with a margin, where no tube proves one."""
    system, centre, rng, unit = loops.system, loops.x, np.random.default_rng(0), loops.unit
    cloud = _ultimate_bound(uncut_set(loops, gain), how.steps)
    if system.violated(centre + cloud).any():
        return None
    spread = enclosing(cloud / unit) / how.held**2
    for radius in 0.25 * 0.6 ** np.arange(12):
        shape = spread + radius**2 * np.eye(system.n)
        start = uncut_set(loops, gain, Product(shape, np.ones((system.n, 1))))
        axes = np.linalg.cholesky(shape) * unit[:, None]
        places = rng.standard_normal((512, system.n))
        for _ in range(4):  # uniform samples miss a thin leak, so later ones climb toward the worst so far
            places /= np.linalg.norm(places, axis=1, keepdims=True)
            x = system.wrap(centre + how.margin * places @ axes.T)
            if system.violated(x).any():
                break
            worst, end = worst_case(start.as_safe_start(), x, how.steps, rng, how.error_margin)
            if worst.max() > 0 or start.depth(end).max() > how.margin - 1:
                break
            places = np.repeat(places[np.argsort(-worst)[:32]], 16, 0) + 0.2 * rng.standard_normal(places.shape)
        else:
            return start
    return None


def _ultimate_bound(start: TerminalSet, steps: int) -> np.ndarray:
    """Offsets to which the backup can be driven from its equilibrium: with discrete actions, its whole limit cycle."""
    path = opposed(start.as_safe_start(), np.tile(start.centre, (128, 1)), steps, np.random.default_rng(0))
    return start.system.wrap(np.concatenate(list(path)), start.centre) - start.centre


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
    constraints = Balanced(system, system.probe()[0])
    height = constraints.heights + 1e-300

    def near(x: np.ndarray) -> np.ndarray:
        walls = (np.maximum(system.state_low - x, x - system.state_high) + room) / system.state_range
        margins = np.hstack([walls[:, system.walled], constraints(x) / height])
        return np.ascontiguousarray(np.nan_to_num(margins, nan=1).T).max(0, initial=-1)  # long rows reduce faster

    return near
