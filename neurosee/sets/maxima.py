"""An expression as the largest of several, so that each can be bounded by itself."""

from collections.abc import Iterator

import casadi

from neurosee.sets.tape import Tape

_MOST_VISITS, _DEEPEST = 4096, 256  # a graph's paths can be far more than its nodes


def terms_of_maximum(value: casadi.SX) -> list[casadi.SX]:
    """Expressions whose largest is `value`. It may be the only one."""
    return _terms(value, 1, 0, iter(range(max(_MOST_VISITS, 4 * casadi.n_nodes(value)))))


def _terms(value: casadi.SX, sign: int, depth: int, visits: Iterator[int]) -> list[casadi.SX]:
    """With a negative `sign`, those whose least it is."""
    if depth > _DEEPEST or not value.n_dep() or next(visits, None) is None:
        return [value]
    first, last = value.dep(0), value.dep(value.n_dep() - 1)

    def terms(operand: casadi.SX, factor: int = 1) -> list[casadi.SX]:
        return _terms(operand, sign * factor, depth + 1, visits)

    found = [value]
    if value.is_op(casadi.OP_FMAX) and sign > 0:
        found = [term for operand in _operands_of_maximum(value) for term in terms(operand)]
    elif value.is_op(casadi.OP_FABS) and sign > 0:
        found = terms(first) + [-term for term in terms(first, -1)]
    elif value.is_op(casadi.OP_NEG):
        found = [-term for term in terms(first, -1)]
    elif value.is_op(casadi.OP_SQRT):
        # The root of a maximum is defined where any term's is, so a term that may be negative cannot stand alone.
        if len(bases := terms(first)) > 1 and (sign < 0 or all(map(_has_root, bases))):
            found = [casadi.sqrt(base) for base in bases]
    elif value.is_op(casadi.OP_MUL) and (first.is_constant() or last.is_constant()):
        number, other = (first, last) if first.is_constant() else (last, first)
        found = [number * term for term in terms(other, 1 if float(number) > 0 else -1)]
    elif value.is_op(casadi.OP_ADD) or value.is_op(casadi.OP_SUB):
        factor, left = 1 if value.is_op(casadi.OP_ADD) else -1, terms(first)
        right = terms(last, factor) if len(left) == 1 else [last]
        found = [one + factor * other for one in left for other in right]
    return found if len(found) > 1 else [value]


def _has_root(value: casadi.SX) -> bool:
    """Whether it is known never to be negative."""
    if value.is_constant():
        return float(value) >= 0
    root = casadi.sqrt(value)  # which CasADi may simplify, as it does that of a square
    return not root.is_op(casadi.OP_SQRT) or bool(Tape.of(casadi.vertcat(*casadi.symvar(root)), root).defined[-1])


def _operands_of_maximum(value: casadi.SX) -> list[casadi.SX]:
    """From left to right, and each once. A loop's running maximum is as deep as it is long, so this does not recur."""
    operands, pending, seen = [], [value], set()
    while pending:
        if (key := (node := pending.pop()).element_hash()) in seen:
            continue
        seen.add(key)
        if node.is_op(casadi.OP_FMAX):
            pending += [node.dep(1), node.dep(0)]
        else:
            operands.append(node)
    return operands
