"""The tightest interval that a Lipschitz bound and all the observations of one output allow.

Far observations count as well as near ones: where the bound is tight, one that lies along the gradient pins the value
however far away it is. Observations sit in blocks, and a block is passed over when its box shows that it cannot help.
"""

import numpy as np

from exact.compilation import compiled
from exact.resources import in_threads

_BLOCK = 64
_FAR = 1e18


class Envelope:
    """Observation i confines r(z) to [low[i] - d, high[i] + d], where d = |weights * (z - pairs[i])|."""

    def __init__(self, pairs: np.ndarray, low: np.ndarray, high: np.ndarray, weights: np.ndarray) -> None:
        used = np.flatnonzero(weights)
        origin = pairs.mean(0)[used]
        points = (pairs[:, used] - origin) * weights[used]
        order = _block_order(points)
        order = np.pad(order, (0, -len(order) % _BLOCK), mode="edge").reshape(-1, _BLOCK)
        telling = np.where(np.isfinite(low), low, high)
        level = float(np.median(telling[np.isfinite(telling)])) if np.isfinite(telling).any() else 0.0
        # The search runs in single precision, about the data's middle. The interval is then worked out in double
        # precision from the observations that it chose, and any choice gives a valid one.
        blocks = np.ascontiguousarray(points[order].transpose(0, 2, 1), np.float32)
        ends = np.clip(np.stack([low[order], high[order]], 1) - level, -_FAR, _FAR).astype(np.float32, order="C")
        boxes = np.ascontiguousarray(np.stack([blocks.min(2).T, blocks.max(2).T]))
        best = np.stack([ends[:, 0].max(1), ends[:, 1].min(1)])
        exact = np.ascontiguousarray(np.column_stack([points, low, high]))
        self._arrays = used, np.stack([origin, weights[used]]), level, blocks, ends, boxes, best, order, exact

    def tighten(self, pairs: np.ndarray, interval: np.ndarray, witness: np.ndarray, first: int = 0) -> None:
        """Shrink `interval`, shape (batch, 2), in place. Where an end moves, `witness` gets `first` plus its cause."""
        in_threads(_tighten, len(pairs), pairs, interval, witness, first, *self._arrays, grain=20_000)


def _block_order(points: np.ndarray) -> np.ndarray:
    """The order of a k-d tree's leaves, each but the last a full block."""
    order, spans = np.arange(len(points)), [(0, len(points))]
    while spans and points.shape[1]:
        begin, end = spans.pop()
        if end - begin > _BLOCK:
            part = points[order[begin:end]]
            middle = -(-(end - begin) // (2 * _BLOCK)) * _BLOCK
            order[begin:end] = order[begin:end][np.argpartition(part[:, np.ptp(part, axis=0).argmax()], middle)]
            spans += [(begin, begin + middle), (begin + middle, end)]
    return order


@compiled(nogil=True, fastmath={"contract", "reassoc", "nsz", "arcp"})
def _tighten(
    begin: int,
    end: int,
    pairs: np.ndarray,
    interval: np.ndarray,
    witness: np.ndarray,
    first: int,
    used: np.ndarray,
    scaling: np.ndarray,
    level: float,
    blocks: np.ndarray,
    ends: np.ndarray,
    boxes: np.ndarray,
    best: np.ndarray,
    order: np.ndarray,
    exact: np.ndarray,
) -> None:
    count, d, width = blocks.shape
    point, gap, distance = np.empty(d), np.empty(count, np.float32), np.empty(width, np.float32)
    zero = np.float32(0)
    for row in range(begin, end):
        gap[:] = 0
        for axis in range(d):
            point[axis] = (pairs[row, used[axis]] - scaling[0, axis]) * scaling[1, axis]
            at = np.float32(point[axis])
            for block in range(count):
                outside = max(boxes[0, axis, block] - at, at - boxes[1, axis, block], zero)
                gap[block] += outside * outside
        for block in range(count):
            gap[block] = np.sqrt(gap[block])
        nearest, least = 0, gap[0]
        for block in range(count):
            if gap[block] < least:
                nearest, least = block, gap[block]
        low, high = np.float32(interval[row, 0] - level), np.float32(interval[row, 1] - level)
        below = above = -1
        for turn in range(count):
            block = np.uint64(nearest + turn if nearest + turn < count else count - 1 - turn)  # type: ignore[assignment]
            if best[0, block] - gap[block] <= low and best[1, block] + gap[block] >= high:
                continue
            distance[:] = 0
            for axis in range(d):
                at = np.float32(point[axis])
                for k in range(width):
                    apart = blocks[block, axis, k] - at
                    distance[k] += apart * apart
            helpful = np.int32(0)
            for k in range(width):
                distance[k] = np.sqrt(distance[k])
                helpful |= np.int32((ends[block, 0, k] - distance[k] > low) | (ends[block, 1, k] + distance[k] < high))
            for k in range(width if helpful else 0):
                if ends[block, 0, k] - distance[k] > low:
                    low, below = ends[block, 0, k] - distance[k], order[block, k]
                if ends[block, 1, k] + distance[k] < high:
                    high, above = ends[block, 1, k] + distance[k], order[block, k]
        for side in range(2):
            cause, sign = (above, 1.0) if side else (below, -1.0)
            if cause >= 0:
                reach = 0.0
                for axis in range(d):
                    reach += (exact[cause, axis] - point[axis]) ** 2
                value = exact[cause, d + side] + sign * np.sqrt(reach)
                if sign * value < sign * interval[row, side]:
                    interval[row, side], witness[row, side] = value, first + cause
