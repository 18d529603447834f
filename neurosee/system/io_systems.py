"""python-control's nonlinear systems and its interconnections, as functions of one row and of parameters by name.

On numbers an interconnection is run by python-control. That repeats its parts until their signals settle, which no
symbol does, so a trace follows the connections here. `Function` then holds the trace to those numbers.
"""

import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NoReturn

import casadi
import numpy as np

from neurosee.errors import InputError, TooLargeError
from neurosee.system.arguments import FOR_TIME, spread_over
from neurosee.system.tracing.symbols import FLOAT, Symbol, converted, is_symbolic, symbolic
from neurosee.system.tracing.trace import expressions, symbols, traced

Params = dict[str, Any]
_LATER = 0.731, 117.3  # times


def is_from(module: str, kind: str, model: Any) -> bool:
    """The module is not imported: whoever has such a model has done that."""
    return isinstance(model, getattr(sys.modules.get(module), kind, ()))


def require_sizes(x: np.ndarray, u: np.ndarray, states: int | None, inputs: int | None) -> None:
    if states not in (None, len(x)) or inputs not in (None, len(u)):
        raise InputError(
            f"the system has {states} states and {inputs} inputs, and is given {len(x)} states and {len(u)} actions"
        )


def labels_of(system: Any) -> Callable[[Sequence[int], Collection[str]], list[str]]:
    """Its `names_in`. SciPy's systems have no names."""
    return lambda sizes, parameters: [*getattr(system, "state_labels", ()), *getattr(system, "input_labels", ())]


class IoSystem:
    """Its trace must not hold the time. One with no trace is given a time that it cannot read."""

    def __init__(self, system: Any) -> None:
        self._system, self.names_in = system, labels_of(system)
        self._has_trace: dict[tuple[str, ...], bool] = {}  # by the names of the parameters

    def __call__(self, x: np.ndarray, u: np.ndarray, /, **parameters: Any) -> Any:
        system, names = self._system, tuple(parameters)
        require_sizes(x, u, system.nstates, system.ninputs)
        if is_symbolic(x, u, *parameters.values()):
            return self._on_symbols(x, u, parameters)
        if names not in self._has_trace:
            has_trace = self._traces(x, u, parameters)
            # Code that asks for the time's type may go another way on a number than on what stands in for one.
            now = _numbers(self._at_any_time(has_trace, x, u, parameters))
            later = (_numbers(self._on_numbers(time, x, u, parameters)) for time in _LATER)
            if not all(np.array_equal(now, each, equal_nan=True) for each in later):
                raise self._timed()
            self._has_trace[names] = has_trace
        return self._at_any_time(self._has_trace[names], x, u, parameters)

    def tie(self, name: str, shape: tuple[int, ...]) -> str | None:
        """How a parameter of this shape would stand for more values than it has."""
        owners = [part for part in _blocks(self._system) if name in part.params]
        if not all(np.array_equal(part.params[name], owners[0].params[name]) for part in owners[1:]):
            parts = " and ".join(part.name for part in owners)
            return f"{parts} each have a value of their own for it: give each a name of its own"
        values = [each.params[name] for each in (self._system, *owners) if name in each.params]
        return spread_over(np.shape(values[0]), shape) if values else None

    def _at_any_time(self, has_trace: bool, x: np.ndarray, u: np.ndarray, parameters: Params) -> Any:
        if has_trace:
            return self._on_numbers(0.0, x, u, parameters)
        time = _UnreadTime()
        try:
            return self._on_numbers(time, x, u, parameters)
        finally:
            if time.was_read:
                raise InputError(
                    f"the system {self._system.name} reads the time, and has no trace to show that it does not depend "
                    f"on it: leave the time unused, and {FOR_TIME}, in its params"
                )

    def _timed(self) -> InputError:
        return InputError(f"the system {self._system.name} depends on time: {FOR_TIME}, in its params")

    def _on_numbers(self, time: Any, x: np.ndarray, u: np.ndarray, parameters: Params) -> Any:
        """An interconnection passes its parameters on to its parts in `dynamics` alone."""
        if _is_joined(system := self._system):
            return system.dynamics(time, x.copy(), u.copy(), parameters)
        return system.updfcn(time, x.copy(), u.copy(), system.params | parameters)

    def _on_symbols(self, x: np.ndarray, u: np.ndarray, parameters: Params) -> np.ndarray:
        time = casadi.SX.sym("time")
        result = _update(self._system, Symbol(time, native=True), converted(x, FLOAT), converted(u, FLOAT), parameters)
        if _depends(result, time):
            self._has_trace.clear()  # its params may have changed since it passed
            raise self._timed()
        return symbolic(result, FLOAT)

    def _traces(self, x: np.ndarray, u: np.ndarray, parameters: Params) -> bool:
        try:
            self._on_symbols(_unknown(x), _unknown(u), {name: _unknown(each) for name, each in parameters.items()})
        except (TypeError, TooLargeError):  # as a trace is refused
            return False
        return True


class _UnreadTime:
    """Any use of it fails. That is recorded too, since the user's code may catch it and go on another way."""

    was_read = False

    def _read(self, *arguments: Any) -> NoReturn:
        self.was_read = True
        raise TypeError("the time is read")


