"""The outer loop, turned inside out: it is asked for actions and told results, so that any plant can drive it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from neurosee.base.archive import section
from neurosee.base.arrays import numbers, show
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.assembly import assemble
from neurosee.exploration.change_detector import ChangeDetector
from neurosee.exploration.episode import TRAVEL_STEPS, Episode
from neurosee.exploration.revision import Revision, revise
from neurosee.exploration.rounds import RetractionError
from neurosee.exploration.run_record import RunRecord
from neurosee.exploration.starts import Starts
from neurosee.exploration.watch import MOST_UNREAD, HeldViolations, Watch, contradicts
from neurosee.reporting.reference import Reference
from neurosee.safety.solver import Goal
from neurosee.storage.fingerprint import change_in
from neurosee.storage.folder import RunFolder
from neurosee.synthesis.refutation import Refutation
from neurosee.system.checks import check_functions
from neurosee.system.lowering import lowered
from neurosee.system.problem import Problem
from neurosee.system.signals import breach, measured, values_of
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation, recent_commands

_BLIND = "Without readings it is steered back by dead reckoning, so it may have ended outside the safe start"
_RETRACTED = "a reading that had been learned from turned out to be wrong"


@dataclass(frozen=True)
class Between:
    """No episode is under way. With a goal, `ask` begins one."""

    goal: Goal | None = None


@dataclass(frozen=True)
class Acting:
    """`ask` is due."""

    goal: Goal
    episode: Episode


@dataclass(frozen=True)
class Waiting:
    """`tell` is due, with what `command` led to from `reading`. That and `action` are the inner problem's."""

    goal: Goal
    episode: Episode
    reading: np.ndarray
    action: np.ndarray
    command: np.ndarray


class Closed:
    """The summary is written."""


