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
from neurosee.system.half_width import HalfWidth
from neurosee.system.model import Model, beside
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
        half_width: ArrayLike | arrays.Model | HalfWidth,
        *,
        slope: ArrayLike | None = None,
        known: StateFunction | None = None,
        known_model: arrays.Model | None = None,
    ) -> None:
        if (known is None) != (known_model is None):
            raise InputError("known and known_model go together: give both or neither")
        super().__init__(Model(model, {}, "the prior's model"), half_width)
        self._known, self._known_model = known, known_model
        self._exact: dict[str, Function] = {}
        self.slope = None if slope is None else _magnitudes(slope, "slope")

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._evaluate(x, u, self.values)

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal, half = self.nominal(x, u), self.width(x, u) + self._error
        low, high = nominal - half, nominal + half
        if self._known is not None and self._known_model is not None and (known := self._known(x)).any():
            low[known] = high[known] = self._known_model(x[known], u[known])
        return nominal, low, high

    def _bound(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The least. An `Ode`'s substeps follow from it, and stored fingerprints from those."""
        return self.width(x, u).min(0)

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        (low, high), error, n = super()._offsets(pair), self.step.error, len(self.step.error)
        if self._known is None:
            return low, high
        known = self._exact["known"].expression(pair[:n])
        exact = self._exact["known_model"].expression(pair) - self.step.function.expression(pair)
        return casadi.if_else(known, exact - error, low), casadi.if_else(known, exact + error, high)

    def _outputs(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        outputs = super()._outputs(x, u)
        if self._known is not None and self._known_model is not None:
            known = self._known(x)
            outputs += [known, self._known_model(x[known], u[known])] if known.any() else [known]
        return outputs

    def restated(self, ranges: Ranges, width: HalfWidth, model: Callable[..., Any] | None = None) -> Self:
        if model is not None:
            return type(self)(model, width)
        return type(self)(self.model.given, width, slope=self.slope, known=self._known, known_model=self._known_model)

    def _changed_width(self, change: Change) -> HalfWidth:
        """The change goes into the function, whose trace stored runs hold."""
        if (shape := self.width.shape) is None:
            return self.width.changed(change)
        return HalfWidth(shape=lambda x, u: change(np.reshape(shape(x, u), (len(x), -1))))

    @property
    def even(self) -> bool:
        """Whether it is as wide everywhere."""
        return self._known is None and self.width.shape is None

    @property
    def is_one_model(self) -> bool:
        return self._known is None

    @property
    def knows_better(self) -> bool:
        return self._known is not None

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        ready = super().over(x, u)
        if ready is not self and self._known is not None and self._known_model is not None:
            ready._exact = {
                "known": Function.of(Batched(self._known), x),
                "known_model": Function.of(Batched(self._known_model), x, u),
            }
        return ready

    def _written(self) -> dict[str, Function]:
        return super()._written() | self._exact

    def obstacle_to_drift(self, ends: bool) -> str | None:
        if ends and self._known is not None:
            return "the prior jumps at the edge of `known`: give `lipschitz`, if you know a true one"
        return super().obstacle_to_drift(ends and self.width.function is not None)

    def traced_slope(self, low: np.ndarray, high: np.ndarray, ends: bool) -> np.ndarray | None:
        jumps = ends and self._known is not None  # at its edge
        return None if jumps else super().traced_slope(low, high, ends)

    def _model_slope(self, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        return super()._model_slope(low, high) if self.slope is None else self.slope

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        fields, model = self.model.saved()
        half_width = self.width.constant if self.width.shape is None else self.width.shape.function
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
        super().__init__(Model(model, ranges, "the simulator"), HalfWidth(half_width))
        self._samples, self._margin = samples, margin
        if len(self.model.ranges) > MAX_PARAMETERS or samples > 4096:
            raise TooLargeError(f"a simulator prior takes {MAX_PARAMETERS} parameters and 4096 samples at most")
        if samples < 0 or not margin >= 0:
            raise InputError("a simulator prior needs samples and margin of 0 or more")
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
        extra = self._margin * (high - low) + self.width.constant + self._error
        return nominal, low - extra, high + extra

    def restated(self, ranges: Ranges, width: HalfWidth, model: Callable[..., Any] | None = None) -> Self:
        return type(self)(
            model or self.model.given,
            ranges,
            samples=self._samples,
            margin=self._margin,
            half_width=width.constant,
            slope=None if model else self.slope,
        )

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray, ends: bool) -> np.ndarray:
        if not ends:
            return super().drift(x, u, half, ends)
        moved = (self.step.function.drift(beside(np.hstack([x, u]), values), half) for values in self._points)
        return (1 + 2 * self._margin) * reduce(np.maximum, moved)

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        outputs = [self.step.function.expression(casadi.vertcat(pair, values)) for values in self._points]
        low, high = (sign * reduce(casadi.fmax, [sign * (each - outputs[0]) for each in outputs]) for sign in (-1, 1))
        extra = self._margin * (high - low) + (self.width.constant + 2 * self.step.error)
        return low - extra, high + extra

    def traced_slope(self, low: np.ndarray, high: np.ndarray, ends: bool) -> np.ndarray | None:
        slope = super().traced_slope(low, high, ends)
        return None if slope is None else (1 + 2 * self._margin * ends) * slope

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        fields, model = self.model.saved()
        fields |= {"ranges": self.model.ranges, "samples": self._samples, "margin": self._margin}
        numbers = {"half_width": self.width.constant} | ({} if self.slope is None else {"slope": self.slope})
        return fields, numbers, model


def _magnitudes(values: ArrayLike, name: str) -> np.ndarray:
    return magnitudes(values, np.shape(values), name)
