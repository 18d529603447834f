"""A CasADi graph as a list of simple instructions, run on whole batches.

CasADi's own machine takes one point at a time, and knows nothing of sets.
"""

from dataclasses import dataclass
from typing import Self

import casadi
import numpy as np

from exact.resources import compiled

# Operations with one operand come after SELECT. STEP(a) is a > 0, and SELECT(a, b, c) is a where c is 1, else b.
INPUT, CONSTANT, ADD, SUBTRACT, MULTIPLY, MAXIMUM, SELECT, SCALE = range(8)
SQUARE, INVERSE, POWER, EXP, LOG, SIN, COS, TANH, ATAN, STEP, FLOOR = range(8, 19)
OPERATIONS: tuple[str, ...] = ("INPUT", "CONSTANT", "ADD", "SUBTRACT", "MULTIPLY", "MAXIMUM", "SELECT", "SCALE")
OPERATIONS += ("SQUARE", "INVERSE", "POWER", "EXP", "LOG", "SIN", "COS", "TANH", "ATAN", "STEP", "FLOOR")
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
ROWS = 64  # at a time: every live value stays in cache


@dataclass(frozen=True)
class Tape:
    """A row of `code` is an operation, the slot that it writes and the three that it reads. It has one of `numbers`."""

    code: np.ndarray
    numbers: np.ndarray
    outputs: np.ndarray  # their slots

    @classmethod
    def of(cls, inputs: casadi.SX, outputs: casadi.SX) -> Self:
        graph = casadi.Function("graph", [inputs], [casadi.densify(casadi.cse(outputs))])
        nodes, held, results = _Nodes(), dict[int, int](), [0] * outputs.numel()
        for k in range(graph.n_instructions()):
            kind, read, written = graph.instruction_id(k), graph.instruction_input(k), graph.instruction_output(k)
            if kind == casadi.OP_OUTPUT:
                results[written[1]] = held[read[0]]
            elif kind == casadi.OP_INPUT:
                held[written[0]] = nodes.add(INPUT, number=read[1])
            elif kind == casadi.OP_CONST:
                held[written[0]] = nodes.add(CONSTANT, number=graph.instruction_constant(k))
            else:
                held[written[0]] = nodes.spell(kind, *(held[slot] for slot in read))
        return cls(*nodes.in_slots(results))

    @property
    def jumps(self) -> bool:
        """Whether it has an operation that is not continuous."""
        return bool(np.isin(self.code[:, 0], (STEP, FLOOR)).any())

    def reads(self, index: int) -> bool:
        return bool(((self.code[:, 0] == INPUT) & (self.numbers == index)).any())

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Shape (batch, inputs) to (batch, outputs)."""
        return run_code(self.code, self.numbers, self.outputs, np.ascontiguousarray(z, float))


class _Nodes:
    """The graph in the tape's own operations, each distinct one once."""

    def __init__(self) -> None:
        self._list: list[tuple[int, tuple[int, ...], float]] = []
        self._index: dict[tuple[int, tuple[int, ...], float], int] = {}

    def add(self, operation: int, *operands: int, number: float = 0.0) -> int:
        node = operation, operands, number
        if node not in self._index:
            self._index[node] = len(self._list)
            self._list.append(node)
        return self._index[node]

    def _constant(self, node: int) -> float | None:
        return self._list[node][2] if self._list[node][0] == CONSTANT else None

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
        (one, first, _), (other, second, _) = self._list[a], self._list[b]
        gated = one == other == SELECT and self._constant(first[1]) == self._constant(second[1]) == 0
        if gated and (second[2] == self._not(first[2]) or first[2] == self._not(second[2])):
            return self.add(SELECT, first[0], second[0], first[2])
        return None

    def _share(self, a: int, total: int) -> int | None:
        """CasADi's slope of a minimum is (x <= y) / ((x <= y) + (y <= x)), whose divisor a bound would let be zero."""
        operation, terms, _ = self._list[total]
        if operation != ADD or a not in terms:
            return None
        b, node = terms[1 - terms.index(a)], a
        for wanted in (SUBTRACT, STEP):
            if self._list[node][0] != wanted:
                return None
            node = self._list[node][1][-1]
        if self._list[node][0] != SUBTRACT:
            return None
        x, y = self._list[node][1]
        if (a, b) != (self._not(self._less(y, x)), self._not(self._less(x, y))):
            return None
        return self.add(SCALE, self.add(ADD, a, self._not(b)), number=0.5)

    def spell(self, kind: int, a: int, b: int = -1) -> int:
        if kind == casadi.OP_ADD and (choice := self._choice(a, b)) is not None:
            return choice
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

    def in_slots(self, results: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes that the results need, in slots that are used again once their last reader is done."""
        last_read = dict.fromkeys(results, len(self._list))
        for node in reversed(range(len(self._list))):
            for operand in self._list[node][1] if node in last_read else ():
                last_read.setdefault(operand, node)
        slot, free, used, code, numbers = dict[int, int](), list[int](), 0, [], []
        for node in sorted(last_read):
            operation, operands, number = self._list[node]
            slot[node], used = (free.pop(), used) if free else (used, used + 1)
            code.append([operation, slot[node], *(slot[operand] for operand in (*operands, node, node, node)[:3])])
            numbers.append(number)
            free += [slot[operand] for operand in set(operands) if last_read[operand] == node]
        return np.array(code), np.array(numbers, float), np.array([slot[node] for node in results])


@compiled(nogil=True, error_model="numpy", inline="always")
def curve(operation: int, a: float, number: float) -> float:
    """The operations of one operand from INVERSE on."""
    if operation == INVERSE:
        return 1 / a
    if operation == POWER:
        return np.sqrt(a) if number == 0.5 else a**number
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    if operation == STEP:
        return 1.0 if a > 0 else 0.0
    if operation == EXP:
        return np.exp(a)
    if operation == LOG:
        return np.log(a)
    if operation == TANH:
        return np.tanh(a)
    return np.arctan(a) if operation == ATAN else np.floor(a)


@compiled(nogil=True, error_model="numpy", inline="always")
def apply(operation: int, number: float, values: np.ndarray, out: int, a: int, b: int, c: int, rows: int) -> None:
    """One instruction other than INPUT, on the first `rows` columns of `values`."""
    if operation == SCALE:
        for row in range(rows):
            values[out, row] = number * values[a, row]
    elif operation == ADD:
        for row in range(rows):
            values[out, row] = values[a, row] + values[b, row]
    elif operation in (MULTIPLY, SQUARE):
        other = a if operation == SQUARE else b
        for row in range(rows):
            values[out, row] = values[a, row] * values[other, row]
    elif operation == SUBTRACT:
        for row in range(rows):
            values[out, row] = values[a, row] - values[b, row]
    elif operation == CONSTANT:
        for row in range(rows):
            values[out, row] = number
    elif operation == MAXIMUM:
        for row in range(rows):
            values[out, row] = np.maximum(values[a, row], values[b, row])
    elif operation == SELECT:
        for row in range(rows):
            values[out, row] = values[a, row] if values[c, row] != 0 else values[b, row]
    else:
        for row in range(rows):
            values[out, row] = curve(operation, values[a, row], number)


@compiled(nogil=True, error_model="numpy")
def run_code(code: np.ndarray, numbers: np.ndarray, outputs: np.ndarray, z: np.ndarray) -> np.ndarray:
    values, result = np.empty((code[:, 1].max() + 1, ROWS)), np.empty((len(z), len(outputs)))
    for begin in range(0, len(z), ROWS):
        rows = min(ROWS, len(z) - begin)
        for k in range(len(code)):
            if code[k, 0] == INPUT:
                for row in range(rows):
                    values[code[k, 1], row] = z[begin + row, int(numbers[k])]
            else:
                apply(code[k, 0], numbers[k], values, code[k, 1], code[k, 2], code[k, 3], code[k, 4], rows)
        for row in range(rows):
            for output in range(len(outputs)):
                result[begin + row, output] = values[outputs[output], row]
    return result
