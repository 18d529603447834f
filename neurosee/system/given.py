"""Priors that the user states: a model with an error bound, or a simulator with ranges for its parameters."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.archive import Arrays
from neurosee.base.arrays import Model, StateFunction, batch, magnitudes
from neurosee.errors import InputError, TooLargeError
from neurosee.system.prior import Functions, Prior

MAX_PARAMETERS = 10


class NominalPrior(Prior):
    """The next state lies within `half_width` of `model(x, u)`.

    Args:
        model: The nominal next state, shape (batch, n).
        half_width: One number, one for each state, or a function of (x, u) that returns shape (batch, n).
        slope: A bound on the model's own derivatives, shape (n, n + m).
        known: `known(x)` is true on the states where `known_model` gives the next state exactly.
        known_model: The exact model there.
    """

    kind = "nominal"

    def __init__(
        self,
        model: Model,
        half_width: ArrayLike | Model,
        *,
        slope: ArrayLike | None = None,
        known: StateFunction | None = None,
        known_model: Model | None = None,
    ) -> None:
        if (known is None) != (known_model is None):
            raise InputError("known and known_model go together: give both or neither")
        self._model, self._known, self._known_model = model, known, known_model
        self._half_width = half_width if callable(half_width) else _magnitudes(half_width, "half_width")
        self.slope = None if slope is None else _magnitudes(slope, "slope")

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return next_state(self._model(x, u), x, "the prior's model")

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal = self.nominal(x, u)
        half = next_state(self._half_width(x, u), x, "half_width") if callable(self._half_width) else self._half_width
        if half.shape not in ((), (1,), x.shape[1:], x.shape):
            raise InputError(f"half_width must have one number for each of {x.shape[1]} states, got {half.shape}")
        low, high = nominal - half, nominal + half
        if self._known is not None and self._known_model is not None and (known := self._known(x)).any():
            low[known] = high[known] = self._known_model(x[known], u[known])
        return nominal, low, high

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        parts: dict[str, Any] = {"model": self._model, "half_width": self._half_width, "slope": self.slope}
        parts |= {"known": self._known, "known_model": self._known_model}
        arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
        return {}, arrays, {name: part for name, part in parts.items() if callable(part)}


class SimulatorPrior(Prior):
    """The next state lies in the box about what `model(x, u, **parameters)` gives over the parameters' ranges.

    The model is run at the middle of the ranges (the nominal model), at every corner, and at `samples` points inside.
    Corners suffice where it is monotone in each parameter. Elsewhere the box rests on the samples and on `margin`.

    Args:
        model: The simulator. Each parameter arrives as one number.
        ranges: (low, high) for each parameter, by name.
        samples: The number of points inside the ranges.
        margin: The share of its width by which the box is widened on each side.
        half_width: A further error that no parameter explains.
        slope: A bound on the nominal model's own derivatives, shape (n, n + m).
    """

    kind = "simulator"

    def __init__(
        self,
        model: Callable[..., np.ndarray],
        ranges: Mapping[str, Sequence[float]],
        *,
        samples: int = 8,
        margin: float = 0.05,
        half_width: ArrayLike = 0.0,
        slope: ArrayLike | None = None,
    ) -> None:
        if len(ranges) > MAX_PARAMETERS or samples > 4096:
            raise TooLargeError(f"a simulator prior takes {MAX_PARAMETERS} parameters and 4096 samples at most")
        limits = batch(list(ranges.values()), 2, "ranges, a (low, high) pair for each parameter,")
        if (limits[:, 0] > limits[:, 1]).any() or samples < 0 or not margin >= 0:
            raise InputError("a simulator prior needs low <= high in every range, and samples and margin of 0 or more")
        self._model, self._margin = model, margin
        self._settings = {
            "ranges": dict(zip(ranges, limits.tolist(), strict=True)),
            "samples": samples,
            "margin": margin,
        }
        self._half_width = _magnitudes(half_width, "half_width")
        self.slope = None if slope is None else _magnitudes(slope, "slope")
        # A lattice rule: sample i of parameter k lies at the fractional part of i times the k-th prime's root.
        roots = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29][: len(limits)])
        inside = limits[:, 0] + np.outer(np.arange(1, samples + 1), roots) % 1 * (limits[:, 1] - limits[:, 0])
        points = [limits.mean(1), *product(*limits), *inside]
        self._parameters = [dict(zip(ranges, map(float, point), strict=True)) for point in points]

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return next_state(self._model(x, u, **self._parameters[0]), x, "the simulator")

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal = low = high = self.nominal(x, u)
        for parameters in self._parameters[1:]:
            successor = self._model(x, u, **parameters)
            low, high = np.minimum(low, successor), np.maximum(high, successor)
        extra = self._margin * (high - low) + self._half_width
        return nominal, low - extra, high + extra

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        arrays = {"half_width": self._half_width} | ({} if self.slope is None else {"slope": self.slope})
        return self._settings, arrays, {"model": self._model}


def next_state(value: ArrayLike, x: np.ndarray, name: str) -> np.ndarray:
    """What a user's function returned for the states `x`, which must have their shape."""
    array = np.asarray(value, float)
    if array.shape != x.shape:
        raise InputError(f"{name} must return shape (batch, n): it gave {array.shape} for states of shape {x.shape}")
    return array


def _magnitudes(values: ArrayLike, name: str) -> np.ndarray:
    return magnitudes(values, np.shape(values), name)
