"""Tables in a CasADi graph. A table is linear between its points and level beyond them, as `np.interp` has it.

In the graph a table is one call of an interpolant, whose name says which table it is.
"""

import hashlib
import re

import casadi
import numpy as np

_NAME = re.compile(r"((?:fwd1|adj1)_wrap_)?neurosee_table_(\d+)")
_TABLES: dict[int, tuple[np.ndarray, casadi.Function]] = {}


def interpolant(table: np.ndarray) -> casadi.Function:
    """`table` has the rising points as its first row, and their values as its second."""
    # It is the same in every process, and exact as a float.
    number = int(hashlib.sha256(table.tobytes()).hexdigest()[:13], 16)
    if number not in _TABLES:
        points, values = table
        beyond = 1 + np.abs(points).max()  # an interpolant goes on along its first and last pieces
        grid = np.concatenate([[points[0] - beyond], points, [points[-1] + beyond]])
        name = f"neurosee_table_{number}"
        _TABLES[number] = table, casadi.interpolant(name, "linear", [grid], np.pad(values, 1, "edge"))
    return _TABLES[number][1]


def table_called(function: casadi.Function) -> tuple[int, bool] | None:
    """Its number, and whether the call gives its slope times the last operand, and not its value."""
    found = _NAME.fullmatch(function.name())
    return None if found is None else (int(found[2]), found[1] is not None)


def table_numbered(number: float) -> np.ndarray:
    return _TABLES[int(number)][0]
