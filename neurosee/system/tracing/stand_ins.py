"""A copy of a user's function in which `np` and `math` make room for symbols. The original is never touched.

`np.zeros` gives an array of floats and `math.sin` takes a float, so neither can carry a symbol, yet models use both.
"""

import math
from collections.abc import Callable
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from neurosee.system.tracing.symbols import Symbol, symbolic

_MATH = {name: name for name in ("sin", "cos", "tan", "tanh", "sinh", "cosh", "exp", "sqrt", "fabs", "hypot")}
_MATH |= {"atan": "arctan", "atan2": "arctan2", "asin": "arcsin", "acos": "arccos", "pow": "power"}
_MATH |= {name: name for name in ("log", "log10", "copysign", "radians", "degrees")}


def _roomy(make: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def call(*arguments: Any, **options: Any) -> np.ndarray:
        array = make(*arguments, **options)
        return symbolic(array.astype(object)) if array.dtype.kind == "f" else array

    return call


def _keeping(convert: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def call(value: Any, dtype: Any = None, **options: Any) -> np.ndarray:
        array = convert(value, **options)
        if array.dtype == object and (dtype is None or np.issubdtype(dtype, np.floating)):
            return symbolic(array)
        return convert(value, dtype, **options)

    return call


def _either(name: str) -> Callable[..., Any]:
    def call(*values: Any) -> Any:
        traced = any(isinstance(value, Symbol) for value in values)
        return (getattr(np, _MATH[name]) if traced else getattr(math, name))(*values)

    return call


class _Module:
    def __init__(self, module: ModuleType, own: dict[str, Callable]) -> None:
        vars(self).update(own, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


_NUMPY = {name: _roomy(getattr(np, name)) for name in ("zeros", "ones", "empty", "eye", "identity")}
_NUMPY |= {name: _keeping(getattr(np, name)) for name in ("array", "asarray", "asanyarray")}
_STAND_INS: dict[int, Any] = {id(getattr(np, name)): function for name, function in _NUMPY.items()}
_STAND_INS |= {id(getattr(math, name)): _either(name) for name in _MATH}
_STAND_INS |= {id(np): _Module(np, _NUMPY), id(math): _Module(math, {name: _either(name) for name in _MATH})}


def with_stand_ins(value: Any, scopes: dict[int, dict[str, Any]] | None = None) -> Any:
    """`value`, and the functions of its own module that it calls, with the stand-ins among their globals."""
    if isinstance(value, partial):
        return partial(with_stand_ins(value.func), *value.args, **value.keywords)
    if isinstance(value, MethodType):
        return MethodType(with_stand_ins(value.__func__), value.__self__)
    if not isinstance(value, FunctionType) or str(value.__module__).partition(".")[0] in ("numpy", "scipy"):
        return _STAND_INS.get(id(value), value)
    scopes = {} if scopes is None else scopes
    own, fresh = value.__globals__, id(value.__globals__) not in scopes
    scope = scopes.setdefault(id(own), {})
    if fresh:
        for name, item in list(own.items()):
            foreign = (
                isinstance(item, FunctionType | partial | MethodType) and getattr(item, "__globals__", None) is not own
            )
            scope[name] = item if foreign else with_stand_ins(item, scopes)
    cells = tuple(_cell(cell, value, scopes) for cell in value.__closure__ or ())
    copy = FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
    copy.__kwdefaults__ = value.__kwdefaults__
    return copy


def _cell(cell: CellType, owner: FunctionType, scopes: dict[int, dict[str, Any]]) -> CellType:
    content = cell.cell_contents
    return CellType(content if content is owner else with_stand_ins(content, scopes))