class Session:
    """It is in one of the four states above. A failure starts the recovery, and is raised between episodes."""

    def __init__(
        self,
        problem: Problem,
        folder: RunFolder,
        reference: Reference | None = None,
        has_plant: bool = True,
    ) -> None:
        config = folder.config
        check_functions(problem)
        translation = Translation(lowered(problem))
        run_record = self._run_record = RunRecord(
            translation.system, folder, reference, getattr(config, config.solver).rounds
        )
        saved, audited = run_record.recorder.restore(), config.solver == "learned" and reference is None
        run_record.wrong_starts = (run_record.recorder.history or [{}])[-1].get("wrong_starts", 0)
        self._assemble = partial(assemble, run_record=run_record, has_plant=has_plant, audited=audited)
        self._rounds = self._assemble(translation, weights=section("networks", saved) or None)
        self._detector, self._revisions_left = ChangeDetector(translation.stated), config.revisions
        self._recent = recent_commands(problem, None)
        self._state: Between | Acting | Waiting | Closed = Between()
        self._failure: BaseException | None = None
        self._told = self._before = np.empty(0)  # the last reading, and the one before it
        self._moved: bool | None = None  # whether the last reset changed the plant's state, if that is known
        self._starts, self._violations = Starts(translation.system), HeldViolations()
        self._again: Goal | None = None  # whose first reading is to be taken again
        self._watch, self._lost = Watch(self._rounds.monitor), 0  # the second counts lost readings side by side
        self._surprise: tuple[Transitions, str] | None = None  # at which a guard gave the assumptions up
        self._first_doubted: Transitions | None = None
        try:
            steps = len(run_record.journal)
            on_record = any(each["after_step"] == steps for each in folder.revisions)
            if saved and steps and not on_record and (what := change_in(problem, saved)):
                folder.revise(config, f"a change in the {what}", "the run was resumed with it")
            try:
                self._rounds.monitor.observe(run_record.journal.transitions, watched=True)
            except RefutedError as error:
                self._revise(error)
        except BaseException as error:
            self._close(error)
            raise

    @property
    def _translation(self) -> Translation:
        return self._rounds.translation

    @property
    def start(self) -> np.ndarray:
        """The best state for the next episode to begin in. Any other safe state will do, at the cost of more steps."""
        if isinstance(self._state, Closed) or self._state.goal is None:
            raise InputError("call update() before an episode")
        translation = self._translation
        if (
            translation.actuator.kept
            or self._rounds.solver.zone.system.sensor
            or translation.physical.n > translation.stated.n
        ):
            return translation.best_start.copy()
        return self._state.goal.x[: translation.stated.n].copy()

    def update(self) -> bool:
        """Call between episodes. It trains when a round is due, and says whether another episode is wanted."""
        self._require_between("update")
        if isinstance(self._state, Closed):
            if self._failure is not None:
                raise self._failure
            return False
        try:
            goal, solver = self._next_goal(), self._rounds.solver
            if goal is not None:
                self._run_record.journal.reserve(solver.longest_return + solver.stride * TRAVEL_STEPS + 8)
        except BaseException as error:
            self._close(error)
            raise
        self._state = Between(goal)
        return goal is not None

    def _next_goal(self) -> Goal | None:
        while True:
            try:
                self._settle()
                if self._failure is not None:
                    raise self._failure
                self._detector.check()
                if self._rounds.monitor.retracted:
                    raise RetractionError
                if (goal := self._again) is not None:
                    self._again = None
                    return goal
                rounds, goal = len(self._run_record.recorder.history), self._rounds.next_goal()
                if len(self._run_record.recorder.history) > rounds:
                    self._detector.check_traces()
                return goal
            except RefutedError as error:
                self._revise(error)
            except RetractionError:
                self._relearn()

    def _settle(self, ending: bool = False) -> None:
        """Between episodes, give the verdict on the last one's doubts. A refutation goes before any other failure."""
        monitor, surprise, unsettled = self._rounds.monitor, self._surprise, self._watch.unsettled
        self._surprise, self._watch = None, Watch(monitor)
        if isinstance(self._failure, RefutedError) or not (surprise or unsettled or ending or self._failure):
            return
        bad, unclear = sum(monitor.bad_readings), monitor.unclear_readings
        try:
            with threadpool_limits(1, "blas"):
                monitor.settle()
            # A guard's word stands, unless wrong readings plainly misled it.
            plainly = monitor.unclear_readings <= unclear or not self._starts.confirmed
            if surprise and not (monitor.retracted or (sum(monitor.bad_readings) > bad and plainly)):
                raise monitor.blame(*surprise)
            if monitor.retracted and self._failure is not None:
                raise RefutedError(f"{_RETRACTED}: resume the run, to learn anew without it")
        except RefutedError as error:
            self._failure = error

    def _relearn(self) -> None:
        """The steps so far were taken under a guard that depended on a wrong reading, so they were not proved."""
        (guarding := self._rounds.guarding).count(proved=False, excused=True)
        weights = section("networks", self._rounds.solver.zone.saved()[1])
        self._rounds, self._again = self._assemble(self._translation, weights=weights or None), None
        self._rounds.guarding.wants_audit = guarding.wants_audit
        (monitor := self._rounds.monitor).observe(self._run_record.journal.transitions, watched=True)
        with threadpool_limits(1, "blas"):
            monitor.narrow()
        if monitor.retracted:
            raise RefutedError(
                f"in the log, {_RETRACTED}, and the safe start depends on it: begin anew without the log"
            )

    def _revision(self, error: RefutedError) -> Revision | None:
        with threadpool_limits(1, "blas"):
            return revise(
                self._translation.stated,
                self._run_record.folder.config,
                self._run_record.data,
                error,
                self._run_record.readings,
            )

    def _revise(self, error: RefutedError) -> None:
        """Go on under wider bounds if that is allowed and they leave a safe start; else raise `error`."""
        if not self._revisions_left or (revision := self._revision(error)) is None:
            raise error
        translation, weights = (
            Translation(lowered(revision.problem)),
            section("networks", self._rounds.solver.zone.saved()[1]),
        )
        try:
            rounds = self._assemble(translation, weights=weights or None)
        except InputError as reason:
            raise RefutedError(f"{str(error).rstrip('.')}. With {revision.change}: {reason}") from None
        self._run_record.folder.revise(revision.config, revision.change, str(error))
        self._rounds, self._detector = rounds, ChangeDetector(translation.stated)
        self._failure, self._revisions_left = None, self._revisions_left - 1
        self._again = None
        rounds.monitor.observe(self._run_record.journal.transitions, watched=True)

    def ask(
        self,
        x: ArrayLike,
        violated: bool | None = None,
        recent: ArrayLike | None = None,
        signals: Mapping[str, float] | None = None,
    ) -> np.ndarray | None:
        """The action to apply at the reading `x`, or None when the episode is over. It never trains.

        Two arguments are read as an episode begins. `violated` is judged from `x` unless it is given. Under a delay or
        `action_change`, `recent` are the last commands, oldest first, if they are not those that it gave.
        `signals` are the measured signals' values. Within an episode they are by default those that it was last told.

        A first reading that nothing bears out gives None at once, so that the plant is reset and read again.
        """
        return self._ask(x, bool(violated), None if violated is None else False, recent, signals)

    def _ask(
        self,
        x: ArrayLike,
        violated: bool,
        shown: bool | None,
        recent: ArrayLike | None,
        signals: Mapping[str, float] | None,
    ) -> np.ndarray | None:
        """A violation is known, or else may be `shown` by the reading alone. That is judged unless it is given."""
        state, translation = self._state, self._translation
        if isinstance(state, Between):
            self._require_between("ask")
        if isinstance(state, Waiting | Closed):
            raise InputError(
                "the run has ended" if isinstance(state, Closed) else "tell() the last action's result before ask()"
            )
        if isinstance(state, Acting) and signals is None:
            signals = dict(
                zip(measured(translation.stated.signals), self._told[translation.stated.reading_size :], strict=True)
            )
        own = self._reading(x, signals, None if isinstance(state, Between) else self._before)
        if isinstance(state, Between):
            self._recent = self._recent if recent is None else recent_commands(translation.stated, recent)
            reading = translation.readings(own, self._recent)
            if (begun := self._begin(state.goal, reading, violated, shown)) is None:
                return None
            state = begun
        else:
            reading = translation.readings(own, self._recent, translation.loads(state.episode.x))
            if not np.array_equal(own, self._told, equal_nan=True):
                state.episode.follows, state.episode.reckoned = False, not self._is_reading(own)
                state.episode.x = (
                    state.episode.x if state.episode.reckoned else state.episode.supervisor.located(reading)
                )
        recalled = bool(self._failure or self._surprise or self._watch.unsettled)
        action, self._state = state.episode.action(recalled), Between()
        if state.episode.stranded:
            where = show(state.episode.x[: translation.stated.n])
            self._fail(StoppedError(f"the safety policy did not reach the safe start; the plant is at x={where}"))
        if action is None:
            self._run_record.journal.sync()
            return None
        command = translation.actuator.to_command(self._recent, action)
        self._state = Waiting(state.goal, state.episode, reading, action, command)
        self._rounds.guarding.count(
            state.episode.supervisor.proved and not state.episode.reckoned, state.episode.misled
        )
        return command.copy()

    def _begin(self, goal: Goal | None, x: np.ndarray, violated: bool, shown: bool | None) -> Acting | None:
        if goal is None and self._failure is None:
            raise InputError("call update() before an episode")
        folder, translation = self._run_record.folder, self._translation
        shown = self._broke(x, shown)
        if not (violated or self._failure) and self._reads_again(goal, x, suspect=shown):
            self._violations.withdrawn += shown
            return None
        if not self._is_reading(x):
            self._fail(
                StoppedError(f"the plant gave the state {show(x[: translation.physical.reading_size])}. {_BLIND}")
            )
        if violated or shown:
            folder.count_violation_at_reset()
            if folder.too_many_violations:
                at = show(x[: translation.physical.reading_size])
                error = InputError(f"the episode begins in a violation, at x={at}, where no action is known to be safe")
                self._fail(error)
                raise error
        if goal is None or self._failure is not None:
            self._state = Between()
            return None
        inner = replace(goal, x=translation.states(goal.x[: translation.physical.n], translation.recent(goal.x)))
        try:
            episode = self._rounds.episode(inner, x, self._moved)
        except InputError:
            if self._reads_again(goal, x, suspect=True):
                return None
            raise
        self._run_record.wrong_starts += self._starts.accept(x)
        self._watch, self._lost, self._first_doubted = Watch(self._rounds.monitor), 0, None
        return Acting(inner, episode)

    def _reads_again(self, goal: Goal | None, x: np.ndarray, suspect: bool) -> bool:
        if again := self._starts.wants_another(x, self.start, self._told, suspect):
            self._state, self._again = Between(), goal
        return again

    def _was_reset(self, moved: bool | None) -> None:
        """Whether that changed the plant's state, if it is known. A reset that is repeated adds to the last."""
        both = (moved, self._moved) if self._starts.retrying else (moved,)
        self._moved = True if True in both else None if None in both else False

    def tell(self, x: ArrayLike, violated: bool | None = None, signals: Mapping[str, float] | None = None) -> None:
        """The reading that the last action led to, and the signals now. `violated` is judged unless it is given."""
        self._tell(x, bool(violated), None if violated is None else False, signals)

    def _tell(self, x: ArrayLike, violated: bool, shown: bool | None, signals: Mapping[str, float] | None) -> None:
        state = self._state
        if not isinstance(state, Waiting):
            raise InputError("tell() needs an action from ask()")
        own, translation, episode = self._reading(x, signals, state.reading), self._translation, state.episode
        self._before, self._told, after_doubt = state.reading, own, episode.doubted
        successor = self._next_reading(state.reading, episode.x if after_doubt else None, state.command, own)
        self._recent = translation.actuator.after(self._recent, state.command)
        self._state, follows = Acting(state.goal, episode), episode.follows
        self._judge(episode, step := Transitions(state.reading[None], state.action[None], successor[None]))
        problem = self._rounds.monitor.system
        if after_doubt and problem.sensor is None and not (episode.doubted or self._broke(successor, None)):
            # Only a pair constraint can be broken, at the reading that was doubted.
            shown = self._broke(translation.next_reading(state.reading, state.command, own), shown)
            if shown and contradicts(problem, step):
                shown, self._violations.withdrawn = False, self._violations.withdrawn + 1
        final = self._watch.gave_up or self._surprise is not None or not episode.can_wait or violated
        shown = self._broke(successor, shown)
        violated |= bool(self._violations.take(problem, step, episode.supervisor, shown, episode.doubted, final))
        words = f"x={show(state.reading[: len(own)])}, u={show(state.command)}"
        try:
            self._run_record.journal.append(state.reading, state.action, successor, violated, follows)
        except OSError as error:
            self._fail(error)
        self._lost = 0 if self._is_reading(own) else self._lost + 1
        if self._lost > MOST_UNREAD:
            self._fail(StoppedError(f"the plant gave {show(own)} after {words}. {_BLIND}"))
        if self._violations.held:
            episode.doubted = True  # so that it goes on past a lost reading too
            episode.recover()
        if violated:
            self._violations.confirm()
            episode.end()
            self._rounds.episode_failed()
            if self._run_record.folder.too_many_violations:
                self._fail(StoppedError(f"a violation: {words} led to {show(own)}"))

    def _judge(self, episode: Episode, step: Transitions) -> None:
        """Let the guard and the watch each take the step."""
        supervisor, reading = episode.supervisor, step.successor[0]
        supervisor.take(reading)
        self._watch.take(step)
        self._first_doubted = self._first_doubted if episode.doubted else step
        if (surprise := supervisor.surprise(reading)) and self._surprise is None:
            self._surprise = self._first_doubted or step, surprise
        if surprise or supervisor.doubted:
            self._rounds.monitor.doubt()
        episode.follow(step.u[0], reading, self._watch.doubted)

    def _next_reading(
        self, before: np.ndarray, believed: np.ndarray | None, command: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """After a reading that was doubted, the pair constraints' values are those of the state that is `believed`."""
        if believed is not None and (problem := self._translation.stated).sensor is None:
            before = np.append(believed[: problem.n], before[problem.n :])
        return self._translation.next_reading(before, command, own)

    def stop(self) -> None:
        """Start the recovery. The next `update` saves the run and raises KeyboardInterrupt."""
        self._fail(KeyboardInterrupt())

    def _reading(self, x: ArrayLike, signals: Mapping[str, float] | None, before: np.ndarray | None) -> np.ndarray:
        """With the measured signals. If one is NaN, or breaks its bounds since `before`, the recovery begins."""
        problem = self._translation.stated
        what, size = "the state" if problem.sensor is None else "the reading", problem.reading_size
        if (reading := numbers(x, what, finite=False)).shape not in ((size,), (1, size)):
            raise InputError(f"{what} must have shape ({size},), got {reading.shape}")
        reading = reading.reshape(-1)
        is_state = problem.sensor is None and np.isfinite(reading).all()
        values = values_of(problem.signals, signals, finite=False)
        try:
            values_of(problem.signals, signals)
        except InputError as error:
            self._fail(error)
        if cause := breach(problem.signals, values, None if before is None else before[size:]):
            self._fail(RefutedError(f"the assumptions are refuted: {cause}"))
        return np.append(problem.wrap(problem.clamp(reading)) if is_state else reading, values)

    def _is_reading(self, reading: np.ndarray) -> bool:
        """With a sensor, NaN is one that was lost."""
        return self._translation.physical.sensor is not None or bool(np.isfinite(reading).all())

    def _broke(self, reading: np.ndarray, violated: bool | None) -> bool:
        return self._run_record.system.read_violated(reading) if violated is None else bool(violated)

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._revisions_left *= isinstance(error, RefutedError)  # any other failure ends the run

    def _require_between(self, call: str) -> None:
        if isinstance(self._state, Acting | Waiting):
            raise InputError(f"{call}() was called in an episode: go on until ask() returns None")

    def _finish(self) -> None:
        self._require_between("finish")
        if not isinstance(self._state, Closed):
            self._settle(ending=True)
            if self._failure is None and self._rounds.monitor.retracted:
                Session.update(self)  # the zone that is saved must not depend on that reading
        self._close(self._failure)
        if self._failure is not None:
            raise self._failure

    def _close(self, error: BaseException | None) -> None:
        if not isinstance(self._state, Closed):
            self._state, self._failure = Closed(), error
            try:
                if isinstance(error, Exception) and (more := self._sequel(error)):
                    error.args = (f"{str(error).rstrip('.')}. {more}",)
            finally:
                self._rounds.close(error)

    def _sequel(self, error: Exception) -> str | None:
        """How to go on from a refutation; or after a violation, what all the sensor's readings together rule out."""
        folder = self._run_record.folder
        if isinstance(error, RefutedError) and folder.claimed and (revision := self._revision(error)):
            return revision.advice(folder.path)
        if (
            isinstance(error, StoppedError)
            and self._translation.physical.sensor is not None
            and folder.too_many_violations
        ):
            try:
                self._rounds.monitor.narrow()
            except Refutation as found:
                found.explain()
                return f"Also, {found}"
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self._finish()
        else:
            self._close(self._failure or error)
