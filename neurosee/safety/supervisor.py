"""One plant's way from proposals to actions, over an episode."""

from collections.abc import Sequence

import numpy as np

from neurosee.guard.guard import Guard, Status
from neurosee.guard.kernel import Kernel
from neurosee.proof.guard_data import GuardData
from neurosee.safety.gate import Gate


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

    def renewed(self, gate: Gate, guards: Sequence[GuardData]) -> "Supervisor":
        """For the next episode."""
        return Supervisor(gate, guards)

    def resume(self, reading: np.ndarray, moved: bool | None) -> bool:
        """Take an episode's first reading. Says whether the plant is taken to be where the last episode left it."""
        return False

    @property
    def may_rest(self) -> bool:
        """Whether an episode may end here."""
        return True

    def take(self, reading: np.ndarray) -> None:
        """Take the reading that the last action led to."""

    def located(self, reading: np.ndarray) -> np.ndarray:
        """The best guess of the state, once this reading has been taken."""
        return self.gate.problem.clamp(reading)

    def set_scene(self, numbers: np.ndarray) -> None:
        """The gate knows the first scene alone, so from now on a guard's own best effort takes its place."""
        for guard in self._guards:
            guard._kernel.set_scene(numbers)
        self._scene_was_set = True

    def begin(self, x: np.ndarray) -> bool:
        """Whether a guard has a plan from the reading `x`."""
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
            action = guard._step(x, proposals[0] if len(proposals) == 1 else self._first_proved(guard, x, proposals))
            if guard._has_plan or self._scene_was_set:
                self.proved = guard._has_plan and guard.status is not Status.SCENE_UNPROVED
                return action
        self._guard, self.proved = None, False
        return self._by_gate(x, proposals)

    def surprise(self, reading: np.ndarray) -> str | None:
        """What is wrong, if a guard says that the last action could not lead to this reading."""
        return None if self._guard is None else self._guard._surprise(reading)

    def _by_gate(self, x: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        return self.gate.filter(x[None], proposals)[0] if len(proposals) == 1 else self.gate.first(x, proposals)

    def _first_proved(self, guard: Guard, x: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        problem = self.gate.problem
        actions = problem.nearest_action(np.clip(np.nan_to_num(proposals), problem.action_low, problem.action_high))
        if self._spare is None or self._spare.data is not guard._guard_data:
            self._spare = Kernel(guard._guard_data)
        return next((u for u in actions if self._spare.prove(x[None], u[None])[0]), actions[0])
