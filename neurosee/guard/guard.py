"""One plant's filter, which remembers its last proved plan."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import numbers, show
from neurosee.errors import InputError, RefutedError
from neurosee.guard import search
from neurosee.proof.checker import check_plan
from neurosee.proof.guard_data import KEPT, LENGTH, PROVED, GuardData, new_memory, new_work


class Status(IntEnum):
    """What a step came to. The first three are proved safe for ever."""

    PASSED = search.PASSED
    CHANGED = search.CHANGED  # to the nearest action that could be proved
    FELL_BACK = search.FELL_BACK  # on the kept plan
    UNPROVED = search.UNPROVED  # there is no plan from here: a best effort
    SURPRISED = search.SURPRISED  # the reading is outside the predicted set
    NO_READING = search.NO_READING  # it is NaN or absurd: a best effort, by dead reckoning


def plan_lengths(guard_data: GuardData, x: np.ndarray, u: np.ndarray, half: np.ndarray | float = 0.0) -> np.ndarray:
    """For each pair, the steps of its proved way home from x ± half, or 0 if it has none. The actions must exist."""
    lengths, (x, u) = np.zeros(len(x), np.int64), (np.array(part, float, order="C") for part in (x, u))
    search.prove_each(
        guard_data, new_work(guard_data), new_memory(guard_data), x, np.zeros(x.shape[1]) + half, u, lengths
    )
    return lengths


def warmed(guard_data: GuardData) -> GuardData:
    """Compile or load the kernels now, and not while a plant is waiting for its action."""
    guard, x = Guard(guard_data), guard_data.terminal.centre
    guard.reset(x)
    guard._step(x, guard_data.limits.action_low)
    return guard_data


class Guard:
    """It passes an action only with a proof of a way home, and follows its last such way when it has no new one.

    Give it every reading of one plant in turn, and apply every action that it returns.

    Attributes:
        status: The last step's `Status`.
        action: The last step's action. It is set even where that step raised an error.
    """

    def __init__(self, guard_data: GuardData, check: Callable[[], None] = lambda: None) -> None:
        self._check = check  # that the user's functions are still those that the tables hold
        self._guard_data, self._work, self._memory = guard_data, new_work(guard_data), new_memory(guard_data)
        self._own = len(guard_data.limits.low)  # how many of the states are the user's
        self.status, self.action = Status.UNPROVED, np.zeros(len(guard_data.limits.action_low))

    def reset(self, x: ArrayLike, recent: ArrayLike | None = None) -> bool:
        """Begin an episode. True if there is a proved plan from the state `x`.

        Under a delay or `action_change`, `recent` are the last commands, oldest first; by default the one nearest zero.
        """
        if recent is not None:
            raise InputError("`recent` would be ignored, since the problem has no delay or action_change")
        self._check()
        return bool(search.reset(self._guard_data, self._work, self._memory, flat(x, self._guard_data.limits.low, "x")))

    def step(self, x: ArrayLike, wanted: ArrayLike) -> np.ndarray:
        """The action to apply in state `x`.

        Raises RefutedError if `x` is not a reading that the last step could lead to, and InputError if it is no
        reading at all. The guard has then taken the step, and `action` is its best effort.
        """
        expected = self._memory.expected[:, : self._own].copy()
        action = self._step(x, wanted)
        if self.status is Status.SURPRISED:
            raise RefutedError(
                f"{_outside(np.asarray(x, float), *expected)}: an assumption is false, or another action was applied, "
                "or a reset was left out"
            )
        if self.status is Status.NO_READING:
            raise InputError(f"x={show(np.asarray(x, float))} holds NaN, or is no state of this plant")
        return action

    def _step(self, x: ArrayLike, wanted: ArrayLike) -> np.ndarray:
        """The same as in C: only `status` tells what happened."""
        limits = self._guard_data.limits
        x, wanted = flat(x, limits.low, "x"), flat(wanted, limits.action_low, "wanted")
        self.action = np.empty(len(wanted))
        self.status = Status(search.step(self._guard_data, self._work, self._memory, x, wanted, self.action))
        return self.action.copy()

    def _foresee(self, x: np.ndarray, half: np.ndarray, u: np.ndarray) -> bool:
        """Begin an episode before its first reading. True if a plan that begins with `u` serves all of x ± half."""
        lengths, (x, u) = np.zeros(1, np.int64), (np.array([part], float) for part in (x, u))
        search.prove_each(self._guard_data, self._work, self._memory, x, np.array(half), u, lengths)
        return bool(lengths[0])

    def _surprise(self, x: np.ndarray) -> str | None:
        """What the next step would find wrong with this reading."""
        limits, (middle, half) = self._guard_data.limits, self._memory.expected
        gap = np.clip(x, limits.stop_low, limits.stop_high) - middle
        gap -= limits.period * np.round(gap / np.where(limits.period, limits.period, 1))
        return _outside(x, middle, half) if (np.abs(gap) > half).any() else None

    @property
    def _has_plan(self) -> bool:
        return bool(self._memory.counters[PROVED])

    def verify(self) -> None:
        """Re-check the kept plan with code that shares nothing with the search, or raise InputError."""
        if not self._has_plan:
            raise InputError("the guard has no proved plan")
        if len(self._guard_data.cells.shape):
            raise InputError("this guard proves by cells, and keeps no plan")
        if len(self._plan) and (fault := check_plan(self._guard_data, self._plan)) is not None:
            raise InputError(f"the guard's plan is not valid: {fault}")

    @property
    def _plan(self) -> np.ndarray:
        counters = self._memory.counters
        return self._memory.plans[counters[KEPT], : counters[LENGTH]]


def _outside(x: np.ndarray, middle: np.ndarray, half: np.ndarray) -> str:
    return f"the reading {show(x)} is outside the predicted set, from {show(middle - half)} to {show(middle + half)}"


def flat(values: ArrayLike, like: np.ndarray, name: str) -> np.ndarray:
    array = numbers(values, name, finite=False)
    if array.size != len(like) or array.shape[:-1] not in ((), (1,)):
        raise InputError(f"{name} must have shape {like.shape}, got {array.shape}")
    return array.ravel()
