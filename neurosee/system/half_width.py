"""A bound on what a model leaves out in one step: a constant, plus a multiple of a function of the pair."""

import copy
from collections.abc import Callable
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import Model, magnitudes, show
from neurosee.errors import InputError
from neurosee.system.batched import Batched, failing
from neurosee.system.expression import Expression
from neurosee.system.function import Function


class HalfWidth:
    """It is `constant` + `factor` `shape(x, u)`, each of which is for every state or for each."""

    def __init__(self, constant: ArrayLike = 0.0, shape: Model | None = None, factor: ArrayLike = 1.0) -> None:
        self.constant = magnitudes(constant, np.shape(constant), "half_width")
        self.factor = magnitudes(factor, np.shape(factor), "half_width")
        self.shape = None if shape is None else Batched(shape)
        self.function: Function | None = None  # of `shape`, within one problem's limits
        self.usual = self.constant  # the median there

    @classmethod
    def of(cls, given: "ArrayLike | Model | HalfWidth") -> "HalfWidth":
        if isinstance(given, HalfWidth):
            return given
        return cls(shape=given) if callable(given) else cls(given)

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Shape (batch, n)."""
        constant = self.constant
        if constant.shape != x.shape[1:]:
            constant = magnitudes(constant, x.shape[1:], "half_width")
        if self.shape is None or not len(x):
            return np.broadcast_to(constant, x.shape)
        by_trace = self.function is not None and self.function.row_wise
        values = self.function(np.hstack([x, u])) if self.function and by_trace else self.shape(x, u)
        return constant + self.factor * np.maximum(np.reshape(values, (len(x), -1)), 0)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "HalfWidth":
        """`change` scales a half-width, or adds to it."""
        if self.shape is None:
            return HalfWidth(change(self.constant))
        factor = change(self.factor) - change(0 * self.factor)
        return HalfWidth(change(self.constant), self.shape.function, np.maximum(factor, 0))

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        """Checked on these pairs, and ready for their domain."""
        ready = copy.copy(self)
        if self.shape is not None:
            _require_usable(self.shape, x, u)
            ready.function = Function.of(self.shape, x, u)
        ready.usual = np.median(ready(x, u), 0)
        return ready

    def within(self, pairs: np.ndarray, generators: np.ndarray) -> np.ndarray:
        """The most that it is on each set pairs + generators @ ξ."""
        if self.function is None:
            return self.constant
        return self.constant + self.factor * np.maximum(self.function.enclose(pairs, generators).ends[1], 0)

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray) -> np.ndarray | float:
        """How much more it can be anywhere in x ± half."""
        return 0.0 if self.function is None else self.factor * self.function.drift(np.hstack([x, u]), half)

    def slope(self, low: np.ndarray, high: np.ndarray) -> np.ndarray | float | None:
        """As `Function.slope`."""
        if self.function is None:
            return 0.0
        slope = self.function.slope(low, high)
        return None if slope is None else np.reshape(self.factor, (-1, 1)) * slope

    def expression(self, pair: casadi.SX, n: int) -> casadi.SX:
        """It raises TypeError if there is no trace."""
        constant = casadi.SX(self.constant + np.zeros(n))
        if self.function is None:
            return constant
        return constant + casadi.SX(self.factor + np.zeros(n)) * casadi.fmax(self.function.expression(pair), 0)

    def padded(self, z: casadi.SX, action: casadi.SX, pair: casadi.SX) -> "HalfWidth":
        """For a problem with the states z, of which the added ones have none. `pair` is this one's, in its terms."""
        n = len(self.usual)
        if self.function is None:
            return HalfWidth(np.pad(self.usual, (0, z.numel() - n)))
        if self.function.untraced:
            raise InputError(f"half_width must be traced here, and it cannot be ({self.function.untraced})")
        value = casadi.vertcat(self.expression(pair, n), casadi.SX.zeros(z.numel() - n))
        return HalfWidth(shape=Expression(casadi.vertcat(z, action), value))

    def in_words(self, constant: np.ndarray) -> str:
        """What it would be with this constant."""
        return f"half_width={show(constant)}" if self.shape is None else f"{show(constant)} added to half_width(x, u)"

    def parts(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The arrays and the functions that a saved prior holds of it."""
        if self.shape is None:
            return {"half_width": self.constant}, {}
        return {"constant": self.constant, "factor": self.factor}, {"half_width": self.shape.function}


def _require_usable(shape: Batched, x: np.ndarray, u: np.ndarray) -> None:
    with failing(f"half_width fails on a batch of shape {x.shape} and {u.shape}"):
        values = np.asarray(shape(x.copy(), u.copy()), float)
    if values.shape not in (x.shape, (len(x), 1), (len(x),)):
        raise InputError(f"half_width must return shape (batch, n): it gave {values.shape} for states of {x.shape}")
    values = values.reshape(len(x), -1)
    if (bad := ~(np.isfinite(values) & (values >= 0)).all(1)).any():
        row = bad.argmax()
        raise InputError(
            f"half_width must be finite and zero or more: it is {show(values[row])} at x={show(x[row])}, "
            f"u={show(u[row])}"
        )
