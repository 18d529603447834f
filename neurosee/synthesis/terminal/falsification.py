"""An attack on a safe start that the user gives. Samples alone miss a leak in many states, so it climbs from them."""

from collections.abc import Callable
from itertools import product

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import UNTRUE_BOUND, InputError
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.settings import USUAL, GivenSettings
from neurosee.synthesis.terminal.trials import nearness, worst_case
from neurosee.system.batched import Batched
from neurosee.system.checks import called
from neurosee.system.safe_start import (
    TOLERANCE,
    backup_action,
    depth_of,
    edge_of_safe_start,
    last_inside,
    sample_safe_start,
)
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


def check_safe_start(system: System, suspects: np.ndarray | None = None, how: GivenSettings = USUAL.given) -> None:
    """The backup must keep the safe start invariant against the prior's boxes; or, `by_parameters`, be safe from it.

    `suspects` are states of it at which a proof has failed.
    """
    rng = np.random.default_rng(0)
    x = sample_safe_start(system, how.samples, rng)
    x = np.concatenate([x, edge_of_safe_start(system, x, rng), x[:0] if suspects is None else suspects])
    tried = np.concatenate([x, _climbed(system, x, nearness(system, 0), 40, rng, how)])
    if (bad := system.violated(tried)).any():
        raise InputError(f"the safe start holds a state that breaks the constraint: x={show(tried[bad.argmax()])}")
    _check_backup(system, x)
    (_check_trials if system.by_parameters else _check_invariance)(system, x, rng, how)


def _check_backup(system: System, x: np.ndarray) -> None:
    assert system.backup is not None
    (backup := Batched(system.backup)).decide(x)
    u = called("backup", backup, [(len(x), system.m), *[(len(x),)] * bool(backup.row_wise)], x).reshape(len(x), -1)
    if (bad := (np.abs(system.nearest_action(u) - u) > 1e-6 * system.action_range).any(1)).any():
        where = "outside the action limits" if system.actions is None else "not one of the actions"
        raise InputError(f"the backup gives u={show(u[bad.argmax()])} at x={show(x[bad.argmax()])}, which is {where}")


def _check_trials(system: System, x: np.ndarray, rng: np.random.Generator, how: GivenSettings) -> None:
    found = _climbed(system, x, lambda x: worst_case(system, x, how.steps // 10, rng)[0], 25, rng, how)
    x = np.concatenate([x, np.repeat(found, 16, 0)])  # each meets several scenarios
    worst = worst_case(system, x, how.steps, rng)[0]
    if worst.max() > 0:
        raise InputError(
            f"the backup is not safe from the safe start: from x={show(x[worst.argmax()])}, errors that the prior "
            "allows make it break a constraint. Change them, or leave both out, so that they are found."
        )


def _check_invariance(system: System, x: np.ndarray, rng: np.random.Generator, how: GivenSettings) -> None:
    n, sets = system.n, TransitionSets(system, Transitions.empty(system.n, system.m))
    corners = np.array(list(product((0.0, 1.0), repeat=n))) if n <= 4 else np.outer([0, 1], np.ones(n))
    shares = np.vstack([corners, np.full(n, 0.5), rng.uniform(size=(4, n))])

    def worst_successor(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far outside it is, and where."""
        box, rows = sets.predict(x, backup_action(system, x)), np.arange(len(x))

        def worst_of(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            flat = system.wrap(points.reshape(-1, n))
            outside = np.where(system.violated(flat), np.inf, depth_of(system, flat)).reshape(len(points), -1)
            return outside.max(0), points[outside.argmax(0), rows]

        outside, point = worst_of(box.low + shares[:, None] * (box.high - box.low))
        for here in np.eye(n, dtype=bool) if n > 4 else ():  # too many corners: choose the worse end of each axis
            outside, point = worst_of(
                np.stack([point, np.where(here, box.low, point), np.where(here, box.high, point)])
            )
        return outside, system.wrap(point)

    allowed = -TOLERANCE * depth_of(system, x).min()
    x = np.concatenate([x, _climbed(system, x, lambda x: worst_successor(x)[0], 20 + 10 * min(n, 20), rng, how)])
    outside, successor = worst_successor(x)
    if outside[row := outside.argmax()] > allowed:
        raise InputError(
            f"the safe start is not invariant: from x={show(x[row])} the backup's u="
            f"{show(backup_action(system, x[row, None]))} may lead to {show(successor[row])}, outside it. "
            f"Change it or the backup. Otherwise the model has to be better there. {UNTRUE_BOUND}."
        )


def _climbed(
    system: System,
    x: np.ndarray,
    harm: Callable[[np.ndarray], np.ndarray],
    generations: int,
    rng: np.random.Generator,
    how: GivenSettings,
) -> np.ndarray:
    """The states of the safe start with the most `harm`, by evolution from `x`. Half the children are on its edge."""
    centre, score = x[depth_of(system, x).argmin()], harm(x)
    for _ in range(generations):
        best = np.argsort(-score)[: how.elite]
        x, score = x[best], score[best]
        parent, one, other = x[rng.integers(len(x), size=(3, how.children))]
        child = parent + rng.uniform(0, 0.8, (how.children, 1)) * (one - other)
        # Scaling single axes about the centre finds a leak that lies along one of them.
        scaled = rng.random(child.shape) < rng.uniform(0, 0.5, (how.children, 1))
        offset = (child - centre) * np.where(scaled, rng.uniform(0, 1.5, child.shape), 1)
        far = centre + offset * 1.01 / np.abs(offset / system.state_range).max(1, keepdims=True, initial=1e-12)
        aim = np.where(rng.random((how.children, 1)) < 0.5, far, centre + offset)
        child = last_inside(system, np.tile(centre, (how.children, 1)), aim)
        x, score = np.concatenate([x, child]), np.concatenate([score, harm(child)])
    return x[np.argsort(-score)[: how.elite]]
