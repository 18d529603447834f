"""A node of a graph as a weighted sum of others."""

import math
from collections import defaultdict

from neurosee.sets import operations as op
from neurosee.sets.operations import Node

Sum = dict[int, float]  # a weight for each node, and under `ONE` a constant
ONE = -1


def as_sum(nodes: list[Node], node: int, shifts: bool = True, most_terms: int = 4096) -> Sum:
    """Without `shifts`, a value plus a constant is left as one node."""
    total, pending = defaultdict[int, float](float), [(node, 1.0)]
    for _ in range(most_terms):
        if not pending:
            return {term: weight for term, weight in total.items() if weight}
        node, weight = pending.pop()
        operation, operands, number = nodes[node]
        shifted = any(nodes[operand][0] == op.CONSTANT for operand in operands)
        if operation == op.CONSTANT:
            total[ONE] += weight * number
        elif operation == op.SCALE:
            pending.append((operands[0], weight * number))
        elif operation in (op.ADD, op.SUBTRACT) and (shifts or not shifted):
            pending += [(operands[0], weight), (operands[1], weight if operation == op.ADD else -weight)]
        else:
            total[node] += weight
    return {ONE: math.nan}  # too long to follow, and NaN passes no test
