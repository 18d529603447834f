"""The rounds of a run in a process of their own, for a rig that cannot wait for them.

The rig's process owns the folder and the journal. This one reads the journal as far as it is told, and writes the
checkpoints and the report. It ends as soon as the other does.
"""

import os
import pickle
import queue
import sys
import threading
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.config import Config
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.episode import TRAVEL_STEPS
from neurosee.exploration.rounds import RetractionError
from neurosee.exploration.session import Session
from neurosee.proof.guard_data import GuardData
from neurosee.safety.solver import Goal
from neurosee.storage.folder import SharedFolder
from neurosee.storage.log import SavedLog
from neurosee.synthesis.refutation import Refutation
from neurosee.system.problem import Problem
from neurosee.system.safe_start import backup_action


@dataclass(frozen=True)
class Task:
    """The first message."""

    arguments: dict[str, Any]  # the problem's
    config: Config
    path: Path
    resume: bool
    log: SavedLog | None
    revisions: list[dict[str, Any]]
    steps: int
    seconds: float


@dataclass(frozen=True)
class Request:
    """For a round on so many steps, or for the report."""

    steps: int
    unproved: int
    last: bool = False


@dataclass(frozen=True)
class Reply:
    """The guards, best first, and each episode's excitation. With no episode, training is over."""

    guards: list[GuardData]
    episodes: list[np.ndarray]


class _Trainer(Session):
    def __init__(self, task: Task) -> None:
        self._folder = SharedFolder(task.config, task.path, task.resume, task.log, task.revisions, task.steps)
        self._folder.began = time.monotonic() - task.seconds
        super().__init__(Problem(**task.arguments), self._folder)
        self._rng = np.random.default_rng([task.config.seed, 6, task.steps])

    def answer(self, request: Request) -> Reply:
        guarding, journal, seen = self._rounds.guarding, self._folder.journal, len(self._folder.journal)
        journal.catch_up(request.steps)
        guarding.unproved = max(guarding.unproved, request.unproved)
        self._rounds.monitor.observe(journal.transitions[seen:], watched=True)
        try:
            self._rounds.narrow()
        except RetractionError:
            self._relearn()
            if request.last:
                self._rounds.next_round()
        rounds = self._rounds
        if request.last:
            rounds.close(None)
            return Reply([], [])
        episodes: list[np.ndarray] = []
        for goal in rounds.next_round():
            if sum(map(len, episodes)) < rounds.solver.steps:
                episodes.append(self._rehearsed(goal) if goal.excitation is None else goal.excitation)
        return Reply(rounds.guarding.guard_data, episodes)

    def _rehearsed(self, goal: Goal) -> np.ndarray:
        """The nominal trajectory to a goal, as offsets from the backup's actions. The backup keeps the rig near it."""
        solver, proved = self._rounds.solver, self._rounds.guarding.foreseen(self._rounds.solver.zone)
        problem, x, excitation = solver.zone.system, self._rounds.guarding.guard_data[0].terminal.centre, []
        assert proved is not None
        for left in range(TRAVEL_STEPS * solver.stride, -1, -1):
            near = not left or goal.is_near(problem, x)
            actions = np.vstack(
                [goal.u[None] if near else solver.steering(x, goal, self._rng), solver.zone.policy(x[None])]
            )
            action = actions[np.append(proved(np.tile(x, (len(actions) - 1, 1)), actions[:-1]), True).argmax()]
            excitation.append(action - backup_action(problem, x[None])[0])
            if near:
                break
            x = solver.expected(x, action)
        return np.array(excitation)


def main() -> None:
    connection, messages = Connection(int(sys.argv[1])), queue.SimpleQueue[Any]()

    def listen() -> None:
        try:
            while True:
                messages.put(connection.recv_bytes())
        finally:
            os._exit(1)

    os.nice(10)
    threading.Thread(target=listen, daemon=True).start()
    try:
        trainer = _Trainer(pickle.loads(messages.get()))
        while True:
            connection.send(trainer.answer(pickle.loads(messages.get())))
    except Exception as error:
        connection.send(_plain(error))
        time.sleep(60)  # until it is ended, so that its end is not taken for the failure


def _plain(error: Exception) -> Exception:
    """One that can be sent."""
    if isinstance(error, Refutation):
        error.explain()
        return Refutation(str(error), error.given, error.needed, error.factor)
    kind = next((kind for kind in (RefutedError, InputError) if isinstance(error, kind)), None)
    return StoppedError(f"training failed: {type(error).__name__}: {error}") if kind is None else kind(str(error))
