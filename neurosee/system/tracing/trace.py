"""Run a function on symbols, along every way through its branches."""

import warnings
from collections.abc import Callable
from inspect import isfunction
from typing import Any

import numpy as np
from casadi import SX

from neurosee.system.tracing.stand_ins import with_stand_ins
from neurosee.system.tracing.symbols import Symbol, decide, expression, symbolic, where

MAX_WAYS, _MAX_DEPTH = 256, 32


def symbols(vector: SX) -> np.ndarray:
    return symbolic(np.array([Symbol(vector[index]) for index in range(vector.numel())], object))


def is_symbolic(*values: Any) -> bool:
    return any(
        isinstance(value, Symbol) or (isinstance(value, np.ndarray) and value.dtype.hasobject) for value in values
    )


def expressions(array: np.ndarray) -> list[SX]:
    return [expression(item) for item in np.asarray(array).flat]


def traced(function: Callable[..., Any], *arrays: np.ndarray, **parameters: Any) -> np.ndarray:
    """What `function` returns for arrays of symbols."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            own = function.__call__ if isfunction(type(function).__call__) else function  # type: ignore[operator]
            return _over_branches(with_stand_ins(own), arrays, parameters)
        except Exception:  # the stand-ins' arrays are refused by compiled code, even where they hold plain numbers
            return _over_branches(function, arrays, parameters)


def _over_branches(function: Callable[..., Any], arrays: tuple, parameters: dict[str, Any]) -> np.ndarray:
    ways = 0

    def follow(given: list[bool]) -> np.ndarray:
        """The result where the first branches go as `given`. Later ones are taken, and then each is refused in turn."""
        nonlocal ways
        conditions: list[SX] = []
        ways += 1

        def answer(condition: SX) -> bool:
            conditions.append(condition)
            if ways > MAX_WAYS or len(conditions) > _MAX_DEPTH:
                raise TypeError(f"it has over {MAX_WAYS} ways through its `if` and `while` statements")
            return len(conditions) > len(given) or given[len(conditions) - 1]

        token = decide.set(answer)
        try:
            result = symbolic(np.array(function(*(array.copy() for array in arrays), **parameters), object))
        finally:
            decide.reset(token)
        for depth in reversed(range(len(given), len(conditions))):
            other = follow([*given, *[True] * (depth - len(given)), False])
            result = symbolic(np.array(where(Symbol(conditions[depth]), result, other), object))
        return result

    return follow([])
