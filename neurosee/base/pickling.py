"""Copies for other processes. Plain pickle refuses lambdas and inner functions, of which a problem has many."""

import pickle
from contextvars import ContextVar
from copy import deepcopy
from typing import Any, Self, SupportsIndex

import cloudpickle

_within: ContextVar[bool] = ContextVar("within", default=False)


def pickled(value: object) -> bytes:
    """As one whole, so that what its parts share stays shared."""
    token = _within.set(True)
    try:
        return cloudpickle.dumps(value)
    finally:
        _within.reset(token)


class Picklable:
    """Plain pickle takes it, whatever functions it holds."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return super().__reduce_ex__(protocol) if _within.get() else (pickle.loads, (pickled(self),))

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Functions are shared, as `copy.deepcopy` has them."""
        copy = memo[id(self)] = object.__new__(type(self))
        vars(copy).update(deepcopy(vars(self), memo))
        return copy
