"""Priors that the user states: a model with an error bound, or a simulator with ranges for its parameters."""

from collections.abc import Callable, Mapping
from functools import reduce
from itertools import product
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from neurosee.base import arrays
from neurosee.base.archive import Arrays
from neurosee.base.arrays import StateFunction, magnitudes
from neurosee.errors import InputError, TooLargeError
from neurosee.system.batched import Batched
from neurosee.system.function import Function
from neurosee.system.model import Model, beside, next_state
from neurosee.system.modelled import Change, ModelledPrior
from neurosee.system.parameters import Ranges
from neurosee.system.prior import Functions

MAX_PARAMETERS = 10


class NominalPrior(ModelledPrior):
    """The next state lies within `half_width` of `model(x, u)`.

    Args:
        model: The nominal next state, shape (batch, n), or an `Ode`.
        half_width: One number, one for each state, or a function of (x, u) that returns shape (batch, n).
        slope: A bound on the model's own derivatives, shape (n, n + m), in place of its trace.
        known: `known(x)` is true on the states where `known_model` gives the next state exactly.
        known_model: The exact model there.
    """

    kind = "nominal"

    def __init__(
        self,
        model: arrays.Model,
        half_width: ArrayLike | arrays.Model,
        *,
        slope: ArrayLike | None = None,
        known: StateFunction | None = None,
        known_model: arrays.Model | None = None,
    ) -> None:
        if (known is None) != (known_model is None):
            raise InputError("known and known_model go together: give both or neither")
        self.model, self._known, self._known_model = Model(model, {}, "the prior's model"), known, known_model
        self._half_width = Batched(half_width) if callable(half_width) else _magnitudes(half_width, "half_width")
        self._half_function: Function | None = None
        self._exact: dict[str, Function] = {}
        self.slope = None if slope is None else _magnitudes(slope, "slope")

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._evaluate(x, u, self.values)

    def _half(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        half = next_state(self._half_width(x, u), x, "half_width") if callable(self._half_width) else self._half_width
        if half.shape not in ((), (1,), x.shape[1:], x.shape):
            raise InputError(f"half_width must have one number for each of {x.shape[1]} states, got {half.shape}")
        return half

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal, half = self.nominal(x, u), self._half(x, u) + self._error
        low, high = nominal - half, nominal + half
        if self._known is not None and self._known_model is not None and (known := self._known(x)).any():
            low[known] = high[known] = self._known_model(x[known], u[known])
        return nominal, low, high

    def _bound(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._half(x, u), x.shape).min(0)

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        error, n = self.step.error, len(self.step.error)
        width: Any = self._half_function.expression(pair) if self._half_function else self._half_width
        half = casadi.SX.zeros(n) + width
        if self._known is None or self._known_model is None:
            return -half, half
        known = self._exact["known"].expression(pair[:n])
        exact = self._exact["known_model"].expression(pair) - self.step.function.expression(pair)
        return casadi.if_else(known, exact - error, -half), casadi.if_else(known, exact + error, half)

    def _outputs(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        outputs = [*super()._outputs(x, u), self._half(x, u)]
        if self._known is not None and self._known_model is not None:
            known = self._known(x)
            outputs += [known, self._known_model(x[known], u[known])] if known.any() else [known]
        return outputs

    def restated(self, ranges: Ranges, change: Change, model: Callable[..., Any] | None = None) -> Self:
        width = self._half_width
        half_width = (lambda x, u: change(width(x, u))) if isinstance(width, Batched) else change(width)
        rest: dict[str, Any] = {"slope": self.slope, "known": self._known, "known_model": self._known_model}
        return type(self)(self.model.given, half_width, **rest) if model is None else type(self)(model, half_width)

    @property
    def even(self) -> bool:
        """Whether it is as wide everywhere."""
        return self._known is None and not callable(self._half_width)

    @property
    def is_one_model(self) -> bool:
        return self._known is None

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        ready = super().over(x, u)
        if ready is not self and isinstance(self._half_width, Batched):
            ready._half_function = Function.of(self._half_width, x, u)
        if ready is not self and self._known is not None and self._known_model is not None:
            ready._exact = {
                "known": Function.of(Batched(self._known), x),
                "known_model": Function.of(Batched(self._known_model), x, u),
            }
        return ready

    def _written(self) -> dict[str, Function]:
        return super()._written() | self._exact | ({"half_width": self._half_function} if self._half_function else {})

    def functions(self) -> dict[str, Function]:
        return super().functions() | ({} if self._half_function is None else {"half_width": self._half_function})

    def obstacle_to_drift(self, ends: bool) -> str | None:
        if ends and self._known is not None:
            return "the prior jumps at the edge of `known`: give `lipschitz`, if you know a true one"
        return super().obstacle_to_drift(ends and self._half_function is not None)

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray, ends: bool) -> np.ndarray:
        moved = super().drift(x, u, half, ends=False)
        return moved + self._half_function.drift(np.hstack([x, u]), half) if ends and self._half_function else moved

    def traced_slope(self, low: np.ndarray, high: np.ndarray, ends: bool) -> np.ndarray | None:
        if ends and self._known is not None:  # they jump at its edge
            return None
        own = super().traced_slope(low, high, ends) if self.slope is None else self.slope
        widening = self._half_function.slope(low, high) if ends and self._half_function else 0.0
        return None if own is None or widening is None else own + widening

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        fields, model = self.model.saved()
        half_width = self._half_width.function if isinstance(self._half_width, Batched) else self._half_width
        parts: dict[str, Any] = {**model, "half_width": half_width, "slope": self.slope}
        parts |= {"known": self._known, "known_model": self._known_model}
        numbers = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
        return fields, numbers, {name: part for name, part in parts.items() if part is not None and name not in numbers}


class SimulatorPrior(ModelledPrior):
    """The next state lies in the box about what `model(x, u, **parameters)` gives over the parameters' ranges.

    The model is run at the middle of the ranges (the nominal model), at every corner, and at `samples` points inside.
    Corners suffice where it is monotone in each parameter. Elsewhere the box depends on the samples and on `margin`,
    so a run first searches for parameters that leave it, and its promise names the box as sampled.
    It does not say that one value explains every step, so its ranges are never narrowed.

    Args:
        model: The simulator, or an `Ode`.
        ranges: As a `ParametricPrior` has them.
        samples: The number of points inside the ranges.
        margin: The share of its width by which the box is widened on each side.
        half_width: A further error that no parameter explains.
        slope: A bound on the nominal model's own derivatives, shape (n, n + m), in place of its trace.
    """

    kind = "simulator"

    def __init__(
        self,
        model: Callable[..., np.ndarray],
        ranges: Mapping[str, ArrayLike],
        *,
        samples: int = 8,
        margin: float = 0.05,
        half_width: ArrayLike = 0.0,
        slope: ArrayLike | None = None,
    ) -> None:
        self.model, self._samples, self._margin = Model(model, ranges, "the simulator"), samples, margin
        if len(self.model.ranges) > MAX_PARAMETERS or samples > 4096:
            raise TooLargeError(f"a simulator prior takes {MAX_PARAMETERS} parameters and 4096 samples at most")
        if samples < 0 or not margin >= 0:
            raise InputError("a simulator prior needs samples and margin of 0 or more")
        self._half_width = _magnitudes(half_width, "half_width")
        self.slope = None if slope is None else _magnitudes(slope, "slope")
        low, high = self.model.low, self.model.high
        # A lattice rule: sample i of parameter k lies at the fractional part of i times the k-th prime's root.
        roots = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29][: len(low)])
        inside = low + np.outer(np.arange(1, samples + 1), roots) % 1 * (high - low)
        self._points = np.array([self.values, *product(*self.model.ranges.values()), *inside])

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._evaluate(x, u, self._points[0])

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal = low = high = self.nominal(x, u)
        for values in self._points[1:]:
            successor = self._evaluate(x, u, values)
            low, high = np.minimum(low, successor), np.maximum(high, successor)
        extra = self._margin * (high - low) + self._half_width + self._error
        return nominal, low - extra, high + extra

    def _bound(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return magnitudes(self._half_width, x.shape[1:], "half_width")

    def restated(self, ranges: Ranges, change: Change, model: Callable[..., Any] | None = None) -> Self:
        rest: dict[str, Any] = {
            "samples": self._samples,
            "margin": self._margin,
            "slope": None if model else self.slope,
        }
        return type(self)(model or self.model.given, ranges, half_width=change(self._half_width), **rest)

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray, ends: bool) -> np.ndarray:
        if not ends:
            return super().drift(x, u, half, ends)
        moved = (self.step.function.drift(beside(np.hstack([x, u]), values), half) for values in self._points)
        return (1 + 2 * self._margin) * reduce(np.maximum, moved)

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        outputs = [self.step.function.expression(casadi.vertcat(pair, values)) for values in self._points]
        low, high = (sign * reduce(casadi.fmax, [sign * (each - outputs[0]) for each in outputs]) for sign in (-1, 1))
        extra = self._margin * (high - low) + (self._half_width + 2 * self.step.error)
        return low - extra, high + extra

    def traced_slope(self, low: np.ndarray, high: np.ndarray, ends: bool) -> np.ndarray | None:
        slope = super().traced_slope(low, high, ends)
        return None if slope is None else (1 + 2 * self._margin * ends) * slope

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        fields, model = self.model.saved()
        fields |= {"ranges": self.model.ranges, "samples": self._samples, "margin": self._margin}
        numbers = {"half_width": self._half_width} | ({} if self.slope is None else {"slope": self.slope})
        return fields, numbers, model


def _magnitudes(values: ArrayLike, name: str) -> np.ndarray:
    return magnitudes(values, np.shape(values), name)
