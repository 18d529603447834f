"""Which powers of a graph never meet a negative base, whatever their inputs.

A bound on |x| or on x² + y² reaches below zero, where a root is undefined. It may be cut off at zero only if the value
itself cannot be negative. Three arguments show that: the range of each operation; a positive definite quadratic form;
and a condition such as that of `where(x > 0, sqrt(x), 0)`, without which the result is not used.
"""

from collections import defaultdict

import numpy as np

from neurosee.sets import operations as op
from neurosee.sets.operations import Node
from neurosee.sets.ranges import Box, ranges_of
from neurosee.sets.sums import ONE, as_sum


def defined_powers(nodes: list[Node], kept: list[int], results: list[int], domain: Box | None) -> list[int]:
    """Among the nodes that are `kept`, for the `results`, at inputs in `domain`."""
    powers = [node for node in kept if nodes[node][0] in (op.POWER, op.RAISE)]
    if not powers:
        return []
    ranges, conditions = ranges_of(nodes, kept, domain), _conditions(nodes, kept, results)

    def never_negative(power: int) -> bool:
        base = nodes[power][1][0]
        if ranges[base][0] >= 0 or _is_definite(nodes, base):
            return True
        return any(_implies(nodes, *condition, base) for condition in conditions[power])

    return list(filter(never_negative, powers))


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
