"""Models from CasADi, SymPy and python-control, as Python functions of one row and of parameters by name.

Neither of the last two is imported: whoever has such a model has done that.
"""

import ast
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import casadi
import numpy as np

from neurosee.errors import InputError
from neurosee.system.tracing.stand_ins import is_lambdified
from neurosee.system.tracing.symbols import is_symbolic

_TIMES = 0.0, 0.731, 117.3  # at which a system must be the same


@dataclass(frozen=True)
class _Argument:
    name: str
    entries: tuple[str, ...] = ()  # the names of its entries, if they have their own
    shape: tuple[int, ...] | None = None  # None if its code does not show


def adapted(model: Any) -> Callable[..., Any]:
    """The model itself, if it is from none of these."""
    if isinstance(model, casadi.Function):
        return _by_arguments(model, _casadi_arguments(model), f"the CasADi function {model.name()}")
    if is_lambdified(model):  # a copy in another process has no source to read
        arguments = vars(model).setdefault("_arguments", vars(model).get("_arguments") or _sympy_arguments(model))
        return _by_arguments(model, arguments, "the lambdified function") if arguments else model
    if _is_from("control", "StateSpace", model) or _is_from("scipy.signal", "StateSpace", model):
        return _linear(np.array(model.A, float), np.array(model.B, float))
    if _is_from("control", "NonlinearIOSystem", model):
        return _nonlinear(model)
    if _is_from("control", "LTI", model):
        raise InputError(f"a {type(model).__name__} has no states to set limits on: give control.ss(A, B, C, D)")
    return model


def require_model(model: Any, name: str) -> None:
    if isinstance(model, casadi.SX | casadi.MX):
        raise InputError(f"{name} is a CasADi expression: give casadi.Function('f', [x, u, *parameters], [expression])")
    if type(model).__module__.partition(".")[0] == "sympy":
        raise InputError(
            f"{name} is a SymPy expression: give sympy.lambdify([states, actions, *parameters], expression)"
        )
    if not callable(adapted(model)):
        raise InputError(f"{name} must be a function of (x, u), not {type(model).__name__}")


def time_base(model: Any) -> float | None:
    """A system's step: 0 in continuous time, NaN if it is discrete with no stated step, and None if it does not say."""
    if _is_from("scipy.signal", "StateSpace", model) and model.dt is None:
        return 0.0
    if not (_is_from("control", "InputOutputSystem", model) or _is_from("scipy.signal", "StateSpace", model)):
        return None
    return None if model.dt is None else np.nan if model.dt is True else float(model.dt)


def _is_from(module: str, kind: str, model: Any) -> bool:
    return isinstance(model, getattr(sys.modules.get(module), kind, ()))


def _casadi_arguments(function: casadi.Function) -> list[_Argument]:
    """An input with no name of its own has that of its symbol."""
    if function.n_out() != 1:
        raise InputError(f"the CasADi function {function.name()} must have one output, and has {function.name_out()}")
    arguments = []
    for index, name in enumerate(function.name_in()):
        symbols = function.sx_in(index) if function.is_a("SXFunction") else function.mx_in(index)
        entries = tuple(map(str, symbols.nonzeros() if isinstance(symbols, casadi.SX) else symbols.primitives()))
        stems = {re.sub(r"_\d+$", "", entry) if len(entries) > 1 else entry for entry in entries}
        name = stems.pop() if name == f"i{index}" and len(stems) == 1 else name
        arguments.append(_Argument(name, entries * (len(entries) == function.numel_in(index)), function.size_in(index)))
    return arguments


def _sympy_arguments(function: Callable[..., Any]) -> list[_Argument]:
    """Its source first unpacks each argument that is a list of symbols. A MatrixSymbol is indexed twice."""
    try:
        (definition,) = ast.parse(inspect.getsource(function)).body
    except OSError:
        return []
    assert isinstance(definition, ast.FunctionDef)
    arguments = {each.arg: _Argument(each.arg) for each in definition.args.args}
    for node in ast.walk(definition):
        match node:
            case ast.Assign(targets=[ast.List(elts=entries)], value=ast.Name(id=name)) if name in arguments:
                arguments[name] = _Argument(name, tuple(map(ast.unparse, entries)), (len(entries),))
            case ast.Subscript(value=ast.Name(id=name), slice=index) if name in arguments:
                arguments[name] = _Argument(name, (), (-1, 1) if isinstance(index, ast.Tuple) else (-1,))
    return list(arguments.values())


