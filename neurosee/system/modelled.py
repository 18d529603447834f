"""What the priors that depend on a user's model share."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from neurosee.base import arrays
from neurosee.base.archive import Arrays
from neurosee.sets.parallelotope import ParameterSet
from neurosee.system.function import Function
from neurosee.system.half_width import HalfWidth
from neurosee.system.integration.discretisation import Integration
from neurosee.system.model import Model, Step, beside, restored
from neurosee.system.parameters import Ranges
from neurosee.system.prior import Ends, Functions, Prior, Pullback

Change = Callable[[np.ndarray], np.ndarray]


class ModelledPrior(Prior):
    """A model, the ranges of its parameters, if it has any, and a bound on what it leaves out."""

    _step: Step | None = None

    def __init__(self, model: Model, half_width: ArrayLike | arrays.Model | HalfWidth) -> None:
        self.model, self.width = model, HalfWidth.of(half_width)
        middle = (model.low + model.high) / 2
        self.region = ParameterSet.box(model.low, model.high) if self.learns else ParameterSet.box(middle, middle)

    @property
    def values(self) -> np.ndarray:
        """The parameters of the nominal model."""
        return self.region.centre

    @property
    def step(self) -> Step:
        assert self._step is not None, "a problem's own prior is ready for its limits"
        return self._step

    def _bound(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The usual half-width on these pairs, shape (n,). The least may be zero, as at rest."""
        return np.median(self.width(x, u), 0)

    @abstractmethod
    def restated(self, ranges: Ranges, width: HalfWidth, model: Callable[..., Any] | None = None) -> Self:
        """This prior with other ranges and another half-width, and perhaps with another model."""

    def _changed_width(self, change: Change) -> HalfWidth:
        return self.width.changed(change)

    def widened(self, extra: np.ndarray) -> Self:
        wider = self.restated(self.model.ranges, self._changed_width(lambda half_width: half_width + extra))
        wider.remarks = self.remarks
        return wider

    def shrunk(self, name: str | None, factor: float) -> Self:
        """With the range of this parameter, or else the half-width, scaled about its middle."""
        if name is None:
            return self.restated(self.model.ranges, self._changed_width(lambda half_width: factor * half_width))
        low, high = self.model.ranges[name]
        middle, half = (low + high) / 2, factor * (high - low) / 2
        return self.restated(self.model.ranges | {name: (middle - half, middle + half)}, self.width)

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        pairs = np.hstack([x, u])
        if self._step is not None and np.array_equal(self._step.function.probe[:, : pairs.shape[1]], pairs):
            return self
        ready = copy.copy(self)
        ready.width = self.width.over(x, u)
        ready._step = self.model.over(x, u, self._bound(x, u))
        return ready

    def _as_probed(self) -> Self:
        probed, (x, u, _) = (
            copy.copy(self),
            np.split(self.step.function.probe, [len(self.step.error), self.step.function.variables], 1),
        )
        probed._step = self.model.as_probed(self.step, self._bound(x, u))
        return probed

    def _integration(self) -> Integration | None:
        return self.step.integration

    def _written(self) -> dict[str, Function]:
        return {"model": self.step.written} | self._width_function

    def functions(self) -> dict[str, Function]:
        return {"the model": self.step.function} | self._width_function

    @property
    def _width_function(self) -> dict[str, Function]:
        return {} if self.width.function is None else {"half_width": self.width.function}

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        half = self.width.expression(pair, len(self.step.error))
        return -half, half

    def by_signals(self, pairs: np.ndarray, values: np.ndarray | None = None) -> np.ndarray | float:
        """How far signals that are not measured move the next state: the part of an image's error that stays."""
        if not self.step.function.has_unknowns:
            return 0.0
        z = beside(pairs, self.values if values is None else values)
        return self.step.function.enclose(z, np.zeros((1, z.shape[1], 0))).error

    def model_ends(self, x: np.ndarray, u: np.ndarray, nominal: np.ndarray | None = None) -> Ends:
        nominal = self.nominal(x, u) if nominal is None else nominal
        return nominal - self._error, nominal + self._error

    @property
    def _error(self) -> np.ndarray | float:
        """Outside a problem an `Ode` is run until it converges."""
        return 0.0 if self._step is None else self._step.error

    def obstacle_to_drift(self, ends: bool) -> str | None:
        if self.slope is not None and not ends:
            return None
        for name, function in self.functions().items():
            if function.untraced and (ends or function is self.step.function):
                remedy = self._remedy(ends)
                return f"the prior has no bound over sets, as {name} cannot be traced ({function.untraced}): {remedy}"
        return None

    @property
    def _slope_advice(self) -> str:
        return "give its `slope`"

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray, ends: bool) -> np.ndarray:
        return self._model_drift(x, u, half) + (self.width.drift(x, u, half) if ends else 0.0)

    def _model_drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray) -> np.ndarray:
        if self.slope is not None:
            return super().drift(x, u, half, ends=False)
        return self.step.function.drift(beside(np.hstack([x, u]), self.values), half)

    def traced_slope(self, low: np.ndarray, high: np.ndarray, ends: bool) -> np.ndarray | None:
        own, widening = self._model_slope(low, high), self.width.slope(low, high) if ends else 0.0
        return None if own is None or widening is None else own + widening

    def _model_slope(self, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        return self.step.function.slope(np.append(low, self.model.low), np.append(high, self.model.high))

    def jacobian(self, x: np.ndarray, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self.step.function.jacobian(beside(np.hstack([x, u]), self.values))

    def pullback(self, x: np.ndarray, u: np.ndarray, step: np.ndarray) -> Pullback:
        if self.step.function.untraced:
            return super().pullback(x, u, step)
        z = beside(np.hstack([x, u]), self.values)
        return lambda rows, weights: self.step.function.by_variables(z[rows], weights)

    def _outputs(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        return [self.model.as_written(x, u), self.width(x, u)]

    def _evaluate(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By the user's own code, unless the trace is far quicker."""
        if self._step is None or not (self._step.function.row_wise or self.model.ode) or not len(x):
            return self.model(x, u, values.tolist())
        return self._step.function(beside(np.hstack([x, u]), values))

    @classmethod
    def _assemble(cls, fields: dict[str, Any], arrays: Arrays, functions: Functions) -> Self:
        return cls(**restored({**fields, **arrays, **functions}))
