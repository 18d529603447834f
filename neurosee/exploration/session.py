"""The outer loop, turned inside out: it is asked for actions and told results, so that any plant can drive it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.archive import section
from neurosee.base.arrays import numbers, show
from neurosee.base.threads import one_blas_thread
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.assembly import assemble
from neurosee.exploration.change_detector import ChangeDetector
from neurosee.exploration.episode import TRAVEL_STEPS, Episode
from neurosee.exploration.recall import opening_of, recalled
from neurosee.exploration.resets import Reset, UnknownCommandsError
from neurosee.exploration.revision import Revision, revise
from neurosee.exploration.rig import Rig, Step
from neurosee.exploration.rounds import RetractionError
from neurosee.exploration.run_record import RunRecord
from neurosee.exploration.starts import Starts
from neurosee.exploration.watch import Watch
from neurosee.guard.guard import MOST_UNREAD
from neurosee.reporting.reference import Reference
from neurosee.safety.gate import Gate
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
    """No episode is under way. With a `goal`, `ask` begins one. `update` gives the goal `again` before any other."""

    goal: Goal | None = None
    again: Goal | None = None


@dataclass(frozen=True)
class Acting:
    """`ask` is due."""

    goal: Goal
    episode: Episode


@dataclass(frozen=True)
class Waiting:
    """`tell` is due."""

    goal: Goal
    episode: Episode


class Closed:
    """The summary is written."""


class Session:
    """It joins a `Rig`, which knows the plant, to `Rounds`, which train, and to the journal.

    It is in one of the four states above. A failure starts the recovery, and is raised between episodes.
    """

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
        (saved, premises), audited = run_record.restore(translation), config.solver == "learned" and reference is None
        self._assemble = partial(assemble, run_record=run_record, has_plant=has_plant, audited=audited)
        self._rounds = self._assemble(translation, weights=section("networks", saved) or None)
        self._detector, self._revisions_left = ChangeDetector(translation.stated), config.revisions
        self._state: Between | Acting | Waiting | Closed = Between()
        self._failure: BaseException | None = None
        self._rig, self._starts = Rig(self._translation), Starts(problem)
        try:
            steps = len(run_record.journal)
            on_record = any(each["after_step"] == steps for each in folder.revisions)
            if premises and steps and not on_record and (what := change_in(problem, premises)):
                folder.revise(config, f"a change in the {what}", "the run was resumed with it")
            try:
                self._catch_up()
            except RefutedError as error:
                self._revise(error)
            self._starts.doubts_first = bool(steps)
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
                if isinstance(self._state, Between) and self._state.again is not None:
                    return self._state.again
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
        monitor, surprise, unsettled = self._rounds.monitor, self._rig.surprise, self._rig.unsettled
        self._rig.settled()
        if isinstance(self._failure, RefutedError) or not (unsettled or ending or self._failure):
            return
        bad, unclear = sum(monitor.bad_readings), monitor.unclear_readings
        try:
            with one_blas_thread():
                monitor.settle()
            # A guard's word stands, unless wrong readings plainly misled it.
            plainly = monitor.unclear_readings <= unclear or not self._starts.confirmed
            if surprise and not (monitor.retracted or (sum(monitor.bad_readings) > bad and plainly)):
                raise monitor.blame(surprise.step, surprise.cause)
            if monitor.retracted and self._failure is not None:
                raise RefutedError(f"{_RETRACTED}: resume the run, to learn anew without it")
        except RefutedError as error:
            self._failure = error

    def _relearn(self) -> None:
        """The steps so far were taken under a guard that depended on a wrong reading, so they were not proved."""
        (guarding := self._rounds.guarding).count(proved=False, excused=True)
        self._run_record.void_proofs()
        weights = section("networks", self._rounds.solver.zone.saved()[1])
        self._rounds, self._state = self._assemble(self._translation, weights=weights or None), Between()
        self._rounds.guarding.wants_audit = guarding.wants_audit
        self._catch_up()
        with one_blas_thread():
            (monitor := self._rounds.monitor).narrow()
        if monitor.retracted:
            raise RefutedError(
                f"in the log, {_RETRACTED}, and the safe start depends on it: begin anew without the log"
            )

    def _revision(self, error: RefutedError) -> Revision | None:
        record, translation = self._run_record, self._translation
        data = Transitions.join(record.logged, record.steps(translation))
        with one_blas_thread():
            return revise(translation.stated, record.folder.config, data, error, record.readings)

    def _revise(self, error: RefutedError) -> None:
        """Go on under wider bounds if that is allowed and they leave a safe start; else raise `error`."""
        if not self._revisions_left or (revision := self._revision(error)) is None:
            raise error
        self._run_record.void_proofs()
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
        self._state = Between()
        self._catch_up()

    def _catch_up(self) -> None:
        """New rounds have seen no step, and their guards do not know where the plant is."""
        monitor, record, translation = self._rounds.monitor, self._run_record, self._translation
        record.keep_premises()
        monitor.observe(record.steps(translation), watched=True)
        with one_blas_thread():
            self._rig.recall(
                translation, recalled(translation, monitor, record.journal, record.coverage, record.opening)
            )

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
        shown = None if violated is None else False
        if not isinstance(self._state, Between):
            return self._ask(x, signals)
        with self._asking_for_commands("ask()"):
            return self._ask_first(x, signals, Reset(self._checked(recent)), bool(violated), shown)

    def _ask_first(
        self, x: ArrayLike, signals: Mapping[str, float] | None, reset: Reset, violated: bool, shown: bool | None
    ) -> np.ndarray | None:
        """A violation is known, or else may be `shown` by the reading alone. That is judged unless it is given."""
        self._require_between("ask")
        assert isinstance(self._state, Between)
        reading, goal, rig = self._reading(x, signals, None), self._state.goal, self._rig
        if goal is None and self._failure is None:
            raise InputError("call update() before an episode")
        self._starts.note(reset)
        shown = rig.shows_violation(self._translation.readings(reading, rig.recent)) if shown is None else shown
        if not (violated or self._failure) and self._reads_again(goal, reading, suspect=shown):
            rig.held.withdrawn += shown
            return None
        if not rig.is_reading(reading):
            self._fail(StoppedError(f"the plant gave the state {show(reading)}. {_BLIND}"))
        if violated or shown:
            self._count_violation_at_reset(reading)
        if goal is None or self._failure is not None:
            self._state = Between()
            return None
        self._run_record.require_reset(self._starts.reset.moved)
        try:
            state = self._begin(goal, reading)
        except InputError:
            if self._reads_again(goal, reading, suspect=True):
                return None
            raise
        self._run_record.wrong_starts += self._starts.accept(reading)
        self._accept()
        return self._next_command(state)

    def _accept(self) -> None:
        """The episode begins. What a resumed run must know of that is stored before the first command."""
        self._run_record.open_episode(opening_of(self._rig, len(self._run_record.journal)))
        self._rig.accept()

    def _begin(self, goal: Goal, reading: np.ndarray) -> Acting:
        rounds, translation = self._rounds, self._translation
        self._rig.supervise(Gate(rounds.solver.zone), rounds.guarding.guard_data)
        self._rig.begin(reading, self._starts.reset, Watch(rounds.monitor))
        goal = replace(goal, x=translation.states(goal.x[: translation.physical.n], translation.recent(goal.x)))
        return Acting(goal, rounds.episode(goal, self._rig))

    def _reads_again(self, goal: Goal | None, reading: np.ndarray, suspect: bool) -> bool:
        if again := self._starts.wants_another(reading, self.start, self._rig.last_taken, suspect):
            self._state = Between(again=goal)
        return again

    def _count_violation_at_reset(self, reading: np.ndarray) -> None:
        if self._run_record.has_new_limits:  # the rig was left there when that was allowed, so the run is not to blame
            advice = "bring the rig within them, or restore the old ones, and resume"
            self._fail(error := InputError(f"the rig is at x={show(reading)}, beyond the new limits: {advice}"))
            raise error
        (folder := self._run_record.folder).count_violation_at_reset()
        if folder.too_many_violations:
            error = InputError(
                f"the episode begins in a violation, at x={show(reading)}, where no action is known to be safe"
            )
            self._fail(error)
            raise error

    def _checked(self, recent: ArrayLike | None) -> np.ndarray | None:
        return None if recent is None else recent_commands(self._translation.stated, recent)

    @staticmethod
    @contextmanager
    def _asking_for_commands(call: str) -> Iterator[None]:
        try:
            yield
        except UnknownCommandsError as error:
            raise InputError(f"{error}: give the actuator's own to {call} as recent=, oldest first") from None

    def _ask(self, x: ArrayLike, signals: Mapping[str, float] | None) -> np.ndarray | None:
        if not isinstance(state := self._state, Acting):
            closed = isinstance(state, Closed)
            raise InputError("the run has ended" if closed else "tell() the last action's result before ask()")
        if signals is None:
            signals = dict(zip(measured(self._translation.stated.signals), self._rig.signals, strict=True))
        self._rig.reread(self._reading(x, signals, self._rig.earlier_signals))
        return self._next_command(state)

    def _next_command(self, state: Acting) -> np.ndarray | None:
        proposals, self._state = state.episode.proposals(bool(self._failure) or self._rig.unsettled), Between()
        if state.episode.stranded:
            where = show(self._rig.x[: self._translation.stated.n])
            self._fail(StoppedError(f"the safety policy did not reach the safe start; the plant is at x={where}"))
        if proposals is None:
            self._run_record.journal.rest()
            return None
        command, self._state = self._act(proposals), Waiting(state.goal, state.episode)
        return command

    def _act(self, proposals: np.ndarray) -> np.ndarray:
        """Every command of a run leaves here."""
        command = self._rig.act(proposals)
        self._rounds.guarding.count(self._rig.proved, excused=self._rig.misled)
        self._run_record.journal.expect()
        return command

    def tell(self, x: ArrayLike, violated: bool | None = None, signals: Mapping[str, float] | None = None) -> None:
        """The reading that the last action led to, and the signals now. `violated` is judged unless it is given."""
        self._tell(x, signals, bool(violated), None if violated is None else False)

    def _tell(self, x: ArrayLike, signals: Mapping[str, float] | None, violated: bool, shown: bool | None) -> None:
        if not isinstance(state := self._state, Waiting):
            raise InputError("tell() needs an action from ask()")
        rig, episode = self._rig, state.episode
        reading, self._state = self._reading(x, signals, rig.signals), Acting(state.goal, episode)
        step = rig.take(
            reading, self._rounds.solver.expected, violated=violated, shown=shown, final=not episode.can_wait
        )
        self._record(step, blind=rig.lost > MOST_UNREAD)
        if rig.reckoned or rig.held.count:  # a guess may be wrong after a knock
            episode.recover()
        if step.violations:
            rig.held.confirm()
            episode.end()
            self._rounds.episode_failed()

    def _record(self, step: Step, blind: bool) -> None:
        """Every step of a run arrives here."""
        data, own = step.transition, self._translation.physical.reading_size
        try:
            self._run_record.journal.append(
                data.x[0], data.u[0], data.successor[0], bool(step.violations), step.follows, step.proved
            )
        except OSError as error:
            self._fail(error)
        if blind or (step.violations and self._run_record.folder.too_many_violations):
            words, reading = f"x={show(data.x[0, :own])}, u={show(step.command)}", show(data.successor[0, :own])
            cause = (
                f"the plant gave {reading} after {words}. {_BLIND}"
                if blind
                else f"a violation: {words} led to {reading}"
            )
            self._fail(StoppedError(cause))

    def stop(self) -> None:
        """Start the recovery. The next `update` saves the run and raises KeyboardInterrupt."""
        self._fail(KeyboardInterrupt())

    def _reading(self, x: ArrayLike, signals: Mapping[str, float] | None, before: np.ndarray | None) -> np.ndarray:
        """With the measured signals. If one is NaN, or breaks its bounds from `before`, the recovery begins."""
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
        if cause := breach(problem.signals, values, before):
            self._fail(RefutedError(f"the assumptions are refuted: {cause}"))
        return np.append(problem.wrap(problem.clamp_reading(reading)) if is_state else reading, values)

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
                if self._rounds.monitor.retracted:
                    self._run_record.void_proofs()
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
