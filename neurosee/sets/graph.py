"""A CasADi graph in the operations of a tape."""

import math
from functools import cache

import casadi

from neurosee.sets.operations import (
    ADD,
    ATAN,
    CONSTANT,
    COS,
    EXP,
    FLOOR,
    INPUT,
    INVERSE,
    LOG,
    MAXIMUM,
    MULTIPLY,
    POWER,
    RAISE,
    SCALE,
    SELECT,
    SIGN_BIT,
    SIN,
    SQUARE,
    STEP,
    SUBTRACT,
    TABLE,
    TABLE_SLOPE,
    TANH,
    Node,
)
from neurosee.sets.sums import as_sum
from neurosee.sets.tables import table_called

_FEW_TERMS = 32
_DIRECT = {
    casadi.OP_ADD: ADD,
    casadi.OP_SUB: SUBTRACT,
    casadi.OP_FMAX: MAXIMUM,
    casadi.OP_OR: MAXIMUM,
    casadi.OP_AND: MULTIPLY,
    casadi.OP_SQ: SQUARE,
    casadi.OP_INV: INVERSE,
    casadi.OP_EXP: EXP,
    casadi.OP_LOG: LOG,
    casadi.OP_SIN: SIN,
    casadi.OP_COS: COS,
    casadi.OP_TANH: TANH,
    casadi.OP_ATAN: ATAN,
    casadi.OP_FLOOR: FLOOR,
}


def nodes_of(inputs: casadi.SX, outputs: casadi.SX) -> tuple[list[Node], list[int]]:
    """The nodes, each after those that it reads; and which of them are the outputs."""
    graph = casadi.Function("graph", [inputs], [casadi.densify(casadi.cse(outputs))])
    nodes, held, results = _Nodes(), dict[int, int](), [0] * outputs.numel()
    expressions = cache(graph.instructions_sx)
    for k in range(graph.n_instructions()):
        kind, read, written = graph.instruction_id(k), graph.instruction_input(k), graph.instruction_output(k)
        if kind == casadi.OP_OUTPUT:
            results[written[1]] = nodes.without_false_jumps(held[read[0]])
        elif kind == casadi.OP_INPUT:
            held[written[0]] = nodes.add(INPUT, number=read[1])
        elif kind == casadi.OP_CONST:
            held[written[0]] = nodes.add(CONSTANT, number=graph.instruction_constant(k))
        elif kind == casadi.OP_CALL:
            held[written[0]] = nodes.call(expressions()[k].which_function(), held[read[0]], held[read[-1]])
        else:
            held[written[0]] = nodes.spell(kind, *(held[slot] for slot in read))
    return nodes.all, results


