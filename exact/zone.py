"""Algorithm 2: the maximum feasible zone of an uncertain model, and its constraint decay function."""

import numpy as np

from exact.compilation import compiled
from exact.model import UncertainModel


def steps_to_violation(model: UncertainModel, violating: np.ndarray) -> np.ndarray:
    """The paper's N*(x, u), shape (states, actions): infinite exactly on the maximum feasible zone.

    `violating` marks the lattice's states that break the constraint.
    """
    successor = model.lattice.states.index(model.points)
    return _iterate(successor, model.start, model.count, violating, model.lattice.actions.size)


def feasible_zone(model: UncertainModel, violating: np.ndarray) -> np.ndarray:
    """Z*(f̂) as a mask of shape (states, actions)."""
    return np.isinf(steps_to_violation(model, violating))


def decay_function(model: UncertainModel, violating: np.ndarray, discount: float = 0.9) -> np.ndarray:
    """G*(x, u) = γ^N*. Take the zone from `feasible_zone`: a long way to a violation underflows to zero here."""
    return discount ** steps_to_violation(model, violating)


def is_pessimistic(model: UncertainModel, truth: np.ndarray, violating: np.ndarray) -> np.ndarray:
    """For each pair, whether its worst modelled successor is no safer than the true one, `truth` (pairs, n).

    Where this holds at every pair, the model's zone is safe even if its sets miss the truth. It is the paper's
    condition max over x' in f̂(x, u) of min G(x', ·) >= min G(f(x, u), ·), compared in steps to violation.
    """
    states = model.lattice.states
    safety = np.append(steps_to_violation(model, violating).max(1), 0.0)  # index -1 is outside the lattice
    owner, rows = model.live()
    worst = np.full(model.lattice.size, np.inf)
    np.minimum.at(worst, owner, safety[states.index(model.points[rows])])
    return (worst <= safety[states.index(truth)]).reshape(model.lattice.shape)


@compiled()
def _iterate(
    successor: np.ndarray, start: np.ndarray, count: np.ndarray, violating: np.ndarray, actions: int
) -> np.ndarray:
    steps = np.full((len(violating), actions), np.inf)
    lost = violating.copy()
    for state in np.flatnonzero(violating):
        steps[state] = 0.0
    sweep = 0
    while True:
        sweep += 1
        newly_lost = []
        for state in np.flatnonzero(~lost):
            viable = False
            for action in range(actions):
                if steps[state, action] < sweep:
                    continue
                pair = state * actions + action
                for row in range(start[pair], start[pair] + count[pair]):
                    if successor[row] < 0 or lost[successor[row]]:
                        steps[state, action] = sweep
                        break
                viable |= steps[state, action] > sweep
            if not viable:
                newly_lost.append(state)
        if not newly_lost:
            return steps
        for state in newly_lost:
            lost[state] = True
