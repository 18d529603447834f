"""The outer loop, turned inside out: it is asked for actions and told results, so that any plant can drive it."""

from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from neurosee.base.archive import prefixed, section
from neurosee.base.arrays import numbers, show
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.episode import TRAVEL_STEPS, Episode
from neurosee.exploration.guarding import Guarding
from neurosee.exploration.ledger import Ledger
from neurosee.exploration.rounds import Rounds
from neurosee.exploration.setup import make_solver
from neurosee.reporting.notes import start_facts
from neurosee.reporting.reference import Reference
from neurosee.solvers.solver import Goal
from neurosee.storage.folder import RunFolder
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.checks import check_functions
from neurosee.uncertainty.watch import Watch

_BLIND = "Without readings it is steered home by dead reckoning, so it may have ended outside the safe start"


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
    """`tell` is due, with what `action` led to from `reading`."""

    goal: Goal
    episode: Episode
    reading: np.ndarray
    action: np.ndarray


class Closed:
    """The summary is written."""


class Session:
    """It is in one of the four states above. A failure sends the episode home, and is raised between episodes."""

    def __init__(
        self,
        problem: Problem,
        folder: RunFolder,
        reference: Reference | None = None,
        facts: dict[str, Any] | None = None,
    ) -> None:
        config = folder.config
        check_functions(problem)
        ledger = self._ledger = Ledger(problem, folder, reference, getattr(config, config.solver).rounds)
        with threadpool_limits(1, "blas"):
            solver, start = make_solver(problem, config, section("networks", ledger.recorder.restore()) or None)
        ledger.recorder.extra |= {} if start is None else prefixed("start", start.arrays())
        ledger.facts |= (facts or {}) | start_facts(problem, start)
        self._watch = Watch(problem)
        with threadpool_limits(1, "blas"):
            guarding = Guarding(solver.zone, start, ledger)
        self._rounds = Rounds(solver, guarding, ledger, audited=config.solver == "learned" and reference is None)
        self._state: Between | Acting | Waiting | Closed = Between()
        self._failure: BaseException | None = None
        try:
            self._rounds.monitor.observe(ledger.journal.transitions.finite())
        except BaseException as error:
            self._close(error)
            raise

    @property
    def start(self) -> np.ndarray:
        """The best state for the next episode to begin in. Any other safe state will do, at the cost of more steps."""
        if isinstance(self._state, Closed) or self._state.goal is None:
            raise InputError("call update() before an episode")
        return self._state.goal.x.copy()

    def update(self) -> bool:
        """Call between episodes. It trains when a round is due, and says whether another episode is wanted."""
        self._require_between("update")
        if isinstance(self._state, Closed) and self._failure is None:
            return False
        try:
            if self._failure is not None:
                raise self._failure
            self._watch.check()
            goal, solver = self._rounds.next_goal(), self._rounds.solver
            if goal is not None:
                self._ledger.journal.reserve(solver.longest_return + solver.stride * TRAVEL_STEPS + 8)
        except BaseException as error:
            self._close(error)
            raise
        self._state = Between(goal)
        return goal is not None

    def ask(self, x: ArrayLike, violated: bool | None = None) -> np.ndarray | None:
        """The action to apply in state `x`, or None when the episode is over. It never trains.

        `violated` is read as an episode begins, and is judged from `x` unless it is given.
        """
        state = self._state
        if isinstance(state, Waiting | Closed):
            raise InputError(
                "the run has ended" if isinstance(state, Closed) else "tell() the last action's result before ask()"
            )
        reading = self._reading(x)
        if not (finite := np.isfinite(reading).all()):
            self._fail(StoppedError(f"the plant gave the state {show(reading)}. {_BLIND}"))
        if isinstance(state, Between):
            if (begun := self._begin(state.goal, reading, violated)) is None:
                return None
            state = begun
        elif finite:
            state.episode.x = reading
        action = state.episode.action(recalled=self._failure is not None)
        self._state = Between() if action is None else Waiting(state.goal, state.episode, reading, action)
        if state.episode.stranded:
            where = show(state.episode.x)
            self._fail(StoppedError(f"the safety policy did not reach the safe start; the plant is at x={where}"))
        if action is None:
            self._ledger.journal.sync()
            return None
        self._rounds.guarding.count(state.episode.escort)
        return action.copy()

    def _begin(self, goal: Goal | None, x: np.ndarray, violated: bool | None) -> Acting | None:
        if goal is None and self._failure is None:
            raise InputError("call update() before an episode")
        folder = self._ledger.folder
        if self._broke(x, violated):
            folder.count_violation_at_reset()
            if folder.too_many_violations:
                error = InputError(
                    f"the episode begins in a violation, at x={show(x)}, where no action is known to be safe"
                )
                self._fail(error)
                raise error
        if goal is None or self._failure is not None:
            self._state = Between()
            return None
        return Acting(goal, self._rounds.episode(goal, x))

    def tell(self, x: ArrayLike, violated: bool | None = None) -> None:
        """The state that the last action led to. `violated` is judged from that reading unless it is given."""
        state = self._state
        if not isinstance(state, Waiting):
            raise InputError("tell() needs an action from ask()")
        successor = self._reading(x)
        self._state, violated = Acting(state.goal, state.episode), self._broke(successor, violated)
        words = f"x={show(state.reading)}, u={show(state.action)}"
        try:
            self._ledger.journal.append(state.reading, state.action, successor, violated)
            if not np.isfinite(successor).all():
                raise StoppedError(f"the plant gave {show(successor)} after {words}. {_BLIND}")
            if self._failure is None:
                self._rounds.monitor.observe(Transitions(state.reading[None], state.action[None], successor[None]))
                if surprise := state.episode.escort.surprise(successor):
                    self._rounds.monitor.narrow()  # which can say more, if the parameters are to blame
                    raise RefutedError(f"the assumptions are refuted: after {words}, {surprise}")
        except (RefutedError, StoppedError, OSError) as error:
            self._fail(error)
        state.episode.follow(state.action, successor)
        if violated:
            state.episode.end()
            self._rounds.episode_failed()
            if self._ledger.folder.too_many_violations:
                self._fail(StoppedError(f"a violation: {words} led to {show(successor)}"))

    def stop(self) -> None:
        """Send the episode home. The next `update` saves the run and raises KeyboardInterrupt."""
        self._fail(KeyboardInterrupt())

    def _reading(self, x: ArrayLike) -> np.ndarray:
        problem, state = self._ledger.problem, numbers(x, "the state", finite=False)
        if state.shape not in ((problem.n,), (1, problem.n)):
            raise InputError(f"the state must have shape ({problem.n},), got {state.shape}")
        state = state.reshape(-1)
        return problem.wrap(problem.clamp(state)) if np.isfinite(state).all() else state

    def _broke(self, reading: np.ndarray, violated: bool | None) -> bool:
        return bool(self._ledger.problem.violated(reading[None])[0] if violated is None else violated)

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error

    def _require_between(self, call: str) -> None:
        if isinstance(self._state, Acting | Waiting):
            raise InputError(f"{call}() was called in an episode: go on until ask() returns None")

    def _finish(self) -> None:
        self._require_between("finish")
        self._close(self._failure)
        if self._failure is not None:
            raise self._failure

    def _close(self, error: BaseException | None) -> None:
        if not isinstance(self._state, Closed):
            self._state, self._failure = Closed(), error
            self._rounds.close(error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self._finish()
        else:
            self._close(self._failure or error)
