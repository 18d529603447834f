"""Numba's compiler, with a cache that is safe to trust.

Numba keys its cache on the function's own file. Machine code also holds the constants and the other compiled functions
that it names, which may be in other files, so here they are in the key too.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options. A cache that is damaged or cannot be written costs time alone."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):  # no folder can be written to
            dispatcher._cache = _Cache(function, options)
        return dispatcher

    return decorate


class _Checked(caching.CompileResultCacheImpl):
    """Damaged machine code may unpickle and then crash, so it is stored with its digest."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, content = stored
        if hashlib.sha256(content).digest() != digest:
            raise ValueError("the cached machine code is damaged")
        return super().rebuild(context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    _impl_class = _Checked

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._function, self._options = function, options

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, str]:
        parts = np.__version__, *_described(self._options, set()), *_described_function(self._function, set())
        return super()._index_key(signature, codegen), hashlib.sha256(repr(parts).encode()).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _described_function(function: Any, seen: set[int]) -> Iterator[object]:
    """Its code, and the value of each name in it, whether that is a global or is in a module that it names."""
    if id(function) in seen:
        return
    seen.add(id(function))
    names = sorted(_names(function.__code__))
    yield from _described((function.__code__, function.__defaults__), seen)
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        members = [vars(value).get(name) for name in names] if isinstance(value, ModuleType) else [value]
        yield from _described(members, seen)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _described(value: Any, seen: set[int]) -> Iterator[object]:
    """The same in every process."""
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        yield from _described(value.targetoptions, seen)
        yield from _described_function(value.py_func, seen)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_names, *_described(value.co_consts, seen))
    elif isinstance(value, dict):
        yield from _described(sorted(value.items()), seen)
    elif isinstance(value, tuple | list | set | frozenset):
        for item in value if isinstance(value, tuple | list) else sorted(value):
            yield from _described(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic):
        yield value
    else:
        yield getattr(value, "__name__", None), getattr(value, "_fields", None)
