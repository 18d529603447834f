"""What stands between a command and its effect: a delay, and a limit on its change."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import is_number, numbers
from neurosee.errors import InputError, TooLargeError

MAX_DELAY = 16


@dataclass(frozen=True)
class Actuator:
    """`recent` commands have shape (..., kept, m), the oldest first."""

    delay: int
    change: np.ndarray | None  # the most from one command to the next
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def checked(cls, delay: int, change: ArrayLike | None, low: np.ndarray, high: np.ndarray) -> Self:
        if not is_number(delay) or delay < 0 or delay % 1:
            raise InputError(f"delay must be a whole number of steps, zero or more, got {delay!r}")
        if delay > MAX_DELAY:
            raise TooLargeError(f"delay may be {MAX_DELAY} steps at most: run the plant at a longer step")
        if change is None:
            return cls(int(delay), None, low, high)
        most = numbers(change, "action_change", finite=False)
        if most.shape not in ((), low.shape) or not (most > 0).all():
            raise InputError(f"action_change must be one number above zero, or {len(low)} such, got {most.tolist()}")
        return cls(int(delay), np.minimum(most, high - low), low, high)

    @property
    def kept(self) -> int:
        """How many commands still matter."""
        return max(self.delay, int(self.change is not None))

    def applied(self, recent: np.ndarray, command: np.ndarray) -> np.ndarray:
        return recent[..., 0, :] if self.delay else command

    def after(self, recent: np.ndarray, command: np.ndarray) -> np.ndarray:
        return np.concatenate([recent, command[..., None, :]], -2)[..., 1:, :]

    def too_fast(self, recent: np.ndarray, command: np.ndarray) -> np.ndarray:
        """With room for rounding."""
        if self.change is None:
            return np.zeros(command.shape[:-1], bool)
        return (np.abs(command - recent[..., -1, :]) > self.change + 1e-9 * (self.high - self.low)).any(-1)

    def to_action(self, recent: np.ndarray, command: np.ndarray) -> np.ndarray:
        """What a solver chooses in place of a command: under a limit on its change, that change."""
        return command if self.change is None else np.clip(command, self.low, self.high) - recent[..., -1, :]

    def to_command(self, recent: np.ndarray, action: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """The way back, within both limits to the last bit. It is `wanted` itself if that is what `action` is for."""
        if self.change is None:
            return action
        last = recent[..., -1, :]
        command = np.clip(last + action, self.low, self.high)
        command = np.where(np.abs(command - last) > self.change, np.nextafter(command, last), command)
        if wanted is None:
            return command
        return np.where(action == self.to_action(recent, wanted), np.clip(wanted, self.low, self.high), command)
