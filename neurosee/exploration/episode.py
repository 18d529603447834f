"""One episode: go to a goal, try it, and recover. Each action is a proposal that has been supervised."""

from enum import Enum, auto

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.exploration.watch import MOST_UNREAD
from neurosee.proof.error_bounds import error_bounds
from neurosee.safety.solver import Goal, Solver
from neurosee.safety.supervisor import Supervisor
from neurosee.system.safe_start import backup_action

TRAVEL_STEPS = 25  # in strides
_MEASURED = ". The measured filter may accept more states, and proves nothing: `learned.guard: false` asks for it"
_AUDIT_STEPS = 5
_OVERTIME = 8  # steps after its end, while the last reading is in doubt
_LINGERING = 100  # strides of a recovery, after which it ends in the safe start even if the supervisor would wait


class Leg(Enum):
    """An episode goes down this list, and may skip any but the last."""

    EXCITE = auto()  # by the goal's excitation, in place of the next three
    TRAVEL = auto()  # a plant that cannot be placed is steered toward the goal
    GOAL = auto()
    AUDIT = auto()  # random actions
    RECOVERY = auto()
    OVER = auto()


class Episode:
    """It begins at `x`.

    Attributes:
        x: Where the plant is: its last reading; or the middle of the estimate, or of where it should be.
        follows: Whether the next step begins in the state in which the last one ended.
        stranded: Whether the recovery ran out of steps.
        doubted: Whether its last reading is in doubt. It does not end on one, which only later readings can clear.
        reckoned: Whether `x` is a guess that no guard allows for.
        misled: Whether a reading was set aside or lost, and no step after it has been proved from a true one.
    """

    def __init__(
        self, solver: Solver, supervisor: Supervisor, goal: Goal, x: np.ndarray, rng: np.random.Generator, audit: bool
    ) -> None:
        self._solver, self.supervisor, self._goal, self._rng = solver, supervisor, goal, rng
        self._system, self.x = solver.zone.system, x
        uncertainty = error_bounds(self._system).noise + error_bounds(self._system).rounding
        placed = bool((goal.offset(self._system, x) <= uncertainty).all())
        planned = (placed and supervisor.begin_near(goal.x, uncertainty, goal.u)) or supervisor.begin(x)
        if not planned and (supervisor._guards or not (placed or supervisor.gate.is_safe(x))):
            own, kept = self._system.physical.n, self._system.stated.actuator.kept * self._system.m
            after = f" after the commands {show(x[own : own + kept])}" if kept else ""
            raise InputError(
                f"the episode begins at x={show(x[:own])}{after}, where no action is known to be safe: begin in the "
                "safe start" + _MEASURED * bool(supervisor._guards)
            )
        count = audit * (_AUDIT_STEPS if placed else TRAVEL_STEPS)
        self._random = np.repeat(self._system.sample_actions(rng, count), solver.stride, 0)
        self._leg, self._steps = Leg.GOAL if placed else Leg.AUDIT if audit else Leg.TRAVEL, 0
        self._leg = self._leg if goal.excitation is None else Leg.EXCITE
        self.stranded = self.follows = self.doubted = self.reckoned = self.misled = False
        self._overtime, self._doubts = _OVERTIME, 0  # the second counts readings side by side

    def end(self) -> None:
        self._begin(Leg.OVER)
        self._overtime = 0

    @property
    def can_wait(self) -> bool:
        """For one more reading."""
        return bool(self._overtime)

    def recover(self) -> None:
        if self._leg not in (Leg.RECOVERY, Leg.OVER):
            self._begin(Leg.RECOVERY)

    def action(self, recalled: bool) -> np.ndarray | None:
        """None once the episode is over. One that is `recalled` recovers now, and ends on the backup."""
        solver, supervisor, x = self._solver, self.supervisor, self.x
        if recalled:
            self.recover()
        self._steps += 1
        if self._leg is Leg.EXCITE and (excitation := self._goal.excitation) is not None:
            if self._steps <= len(excitation):
                return supervisor.action(x, backup_action(self._system, x[None]) + excitation[self._steps - 1])
            self._begin(Leg.AUDIT)
            self._steps = 1
        if self._leg is Leg.TRAVEL:
            if self._steps <= TRAVEL_STEPS * solver.stride and not self._goal.is_near(self._system, x):
                return supervisor.action(x, solver.steering(x, self._goal, self._rng))
            self._begin(Leg.GOAL)
        if self._leg is Leg.GOAL:
            self._begin(Leg.AUDIT)
            return supervisor.action(x, self._goal.u[None])
        if self._leg is Leg.AUDIT:
            if self._steps <= len(self._random):
                return supervisor.action(x, self._random[self._steps - 1, None])
            self._begin(Leg.RECOVERY)
            self._steps = 1
        if self._leg is Leg.RECOVERY:
            proposal = solver.recovery_action(x, self._steps - 1)
            self.stranded = proposal is not None and self._steps > solver.longest_return
            waits = self._steps <= _LINGERING * solver.stride and not (recalled and self._doubts > MOST_UNREAD)
            if proposal is None and waits and not supervisor.may_rest:
                proposal = supervisor.gate.policy(x[None])[0]
            if proposal is not None and not self.stranded:
                return supervisor.action(x, proposal[None])
            self._begin(Leg.OVER)
            if recalled or self.stranded:
                return supervisor.action(x, supervisor.gate.policy(x[None]))
        if self.doubted and self._overtime:
            self._overtime -= 1
            return supervisor.action(x, supervisor.gate.policy(x[None]))
        return None

    def follow(self, action: np.ndarray, reading: np.ndarray, doubted: bool) -> None:
        """Take in what `action` led to. A guard judges the reading itself.

        Without one, the state behind a reading that is lost or `doubted` is reckoned from the transition set. That may
        be wrong after a knock, so the recovery begins.
        """
        supervisor, x = self.supervisor, self.supervisor.located(reading)
        self.reckoned = not np.isfinite(x).all() or (doubted and not supervisor.is_guarding)
        self.x = self._solver.expected(self.x, action) if self.reckoned else x
        self._doubts = (self._doubts + 1) * (doubted or supervisor.doubted)
        self.misled = bool(self._doubts) or self.reckoned or (self.misled and not supervisor.proved)
        self.follows, self.doubted = True, 0 < self._doubts <= MOST_UNREAD
        if self.reckoned:
            self.recover()

    def _begin(self, leg: Leg) -> None:
        self._leg, self._steps = leg, 0
