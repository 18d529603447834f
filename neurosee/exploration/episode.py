"""One episode: go to a goal under the shield, try it, and come home."""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.solvers.solver import Goal, Solver
from neurosee.system.problem import Problem
from neurosee.uncertainty.sets import tolerance

TRAVEL_STEPS = 25
_AUDIT_STEPS = 5
Actions = Generator[np.ndarray, np.ndarray, None]  # yields actions, and is sent the state that each led to


def outward(solver: Solver, goal: Goal, x: np.ndarray, rng: np.random.Generator, audit: bool) -> Actions:
    """The exploring part of an episode that begins at `x`. An audit goes on with random actions through the filter."""
    zone, problem = solver.zone, solver.zone.problem
    placed = (np.abs(problem.wrap(x, goal.x) - goal.x) <= problem.noise + tolerance(problem)).all()
    if placed:
        x = yield goal.u
    elif not is_safe(zone, x):
        raise InputError(
            f"the episode begins at x={show(x)}, where no action is known to be safe: begin in the safe start"
        )
    if audit:
        for _ in range(_AUDIT_STEPS if placed else TRAVEL_STEPS):
            wanted = problem.sample_actions(rng, 1)
            for _ in range(solver.stride):
                x = yield zone.filter(x[None], wanted)[0]
    elif not placed:
        for _ in range(TRAVEL_STEPS * solver.stride):
            if np.abs((problem.wrap(x, goal.x) - goal.x) / problem.state_range).max() < 0.04:
                break
            x = yield zone.first_contained(x[None], solver.steering(x, goal, rng)[None])[0]
        yield zone.filter(x[None], goal.u[None])[0]


class SafeSet(Protocol):
    """What a zone and a run have in common."""

    problem: Problem

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray: ...

    def policy(self, x: np.ndarray) -> np.ndarray: ...


def is_safe(zone: SafeSet, x: np.ndarray) -> bool:
    candidates = np.concatenate([zone.policy(x[None]), zone.problem.action_grid(5)])
    return bool(zone.contains(np.tile(x, (len(candidates), 1)), candidates).any())
