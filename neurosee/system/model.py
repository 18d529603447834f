"""A user's model of one step, as priors hold it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import show
from neurosee.base.importing import import_name_of
from neurosee.errors import InputError, unknown
from neurosee.system.batched import Batched, failing
from neurosee.system.expression import Expression
from neurosee.system.foreign import require_model, require_one_step, time_base
from neurosee.system.function import Function
from neurosee.system.integration.discretisation import Integration, integration_of, on_probe
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.integration.paths import paths_of
from neurosee.system.integration.runge_kutta import stepped
from neurosee.system.ode import Ode, require_short_step
from neurosee.system.parameters import array_name, checked_ranges, parameter_names, require_untied
from neurosee.system.robots.robot import Robot
from neurosee.system.tracing.casadi_values import unrepeated

_PROBED_VALUES = 11  # few, since a model without a trace is called once for each


@dataclass(frozen=True)
class Step:
    """The model within one problem's limits."""

    function: Function  # of (x, u, parameters)
    integration: Integration
    written: Function  # the user's own function, which for an `Ode` gives the rates
    dt: float | None = None  # of an `Ode`

    @property
    def error(self) -> np.ndarray:
        """Of its integration, for each state."""
        return self.integration.error

    @cached_property
    def paths(self) -> PathBounds | None:
        """None in discrete time."""
        if self.dt is None:
            return self.integration.paths
        return paths_of(self.written, self.dt, len(self.error), self.integration.substeps)


