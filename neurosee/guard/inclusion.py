"""Whether a tube's set keeps the constraints, and whether it lies in the safe start.

The set is `work.pair` plus the first `count` generators of `work.states`. Its box is `work.pair` ± `work.reach`.
"""

import numpy as np

from neurosee.guard.forms import at_most_zero, in_any_order, kernel, part, set_box, size_of
from neurosee.guard.image import seam, turned
from neurosee.proof.guard_data import CENTRE, ERROR, GENERATORS, RADIUS, GuardData, Limits, Program, Work

SPARE = 1 + 1e-9  # on a sum's bound, for its own rounding


@kernel
def mix(total: np.ndarray, weights: np.ndarray, forms: np.ndarray, count: int) -> None:
    """The first `count` generators of the weighted sum of `forms`."""
    for g in range(count):
        total[g] = 0
    for j in range(len(weights)):
        weight, terms = weights[j], forms[j, GENERATORS:]
        for g in range(count if weight else 0):
            total[g] += weight * terms[g]


@kernel
def allowed(limits: Limits, work: Work, count: int | np.int64) -> bool:
    """Whether every state behind a reading in the set is."""
    for i in range(len(limits.low)):
        if not limits.wall_low[i] + work.reach[i] <= work.pair[i] <= limits.wall_high[i] - work.reach[i]:
            return False
    # The box is far quicker, and is enough but near the constraint.
    return _holds(limits.constraint, limits, work, np.int64(0), 1.0) or _holds(
        limits.constraint, limits, work, count, 1.0
    )


@kernel
def _holds(program: Program, limits: Limits, work: Work, count: int | np.int64, noise: float) -> bool:
    """Whether `program` is at most zero on the set, on both sides of a seam. With no generators, on its box."""
    (axis, lap), kept = seam(limits, work), True
    for side in range(2 if lap else 1):
        for i in range(len(limits.low)):
            work.states[i, CENTRE] = work.pair[i] + (lap if side and i == axis else 0.0)
            work.states[i, RADIUS] = work.reach[i] + noise * limits.noise[i]
            work.states[i, ERROR] = noise * limits.noise[i] if count else work.states[i, RADIUS]
        kept &= at_most_zero(program, work.states, work.wide_slots, count)
    return kept and lap == lap


@kernel
def centre_in_start(guard_data: GuardData, work: Work) -> bool:
    terminal, n, squares = guard_data.terminal, len(guard_data.limits.low), work.vectors[1]
    if len(terminal.start.outputs):
        set_box(work.inputs, work.pair, work.reach, n, 0)
        return at_most_zero(terminal.start, work.inputs, work.slots, 0)
    for i in range(n):
        squares[i] = 0
    for i in range(n):
        squares[terminal.group[i]] += _along(guard_data, work, i) ** 2
    inside = True
    for group in range(n):
        inside &= squares[group] * SPARE <= 1
    return inside


@kernel
def _along(guard_data: GuardData, work: Work, i: int) -> float:
    """The set's centre, on axis i of the ellipsoids."""
    total = 0.0
    for j in range(len(guard_data.limits.low)):
        total += (
            turned(work.pair[j] - guard_data.terminal.centre[j], guard_data.limits.period[j])
            * guard_data.terminal.root[j, i]
        )
    return total


@kernel
def inside_start(guard_data: GuardData, work: Work, count: int | np.int64) -> bool:
    if len(guard_data.terminal.start.outputs):
        return _holds(guard_data.terminal.start, guard_data.limits, work, count, 0.0)
    inside = True
    for group in range(len(guard_data.limits.low)):
        inside = inside and _inside_ellipsoid(guard_data, work, count, group)
    return inside


@part
def _inside_ellipsoid(guard_data: GuardData, work: Work, count: int | np.int64, group: int) -> bool:
    """In its own axes the set is Σ ξ_g t_g, with its centre among the terms t_g.

    Its box gives one bound on its squared length. By Cauchy and Schwarz another is Σ |t_g| times the largest
    eigenvalue of Σ t_g t_gᵀ / |t_g|, which is at most the fourth root of the sum of the eigenvalues' fourth powers.
    """
    terminal, n, size, by_box = guard_data.terminal, len(guard_data.limits.low), 0, 0.0
    terms, matrix, column, scale = work.mixed, work.matrix, work.vectors[1], work.mixed[-1]
    for i in range(n):
        if terminal.group[i] == group:
            for j in range(n):
                column[j] = terminal.root[j, i]
            mix(terms[size], column, work.states, count)
            terms[size, count] = _along(guard_data, work, i)
            side = size_of(terms[size, : count + 1])
            if not side <= 1:
                return False
            size, by_box = size + 1, by_box + side * side
    if by_box * SPARE <= 1:
        return True
    for g in range(count + 1):
        scale[g] = 1e-300
    for i in range(size):
        for g in range(count + 1):
            scale[g] += terms[i, g] * terms[i, g]
    for g in range(count + 1):
        scale[g] = np.sqrt(scale[g])
    lengths, fourth = size_of(scale[: count + 1]), 0.0
    for g in range(count + 1):
        scale[g] = 1 / scale[g]
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = _product(terms[i], terms[j], scale[: count + 1])
    for i in range(size):
        for j in range(size):
            entry = 0.0
            for k in range(size):
                entry += matrix[i, k] * matrix[k, j]
            fourth += entry * entry
    return lengths * np.sqrt(np.sqrt(fourth)) * SPARE <= 1


@in_any_order
def _product(one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for g in range(len(weights)):
        total += one[g] * weights[g] * other[g]
    return total
