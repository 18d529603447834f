"""The guard of a problem with a delay, a limit on an action's change, or a constraint on pairs."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from neurosee.guard.guard import Guard, Status, flat
from neurosee.proof.guard_data import GuardData
from neurosee.system.augmented import Augmented, recent_commands


class OuterGuard(Guard):
    """It takes the user's own states and commands, and keeps the rest of the inner state itself.

    A pair constraint's value moves nothing, so the middle of its predicted set, which is proved allowed, stands for it.
    """

    def __init__(self, guard_data: GuardData, shape: Augmented, check: Callable[[], None] = lambda: None) -> None:
        super().__init__(guard_data, check)
        self._shape, self._own = shape, shape.outer.n
        self._recent, self._loads = recent_commands(shape.outer, None), shape.loads(guard_data.terminal.centre)

    def reset(self, x: ArrayLike, recent: ArrayLike | None = None) -> bool:
        self._recent = recent_commands(self._shape.outer, recent)
        self._loads = self._shape.loads(self._guard_data.terminal.centre)
        return super().reset(self._state(x))

    def _step(self, x: ArrayLike, wanted: ArrayLike) -> np.ndarray:
        actuator, recent = self._shape.actuator, self._recent
        wanted = flat(wanted, actuator.low, "wanted")
        self.action = actuator.to_command(
            recent, super()._step(self._state(x), actuator.to_action(recent, wanted)), wanted
        )
        if self.status is Status.PASSED and (self.action != wanted).any():
            self.status = Status.CHANGED
        self._recent = actuator.after(recent, self.action)
        self._loads = self._shape.loads(self._memory.expected[0]).copy()
        return self.action.copy()

    def _state(self, x: ArrayLike) -> np.ndarray:
        return self._shape.states(flat(x, self._shape.outer.state_low, "x"), self._recent, self._loads)
