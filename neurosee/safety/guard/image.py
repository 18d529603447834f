"""One step of the plant from a box of pairs, under everything that the assumptions leave open."""

import numpy as np

from neurosee.safety.guard.forms import ROUNDING, at_most_zero, kernel, run, set_box
from neurosee.safety.guard.tables import CENTRE, ERROR, GENERATORS, RADIUS, Dynamics, Limits, Tables, Work


@kernel
def turned(offset: float, period: float) -> float:
    """An angle's offset, within half a turn."""
    return offset - period * np.floor(offset / period + 0.5) if period else offset


@kernel
def settled(limits: Limits, i: int, value: float) -> float:
    """State i at its stop, or on its first lap."""
    if limits.period[i] and not limits.low[i] <= value <= limits.high[i]:
        middle = (limits.low[i] + limits.high[i]) / 2
        return middle + turned(value - middle, limits.period[i])
    return (
        limits.stop_low[i]
        if value < limits.stop_low[i]
        else limits.stop_high[i]
        if value > limits.stop_high[i]
        else value
    )


@kernel
def allowed(limits: Limits, work: Work) -> bool:
    """Whether every state behind a reading in `work.pair` ± `work.reach` is. A box across an angle's seam is not."""
    n, behind = len(limits.low), work.vectors[0]
    for i in range(n):
        middle, half = work.pair[i], work.reach[i]
        behind[i] = half + limits.noise[i]
        if not (middle - half >= limits.wall_low[i] and middle + half <= limits.wall_high[i]):
            return False
        if limits.period[i] and not (middle - behind[i] >= limits.low[i] and middle + behind[i] <= limits.high[i]):
            return False
    if not len(limits.constraint.outputs):
        return True
    set_box(work.inputs, work.pair, behind, n, n)
    return at_most_zero(limits.constraint, work.inputs, work.slots, n)


@kernel
def advance(tables: Tables, work: Work) -> None:
    """From the pairs `work.pair` ± `work.reach` to the next readings, `work.image`. Angles are not wrapped.

    The generators are one for each state and action, over its whole reach, and then the parameters'.
    """
    dynamics, image, inputs, slots = tables.dynamics, work.image, work.inputs, work.slots
    n, d, k = len(image), len(work.pair), image.shape[1] - GENERATORS
    set_box(inputs, work.pair, work.reach, d, k)
    for i in range(len(dynamics.parameters)):
        inputs[d + i, CENTRE], inputs[d + i, ERROR], inputs[d + i, RADIUS] = dynamics.parameters[i], 0, 0
        for j in range(k):
            inputs[d + i, GENERATORS + j] = dynamics.spans[i, j - d] if j >= d else 0
            inputs[d + i, RADIUS] += abs(inputs[d + i, GENERATORS + j])
    run(dynamics.model, inputs, slots, k, ROUNDING)
    for i in range(n):
        for j in range(GENERATORS + k):
            image[i, j] = slots[dynamics.model.outputs[i], j]
    # A Lipschitz bound carries the residual from the middle over the box, so the prior need hold only there.
    set_box(inputs, work.pair, work.reach, d, 0 if dynamics.lipschitz else d)
    run(dynamics.offsets, inputs, slots, 0 if dynamics.lipschitz else d, ROUNDING)
    for i in range(n):
        low, high = -np.inf, np.inf
        if len(dynamics.offsets.outputs):
            below, above = dynamics.offsets.outputs[i], dynamics.offsets.outputs[n + i]
            low, high = slots[below, CENTRE] - slots[below, RADIUS], slots[above, CENTRE] + slots[above, RADIUS]
        if dynamics.lipschitz:
            low, high = _by_data(dynamics, work, i, low, high)
        image[i, CENTRE] += (low + high) / 2
        image[i, ERROR] += (high - low) / 2 + dynamics.push[i]
        image[i, RADIUS] += (high - low) / 2 + dynamics.push[i]
        _stop(image[i], tables.limits.stop_low[i], tables.limits.stop_high[i])
        image[i, ERROR] += tables.limits.noise[i]
        image[i, RADIUS] += tables.limits.noise[i]


@kernel
def _by_data(dynamics: Dynamics, work: Work, i: int, low: float, high: float) -> tuple[float, float]:
    """Bounds on residual i over the box, from those at its middle and the observations."""
    d, count, seen, distance, growth = len(work.pair), dynamics.counts[i], dynamics.seen[i], work.distance, 0.0
    for row in range(count):
        distance[row] = 0
    for axis in range(d):
        weight, at = dynamics.weights[i, axis], work.pair[axis]
        growth += (weight * work.reach[axis]) ** 2
        for row in range(count if weight else 0):
            distance[row] += (weight * (seen[axis, row] - at)) ** 2
    for row in range(count):
        distance[row] = np.sqrt(distance[row])
    for row in range(count):
        low = seen[d, row] - distance[row] if seen[d, row] - distance[row] > low else low
        high = seen[d + 1, row] + distance[row] if seen[d + 1, row] + distance[row] < high else high
    if low > high:  # by rounding, or where a statistical prior misses: span the disagreement
        low, high = high, low
    return low - np.sqrt(growth), high + np.sqrt(growth)


@kernel
def _stop(form: np.ndarray, low: float, high: float) -> None:
    """Clamp a form: between its own ends the clamp is its chord, to within the gaps at the two kinks."""
    least, most = form[CENTRE] - form[RADIUS], form[CENTRE] + form[RADIUS]
    if not (least < low or most > high):
        return
    first, last = min(max(least, low), high), min(max(most, low), high)
    slope = (last - first) / (most - least) if last > first else 0.0
    under, over = slope * max(first - least, 0.0), slope * max(most - last, 0.0)
    for j in range(GENERATORS, len(form)):
        form[j] *= slope
    form[CENTRE] = (first + last + over - under) / 2
    form[ERROR] = slope * form[ERROR] + (over + under) / 2
    form[RADIUS] = slope * form[RADIUS] + (over + under) / 2
