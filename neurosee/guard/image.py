"""One step of the plant from a box of pairs, under everything that the assumptions leave open."""

import numpy as np

from neurosee.guard.forms import ROUNDING, kernel, part, run, set_box, size_of
from neurosee.proof.guard_data import CENTRE, ERROR, GENERATORS, RADIUS, Channels, Dynamics, GuardData, Limits, Work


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
def seam(limits: Limits, work: Work) -> tuple[int, float]:
    """The angle whose seam the states behind `work.pair` ± `work.reach` cross, and the lap to its other side.

    The lap is zero if they cross none, and NaN if they cross several or spread over half a turn.
    """
    axis, lap = 0, 0.0
    for i in range(len(limits.low)):
        middle, half, period = work.pair[i], work.reach[i] + limits.noise[i], limits.period[i]
        if period and not (middle - half >= limits.low[i] and middle + half <= limits.high[i]):
            if lap or not half < period / 4:
                return i, np.nan
            axis, lap = i, period if middle - half < limits.low[i] else -period
    return axis, lap


@kernel
def advance(guard_data: GuardData, work: Work) -> None:
    """From the pairs `work.pair` ± `work.reach` to the next readings, `work.image`. Angles are not wrapped.

    The generators are one for each state and action, over its whole reach; the parameters'; and the channels'.
    """
    limits, image, (axis, lap) = guard_data.limits, work.image, seam(guard_data.limits, work)
    _next_state(guard_data, work, image)
    if lap and work.reach[axis]:  # nothing says that the dynamics are periodic, so one form must hold both sides
        middle = work.pair[axis]
        work.pair[axis] += lap
        _next_state(guard_data, work, work.lapped)
        work.pair[axis] = middle
        for i in range(len(image)):
            _join(image[i], work.lapped[i], limits.period[i])
    for i in range(len(image)):
        image[i, RADIUS] = size_of(image[i, GENERATORS:]) + image[i, ERROR]
        _stop(image[i], limits.stop_low[i], limits.stop_high[i])
        image[i, ERROR] += limits.noise[i]
        image[i, RADIUS] += limits.noise[i]


@kernel
def _next_state(guard_data: GuardData, work: Work, image: np.ndarray) -> None:
    """Before its stops, and with no radius."""
    limits, dynamics, inputs, slots = guard_data.limits, guard_data.dynamics, work.inputs, work.slots
    n, d, outputs, offsets = len(image), len(work.pair), dynamics.model.outputs, dynamics.offsets.outputs
    k, axes = d + dynamics.spans.shape[1], dynamics.channels.axes
    set_box(inputs, work.pair, work.reach, d, k)
    for i in range(len(dynamics.parameters)):
        inputs[d + i, CENTRE], inputs[d + i, ERROR] = dynamics.parameters[i], 0
        inputs[d + i, RADIUS] = size_of(dynamics.spans[i])
        for j in range(k):
            inputs[d + i, GENERATORS + j] = dynamics.spans[i, j - d] if j >= d else 0
    run(dynamics.model, inputs, slots, k, ROUNDING)
    for i in range(n):
        for j in range(GENERATORS + k):
            image[i, j] = slots[outputs[i], j]
    for channel in range(len(axes)):
        form = slots[outputs[n + channel]]
        error = form[ERROR] + _channel_error(dynamics.channels, work, channel)
        for i in range(n):
            image[i, CENTRE] += axes[channel, i] * form[CENTRE]
            image[i, GENERATORS + k + channel] = axes[channel, i] * error
            for j in range(GENERATORS, GENERATORS + k):
                image[i, j] += axes[channel, i] * form[j]
    # A Lipschitz bound carries the residual over the box, so the prior need hold only at its middle.
    set_box(inputs, work.pair, work.reach, d, 0 if dynamics.lipschitz else d)
    for i in range(n if dynamics.lipschitz else 0):
        inputs[i, CENTRE] = min(max(work.pair[i], limits.low[i]), limits.high[i])
    run(dynamics.offsets, inputs, slots, 0 if dynamics.lipschitz else d, ROUNDING)
    for i in range(n):
        low, high = -np.inf, np.inf
        if len(offsets):
            below, above = offsets[i], offsets[n + i]
            low, high = slots[below, CENTRE] - slots[below, RADIUS], slots[above, CENTRE] + slots[above, RADIUS]
        if dynamics.lipschitz:
            low, high = _by_data(dynamics, work, i, low, high)
        image[i, CENTRE] += (low + high) / 2
        image[i, ERROR] += (high - low) / 2 + dynamics.lumped[i]


@part
def _channel_error(channels: Channels, work: Work, channel: int) -> float:
    """At the box's corner that is furthest from the rest, and so all over it."""
    share, passed, error = 1e-300, 0.0, 0.0
    for j in range(len(work.pair)):
        share = max(share, (abs(work.pair[j] - channels.equilibrium[j]) + work.reach[j]) / channels.room[j])
    for shell in range(len(channels.shares)):
        length, passed = min(channels.shares[shell], share) - passed, min(channels.shares[shell], share)
        for j in range(len(work.pair) if length else 0):
            size = abs(work.pair[j] - channels.equilibrium[j]) + work.reach[j]
            error += length / share * channels.slopes[shell, channel, j] * size
    return channels.level[channel] + error


@kernel
def _by_data(dynamics: Dynamics, work: Work, i: int, low: float, high: float) -> tuple[float, float]:
    """Bounds on residual i over the box, from those at its middle and the observations."""
    seen, weights, node, growth = dynamics.witnesses, dynamics.weights[i], 0, 0.0
    first, leaves = seen.first[i], seen.first[i + 1] - seen.first[i]
    while node < leaves - 1:
        node = 2 * node + 1 + int(work.pair[seen.axis[first + node]] > seen.split[first + node])
    for turn in range(seen.rows.shape[1] if leaves else 0):
        row, square = seen.rows[first + node - (leaves - 1), turn], 0.0
        for axis in range(len(weights)):
            square += (weights[axis] * (seen.pairs[row, axis] - work.pair[axis])) ** 2
        below, above = seen.ends[row, i, 0] - np.sqrt(square), seen.ends[row, i, 1] + np.sqrt(square)
        low, high = below if below > low else low, above if above < high else high
    if low > high:  # by rounding, or where a statistical prior misses: span the disagreement
        low, high = high, low
    for axis in range(len(weights)):
        growth += (weights[axis] * work.reach[axis]) ** 2
    return low - np.sqrt(growth), high + np.sqrt(growth)


@kernel
def _join(form: np.ndarray, other: np.ndarray, period: float) -> None:
    """Make `form` the mean of the two, with an error that reaches both."""
    gap = turned(other[CENTRE] - form[CENTRE], period)
    apart = abs(gap) + abs(other[ERROR] - form[ERROR])
    for j in range(GENERATORS, len(form)):
        apart += abs(other[j] - form[j])
        form[j] = (form[j] + other[j]) / 2
    form[CENTRE] += gap / 2
    form[ERROR] = (form[ERROR] + other[ERROR] + apart) / 2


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
    own = (over + under) / 2 + ROUNDING * (abs(least) + abs(most))  # the stop has cut off the step's own margin
    form[ERROR] = slope * form[ERROR] + own
    form[RADIUS] = slope * form[RADIUS] + own