class _Nodes:
    """The graph in the tape's own operations, each distinct one once."""

    def __init__(self) -> None:
        self.all: list[Node] = []
        self._index: dict[Node, int] = {}

    def add(self, operation: int, *operands: int, number: float = 0.0) -> int:
        node = operation, operands, number
        if node not in self._index:
            self._index[node] = len(self.all)
            self.all.append(node)
        return self._index[node]

    def _constant(self, node: int) -> float | None:
        return self.all[node][2] if self.all[node][0] == CONSTANT else None

    def _not(self, a: int) -> int:
        return self.add(SUBTRACT, self.add(CONSTANT, number=1.0), a)

    def _less(self, a: int, b: int) -> int:
        return self.add(STEP, self.add(SUBTRACT, b, a))

    def _negative(self, a: int) -> int:
        return self.add(SCALE, a, number=-1.0)

    def _product(self, a: int, b: int) -> int:
        for one, other in ((a, b), (b, a)):
            if (factor := self._constant(one)) is not None:
                return self.add(SCALE, other, number=factor)
        return self.add(MULTIPLY, a, b)

    def _choice(self, a: int, b: int) -> int | None:
        """CasADi writes a choice as the sum of two gated terms. Taken together, they have a far tighter bound."""
        (one, first, _), (other, second, _) = self.all[a], self.all[b]
        gated = one == other == SELECT and self._constant(first[1]) == self._constant(second[1]) == 0
        if gated and (second[2] == self._not(first[2]) or first[2] == self._not(second[2])):
            return self.add(SELECT, first[0], second[0], first[2])
        return None

    def without_false_jumps(self, node: int) -> int:
        """A choice such as where(d > 0, k d, 0) does not jump. As a maximum, its bounds show that."""
        operation, operands, _ = self.all[node]
        if operation != SELECT:
            return node
        a, b, condition = operands
        if self.all[condition][0] == SUBTRACT and self._constant(self.all[condition][1][0]) == 1:
            a, b, condition = b, a, self.all[condition][1][1]
        if self.all[condition][0] != STEP:
            return node
        switch = self.all[condition][1][0]
        gap, terms = (as_sum(self.all, each, most_terms=_FEW_TERMS) for each in (self.add(SUBTRACT, a, b), switch))
        factors = [gap[term] / terms[term] for term in terms] if terms and gap.keys() == terms.keys() else [math.nan]
        if not all(math.isclose(factor, factors[0], rel_tol=1e-14) for factor in factors):
            return node
        return self.add(ADD, b, self.add(SCALE, self.add(MAXIMUM, switch, self.add(CONSTANT)), number=factors[0]))

    def _share(self, a: int, total: int) -> int | None:
        """CasADi's slope of a minimum is (x <= y) / ((x <= y) + (y <= x)), whose divisor a bound would let be zero."""
        operation, terms, _ = self.all[total]
        if operation != ADD or a not in terms:
            return None
        b, node = terms[1 - terms.index(a)], a
        for wanted in (SUBTRACT, STEP):
            if self.all[node][0] != wanted:
                return None
            node = self.all[node][1][-1]
        if self.all[node][0] != SUBTRACT:
            return None
        x, y = self.all[node][1]
        if (a, b) != (self._not(self._less(y, x)), self._not(self._less(x, y))):
            return None
        return self.add(SCALE, self.add(ADD, a, self._not(b)), number=0.5)

    def call(self, function: casadi.Function, first: int, last: int) -> int:
        if (called := table_called(function)) is None:
            raise TypeError(f"CasADi's function {function.name()} has no bound on sets")
        number, is_slope = called
        value = self.add(TABLE_SLOPE if is_slope else TABLE, self.without_false_jumps(first), number=number)
        return self._product(value, last) if is_slope else value

    def spell(self, kind: int, a: int, b: int = -1) -> int:
        if kind == casadi.OP_ADD and (choice := self._choice(a, b)) is not None:
            return choice
        a, b = (self.without_false_jumps(operand) if operand >= 0 else operand for operand in (a, b))
        if kind in _DIRECT:
            return self.add(_DIRECT[kind], *((a, b) if _DIRECT[kind] < SELECT else (a,)))
        match kind:
            case casadi.OP_MUL:
                return self._product(a, b)
            case casadi.OP_DIV if divisor := self._constant(b):
                return self.add(SCALE, a, number=1 / divisor)
            case casadi.OP_DIV if (share := self._share(a, b)) is not None:
                return share
            case casadi.OP_DIV:
                return self._product(a, self.add(INVERSE, b))
            case casadi.OP_NEG:
                return self._negative(a)
            case casadi.OP_TWICE:
                return self.add(SCALE, a, number=2.0)
            case casadi.OP_SQRT:
                return self.add(POWER, a, number=0.5)
            case casadi.OP_POW | casadi.OP_CONSTPOW if (power := self._constant(b)) is not None and power % 1:
                return self.add(POWER, a, number=power)
            case casadi.OP_POW | casadi.OP_CONSTPOW:
                return self.add(RAISE, a, b)
            case casadi.OP_COPYSIGN:
                size = self.spell(casadi.OP_FABS, a)
                return self.add(SELECT, self._negative(size), size, self.add(SIGN_BIT, b))
            case casadi.OP_TAN:
                return self.add(MULTIPLY, self.add(SIN, a), self.add(INVERSE, self.add(COS, a)))
            case casadi.OP_FABS:
                return self.add(MAXIMUM, a, self._negative(a))
            case casadi.OP_SIGN:
                return self.add(SUBTRACT, self.add(STEP, a), self.add(STEP, self._negative(a)))
            case casadi.OP_LT:
                return self._less(a, b)
            case casadi.OP_LE:
                return self._not(self._less(b, a))
            case casadi.OP_NE | casadi.OP_EQ:
                differ = self.add(MAXIMUM, self._less(a, b), self._less(b, a))
                return differ if kind == casadi.OP_NE else self._not(differ)
            case casadi.OP_NOT:
                return self._not(a)
            case casadi.OP_IF_ELSE_ZERO:
                return self.add(SELECT, b, self.add(CONSTANT), a)
        raise TypeError(f"CasADi's operation {kind} has no bound on sets")
