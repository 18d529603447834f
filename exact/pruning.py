"""Algorithm 3: drop every successor that some witness pair cannot match within the Lipschitz bound.

Three things make it fast, and none changes the fixed point. A witness is looked at again only after its set has
changed. Witnesses sit in a tree whose nodes bound their pairs and one successor of each, so that a node which can
remove nothing is passed over whole. And within a pass the sets are read-only, so threads share the targets.
"""

import math

import numpy as np
from numba import njit

from exact.continuity import Continuity
from exact.errors import RefutedError
from exact.model import UncertainModel
from exact.resources import in_threads

_LEAF = 4


class Pruner:
    """Pruning of the second kind on one model, which may shrink by other means between calls."""

    def __init__(self, model: UncertainModel, continuity: Continuity) -> None:
        self.model = model
        self.continuity = continuity
        self._table = continuity.table(model.lattice)
        self._pairs = np.ascontiguousarray(model.lattice.pairs, np.int32)
        self._order = _spatial_order(self._pairs)
        self._size_when_used = np.zeros(model.lattice.size, np.int64)

    def prune(self, witnesses: np.ndarray) -> None:
        """Shrink the sets until none of the pairs in the mask `witnesses` rules out any successor."""
        model = self.model
        targets = np.arange(model.lattice.size)
        while (changed := witnesses & (model.count != self._size_when_used)).any():
            self._size_when_used[changed] = model.count[changed]
            doomed, culprit = self._pass(model, targets, changed)
            if (culprit >= 0).any():
                pair = int(np.flatnonzero(culprit >= 0)[0])
                raise RefutedError(
                    f"the prior and the Lipschitz bound ({self.continuity}) cannot both hold: no successor is left "
                    f"for {model.lattice.name(pair)}, the last ruled out by {model.lattice.name(culprit[pair])}"
                )
            model.remove(doomed)

    def check(self, model: UncertainModel, new: np.ndarray) -> None:
        """Raise if a pair in `new` and any other pair, both with one successor in `model`, break the bound."""
        targets = np.flatnonzero(model.count == 1)
        _, culprit = self._pass(model, targets, new & (model.count == 1))
        first = np.flatnonzero(culprit >= 0)
        if len(first):
            ends = model.points[model.start[[first, culprit[first]]]]
            apart = self._pairs[first] - self._pairs[culprit[first]]
            worst = (np.linalg.norm(ends[0] - ends[1], axis=1) / np.linalg.norm(apart, axis=1)).argmax()
            pairs = int(first[worst]), int(culprit[first[worst]])
            words = self.continuity.refutation(model.lattice, pairs, (ends[0, worst], ends[1, worst]))
            raise RefutedError(f"the Lipschitz bound is refuted: {words}")

    def _pass(self, model: UncertainModel, targets: np.ndarray, witnesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The successors that `witnesses` rule out, and for each set that this empties the witness that did it."""
        doomed = np.zeros(len(model.points), bool)
        culprit = np.full(model.lattice.size, -1)
        members = self._order[witnesses[self._order]]
        if len(members):
            sets = model.points, model.start, model.count
            tree = _build_tree(members, self._pairs, *sets)
            in_threads(_rule_out, len(targets), targets, members, *tree, self._pairs, *sets, self._table, doomed, culprit)
        return doomed, culprit


def _spatial_order(pairs: np.ndarray) -> np.ndarray:
    """Z-order, so that a run of consecutive pairs fills a small box."""
    offsets = pairs - pairs.min(0)
    bits = [(offsets[:, axis] >> bit) & 1 for bit in range(int(offsets.max()).bit_length()) for axis in range(pairs.shape[1])]
    return np.lexsort([plane.astype(np.int8) for plane in bits]) if bits else np.arange(len(pairs))


@njit(cache=True)
def _build_tree(
    members: np.ndarray, pairs: np.ndarray, points: np.ndarray, start: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row (pair, its most central successor) for each member, and a heap of the rows' bounding boxes."""
    d, n = pairs.shape[1], points.shape[1]
    rows = np.empty((len(members), d + n), np.int32)
    leaves = 1 << math.ceil(math.log2((len(members) + _LEAF - 1) // _LEAF))
    low = np.full((2 * leaves, d + n), 1 << 30, np.int32)
    high = np.full((2 * leaves, d + n), -(1 << 30), np.int32)
    mean = np.empty(n)
    for k, pair in enumerate(members):
        mean[:] = 0.0
        for row in range(start[pair], start[pair] + count[pair]):
            for axis in range(n):
                mean[axis] += points[row, axis] / count[pair]
        central, least = 0, np.inf
        for row in range(start[pair], start[pair] + count[pair]):
            distance = 0.0
            for axis in range(n):
                distance += (points[row, axis] - mean[axis]) ** 2
            if distance < least:
                central, least = row, distance
        leaf = leaves + k // _LEAF
        for axis in range(d + n):
            rows[k, axis] = pairs[pair, axis] if axis < d else points[central, axis - d]
            low[leaf, axis] = min(low[leaf, axis], rows[k, axis])
            high[leaf, axis] = max(high[leaf, axis], rows[k, axis])
    for node in range(leaves - 1, 0, -1):
        for axis in range(d + n):
            low[node, axis] = min(low[2 * node, axis], low[2 * node + 1, axis])
            high[node, axis] = max(high[2 * node, axis], high[2 * node + 1, axis])
    return rows, low, high


@njit(cache=True, inline="always")
def _limit_and_farthest(
    pair: np.ndarray, box: np.ndarray, low: np.ndarray, high: np.ndarray, node: int, table: np.ndarray
) -> tuple[int, int]:
    """The least allowed, and the greatest actual, squared distance from a target's `box` to a node's successors."""
    d, n = len(pair), box.shape[1]
    state_gap = action_gap = farthest = 0
    for axis in range(n):
        gap = max(low[node, axis] - pair[axis], pair[axis] - high[node, axis], 0)
        state_gap += gap * gap
        far = max(box[1, axis] - low[node, d + axis], high[node, d + axis] - box[0, axis])
        farthest += far * far
    for axis in range(n, d):
        gap = max(low[node, axis] - pair[axis], pair[axis] - high[node, axis], 0)
        action_gap += gap * gap
    return table[state_gap, action_gap], farthest


@njit(cache=True, inline="always")
def _bound(points: np.ndarray, alive: np.ndarray, size: int, box: np.ndarray) -> None:
    for axis in range(points.shape[1]):
        box[0, axis] = box[1, axis] = points[alive[0], axis]
        for k in range(1, size):
            box[0, axis] = min(box[0, axis], points[alive[k], axis])
            box[1, axis] = max(box[1, axis], points[alive[k], axis])


@njit(cache=True, inline="always")
def _is_matched(points: np.ndarray, row: int, first: int, size: int, central: np.ndarray, limit: int) -> bool:
    distance = 0
    for axis in range(points.shape[1]):
        distance += (points[row, axis] - central[axis]) ** 2
    other = first + size
    while distance > limit and other > first:
        other -= 1
        distance = 0
        for axis in range(points.shape[1]):
            distance += (points[row, axis] - points[other, axis]) ** 2
    return distance <= limit


@njit(cache=True, nogil=True)
def _rule_out(
    begin: int,
    end: int,
    targets: np.ndarray,
    members: np.ndarray,
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    pairs: np.ndarray,
    points: np.ndarray,
    start: np.ndarray,
    count: np.ndarray,
    table: np.ndarray,
    doomed: np.ndarray,
    culprit: np.ndarray,
) -> None:
    d, n, leaves = pairs.shape[1], points.shape[1], len(low) // 2
    stack = np.empty(128, np.int64)
    box = np.empty((2, n), np.int32)
    pair, central = np.empty(d, np.int32), np.empty(n, np.int32)
    alive = np.empty(count.max(), np.int64)
    for target in targets[begin:end]:
        size = count[target]
        for k in range(size):
            alive[k] = start[target] + k
        for axis in range(d):
            pair[axis] = pairs[target, axis]
        _bound(points, alive, size, box)
        stack[0], depth = 1, 1
        while depth and size:
            depth -= 1
            node = stack[depth]
            if low[node, 0] > high[node, 0]:
                continue
            limit, farthest = _limit_and_farthest(pair, box, low, high, node, table)
            if farthest <= limit:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for member in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, len(members))):
                limit, farthest = _limit_and_farthest(pair, box, rows, rows, member, table)
                witness = members[member]
                if farthest <= limit or witness == target:
                    continue
                for axis in range(n):
                    central[axis] = rows[member, d + axis]
                kept = 0
                for k in range(size):
                    if _is_matched(points, alive[k], start[witness], count[witness], central, limit):
                        alive[kept] = alive[k]
                        kept += 1
                    else:
                        doomed[alive[k]] = True
                if kept < size:
                    size = kept
                    if not size:
                        culprit[target] = witness
                        break
                    _bound(points, alive, size, box)
