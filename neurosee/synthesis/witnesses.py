"""The observations that a guard keeps under a Lipschitz bound, and the trees that lead to them."""

import numpy as np

from exact.compilation import compiled
from neurosee.proof.dynamics import witnesses_among
from neurosee.proof.guard_data import Witnesses
from neurosee.proof.transition_sets import envelopes
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_FEW, _MOST_LEAVES = 12, 2048
_ROWS_EACH, _QUERIES_EACH = 3, 24  # for each leaf
_MOST_ROWS = 2**16
_ROUGHER = 8  # times fewer leaves at most, for a guard that serves one round


def witnesses_of(system: System, data: Transitions, rough: bool = False) -> Witnesses:
    """A leaf keeps those that most often give the tightest bound in it, on pairs from anywhere and near the data."""
    data = data[-_MOST_ROWS:]
    if not (found := envelopes(system, data)):
        return Witnesses.none(system.n, system.m)
    leaves = min(2 ** int(np.log2(len(data) // _ROWS_EACH + 1)), _MOST_LEAVES // (_ROUGHER if rough else 1))
    rng, (x, u) = np.random.default_rng(0), system.probe(leaves * _QUERIES_EACH)
    queries = np.hstack([x, u])
    toward = data.pairs[rng.integers(len(data), size=len(queries))] - queries
    queries += np.where(np.arange(len(queries)) % 4, rng.uniform(0.8, 1, len(queries)), 0)[:, None] * toward
    trees = []
    for envelope, weights in zip(found, system.weights, strict=True):
        witness = np.full((len(queries), 2), -1, np.int32)
        envelope.tighten(queries, np.tile([-1e15, 1e15], (len(queries), 1)), witness)
        axis, split, order = _tree(queries, np.array(weights), leaves if weights.any() else 1)
        trees.append((axis, split, _commonest(np.maximum(witness[order], 0).reshape(len(axis), -1))))
    axis, split, rows = map(np.concatenate, zip(*trees, strict=True))
    kept, rows = np.unique(rows, return_inverse=True)
    first = np.cumsum([0, *(len(tree[0]) for tree in trees)], dtype=np.int64)
    rows = rows.reshape(-1, _FEW).astype(np.uint16)
    return witnesses_among(system, data[kept], (first, axis, split, rows))


@compiled()
def _tree(queries: np.ndarray, weights: np.ndarray, leaves: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's axis and split, in the order of a heap; and the queries in the order of their leaves."""
    order, axes, splits = np.arange(len(queries)), np.zeros(leaves, np.int8), np.zeros(leaves, np.float32)
    values, level = np.empty(len(queries)), 1
    for node in range(1, leaves):
        level *= 1 + (node == 2 * level)
        size, widest = len(queries) // level, -1.0
        rows = order[(node - level) * size :][:size]
        for axis in range(len(weights)):
            total = squares = 0.0
            for row in rows:
                value = (queries[row, axis] - queries[rows[0], axis]) * weights[axis]
                total, squares = total + value, squares + value * value
            if squares - total * total / size > widest:
                widest, axes[node - 1] = squares - total * total / size, axis
        for k, row in enumerate(rows):
            values[k] = queries[row, axes[node - 1]]
        ranks = np.argpartition(values[:size], size // 2)
        rows[:], splits[node - 1] = rows[ranks], values[ranks[size // 2]]
    return axes, splits, order


@compiled()
def _commonest(rows: np.ndarray) -> np.ndarray:
    """Of each row's entries. Where it has too few, the commonest of all fills up."""
    result, uses = np.empty((len(rows), _FEW), np.int64), np.zeros(rows.max() + 1, np.int64)
    for leaf, row in enumerate(rows):
        for entry in row:
            uses[entry] += 1
        for place in range(_FEW):
            best = result[leaf, 0] if place else row[0]
            for entry in row:
                best = entry if uses[entry] > uses[best] else best
            result[leaf, place], uses[best] = best, 0
        for entry in row:
            uses[entry] = 0
    return result
