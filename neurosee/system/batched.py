"""A user's function on batches, whether it was written for batches or for one row."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from casadi import DM

from neurosee.errors import InputError
from neurosee.system.expression import Expression
from neurosee.system.foreign import adapted
from neurosee.system.parameters import gathered
from neurosee.system.tracing.symbols import is_symbolic
from neurosee.system.tracing.trace import traced


class Batched:
    """The first call finds out which. A function that is neither is called on batches, so that its own error shows."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._call = function, adapted(function)
        self.row_wise: bool | None = False if isinstance(function, Expression) else None
        if self._call is not function:
            self.row_wise = True

    def __call__(self, *arrays: np.ndarray, **parameters: Any) -> np.ndarray:
        if isinstance(self.function, Expression):
            return self.function(*arrays, **parameters)
        parameters = gathered(parameters)
        if is_symbolic(*arrays, *parameters.values()):
            if self.row_wise:
                return _flat(traced(self._call, *(array[0] for array in arrays), **parameters))[None]
            return traced(self._call, *arrays, **parameters)
        self.decide(*arrays, **parameters)
        if self.row_wise:
            return np.array([_flat(self._call(*row, **parameters)) for row in zip(*map(np.array, arrays), strict=True)])
        return self._call(*arrays, **parameters)

    def decide(self, *arrays: np.ndarray, **parameters: Any) -> None:
        if self.row_wise is None and len(arrays[0]):
            with np.errstate(all="ignore"):
                rows = _trial_rows(arrays)
                self.row_wise = not self._takes_batches(rows, parameters) and self._takes_a_row(rows, parameters)

    def _takes_batches(self, rows: list[np.ndarray], parameters: dict[str, Any]) -> bool:
        try:
            together = np.asarray(self.function(*(array.copy() for array in rows), **parameters), float)
            alone = np.asarray(self.function(*(array[-1:].copy() for array in rows), **parameters), float)
            return len(together) == len(rows[0]) and np.allclose(together[-1], alone, 1e-6, 0, equal_nan=True)
        except Exception:
            return False

    def _takes_a_row(self, rows: list[np.ndarray], parameters: dict[str, Any]) -> bool:
        try:
            return np.asarray(_flat(self.function(*(array[0].copy() for array in rows), **parameters)), float).ndim <= 1
        except Exception:
            return False


@contextmanager
def failing(how: str) -> Iterator[None]:
    """Around a first call of the user's code. Whatever that raises becomes an InputError that begins with `how`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{how}: {type(error).__name__}: {error}") from error


def _flat(result: Any) -> np.ndarray:
    """A row's result, which CasADi and SymPy give as a column, or as a list of such."""
    if isinstance(result, list | tuple) and any(isinstance(entry, DM) or np.ndim(entry) for entry in result):
        result = [np.ravel(entry)[0] if np.size(entry) == 1 else entry for entry in map(_as_array, result)]
    array = _as_array(result)
    return array.reshape(-1) if array.ndim > 1 and array.size in array.shape else array


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, DM):
        return value.full()
    return np.array(value, float) if type(value).__module__.startswith("sympy.") else np.asanyarray(value)


def _trial_rows(arrays: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Rows that differ, and so many that no mix-up of axes gives the right shape by chance."""
    count = next(count for count in (7, 11, 13) if all(array.shape[1] != count for array in arrays))
    nudge = 1e-3 * np.arange(count)[:, None]
    return [array[np.arange(count) % len(array)] * (1 - nudge) + 1e-3 * nudge for array in arrays]
