"""All that is known of one plant as it is driven: its last reading, estimate, recent commands, signals and doubts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neurosee.exploration.resets import Home, Left, Reset
from neurosee.exploration.watch import HeldViolations, Watch, contradicts
from neurosee.guard.guard import MOST_UNREAD
from neurosee.proof.guard_data import GuardData
from neurosee.safety.estimating import supervisor_of
from neurosee.safety.gate import Gate
from neurosee.safety.supervisor import Supervisor
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation, recent_commands


@dataclass(frozen=True)
class Surprise:
    """A guard has given the assumptions up, for this `cause`. Its doubts began at `step`."""

    step: Transitions
    cause: str


@dataclass(frozen=True)
class Step:
    """One that the plant has taken.

    Attributes:
        transition: The system's readings and action.
        command: What the plant was given.
        follows: Whether it began in the state in which the one before it ended.
        proved: Whether a guard proved it.
        violations: How many count at it. That may include some that earlier readings showed.
        surprise: If its reading refutes the assumptions.
    """

    transition: Transitions
    command: np.ndarray
    follows: bool
    proved: bool
    violations: int
    surprise: Surprise | None


class Rig:
    """An episode is `begin` and `accept`, and then `act` and `take` in turn.

    It is given physical readings: the user's own, followed by the measured signals. It knows nothing of goals,
    training or storage, and its caller decides what ends an episode.

    Attributes:
        reading: The system's last one, with the recent commands.
        last_taken: The physical reading that the last step led to.
        x: The system's state: that reading, or the middle of the estimate or of the prediction.
        recent: The last commands, oldest first.
        doubts: How many of the last readings in a row were lost or set aside.
        lost: How many of them were lost, where the whole state should be read.
        reckoned: Whether `x` is a guess that no guard allows for.
        misled: Whether a reading was lost or set aside, and no step after it has been proved from a true one.
        surprise: The episode's first.
        watch: It judges readings by all the data, where a run has those at hand.
        shows_violation: Whether one of the system's readings does.
    """

    supervisor: Supervisor

    def __init__(self, translation: Translation) -> None:
        self.translation, self.recent = translation, recent_commands(translation.stated, None)
        self.reading = self.x = self.last_taken = self._earlier = np.empty(0)  # the last is the reading before
        self.doubts = self.lost = 0
        self.reckoned = self.misled = self._follows = False
        self.surprise: Surprise | None = None
        self.watch: Watch | None = None
        self.held = HeldViolations()
        self.shows_violation: Callable[[np.ndarray], bool] = translation.system.read_violated
        self._action: np.ndarray | None = None  # whose result is due
        self._command = np.empty(0)
        self._first_doubted: Transitions | None = None
        self._left: Left | None = None  # from the end of one episode until the next is accepted
        self._home, self._is_supervised, self._is_under_way = Home(), False, False

    @property
    def signals(self) -> np.ndarray:
        """The measured ones' values, as last read."""
        return self._signals_in(self.reading)

    @property
    def earlier_signals(self) -> np.ndarray:
        """Those of the last step."""
        return self._signals_in(self._earlier)

    @property
    def doubted(self) -> bool:
        """Whether the last reading is in doubt. Only later readings can clear it."""
        return 0 < self.doubts <= MOST_UNREAD or bool(self.held.count)

    @property
    def unsettled(self) -> bool:
        """Whether the episode had better end, so that all the data can be looked at."""
        return self.surprise is not None or (self.watch is not None and self.watch.unsettled)

    @property
    def is_blind(self) -> bool:
        """Whether the whole state should be read, and has been done without for too long."""
        return self.doubts > MOST_UNREAD and self.translation.stated.sensor is None

    @property
    def proved(self) -> bool:
        """Whether the last action was."""
        return self.supervisor.proved and not self.reckoned

    def is_reading(self, reading: np.ndarray) -> bool:
        """With a sensor, NaN is one that was lost, which the estimate allows for."""
        return self.translation.stated.sensor is not None or bool(np.isfinite(reading).all())

    def settled(self) -> None:
        """The episode's doubts have had their verdict."""
        self.surprise = self.watch = None

    def recall(self, translation: Translation, left: Left | None) -> None:
        """Between episodes, drop the estimate for one from the stored steps. Commands that it gave itself stand."""
        if left is not None and (own := self._leave()) is not None:
            left = replace(own, middle=left.middle, half=left.half)
        self.translation, self._left = translation, left
        self._is_supervised = self._is_under_way = False

    def supervise(self, gate: Gate, guards: Sequence[GuardData]) -> None:
        """Put the next episode under these."""
        self._leave()
        self.supervisor = self.supervisor.renewed(gate, guards) if self._is_supervised else supervisor_of(gate, guards)
        self._is_supervised = True

    def hand_over(self, guards: Sequence[GuardData]) -> None:
        """Within an episode, go on under these guards if they have a plan."""
        renewed = self.supervisor.renewed(self.supervisor.gate, guards)
        self.supervisor = renewed if renewed.begin(self.x) else self.supervisor

    def begin(self, reading: np.ndarray, reset: Reset, watch: Watch | None = None) -> None:
        """Take an episode's first reading, or raise InputError. Until `accept`, another may take its place."""
        translation, left, own = self.translation, self._leave(), reading[: self.translation.stated.reading_size]
        if left is not None and translation.actuator.kept:
            self.recent, self._home = left.after(translation, own, reset)
        else:
            self.recent, self._home = recent_commands(translation.stated, reset.recent), Home(own)
        self.reading, self._action, self.watch = translation.readings(reading, self.recent), None, watch
        box = None if left is None or left.lost else (left.middle, left.half)
        self._follows = self.supervisor.resume(self.reading, reset.moved, box)
        self.x = self.supervisor.located(self.reading)
        self.doubts = self.lost = 0
        self.reckoned = self.misled = False
        self.surprise = self._first_doubted = None

    def accept(self) -> None:
        """The episode does begin at that reading."""
        self._left, self._is_under_way = None, True

    def reread(self, reading: np.ndarray) -> None:
        """Take the reading once more, before the action. The signals in it are those of the step that comes."""
        translation, own, last = self.translation, self.translation.stated.reading_size, self.reading
        self.reading = translation.readings(reading, self.recent, translation.loads(self.x))
        if np.array_equal(reading, last[: len(reading)], equal_nan=True):
            return
        same = np.array_equal(reading[:own], last[:own], equal_nan=True)
        self._follows &= same
        if not (same or self.is_reading(reading)):
            self.reckoned = True
            return
        self.supervisor.retake(self.reading)
        if same and self.reckoned:
            self.x[translation.system.signal_states] = self.signals
        else:
            self.x, self.reckoned = self.supervisor.located(self.reading), False

    def act(self, proposals: np.ndarray) -> np.ndarray:
        """The command for the first of the system's actions, shape (k, m), that is safe; or for one near the first."""
        return self._give(self.supervisor.action(self.x, proposals), None)

    def filter(self, wanted: np.ndarray) -> np.ndarray:
        """The command `wanted` itself if it is safe, and otherwise one near it."""
        proposal = self.translation.actuator.to_action(self.recent, wanted)
        return self._give(self.supervisor.action(self.x, proposal[None]), wanted)

    def take(
        self,
        reading: np.ndarray,
        reckon: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
        *,
        violated: bool = False,
        shown: bool | None = None,
        final: bool = False,
    ) -> Step:
        """Take the reading that the last command led to.

        Args:
            reading: A physical one.
            reckon: The best guess of the next state, for where neither the reading nor a guard gives one.
            violated: Whether a violation is known.
            shown: Whether the reading shows one, if the caller has judged that.
            final: Whether no later reading will come, so that a violation which is in doubt counts.
        """
        assert self._action is not None
        before, action, follows, after_doubt = self.reading, self._action, self._follows, self.doubted
        self._earlier, self._action, self._follows = before, None, True
        self.last_taken, proved = reading, self.proved
        self.reading = self.translation.next_reading(
            self._believed() if after_doubt else before, self._command, reading
        )
        step = Transitions(before[None], action[None], self.reading[None])
        self._first_doubted = self._first_doubted if after_doubt else step
        surprise = self._judge(step, reading, reckon)
        shown = self._shown(step, reading, shown, after_doubt)
        gave_up = self.surprise is not None or (self.is_blind if self.watch is None else self.watch.gave_up)
        system = self.supervisor.gate.system if self.watch is None else self.watch.system
        doubted = 0 < self.doubts <= MOST_UNREAD
        count = self.held.take(system, step, self.supervisor, shown, doubted, final or violated or gave_up)
        return Step(step, self._command, follows, proved, max(count, violated), surprise)

    def _give(self, action: np.ndarray, wanted: np.ndarray | None) -> np.ndarray:
        actuator = self.translation.actuator
        self._action, self._command = action, actuator.to_command(self.recent, action, wanted)
        self.recent = actuator.after(self.recent, self._command)
        return self._command.copy()

    def _believed(self) -> np.ndarray:
        """The last reading with the state that stood in for it, from which the pair constraints' values follow."""
        problem = self.translation.stated
        return self.reading if problem.sensor else np.append(self.x[: problem.n], self.reading[problem.n :])

    def _judge(
        self, step: Transitions, reading: np.ndarray, reckon: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    ) -> Surprise | None:
        """The guard and the watch each take the step. With no guard, the state behind a doubt is reckoned."""
        supervisor, watch, lost = self.supervisor, self.watch, not self.is_reading(reading)
        supervisor.take(self.reading)
        cause = supervisor.surprise(self.reading)
        surprise = Surprise(self._first_doubted or step, cause) if cause else None
        if watch is not None:
            watch.take(step, questioned=bool(cause) or supervisor.doubted)
        suspect, x = watch is not None and watch.doubted, supervisor.located(self.reading)
        self.reckoned = not np.isfinite(x).all() or (suspect and not supervisor.is_guarding)
        self.x = reckon(self.x, step.u[0]) if self.reckoned and reckon is not None else x
        self.doubts, self.lost = (self.doubts + 1) * (lost or suspect or supervisor.doubted), (self.lost + 1) * lost
        self.misled = bool(self.doubts) or self.reckoned or (self.misled and not supervisor.proved)
        self.surprise = self.surprise or surprise
        return surprise

    def _shown(self, step: Transitions, reading: np.ndarray, shown: bool | None, after_doubt: bool) -> bool:
        """Whether the step shows a violation. After a doubt, a pair constraint may be broken at the reading doubted."""
        now = self.shows_violation(self.reading) if shown is None or after_doubt else shown
        if not after_doubt or now or 0 < self.doubts <= MOST_UNREAD or self.translation.stated.sensor is not None:
            return now if shown is None else shown
        if shown is None:
            shown = self.shows_violation(self.translation.next_reading(step.x[0], self._command, reading))
        if shown and contradicts(self.translation.system if self.watch is None else self.watch.system, step):
            self.held.withdrawn += 1
            return False
        return shown

    def _leave(self) -> Left | None:
        """End the episode, if one is under way."""
        if self._is_under_way:
            own, half = self.translation.physical.n, self.supervisor.uncertainty
            self._left, self._is_under_way = Left(self.x[:own], half[:own], self.recent, self._home), False
        return self._left

    def _signals_in(self, reading: np.ndarray) -> np.ndarray:
        return reading[self.translation.stated.reading_size : self.translation.physical.reading_size]
