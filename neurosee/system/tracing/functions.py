"""The functions of NumPy whose own code fails on symbols, or would not do on them as it does on numbers."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi
import numpy as np

from neurosee.system.tracing.partial import hazards_in, lost, restored
from neurosee.system.tracing.symbols import (
    BOOL,
    FLOAT,
    FUNCTIONS,
    Symbol,
    checked_kind,
    converted,
    joint_hazards,
    ones_like,
    refuse,
    symbolic,
)
from neurosee.system.tracing.ufuncs import choose


def _chosen(condition: Symbol, *branches: Symbol) -> Symbol:
    """A branch's hazards count only where it is taken, so they stay inside it."""
    if condition.expression.is_constant() and not condition.hazards:
        return branches[0] if float(condition) else branches[1]
    a, b = (restored(each.expression, lost([each.expression], each.hazards)) for each in branches)
    result = choose(condition.expression, a, b)
    hazards = lost([condition.expression], condition.hazards) | hazards_in([result] if joint_hazards(*branches) else [])
    return Symbol(result, branches[0].kind, hazards)


def where(condition: Any, a: Any, b: Any) -> Any:
    kind = checked_kind(np.where(True, *ones_like((a, b))).dtype)
    chosen = np.frompyfunc(_chosen, 3, 1)(converted(condition, BOOL), converted(a, kind), converted(b, kind))
    return symbolic(chosen, kind)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    kind = checked_kind(np.select(ones_like(condlist), ones_like(choicelist), ones_like(default)).dtype)
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda rest, pair: where(pair[0], pair[1], rest), pairs, symbolic(converted(default, kind), kind))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    checked_kind(np.clip(*ones_like((a, low, high))).dtype)
    a = np.maximum(a, a if low is None else low)
    return a if high is None else np.minimum(a, high)


def _floats(value: Any) -> Any:
    return symbolic(converted(value, FLOAT), FLOAT)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _floats(x)
    if ord not in (None, 1, 2, np.inf) or (ord is not None and (x.ndim if axis is None else np.size(axis)) > 1):
        refuse("only the 1-, 2- and ∞-norms of vectors are traced")
    if ord in (None, 2):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    return (np.sum if ord == 1 else np.max)(abs(x), axis, keepdims=keepdims)


def _inverse(a: Any) -> Any:
    """By cofactors, which need no pivot."""
    a = converted(a, FLOAT)
    result = np.empty(a.shape, object)
    for index in np.ndindex(a.shape[:-2]):
        inverse = casadi.inv_minor(casadi.blockcat([[entry.expression for entry in row] for row in a[index]]))
        for place in np.ndindex(a.shape[-2:]):
            entry = casadi.densify(inverse[place])
            result[index + place] = Symbol(entry, FLOAT, joint_hazards(*a[index].flat) | hazards_in([entry]))
    return symbolic(result, FLOAT)


def _solve(a: Any, b: Any) -> Any:
    return np.linalg.inv(a) @ b


def full(shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Any:
    kind = None if dtype is None or np.dtype(dtype) == object else checked_kind(dtype)
    entries = converted(fill_value, kind)
    return symbolic(np.array(np.broadcast_to(entries, shape), order=order), kind)  # type: ignore[call-overload]


def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: str = "K", subok: bool = True, shape: Any = None
) -> Any:
    own = np.asarray(ones_like(a))
    return full(own.shape if shape is None else shape, fill_value, own.dtype if dtype in (None, object) else dtype)


def _like(value: float, a: Any, *arguments: Any, **options: Any) -> Any:
    return _full_like(a, value, *arguments, **options)


def _joined(join: Any, arrays: Any, *arguments: Any, dtype: Any = None, **options: Any) -> Any:
    kind = checked_kind(join(ones_like(list(arrays)), *arguments, dtype=dtype, **options).dtype)
    return symbolic(join([converted(array, kind) for array in arrays], *arguments, **options), kind)


_OWN: dict[Callable, Callable] = {np.where: where, np.select: _select, np.clip: _clip}
_OWN |= {np.linalg.norm: _norm, np.linalg.inv: _inverse, np.linalg.solve: _solve, np.full_like: _full_like}
_OWN |= {np.zeros_like: partial(_like, 0), np.ones_like: partial(_like, 1), np.empty_like: partial(_like, 0)}
_OWN |= {join: partial(_joined, join) for join in (np.concatenate, np.stack, np.hstack, np.vstack)}
FUNCTIONS.update(_OWN)
