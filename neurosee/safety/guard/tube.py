"""A proof by a tube: zonotopes that hold every reading on the way from a pair into the safe start.

At each step the set is centre + Σ ξ_g generator_g. The first generators are the parameters', whose ξ never change, and
each step adds one for each state's error. A path's controller proposes a command at the centre. The plan's action is

    u = action + share · gain (reading - centre)

with `action` and `share` such that u is within its limits all over the set: the chord of the saturated command. Over
the set's box the plant is linear to within a bounded error, so the next set is this one under the closed loop, plus
that error. The tube passes if every set is allowed and the last lies in the safe start.
"""

import numpy as np

from neurosee.safety.guard.forms import at_most_zero, kernel, set_box
from neurosee.safety.guard.image import advance, allowed, settled, turned
from neurosee.safety.guard.proposals import backup, copy, policy, to_nearest
from neurosee.safety.guard.tables import CENTRE, ERROR, GENERATORS, Tables, Work

_SPARE = 1 + 1e-9  # on a sum's bound, for its own rounding


@kernel
def tube(tables: Tables, work: Work, x: np.ndarray, u: np.ndarray, by_backup: bool, plan: np.ndarray) -> int:
    """The length of the plan that begins with this pair, or 0 if it is not proved. The path is π's or the backup's."""
    n, m, q = len(x), len(u), tables.dynamics.spans.shape[1]
    memory, count, arrived = (len(work.generators) - q) // n, q, bool(np.False_)
    for i in range(n + m):
        work.pair[i], work.reach[i] = x[i] if i < n else u[i - n], 0
    for i in range(plan.shape[1]):
        plan[0, i] = work.pair[i] if i < n + m else 0
    for g in range(q):
        for i in range(n):
            work.generators[g, i] = 0
    if not allowed(tables.limits, work):
        return 0
    for step in range(1, len(plan) + 1):
        advance(tables, work)
        count = _carry(tables, work, plan[step - 1], count, q + (step - 1) % memory * n)
        if not allowed(tables.limits, work):
            return 0
        if inside_start(tables, work, np.int64(-1)):
            if inside_start(tables, work, count):
                return step
            arrived = True
        if step < len(plan):
            _steer(tables, work, plan[step], count, by_backup, arrived)
    return 0


@kernel
def _carry(tables: Tables, work: Work, row: np.ndarray, count: int, fresh: int) -> int:
    """Take the set through `work.image`. Its errors go to the generators from `fresh` on. Returns their count."""
    image, generators, matrix, moved, error = work.image, work.generators, work.matrix, work.vectors[0], work.vectors[1]
    n, q = len(image), tables.dynamics.spans.shape[1]
    m, gain = len(work.pair) - n, tables.ways.gains[int(row[-1])]
    for i in range(n):
        for j in range(n):
            matrix[j, i] = image[i, GENERATORS + j] / work.reach[j] if work.reach[j] else 0.0
            for a in range(m):
                if work.reach[n + a]:
                    matrix[j, i] += image[i, GENERATORS + n + a] / work.reach[n + a] * row[n + m + a] * gain[a, j]
    for i in range(n):
        work.pair[i], work.reach[i], error[i] = settled(tables.limits, i, image[i, CENTRE]), 0, image[i, ERROR]
    for g in range(count):
        for i in range(n):
            moved[i] = image[i, GENERATORS + n + m + g] if g < q else 0.0
        for j in range(n):
            for i in range(n):
                moved[i] += matrix[j, i] * generators[g, j]
        total = error if fresh <= g < fresh + n else work.reach  # those that must make room go into the error's box
        for i in range(n):
            generators[g, i] = moved[i]
            total[i] += abs(moved[i])
    for i in range(n):
        work.reach[i] = (work.reach[i] + error[i]) * _SPARE
        for j in range(n):
            generators[fresh + i, j] = error[i] if i == j else 0.0
    return max(count, fresh + n)


@kernel
def _steer(tables: Tables, work: Work, row: np.ndarray, count: int, by_backup: bool, arrived: bool) -> None:
    """Write this step of the plan, and its actions' box."""
    limits, command = tables.limits, work.actions[0]
    n, m, gain = len(limits.low), len(command), tables.ways.gains[int(arrived)]
    if by_backup or arrived:
        backup(tables, work, work.pair, command)
    else:
        policy(tables, work, work.pair, command)
    for a in range(m if arrived else 0):
        for j in range(n):
            command[a] += tables.ways.gains[2, a, j] * turned(work.pair[j] - tables.home.centre[j], limits.period[j])
    if len(limits.actions):  # nothing lies between discrete actions, so they cannot track
        to_nearest(limits, command)
    for a in range(m):
        spread = 0.0
        for g in range(0 if len(limits.actions) else count):
            push = 0.0
            for j in range(n):
                push += gain[a, j] * work.generators[g, j]
            spread += abs(push)
        spread *= _SPARE
        least = min(max(command[a] - spread, limits.action_low[a]), limits.action_high[a])
        most = min(max(command[a] + spread, limits.action_low[a]), limits.action_high[a])
        work.pair[n + a], work.reach[n + a] = (least + most) / 2, (most - least) / 2
        row[n + m + a] = work.reach[n + a] / spread if spread else 0.0
    copy(row, work.pair)
    row[-1] = arrived


@kernel
def inside_start(tables: Tables, work: Work, count: int | np.int64) -> bool:
    """Whether the set with `count` generators is; with -1, its centre."""
    home, n = tables.home, len(tables.limits.low)
    if len(home.start.outputs):
        set_box(work.inputs, work.pair, work.reach, n, 0 if count < 0 else n)
        return at_most_zero(home.start, work.inputs, work.slots, 0 if count < 0 else n)
    # In the ellipsoids' own axes the set is Σ ξ_g t_g, with its centre among the terms t_g. By Cauchy and Schwarz its
    # squared length is at most Σ |t_g| times the largest eigenvalue of Σ t_g t_gᵀ / |t_g|. Its box gives another bound.
    along, box, lengths, squares, matrix = (
        work.vectors[0],
        work.vectors[1],
        work.vectors[2],
        work.vectors[3],
        work.matrix,
    )
    for i in range(n):
        box[i] = lengths[i] = 0
        for j in range(n):
            matrix[i, j] = 0
    for g in range(-1, max(count, 0)):
        for i in range(n):
            along[i] = squares[i] = 0
        for j in range(n):
            term = turned(work.pair[j] - home.centre[j], tables.limits.period[j]) if g < 0 else work.generators[g, j]
            for i in range(n):
                along[i] += term * home.root[j, i]
        for i in range(n):
            box[i] += abs(along[i])
            squares[home.group[i]] += along[i] * along[i]
        for group in range(n):
            if squares[group] != 0:
                lengths[group], squares[group] = lengths[group] + np.sqrt(squares[group]), 1 / np.sqrt(squares[group])
        for i in range(n):
            for j in range(n):
                matrix[i, j] += along[i] * squares[home.group[i]] * along[j]
    inside = True
    for group in range(n):
        by_box = fourth = 0.0  # the eigenvalues' fourth powers add up to the squares of the squared matrix's entries
        for i in range(n):
            for j in range(n if home.group[i] == group else 0):
                entry = 0.0
                for k in range(n if home.group[j] == group else 0):
                    entry += matrix[i, k] * matrix[k, j] if home.group[k] == group else 0.0
                fourth += entry * entry
            by_box += box[i] * box[i] if home.group[i] == group else 0.0
        inside &= lengths[group] * np.sqrt(np.sqrt(fourth)) * _SPARE <= 1 or by_box * _SPARE <= 1
    return inside
