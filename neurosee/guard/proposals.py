"""π and the backup at one state."""

import numpy as np

from neurosee.guard.forms import kernel, run, set_box
from neurosee.proof.guard_data import CENTRE, GuardData, Limits, Work


@kernel
def distance(limits: Limits, one: np.ndarray, other: np.ndarray) -> float:
    """Between two actions: squared, in shares of their ranges."""
    total = 0.0
    for a in range(len(one)):
        total += ((one[a] - other[a]) / (limits.action_high[a] - limits.action_low[a])) ** 2
    return total


@kernel
def copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def to_nearest(limits: Limits, u: np.ndarray) -> None:
    """Make `u` an action that exists, whatever it holds."""
    for a in range(len(u)):
        if u[a] != u[a]:
            u[a] = 0
    if len(limits.actions):
        best = 0
        for row in range(1, len(limits.actions)):
            best = row if distance(limits, limits.actions[row], u) < distance(limits, limits.actions[best], u) else best
        copy(u, limits.actions[best])
    for a in range(len(u)):
        u[a] = min(max(u[a], limits.action_low[a]), limits.action_high[a])


@kernel
def backup(guard_data: GuardData, work: Work, x: np.ndarray, u: np.ndarray) -> None:
    """Its command, which may pass the limits."""
    set_box(work.inputs, x, x, len(guard_data.limits.low), 0)
    run(guard_data.terminal.backup, work.inputs, work.slots, 0, 0.0)
    for a in range(len(u)):
        u[a] = work.slots[guard_data.terminal.backup.outputs[a], CENTRE]


@kernel
def policy(guard_data: GuardData, work: Work, x: np.ndarray, u: np.ndarray) -> None:
    """π's command, as `Snapshot.policy` has it before it is clipped."""
    limits, policies, features = guard_data.limits, guard_data.policies, work.hidden[2]
    count = n = len(limits.low)
    for i in range(n):
        normal = (2 * x[i] - limits.low[i] - limits.high[i]) / (limits.high[i] - limits.low[i])
        features[i] = np.sin(np.pi * normal) if limits.period[i] else normal
        if limits.period[i]:
            features[count], count = np.cos(np.pi * normal), count + 1
    before, offset, last = features, 0, len(policies.sizes) - 1
    for layer in range(1, last + 1):
        rows, columns, after = policies.sizes[layer - 1], policies.sizes[layer], work.hidden[layer % 2]
        for column in range(columns):
            after[column] = policies.weights[offset + rows * columns + column]
        for row in range(rows):
            value, weights = before[row], policies.weights[offset + row * columns :]
            for column in range(columns if layer == 1 or value > 0 else 0):  # a ReLU
                after[column] += value * weights[column]
        before, offset = after, offset + (rows + 1) * columns
    for column in range(policies.sizes[last]):
        for row in range(count):
            before[column] += features[row] * policies.linear[row, column]
        before[column] += policies.linear[count, column]
    if policies.scores:
        best = 0
        for column in range(1, policies.sizes[last]):
            best = column if before[column] > before[best] else best
        copy(u, limits.actions[best])
        return
    for a in range(len(u)):
        u[a] = (
            limits.action_low[a] + limits.action_high[a] + before[a] * (limits.action_high[a] - limits.action_low[a])
        ) / 2
