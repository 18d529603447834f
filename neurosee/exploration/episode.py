"""One episode: go to a goal, try it, and come home. Each action is a proposal that has been through the escort."""

from enum import Enum, auto

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.proof.error_bounds import allowances
from neurosee.safety.supervisor import Escort
from neurosee.solvers.solver import Goal, Solver

TRAVEL_STEPS = 25  # in strides
_AUDIT_STEPS = 5
_NEAR = 0.04  # of each state's range


class Leg(Enum):
    """An episode goes down this list, and may skip any but the last."""

    TRAVEL = auto()  # a plant that cannot be placed is steered toward the goal
    GOAL = auto()
    AUDIT = auto()  # random actions
    HOME = auto()
    OVER = auto()


class Episode:
    """It begins at the reading `x`.

    Attributes:
        x: Where the plant is: its last reading, or without one, where it should be.
        stranded: Whether the way home ran out of steps.
    """

    def __init__(
        self, solver: Solver, escort: Escort, goal: Goal, x: np.ndarray, rng: np.random.Generator, audit: bool
    ) -> None:
        self._solver, self.escort, self._goal, self._rng = solver, escort, goal, rng
        self._problem, self.x = solver.zone.problem, x
        doubt = allowances(self._problem).noise + allowances(self._problem).rounding
        placed = bool((self._offset() <= doubt).all())
        planned = (placed and escort.begin_near(goal.x, doubt, goal.u)) or escort.begin(x)
        if not (placed or planned or escort.gate.is_safe(x)):
            own, kept = self._problem.outer.n, self._problem.outer.actuator.kept * self._problem.m
            after = f" after the commands {show(x[own : own + kept])}" if kept else ""
            raise InputError(
                f"the episode begins at x={show(x[:own])}{after}, where no action is known to be safe: begin in the "
                "safe start"
            )
        count = audit * (_AUDIT_STEPS if placed else TRAVEL_STEPS)
        self._random = np.repeat(self._problem.sample_actions(rng, count), solver.stride, 0)
        self._leg, self._steps = Leg.GOAL if placed else Leg.AUDIT if audit else Leg.TRAVEL, 0
        self.stranded = False

    def end(self) -> None:
        self._begin(Leg.OVER)

    def action(self, recalled: bool) -> np.ndarray | None:
        """None once the episode is over. One that is `recalled` goes home now, and ends on the backup."""
        solver, escort, x = self._solver, self.escort, self.x
        if recalled and self._leg not in (Leg.HOME, Leg.OVER):
            self._begin(Leg.HOME)
        self._steps += 1
        if self._leg is Leg.TRAVEL:
            if (
                self._steps <= TRAVEL_STEPS * solver.stride
                and (self._offset() >= _NEAR * self._problem.state_range).any()
            ):
                return escort.action(x, solver.steering(x, self._goal, self._rng))
            self._begin(Leg.GOAL)
        if self._leg is Leg.GOAL:
            self._begin(Leg.AUDIT)
            return escort.action(x, self._goal.u[None])
        if self._leg is Leg.AUDIT:
            if self._steps <= len(self._random):
                return escort.action(x, self._random[self._steps - 1, None])
            self._begin(Leg.HOME)
            self._steps = 1
        if self._leg is Leg.HOME:
            proposal = solver.homeward(x, self._steps - 1)
            self.stranded = proposal is not None and self._steps > solver.longest_return
            if proposal is not None and not self.stranded:
                return escort.action(x, proposal[None])
            self.end()
            if recalled or self.stranded:
                return escort.action(x, escort.gate.policy(x[None]))
        return None

    def follow(self, action: np.ndarray, reading: np.ndarray) -> None:
        """Take in what `action` led to. Without a reading the state is reckoned from the transition set."""
        self.x = reading if np.isfinite(reading).all() else self._solver.expected(self.x, action)

    def _begin(self, leg: Leg) -> None:
        self._leg, self._steps = leg, 0

    def _offset(self) -> np.ndarray:
        return np.abs(self._problem.wrap(self.x, self._goal.x) - self._goal.x)
