"""One step of the guard: the proved action nearest the wanted one, or else the next of the plan that it has kept."""

import numpy as np

from neurosee.guard.forms import entry, kernel, part, size_of
from neurosee.guard.image import advance, settled, turned
from neurosee.guard.inclusion import allowed, centre_in_start
from neurosee.guard.lookup import certified_action, image_certified, stays_certified
from neurosee.guard.proposals import backup, copy, distance, policy, to_nearest
from neurosee.guard.tube import tube
from neurosee.proof.guard_data import (
    CENTRE,
    EXPECTING,
    KEPT,
    LENGTH,
    NEXT,
    PROVED,
    RADIUS,
    GuardData,
    Memory,
    Work,
)

PASSED, CHANGED, FELL_BACK, UNPROVED, SURPRISED, NO_READING = range(6)
HALVINGS = 6  # an action is found to within 2 to the minus this, of its range
_MOST_TURNS = 1e6


@kernel
def prove(guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether this pair has a way home. If so, its plan is the kept one from now on."""
    counters = memory.counters
    if len(guard_data.cells.shape):
        length = int(stays_certified(guard_data, work, x, u))
    else:
        length = 0
        for way in range(guard_data.policies.paths):
            length = length or tube(guard_data, work, x, u, way == 1, memory.plans[1 - counters[KEPT]])
    if length:
        counters[KEPT], counters[LENGTH], counters[NEXT], counters[PROVED] = 1 - counters[KEPT], length, 0, 1
    return length > 0


@kernel
def read(guard_data: GuardData, x: np.ndarray) -> bool:
    """Put `x` within its stops and on its first lap. False for what cannot be a reading."""
    limits, sensible = guard_data.limits, True
    for i in range(len(x)):
        span = limits.high[i] - limits.low[i]
        doubt = limits.noise[i] + 1e-6 * span
        sensible &= abs(x[i] - limits.low[i]) <= _MOST_TURNS * span
        sensible &= limits.stop_low[i] - doubt <= x[i] <= limits.stop_high[i] + doubt
        x[i] = settled(limits, i, x[i])
    return sensible


@entry
def reset(guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray) -> bool:
    """Forget the kept plan, and look for one from `x`. In the safe start, the empty plan will do."""
    counters, u, limits = memory.counters, work.actions[1], guard_data.limits
    counters[LENGTH] = counters[NEXT] = counters[PROVED] = counters[EXPECTING] = 0
    if not read(guard_data, x):
        return False
    if len(guard_data.cells.shape):
        counters[PROVED] = certified_action(guard_data, x, u)
        return counters[PROVED] == 1
    for i in range(len(x)):
        work.pair[i], work.reach[i] = x[i], 0
    if allowed(limits, work, np.int64(0)) and centre_in_start(guard_data, work):
        counters[PROVED] = 1
        return True
    for way in range(2 + 2 * len(u)):  # π, the backup, and then π with one action at one of its limits
        if way == 1:
            backup(guard_data, work, x, u)
        else:
            policy(guard_data, work, x, u)
        if way > 1:
            u[way // 2 - 1] = limits.action_high[way // 2 - 1] if way % 2 else limits.action_low[way // 2 - 1]
        to_nearest(limits, u)
        if prove(guard_data, work, memory, x, u):
            return True
    return False


@entry
def step(guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray, wanted: np.ndarray, u: np.ndarray) -> int:
    """Set `u`, and return a status. `x` and `wanted` are made sensible in place."""
    limits, counters, n = guard_data.limits, memory.counters, len(x)
    blind, surprised = not read(guard_data, x), False
    for i in range(n):
        if blind:  # dead reckoning
            x[i] = settled(limits, i, memory.expected[0, i] if counters[EXPECTING] else guard_data.terminal.centre[i])
        elif counters[EXPECTING]:
            surprised |= not abs(turned(x[i] - memory.expected[0, i], limits.period[i])) <= memory.expected[1, i]
    if blind:
        counters[PROVED] = 0
    elif surprised or not (counters[EXPECTING] and counters[PROVED]):
        reset(guard_data, work, memory, x)
    _fall_back(guard_data, work, memory, x, u)
    status = NO_READING if blind else _nearest(guard_data, work, memory, x, wanted, u)
    counters[NEXT] = min(counters[NEXT] + 1, counters[LENGTH])
    for i in range(len(work.pair)):
        work.pair[i], work.reach[i] = x[i] if i < n else u[i - n], 0
    advance(guard_data, work)
    counters[EXPECTING] = 1
    for i in range(n):
        memory.expected[0, i], memory.expected[1, i] = work.image[i, CENTRE], work.image[i, RADIUS]
        if not abs(work.image[i, CENTRE]) + work.image[i, RADIUS] < np.inf:
            memory.expected[0, i], memory.expected[1, i] = x[i], np.inf
    return SURPRISED if surprised else status


@part
def _fall_back(guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray, u: np.ndarray) -> None:
    """The kept plan's action, and after its end the backup's for ever. With no plan, π's best effort."""
    counters, n, m = memory.counters, len(x), len(u)
    if len(guard_data.cells.shape):
        counters[PROVED] &= certified_action(guard_data, x, u)
    elif counters[NEXT] >= counters[LENGTH]:
        copy(work.pair, x)
        if counters[PROVED] or centre_in_start(guard_data, work):
            backup(guard_data, work, x, u)
        else:
            policy(guard_data, work, x, u)
    else:
        row = memory.plans[counters[KEPT], counters[NEXT]]
        for a in range(m):
            push = 0.0
            for j in range(n):
                push += guard_data.policies.gains[int(row[-1]), a, j] * turned(
                    x[j] - row[j], guard_data.limits.period[j]
                )
            u[a] = row[n + a] + row[n + m + a] * push
    to_nearest(guard_data.limits, u)


@part
def _nearest(
    guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray, wanted: np.ndarray, u: np.ndarray
) -> int:
    """Move `u` from the fallback toward `wanted`, as far as can be proved."""
    limits, trial, far, exact = guard_data.limits, work.actions[2], work.actions[3], True
    for a in range(len(u)):
        far[a] = u[a] if wanted[a] != wanted[a] else min(max(wanted[a], limits.action_low[a]), limits.action_high[a])
    copy(trial, far)
    to_nearest(limits, trial)
    if prove(guard_data, work, memory, x, trial):
        for a in range(len(u)):
            u[a], exact = trial[a], exact and trial[a] == wanted[a]
        return PASSED if exact else CHANGED
    if len(limits.actions):
        moved = _nearest_discrete(guard_data, work, memory, x, far, u)
    else:
        moved = _nearest_continuous(guard_data, work, memory, x, far, u)
    return CHANGED if moved else FELL_BACK if memory.counters[PROVED] else UNPROVED


@part
def _nearest_discrete(
    guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray, far: np.ndarray, u: np.ndarray
) -> bool:
    """In the order of their distance, and of their rows."""
    limits, last, last_row = guard_data.limits, -1.0, -1
    for turn in range(len(limits.actions)):
        least, best = np.inf, 0
        for row in range(len(limits.actions)):
            gap = distance(limits, limits.actions[row], far)
            if gap < least and (gap > last or (gap == last and row > last_row)):
                least, best = gap, row
        last, last_row = least, best
        if turn and prove(guard_data, work, memory, x, limits.actions[best]):  # the nearest has been tried
            copy(u, limits.actions[best])
            return True
    return False


@part
def _nearest_continuous(
    guard_data: GuardData, work: Work, memory: Memory, x: np.ndarray, far: np.ndarray, u: np.ndarray
) -> bool:
    """Grant the actions that can be granted whole, and then bisect the way to each of the rest in turn."""
    limits, trial, m, moved = guard_data.limits, work.actions[2], len(u), False
    for turn in range(0 if m > 1 else m, 2 * m):
        a = turn % m
        near_enough = 1.001 * 2.0**-HALVINGS * (limits.action_high[a] - limits.action_low[a])
        for _ in range(1 if turn < m else HALVINGS):
            if abs(far[a] - u[a]) <= (0 if turn < m else near_enough):
                break
            copy(trial, u)
            trial[a] = far[a] if turn < m else (u[a] + far[a]) / 2
            if prove(guard_data, work, memory, x, trial):
                u[a], moved = trial[a], True
            else:
                far[a] = trial[a]
    return moved


@entry
def prove_each(
    guard_data: GuardData,
    work: Work,
    memory: Memory,
    x: np.ndarray,
    half: np.ndarray,
    u: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """The length of each pair's plan for the readings x ± half, or 0. The last pair's is left as the kept one."""
    counters, whole = memory.counters, not len(guard_data.cells.shape) or size_of(half) == 0
    copy(work.doubt, half)
    for row in range(len(x)):
        counters[LENGTH], counters[NEXT], counters[PROVED], counters[EXPECTING] = 0, 0, 0, 1
        if read(guard_data, x[row]):
            for i in range(len(half)):
                memory.expected[0, i] = work.image[i, CENTRE] = x[row, i]
                memory.expected[1, i] = work.image[i, RADIUS] = half[i]
            if whole or image_certified(guard_data, work):  # from each of those cells, its own action will do
                prove(guard_data, work, memory, x[row], u[row])
        lengths[row] = counters[LENGTH]
    for i in range(len(half)):
        work.doubt[i] = 0
