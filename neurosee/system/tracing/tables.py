"""`np.interp` on symbols."""

from typing import Any

import casadi
import numpy as np

from neurosee.errors import TooLargeError
from neurosee.sets.tables import interpolant, table_called
from neurosee.system.tracing.symbols import FLOAT, FUNCTIONS, Symbol, converted, is_symbolic, refuse, symbolic

MAX_ROWS = 100_000
_FEW_ROWS = 8  # so many are terms of a sum, whose exact zeros and kinks the proofs can see


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if max(np.size(xp), np.size(fp)) > MAX_ROWS:
        raise TooLargeError(f"a table of np.interp may have {MAX_ROWS:,} rows at most")
    x, points, values = symbolic(converted(x, FLOAT), FLOAT), _as_numbers(xp), _as_numbers(fp)
    if period is not None:
        if points is None or values is None or is_symbolic(period):
            refuse("np.interp with a period is traced for a table of plain numbers alone")
        period, order = abs(period), np.argsort(points % abs(period))
        points = np.pad((points % period)[order], 1, "wrap") + period * np.r_[-1, 0 * points, 1]
        return _interp(x % period, points, np.pad(values[order], 1, "wrap"))
    if points is not None and not (np.diff(points) > 0).all():
        refuse("the points of np.interp must rise")
    if points is None or values is None or len(points) <= _FEW_ROWS or not np.isfinite([points, values]).all():
        inside = _term_by_term(x, *(symbolic(converted(each, FLOAT), FLOAT) for each in (xp, fp)))
    else:
        table = interpolant(np.array([points, values]))
        inside = symbolic(np.frompyfunc(lambda each: replayed(table, [each]), 1, 1)(converted(x)), FLOAT)
    inside = inside if left is None else np.where(x < xp[0], left, inside)
    return inside if right is None else np.where(x > xp[-1], right, inside)


def _as_numbers(given: Any) -> np.ndarray | None:
    """None if one of them varies."""
    if not is_symbolic(array := np.asanyarray(given)):
        return np.array(array, float)
    entries = converted(array, FLOAT)
    return entries.astype(float) if all(entry.is_constant for entry in entries.flat) else None


def _term_by_term(x: Any, xp: Any, fp: Any) -> Any:
    total = fp[0] + 0 * x
    for x0, x1, y0, y1 in zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True):
        if (width := x1 - x0).expression.is_constant() and not float(width.expression) > 0:
            refuse("the points of np.interp must rise")
        # Points that are parameters may fall out of order, and the root is undefined where they do.
        total = total + (np.clip(x, x0, x1) - x0) * ((y1 - y0) / width) + 0 * np.sqrt(width)
    return total


def replayed(function: casadi.Function, operands: list[Symbol]) -> Symbol:
    """A call in a CasADi graph."""
    if table_called(function) is None:
        refuse(f"it calls CasADi's {function.class_name()} {function.name()}: give a table as np.interp, in Python")
    (operand,) = operands
    if operand.expression.is_constant():
        return Symbol(casadi.SX(function(float(operand.expression))), FLOAT, operand.hazards)
    return Symbol(function(operand.expression), FLOAT, operand.hazards)


FUNCTIONS[np.interp] = _interp
