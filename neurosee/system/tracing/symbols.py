"""Numbers that record what is done to them, and arrays of them that NumPy takes for its own.

A trace does what NumPy does, or it is refused. Each value knows the type that it would have: a boolean, an integer or a
double. A result's type is found by running NumPy itself on ones of the operands' types.
"""

import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np
from casadi import DM, SX

from neurosee.errors import TooLargeError
from neurosee.system.tracing.partial import Hazards, hazards_of
from neurosee.system.tracing.rebinding import only_rebinds, references
from neurosee.system.tracing.ufuncs import ON_BOOLEANS, TESTS, UFUNCS, truncated, truth

# `trace.traced` sets these three. It answers `if` on a symbol, and runs the function once for each way through.
decide: ContextVar[Callable[["Symbol"], bool]] = ContextVar("decide")
refusals: ContextVar[list[str]] = ContextVar("refusals")
operations: ContextVar[Iterator[int]] = ContextVar("operations")  # counts those of one way through
MAX_OPERATIONS = 40_000
FUNCTIONS: dict[Callable, Callable] = {}  # `functions` fills it with those that NumPy's own code would get wrong
FOREIGN: dict[str, Callable] = {}  # `casadi_values` fills it with the ways to CasADi's matrices and back
BOOL, INT, FLOAT = _KINDS = np.dtype(bool), np.dtype(np.int64), np.dtype(float)


def refuse(reason: str) -> NoReturn:
    """It is recorded too, since the user's code may catch it and go on another way."""
    refusals.get([]).append(reason)
    raise TypeError(reason)


def count_operation() -> None:
    if next(operations.get(iter(())), 0) >= MAX_OPERATIONS:
        raise too_many_operations()


def too_many_operations() -> TooLargeError:
    return TooLargeError(
        f"a function may take {MAX_OPERATIONS:,} operations on one row at most, and one of this problem's takes more. "
        "A seven-joint arm takes about 2,000. Give a table as np.interp, or a simpler model with a half_width that "
        "covers what it leaves out"
    )


def checked_kind(dtype: Any) -> np.dtype:
    return np.dtype(dtype) if np.dtype(dtype) in _KINDS else refuse(f"it computes in {np.dtype(dtype)}")


def as_symbol(value: Any, kind: np.dtype | None = None) -> "Symbol":
    """One number, converted as NumPy would convert it to `kind`."""
    if isinstance(value, SX | DM) and value.numel() == 1:
        value = from_casadi(value).reshape(())
    value = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(value, Symbol):
        number = np.asarray(value)
        own = {"b": BOOL, "i": INT, "u": INT, "f": FLOAT}.get(number.dtype.kind)
        if own is None or number.ndim:
            refuse(f"it computes with a {type(value).__name__}")
        return Symbol(SX(float(number.astype(kind or own))), kind or own)
    if kind is None or (kind == value.kind and not value.native):
        return value
    narrowed = _KINDS.index(kind) < _KINDS.index(value.kind)
    convert = (truth if kind == BOOL else truncated) if narrowed else SX
    return Symbol(convert(value.expression), kind, value.hazards)


def from_casadi(value: Any) -> Any:
    """With arrays in place of CasADi's matrices. In a list, one with a single entry stands for a number."""
    if isinstance(value, list | tuple):
        return [
            as_symbol(item) if isinstance(item, SX | DM) and item.is_scalar() else from_casadi(item) for item in value
        ]
    return FOREIGN["from_casadi"](value) if isinstance(value, SX) else value.full() if isinstance(value, DM) else value


def symbolic(value: Any, kind: np.dtype | None = None) -> Any:
    """Arrays of objects as `Symbols`, of this `kind` or else of the widest among their entries."""
    if isinstance(value, list | tuple):
        return type(value)(symbolic(item, kind) for item in value)
    if not holds_objects(value):
        return as_symbol(value, kind) if kind is not None else value
    kind = kind or (value.kind if isinstance(value, Symbols) else _widest(value))
    array = value.view(Symbols)
    array.kind = kind
    return array


def holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def is_symbolic(*values: Any) -> bool:
    return any(isinstance(value, Symbol) or holds_objects(value) for value in values)


def _widest(array: np.ndarray) -> np.dtype:
    return max((as_symbol(item).kind for item in array.flat), key=_KINDS.index, default=FLOAT)


def converted(value: Any, kind: np.dtype | None = None) -> np.ndarray:
    """A new, plain array of symbols of one kind. An array's own entries are converted only as they are read."""
    array = value if isinstance(value := from_casadi(value), np.ndarray) else np.array(value, object)
    own = array.kind if isinstance(array, Symbols) else None
    kind, result = kind or own or _widest(array), np.empty(array.shape, object)
    for index, item in np.ndenumerate(array.view(np.ndarray)):
        result[index] = as_symbol(as_symbol(item, own), kind)
    return result


def ones_like(value: Any) -> Any:
    """What NumPy would have in its place, but for the values."""
    if isinstance(value, list | tuple):
        return type(value)(map(ones_like, value))
    if isinstance(value, Symbol):
        return value.kind.type(1).item() if value.native else value.kind.type(1)
    return np.ones(value.shape, symbolic(value).kind) if holds_objects(value) else value


