"""Which input of a CasADi function, or of a lambdified one, takes the states, the actions and each parameter.

Parameters go by name. The other inputs take the states and then the actions, unless all their names say otherwise. An
order that the names or the sizes speak against is refused.
"""

import ast
import inspect
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from math import prod
from typing import Any
from unicodedata import normalize

import casadi
import numpy as np

from neurosee.errors import InputError


class Role(IntEnum):
    """The first two count the rows that a model is given."""

    STATE = 0
    ACTION = 1
    TIME = 2


_ROLES = {
    Role.STATE: re.compile(r"(?i)(x|states?)(_?\d+|_?k)?"),
    Role.ACTION: re.compile(r"(?i)(u|actions?|controls?|ctrl)(_?\d+|_?k)?|inputs?"),
    Role.TIME: re.compile(r"t|time"),
}
_IN_ORDER = "It must take the states, then any actions, and every other input needs a range"
FOR_TIME = "declare what varies as a Signal"


def role_of(*names: str) -> Role | None:
    """The one that all these names have by custom."""
    return next((role for role, pattern in _ROLES.items() if names and all(map(pattern.fullmatch, names))), None)


@dataclass(frozen=True)
class Argument:
    name: str
    role: Role | None
    entries: tuple[str, ...] = ()  # the names of its entries, if they have their own
    shape: tuple[int, ...] | None = None  # None if its code does not show, and -1 for a side that it does not show
    whole: bool = False  # whether it is a MatrixSymbol that is used other than entry by entry

    def __str__(self) -> str:
        return ", ".join(self.entries) or self.name

    def is_given(self, parameters: Collection[str]) -> bool:
        return any(name in parameters for name in (self.name, *self.entries))


def casadi_arguments(function: casadi.Function) -> list[Argument]:
    """An input with no name of its own has that of its symbol, unless it has that symbol's entries in another order."""
    if function.n_out() != 1:
        raise InputError(f"the CasADi function {function.name()} must have one output, and has {function.name_out()}")
    arguments = []
    for index, name in enumerate(function.name_in()):
        symbols = function.sx_in(index) if function.is_a("SXFunction") else function.mx_in(index)
        entries = tuple(map(str, symbols.nonzeros() if isinstance(symbols, casadi.SX) else symbols.primitives()))
        stems = {re.sub(r"_\d+$", "", entry) if len(entries) > 1 else entry for entry in entries}
        numbers = [int(number) for entry in entries for number in re.findall(r"_(\d+)$", entry)]
        name = stems.pop() if name == f"i{index}" and len(stems) == 1 and numbers == sorted(numbers) else name
        role = role_of(*entries) if role_of(name) is None else role_of(name)
        named = len(entries) == function.numel_in(index)
        arguments.append(Argument(name, role, entries if named else (), function.size_in(index)))
    return arguments


def sympy_arguments(function: Callable[..., Any]) -> list[Argument]:
    """Its source first unpacks each argument that is a list of symbols. A MatrixSymbol is indexed twice."""
    try:
        (definition,) = ast.parse(inspect.getsource(function)).body
    except OSError:
        return []
    assert isinstance(definition, ast.FunctionDef)
    matrices = _whole_matrices(definition, function)
    names = [each.arg for each in definition.args.args]
    arguments = {name: Argument(name, role_of(name), whole=name in matrices) for name in names}
    for node in ast.walk(definition):
        match node:
            case ast.Assign(targets=[ast.List(elts=listed)], value=ast.Name(id=name)) if name in arguments:
                entries = tuple(map(ast.unparse, listed))
                arguments[name] = Argument(name, role_of(*entries), entries, (len(entries),))
            case ast.Subscript(value=ast.Name(id=name), slice=index) if name in arguments:
                arguments[name] = replace(arguments[name], shape=(-1, 1) if isinstance(index, ast.Tuple) else (-1,))
    return list(arguments.values())


def _whole_matrices(definition: ast.FunctionDef, function: Callable[..., Any]) -> set[str]:
    """SymPy puts an expression's scalar symbols among its function's globals, unless it is a list or a string."""
    scope = function.__globals__.items()
    scalars = {normalize("NFKC", name) for name, value in scope if getattr(value, "is_Symbol", False)}  # as Python does
    if isinstance(getattr(definition.body[-1], "value", None), ast.List | ast.Tuple):
        return set()
    if not scalars and _is_from_string(function):
        return set()
    nodes = list(ast.walk(definition))
    subscripts = [node for node in nodes if isinstance(node, ast.Subscript)]
    indexed = {node.value for node in subscripts if ":" not in ast.unparse(node.slice)}
    used = {node.id for node in nodes if isinstance(node, ast.Name) and node not in indexed}
    return used - scalars


