"""The worst-case scenarios of a rollout. Each is a direction that sets the sign of every error."""

from itertools import product

import numpy as np

from neurosee.base.arrays import slopes
from neurosee.system.balanced import Balanced
from neurosee.system.many_terms import FEW
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_ALL_CORNERS = 3  # up to this many states
_MOST = 12  # each with its opposite
_TELLING = 0.05  # of a direction's whole effect


def directions(system: System, equilibrium: Equilibrium, gain: np.ndarray, width: np.ndarray, steps: int) -> np.ndarray:
    """Shape (scenarios, n). `width` is that of a usual set, and `gain` that of a controller about the `equilibrium`.

    With few states they are all the corners. With more, each is the steady disturbance that does most to one limit or
    constraint over `steps`: unopposed, as when the actions are saturated, or against the controller.
    """
    n, width = system.n, width + 1e-9 * system.state_range
    if n <= _ALL_CORNERS:
        return np.array(list(product((-1.0, 1.0), repeat=n))) / width
    x, u = (part[None] for part in equilibrium)
    jacobian = np.nan_to_num(system.prior.jacobian(x, u, 1e-6 * system.pair_range)[0], posinf=0, neginf=0)
    free, held = jacobian[:, :n], jacobian[:, :n] + jacobian[:, n:] @ gain
    outputs = np.vstack([_constraint_normals(system), np.eye(n)])
    kept: list[np.ndarray] = []
    for matrix, count in ((free, steps), (held, steps), (held, 5 * steps)):
        for effect in outputs @ _summed_powers(matrix, count) * width:
            effect = effect / (np.abs(effect).sum() + 1e-300)
            telling = np.abs(effect) > _TELLING
            if not any(
                abs(np.sign(other * effect)[telling & (np.abs(other) > _TELLING)].sum()) == telling.sum()
                for other in kept
            ):
                kept.append(effect)
    rng, filled = np.random.default_rng(0), []
    for effect in kept[:_MOST]:  # parts of the system that it leaves alone are disturbed too, in mixed ways
        for other in rng.permutation(kept):
            if not ((np.abs(effect) > _TELLING) & (np.abs(other) > _TELLING)).any():
                effect = effect + rng.choice([-1, 1]) * other
        filled.append(effect / width)
    return np.concatenate([filled, np.negative(filled)])


def _summed_powers(matrix: np.ndarray, count: int) -> np.ndarray:
    """I + A + ... + A^count, up to a factor that keeps it finite."""
    total = power = np.eye(len(matrix))
    for _ in range(count):
        power = power @ matrix
        total, power = np.stack([total + power, power]) / np.abs(total + power).max(initial=1)
    return total


def _constraint_normals(system: System) -> np.ndarray:
    """At a few places on each constraint's edge. Many that are merged get as many places as a few would."""
    if system.constraint is None:
        return np.empty((0, system.n))
    x = system.probe()[0]
    constraints, places = Balanced(system, x), 4 if system.merged is None else 4 * FEW
    nearest = np.abs(constraints(x)).argsort(0)[:places, :, None]
    return np.take_along_axis(slopes(constraints, x, 1e-3 * system.state_range), nearest, 0).reshape(-1, system.n)