def joint_hazards(*values: "Symbol") -> Hazards:
    return {key: hazard for value in values for key, hazard in value.hazards.items()}


def _applied(ufunc: np.ufunc, name: str, kind: np.dtype, *values: Any) -> "Symbol":
    operands = [as_symbol(value) for value in values]
    expressions = [operand.expression for operand in operands]
    if all(expression.is_constant() for expression in expressions):
        result = SX(float(getattr(np, name, ufunc)(*map(float, expressions))))
    else:
        result = SX(UFUNCS[name](*expressions))
        count_operation()
    return Symbol(result, kind, joint_hazards(*operands) | hazards_of(name, expressions, result))


def _traced_name(ufunc: np.ufunc, kind: np.dtype, inputs: tuple) -> str:
    """The entry of `UFUNCS` that does its work, where its result is of this kind."""
    name = ON_BOOLEANS.get(ufunc.__name__, ufunc.__name__) if kind == BOOL else ufunc.__name__
    if name not in UFUNCS or (name == "reciprocal" and kind != FLOAT):
        refuse(f"np.{name} of {kind} is not among the operations that are traced")
    if ufunc.__name__ not in TESTS and not all(
        np.can_cast(np.asarray(item).dtype, kind, "same_kind") for item in inputs
    ):
        refuse(f"it has np.{ufunc.__name__} convert its operands to {kind}")
    return name


def _computed(ufunc: np.ufunc, method: str, inputs: tuple, options: dict[str, Any]) -> Any:
    if method not in ("__call__", "reduce", "accumulate", "outer"):
        refuse(f"np.{ufunc.__name__}.{method} is not traced")
    shown = {name: ones_like(value) for name, value in options.items() if name != "dtype" or value != np.dtype(object)}
    with np.errstate(all="ignore"):
        kind = checked_kind(np.asarray(getattr(ufunc, method)(*ones_like(inputs), **shown)).dtype)
    operands = [converted(value) for value in inputs]
    options = {name: value for name, value in options.items() if name not in ("dtype", "casting", "subok")}
    if ufunc is np.matmul:
        return symbolic(np.matmul(*(converted(operand, FLOAT) for operand in operands), **options), kind)
    if "initial" in options:
        options["initial"] = converted(options["initial"], kind)
    apply = partial(_applied, ufunc, _traced_name(ufunc, kind, ones_like(inputs)), kind)
    return symbolic(getattr(np.frompyfunc(apply, ufunc.nin, 1, identity=None), method)(*operands, **options), kind)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    count = references(out) if out else 0
    if any(isinstance(value, SX | DM) for value in inputs):
        return _in_casadi(ufunc, method, inputs)
    mask = options.pop("where", True)
    if mask is not True and (method != "__call__" or not out):
        refuse("`where=` is traced only beside `out=`, and in no reduction")
    if out and method != "__call__" and options.get("dtype") is None:  # a reduction works in the type of its `out`
        options["dtype"] = ones_like(out[0]).dtype
    result = _computed(ufunc, method, inputs, options)
    if not out:
        return result
    target = out[0]
    if not holds_objects(target) and only_rebinds(sys._getframe(1), target, count):
        target = symbolic(target.astype(object), checked_kind(target.dtype))
    return written(target, result if mask is True else np.where(mask, result, target))


def _in_casadi(ufunc: np.ufunc, method: str, inputs: tuple) -> SX:
    """As on numbers, CasADi takes the operation over, and a vector is a column to it."""
    return getattr(ufunc, method)(*(FOREIGN["to_casadi"](value) if is_symbolic(value) else value for value in inputs))


def written(target: Any, result: Any) -> Any:
    """What `out=target` does."""
    if not holds_objects(target):
        refuse("it writes through `out=` or in place into an array of plain numbers")
    if not np.can_cast(np.asarray(ones_like(result)).dtype, symbolic(target).kind):
        refuse("it writes a result into an array of a narrower type")
    symbolic(target)[...] = result
    return target


