"""Users' numbers as checked arrays."""

from collections.abc import Callable
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from neurosee.errors import InputError

Model = Callable[[np.ndarray, np.ndarray], np.ndarray]
StateFunction = Callable[[np.ndarray], np.ndarray]


def is_number(value: object, whole: bool = False) -> bool:
    """Whether it is one real number, of Python's or of NumPy's. True and False are none."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    return isinstance(value, Integral if whole else Real) and not isinstance(value, bool | np.timedelta64)


def numbers(values: ArrayLike, name: str, finite: bool = True) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def batch(values: ArrayLike, width: int | None, name: str, finite: bool = True) -> np.ndarray:
    """Shape (batch, width). A single row may be given flat."""
    array = np.atleast_2d(numbers(values, name, finite))
    if array.ndim != 2 or width not in (None, array.shape[1]):
        raise InputError(f"{name} must have shape (batch, {width or 'size'}), got {np.shape(values)}")
    return array


def same_length(**arrays: np.ndarray) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"the arrays must have as many rows as each other: {lengths}")


def magnitudes(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Numbers that are zero or more, spread over `shape`."""
    array = numbers(values, name)
    if (array < 0).any():
        raise InputError(f"{name} must be zero or more, got {array.tolist()}")
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise InputError(f"{name} must have shape {shape}, got {array.shape}") from None


def wrap(angles: np.ndarray, period: np.ndarray | float = 2 * np.pi) -> np.ndarray:
    """The equivalent angles nearest zero."""
    return angles - period * np.round(angles / period)


def show(values: np.ndarray, digits: int = 6) -> str:
    """A vector, for a message. A number that is far from zero keeps three decimals."""
    return "[" + ", ".join(_number(value, digits) for value in np.ravel(values)) + "]"


def show_apart(*values: np.ndarray | float) -> list[str]:
    """Numbers or vectors that a message compares, with enough digits to tell apart any two that differ."""
    every = np.unique(np.concatenate([np.ravel(each) for each in values]))
    apart = (digits for digits in range(6, 13) if len({_number(value, digits) for value in every}) == len(every))
    digits = next(apart, 13)
    return [show(np.asarray(each), digits) if np.ndim(each) else _number(float(each), digits) for each in values]


def _number(value: float, digits: int) -> str:
    whole = len(f"{abs(value):.0f}") if abs(value) < 1e12 else 0
    return f"{value:.{max(digits, whole + 3)}g}"


def slopes(function: StateFunction, points: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Central differences, shape (points, outputs, inputs)."""
    columns = [
        (function(points + shift) - function(points - shift)).reshape(len(points), -1) / (2 * shift.sum())
        for shift in np.diag(step)
    ]
    return np.stack(columns, -1)