def _by_arguments(function: Callable[..., Any], arguments: list[_Argument], what: str) -> Callable[..., Any]:
    """Those that are not parameters take the states and then the actions, in their order."""

    def call(*rows: np.ndarray, **parameters: Any) -> Any:
        given = {k: _parameter(each, parameters) for k, each in enumerate(arguments)}
        free = [k for k, value in given.items() if value is None]
        given |= zip(free, _shared_out(rows, [arguments[k] for k in free], what), strict=True)
        return function(*given.values())

    names = [name for each in arguments[1:] for name in (each.name, *each.entries)]
    vars(call)["parameter_names"] = [name for name in dict.fromkeys(names) if name[0] != "_"]
    return call


def _parameter(argument: _Argument, parameters: dict[str, Any]) -> Any:
    if argument.name in parameters:
        value = parameters[argument.name]
        return np.reshape(value, (-1, 1)) if argument.shape == (-1, 1) and np.ndim(value) < 2 else value
    if not (named := [name for name in argument.entries if name in parameters]):
        return None
    for name in set(argument.entries) - set(named):
        raise InputError(
            f"{name} has no value, though {named[0]} beside it has: give it a range, or (a, a) if it is known"
        )
    return np.hstack([parameters[name] for name in argument.entries]).reshape(argument.shape or -1, order="F")


def _shared_out(rows: Sequence[np.ndarray], arguments: list[_Argument], what: str) -> list[Any]:
    if any(np.ndim(row) != 1 for row in rows):
        raise InputError(f"{what} takes one row at a time")
    shapes = [each.shape for each in arguments]
    if len(arguments) == len(rows):
        shapes = [_shape_for(shape, len(row)) for shape, row in zip(shapes, rows, strict=True)]
    sizes, numbers = [prod(shape or ()) for shape in shapes], np.concatenate(rows)
    if sum(sizes) != len(numbers) or min(sizes, default=0) < 0:
        taken = [", ".join(each.entries) if each.entries else each.name for each in arguments]
        raise InputError(
            f"{what} takes ({'; '.join(taken)}), and is given {' and '.join(str(len(row)) for row in rows)} "
            "numbers for them. It must take the states, then any actions, and every other input needs a range"
        )
    parts = np.split(numbers, np.cumsum(sizes)[:-1])
    return [part.reshape(shape, order="F") if shape else part[0] for part, shape in zip(parts, shapes, strict=True)]


def _shape_for(shape: tuple[int, ...] | None, size: int) -> tuple[int, ...]:
    if shape is None:
        return (size, 1) if size > 1 else ()
    return tuple(size if side < 0 else side for side in shape)


def _linear(a: np.ndarray, b: np.ndarray) -> Callable[..., Any]:
    def call(x: np.ndarray, u: np.ndarray, A: Any = a, B: Any = b) -> Any:
        _require_sizes(x, u, *b.shape)
        for name, matrix, own in (("A", A, a), ("B", B, b)):
            if np.shape(matrix) != own.shape:
                raise InputError(f"the range of {name} must have shape {(*own.shape, 2)}: a pair for each entry")
        return A @ x + B @ u

    return call


def _nonlinear(system: Any) -> Callable[..., Any]:
    """An interconnection passes its parameters on to its parts in `dynamics` alone."""
    joined, update = _is_from("control", "InterconnectedSystem", system), system.updfcn
    if update is None and not joined:
        raise InputError(f"the system {system.name} has no states: give it an update function")

    def at(time: float, x: np.ndarray, u: np.ndarray, parameters: dict[str, Any]) -> Any:
        return system.dynamics(time, x, u, parameters) if joined else update(time, x, u, system.params | parameters)

    def call(x: np.ndarray, u: np.ndarray, **parameters: Any) -> Any:
        _require_sizes(x, u, system.nstates, system.ninputs)
        now, *later = (at(time, x.copy(), u.copy(), parameters) for time in _TIMES[: 1 if is_symbolic(x) else None])
        if not all(np.array_equal(now, other, equal_nan=True) for other in later):
            raise InputError(
                f"the system {system.name} depends on time: declare what varies as a Signal, in its params"
            )
        return now

    return call


def _require_sizes(x: np.ndarray, u: np.ndarray, states: int | None, inputs: int | None) -> None:
    if states not in (None, len(x)) or inputs not in (None, len(u)):
        raise InputError(
            f"the system has {states} states and {inputs} inputs, and is given {len(x)} states and {len(u)} actions"
        )
