"""The outer loop, turned inside out: it is asked for actions and told results, so that any plant can drive it."""

from contextlib import suppress
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from neurosee.base.archive import prefixed, section
from neurosee.base.arrays import numbers, show
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.episode import TRAVEL_STEPS, Actions, outward
from neurosee.exploration.setup import make_solver
from neurosee.reporting.evidence import failure_bound, proved_zone
from neurosee.reporting.notes import start_facts, why_it_never_grew
from neurosee.reporting.recorder import Recorder
from neurosee.reporting.reference import Reference
from neurosee.solvers.solver import Goal
from neurosee.storage.folder import RunFolder
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.checks import check_functions
from neurosee.uncertainty.monitor import Monitor
from neurosee.uncertainty.parameters import parameters_of


class Session:
    """Rounds of training, each followed by episodes, until the equilibrium."""

    def __init__(
        self,
        problem: Problem,
        folder: RunFolder,
        reference: Reference | None = None,
        facts: dict[str, Any] | None = None,
    ) -> None:
        config = self._config = folder.config
        check_functions(problem)
        self._problem, self._folder = problem, folder
        self._recorder = Recorder(folder, problem, reference, getattr(config, config.solver).rounds)
        with threadpool_limits(1, "blas"):
            self._solver, start = make_solver(problem, config, section("networks", self._recorder.restore()) or None)
        self._recorder.extra = {} if start is None else prefixed("start", start.arrays())
        self._journal = folder.claim(problem)
        self._monitor = Monitor(problem)
        self._rng = np.random.default_rng([config.seed, 3, len(self._journal)])
        self._violations = self._earlier_violations = self._journal.violations
        self._audited = config.solver == "learned" and reference is None
        self._goals: list[Goal] = []
        self._goal: Goal | None = None
        self._round_ends = 0  # the journal's length at which the round's episodes stop
        self._final = self._closed = False
        self._failure: BaseException | None = None
        self._facts: dict[str, Any] = {"equilibrium": False, **(facts or {}), **start_facts(problem, start)}
        self._audits: list[bool] = []  # whether each audit episode failed
        self._episode: Actions | None = None
        self._asked: tuple[np.ndarray, np.ndarray] | None = None
        self._reckoned = np.zeros(problem.n)  # where the plant should be, for when its reading is NaN
        self._homeward_steps = 0
        self._ending = False
        try:
            self._monitor.observe(self._journal.transitions.finite())
        except BaseException as error:
            self._close(error)
            raise

    @property
    def start(self) -> np.ndarray:
        """The best state for the next episode to begin in. Any other safe state will do, at the cost of more steps."""
        if self._goal is None:
            raise InputError("call update() before an episode")
        return self._goal.x.copy()

    def update(self) -> bool:
        """Call between episodes. It trains when a round is due, and says whether another episode is wanted."""
        if self._episode is not None:
            raise InputError("update() was called in an episode: go on until ask() returns None")
        if self._closed and self._failure is None:
            return False
        try:
            if self._failure is not None:
                raise self._failure
            while not self._final and not (self._goals and len(self._journal) < self._round_ends):
                self._next_round()
            if self._final and not self._goals:
                self._monitor.narrow()  # the last steps too must be explained together with the rest
            return self._take_goal()
        except BaseException as error:
            self._close(error)
            raise

    def _take_goal(self) -> bool:
        self._goal = None
        if self._goals:
            self._journal.reserve(self._solver.longest_return + self._solver.stride * TRAVEL_STEPS + 8)
            self._goal = self._goals.pop(0)
        return self._goal is not None

    def _next_round(self) -> None:
        solver, history = self._solver, self._recorder.history
        settled = solver.settled(history)
        final = settled or len(history) + 1 >= solver.rounds
        with threadpool_limits(1, "blas"):
            if self._monitor.problem is not self._monitor.narrow():
                solver.assume(self._monitor.problem.prior)
            metrics = solver.improve(self._journal.transitions.finite(), len(history), final)
            self._recorder.round(solver.zone, len(self._journal), self._counts() | metrics)
            self._goals = self._audit_goals() if final else solver.plan(self._rng) if solver.teaches(history) else []
        self._final, self._facts["equilibrium"] = final, settled
        self._round_ends = len(self._journal) + solver.steps

    def _audit_goals(self) -> list[Goal]:
        """Pairs drawn evenly from the zone, so that the bound on the failure rate speaks for all of it."""
        wanted, goals = self._config.learned.audit_episodes * self._audited, list[Goal]()
        for _ in range(100):
            if len(goals) >= wanted:
                break
            x, u = self._problem.sample_states(self._rng, 2000), self._problem.sample_actions(self._rng, 2000)
            inside = self._solver.zone.contains(x, u)
            goals += map(Goal, x[inside], u[inside])
        return goals[:wanted]

    def ask(self, x: ArrayLike) -> np.ndarray | None:
        """The action to apply in state `x`, or None when the episode is over. It never trains."""
        if self._asked is not None or self._closed:
            raise InputError("the run has ended" if self._closed else "tell() the last action's result before ask()")
        state = reading = self._reading(x)
        if not np.isfinite(state).all():
            self._fail(StoppedError(f"the plant gave the state {show(state)}"))
            state = self._reckoned
        if self._episode is None and self._failure is not None:
            return None
        action = self._begin(state) if self._episode is None else self._next_action(state)
        if action is None:
            self._episode = self._goal = None
            self._journal.sync()
            return None
        self._asked = reading, action
        return action.copy()

    def _begin(self, x: np.ndarray) -> np.ndarray:
        if self._goal is None:
            raise InputError("call update() before an episode")
        if self._problem.violated(x[None])[0] and not self._problem.noise.any():
            self._violations += 1
        episode = outward(self._solver, self._goal, x, self._rng, audit=self._final)
        action = next(episode)
        self._episode, self._homeward_steps, self._ending = episode, 0, False
        self._audits += [False] * self._final
        return action

    def _next_action(self, x: np.ndarray) -> np.ndarray | None:
        assert self._episode is not None
        if self._ending:
            return None
        if self._failure is None:
            with suppress(StopIteration):
                return self._episode.send(x)
        action = self._solver.homeward(x, self._homeward_steps)
        self._homeward_steps += 1
        if self._homeward_steps > self._solver.longest_return and action is not None:
            self._fail(StoppedError(f"the safety policy did not reach the safe start; the plant is at x={show(x)}"))
            action = None
        if action is None and self._failure is not None:  # the last action after a failure is the backup's
            self._ending = True
            return self._solver.zone.policy(x[None])[0]
        return action

    def tell(self, x: ArrayLike, violated: bool | None = None) -> None:
        """The state that the last action led to. `violated` is judged from that reading unless it is given."""
        if self._asked is None:
            raise InputError("tell() needs an action from ask()")
        successor, (state, action) = self._reading(x), self._asked
        self._asked = None
        violated = bool(self._problem.violated(successor[None])[0] if violated is None else violated)
        try:
            self._journal.append(state, action, successor, violated)
            self._observe(Transitions(state[None], action[None], successor[None]))
        except (RefutedError, StoppedError, OSError) as error:
            self._fail(error)
        believed = state if np.isfinite(state).all() else self._reckoned  # a guess steers, but is never journalled
        self._reckoned = successor if np.isfinite(successor).all() else self._solver.expected(believed, action)
        if violated:
            self._violations += 1
            self._ending = True
            self._audits[-1:] = [True] * self._final
            if self._violations - self._earlier_violations > self._config.max_violations:
                self._fail(StoppedError(f"a violation: x={show(state)}, u={show(action)} led to {show(successor)}"))

    def stop(self) -> None:
        """Send the episode home. The next `update` saves the run and raises KeyboardInterrupt."""
        self._fail(KeyboardInterrupt())

    def _observe(self, step: Transitions) -> None:
        if not np.isfinite(step.successor).all():
            raise StoppedError(f"the plant gave {show(step.successor)} after x={show(step.x)}, u={show(step.u)}")
        if self._failure is None:
            self._monitor.observe(step)

    def _reading(self, x: ArrayLike) -> np.ndarray:
        state = numbers(x, "the state", finite=False)
        if state.shape not in ((self._problem.n,), (1, self._problem.n)):
            raise InputError(f"the state must have shape ({self._problem.n},), got {state.shape}")
        state = state.reshape(-1)
        return self._problem.wrap(self._problem.clamp(state)) if np.isfinite(state).all() else state

    def _fail(self, error: BaseException) -> None:
        """Send the episode home; the next `update` or `finish` raises `error`."""
        self._failure = self._failure or error

    def _counts(self) -> dict[str, Any]:
        return {"steps": len(self._journal), "violations": self._violations}

    def _finish(self) -> None:
        if self._episode is not None:
            raise InputError("finish() was called in an episode: go on until ask() returns None")
        self._close(self._failure)
        if self._failure is not None:
            raise self._failure

    def _close(self, error: BaseException | None) -> None:
        if self._closed:
            return
        self._closed, self._failure = True, error
        facts, proved = self._facts | self._counts(), None
        if self._monitor.seen and self._problem.prior.coverage is not None:
            facts["prior_coverage"] = 1 - self._monitor.misses / self._monitor.seen
        if parameters := parameters_of(self._monitor.problem):
            facts["parameters"] = parameters
        if self._audits:
            facts["audit_episodes"] = len(self._audits)
            facts["failure_rate_bound"] = failure_bound(sum(self._audits), len(self._audits))
        try:
            if error is None and (reason := why_it_never_grew(self._solver.zone, self._recorder.history)):
                facts |= {
                    "never_grew": reason,
                    "equilibrium": facts["equilibrium"] and self._config.solver != "learned",
                }
            if error is None and self._config.solver == "learned" and self._config.report.pictures:
                found = proved_zone(self._monitor.problem, self._journal.transitions.finite(), self._config.certified)
                facts["not_proved_because"], proved = (found, None) if isinstance(found, str) else (None, found)
            with threadpool_limits(1, "blas"):
                self._recorder.finish(self._solver.zone, facts, error, proved)
        except (OSError, InputError):
            if error is None:  # otherwise the first error is the one to report
                raise
        finally:
            self._folder.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self._finish()
        else:
            self._close(self._failure or error)