def _function(self: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    options = dict(options)
    if (target := options.pop("out", None)) is not None:
        return written(target, _function(self, function, types, arguments, options))
    if function in FUNCTIONS:
        return FUNCTIONS[function](*arguments, **options)
    kinds: set[np.dtype] = set()
    ready = [_ready(item, kinds) for item in arguments]
    result = symbolic(function._implementation(*ready, **{name: _ready(item, kinds) for name, item in options.items()}))
    if kinds - {FLOAT} and isinstance(result, Symbol | Symbols):  # on objects, NumPy's code may not do as on booleans
        with np.errstate(all="ignore"):
            expected = function(*ones_like(arguments), **{name: ones_like(item) for name, item in options.items()})
        if np.asarray(expected).dtype != result.kind:
            refuse(f"np.{function.__name__} is not traced on booleans or integers")
    return result


def _ready(value: Any, kinds: set[np.dtype]) -> Any:
    """An argument for NumPy's own code, which reads the entries as they are. Its kind is added to `kinds`."""
    if isinstance(value, list | tuple):
        return type(value)(item if isinstance(item, Symbol) else _ready(item, kinds) for item in value)
    if not isinstance(value, Symbol) and not holds_objects(value):
        return value
    array = symbolic(converted(value) if isinstance(value, Symbol) else value)
    if array.flags.writeable:
        array.view(np.ndarray)[...] = converted(array)
    kinds.add(array.kind)
    return array


class Symbol:
    """One number. It is `native` if it would be one of Python's, and not one of NumPy's."""

    __array_ufunc__, __array_function__ = _ufunc, _function
    __hash__ = None  # type: ignore[assignment]
    shape, ndim, size = (), 0, 1

    def __init__(self, value: SX, kind: np.dtype = FLOAT, hazards: Hazards | None = None, native: bool = False) -> None:
        self.expression, self.kind, self.hazards, self.native = value, kind, hazards or {}, native

    def as_native(self) -> "Symbol":
        return Symbol(self.expression, self.kind, self.hazards, native=True)

    def astype(self, dtype: Any) -> "Symbol":
        return as_symbol(self, checked_kind(dtype))

    def __SX__(self) -> SX:
        return FOREIGN["to_casadi"](self)

    def __bool__(self) -> bool:
        return bool(float(self)) if self.is_constant else decide.get()(as_symbol(self, BOOL))

    def __float__(self) -> float:
        if not self.is_constant:
            refuse("it turns a value into a float, or hands it to compiled code")
        return float(self.expression)

    def __int__(self) -> int:
        return int(float(self))

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    @property
    def is_constant(self) -> bool:
        return self.expression.is_constant() and not self.hazards


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    """Python's own booleans count as integers."""

    def apply(*values: Any) -> Any:
        values = values[::-1] if reflected else values
        if not all(isinstance(value, Symbol | int | float | np.generic) for value in values):
            return ufunc(*values)
        operands = [as_symbol(value) for value in values]
        native = all(
            value.native if isinstance(value, Symbol) else not isinstance(value, np.generic) for value in values
        )
        if all(operand.kind == BOOL for operand in operands):
            if ufunc is np.add:  # they may be entries of an array of objects, whose sum counts them
                refuse("it adds two single booleans: write `|` for `or`, or multiply one by 1.0 to count them")
            if native and ufunc not in (np.bitwise_and, np.bitwise_or, np.bitwise_xor):
                values = tuple(as_symbol(operand, INT) for operand in operands)
        return ufunc(*values).as_native() if native else ufunc(*values)

    return apply


_BINARY: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
_BINARY |= {"pow": np.power, "mod": np.remainder, "floordiv": np.floor_divide}
_BINARY |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_OTHERS = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert, "eq": np.equal}
_OTHERS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "ne": np.not_equal}
for _name, _operation in (_BINARY | _OTHERS).items():
    setattr(Symbol, f"__{_name}__", _operator(_operation))
for _name, _operation in _BINARY.items():
    setattr(Symbol, f"__r{_name}__", _operator(_operation, reflected=True))
for _name in UFUNCS:  # on a plain array of objects, np.sin calls each one's `sin`
    setattr(Symbol, _name, partialmethod(getattr(np, _name)))


class Symbols(np.ndarray):
    """An array of them, whose type would be `kind`."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]
    kind: np.dtype

    def __array_finalize__(self, source: Any) -> None:
        self.kind = getattr(source, "kind", FLOAT)

    @property
    def dtype(self) -> np.dtype:
        """The user's code is told `kind`. NumPy's and ours must make room for objects."""
        caller = sys._getframe(1).f_globals.get("__name__") or ""
        return np.dtype(object) if caller.startswith(("numpy.", "neurosee.system.tracing.")) else self.kind

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        kind = self.kind if np.dtype(dtype) == object else checked_kind(dtype)
        return self if kind == self.kind and not options.get("copy", True) else symbolic(converted(self, kind), kind)

    def __SX__(self) -> SX:
        return FOREIGN["to_casadi"](self)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        return np.ndarray.mean(self.astype(float), *arguments, **options)

    def dot(self, *arguments: Any, **options: Any) -> Any:
        return np.dot(self, *arguments, **options)

    def choose(self, *arguments: Any, **options: Any) -> Any:
        refuse("`choose` is not traced")

    def item(self, *index: Any) -> Any:
        return as_symbol(super().item(*index), self.kind).as_native()

    def tolist(self) -> Any:
        return [row.tolist() if self.ndim > 1 else row.as_native() for row in self] if self.ndim else self.item()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(_decided(key))
        return found if isinstance(found, np.ndarray) else as_symbol(found, self.kind)

    def __setitem__(self, key: Any, value: Any) -> None:
        entries = converted(value, self.kind)
        super().__setitem__(_decided(key), entries if entries.ndim else entries[()])


def _decided(key: Any) -> Any:
    """A mask of symbols as booleans."""
    if isinstance(key, tuple):
        return tuple(map(_decided, key))
    if isinstance(key, Symbols) and key.kind != BOOL:
        refuse("it takes an index from a value")
    return converted(key).astype(bool) if isinstance(key, Symbols) else key
