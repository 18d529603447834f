"""A CasADi graph as a list of simple instructions, run on whole batches.

CasADi's own machine takes one point at a time, and knows nothing of sets.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import casadi
import numpy as np

from neurosee.base.native import library
from neurosee.sets.domains import defined_powers
from neurosee.sets.graph import nodes_of
from neurosee.sets.operations import CONSTANT, INPUT, JUMPS, LINEAR, MAXIMUM, TABLE, TABLES, Node
from neurosee.sets.ranges import Box
from neurosee.sets.tables import interpolant, table_numbered
from neurosee.sets.unknowns import UNKNOWNS, unknowns_in

_MOST_SLOTS = 2**16
_INSTRUCTION = np.dtype(
    [("operation", "u1"), ("tight", "u1"), ("defined", "u1"), ("slots", "u2", 4), ("number", "f8")], align=True
)


@dataclass(frozen=True, eq=False)
class Tape:
    """A row of `code` is an operation, the slot that it writes and the three that it reads. It has one of `numbers`."""

    code: np.ndarray
    numbers: np.ndarray
    defined: np.ndarray  # for each row, whether it is a power whose base is known not to be negative
    outputs: np.ndarray  # their slots
    unknowns: range = range(0)  # the inputs that stand for `UNKNOWNS`. They come last, and no caller gives them
    tables: tuple[np.ndarray, ...] = ()  # as in `tables.py`. A row that looks one up has its place as its number

    @classmethod
    def of(cls, inputs: casadi.SX, outputs: casadi.SX, domain: Box | None = None) -> Self:
        """With a `domain`, its bounds on a set hold only at the points that are in both."""
        used, first = unknowns_in(outputs), inputs.numel()
        nodes, results = nodes_of(casadi.vertcat(inputs, *(UNKNOWNS[place] for place in used)), outputs)
        unknowns = range(first, first + len(used)) if used else range(0)
        if domain is not None and unknowns:
            domain = _padded(domain[0], unknowns, -1), _padded(domain[1], unknowns, 1)
        kept, code, slots = _in_slots(nodes, results)
        if code[:, 1].max(initial=0) >= _MOST_SLOTS:
            raise TypeError(f"it keeps over {_MOST_SLOTS:,} values at once")
        defined = np.isin(kept, defined_powers(nodes, kept, results, domain))
        numbers, lookups = np.array([nodes[node][2] for node in kept], float), np.isin(code[:, 0], TABLES)
        places = {number: place for place, number in enumerate(dict.fromkeys(numbers[lookups].tolist()))}
        numbers[lookups] = [places[number] for number in numbers[lookups].tolist()]
        return cls(code, numbers, defined, slots, unknowns, tuple(map(table_numbered, places)))

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty((0, 5), int), np.empty(0), np.empty(0, bool), np.empty(0, np.uint16))

    @cached_property
    def jumps(self) -> bool:
        """Whether it has an operation that is not continuous."""
        return bool(np.isin(self.code[:, 0], JUMPS).any())

    @cached_property
    def curved(self) -> int:
        """How many of its rows are not linear."""
        return int(np.isin(self.code[:, 0], LINEAR, invert=True).sum())

    @cached_property
    def slots(self) -> int:
        return 1 + int(self.code[:, 1].max(initial=0))

    @cached_property
    def inputs(self) -> int:
        """How many it needs."""
        return 1 + int(self.numbers[self.code[:, 0] == INPUT].max(initial=-1))

    def has_kinks_in(self, variables: int) -> bool:
        """Whether the first inputs reach an operation that is not smooth."""
        moves: dict[int, bool] = {}
        for (operation, out, *operands), number in zip(self.code.tolist(), self.numbers.tolist(), strict=True):
            if operation in (INPUT, CONSTANT):
                moves[out] = operation == INPUT and number < variables
            else:
                moves[out] = any(moves[slot] for slot in operands)
            if moves[out] and operation in (MAXIMUM, TABLE, *JUMPS):
                return True
        return False

    def reads(self, index: int) -> bool:
        return bool(((self.code[:, 0] == INPUT) & (self.numbers == index)).any())

    def with_unknowns(self, z: np.ndarray, value: float) -> np.ndarray:
        """The inputs on the last axis of `z`, and then this value for each unknown."""
        return _padded(z, self.unknowns, value) if self.unknowns else z

    @property
    def tight(self) -> list[bool]:
        """For each row, whether the radius of its result matters beyond the rounding."""
        wanted, tight = set(self.outputs.tolist()), []
        for operation, out, *operands in self.code.tolist()[::-1]:
            tight.append(out in wanted)
            wanted.discard(out)
            wanted.update(() if operation in LINEAR else operands)
        return tight[::-1]

    @cached_property
    def instructions(self) -> np.ndarray:
        """As the C reads them, with the tables after the last."""
        data = [np.append([table.shape[1], np.abs(table[1]).max()], table) for table in self.tables]
        firsts, lookups = np.cumsum([len(self.code), *map(len, data)]), np.flatnonzero(np.isin(self.code[:, 0], TABLES))
        rows = np.zeros(firsts[-1], _INSTRUCTION)
        own, rows["number"] = rows[: len(self.code)], np.concatenate([self.numbers, *data])
        own["operation"], own["slots"] = self.code[:, 0], self.code[:, 1:]
        own["tight"], own["defined"] = self.tight, self.defined
        own["number"][lookups] = firsts[self.numbers[lookups].astype(int)] - lookups
        return rows

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Shape (batch, inputs) to (batch, outputs)."""
        result = np.empty((len(z), len(self.outputs)))
        self.run("evaluate", self.with_unknowns(z, 0), result)
        return result

    def run(self, function: str, z: np.ndarray, *rest: int | np.ndarray) -> None:
        """Call a function of `c/batch.c`."""
        z = np.ascontiguousarray(z, float)
        if z.ndim != 2 or z.shape[1] < self.inputs:
            raise ValueError(f"a tape of {self.inputs} inputs was given the shape {z.shape}")
        compiled = library("sets")
        more = [compiled.pointer(each) if isinstance(each, np.ndarray) else each for each in rest]
        if not getattr(compiled.functions, function)(self._header, compiled.pointer(z), *z.shape, *more):
            raise MemoryError

    @cached_property
    def _header(self) -> Any:
        return library("sets").ffi.from_buffer("void *", headers_of([self]))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not keep the addresses in `_header`."""
        return _unpickled, (self.code, self.numbers, self.defined, self.outputs, self.unknowns, self.tables)


@dataclass(frozen=True, eq=False)
class Tapes(Tape):
    """Several, one after another, for C that runs each by itself. They use the same slots."""

    parts: tuple[Tape, ...] = ()

    @classmethod
    @lru_cache(8)  # a search builds many kernels with one constraint
    def of_all(cls, parts: tuple[Tape, ...]) -> Self:
        names, every = ("code", "numbers", "defined", "outputs"), (Tape.empty(), *parts)
        code, numbers, defined, outputs = (np.concatenate([getattr(part, name) for part in every]) for name in names)
        firsts = np.cumsum([0, *(len(part.tables) for part in every)])[:-1]
        numbers += np.isin(code[:, 0], TABLES) * np.repeat(firsts, [len(part.code) for part in every])
        return cls(code, numbers, defined, outputs, tables=sum((part.tables for part in parts), ()), parts=parts)

    @property
    def tight(self) -> list[bool]:
        return [row for part in self.parts for row in part.tight]


def headers_of(tapes: Iterable[Tape]) -> np.ndarray:
    """An array of `c/batch.c`'s Tape. It holds addresses, so the tapes must outlive it."""
    rows = [(t.instructions.ctypes.data, t.outputs.ctypes.data, len(t.code), len(t.outputs), t.slots) for t in tapes]
    return np.array(rows, np.int64)


