"""The supervisor of a plant that is known through a sensor alone."""

from collections.abc import Sequence

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import UNTRUE_BOUND, InputError
from neurosee.guard.guard import Guard, Status, not_initial
from neurosee.guard.kernel import COUNTERS, Kernel, Verdict
from neurosee.proof.guard_data import GuardData
from neurosee.safety.gate import Gate
from neurosee.safety.supervisor import Box, Supervisor

_AFTER_SURPRISE = 60  # readings: they tell a fault of the sensor from one of the model
_MAY_BE_RESET = (
    "begin nearer the safe start, or bring the plant into a smaller set before each reset and state that as "
    f"`initial`. {UNTRUE_BOUND}"
)
_MAY_STAND = (
    "by this reading the plant may still be as the run's last steps left it. Bring it to a state within `initial` "
    "that reads differently, and resume the run"
)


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
        system = gate.system
        self._exact = slice(system.own_n, system.load_states.start)  # the states of the signals and the commands
        self._told = self._reading[system.own_reading_size :]  # their values in the estimate
        self._undo: tuple[dict[str, np.ndarray], list[int], int] | None = None  # the last `take`

    def renewed(self, gate: Gate, guards: Sequence[GuardData]) -> "EstimatingSupervisor":
        self.gate, self._guards, self._follower = gate, [Guard(guard_data) for guard_data in guards], None
        return self

    def resume(self, reading: np.ndarray, moved: bool | None, left: Box | None) -> bool:
        """Unless it is known which, a plant may have been reset or left as it was. The estimate then holds both.

        Where no guard saw the plant to where it was `left`, it holds both whatever is known, if that leaves a plan.
        """
        self._reading, holder, self._unsure = reading[: len(self._reading)], self._guard, moved is None
        before, cases = np.empty(0), list[bool | None]([True])
        if holder is not None:
            before = self._as_told(holder._kernel.zonotope)
            cases = [self._was_moved(before, *holder.estimate) if moved is None else moved]
            if cases == [False] and np.array_equal(self._told, self._exact_values):
                return True
        elif left is not None:
            before = self._as_told(self._columns(*left))
            cases = [self._was_moved(before, left[0] - left[1], left[0] + left[1])] + [moved] * (moved is not None)
        self._follower, self._verdict = None, Verdict.BELIEVED
        for case in cases if self._sensing.forgiving else [True]:
            if planned := self._planned_after_reset() if case else self._planned_from(before, or_reset=case is None):
                break
        if not planned and self._sensing.forgiving:
            may_stand = holder is None and cases[-1] is not True
            raise InputError(self._no_plan(*self._guards[0].estimate, _MAY_STAND if may_stand else _MAY_BE_RESET))
        self._guard, self._told = planned or self._guards[0], self._exact_values
        return False

    @property
    def may_rest(self) -> bool:
        return not (self._owed or self.doubted)

    @property
    def may_pause(self) -> bool:
        """Whether the next episode has a plan even if nobody says whether the plant was reset."""
        assert self._guard is not None
        if not self._unsure:
            return True
        if self._within_initial(*self._guard.estimate):
            return any(Kernel(guard._guard_data).reset(self._reading) for guard in self._guards)
        if not self._could_be_reset():
            return True
        both = self._or_reset(self._guard._kernel.zonotope)
        return any(self._plans(Kernel(guard._guard_data), both) for guard in self._guards)

    def take(self, reading: np.ndarray) -> None:
        assert self._guard is not None
        kernel, self._reading = self._guard._kernel, reading[: len(self._reading)]
        if len(self.gate.system.signal_states):
            memory = {name: array.copy() for name, array in kernel.memory.items()}
            self._undo = memory, [getattr(kernel.state, name) for name in COUNTERS], self._owed
        explained = kernel.observe(self._reading)
        self._verdict, self._told = kernel.verdict, self._exact_values
        if self._follower is not None and not self._follower._kernel.observe(self._reading):
            self._follower = None
        self._owed = max(self._owed - 1, 0) if explained or self._owed else _AFTER_SURPRISE
        self._surprise = None if explained else self._guard._ruled_out(self._reading, self.gate.system.readout.names)

    def retake(self, reading: np.ndarray) -> None:
        """The sensor's first reading stands. New signals are taken as if they had come with it, so the plan is kept."""
        own = self.gate.system.own_reading_size
        if self._undo is None or np.array_equal(reading[own : len(self._reading)], self._told):
            return
        assert self._guard is not None
        kernel, (memory, counters, self._owed) = self._guard._kernel, self._undo
        for name, array in memory.items():
            kernel.memory[name][:] = array
        for name, count in zip(COUNTERS, counters, strict=True):
            setattr(kernel.state, name, count)
        self._follower = None
        self.take(np.append(self._reading[:own], reading[own:]))

    def located(self, reading: np.ndarray) -> np.ndarray:
        assert self._guard is not None
        system = self.gate.system
        return system.wrap(system.clamp(self._guard._kernel.memory["estimate"][:, 0].copy()))

    @property
    def spread(self) -> np.ndarray:
        assert self._guard is not None
        return np.abs(self._guard._kernel.estimate[:, 1:]).sum(1)

    @property
    def uncertainty(self) -> np.ndarray:
        return self.spread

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

    @property
    def _exact_values(self) -> np.ndarray:
        """The signals and the commands in the last reading."""
        return self._reading[self.gate.system.own_reading_size :]

    def _columns(self, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The zonotope of a box of physical states. Nothing depends on the pair constraints' last values."""
        system = self.gate.system
        others = (system.state_low + system.state_range / 2)[len(middle) :]
        return np.column_stack([np.append(middle, others), np.eye(system.n, len(half)) * half])

    def _as_told(self, zonotope: np.ndarray) -> np.ndarray:
        """With the signals and the commands as they are now. Between episodes they change, and the state need not."""
        changed = np.arange(len(zonotope))[self._exact][self._exact_values != self._told]
        zonotope[changed] = 0
        zonotope[changed, 0] = self._exact_values[changed - self._exact.start]
        return zonotope

    def _was_moved(self, before: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool | None:
        """As far as the reading tells. A plant that was left within `initial` may as well have been."""
        guard_data = (self._guard or self._guards[0])._guard_data
        if self._within_initial(low, high) or not Kernel(guard_data).adopt(before, self._reading):
            return True
        return None if self._could_be_reset() else False

    def _within_initial(self, low: np.ndarray, high: np.ndarray) -> bool:
        least, most = self._sensing.initial[: self._exact.start].T
        return bool(((least <= low[: len(least)]) & (high[: len(most)] <= most)).all())

    def _could_be_reset(self) -> bool:
        (kernel := Kernel(self._guards[0]._guard_data)).reset(self._reading)
        return not_initial(kernel, self.gate.system.readout.names) is None

    def _or_reset(self, zonotope: np.ndarray) -> np.ndarray:
        """One that holds the states of a reset too."""
        (kernel := Kernel(self._guards[0]._guard_data)).reset(self._reading)
        (low, high), centre = kernel.memory["bounds"], zonotope[:, 0]
        gap = self.gate.system.wrap((low + high) / 2, centre) - centre
        return np.column_stack([centre + gap / 2, zonotope[:, 1:], np.diag(np.abs(gap) / 2 + (high - low) / 2)])

    def _plans(self, kernel: Kernel, zonotope: np.ndarray) -> bool:
        return kernel.adopt(zonotope, self._reading) and kernel.plan()

    def _planned_from(self, zonotope: np.ndarray, or_reset: bool) -> Guard | None:
        zonotope = self._or_reset(zonotope) if or_reset else zonotope
        return next((guard for guard in self._guards if self._plans(guard._kernel, zonotope)), None)

    def _planned_after_reset(self) -> Guard | None:
        planned = [guard for guard in self._guards if guard._kernel.reset(self._reading) or guard._has_plan]
        if not planned and (cause := not_initial(self._guards[0]._kernel, self.gate.system.readout.names)):
            raise InputError(cause)
        return planned[0] if planned else None

    def _no_plan(self, low: np.ndarray, high: np.ndarray, advice: str) -> str:
        own = self.gate.system.own_n
        return (
            f"the episode begins between x={show(low[:own])} and {show(high[:own])}, where no action is known to be "
            f"safe for all of those states: {advice}"
        )


def supervisor_of(gate: Gate, guards: Sequence[GuardData]) -> Supervisor:
    return (EstimatingSupervisor if guards and len(guards[0].sensing.error) else Supervisor)(gate, guards)
