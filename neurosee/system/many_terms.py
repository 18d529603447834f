"""A constraint with many terms, such as one for each obstacle. A term is an output, or a term of its outermost max."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import casadi
import numpy as np

from neurosee.base.memo import remembered
from neurosee.errors import TooLargeError
from neurosee.sets.largest import Largest
from neurosee.sets.maxima import terms_of_maximum
from neurosee.sets.ranges import Box
from neurosee.sets.tape import Tape
from neurosee.system.function import Function

MAX_TERMS = 2048
MAX_APART = 500_000  # operations of a scene's terms, which its guard always takes apart
FEW = 32  # terms, which are quicker to look at all together
_SHARED = 8  # terms stay together if each by itself would make them so many times as long
_BEYOND = 0.25  # of the workspace, on each side: a path that fails is followed some way out of it
_FEWER = (
    "Cover obstacles that stand together by one larger shape; or make them a scene with room for the nearest, and give "
    "the guard those by set_scene as the plant moves"
)

_FOUND: WeakKeyDictionary[Function, "ManyTerms | None"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class ManyTerms:
    """`terms` are distinct expressions of `x`, and `outputs` has the first of the constraint's that each is in."""

    x: casadi.SX
    terms: list[casadi.SX]
    outputs: list[int]
    count: int  # with those that are the same
    workspace: Box

    @classmethod
    def of(cls, function: Function, workspace: Box) -> "ManyTerms | None":
        """None if it has few, or no trace."""
        if function not in _FOUND:
            try:
                traced = not function.untraced
            except TooLargeError as error:
                raise TooLargeError(f"{error}. Here it is the constraint. {_FEWER}") from None
            _FOUND[function] = cls._of(function, workspace) if traced and not function.has_unknowns else None
        return _FOUND[function]

    @classmethod
    def _of(cls, function: Function, workspace: Box) -> Self | None:
        x, terms, outputs = casadi.SX.sym("x", function.variables), [], []
        for output, row in enumerate(casadi.vertsplit(casadi.densify(casadi.vec(function.expression(x))))):
            terms += (own := terms_of_maximum(row))
            outputs += [output] * len(own)
        if len(terms) <= FEW:
            return None
        distinct = dict[int, tuple[casadi.SX, int]]()
        for term, output in zip(casadi.vertsplit(casadi.cse(casadi.vertcat(*terms))), outputs, strict=True):
            distinct.setdefault(term.element_hash(), (term, output))
        kept, firsts = map(list, zip(*distinct.values(), strict=True))
        return cls(x, kept, firsts, len(terms), workspace)

    @cached_property
    def length_apart(self) -> int:
        """Their operations, where each term works out for itself what they share."""
        return sum(map(casadi.n_nodes, self.terms)) * self.count // len(self.terms)

    @cached_property
    def apart(self) -> bool:
        """Whether it pays to bound each term by itself."""
        return bool(sum(map(casadi.n_nodes, self.terms)) <= _SHARED * casadi.n_nodes(casadi.vertcat(*self.terms)))

    @cached_property
    def largest(self) -> Largest:
        whole = Tape.of(self.x, casadi.vertcat(*self.terms))
        terms = tuple(Tape.of(self.x, term) for term in self.terms) if self.apart else ()
        (low, high), count = self.workspace, len(self.terms)
        box = low - _BEYOND * (high - low), high + _BEYOND * (high - low)
        return Largest(whole, terms, np.ones(count), np.zeros(count), box)

    @remembered
    def scaled(self, shifts: np.ndarray, units: np.ndarray) -> Largest:
        """The largest of (output + shift) / unit. Outputs that share a term give it the scale of the first."""
        plain = self.largest
        return Largest(plain.whole, plain.terms, 1 / units[self.outputs], shifts[self.outputs], plain.box)


def require_short_terms(many: ManyTerms) -> None:
    if many.length_apart > MAX_APART:
        raise TooLargeError(
            f"with a scene, a constraint's terms may take {MAX_APART:,} operations at most when each is worked out by "
            f"itself, and these take {many.length_apart:,}. Give the scene room for fewer obstacles, or write those "
            "that never move into the constraint as constants"
        )


def require_few_terms(count: int) -> None:
    if count > MAX_TERMS:
        raise TooLargeError(
            f"a constraint may have {MAX_TERMS:,} outputs and terms of a max at most, and this one has {count:,}. "
            + _FEWER
        )