class Model:
    """`model(x, u, **parameters)` or an `Ode`, with the ranges of its parameters."""

    def __init__(self, model: Callable[..., Any], ranges: Mapping[str, ArrayLike], name: str) -> None:
        model = model.given if isinstance(model, Model) else model
        require_model(model, name)
        require_one_step(model, name)
        self.given: Callable[..., Any] = model
        self.name, self.ranges = name, checked_ranges(ranges)
        self.low, self.high = np.reshape(list(self.ranges.values()), (-1, 2)).T
        self.ode: Ode | None = model if isinstance(model, Ode) else None
        self._batched = Batched(model) if self.ode is None else self.ode.batched
        require_untied(self.function, self.ranges)

    def __call__(self, x: np.ndarray, u: np.ndarray, values: Sequence[float] = ()) -> np.ndarray:
        """The user's own code, at these values of the parameters."""
        parameters = dict(zip(self.ranges, map(float, values), strict=True))
        return next_state((self.ode or self._batched)(x, u, **parameters), x, self.name)

    def for_fingerprint(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same by a rule that must not change from release to release."""
        if self.ode is None:
            return self(x, u, values.tolist())
        return self.ode._converged(x, u, dict(zip(self.ranges, values.tolist(), strict=True)), strict=False)

    def stepped(self, x: np.ndarray, u: np.ndarray, substeps: int, parameters: dict[str, Any]) -> np.ndarray:
        """The same on numbers or on symbols, with so many substeps if it is an `Ode`."""
        return self._batched(x, u, **parameters) if self.ode is None else self.ode.stepped(x, u, substeps, parameters)

    def as_written(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One call of that code, at the middle of the ranges. For an `Ode` it gives the rates."""
        return np.asarray(self._batched(x, u, **{name: sum(ends) / 2 for name, ends in self.ranges.items()}), float)

    @property
    def function(self) -> Callable[..., Any]:
        """The user's own, which for an `Ode` gives the rates."""
        return self._batched.function

    @property
    def dt(self) -> float | None:
        """The seconds in a step, if the model says."""
        stated = self.ode.dt if self.ode is not None else time_base(self.given)
        return stated if stated and stated > 0 else None

    @property
    def uncertain(self) -> int:
        """How many parameters have a range of more than one value."""
        return int((self.high > self.low).sum())

    def saved(self) -> tuple[dict[str, Any], dict[str, Callable[..., Any]]]:
        """The fields and the functions from which `restored` makes the user's model again."""
        if isinstance(self.ode, Robot):
            return {"dt": self.ode.dt, "robot": self.ode._source}, {}
        named = self.function if import_name_of(self.function) else self.given
        return ({} if self.ode is None else {"dt": self.ode.dt}), {"model": named}

    def over(self, x: np.ndarray, u: np.ndarray, bound: np.ndarray) -> Step:
        """Check the model on these pairs, and make it ready for their domain. `bound` is its stated error."""
        self._require_callable(x, u)
        if isinstance(self.ode, Robot):
            self.ode._require_actions(u)
        rng, count = np.random.default_rng(0), len(self.low)
        shares = np.vstack([np.outer([0.5, 0, 1], np.ones(count)), rng.integers(2, size=(_PROBED_VALUES - 3, count))])
        values = (self.low + shares * (self.high - self.low))[np.arange(len(x)) % _PROBED_VALUES]
        function = Function.of(self._batched, x, u, parameters=dict(zip(self.ranges, values.T, strict=True)))
        if self.ode is None:
            made_by = self.given.integration if isinstance(self.given, Expression) else None
            return Step(function, made_by or Integration(1, np.zeros(x.shape[1]), bounded=True), function)
        if not (finite := np.isfinite(function(function.probe)).all(1)).all():
            raise InputError(
                f"the ODE's rates are NaN or infinity at (x, u, parameters)={show(function.probe[~finite][0])}"
            )
        if len(x) >= 64:
            require_short_step(function, self.ode.dt, x.shape[1])
        found = integration_of(function, self.ode.dt, x.shape[1], bound)
        return Step(stepped(function, self.ode.dt, x.shape[1], found.substeps), found, function, self.ode.dt)

    def as_probed(self, step: Step, bound: np.ndarray) -> Step:
        """The same with the substeps and the error that fingerprints depend on."""
        if self.ode is None:
            return step
        found = on_probe(step.written, self.ode.dt, len(bound), bound)
        return Step(stepped(step.written, self.ode.dt, len(bound), found.substeps), found, step.written, self.ode.dt)

    def _require_callable(self, x: np.ndarray, u: np.ndarray) -> None:
        taken, takes_any = parameter_names(self.function, 2)
        for name in [] if takes_any else sorted(set(map(array_name, self.ranges)) - set(taken)):
            raise InputError(f"{self.name} does not take a range's name: {unknown('parameter', name, taken)}")
        middle = dict(zip(self.ranges, ((self.low + self.high) / 2).tolist(), strict=True))
        with failing(f"{self.name} fails on a batch of shape {x.shape} and {u.shape}, and on one row"):
            value = self._batched(x.copy(), u.copy(), **middle)
        next_state(value, x, self.name)
        if self.uncertain:
            with unrepeated({name: middle[name] for name, (low, high) in self.ranges.items() if low < high}):
                self._batched(x[:8].copy(), u[:8].copy(), **middle)
        for name, end in ((name, end) for name, ends in self.ranges.items() for end in ends):
            try:
                self._batched(x[:8].copy(), u[:8].copy(), **middle | {name: end})
            except (ArithmeticError, ValueError) as error:
                raise InputError(f"{self.name} fails with {name}={end:g}: {type(error).__name__}: {error}") from error


def restored(arguments: dict[str, Any]) -> dict[str, Any]:
    """A saved prior's arguments, with its `Ode` put together again."""
    model, dt = arguments.get("model"), arguments.get("dt")
    if model is None:
        model = Robot(dt=arguments["dt"], **arguments["robot"])
    model = model.given if isinstance(model, Model) else model
    if isinstance(model, Ode) and dt not in (None, model.dt):
        raise InputError(f"the prior was saved for a step of {dt:g} s, and this model's is {model.dt:g} s")
    model = model if dt is None or isinstance(model, Ode) else Ode(model, dt)
    return {name: value for name, value in arguments.items() if name not in ("dt", "robot")} | {"model": model}


def beside(pairs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each pair, followed by these values of the parameters."""
    z = np.empty((len(pairs), pairs.shape[1] + values.shape[-1]))
    z[:, : pairs.shape[1]], z[:, pairs.shape[1] :] = pairs, values
    return z


def next_state(value: ArrayLike, x: np.ndarray, name: str) -> np.ndarray:
    """What a user's function returned for the states `x`, which must have their shape."""
    array = np.asarray(value, float)
    if array.shape == x.shape[:1] and x.shape[1] == 1:
        return array[:, None]
    if array.shape != x.shape:
        raise InputError(f"{name} must return shape (batch, n): it gave {array.shape} for states of shape {x.shape}")
    return array
