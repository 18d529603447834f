"""Algorithm 3: drop every successor that some witness pair cannot match within the Lipschitz bound.

The fixed point does not depend on the order of the work, which leaves room for speed. A witness is used again only
after its set has changed, and small sets go first, since they shrink the others before those are used. Within a pass
the sets are read-only, so threads share the targets.
"""

import numpy as np

from exact.continuity import Continuity
from exact.errors import RefutedError, TooLargeError
from exact.model import UncertainModel
from exact.resources import in_threads
from exact.witnesses import build_tree, rule_out

_SMALLEST_PASS = 256
_EXTENT = 2048  # squared distances stay exact in the kernel's 32-bit floats


class Pruner:
    """Pruning of the second kind on one model, which may shrink by other means between calls."""

    def __init__(self, model: UncertainModel, continuity: Continuity) -> None:
        if (
            max(np.abs(model.points).max(), np.abs(model.lattice.pairs).max()) * model.lattice.pairs.shape[1] ** 0.5
            > _EXTENT
        ):
            raise TooLargeError(f"the lattice and its successors must lie within {_EXTENT} steps of the origin")
        self.model = model
        self.continuity = continuity
        self._table = continuity.table(model.lattice)
        # Squared distances are integers, so a distance under this is within the table's limit, rounding and all.
        self._reach = (np.sqrt(self._table + 1.0) * (1 - 1e-5)).astype(np.float32)
        self._pairs = np.ascontiguousarray(model.lattice.pairs, np.int32)
        self._order = _spatial_order(self._pairs)
        self._size_when_used = np.zeros(model.lattice.size, np.int64)

    def prune(self, witnesses: np.ndarray) -> None:
        """Shrink the sets until none of the pairs in the mask `witnesses` rules out any successor."""
        model = self.model
        targets = np.arange(model.lattice.size)
        while (changed := witnesses & (model.count != self._size_when_used)).any():
            sizes = model.count[changed]
            rank = min(max(len(sizes) // 4, _SMALLEST_PASS), len(sizes) - 1)
            changed &= model.count <= np.partition(sizes, rank)[rank]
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
            tree = build_tree(members, self._pairs, *sets)
            shapes = model.lattice.states.shape, model.lattice.actions.shape
            arguments = targets, members, *tree, self._pairs, *sets, self._table, self._reach, *shapes, doomed, culprit
            in_threads(rule_out, len(targets), *arguments)
        return doomed, culprit


def _spatial_order(pairs: np.ndarray) -> np.ndarray:
    """Z-order, so that a run of consecutive pairs fills a small box."""
    offsets = pairs - pairs.min(0)
    bits = [
        (offsets[:, axis] >> bit) & 1
        for bit in range(int(offsets.max()).bit_length())
        for axis in range(pairs.shape[1])
    ]
    return np.lexsort([plane.astype(np.int8) for plane in bits]) if bits else np.arange(len(pairs))
