"""One compiled pass of Algorithm 3: every target set against a tree of witnesses.

A witness can remove nothing if a ball inside its set is within reach of a ball about the target's set. A node of the
tree bounds its witnesses' pairs and inner balls, so the same test passes over a whole node.

The loops that run most often go over contiguous arrays, with no branch, so that they compile to vector instructions.
`n` and `m` arrive as the lengths of tuples, which makes them constants.
"""

import math

import numpy as np

from exact.compilation import compiled

LEAF = 32
_LANES = 16
# Reference counting would cost more than the arithmetic. Without it, these functions cannot allocate.
_inner = compiled(_nrt=False, forceinline=True, fastmath=True)


@compiled()
def _inner_radius(members: np.ndarray, centre: np.ndarray) -> float:
    """How much nearer than `centre` some member is to any lattice point that is not one itself.

    Every lattice point nearer to `centre` than the first hole is a member, and any point is within √n / 2 of a lattice
    point. That much is lost twice: to stay short of the hole, and on the way to the far point.
    """
    n = len(centre)
    reach = int(0.6 * len(members) ** (1 / n))
    if reach + 1 <= math.sqrt(n):
        return 0.0
    side, hole = 2 * reach + 1, (reach + 1) ** 2
    held = np.zeros(side**n, np.bool_)
    for row in range(len(members)):
        index, within = 0, True
        for axis in range(n):
            offset = members[row, axis] - centre[axis]
            index, within = index * side + offset + reach, within and abs(offset) <= reach
        if within:
            held[index] = True
    for missing in np.flatnonzero(~held):
        distance, rest = 0, int(missing)
        for _ in range(n):
            distance, rest = distance + (rest % side - reach) ** 2, rest // side
        hole = min(hole, distance)
    return max(math.sqrt(hole) - math.sqrt(n) - 0.01, 0.0)


