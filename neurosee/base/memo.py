"""A cache for methods that take arrays."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Method = TypeVar("Method", bound=Callable[..., Any])
_LATEST = 64


def remembered(method: Method) -> Method:
    """Each object keeps its latest results, by the values of the arguments. No caller may change a result."""

    @wraps(method)
    def recall(self: Any, *arguments: Any) -> Any:
        known, key = vars(self).setdefault(f"{method.__name__} results", {}), tuple(map(_key, arguments))
        known[key] = known.pop(key) if key in known else method(self, *arguments)
        if len(known) > _LATEST:
            del known[next(iter(known))]
        return known[key]

    return cast(Method, recall)


def _key(argument: Any) -> Hashable:
    return (argument.shape, argument.dtype, argument.tobytes()) if isinstance(argument, np.ndarray) else argument
