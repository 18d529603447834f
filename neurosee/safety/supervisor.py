"""One plant's way from proposals to actions, over an episode."""

from collections.abc import Sequence

import numpy as np

from neurosee.guard.guard import Guard
from neurosee.guard.kernel import Kernel, Verdict
from neurosee.proof.guard_data import GuardData
from neurosee.safety.gate import Gate

Box = tuple[np.ndarray, np.ndarray]  # its middle and its half-widths


class Supervisor:
    """Actions are those of the first of `guards` to have a plan, from then on. Until one has, they are the gate's.

    Attributes:
        proved: Whether a guard proved the last action, under the scene that was last set.
    """

    def __init__(self, gate: Gate, guards: Sequence[GuardData]) -> None:
        self.gate, self._guards, self.proved = gate, [Guard(guard_data) for guard_data in guards], False
        self._guard: Guard | None = None
        self._spare: Kernel | None = None  # for trials, which must leave the guard's own plan alone
        self._scene_was_set = False
        self._reading, self._verdict = np.empty(0), Verdict.BELIEVED  # the last that was taken
        self._loads = gate.system.load_states.start

    def renewed(self, gate: Gate, guards: Sequence[GuardData]) -> "Supervisor":
        """For the next episode."""
        return Supervisor(gate, guards)

    def resume(self, reading: np.ndarray, moved: bool | None, left: Box | None) -> bool:
        """Take an episode's first reading, and say whether the episode goes on from the last step.

        `moved` is whether the plant was put into another state since, and `left` holds its physical state before.
        """
        self._verdict = Verdict.BELIEVED
        return False

    @property
    def may_rest(self) -> bool:
        """Whether an episode may end here."""
        return not self.is_unread

    @property
    def may_pause(self) -> bool:
        """Whether the next one is then sure of a plan."""
        return True

    def take(self, reading: np.ndarray) -> None:
        """Take the reading that the last action led to."""
        after_unread, self._reading, self._verdict = self.is_unread, reading.copy(), Verdict.BELIEVED
        if self._guard is None:
            return
        if after_unread:  # the pair constraints' values were worked out from that one
            self._reading[self._loads :] = self._guard._kernel.memory["expected"][0, self._loads :]
        self._verdict = self._guard._kernel.judge(self._reading)

    def retake(self, reading: np.ndarray) -> None:
        """Take another in its place, before the next action."""
        self._reading[: self._loads] = reading[: self._loads]
        if self._guard is not None:
            self._verdict = self._guard._kernel.judge(self._reading)

    @property
    def is_guarding(self) -> bool:
        """Whether a guard chose the last action, and so judges the reading that it led to."""
        return self._guard is not None

    @property
    def doubted(self) -> bool:
        """Whether the guard has set the last reading aside, as one that cannot be."""
        return self._verdict.is_set_aside

    @property
    def is_unread(self) -> bool:
        """Whether it has done so, or that reading was lost."""
        return self.doubted or self._verdict is Verdict.MISSING

    def located(self, reading: np.ndarray) -> np.ndarray:
        """The best guess of the state, once this reading has been taken."""
        system = self.gate.system
        if self._guard is not None and self.is_unread:
            return system.wrap(system.clamp(self._guard._kernel.memory["expected"][0].copy()))
        return system.clamp(reading)

    @property
    def spread(self) -> np.ndarray:
        """How far the state may be from there, where it is estimated."""
        return np.zeros(self.gate.system.n)

    @property
    def uncertainty(self) -> np.ndarray:
        """The same, or how far a reading that was predicted may be."""
        if self._guard is not None and self.is_unread:
            return self._guard._kernel.memory["expected"][1].copy()
        return self.spread

    def set_scene(self, numbers: np.ndarray) -> None:
        """The gate knows the first scene alone, so from now on a guard's own best effort takes its place."""
        for guard in self._guards:
            guard._kernel.set_scene(numbers)
        self._scene_was_set = True

    def begin(self, x: np.ndarray) -> bool:
        """Whether a guard has a plan from the reading `x`."""
        self._reading, self._verdict = x.copy(), Verdict.BELIEVED
        self._guard = next((guard for guard in self._guards if guard.reset(x) or guard._has_plan), None)
        return self._guard is not None

    def begin_near(self, x: np.ndarray, half: np.ndarray, u: np.ndarray) -> bool:
        """Whether a guard has a plan that begins with `u`, for every reading in x ± half."""
        self._guard = next((guard for guard in self._guards if guard._foresee(x, half, u)), None)
        return self._guard is not None

    def action(self, x: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """The first of `proposals`, shape (k, m), that passes; or else an action near the first of all."""
        if self._guard is None:
            self.begin(x)
        if (guard := self._guard or (self._guards[0] if self._scene_was_set else None)) is not None:
            wanted = proposals[0] if len(proposals) == 1 else self._first_proved(guard, x, proposals)
            taken = self.is_unread or np.array_equal(x[: self._loads], self._reading[: self._loads])
            action = guard._step(self._reading if taken else x, wanted)
            if guard._has_plan or self._scene_was_set or self.is_unread:
                self.proved = guard._has_plan and not guard._kernel.state.pending
                return action
        self._guard, self.proved = None, False
        return self._by_gate(x, proposals)

    def surprise(self, reading: np.ndarray) -> str | None:
        """What is wrong, if the guard gives the assumptions up at this reading, which it has taken."""
        return self._guard._outside(reading) if self._guard is not None and self._verdict is Verdict.REFUTING else None

    def _by_gate(self, x: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        return self.gate.filter(x[None], proposals)[0] if len(proposals) == 1 else self.gate.first(x, proposals)

    def _first_proved(self, guard: Guard, x: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        system = self.gate.system
        actions = system.nearest_action(np.clip(np.nan_to_num(proposals), system.action_low, system.action_high))
        if self._spare is None or self._spare.data is not guard._guard_data:
            self._spare = Kernel(guard._guard_data)
        return next((u for u in actions if self._spare.prove(x[None], u[None])[0]), actions[0])
