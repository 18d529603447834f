"""What a user's CasADi code makes of symbols, as symbols again.

CasADi takes a symbol for its expression. Its result is replayed in NumPy's operations, and so traced as they are.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from threading import RLock
from typing import Any

import casadi
import numpy as np
from casadi import SX

from neurosee.errors import InputError
from neurosee.system.tracing import tables
from neurosee.system.tracing.casadi_solves import MAPS, without_plugins
from neurosee.system.tracing.functions import where
from neurosee.system.tracing.partial import expressions_of
from neurosee.system.tracing.symbols import FLOAT, FOREIGN, Symbol, as_symbol, converted, is_symbolic, refuse, symbolic

_UFUNCS = {"ADD": "add", "SUB": "subtract", "MUL": "multiply", "DIV": "divide", "NEG": "negative", "SQ": "square"}
_UFUNCS |= {"POW": "power", "CONSTPOW": "power", "INV": "reciprocal", "FMIN": "minimum", "FMAX": "maximum"}
_UFUNCS |= {"LT": "less", "LE": "less_equal", "EQ": "equal", "NE": "not_equal", "ASSIGN": "positive"}
_UFUNCS |= {name: f"logical_{name.lower()}" for name in ("AND", "OR", "NOT")}
_UFUNCS |= {f"A{name}": f"arc{name.lower()}" for name in ("SIN", "COS", "TAN", "TAN2", "SINH", "COSH", "TANH")}
_UFUNCS |= {
    name: name.lower() for name in ("SIN", "COS", "TAN", "SINH", "COSH", "TANH", "EXP", "EXPM1", "LOG", "LOG1P")
}
_UFUNCS |= {name: name.lower() for name in ("SQRT", "FLOOR", "CEIL", "FABS", "SIGN", "COPYSIGN", "HYPOT", "FMOD")}
_OPERATIONS: dict[int, Callable[..., Any]] = {
    getattr(casadi, f"OP_{name}"): getattr(np, ufunc) for name, ufunc in _UFUNCS.items()
}
_OPERATIONS |= {casadi.OP_TWICE: lambda a: 2 * a, casadi.OP_IF_ELSE_ZERO: lambda c, a: where(c, a, 0.0)}
_LENDING = RLock()
_ranged: ContextVar[dict[str, float]] = ContextVar("ranged")


def as_casadi(value: Any) -> SX:
    """A vector becomes a column, as CasADi has it."""
    array = converted(value, FLOAT)
    if array.ndim > 2:
        refuse("it hands CasADi an array of over two dimensions")
    entries = casadi.vertcat(*expressions_of(list(array.T.flat)))
    return casadi.reshape(entries, *array.shape) if array.ndim == 2 else entries


def replayed(matrix: SX) -> np.ndarray:
    """Symbols of the same shape."""
    entries = casadi.vertsplit(casadi.vec(casadi.densify(matrix)))
    found, calls, pending = dict[int, Any](), dict[int, Any](), list(entries)
    while pending:
        operands = _operands(node := pending[-1])
        if missing := [each for each in operands if each.element_hash() not in found]:
            pending += missing
        elif (key := pending.pop().element_hash()) not in found:
            found[key] = as_symbol(_replay(node, [found[each.element_hash()] for each in operands], calls), FLOAT)
    array = np.array([found[entry.element_hash()] for entry in entries], object)
    return symbolic(array.reshape(matrix.shape, order="F"), FLOAT)


def _operands(node: SX) -> list[SX]:
    call = node.dep(0) if node.is_output() else node
    return [call.dep(place) for place in range(call.n_dep())]


def _replay(node: SX, operands: list[Symbol], calls: dict[int, Any]) -> Any:
    """`calls` keeps the results of each call, which has a node for each of them."""
    if not operands:
        return Symbol(node)
    if node.is_output():
        if (key := node.dep(0).element_hash()) not in calls:
            calls[key] = _called(node.dep(0).which_function(), operands)
        return calls[key][node.which_output()]
    if node.op() not in _OPERATIONS:
        refuse(f"CasADi's {str(node.op() and SX.unary(node.op(), SX.sym('x'))).partition('(')[0]} is not traced")
    return _OPERATIONS[node.op()](*operands)


def _called(function: casadi.Function, operands: list[Symbol]) -> Any:
    """A call that CasADi has not inlined. Its operands and its results are the nonzeros of its matrices."""
    if (opened := without_plugins(function)) is function:
        return [tables.replayed(function, operands)]
    patterns = [function.sparsity_in(index) for index in range(function.n_in())]
    edges = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()
    parts = casadi.vertsplit(casadi.vertcat(*expressions_of(operands)), edges)
    results = opened.call([SX(pattern, part) for pattern, part in zip(patterns, parts, strict=True)])
    kept = (casadi.project(result, function.sparsity_out(index)) for index, result in enumerate(results))
    return replayed(casadi.veccat(*(result.nz[:] for result in kept))).ravel()


@contextmanager
def as_numbers() -> Iterator[None]:
    """For the time of a trace, CasADi's functions take symbols as they take numbers. On those they give a DM, so an SX
    is lent its ways to an array. Its own way to a float gives NaN, which a comparison would hide."""
    own_call = casadi.Function.call  # every way to call one goes through it
    own_float = SX.__float__

    def as_float(value: SX) -> float:
        return own_float(value) if value.is_constant() else refuse("it turns a CasADi expression into a float")

    def call(function: casadi.Function, given: Any, *options: Any) -> Any:
        by_name = given if isinstance(given, dict) else dict(zip(function.name_in(), given, strict=False))
        _require_unrepeated(function, by_name)
        ready = {key: _argument(each) for key, each in given.items()} if by_name is given else [*map(_argument, given)]
        try:
            return own_call(function, ready, *options)
        except RuntimeError as error:
            if "eval_sx not defined for" not in str(error):
                raise
        return own_call(without_plugins(function), ready, *options)

    lent: dict[tuple[type, str], Any] = {(SX, "full"): replayed, (SX, "toarray"): replayed, (SX, "__float__"): as_float}
    lent[SX, "elements"], lent[casadi.Function, "call"] = lambda self: replayed(self).ravel("F").tolist(), call
    with _LENDING:
        own = {(owner, name): vars(owner).get(name) for owner, name in lent}
        for place, method in lent.items():
            setattr(*place, method)
        try:
            yield
        finally:
            for place, before in own.items():
                delattr(*place) if before is None else setattr(*place, before)


@contextmanager
def unrepeated(parameters: dict[str, float]) -> Iterator[None]:
    """CasADi repeats one number to fill an input. Within this, it is refused for these very objects."""
    token = _ranged.set(parameters)
    try:
        with as_numbers():
            yield
    finally:
        _ranged.reset(token)


def _require_unrepeated(function: casadi.Function, given: dict[str, Any]) -> None:
    while function.class_name() in MAPS:  # its calls share a parameter, as the rows of a batch do
        function = function.get_function("f")
    for (name, ranged), (place, value) in product(_ranged.get({}).items(), given.items()):
        if value is ranged and function.nnz_in(place) > 1:
            raise InputError(
                f"the range of {name} would tie several values together, since the CasADi function {function.name()} "
                f"takes {function.nnz_in(place)} entries for it: give a pair for each, or if they are one quantity, "
                "repeat it in the model"
            )


def _argument(value: Any) -> Any:
    return as_casadi(value) if is_symbolic(*(value if isinstance(value, list | tuple) else [value])) else value


FOREIGN.update(to_casadi=as_casadi, from_casadi=replayed)
