"""A session that answers every step at once, from the last guard, while another process trains."""

import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import show
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.resets import Reset
from neurosee.exploration.rig import Surprise
from neurosee.exploration.session import Between, Closed, Session
from neurosee.exploration.trainer import Reply, Request, Task
from neurosee.exploration.training_process import TrainingProcess
from neurosee.safety.gate import Gate
from neurosee.system.safe_start import backup_action, depth_of


@dataclass
class _Schedule:
    """What the training process wants tried, and how far that has come."""

    process: TrainingProcess
    first: int  # the journal's length when it began
    episodes: deque[np.ndarray] = field(default_factory=deque)
    excitation: deque[np.ndarray] = field(default_factory=deque)  # the rest of the present one
    recovering: int = 0  # steps since that ended
    surprise: Surprise | None = None  # if it was the first failure
    training: bool = False
    trained: bool = False
    done: bool = False


class LiveSession(Session):
    """`step` takes the place of `update`, `ask` and `tell`. To the rig, all its steps are one episode."""

    _schedule: _Schedule | None = None

    @property
    def done(self) -> bool:
        """Whether `step` has nothing left to try, and the rig is back in the safe start. It holds it there if asked."""
        return isinstance(self._state, Closed) or (self._schedule is not None and self._schedule.done)

    def step(
        self, y: ArrayLike, signals: Mapping[str, float] | None = None, *, recent: ArrayLike | None = None
    ) -> np.ndarray:
        """The action to apply at this reading. It never waits for training.

        After the first step the only errors here are a reading of the wrong shape, and a missing or unknown signal.
        Any other failure takes the rig back to the safe start, and is raised by `finish`.
        """
        if isinstance(self._state, Closed):
            raise InputError("the run has ended")
        if (schedule := self._schedule) is None:
            schedule = self._schedule = self._start(self._reading(y, signals, None), recent)
        else:
            self._follow(schedule, self._reading(y, signals, self._rig.signals))
        if not self._rig.doubted:  # a new guard would begin from a guess
            self._hear(schedule)
        return self._act(self._wanted(schedule)[None])

    def _start(self, reading: np.ndarray, recent: ArrayLike | None) -> _Schedule:
        folder, guarding, rig = self._run_record.folder, self._rounds.guarding, self._rig
        if self._failure is not None:
            raise self._failure
        if self._state != Between() or self._starts.begun:
            raise InputError("step() takes the place of update(), ask() and tell(): a run uses one way or the other")
        if not guarding.guard_data:
            reason = guarding.facts.get("unguarded_because", "only the learned solver explores under one")
            raise InputError(f"step() needs a guard, and {reason}: use update(), ask() and tell()")
        if folder.config.revisions:
            raise InputError(
                "step() cannot wait for a revision: set revisions to 0, and resume the run after a refutation"
            )
        self._run_record.require_reset(None)
        rig.supervise(Gate(self._rounds.solver.zone), guarding.guard_data)
        with self._asking_for_commands("the first step()"):
            rig.begin(reading, Reset(self._checked(recent)))
        if not (rig.is_reading(reading) and rig.supervisor.begin(rig.x)):
            raise InputError(
                f"the rig begins at {show(reading)}, from where no plan is proved: begin in the safe start"
            )
        self._accept()
        journal, seconds = self._run_record.journal, time.monotonic() - folder.began
        self._reserve()
        parts = folder.config, folder.path.resolve(), folder.resume, folder.log, folder.revisions
        task = Task(rig.translation.stated.arguments, *parts, len(journal), seconds)
        return _Schedule(TrainingProcess(task, journal.sync), len(journal))

    def _follow(self, schedule: _Schedule, reading: np.ndarray) -> None:
        """The guard alone judges the reading here. The training process sifts the journal."""
        step = self._rig.take(reading, self._rounds.solver.expected)
        if step.surprise is not None and self._failure is None:
            schedule.surprise = step.surprise
            self._fail(RefutedError(f"the assumptions are refuted: {step.surprise.cause}"))
        self._rig.settled()
        self._record(step, self._rig.is_blind)
        try:
            self._reserve()
        except OSError as error:
            self._fail(error)

    def _reserve(self) -> None:
        self._run_record.journal.reserve(self._rounds.solver.longest_return + 8)

    def _hear(self, schedule: _Schedule) -> None:
        if isinstance(reply := schedule.process.poll(), Exception):
            self._fail(reply)
        elif reply is not None:
            self._rig.hand_over(reply.guards)
            schedule.episodes, schedule.training, schedule.trained = deque(reply.episodes), False, not reply.episodes

    def _wanted(self, schedule: _Schedule) -> np.ndarray:
        """The backup's action plus the excitation. Between episodes it is NaN, for which a guard recovers."""
        solver, rig = self._rounds.solver, self._rig
        system, over = solver.zone.system, self._failure is not None
        if over or not schedule.excitation:
            schedule.recovering += 1
            back = depth_of(system, rig.x[None])[0] <= 0 and rig.supervisor.may_rest and not rig.doubted
            if not back and schedule.recovering > solver.longest_return:
                self._fail(StoppedError(f"the rig did not reach the safe start; it is at x={system.shown(rig.x)}"))
                schedule.done = True
            schedule.done |= bool(back and (over or schedule.trained))
            schedule.recovering *= not back
            if not (over or rig.doubted or schedule.episodes or schedule.training or schedule.trained):
                schedule.process.request(self._request(last=False))
                schedule.training = True
            if over or not (back and schedule.episodes):
                return np.full(system.m, np.nan)
            schedule.excitation = deque(schedule.episodes.popleft())
        return backup_action(system, rig.x[None])[0] + schedule.excitation.popleft()

    def _request(self, last: bool) -> Request:
        return Request(len(self._run_record.journal), self._rounds.guarding.unproved, last)

    def _require_between(self, call: str) -> None:
        if self._schedule is not None and call != "finish":
            raise InputError(f"{call}() cannot go with step(): a run uses one way or the other")
        super()._require_between(call)

    def _close(self, error: BaseException | None) -> None:
        """The training process writes the report, unless there was a failure."""
        if (schedule := self._schedule) is None or isinstance(self._state, Closed):
            return super()._close(error)
        try:
            error = error or self._reported(schedule)
        except BaseException as late:
            error = late
            raise
        finally:
            schedule.process.end()
            if error is None:
                self._state = Closed()
                self._run_record.folder.release()
            else:
                self._run_record.recorder.restore(own=True)
                super()._close(self._explained(schedule, error))
        return None

    def _reported(self, schedule: _Schedule) -> Exception | None:
        if schedule.training and not isinstance(reply := schedule.process.wait(), Reply):
            return reply
        schedule.process.request(self._request(last=True))
        return None if isinstance(reply := schedule.process.wait(), Reply) else reply

    def _explained(self, schedule: _Schedule, error: BaseException) -> BaseException:
        """There is time now to say what a surprise would need of the bounds."""
        if (surprise := schedule.surprise) is None or not isinstance(error, RefutedError):
            return error
        monitor = self._rounds.monitor
        try:
            monitor.observe(self._run_record.journal.transitions[schedule.first :], watched=True)
            monitor.doubt()
            monitor.settle()
            return monitor.blame(surprise.step, surprise.cause)
        except RefutedError as found:
            return found