@compiled()
def build_tree(
    members: np.ndarray, pairs: np.ndarray, points: np.ndarray, start: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns (pair, most central successor, inner radius) of the members, leaf by leaf, and a heap of their boxes."""
    d, n = pairs.shape[1], points.shape[1]
    leaves = 1 << math.ceil(math.log2((len(members) + LEAF - 1) // LEAF))
    columns = np.zeros((leaves, d + n + 1, LEAF), np.float32)
    low = np.full((2 * leaves, d + n + 1), 1e9, np.float32)
    high = np.full((2 * leaves, d + n + 1), -1e9, np.float32)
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
        leaf, inner = k // LEAF, _inner_radius(points[start[pair] : start[pair] + count[pair]], points[central])
        for axis in range(d + n + 1):
            value = pairs[pair, axis] if axis < d else points[central, axis - d] if axis < d + n else inner
            columns[leaf, axis, k % LEAF] = value
            low[leaves + leaf, axis] = min(low[leaves + leaf, axis], value)
            high[leaves + leaf, axis] = max(high[leaves + leaf, axis], value)
    for node in range(leaves - 1, 0, -1):
        for axis in range(d + n + 1):
            low[node, axis] = min(low[2 * node, axis], low[2 * node + 1, axis])
            high[node, axis] = max(high[2 * node, axis], high[2 * node + 1, axis])
    return columns, low, high


@_inner
def _enclose(coordinates: np.ndarray, size: int, target: np.ndarray, n: int, m: int) -> float:
    """Put the middle of the set after the pair in `target`, and return the radius of a ball there that holds it."""
    for axis in range(n):
        low = high = coordinates[axis, 0]
        for k in range(1, size):
            low, high = min(low, coordinates[axis, k]), max(high, coordinates[axis, k])
        target[n + m + axis] = (low + high) / 2
    radius = 0.0
    for k in range(size):
        distance = 0.0
        for axis in range(n):
            distance += (coordinates[axis, k] - target[n + m + axis]) ** 2
        radius = max(radius, distance)
    return math.sqrt(radius)


@_inner
def _node_is_harmless(
    target: np.ndarray, radius: float, low: np.ndarray, high: np.ndarray, node: int, reach: np.ndarray, n: int, m: int
) -> bool:
    zero = state_gap = action_gap = farthest = np.float32(0)
    for axis in range(n):
        gap = max(low[node, axis] - target[axis], target[axis] - high[node, axis], zero)
        state_gap += gap * gap
        far = max(target[n + m + axis] - low[node, n + m + axis], high[node, n + m + axis] - target[n + m + axis])
        farthest += far * far
    for axis in range(n, n + m):
        gap = max(low[node, axis] - target[axis], target[axis] - high[node, axis], zero)
        action_gap += gap * gap
    return math.sqrt(farthest) + radius - low[node, 2 * n + m] < reach[np.uint32(state_gap), np.uint32(action_gap)]


@_inner
def _measure_leaf(target: np.ndarray, columns: np.ndarray, leaf: int, gaps: np.ndarray, n: int, m: int) -> None:
    """For each member: dx², du², and the distance from its inner ball to the target's middle."""
    for k in range(LEAF):
        state_gap = action_gap = apart = np.float32(0)
        for axis in range(n):
            gap = columns[leaf, axis, k] - target[axis]
            state_gap += gap * gap
            gap = columns[leaf, n + m + axis, k] - target[n + m + axis]
            apart += gap * gap
        for axis in range(n, n + m):
            gap = columns[leaf, axis, k] - target[axis]
            action_gap += gap * gap
        gaps[0, k], gaps[1, k], gaps[2, k] = state_gap, action_gap, np.sqrt(apart) - columns[leaf, 2 * n + m, k]


@_inner
def _place_of(value: np.int32, values: np.ndarray, count: int) -> np.int32:
    place = np.int32(0)
    for k in range(np.uint64(count)):
        place = max(place, np.int32(np.int32(k) * np.int32(values[k] == value)))
    return place


@_inner
def _nearest(flat: np.ndarray, first: int, count: int, point: np.ndarray, distances: np.ndarray, n: int) -> int:
    """The row, of `count` from `first` on, that is nearest to `point`. `flat` holds the rows end to end."""
    least = np.int32(1 << 30)
    for k in range(np.uint64(count)):
        distance = np.int32(0)
        for axis in range(n):
            gap = np.int32(flat[np.uint64((first + np.int64(k)) * n + axis)] - point[axis])
            distance = np.int32(distance + gap * gap)
        distances[k] = distance
        least = min(least, distance)
    return first + _place_of(least, distances, count)


@_inner
def _draw_near(coordinates: np.ndarray, size: int, point: np.ndarray, least: np.ndarray, n: int) -> np.int32:
    """Lower each successor's squared distance in `least` to that from `point`, and return the largest."""
    worst = np.int32(0)
    for k in range(np.uint64(size)):
        distance = np.int32(0)
        for axis in range(n):
            gap = np.int32(coordinates[axis, k] - point[axis])
            distance = np.int32(distance + gap * gap)
        least[k] = min(least[k], distance)
        worst = max(worst, least[k])
    return worst


@_inner
def _any_unmatched(
    coordinates: np.ndarray, size: int, flat: np.ndarray, first: int, count: int, limit: int, work: np.ndarray, n: int
) -> bool:
    """Put -1 in `work[0]` for each successor that is beyond `limit` from all of a witness's set, in squared distance.

    The successor that is farthest from the points tried so far gets its nearest point, which serves its neighbours
    too. So a few points settle a large set.
    """
    least, distances, point, found = work[0], work[1], work[2], False
    padded, row = (size + _LANES - 1) // _LANES * _LANES, first + count // 2
    for k in range(np.uint64(padded)):
        least[k] = 1 << 30 if k < size else 0
    while True:
        for axis in range(n):
            point[axis] = flat[row * n + axis]
        worst = _draw_near(coordinates, padded, point, least, n)
        if worst <= limit:
            return found
        farthest = _place_of(worst, least, padded)
        for axis in range(n):
            point[axis] = coordinates[axis, farthest]
        row = _nearest(flat, first, count, point, distances, n)
        if distances[row - first] > limit:
            least[farthest], found = -1, True


@compiled(nogil=True)
def rule_out(
    begin: int,
    end: int,
    targets: np.ndarray,
    members: np.ndarray,
    columns: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    pairs: np.ndarray,
    points: np.ndarray,
    start: np.ndarray,
    count: np.ndarray,
    table: np.ndarray,
    reach: np.ndarray,
    state_shape: tuple[int, ...],
    action_shape: tuple[int, ...],
    doomed: np.ndarray,
    culprit: np.ndarray,
) -> None:
    """Mark in `doomed` what the witnesses rule out, and in `culprit` the witness that empties a set."""
    n, m, leaves, room = len(state_shape), len(action_shape), len(columns), count.max() + _LANES
    stack, gaps, target = np.empty(64, np.int64), np.empty((3, LEAF), np.float32), np.empty(2 * n + m, np.float32)
    coordinates, work, rows = np.zeros((n, room), np.int32), np.empty((3, room + n), np.int32), np.empty(room, np.int64)
    flat = points.reshape(-1)
    for pair in targets[begin:end]:
        size = count[pair]
        for k in range(size):
            rows[k] = start[pair] + k
            for axis in range(n):
                coordinates[axis, k] = points[rows[k], axis]
        for axis in range(n + m):
            target[axis] = pairs[pair, axis]
        radius = _enclose(coordinates, size, target, n, m)
        stack[0], depth = 1, 1
        while depth and size:
            depth -= 1
            node = stack[depth]
            if low[node, 0] > high[node, 0] or _node_is_harmless(target, radius, low, high, node, reach, n, m):
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            leaf, before = node - leaves, size
            _measure_leaf(target, columns, leaf, gaps, n, m)
            for k in range(min(LEAF, len(members) - leaf * LEAF)):
                state_gap, action_gap = np.uint32(gaps[0, k]), np.uint32(gaps[1, k])
                if gaps[2, k] + radius < reach[state_gap, action_gap]:
                    continue
                witness, limit = members[leaf * LEAF + k], table[state_gap, action_gap]
                if not _any_unmatched(coordinates, size, flat, start[witness], count[witness], limit, work, n):
                    continue
                for j in range(size - 1, -1, -1):
                    if work[0, j] < 0:
                        doomed[rows[j]] = True
                        size -= 1
                        rows[j] = rows[size]
                        for axis in range(n):
                            coordinates[axis, j] = coordinates[axis, size]
                if not size:
                    culprit[pair] = witness
                    break
            if 0 < size < before:
                radius = _enclose(coordinates, size, target, n, m)
