"""A tape on sets, by affine arithmetic (Comba and Stolfi).

Every value is centre + generators · ξ ± error, for one ξ in [-1, 1]^k that all values share. An operation is replaced
by a line and a bound on its distance from that line over the operand's whole range, so kinks and jumps need no special
case. Rounding is not tracked: the users of these sets add a margin of a millionth of each state's range.
"""

from dataclasses import dataclass

import numpy as np

from exact.resources import compiled
from neurosee.sets.tape import (
    ADD,
    ATAN,
    CONSTANT,
    COS,
    EXP,
    FLOOR,
    INPUT,
    INVERSE,
    LOG,
    MAXIMUM,
    MULTIPLY,
    POWER,
    ROWS,
    SCALE,
    SELECT,
    SIN,
    SQUARE,
    STEP,
    SUBTRACT,
    TANH,
    Tape,
    apply,
    curve,
)


@dataclass(frozen=True)
class Zonotopes:
    """A batch of sets centre + generators @ ξ ± error, with every entry of ξ in [-1, 1]."""

    centre: np.ndarray  # (batch, size)
    generators: np.ndarray  # (batch, size, k)
    error: np.ndarray  # (batch, size); infinite or NaN where no bound was found

    @property
    def radius(self) -> np.ndarray:
        return np.abs(self.generators).sum(2) + self.error

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        radius = self.radius
        return self.centre - radius, self.centre + radius


def enclose(tape: Tape, centre: np.ndarray, generators: np.ndarray, feedback: bool = False) -> Zonotopes:
    """The image of centre + generators @ ξ, in terms of the same ξ. `generators` has shape (batch or 1, inputs, k).

    With `feedback` the result is meant to be iterated. Each operation's error then gets a generator of its own, after
    the first k, which keeps how it moves the outputs together; and a step is a ramp, so that a switch shows its gain.
    """
    centre, generators = np.ascontiguousarray(centre, float), np.ascontiguousarray(generators, float)
    fresh = int(np.isin(tape.code[:, 0], (INPUT, CONSTANT, ADD, SUBTRACT, SCALE), invert=True).sum()) if feedback else 0
    return Zonotopes(*enclose_code(tape.code, tape.numbers, tape.outputs, centre, generators, fresh))


@compiled(nogil=True, error_model="numpy", inline="always")
def line(operation: int, number: float, centre: float, radius: float, ramp: bool) -> tuple[float, float, float]:
    """(value, slope, error) with f(centre + d) within error of value + slope d, for |d| <= radius."""
    low, high = centre - radius, centre + radius
    if operation in (SIN, COS):
        sin, cos = np.sin(centre), np.cos(centre)
        value, slope = (sin, cos) if operation == SIN else (cos, -sin)
        # f = value cos d + slope sin d, where cos d lies in [1 - d²/2, 1] and sin d is within |d|³/6 of d.
        sag = value * radius * radius / 4
        error = abs(sag) + abs(slope) * radius**3 / 6
        return (value - sag, slope, error) if error < 1 else (0.0, 0.0, 1.0)
    if not radius < np.inf or (operation == INVERSE and low <= 0 <= high):
        return (0.5, 0.0, 0.5) if operation == STEP else (0.0, 0.0, np.inf)
    if operation == POWER:
        low = max(low, 0.0)  # the function is taken to be defined wherever it is used
    at_low, at_high = curve(operation, low, number), curve(operation, high, number)
    if operation == STEP and ramp and at_low != at_high:
        slope = 0.5 / max(-low, high)
        return 0.5 + slope * centre, slope, 0.5
    if operation in (STEP, FLOOR) or high <= low:
        return (at_low + at_high) / 2, 0.0, (at_high - at_low) / 2
    # The distance from the chord is extreme at the ends, where it is zero, or where f' equals the chord's slope.
    slope = (at_high - at_low) / (high - low)
    if operation == INVERSE:
        turn = np.sqrt(-1 / slope)
    elif operation == POWER:
        turn = (slope / number) ** (1 / (number - 1))
    elif operation == EXP:
        turn = np.log(slope)
    elif operation == LOG:
        turn = 1 / slope
    elif operation == TANH:
        turn = np.arctanh(np.sqrt(max(1 - slope, 0.0)))
    else:
        assert operation == ATAN
        turn = np.sqrt(max(1 / slope - 1, 0.0))
    least = most = 0.0
    for point in (turn, -turn):
        if low < point < high:
            gap = curve(operation, point, number) - at_low - slope * (point - low)
            least, most = min(least, gap), max(most, gap)
    return at_low + slope * (centre - low) + (least + most) / 2, slope, (most - least) / 2