def _is_from_string(function: Callable[..., Any]) -> bool:
    """A string is both the code and the docstring's expression. So is a sum of matrices, and one that could be counts
    as that. SymPy sorts its terms, and with NumPy's `dot` it writes products otherwise."""
    code = inspect.getsource(function).rpartition("    return ")[2].strip()
    shown = str(function.__doc__).partition("Expression:")[2].partition("Source code:")[0].strip()
    terms = re.split(" [+-] ", code)
    if "dot" in function.__globals__:
        may_be_matrices = code == " + ".join(sorted(terms)) and all(re.fullmatch(r"\w+(\.T)?", each) for each in terms)
    else:
        may_be_matrices = all(re.fullmatch(r"-?[\w.*]+", each) for each in terms)
    return bool(shown) and code.startswith(shown.removesuffix("...")) and not may_be_matrices


@dataclass(frozen=True)
class Inputs:
    """Those of one function, which messages call `what`."""

    arguments: tuple[Argument, ...]
    what: str

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, of one row and of parameters by name. A trace finds it in the closure."""

        def call(*rows: np.ndarray, **parameters: Any) -> Any:
            return function(*self._values(rows, parameters))

        vars(call).update(parameter_names=self._parameter_names(), tie=self.tie, names_in=self.names_in)
        return call

    def tie(self, name: str, shape: tuple[int, ...]) -> str | None:
        """How a parameter of this shape would stand for more values than it has."""
        own = [each for each in self.arguments if each.name == name]
        if len(own) + sum(each.entries.count(name) for each in self.arguments if each.name != name and not own) > 1:
            return self._several("that name")
        if own and own[0].whole and not shape:
            return "it reads as a MatrixSymbol: give a pair for each entry, or for a number in a string, use sympify"
        return spread_over(own[0].shape, shape) if own and own[0].shape else None

    def names_in(self, sizes: Sequence[int], parameters: Collection[str]) -> list[str]:
        """Its own name for each number in rows of these sizes, or an empty one."""
        names = [""] * sum(sizes)
        for index, places in self._places(sizes, parameters).items():
            argument = self.arguments[index]
            own = argument.entries or (argument.name,) * (places.size == 1)
            for place, name in zip(places.flat, own, strict=False):
                names[place] = name
        return names

    def _several(self, name: str) -> str:
        return f"{self.what} has several symbols of {name}: give each a name of its own"

    def _parameter_names(self) -> list[str]:
        """The first input takes states, unless only a later one is named for them."""
        states = [each.role is Role.STATE for each in self.arguments]
        first = 0 if any(states) and not states[0] else 1
        names = [name for each in self.arguments[first:] for name in (each.name, *each.entries)]
        return [name for name in dict.fromkeys(names) if name[0] != "_"]

    def _values(self, rows: Sequence[np.ndarray], parameters: dict[str, Any]) -> list[Any]:
        if any(np.ndim(row) != 1 for row in rows):
            raise InputError(f"{self.what} takes one row at a time")
        by_entries = {name for each in self.arguments if each.name not in parameters for name in each.entries}
        for name in by_entries.intersection(parameters, (each.name for each in self.arguments)):
            raise InputError(self._several(f"the name {name}"))
        given = {k: _parameter(each, parameters) for k, each in enumerate(self.arguments) if each.is_given(parameters)}
        numbers = np.concatenate(rows)
        for index, places in self._places([len(row) for row in rows], parameters).items():
            given[index] = numbers[places if places.ndim else int(places)]
        return [given[index] for index in range(len(self.arguments))]

    def _places(self, sizes: Sequence[int], parameters: Collection[str]) -> dict[int, np.ndarray]:
        """For each input that is no parameter, where its entries are in the rows, laid end to end."""
        free = {index: each for index, each in enumerate(self.arguments) if not each.is_given(parameters)}
        order = _ordered(list(free.values())) if len(sizes) > 1 else range(len(free))
        indices = [list(free)[place] for place in order]
        shapes = [free[index].shape for index in indices]
        if len(free) == len(sizes):
            shapes = [_shape_for(shape, size) for shape, size in zip(shapes, sizes, strict=True)]
        counts = [prod(shape or ()) for shape in shapes]
        edges = np.cumsum([0, *counts])
        is_cut = len(free) > 1 and not set(np.cumsum(sizes)) <= set(edges)
        if edges[-1] != sum(sizes) or min(counts, default=0) < 0 or is_cut:
            has_time = any(each.role is Role.TIME for each in free.values())
            raise self._refusal(free.values(), sizes, f"Drop the time, or {FOR_TIME}" if has_time else _IN_ORDER)
        found = {}
        for index, shape, start, count in zip(indices, shapes, edges, counts, strict=False):
            if count and count not in (shape or (1,)):
                advice = (
                    f"{free[index].name} is a matrix, whose entries have no one order: take a vector, and reshape it"
                )
                raise self._refusal(free.values(), sizes, advice)
            found[index] = np.arange(start, start + count).reshape(shape or ())
        if len(sizes) > 1:
            self._require_roles(free, found, sizes)
        return found

    def _require_roles(self, free: dict[int, Argument], found: dict[int, np.ndarray], sizes: Sequence[int]) -> None:
        """One input for everything is judged by its entries. A clock may be a state."""
        parts = [(each, found[index]) for index, each in free.items()]
        if len(parts) == 1:
            ((joint, places),) = parts
            entries = (Argument(name, role_of(name), (name,)) for name in joint.entries)
            parts = list(zip(entries, places.flat, strict=False))
        for (argument, places), role in zip(parts, _roles([each for each, _ in parts]), strict=True):
            if role is Role.TIME and np.any(places >= sizes[0]):
                raise self._refusal(free.values(), sizes, f"Drop the time, or {FOR_TIME}")
            if role in (Role.STATE, Role.ACTION) and np.any((places >= sizes[0]) != role):
                named, other = ("a state", "an action") if role is Role.STATE else ("an action", "a state")
                advice = f"{argument} is named as {named}, and would be given {other}. {_IN_ORDER}"
                raise self._refusal(free.values(), sizes, f"{advice}. If it does so, rename {argument}")

    def _refusal(self, free: Collection[Argument], sizes: Sequence[int], advice: str) -> InputError:
        given = " and ".join(map(str, sizes))
        return InputError(f"{self.what} takes ({'; '.join(map(str, free))}), and is given {given} numbers. {advice}")


def spread_over(own: tuple[int, ...], given: tuple[int, ...]) -> str | None:
    """The same for an array of shape `own`, which NumPy and CasADi fill by repeating a smaller one."""
    if prod(own) > prod(given) and prod(own) % prod(given) == 0:
        sides = [side for side in own if side > 1]
        return f"it has {prod(own)} entries: give a pair for each, in an array of shape {(*sides, 2)}"
    return None


def _roles(arguments: Sequence[Argument]) -> list[Role | None]:
    """A role that all have tells none from another. The u of a vehicle's (u, v, w) is a speed."""
    if len({each.role for each in arguments}) == 1:
        return [None] * len(arguments)
    names = [*map(str, arguments), ""]
    return [None if names[k : k + 2] in (["u", "v"], ["u", "w"]) else each.role for k, each in enumerate(arguments)]


def _ordered(arguments: Sequence[Argument]) -> Sequence[int]:
    roles = _roles(arguments)
    if set(roles) != {Role.STATE, Role.ACTION}:
        return range(len(roles))
    return sorted(range(len(roles)), key=lambda place: roles[place] is Role.ACTION)


def _parameter(argument: Argument, parameters: dict[str, Any]) -> Any:
    if argument.name in parameters:
        value = parameters[argument.name]
        is_column = argument.shape == (-1, 1) or (argument.whole and np.ndim(value) == 1)
        return np.reshape(value, (-1, 1)) if is_column and np.ndim(value) < 2 else value
    named = next(name for name in argument.entries if name in parameters)
    for name in set(argument.entries) - set(parameters):
        raise InputError(
            f"{name} has no value, though {named} beside it has: give it a range, or (a, a) if it is known"
        )
    return np.hstack([parameters[name] for name in argument.entries]).reshape(argument.shape or -1, order="F")


def _shape_for(shape: tuple[int, ...] | None, size: int) -> tuple[int, ...]:
    if shape is None:
        return (size, 1) if size > 1 else ()
    return tuple(size if side < 0 else side for side in shape)
