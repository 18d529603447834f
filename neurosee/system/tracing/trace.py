"""Run a function on symbols, along every way through its branches."""

import warnings
from collections.abc import Callable
from inspect import isfunction
from itertools import count
from typing import Any

import numpy as np
from casadi import SX

from neurosee.errors import TooLargeError
from neurosee.system.tracing.casadi_values import as_numbers
from neurosee.system.tracing.functions import where
from neurosee.system.tracing.partial import expressions_of
from neurosee.system.tracing.stand_ins import StandIns
from neurosee.system.tracing.symbols import (
    BOOL,
    FLOAT,
    INT,
    Symbol,
    converted,
    decide,
    operations,
    refusals,
    refuse,
    symbolic,
)

MAX_WAYS, _MAX_DEPTH = 256, 32


def symbols(vector: SX) -> np.ndarray:
    return symbolic(np.array([Symbol(vector[index]) for index in range(vector.numel())], object))


def expressions(array: np.ndarray) -> list[SX]:
    """One of them is undefined wherever the function that gave `array` is."""
    return expressions_of(list(converted(array).flat))


def traced(function: Callable[..., Any], *arrays: np.ndarray, **parameters: Any) -> np.ndarray:
    """What `function` returns for arrays of symbols.

    The stand-ins' arrays are refused by compiled code and as indices, even where they hold plain numbers. So it is
    tried with new arrays of floats standing in, then with all new arrays, and then with none.
    """
    own = function.__call__ if isfunction(type(function).__call__) else function  # type: ignore[operator]
    errors = []
    with warnings.catch_warnings(), as_numbers():
        warnings.simplefilter("ignore")
        for kinds in ((FLOAT,), (BOOL, INT, FLOAT), ()):
            try:
                return _over_branches(StandIns(*kinds).within(own) if kinds else function, arrays, parameters)
            except TooLargeError:
                raise
            except Exception as error:
                errors.append(error)
    refuse(str(errors[0]) or type(errors[0]).__name__)


def _over_branches(function: Callable[..., Any], arrays: tuple, parameters: dict[str, Any]) -> np.ndarray:
    ways = 0

    def follow(given: list[bool]) -> np.ndarray:
        """The result where the first branches go as `given`. Later ones are taken, and then each is refused in turn."""
        nonlocal ways
        conditions, answers, refused = list[Symbol](), dict[int, bool](), list[str]()
        ways += 1

        def answer(condition: Symbol) -> bool:
            if (key := condition.expression.element_hash()) not in answers:
                conditions.append(condition)
                if ways > MAX_WAYS or len(conditions) > _MAX_DEPTH:
                    refuse(f"it has over {MAX_WAYS} ways through its `if` and `while` statements")
                answers[key] = len(conditions) > len(given) or given[len(conditions) - 1]
            return answers[key]

        tokens = decide.set(answer), refusals.set(refused), operations.set(count())
        try:
            result = symbolic(converted(function(*(symbolic(array).copy() for array in arrays), **parameters), FLOAT))
        finally:
            decide.reset(tokens[0])
            refusals.reset(tokens[1])
            operations.reset(tokens[2])
        if refused:
            raise TypeError(refused[0])
        for depth in reversed(range(len(given), len(conditions))):
            other = follow([*given, *[True] * (depth - len(given)), False])
            result = symbolic(converted(where(conditions[depth], result, other)))
        return result

    return follow([])
