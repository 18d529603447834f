"""Numbers that record what is done to them, and arrays of them that NumPy takes for its own."""

import operator
from collections.abc import Callable
from contextvars import ContextVar
from functools import reduce
from typing import Any

import casadi
import numpy as np
from casadi import SX

# Answers `if` on a symbol. `trace.traced` sets it, and runs the function once for each way through.
decide: ContextVar[Callable[[SX], bool]] = ContextVar("decide")
_TESTS = (casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE, casadi.OP_NOT, casadi.OP_AND, casadi.OP_OR)


def expression(value: Any) -> SX:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.expression if isinstance(value, Symbol) else SX(float(value))


def _truth(a: SX) -> SX:
    """0 or 1."""
    return a if a.op() in _TESTS else a != 0


def _where(condition: SX, a: Any, b: Any) -> SX:
    return casadi.if_else(_truth(condition), a, b)


def _maximum(a: SX, b: SX) -> SX:
    for one, other in ((a, b), (b, a)):
        if one.is_constant() and float(one) == -np.inf:
            return other
    return casadi.fmax(a, b)


def _minimum(a: SX, b: SX) -> SX:
    return -_maximum(-a, -b)


def _power(a: SX, b: SX) -> SX:
    return a**b if b.is_constant() else casadi.exp(b * casadi.log(a))


def _arcsin(a: SX) -> SX:
    return 2 * casadi.atan(a / (1 + casadi.sqrt(1 - a * a)))


def _arctan2(y: SX, x: SX) -> SX:
    steep = _where(y != 0, casadi.sign(y) * np.pi / 2 - casadi.atan(x / y), np.pi * (x < 0))
    return _where(x > 0, casadi.atan(y / x), steep)


# By the names of NumPy's ufuncs. Rare ones are spelled in common ones, so that few operations need bounds on sets.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "sign", "floor")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "reciprocal": lambda a: 1 / a,
    "square": lambda a: a * a,
    "power": _power,
    "float_power": _power,
    "absolute": casadi.fabs,
    "fabs": casadi.fabs,
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": _maximum,
    "fmin": _minimum,
    "clip": lambda a, low, high: _minimum(_maximum(a, low), high),
    "ceil": lambda a: -casadi.floor(-a),
    "remainder": lambda a, b: a - b * casadi.floor(a / b),
    "floor_divide": lambda a, b: casadi.floor(a / b),
    "copysign": lambda a, b: _where(b < 0, -casadi.fabs(a), casadi.fabs(a)),
    "heaviside": lambda a, b: _where(a == 0, b, a > 0),
    "hypot": lambda a, b: casadi.sqrt(a * a + b * b),
    "arctan": casadi.atan,
    "arctan2": _arctan2,
    "arcsin": _arcsin,
    "arccos": lambda a: np.pi / 2 - _arcsin(a),
    "sinh": lambda a: (casadi.exp(a) - casadi.exp(-a)) / 2,
    "cosh": lambda a: (casadi.exp(a) + casadi.exp(-a)) / 2,
    "expm1": lambda a: casadi.exp(a) - 1,
    "log1p": lambda a: casadi.log(1 + a),
    "log10": lambda a: casadi.log(a) / np.log(10),
    "log2": lambda a: casadi.log(a) / np.log(2),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / np.pi)),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: casadi.logic_and(_truth(a), _truth(b))),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: casadi.logic_or(_truth(a), _truth(b))),
    **dict.fromkeys(("logical_not", "invert"), lambda a: casadi.logic_not(_truth(a))),
}


def _plain(value: Any) -> Any:
    """The same, in a form that NumPy does not hand back to us."""
    if isinstance(value, Symbol):
        return np.array([value], object).reshape(())
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) if isinstance(item, np.ndarray | list | tuple) else item for item in value)
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def symbolic(value: Any) -> Any:
    """Arrays of objects as `Symbols`."""
    if isinstance(value, list | tuple):
        return type(value)(map(symbolic, value))
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _elementwise(operation: Callable[..., SX], count: int) -> np.ufunc:
    return np.frompyfunc(lambda *values: Symbol(operation(*map(expression, values))), count, 1, identity=None)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    options.pop("dtype", None)
    if ufunc.__name__ not in OPERATIONS and ufunc is not np.matmul:
        raise TypeError(f"np.{ufunc.__name__} is not among the operations that are traced")
    function = ufunc if ufunc is np.matmul else _elementwise(OPERATIONS[ufunc.__name__], ufunc.nin)
    result = symbolic(getattr(function, method)(*map(_plain, inputs), **options))
    if out is None:
        return result
    if out[0].dtype != object:  # `total += symbols` on an array of floats: the name is bound to what we return
        return result
    out[0][...] = result
    return out[0]


