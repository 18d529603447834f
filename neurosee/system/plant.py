"""The real system. A solver can reset it and step it, and it counts its own steps and violations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from neurosee.base.arrays import numbers
from neurosee.errors import InputError
from neurosee.system.foreign import adapted, require_model, require_one_step, time_base
from neurosee.system.modelled import ModelledPrior
from neurosee.system.named_values import names_taken
from neurosee.system.ode import Ode
from neurosee.system.problem import Problem
from neurosee.system.signal_states import with_signal_states
from neurosee.system.signals import among, measured, values_of
from neurosee.system.translation import beyond_errors, recent_commands


class Plant(ABC):
    """Subclasses write `_reset` and `_step`. States and actions are flat arrays, in physical units.

    With a sensor, both return a reading. A violation is counted where what they return shows one, and `explore` takes
    that back if the reading turns out to be wrong. If you know the true state, add to `violations` yourself.

    Attributes:
        recent: Under a delay or `action_change`, the last commands, oldest first. After a reset to another state they
            are the action nearest zero, unless `_reset` assigns others. Readings that differ by no more than their
            errors are of the same state.
        signals: The value of each measured signal, by name, for the step that comes next. `_reset` and `_step` set it.
    """

    _knows_state = False  # whether `_reset` and `_step` return the true state even with a sensor
    _moved: bool | None = None  # whether the last reset changed the state, if that is known
    _knows_recent = False  # whether `recent` was assigned, or follows from the true state
    _shown = 0  # the violations that only a reading has shown

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.steps = 0
        self.violations = 0
        if problem.signals and not hasattr(self, "signals"):
            self.signals: dict[str, float] = {}
        self.__last: np.ndarray | None = None  # what `_reset` or `_step` returned
        self.__last_truth: np.ndarray | None = None  # the true state then, if it is known
        self.__with_signals = with_signal_states(problem) if problem.named.in_constraint else None
        self.__left: tuple[np.ndarray, np.ndarray] | None = None  # the last reading at which `recent` was sure, and it
        if problem.augmented:
            self._presume(recent_commands(problem, None))

    def reset(self, state: np.ndarray | None = None) -> np.ndarray:
        """Begin an episode, at `state` if the plant can be put there, and return the reading."""
        last, reading = self.__last, self._counted(self._reset(state))
        changed = last is not None and not np.array_equal(last, np.asarray(self.__last), equal_nan=True)
        self._moved = changed or last is None if self._knows_state else None
        if self.problem.actuator.kept:
            self._find_recent(reading, changed)
        return reading

    def _find_recent(self, reading: np.ndarray, changed: bool) -> None:
        """A wrong reading forgets nothing: the next reset is compared with the last step too."""
        problem, (presumed, copy), idle = self.problem, self.__presumed, recent_commands(self.problem, None)
        if self.recent is not presumed or not np.array_equal(presumed, copy):
            self._presume(recent_commands(problem, self.recent))
            self._knows_recent, self.__left = True, (reading.copy(), self.recent)
        elif self._knows_state:
            self._presume(idle if changed else self.recent)
            self._knows_recent = True
        elif self.__left is not None:
            stayed = not (beyond_errors(problem, reading, self.__left[0]) > 0).any()
            self._presume(self.__left[1] if stayed else idle)
            self._knows_recent &= stayed

    def _presume(self, recent: np.ndarray) -> None:
        """Set `recent` so that it is told from what the user assigns."""
        self.recent = recent.copy()
        self.__presumed = self.recent, recent.copy()

    def step(self, action: np.ndarray) -> np.ndarray:
        """Apply one action and return the next reading."""
        state, problem, broken, shown = self._step(action), self.problem, False, False
        self.steps += 1
        if problem.augmented:
            actuator, action = problem.actuator, np.asarray(action, float).reshape(problem.m)
            broken = bool(actuator.too_fast(self.recent, action))
            applied = actuator.applied(self.recent, action)
            shown = self._has_state and self._breaks_pair(self.__last, applied)
            was_true = self._has_state and self.__last_truth is self.__last
            broken |= shown if was_true else self._breaks_pair(self.__last_truth, applied)
            self._presume(actuator.after(self.recent, action))
        reading, self._knows_recent = self._counted(state, broken, shown), False
        self.__left = (reading.copy(), self.recent) if problem.augmented else None
        return reading

    def _breaks_pair(self, state: np.ndarray | None, action: np.ndarray) -> bool:
        """A reading that was lost shows nothing."""
        if state is None or not np.isfinite(state).all():
            return False
        return not (self.problem.pair_constraints(state[None], action[None]) <= 0).all()

    @abstractmethod
    def _reset(self, state: np.ndarray | None) -> np.ndarray:
        """Return the state. A plant that cannot be placed ignores `state` and says where it is."""

    @abstractmethod
    def _step(self, action: np.ndarray) -> np.ndarray:
        """Return the next state."""

    def _read(self, state: np.ndarray) -> np.ndarray:
        return state.copy()

    @property
    def _truth(self) -> np.ndarray | None:
        """The true state, if it is known."""
        return None

    @property
    def _has_state(self) -> bool:
        return self._knows_state or self.problem.sensor is None

    def _counted(self, state: np.ndarray, broken: bool = False, shown: bool = False) -> np.ndarray:
        problem, state = self.problem, np.array(state, float)
        what, size = ("state", problem.n) if self._has_state else ("reading", problem.reading_size)
        if state.shape != (size,):
            raise InputError(f"the plant must return a {what} of shape ({size},), got {state.shape}")
        violated, truth = self._violated(state) if self._has_state else problem.read_violated(state), self._truth
        if truth is not None:
            truth = state if np.array_equal(truth, state) else np.array(truth)
            broken |= violated if truth is state else self._violated(truth)
        self.violations += int(broken or shown or violated)
        self._shown += int((shown or violated) and not broken)
        self.__last, self.__last_truth = state, truth
        return self._read(state)

    def _violated(self, state: np.ndarray) -> bool:
        problem = self.problem
        if not problem.named.in_constraint:
            return bool(problem.violated(state[None])[0])
        if self.__with_signals is None or self.__with_signals.stated is not problem:
            self.__with_signals = with_signal_states(problem)
        values = values_of(problem.signals, among(problem.signals, self.signals))
        return bool(self.__with_signals.violated(np.append(state, values)[None])[0])


class SimulatedPlant(Plant):
    """A plant that runs `dynamics(x, u)`, and is read through the problem's `sensor`, or to within its `noise`.

    Violations are counted on the true state. With `start`, it begins there and can never be placed, like a real rig.
    A disturbance is for `dynamics` to add. The problem's delay is not: `dynamics` gets the action that has effect.
    `signals(step)` gives each signal's value in the step with that number, from 0, for `dynamics` to take by name.
    """

    _knows_state = True

    def __init__(
        self,
        problem: Problem,
        dynamics: Callable[..., np.ndarray],
        *,
        start: np.ndarray | None = None,
        seed: int = 0,
        signals: Callable[[int], Mapping[str, float]] | None = None,
    ) -> None:
        super().__init__(problem)
        if signals is not None and not callable(signals):
            raise InputError(f"signals must be a function of the step's number, not {type(signals).__name__}")
        if signals is None and (needed := measured(problem.signals)):
            name = next(iter(needed))
            raise InputError(f"the signal {name!r} is missing: give the plant signals=lambda step: {{{name!r}: ...}}")
        require_model(dynamics, "dynamics")
        require_one_step(dynamics, "dynamics")
        prior = problem.given_prior
        own, stated = time_base(dynamics), prior.model.dt if isinstance(prior, ModelledPrior) else None
        if own and stated and abs(own - stated) > 1e-9 * stated:
            raise InputError(f"dynamics has a step of {own:g} s, and the prior's model has one of {stated:g} s")
        self._dynamics, self._signals_at, self._taken = adapted(dynamics), signals, dict[str, float]()
        self._move_signals(0)
        self._row_wise = False
        self._placeable = start is None
        self._state = None if start is None else np.array(start, float)
        self._rng = np.random.default_rng(seed)

    @property
    def _truth(self) -> np.ndarray | None:
        return self._state

    def _move_signals(self, step: int) -> None:
        if self._signals_at is None:
            return
        if not isinstance(values := self._signals_at(step), Mapping):
            raise InputError(f"signals(step) must give each signal's value by its name, got {values!r}")
        dynamics = self._dynamics.rates if isinstance(self._dynamics, Ode) else self._dynamics
        self._taken = {name: values[name] for name in names_taken(dynamics, 2, values, by_keywords=True)}
        for name in values.keys() - self._taken.keys() - self.problem.signals.keys():
            raise InputError(f"the signal {name!r} is unknown: neither the problem nor `dynamics` takes it")
        for name in self.problem.signals.keys() - values.keys():
            raise InputError(f"the signal {name!r} is missing from what signals({step}) gives")
        for name, value in values.items():
            numbers(value, f"the signal {name!r}")
        self.signals = among(self.problem.signals, values)

    def _reset(self, state: np.ndarray | None) -> np.ndarray:
        if self._placeable and state is not None:
            self._state = np.array(state, float)
        if self._state is None:
            raise InputError("this plant has no start of its own: reset it to a state")
        return self._state

    def _step(self, action: np.ndarray) -> np.ndarray:
        x, u, n = self._reset(None), np.asarray(action, float), self.problem.n
        u = self.recent[0] if self.problem.actuator.delay else u
        try:
            successor = np.asarray(self._dynamics(x[None].copy(), u[None].copy(), **self._taken), float)
        except (IndexError, ValueError, TypeError) as error:  # it may be written for one row
            if self.steps and not self._row_wise:
                raise
            try:
                successor, self._row_wise = np.asarray(self._dynamics(x.copy(), u.copy(), **self._taken), float), True
            except Exception:
                raise error from None
        if successor.shape not in ((1, n), (n,), (n, 1)):
            raise InputError(f"dynamics must return shape (batch, {n}), got {successor.shape} for 1 row")
        self._state = self.problem.wrap(self.problem.clamp(successor.ravel()))
        self._move_signals(self.steps + 1)
        return self._state

    def _read(self, state: np.ndarray) -> np.ndarray:
        if self.problem.sensor is not None:
            readout, rng = self.problem.readout, self._rng
            bounded = readout.function(state[None])[0] + rng.uniform(-readout.noise, readout.noise)
            return bounded + rng.normal(0, readout.sigma)
        noise = self.problem.noise
        return state + self._rng.uniform(-noise, noise) if noise.any() else state.copy()
