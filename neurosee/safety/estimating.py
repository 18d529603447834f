"""The supervisor of a plant that is known through a sensor alone."""

from collections.abc import Sequence

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import UNTRUE_BOUND, InputError
from neurosee.guard.guard import Guard, Status, not_initial
from neurosee.guard.kernel import Kernel, Verdict
from neurosee.proof.guard_data import GuardData
from neurosee.safety.gate import Gate
from neurosee.safety.supervisor import Supervisor

_AFTER_SURPRISE = 60  # readings: they tell a fault of the sensor from one of the model


class EstimatingSupervisor(Supervisor):
    """One guard holds the estimate. The first of `guards` takes that over as soon as it has a plan from there.

    It outlasts an episode, since a plant that is not reset is known only by what was read before. Readings are inner.
    """

    def __init__(self, gate: Gate, guards: Sequence[GuardData]) -> None:
        super().__init__(gate, guards)
        self._sensing, self._unsure = guards[0].sensing, False
        self._surprise: str | None = None
        self._owed = 0  # readings
        self._follower: Guard | None = None
        self._reading = np.full(len(self._sensing.error), np.nan)

    def renewed(self, gate: Gate, guards: Sequence[GuardData]) -> "EstimatingSupervisor":
        self.gate, self._guards, self._follower = gate, [Guard(guard_data) for guard_data in guards], None
        return self

    def resume(self, reading: np.ndarray, moved: bool | None) -> bool:
        """Unless it is known which, a plant may have been reset or left as it was. The estimate then holds both."""
        self._reading, last, self._unsure = reading[: len(self._reading)], self._guard, moved is None
        if last is not None and moved is None:
            moved = True if self._within_initial() or not self._could_stand() else None
            moved = moved if moved or self._could_be_reset() else False
        if last is not None and moved is False:
            return True
        self._follower, self._verdict = None, Verdict.BELIEVED
        if last is None or moved:
            planned = [guard for guard in self._guards if guard._kernel.reset(self._reading) or guard._has_plan]
            if not planned and (cause := not_initial(self._guards[0]._kernel, self.gate.system.readout.names)):
                raise InputError(cause)
        else:
            planned = self._plans_for_both()
        self._guard = (planned or self._guards)[0]
        if not planned and self._sensing.forgiving:
            self._guard = last
            low, high = self._guards[0].estimate
            raise InputError(self._no_plan(low, high))
        return False

    @property
    def may_rest(self) -> bool:
        """Whether the next episode has a plan even if nobody says whether the plant was reset."""
        if self._owed or self.doubted or not self._unsure:
            return not (self._owed or self.doubted)
        if self._within_initial():
            return any(Kernel(guard._guard_data).reset(self._reading) for guard in self._guards)
        return not self._could_be_reset() or bool(self._plans_for_both(scratch=True))

    def take(self, reading: np.ndarray) -> None:
        assert self._guard is not None
        self._reading = reading[: len(self._reading)]
        explained = self._guard._kernel.observe(self._reading)
        self._verdict = self._guard._kernel.verdict
        if self._follower is not None and not self._follower._kernel.observe(self._reading):
            self._follower = None
        self._owed = max(self._owed - 1, 0) if explained or self._owed else _AFTER_SURPRISE
        self._surprise = None if explained else self._guard._ruled_out(self._reading, self.gate.system.readout.names)

    def located(self, reading: np.ndarray) -> np.ndarray:
        assert self._guard is not None
        system = self.gate.system
        return system.wrap(system.clamp(self._guard._kernel.memory["estimate"][:, 0].copy()))

    @property
    def spread(self) -> np.ndarray:
        assert self._guard is not None
        return np.abs(self._guard._kernel.estimate[:, 1:]).sum(1)

    def begin(self, x: np.ndarray) -> bool:
        return self._guard is not None and self._guard._has_plan

    def begin_near(self, x: np.ndarray, half: np.ndarray, u: np.ndarray) -> bool:
        return self.begin(x)

    def action(self, x: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        if not self.doubted:  # another guard would know nothing of the doubt
            self._hand_over()
        guard = self._guard
        assert guard is not None
        wanted = proposals[0] if len(proposals) == 1 else self._first_proved(guard, x, proposals)
        status, action = guard._kernel.act(wanted)
        self.proved = guard._has_plan and not guard._kernel.state.pending
        if status == Status.UNPROVED and not (self._sensing.forgiving or self._scene_was_set):  # the gate can judge
            guard._kernel.impose(action := self._by_gate(x, proposals))
        if self._follower is not None:
            self._follower._kernel.impose(action)
        return action

    def surprise(self, reading: np.ndarray) -> str | None:
        return self._surprise

    def _hand_over(self) -> None:
        """The best guard takes a copy of the estimate and follows the plant with it, until it has a plan."""
        holder, best = self._guard, self._guards[0]
        assert holder is not None
        if holder._guard_data is best._guard_data:
            self._guards[0], self._follower = holder, None
            return
        if self._follower is not best:
            best._kernel.adopt(holder._kernel.zonotope, np.nan * self._reading)
        self._guard, self._follower = (best, None) if best._kernel.plan() else (holder, best)

    def _within_initial(self) -> bool:
        assert self._guard is not None
        own, (low, high) = self.gate.system.physical.n, self._guard.estimate
        return bool(((self._sensing.initial[:, 0] <= low) & (high <= self._sensing.initial[:, 1]))[:own].all())

    def _could_stand(self) -> bool:
        assert self._guard is not None
        return Kernel(self._guard._guard_data).adopt(self._guard._kernel.zonotope, self._reading)

    def _could_be_reset(self) -> bool:
        (kernel := Kernel(self._guards[0]._guard_data)).reset(self._reading)
        return not_initial(kernel, self.gate.system.readout.names) is None

    def _plans_for_both(self, scratch: bool = False) -> list[Guard]:
        """The first guard, if any, with a plan from a set that holds the estimate and the states of a reset."""
        assert self._guard is not None
        (kernel := Kernel(self._guards[0]._guard_data)).reset(self._reading)
        (low, high), last = kernel.memory["bounds"], self._guard._kernel.zonotope
        gap = self.gate.system.wrap((low + high) / 2, last[:, 0]) - last[:, 0]
        both = np.column_stack([last[:, 0] + gap / 2, last[:, 1:], np.diag(np.abs(gap) / 2 + (high - low) / 2)])
        for guard in [Guard(guard._guard_data) for guard in self._guards] if scratch else self._guards:
            if guard._kernel.adopt(both, self._reading) and guard._kernel.plan():
                return [guard]
        return []

    def _no_plan(self, low: np.ndarray, high: np.ndarray) -> str:
        own = self.gate.system.stated.n
        return (
            f"the episode begins between x={show(low[:own])} and {show(high[:own])}, where no action is known to be "
            "safe for all of those states: begin nearer the safe start, or bring the plant into a smaller set before "
            f"each reset and state that as `initial`. {UNTRUE_BOUND}"
        )


def supervisor_of(gate: Gate, guards: Sequence[GuardData]) -> Supervisor:
    return (EstimatingSupervisor if guards and len(guards[0].sensing.error) else Supervisor)(gate, guards)