def _norm(a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 1, 2, np.inf) or (ord is not None and axis is None and np.ndim(a) > 1):
        raise TypeError("only the 1-, 2- and ∞-norms of vectors are traced")
    if ord in (None, 2):
        return np.sqrt((a * a).sum(axis, keepdims=keepdims))
    return (np.sum if ord == 1 else np.max)(abs(a), axis, keepdims=keepdims)


def _inverse(a: Any) -> Any:
    """By cofactors, which need no pivot."""
    result = np.empty(a.shape, object)
    for index in np.ndindex(a.shape[:-2]):
        inverse = casadi.inv_minor(casadi.blockcat([list(map(expression, row)) for row in _plain(a)[index]]))
        result[index] = [[Symbol(inverse[i, j]) for j in range(a.shape[-1])] for i in range(a.shape[-1])]
    return symbolic(result)


def _solve(a: Any, b: Any) -> Any:
    return (_inverse(a) if a.dtype == object else np.linalg.inv(a)) @ b


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    pieces = zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True)
    return sum(((np.clip(x, x0, x1) - x0) * ((y1 - y0) / (x1 - x0)) for x0, x1, y0, y1 in pieces), fp[0])


def where(*values: Any) -> Any:
    return symbolic(_elementwise(_where, 3)(*map(_plain, values)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


_FUNCTIONS: dict[Callable, Callable] = {
    np.where: where,
    np.clip: _clip,
    np.select: lambda tests, choices, default=0: reduce(
        lambda rest, pair: where(*pair, rest), reversed(list(zip(tests, choices, strict=True))), default
    ),
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.linalg.inv: _inverse,
    np.linalg.solve: _solve,
}


def _function(self: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **options)
    if options.get("dtype") is not None and np.issubdtype(options["dtype"], np.floating):
        options = options | {"dtype": object}
    arguments = tuple(symbolic(_plain(item)) if isinstance(item, Symbol) else item for item in arguments)
    return symbolic(function._implementation(*arguments, **options))


class Symbol:
    """One number."""

    __array_ufunc__, __array_function__ = _ufunc, _function
    shape, ndim, size = (), 0, 1

    def __init__(self, value: SX) -> None:
        self.expression = value

    def __bool__(self) -> bool:
        return bool(float(self.expression)) if self.expression.is_constant() else decide.get()(_truth(self.expression))

    def __float__(self) -> float:
        if not self.expression.is_constant():
            raise TypeError("it turns a value into a float, or hands it to compiled code")
        return float(self.expression)


def _method(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    return lambda *values: ufunc(*(values[::-1] if reflected else values))


_BINARY: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
}
_BINARY |= {"mod": np.remainder, "floordiv": np.floor_divide, "and": np.bitwise_and, "or": np.bitwise_or}
_OTHERS = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert, "eq": np.equal}
_OTHERS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "ne": np.not_equal}
for _name, _operation in (_BINARY | _OTHERS).items():
    setattr(Symbol, f"__{_name}__", _method(_operation))
for _name, _operation in _BINARY.items():
    setattr(Symbol, f"__r{_name}__", _method(_operation, reflected=True))
for _name in OPERATIONS:  # on a plain array of objects, np.sin calls each one's `sin`
    setattr(Symbol, _name, _method(getattr(np, _name)))


class Symbols(np.ndarray):
    """An array of them."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if not np.issubdtype(dtype, np.floating):
            raise TypeError(f"it converts values to {np.dtype(dtype)}")
        return self.copy()

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_decided(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(_decided(key), value)


def _decided(key: Any) -> Any:
    """A mask of symbols as booleans."""
    if isinstance(key, tuple):
        return tuple(map(_decided, key))
    return _plain(key).astype(bool) if isinstance(key, Symbols) else key
