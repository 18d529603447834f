"""Which powers of a graph never meet a negative base, whatever their inputs.

A bound on |x| or on x² + y² reaches below zero, where a root is undefined. It may be cut off at zero only if the value
itself cannot be negative. Three arguments show that: the range of each operation; a positive definite quadratic form;
and a condition such as that of `where(x > 0, sqrt(x), 0)`, without which the result is not used.
"""

import math
from collections import defaultdict

import numpy as np

from neurosee.sets import operations as op
from neurosee.sets.operations import Node
from neurosee.sets.sums import ONE, as_sum

Box = tuple[np.ndarray, np.ndarray]  # low and high
_Range = tuple[float, float]
_ANY = -math.inf, math.inf
_FIXED = {op.SIN: (-1.0, 1.0), op.COS: (-1.0, 1.0), op.STEP: (0.0, 1.0), op.SIGN_BIT: (0.0, 1.0)}
_FIXED[op.POWER] = 0.0, math.inf
_RISING = {op.EXP: np.exp, op.TANH: np.tanh, op.ATAN: np.arctan, op.FLOOR: np.floor}


def defined_powers(nodes: list[Node], kept: list[int], results: list[int], domain: Box | None) -> list[int]:
    """Among the nodes that are `kept`, for the `results`, at inputs in `domain`."""
    powers = [node for node in kept if nodes[node][0] in (op.POWER, op.RAISE)]
    if not powers:
        return []
    ranges, conditions = dict[int, _Range](), _conditions(nodes, kept, results)
    with np.errstate(all="ignore"):
        for node in kept:
            low, high = _range(nodes, node, ranges, domain)
            ranges[node] = (low, high) if low <= high else _ANY

    def never_negative(power: int) -> bool:
        base = nodes[power][1][0]
        if ranges[base][0] >= 0 or _is_definite(nodes, base):
            return True
        return any(_implies(nodes, *condition, base) for condition in conditions[power])

    return list(filter(never_negative, powers))


def _range(nodes: list[Node], node: int, ranges: dict[int, _Range], domain: Box | None) -> _Range:
    """Rounding is monotone, so this holds the value as it is computed."""
    operation, operands, number = nodes[node]
    (low, high), (least, most) = [*(ranges[operand] for operand in operands), _ANY, _ANY][:2]
    match operation:
        case op.INPUT if domain is not None:
            return float(domain[0][int(number)]), float(domain[1][int(number)])
        case op.CONSTANT:
            return number, number
        case op.ADD:
            return low + least, high + most
        case op.SUBTRACT:
            return low - most, high - least
        case op.SCALE | op.MULTIPLY:
            factors = (number,) if operation == op.SCALE else (least, most)
            corners = [end * factor if end and factor else 0.0 for end in (low, high) for factor in factors]
            return min(corners), max(corners)
        case op.SQUARE:
            nearest, furthest = max(low, -high, 0.0), max(-low, high)
            return nearest * nearest, furthest * furthest
        case op.MAXIMUM:
            is_size = nodes[operands[1]] == (op.SCALE, operands[:1], -1.0)
            return max(low, least, 0.0 if is_size else -math.inf), max(high, most)
        case op.SELECT:
            return min(low, least), max(high, most)
        case op.INVERSE | op.RAISE if low >= 0:
            return 0.0, math.inf
    if operation in _RISING:
        return float(_RISING[operation](low)), float(_RISING[operation](high))
    return _FIXED.get(operation, _ANY)


def _is_definite(nodes: list[Node], node: int) -> bool:
    terms, matrix = as_sum(nodes, node), defaultdict[tuple[int, int], float](float)
    if not terms.pop(ONE, 0) >= 0 or any(nodes[term][0] not in (op.MULTIPLY, op.SQUARE) for term in terms):
        return False
    for term, weight in terms.items():
        left, right = (as_sum(nodes, nodes[term][1][side], shifts=False) for side in (0, -1))
        for i in left:
            for j in right:
                matrix[i, j] += weight * left[i] * right[j]
    axes = sorted({axis for pair in matrix for axis in pair})
    form = np.array([[matrix[i, j] + matrix[j, i] for j in axes] for i in axes]).reshape(len(axes), len(axes))
    if not np.isfinite(form).all() or (np.diag(form) <= 0).any():
        return False
    unit = np.sqrt(np.diag(form))
    return bool((np.linalg.eigvalsh(form / np.outer(unit, unit)) > 1e-9).all())


def _conditions(nodes: list[Node], kept: list[int], results: list[int]) -> dict[int, frozenset[tuple[int, bool]]]:
    """For each node, the conditions and their values without which no result uses it."""
    needed = dict.fromkeys(results, frozenset[tuple[int, bool]]())
    for node in reversed(kept):
        operation, operands, _ = nodes[node]
        for place, operand in enumerate(operands):
            own = needed[node] | {(operands[2], place == 0)} if operation == op.SELECT and place < 2 else needed[node]
            needed[operand] = needed.get(operand, own) & own
    return needed


def _implies(nodes: list[Node], condition: int, value: bool, base: int) -> bool:
    """Whether `base` is at least zero wherever the condition has this value."""
    operation, operands, _ = nodes[condition]
    if operation == op.SUBTRACT and nodes[operands[0]] == (op.CONSTANT, (), 1.0):
        return _implies(nodes, operands[1], not value, base)
    if operation == (op.MULTIPLY if value else op.MAXIMUM):
        return any(_implies(nodes, operand, value, base) for operand in operands)
    if operation != op.STEP:
        return False
    known, wanted = as_sum(nodes, operands[0]), as_sum(nodes, base)
    known_shift, shift = known.pop(ONE, 0), wanted.pop(ONE, 0)
    if not known or known.keys() != wanted.keys():
        return False
    factor, *others = (wanted[term] / known[term] for term in known)
    return (factor > 0) == value and all(other == factor for other in others) and shift >= factor * known_shift
