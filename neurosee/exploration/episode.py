"""One episode: go to a goal, try it, and recover. It only proposes actions."""

from enum import Enum, auto

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.exploration.rig import Rig
from neurosee.guard.guard import MOST_UNREAD
from neurosee.proof.error_bounds import error_bounds
from neurosee.safety.solver import Goal, Solver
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
    """It begins where the rig is, or raises InputError if no action is known to be safe there.

    Attributes:
        stranded: Whether the recovery ran out of steps.
    """

    def __init__(self, solver: Solver, rig: Rig, goal: Goal, rng: np.random.Generator, audit: bool) -> None:
        self._solver, self._rig, self._goal, self._rng = solver, rig, goal, rng
        self._system, supervisor, x = solver.zone.system, rig.supervisor, rig.x
        uncertainty = error_bounds(self._system).noise + error_bounds(self._system).rounding
        placed = bool((goal.offset(self._system, x) <= uncertainty).all())
        planned = (placed and supervisor.begin_near(goal.x, uncertainty, goal.u)) or supervisor.begin(x)
        if not planned and (supervisor._guards or not (placed or supervisor.gate.is_safe(x))):
            own, kept = self._system.physical.n, self._system.actuator.kept * self._system.m
            after = f" after the commands {show(x[own : own + kept])}" if kept else ""
            raise InputError(
                f"the episode begins at x={show(x[:own])}{after}, where no action is known to be safe: begin in the "
                "safe start" + _MEASURED * bool(supervisor._guards)
            )
        count = audit * (_AUDIT_STEPS if placed else TRAVEL_STEPS)
        self._random = np.repeat(self._system.sample_actions(rng, count), solver.stride, 0)
        self._leg, self._steps = Leg.GOAL if placed else Leg.AUDIT if audit else Leg.TRAVEL, 0
        self._leg = self._leg if goal.excitation is None else Leg.EXCITE
        self.stranded, self._overtime = False, _OVERTIME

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

    def proposals(self, recalled: bool) -> np.ndarray | None:
        """Shape (k, m), or None once the episode is over. One that is `recalled` recovers now, and ends on the backup.

        It does not end on a reading that is in doubt.
        """
        solver, rig, x = self._solver, self._rig, self._rig.x
        policy = rig.supervisor.gate.policy
        if recalled:
            self.recover()
        self._steps += 1
        if self._leg is Leg.EXCITE and (excitation := self._goal.excitation) is not None:
            if self._steps <= len(excitation):
                return backup_action(self._system, x[None]) + excitation[self._steps - 1]
            self._begin(Leg.AUDIT)
            self._steps = 1
        if self._leg is Leg.TRAVEL:
            if self._steps <= TRAVEL_STEPS * solver.stride and not self._goal.is_near(self._system, x):
                return solver.steering(x, self._goal, self._rng)
            self._begin(Leg.GOAL)
        if self._leg is Leg.GOAL:
            self._begin(Leg.AUDIT)
            return self._goal.u[None]
        if self._leg is Leg.AUDIT:
            if self._steps <= len(self._random):
                return self._random[self._steps - 1, None]
            self._begin(Leg.RECOVERY)
            self._steps = 1
        if self._leg is Leg.RECOVERY:
            proposal = solver.recovery_action(x, self._steps - 1)
            self.stranded = proposal is not None and self._steps > solver.longest_return
            hopeless = recalled and rig.doubts - rig.lost > MOST_UNREAD  # a reading that is only lost may come back
            waits = self._steps <= _LINGERING * solver.stride and not hopeless
            if proposal is None and waits and not (rig.supervisor.may_rest and rig.supervisor.may_pause):
                return policy(x[None])
            if proposal is not None and not self.stranded:
                return proposal[None]
            self._begin(Leg.OVER)
            if recalled or self.stranded:
                return policy(x[None])
        if rig.doubted and self._overtime:
            self._overtime -= 1
            return policy(x[None])
        return None

    def _begin(self, leg: Leg) -> None:
        self._leg, self._steps = leg, 0
