"""The largest of many terms, such as one for each obstacle, at the cost of the few that are near.

A box is halved again and again, and each piece lists the terms that may be the largest somewhere in it. A term is left
off only if its upper bound over the piece is under another's lower bound there. A term that may be undefined has no
bound, so it stays. The largest at a point is therefore among those that its piece lists, and the largest over a box is
among those of the pieces that it touches. Outside the first box, every term is looked at.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neurosee.base.native import library
from neurosee.sets.affine import enclose
from neurosee.sets.ranges import Box
from neurosee.sets.tape import Tape, headers_of

_SHORT_LIST = 3  # a piece that lists no more is not halved
_MOST_PAIRS, _DEEPEST = 200_000, 18  # of a piece and a term, in one level; and levels
_SLACK = 1e-12  # of a bound's size, for the rounding of its ends and of its weight


class _Tree(NamedTuple):
    """As in `c/binding.h`."""

    children: np.ndarray
    sides: np.ndarray
    cuts: np.ndarray
    firsts: np.ndarray
    listed: np.ndarray


@dataclass(frozen=True, eq=False)
class Largest:
    """The largest of (term + shift) * weight, where every weight is positive.

    Attributes:
        whole: It has every term as an output.
        terms: A tape for each. There are none where they share so much that `whole` is always quicker.
        box: Where it is quick.
    """

    whole: Tape
    terms: tuple[Tape, ...]
    weights: np.ndarray
    shifts: np.ndarray
    box: Box

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Shape (batch,). It is NaN where any term is."""
        return self._run(z, None)

    def over(self, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        """An upper bound over each box. It is infinite where none was found."""
        bound = self._run(middle, np.ascontiguousarray(np.broadcast_to(half, middle.shape), float))
        return np.where(np.isnan(bound), np.inf, bound)

    def _run(self, z: np.ndarray, half: np.ndarray | None) -> np.ndarray:
        z, result = np.ascontiguousarray(z, float), np.empty(len(z))
        if z.shape[1:] != self.box[0].shape:
            raise ValueError(f"terms of {len(self.box[0])} inputs were given the shape {z.shape}")
        compiled = library("sets")
        points, halves, results = map(compiled.pointer, (z, half, result))
        if not compiled.functions.largest_term(self._header[0], points, *z.shape, halves, results):
            raise MemoryError
        return result

    @cached_property
    def _axes(self) -> np.ndarray:
        return np.flatnonzero([self.whole.reads(index) for index in range(len(self.box[0]))])

    @cached_property
    def _header(self) -> tuple[Any, dict[str, Any]]:
        """The C's Tree, and its fields, which keep its arrays alive."""
        compiled, count = library("sets"), len(self.whole.outputs)
        arrays = {"weights": np.array(self.weights, float), "shifts": np.array(self.shifts, float), "axes": self._axes}
        arrays |= {"ends": np.array(self.box, float)[:, self._axes].copy()} | self._tree()._asdict()
        fields = {name: compiled.pointer(array) for name, array in arrays.items()}
        tapes = headers_of([*(self.terms or [self.whole] * count), self.whole])
        fields |= {"tapes": compiled.ffi.from_buffer("void *", tapes), "terms": count, "axis_count": len(self._axes)}
        return compiled.ffi.new("Tree *", fields), fields

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not keep the addresses in `_header`."""
        return Largest, (self.whole, self.terms, self.weights, self.shifts, self.box)

    def _tree(self) -> _Tree:
        """Level after level. Entry i of `piece` and of `term` says that this piece of the level lists that term."""
        count, nodes, levels = len(self.whole.outputs), 0, list[tuple[np.ndarray, ...]]()
        if not self.terms or not len(self._axes):
            return _Tree(np.zeros(1, int), np.zeros(1, int), np.zeros(1), np.arange(2), np.array([count]))
        low, high = (np.array([end], float) for end in self.box)
        piece, term, lengths = np.zeros(count, int), np.arange(count), np.array([len(t.code) for t in self.terms])
        readers = np.array([sum(tape.reads(axis) for tape in self.terms) for axis in self._axes.tolist()])
        in_turn = np.flatnonzero(readers >= min(readers.max(), _SHORT_LIST + 1))  # a cut along another drops few terms
        while len(low):
            may_lead = self._may_lead(low, high, piece, term)
            piece, term, side = piece[may_lead], term[may_lead], in_turn[len(levels) % len(in_turn)]
            goes_on = 2 * len(piece) <= _MOST_PAIRS and len(levels) < _DEEPEST
            halved = (np.bincount(piece, minlength=len(low)) > _SHORT_LIST) & goes_on
            costly = ~halved & (np.bincount(piece, lengths[term], len(low)) > len(self.whole.code))
            own = ~(halved | costly)[piece]
            leaves = np.append(piece[own], np.flatnonzero(costly))
            listed = np.append(term[own], np.full(costly.sum(), count))[leaves.argsort(kind="stable")]
            axis, child, nodes = self._axes[side], 2 * (np.cumsum(halved) - 1), nodes + len(low)
            cuts, sizes = (low[:, axis] + high[:, axis]) / 2, np.bincount(leaves, minlength=len(low))
            levels.append(((nodes + child) * halved, np.full(len(low), side), cuts, sizes, listed))
            low, high = low[halved].repeat(2, 0), high[halved].repeat(2, 0)
            high[::2, axis] = low[1::2, axis] = cuts[halved]
            piece, term = (child[piece[halved[piece]], None] + [0, 1]).ravel(), term[halved[piece]].repeat(2)
        children, sides, cuts, sizes, listed = map(np.concatenate, zip(*levels, strict=True))
        return _Tree(children, sides, cuts, np.append(0, np.cumsum(sizes)), listed)

    @np.errstate(all="ignore")
    def _may_lead(self, low: np.ndarray, high: np.ndarray, piece: np.ndarray, term: np.ndarray) -> np.ndarray:
        """For each pair, whether that term may be the largest somewhere in that piece. `term` never falls."""
        middle, half = (low + high) / 2, (high - low) / 2 + _SLACK * (np.abs(low) + np.abs(high))
        spans, ends = half[..., None] * np.eye(low.shape[1])[:, self._axes], np.empty((2, len(term)))
        present, firsts = np.unique(term, return_index=True)
        for index, rows in zip(present.tolist(), map(slice, firsts, [*firsts[1:], len(term)]), strict=True):
            ends[:, rows] = np.array(enclose(self.terms[index], middle[piece[rows]], spans[piece[rows]]).ends)[..., 0]
        slack = _SLACK * (np.abs(ends).sum(0) + np.abs(self.shifts[term]))
        least, most = (ends + [-slack, slack] + self.shifts[term]) * self.weights[term]
        np.fmax.at(lead := np.full(len(low), -np.inf), piece, least)
        return ~(most < lead[piece])