@compiled(nogil=True, error_model="numpy")
def enclose_code(
    code: np.ndarray, numbers: np.ndarray, outputs: np.ndarray, z: np.ndarray, spans: np.ndarray, fresh: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    slots, given = code[:, 1].max() + 1, spans.shape[2]
    count, width = given + fresh, min(ROWS, max(len(z), 1))
    result = np.empty((len(z), len(outputs))), np.zeros((len(z), len(outputs), count)), np.zeros((len(z), len(outputs)))
    centre, error, radius = np.empty((slots, width)), np.zeros((slots, width)), np.zeros((slots, width))
    generators = np.empty((slots, count, width))
    live = np.zeros(slots, np.int64)  # how many of a slot's generators count; -1 for a single point
    weight, own, apart = np.empty((3, width)), np.empty(width), np.empty(width)
    for begin in range(0, len(z), ROWS):
        rows, used = min(ROWS, len(z) - begin), given
        for k in range(len(code)):
            operation, out, a, b, c, number = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4], numbers[k]
            operands = 3 if operation == SELECT else 2 if operation < SELECT else 1
            if operation == INPUT:
                live[out] = -1
                for row in range(rows):
                    centre[out, row], error[out, row], radius[out, row] = z[begin + row, int(number)], 0, 0
                    for j in range(given):
                        generators[out, j, row] = spans[begin + row if len(spans) > 1 else 0, int(number), j]
                        radius[out, row] += abs(generators[out, j, row])
                    if radius[out, row] != 0:
                        live[out] = given
                continue
            if (
                operation == CONSTANT
                or max(live[a], live[b if operands > 1 else a], live[c if operands > 2 else a]) < 0
            ):
                apply(operation, number, centre, out, a, b, c, rows)
                live[out] = -1
                for row in range(rows):
                    radius[out, row] = 0
                continue

            # The result is its centre, plus `weight` times each operand's offset from its centre, ± `own`.
            if operation in (ADD, SUBTRACT, SCALE):
                apply(operation, number, centre, out, a, b, c, rows)
                first, second = number if operation == SCALE else 1.0, 1.0 if operation == ADD else -1.0
                for row in range(rows):
                    weight[0, row], weight[1, row], own[row] = first, second, 0
            elif operation == MULTIPLY:
                for row in range(rows):
                    centre[out, row], own[row] = centre[a, row] * centre[b, row], radius[a, row] * radius[b, row]
                    weight[0, row], weight[1, row] = centre[b, row], centre[a, row]
            elif operation == SQUARE:
                for row in range(rows):
                    own[row] = radius[a, row] ** 2 / 2
                    centre[out, row], weight[0, row] = centre[a, row] ** 2 + own[row], 2 * centre[a, row]
            elif operation in (MAXIMUM, SELECT):
                for row in range(rows):  # the radius of a - b
                    apart[row] = (error[a, row] if live[a] >= 0 else 0) + (error[b, row] if live[b] >= 0 else 0)
                    for j in range(max(live[a], live[b])):
                        one = generators[a, j, row] if j < live[a] else 0.0
                        apart[row] += abs(one - (generators[b, j, row] if j < live[b] else 0.0))
                for row in range(rows):
                    gap, share, lift, own[row], weight[2, row] = centre[a, row] - centre[b, row], 0.5, 0.0, 0, 0
                    if operation == SELECT and radius[c, row] == 0:
                        share = centre[c, row]
                    elif operation == SELECT:  # (a + b) / 2 + (c - 1/2) (a - b), where c - 1/2 is ±1/2
                        lift, own[row], weight[2, row] = (centre[c, row] - 0.5) * gap, apart[row] / 2, gap
                    elif abs(gap) >= apart[row]:
                        share = 1.0 if gap > 0 else 0.0
                    else:  # b + max(a - b, 0), which lies under its chord by up to twice `own`
                        share = (gap + apart[row]) / (2 * apart[row])
                        own[row] = lift = share * (apart[row] - gap) / 2
                    weight[0, row], weight[1, row] = share, 1 - share
                    mixed = centre[a, row] if share == 1 else centre[b, row] + (share * gap if share else 0.0)
                    centre[out, row] = mixed + lift
            else:
                for row in range(rows):
                    found = line(operation, number, centre[a, row], radius[a, row], fresh > 0)
                    centre[out, row], weight[0, row], own[row] = found

            live[out] = used
            for j in range(used):
                for row in range(rows):
                    generators[out, j, row] = 0
            for row in range(rows):
                error[out, row] = 0
            for place in range(operands):  # a weight of zero drops an operand that may be NaN
                operand = code[k, 2 + place]
                for j in range(live[operand]):
                    for row in range(rows):
                        term = weight[place, row] * generators[operand, j, row]
                        generators[out, j, row] += term if weight[place, row] != 0 else 0.0
                for row in range(rows if live[operand] >= 0 else 0):
                    term = abs(weight[place, row]) * error[operand, row]
                    error[out, row] += term if weight[place, row] != 0 else 0.0
            if fresh and own[:rows].any():
                generators[out, used, :rows] = own[:rows]
                live[out] = used = used + 1
            else:
                for row in range(rows):
                    error[out, row] += own[row]
            for row in range(rows):
                radius[out, row] = error[out, row]
            for j in range(used):
                for row in range(rows):
                    radius[out, row] += abs(generators[out, j, row])
        for output, slot in enumerate(outputs):
            for row in range(rows):
                result[0][begin + row, output] = centre[slot, row]
                result[2][begin + row, output] = error[slot, row] if live[slot] >= 0 else 0.0
                for j in range(live[slot]):
                    result[1][begin + row, output, j] = generators[slot, j, row]
    return result


def principal_axes(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each stack of column `vectors`, a basis that lies along them, and their coordinates in it."""
    unit = np.abs(vectors).max(2, keepdims=True, initial=1e-150)
    scaled = vectors / unit
    axes = np.linalg.eigh(scaled @ scaled.mT)[1]
    return unit * axes, axes.mT @ scaled
