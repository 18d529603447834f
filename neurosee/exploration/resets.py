"""What became of a plant between its last step and its next episode, while nothing was read."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.system.translation import Translation, beyond_errors, recent_commands

LOST_STEPS = "the machine stopped or its disk was full while the run was under way, and the last steps may be missing"
_MARGIN = 1.5  # on a box that, with no sensor, comes from a few actions alone


class UnknownCommandsError(InputError):
    """The last commands are in doubt, and the caller has not given them."""


@dataclass(frozen=True)
class Reset:
    """What the caller knows of it.

    Attributes:
        recent: The last commands, oldest first.
        moved: Whether the plant's state was changed.
        clears: Whether a plant that is found in another state has an idle actuator, as a simulator has.
        repeated: Whether one more reset left the plant as it was, though not where it was asked to be.
    """

    recent: np.ndarray | None = None
    moved: bool | None = None
    clears: bool = False
    repeated: bool = False

    def after(self, earlier: "Reset") -> Self:
        """Both together, with no step between them."""
        both = self.moved, earlier.moved
        recent = earlier.recent if self.recent is None and not self.clears else self.recent
        return replace(self, recent=recent, moved=True if True in both else None if None in both else False)


@dataclass(frozen=True)
class Home:
    """Where resets may put the plant. There is no `reading` once they are seen to leave it as it is."""

    reading: np.ndarray | None = None
    seen: bool = False  # whether one has moved it


@dataclass(frozen=True)
class Left:
    """The plant as its last step left it.

    Attributes:
        middle: With `half`, a box that holds the physical state.
        commands: The recent ones; None if a command was given whose result is unknown, since it may have had effect.
        stored: Whether this is known from a journal, so that anything may have happened to the actuator since.
        lost: Whether the journal may lack any number of steps. The box then holds every state, and only a reset helps.
    """

    middle: np.ndarray
    half: np.ndarray
    commands: np.ndarray | None
    home: Home
    stored: bool = False
    lost: bool = False

    def after(self, translation: Translation, reading: np.ndarray, reset: Reset) -> tuple[np.ndarray, Home]:
        """The recent commands at this first reading, and what it shows of resets. It raises sooner than guess."""
        problem, home = translation.stated, self.home
        stayed, idle = self._could_give(translation, reading), recent_commands(problem, None)
        restarted = home.reading is not None and not (beyond_errors(problem, reading, home.reading) > 0).any()
        # A plant that resets do not move is still moved by its last commands, for as long as it waits.
        drifted = reset.repeated and not (restarted or home.seen)
        home = Home(reading, True) if not stayed else home if restarted or home.seen else Home()
        if reset.recent is not None:
            return reset.recent, home
        if self.commands is not None:
            kept = stayed and np.isfinite(self.middle + self.half).all() and not (reset.clears and restarted)
            if kept or not (reset.clears or self.stored) or np.array_equal(self.commands, idle):
                return self.commands, home
        if reset.clears and not (stayed or drifted):
            return idle, home
        raise UnknownCommandsError(self._doubt(reading, stayed))

    def _could_give(self, translation: Translation, reading: np.ndarray) -> bool:
        problem = translation.stated
        readout, x = problem.readout, self.middle[None, : problem.n]
        with np.errstate(invalid="ignore"):
            expected, room = readout.function(x)[0], readout.function.drift(x, self.half[: problem.n])[0]
        room = _MARGIN * np.maximum(room - readout.bound, 0)  # so much is a reading's own error
        return not (beyond_errors(problem, reading, expected) > room).any()

    def _doubt(self, reading: np.ndarray, stayed: bool) -> str:
        if self.lost:
            return f"{LOST_STEPS}, so the plant's last commands are unknown"
        if self.commands is None:
            return "a command was given whose result was never read, so the plant's last commands are unknown"
        where = "the reset left the plant where it began" if stayed else f"the plant has come to {show(reading)}"
        return f"{where}, so its last commands, {self.commands.tolist()}, may be on their way or cleared"
