"""A proof by a tube: zonotopes that hold every reading on the way from a pair into the safe start.

At each step the set is centre + Σ ξ_g generator_g. The first generators are the parameters', whose ξ never change, and
each step adds one for each state's error and each channel's. A path's controller proposes a command at the centre. The
plan's action is

    u = action + share · gain (reading - centre)

with `action` and `share` such that u is within its limits all over the set: the chord of the saturated command. Over
the set's box the plant is linear to within a bounded error, so the next set is this one under the closed loop, plus
that error. The tube passes if every set is allowed and the last lies in the safe start.
"""

import numpy as np

from neurosee.guard.forms import kernel, part, size_of
from neurosee.guard.image import advance, settled, turned
from neurosee.guard.inclusion import SPARE, allowed, centre_in_start, inside_start, mix
from neurosee.guard.proposals import backup, copy, policy, to_nearest
from neurosee.proof.guard_data import CENTRE, ERROR, GENERATORS, MEMORY, GuardData, Work


@kernel
def tube(guard_data: GuardData, work: Work, x: np.ndarray, u: np.ndarray, by_backup: bool, plan: np.ndarray) -> int:
    """The length of the plan that begins with `u` at x ± `work.doubt`, or 0 if it is not proved."""
    n, m, q = len(x), len(u), guard_data.dynamics.spans.shape[1]
    fresh, arrived = n + len(guard_data.dynamics.channels.axes), bool(np.False_)
    memory, first = min(len(plan), MEMORY), int(size_of(work.doubt) > 0)
    count = q + first * fresh
    for i in range(n + m):
        work.pair[i], work.reach[i] = (x[i], work.doubt[i]) if i < n else (u[i - n], 0.0)
    for i in range(plan.shape[1]):
        plan[0, i] = work.pair[i] if i < n + m else 0
    for i in range(n):
        for g in range(count):
            work.states[i, GENERATORS + g] = work.doubt[i] if g == q + i else 0
    if not allowed(guard_data.limits, work, count):
        return 0
    for step in range(1, len(plan) + 1):
        advance(guard_data, work)
        count = _carry(guard_data, work, plan[step - 1], count, q + (first + step - 1) % memory * fresh)
        if not allowed(guard_data.limits, work, count):
            return 0
        if centre_in_start(guard_data, work):
            if inside_start(guard_data, work, count):
                return step
            arrived = True
        if step < len(plan):
            _steer(guard_data, work, plan[step], count, by_backup, arrived)
    return 0


@part
def _carry(guard_data: GuardData, work: Work, row: np.ndarray, count: int, place: int) -> int:
    """Take the set through `work.image`. Its errors go to the generators from `place` on. Returns their count."""
    image, matrix, (r, n), q = (
        work.image,
        work.matrix,
        guard_data.dynamics.channels.axes.shape,
        guard_data.dynamics.spans.shape[1],
    )
    d, gain = len(work.pair), guard_data.policies.gains[int(row[-1])]
    for i in range(n):
        for j in range(n):
            matrix[i, j] = image[i, GENERATORS + j] / work.reach[j] if work.reach[j] else 0.0
        for a in range(d - n):
            slope = image[i, GENERATORS + n + a] / work.reach[n + a] * row[d + a] if work.reach[n + a] else 0.0
            for j in range(n):
                matrix[i, j] += slope * gain[a, j]
    for i in range(n):
        mix(work.mixed[i], matrix[i], work.states, count)
    total = max(count, place + n + r)
    for i in range(n):
        terms, moved = work.states[i, GENERATORS : GENERATORS + total], work.mixed[i, :count]
        copy(terms, moved)
        for g in range(q):
            terms[g] += image[i, GENERATORS + d + g]
        error = image[i, ERROR] + size_of(moved[place : place + n + r])  # those that must make room go into its box
        for j in range(n + r):
            terms[place + j] = image[i, GENERATORS + d + q + j - n] if j >= n else error if i == j else 0.0
        work.pair[i], work.reach[i] = settled(guard_data.limits, i, image[i, CENTRE]), size_of(terms) * SPARE
    return total


@part
def _steer(guard_data: GuardData, work: Work, row: np.ndarray, count: int, by_backup: bool, arrived: bool) -> None:
    """Write this step of the plan, and its actions' box."""
    limits, command = guard_data.limits, work.actions[0]
    n, m, gain = len(limits.low), len(command), guard_data.policies.gains[int(arrived)]
    if by_backup or arrived:
        backup(guard_data, work, work.pair, command)
    else:
        policy(guard_data, work, work.pair, command)
    for a in range(m if arrived else 0):
        for j in range(n):
            command[a] += guard_data.policies.gains[2, a, j] * turned(
                work.pair[j] - guard_data.terminal.centre[j], limits.period[j]
            )
    if len(limits.actions):  # nothing lies between discrete actions, so they cannot track
        to_nearest(limits, command)
        count = 0
    for a in range(m):
        mix(work.mixed[0], gain[a], work.states, count)
        spread = size_of(work.mixed[0, :count]) * SPARE
        least = min(max(command[a] - spread, limits.action_low[a]), limits.action_high[a])
        most = min(max(command[a] + spread, limits.action_low[a]), limits.action_high[a])
        work.pair[n + a], work.reach[n + a] = (least + most) / 2, (most - least) / 2
        row[n + m + a] = work.reach[n + a] / spread if spread else 0.0
    copy(row, work.pair)
    row[-1] = arrived