_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow"
_CONVERSIONS = "getattr", "bool", "float", "int", "index", "round", "trunc", "floor", "ceil", "hash"
_OTHERS = "neg", "pos", "abs", "eq", "ne", "lt", "le", "gt", "ge"
for _name in (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), *_CONVERSIONS, *_OTHERS):
    setattr(_UnreadTime, f"__{_name}__", _UnreadTime._read)


def _numbers(result: Any) -> np.ndarray:
    return np.hstack(
        [np.array(part, float).ravel() for part in (result if isinstance(result, list | tuple) else [result])]
    )


def _unknown(like: Any) -> Any:
    found = symbols(casadi.SX.sym("value", np.size(like)))
    return found.reshape(np.shape(like)) if np.ndim(like) else found[0].as_native()


def _depends(values: np.ndarray, on: casadi.SX) -> bool:
    """Where they are undefined counts too."""
    return bool(values.size) and casadi.depends_on(casadi.vertcat(*expressions(values)), on)


def _is_joined(system: Any) -> bool:
    return is_from("control", "InterconnectedSystem", system)


def _blocks(system: Any) -> Iterator[Any]:
    if _is_joined(system):
        for part in system.syslist:
            yield from _blocks(part)
    else:
        yield system


def _update(system: Any, time: Symbol, x: np.ndarray, u: np.ndarray, given: Params) -> np.ndarray:
    """Its rates, or in discrete time its next state. What an outer system gives overrides a part's own params."""
    params = system.params | given
    if _is_joined(system):
        inputs, _ = _signals(system, time, x, u, params, wanted=system.connect_map.any(0))
        parts = (
            _update(part, time, x[own], inputs[fed], params) for part, own, fed, _ in _parts(system) if part.nstates
        )
        return np.concatenate([np.empty(0, object), *map(np.ravel, parts)])
    if is_from("control", "StateSpace", system):
        return _product(np.hstack([system.A, system.B]), x, u)
    return _own_code(system.updfcn, time, x, u, params)


def _output(system: Any, time: Symbol, x: np.ndarray, u: np.ndarray, given: Params) -> np.ndarray:
    params = system.params | given
    if _is_joined(system):
        wanted = system.connect_map.any(0) | system.output_map.any(0)[: system.connect_map.shape[1]]
        inputs, outputs = _signals(system, time, x, u, params, wanted)
        return _product(system.output_map, outputs, inputs)
    if is_from("control", "StateSpace", system):
        return _product(np.hstack([system.C, system.D]), x, u)
    return x[: system.noutputs] if system.outfcn is None else _own_code(system.outfcn, time, x, u, params).ravel()


def _own_code(function: Callable[..., Any], time: Symbol, x: np.ndarray, u: np.ndarray, params: Params) -> np.ndarray:
    """Each part has a trace of its own, so that the ways through their branches add up and do not multiply."""
    result = traced(lambda x, u: function(time, x, u, dict(params)), symbolic(x, FLOAT), symbolic(u, FLOAT))
    return converted(result, FLOAT)


def _parts(system: Any) -> Iterator[tuple[Any, slice, slice, slice]]:
    """Each with where its states, its inputs and its outputs are among those of all."""
    offsets = zip(system.syslist, system.state_offset, system.input_offset, system.output_offset, strict=True)
    for part, *starts in offsets:
        sizes = part.nstates, part.ninputs, part.noutputs
        own, fed, read = (slice(start, start + size) for start, size in zip(starts, sizes, strict=True))
        yield part, own, fed, read


def _signals(
    system: Any, time: Symbol, x: np.ndarray, u: np.ndarray, params: Params, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs of its parts, and those of their outputs that are `wanted`.

    An input is `pending` until every output that feeds it is known. An output is known once it holds no such input.
    """
    feeds, pending = system.connect_map != 0, casadi.SX.sym("pending", len(system.connect_map))
    inputs, outputs = converted(symbols(pending)), np.full(len(wanted), None, object)
    waiting, missing, wiring = (
        np.ones(len(feeds), bool),
        wanted.copy(),
        np.hstack([system.connect_map, system.input_map]),
    )
    is_first = True
    while waiting.any() or missing.any():
        ready = waiting & ~feeds[:, missing].any(1)
        if not is_first and not ready.any():
            raise _algebraic_loop(system, missing)
        inputs[ready], waiting = _product(wiring[ready], outputs, u), waiting & ~ready
        for part, own, fed, read in _parts(system):
            if missing[read].any() and (is_first or ready[fed].any()):
                values = _output(part, time, x[own], inputs[fed], params)
                found = missing[read] & [not _depends(value, pending) for value in values[:, None]]
                outputs[read][found], missing[read] = values[found], missing[read] & ~found
        is_first = False
    return inputs, outputs


def _algebraic_loop(system: Any, missing: np.ndarray) -> InputError:
    """It names the parts whose outputs are missing, but for those that only follow the loop."""
    parts = [(part.name, fed, read) for part, _, fed, read in _parts(system) if missing[read].any()]
    for _ in range(len(parts)):
        parts = [each for each in parts if any(system.connect_map[fed, each[2]].any() for _, fed, _ in parts)]
    return InputError(
        f"the system {system.name} has an algebraic loop through {' and '.join(name for name, _, _ in parts)}: solve "
        "it within one part, or put a state in it"
    )


def _product(matrix: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
    """With those vectors end to end. An entry that meets only zeros is not read."""
    vector = np.concatenate(vectors)
    return converted([sum(row[k] * vector[k] for k in np.flatnonzero(row)) for row in np.array(matrix, float)], FLOAT)
