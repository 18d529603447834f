"""Keeps in a trace the places where its function is undefined.

CasADi simplifies as it builds: √x² becomes x, and 0 · log x becomes 0, where NumPy gives NaN. So each value carries its
`hazards`, the nodes that it came from which are not defined everywhere. One that is no longer in the graph is put back,
in a term that is NaN where it is, and zero elsewhere.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import casadi
from casadi import SX

Hazards = dict[int, SX]  # by their hashes
_PARTIAL = {"sqrt", "log", "log1p", "log10", "log2", "arcsin", "arccos", "arccosh", "arctanh", "power", "float_power"}
_DIVIDING = {"divide", "reciprocal", "remainder", "fmod", "floor_divide"}


def hazards_in(nodes: Iterable[SX]) -> Hazards:
    return {node.element_hash(): node for node in nodes if not (node.is_constant() and abs(float(node)) < math.inf)}


def hazards_of(ufunc: str, operands: Sequence[SX], result: SX) -> Hazards:
    """Those that this operation adds."""
    last = operands[-1]
    if ufunc in _DIVIDING and not (last.is_constant() and float(last)):
        kept = result.is_op(casadi.OP_DIV) and casadi.is_equal(result.dep(1), last)
        return hazards_in([result if kept else 1 / last])
    whole_power = "power" in ufunc and last.is_constant() and float(last) >= 0 and float(last) % 1 == 0
    return hazards_in([result]) if ufunc in _PARTIAL and not whole_power else {}


def lost(values: Sequence[SX], hazards: Hazards) -> Hazards:
    """Those that none of `values` always depends on. What is within a choice does not count."""
    if not hazards:
        return {}
    merged = casadi.vertsplit(casadi.densify(casadi.cse(casadi.vertcat(*values, *hazards.values()))))
    seen, pending = set[int](), merged[: len(values)]
    while pending:
        if (key := (node := pending.pop()).element_hash()) not in seen:
            seen.add(key)
            pending += [] if node.is_op(casadi.OP_IF_ELSE_ZERO) else map(node.dep, range(node.n_dep()))
    same = zip(hazards.items(), merged[len(values) :], strict=True)
    return {key: hazard for (key, hazard), node in same if node.element_hash() not in seen}


def restored(value: SX, hazards: Hazards) -> SX:
    terms = (
        casadi.fmax(casadi.sin(node) - 4, 0) if not node.is_constant() else SX(math.nan) for node in hazards.values()
    )
    return sum(terms, value)


def expressions_of(values: Sequence[Any]) -> list[SX]:
    """Of symbols, with each hazard that they have lost put back."""
    hazards = {key: hazard for value in values for key, hazard in value.hazards.items()}
    missing = lost([value.expression for value in values], hazards)
    return [restored(each.expression, {key: missing[key] for key in each.hazards if key in missing}) for each in values]
