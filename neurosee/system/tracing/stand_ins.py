"""A copy of a user's function in which `np` and `math` make room for symbols. The original is never touched.

`np.zeros` gives an array of floats and `math.sin` takes a float, so neither can carry a symbol, yet models use both.
"""

import math
from collections.abc import Callable
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from neurosee.system.tracing.functions import full
from neurosee.system.tracing.symbols import (
    FLOAT,
    Symbol,
    as_symbol,
    checked_kind,
    from_casadi,
    holds_objects,
    is_symbolic,
    ones_like,
    refuse,
    symbolic,
)

_MATH = {name: name for name in ("sin", "cos", "tan", "tanh", "sinh", "cosh", "exp", "sqrt", "fabs", "hypot")}
_MATH |= {"atan": "arctan", "atan2": "arctan2", "asin": "arcsin", "acos": "arccos", "pow": "power"}
_MATH |= {name: name for name in ("log", "log10", "copysign", "radians", "degrees")}


def _roomy(make: Callable[..., np.ndarray], kinds: tuple[np.dtype, ...]) -> Callable[..., np.ndarray]:
    def call(*arguments: Any, **options: Any) -> np.ndarray:
        if make is np.full and is_symbolic(*arguments, *options.values()):
            return full(*arguments, **options)
        array = make(*arguments, **options)
        return symbolic(array.astype(object), array.dtype) if array.dtype in kinds else array

    return call


def _keeping(convert: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def call(value: Any, dtype: Any = None, **options: Any) -> np.ndarray:
        if not holds_objects(array := convert(value := from_casadi(value), **options)):
            return convert(value, dtype, **options)
        array = symbolic(array, checked_kind(np.asarray(ones_like(value)).dtype))
        return array if dtype is None else array.astype(dtype, copy=False)

    return call


def _reducing(reduce: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy does not look for symbols inside a list."""
    return lambda value, *arguments, **options: reduce(_keeping(np.asanyarray)(value), *arguments, **options)


def _either(name: str) -> Callable[..., Any]:
    def call(*values: Any) -> Any:
        if not any(isinstance(value, Symbol) for value in values):
            return getattr(math, name)(*values)
        if len(values) != (ufunc := getattr(np, _MATH[name])).nin:
            refuse(f"math.{name} is not traced with {len(values)} arguments")
        return ufunc(*(as_symbol(value, FLOAT) for value in values)).as_native()

    return call


class _Module:
    def __init__(self, module: ModuleType, own: dict[str, Callable]) -> None:
        vars(self).update(own, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def is_lambdified(function: Any) -> bool:
    """SymPy gives each function that it writes a module of its own."""
    return getattr(function, "__name__", None) == "_lambdifygenerated"


class StandIns:
    """New arrays of these `kinds` can hold symbols."""

    def __init__(self, *kinds: np.dtype) -> None:
        in_numpy = {
            name: _roomy(getattr(np, name), kinds) for name in ("zeros", "ones", "empty", "full", "eye", "identity")
        }
        in_numpy |= {name: _keeping(getattr(np, name)) for name in ("array", "asarray", "asanyarray")}
        in_numpy |= {name: _reducing(getattr(np, name)) for name in ("sum", "prod", "mean", "max", "min", "any", "all")}
        self._by_id: dict[int, Any] = {}
        for module, own in ((np, in_numpy), (math, {name: _either(name) for name in _MATH})):
            self._by_id |= {id(getattr(module, name)): function for name, function in own.items()}
            self._by_id[id(module)] = _Module(module, own)
        self._scopes: dict[int, dict[str, Any]] = {}

    def within(self, value: Any) -> Any:
        """`value`, and the functions of its own module that it calls, with the stand-ins among their globals."""
        if isinstance(value, partial):
            return partial(self.within(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self.within(value.__func__), value.__self__)
        if not isinstance(value, FunctionType) or str(value.__module__).partition(".")[0] in ("numpy", "scipy"):
            return self._by_id.get(id(value), value)
        scope = self._scope(value.__globals__)
        contents = (cell.cell_contents for cell in value.__closure__ or ())
        cells = tuple(CellType(content if content is value else self.within(content)) for content in contents)
        copy = FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
        copy.__kwdefaults__ = value.__kwdefaults__
        return copy

    def _scope(self, own: dict[str, Any]) -> dict[str, Any]:
        if id(own) not in self._scopes:
            scope = self._scopes[id(own)] = {}
            for name, item in list(own.items()):
                is_function = isinstance(item, FunctionType | partial | MethodType) and id(item) not in self._by_id
                foreign = is_function and getattr(item, "__globals__", None) is not own and not is_lambdified(item)
                scope[name] = item if foreign else self.within(item)
        return self._scopes[id(own)]
