"""NumPy's ufuncs in CasADi. Rare ones are spelled in common ones, so that few operations need bounds on sets."""

import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from casadi import SX

_TESTS = (casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE, casadi.OP_NOT, casadi.OP_AND, casadi.OP_OR)


def truth(a: SX) -> SX:
    """0 or 1."""
    return a if a.op() in _TESTS else a != 0


def choose(condition: SX, a: Any, b: Any) -> SX:
    return casadi.if_else(truth(condition), a, b)


def truncated(a: SX) -> SX:
    return choose(a < 0, -casadi.floor(-a), casadi.floor(a))


def _maximum(a: SX, b: SX) -> SX:
    for one, other in ((a, b), (b, a)):
        if one.is_constant() and float(one) == -np.inf:
            return other
    return casadi.fmax(a, b)


def _minimum(a: SX, b: SX) -> SX:
    return -_maximum(-a, -b)


def _power(a: SX, b: SX) -> SX:
    return casadi.exp(b * casadi.log(a)) if a.is_constant() and float(a) > 0 else a**b


def _arcsin(a: SX) -> SX:
    return 2 * casadi.atan(a / (1 + casadi.sqrt(1 - a * a)))


def _arcsinh(a: SX) -> SX:
    """Its logarithm's argument loses its digits where `a` is far below zero."""
    root = casadi.sqrt(a * a + 1)
    return choose(a < -30, -casadi.log(root - a), casadi.log(root + a))


def _arctan2(y: SX, x: SX) -> SX:
    """Each of its two forms has a pole, well inside the other's sector."""
    radius, half_turn = casadi.sqrt(x * x + y * y), casadi.copysign(np.pi, y)
    behind = choose(
        radius > 0, half_turn - 2 * casadi.atan(y / (radius - x)), half_turn * (1 - casadi.copysign(1, x)) / 2
    )
    return choose(2 * x > casadi.fabs(y), casadi.atan(y / x), behind)


# Those that give booleans whatever they are given.
TESTS: dict[str, Callable[..., Any]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": lambda a, b: casadi.logic_and(truth(a), truth(b)),
    "logical_or": lambda a, b: casadi.logic_or(truth(a), truth(b)),
    "logical_xor": lambda a, b: truth(a) != truth(b),
    "logical_not": lambda a: casadi.logic_not(truth(a)),
}
# What these are where their result is a boolean. The bitwise ones are traced there alone.
ON_BOOLEANS = {"add": "logical_or", "maximum": "logical_or", "multiply": "logical_and", "minimum": "logical_and"}
ON_BOOLEANS |= {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")} | {"invert": "logical_not"}
UFUNCS: dict[str, Callable[..., Any]] = TESTS | {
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
    "trunc": truncated,
    "remainder": lambda a, b: a - b * casadi.floor(a / b),
    "fmod": lambda a, b: a - b * truncated(a / b),
    "floor_divide": lambda a, b: casadi.floor(a / b),
    "copysign": casadi.copysign,
    "heaviside": lambda a, b: choose(a == 0, b, a > 0),
    "hypot": lambda a, b: casadi.sqrt(a * a + b * b),
    "arctan": casadi.atan,
    "arctan2": _arctan2,
    "arcsin": _arcsin,
    "arccos": lambda a: np.pi / 2 - _arcsin(a),
    "sinh": lambda a: (casadi.exp(a) - casadi.exp(-a)) / 2,
    "cosh": lambda a: (casadi.exp(a) + casadi.exp(-a)) / 2,
    "arcsinh": _arcsinh,
    "arccosh": lambda a: 2 * casadi.log(casadi.sqrt((a + 1) / 2) + casadi.sqrt((a - 1) / 2)),
    "arctanh": lambda a: (casadi.log(1 + a) - casadi.log(1 - a)) / 2,
    "expm1": lambda a: casadi.exp(a) - 1,
    "log1p": lambda a: casadi.log(1 + a),
    "log10": lambda a: casadi.log(a) / np.log(10),
    "log2": lambda a: casadi.log(a) / np.log(2),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / np.pi)),
}
