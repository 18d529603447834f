"""Finding states in the safe start, which may fill a millionth of the box."""

import numpy as np

from neurosee.errors import InputError
from neurosee.system.constrained import Constrained

Equilibrium = tuple[np.ndarray, np.ndarray]  # a state, and the action that holds it
TOLERANCE = 1e-9  # of the safe start's depth: a backup may keep a state exactly on its edge


def depth_of(system: Constrained, x: np.ndarray) -> np.ndarray:
    """s(x), shape (batch,)."""
    return system.evaluate("safe_start", x)[:, 0] if len(x) else np.empty(0)


def backup_action(system: Constrained, x: np.ndarray) -> np.ndarray:
    return system.nearest_action(system.evaluate("backup", system.wrap(x)))


def sample_safe_start(system: Constrained, count: int, rng: np.random.Generator) -> np.ndarray:
    """About evenly spread states with s <= 0: the cross-entropy method finds some, and a random walk spreads them."""
    x = system.sample_states(rng, 4096)
    x[0], x[1] = (system.state_low + system.state_high) / 2, np.clip(0, system.state_low, system.state_high)
    for _ in range(80):
        depth = depth_of(system, x)
        if np.count_nonzero(depth <= 0) >= 200:
            break
        elite = x[np.argsort(depth)[:200]]
        fresh = elite[rng.integers(200, size=4096)] + 0.3 * (elite[rng.integers(200, size=(2, 4096))].T @ [1, -1]).T
        x = np.concatenate([elite, np.clip(fresh, system.state_low, system.state_high)])
    inside = x[depth_of(system, x) <= 0]
    if len(inside) < 2:
        raise InputError("the safe start is empty or a single point: safe_start(x) must be <= 0 on a set in the limits")
    x = inside[rng.integers(len(inside), size=count)]
    for _ in range(30):
        step = (rng.permutation(x) - rng.permutation(x)) * rng.uniform(0, 1, (count, 1))
        moved = x + step + 1e-5 * system.state_range * rng.standard_normal(x.shape) * (np.ptp(x, axis=0) > 0)
        stays = _holds(system, moved)
        x[stays] = moved[stays]
    return x


def edge_of_safe_start(system: Constrained, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """States just inside the edge, by bisection along a ray from each of `x`."""
    direction = rng.permutation(x) - rng.permutation(x) + 1e-6 * system.state_range
    return last_inside(system, x, x + direction * 1.01 / np.abs(direction / system.state_range).max(1, keepdims=True))


def last_inside(system: Constrained, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """On the way from each `inner` state of the safe start to `outer`."""
    for _ in range(24):
        middle = (inner + outer) / 2
        inside = _holds(system, middle)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner


def _holds(system: Constrained, x: np.ndarray) -> np.ndarray:
    clipped = np.clip(x, system.state_low, system.state_high)
    return (clipped == x).all(1) & (depth_of(system, clipped) <= 0)