def _unpickled(*fields: Any) -> Tape:
    """The graph that came with it may call its tables."""
    for table in (tape := Tape(*fields)).tables:
        interpolant(table)
    return tape


def _padded(z: np.ndarray, unknowns: range, value: float) -> np.ndarray:
    return np.concatenate([z[..., : unknowns.start], np.full((*z.shape[:-1], len(unknowns)), value)], -1)


def _in_slots(nodes: list[Node], results: list[int]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The nodes that the results need, their code, and the results' slots. A slot is free after its last reader."""
    last_read = dict.fromkeys(results, len(nodes))
    for node in reversed(range(len(nodes))):
        for operand in nodes[node][1] if node in last_read else ():
            last_read.setdefault(operand, node)
    slot, free, used, code = dict[int, int](), list[int](), 0, []
    for node in sorted(last_read):
        operation, operands, _ = nodes[node]
        slot[node], used = (free.pop(), used) if free else (used, used + 1)
        padded = (*operands, *[operands[0] if operands else node] * 3)[:3]
        code.append([operation, slot[node], *(slot[operand] for operand in padded)])
        free += [slot[operand] for operand in set(operands) if last_read[operand] == node]
    return sorted(last_read), np.array(code, int).reshape(-1, 5), np.array([slot[node] for node in results], np.uint16)
