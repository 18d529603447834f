"""A session that answers every step at once, from the last guard, while another process trains."""

import time
from collections import deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import show
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.session import Between, Closed, Session
from neurosee.exploration.trainer import Reply, Request, Task
from neurosee.exploration.training_process import TrainingProcess
from neurosee.exploration.watch import MOST_UNREAD
from neurosee.safety.supervisor import Supervisor
from neurosee.system.safe_start import backup_action, depth_of
from neurosee.system.transitions import Transitions


class _Rig:
    """What lasts from one step to the next. Readings and actions are the inner problem's."""

    def __init__(self, supervisor: Supervisor, reading: np.ndarray, process: TrainingProcess) -> None:
        self.supervisor, self.process = supervisor, process
        self.reading, self.x = reading, supervisor.located(reading)
        self.action, self.command = np.empty(0), np.empty(0)
        self.episodes, self.excitation = deque[np.ndarray](), deque[np.ndarray]()
        self.surprise: tuple[Transitions, str] | None = None
        self.first_doubted: Transitions | None = None
        self.doubted = self.reckoned = False  # as an episode's
        self.doubts = 0  # readings side by side
        self.steps = self.recovering = 0  # the second counts those since the excitation ended
        self.training = self.trained = self.done = False


class LiveSession(Session):
    """`step` takes the place of `update`, `ask` and `tell`."""

    _rig: _Rig | None = None

    @property
    def done(self) -> bool:
        """Whether `step` has nothing left to try, and the rig is back in the safe start. It holds it there if asked."""
        return isinstance(self._state, Closed) or (self._rig is not None and self._rig.done)

    def step(self, y: ArrayLike, signals: Mapping[str, float] | None = None) -> np.ndarray:
        """The action to apply at this reading. It never waits for training.

        After the first step the only errors here are a reading of the wrong shape, and a missing or unknown signal.
        Any other failure takes the rig back to the safe start, and is raised by `finish`.
        """
        if isinstance(self._state, Closed):
            raise InputError("the run has ended")
        own = self._reading(y, signals, None if self._rig is None else self._rig.reading)
        if self._rig is None:
            if self._failure is not None:
                raise self._failure
            rig = self._rig = self._start(own)
        else:
            self._take(rig := self._rig, own)
        if not rig.doubted:  # a new guard would begin from a guess
            self._hear(rig)
        rig.action = rig.supervisor.action(rig.x, self._wanted(rig)[None])
        rig.command = self._translation.actuator.to_command(self._recent, rig.action)
        self._rounds.guarding.count(proved=rig.supervisor.proved and not rig.reckoned)
        return rig.command.copy()

    def _start(self, own: np.ndarray) -> _Rig:
        folder, guarding, translation = self._run_record.folder, self._rounds.guarding, self._translation
        if self._state != Between() or self._told.size:
            raise InputError("step() takes the place of update(), ask() and tell(): a run uses one way or the other")
        if not guarding.guard_data:
            reason = guarding.facts.get("unguarded_because", "only the learned solver explores under one")
            raise InputError(f"step() needs a guard, and {reason}: use update(), ask() and tell()")
        if folder.config.revisions:
            raise InputError(
                "step() cannot wait for a revision: set revisions to 0, and resume the run after a refutation"
            )
        supervisor, reading = guarding.supervisor(self._rounds.solver.zone), translation.readings(own, self._recent)
        supervisor.resume(reading, moved=True)
        if not (self._is_reading(own) and supervisor.begin(supervisor.located(reading))):
            raise InputError(f"the rig begins at {show(own)}, from where no plan is proved: begin in the safe start")
        journal, seconds = self._run_record.journal, time.monotonic() - folder.began
        self._reserve()
        parts = folder.config, folder.path.resolve(), folder.resume, folder.log, folder.revisions
        return _Rig(
            supervisor,
            reading,
            TrainingProcess(Task(translation.stated.arguments, *parts, len(journal), seconds), journal.sync),
        )

    def _take(self, rig: _Rig, own: np.ndarray) -> None:
        """The guard alone judges the reading here. The training process sifts the journal."""
        supervisor, before = rig.supervisor, rig.reading
        rig.reading = self._next_reading(before, rig.x if rig.doubted else None, rig.command, own)
        self._recent = self._translation.actuator.after(self._recent, rig.command)
        step = Transitions(before[None], rig.action[None], rig.reading[None])
        supervisor.take(rig.reading)
        x = supervisor.located(rig.reading)
        rig.reckoned = not np.isfinite(x).all()
        rig.x = self._rounds.solver.expected(rig.x, rig.action) if rig.reckoned else x
        rig.first_doubted = rig.first_doubted if rig.doubted else step
        rig.doubts = (rig.doubts + 1) * (supervisor.doubted or not self._is_reading(own))
        rig.doubted = 0 < rig.doubts <= MOST_UNREAD
        if self._failure is None and (surprise := supervisor.surprise(rig.reading)):
            rig.surprise = rig.first_doubted or step, surprise
            self._fail(RefutedError(f"the assumptions are refuted: {surprise}"))
        gave_up = rig.surprise is not None or rig.doubts > MOST_UNREAD
        problem, shown = self._rounds.monitor.system, self._broke(rig.reading, None)
        violated = bool(self._violations.take(problem, step, supervisor, shown, rig.doubted, gave_up))
        try:
            self._run_record.journal.append(before, rig.action, rig.reading, violated, follows=rig.steps > 0)
            self._reserve()
        except OSError as error:
            self._fail(error)
        rig.steps += 1
        if rig.doubts > MOST_UNREAD and self._translation.physical.sensor is None:
            self._fail(StoppedError(f"the plant gave {show(own)}, and was steered back by dead reckoning"))
        if violated and self._run_record.folder.too_many_violations:
            self._fail(StoppedError(f"a violation: u={show(rig.command)} led to {show(own)}"))

    def _reserve(self) -> None:
        self._run_record.journal.reserve(self._rounds.solver.longest_return + 8)

    def _hear(self, rig: _Rig) -> None:
        if isinstance(reply := rig.process.poll(), Exception):
            self._fail(reply)
        elif reply is not None:
            renewed = rig.supervisor.renewed(rig.supervisor.gate, reply.guards)
            rig.supervisor = renewed if renewed.begin(rig.x) else rig.supervisor
            rig.episodes, rig.training, rig.trained = deque(reply.episodes), False, not reply.episodes

    def _wanted(self, rig: _Rig) -> np.ndarray:
        """The backup's action plus the excitation. Between episodes it is NaN, for which a guard recovers."""
        solver = self._rounds.solver
        problem, over = solver.zone.system, self._failure is not None
        if over or not rig.excitation:
            rig.recovering += 1
            back = depth_of(problem, rig.x[None])[0] <= 0 and rig.supervisor.may_rest and not rig.doubted
            if not back and rig.recovering > solver.longest_return:
                self._fail(
                    StoppedError(f"the rig did not reach the safe start; it is at x={show(rig.x[: problem.stated.n])}")
                )
                rig.done = True
            rig.done |= bool(back and (over or rig.trained))
            rig.recovering *= not back
            if not (over or rig.doubted or rig.episodes or rig.training or rig.trained):
                rig.process.request(self._request(last=False))
                rig.training = True
            if over or not (back and rig.episodes):
                return np.full(problem.m, np.nan)
            rig.excitation = deque(rig.episodes.popleft())
        return backup_action(problem, rig.x[None])[0] + rig.excitation.popleft()

    def _request(self, last: bool) -> Request:
        return Request(len(self._run_record.journal), self._rounds.guarding.unproved, last)

    def _require_between(self, call: str) -> None:
        if self._rig is not None and call != "finish":
            raise InputError(f"{call}() cannot go with step(): a run uses one way or the other")
        super()._require_between(call)

    def _close(self, error: BaseException | None) -> None:
        """The training process writes the report, unless there was a failure."""
        if (rig := self._rig) is None or isinstance(self._state, Closed):
            return super()._close(error)
        try:
            error = error or self._reported(rig)
        except BaseException as late:
            error = late
            raise
        finally:
            rig.process.end()
            if error is None:
                self._state = Closed()
                self._run_record.folder.release()
            else:
                self._run_record.recorder.restore(own=True)
                super()._close(self._explained(rig, error))
        return None

    def _reported(self, rig: _Rig) -> Exception | None:
        if rig.training and not isinstance(reply := rig.process.wait(), Reply):
            return reply
        rig.process.request(self._request(last=True))
        return None if isinstance(reply := rig.process.wait(), Reply) else reply

    def _explained(self, rig: _Rig, error: BaseException) -> BaseException:
        """There is time now to say what a surprise would need of the bounds."""
        if rig.surprise is None or not isinstance(error, RefutedError):
            return error
        monitor, journal = self._rounds.monitor, self._run_record.journal
        try:
            monitor.observe(journal.transitions[len(journal) - rig.steps :], watched=True)
            monitor.doubt()
            monitor.settle()
            return monitor.blame(*rig.surprise)
        except RefutedError as found:
            return found
