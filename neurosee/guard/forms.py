"""A program on one set, by affine arithmetic that is rounded outward.

A form is centre + generators · ξ ± error, for one ξ in [-1, 1]^k that all forms share. Each operation adds `ROUNDING`
times the size of its terms to the error. That is 8,192 units in the last place. A sum of k terms, in any order, loses
at most k of them, and k is under 5,000; libm's functions lose a few. What has no bound becomes infinite or NaN, and
passes no test.
"""

import numpy as np
from numba import njit

from exact.resources import compiled
from neurosee.proof.guard_data import CENTRE, ERROR, GENERATORS, RADIUS, Program
from neurosee.sets.affine import line
from neurosee.sets.tape import ADD, CONSTANT, INPUT, MAXIMUM, MULTIPLY, SCALE, SELECT, SQUARE, SUBTRACT

ROUNDING = 2.0**-40
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}  # nothing is allocated, so no references are counted
entry = compiled(**_OPTIONS)
# Python must not call a kernel. The code that would unpack the tables for each takes longer to compile than the rest.
kernel = njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)
part = njit(**_OPTIONS, inline="always")  # of its one caller
in_any_order = njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})


@in_any_order
def size_of(terms: np.ndarray) -> float:
    total = 0.0
    for j in range(len(terms)):
        total += abs(terms[j])
    return total


@kernel
def set_box(inputs: np.ndarray, middle: np.ndarray, half: np.ndarray, count: int, k: int) -> None:
    """The first `count` inputs, each with a generator of its own. With k = 0 they are the points `middle`."""
    for i in range(count):
        inputs[i, CENTRE], inputs[i, ERROR], inputs[i, RADIUS] = middle[i], 0, half[i] if k else 0
        for j in range(k):
            inputs[i, GENERATORS + j] = half[i] if i == j else 0


@kernel
def run(program: Program, inputs: np.ndarray, slots: np.ndarray, k: int, rounding: float) -> None:
    """Output i is left in `slots[program.outputs[i]]`. With no generators and no `rounding` it is a plain value."""
    code = program.code
    for row in range(len(code)):
        operation, number = code[row, 0], program.numbers[row]
        out, a, b = np.uint64(code[row, 1]), np.uint64(code[row, 2]), np.uint64(code[row, 3])  # spares a test of sign
        if operation in (INPUT, CONSTANT):
            for j in range(GENERATORS + k):
                slots[out, j] = inputs[int(number), j] if operation == INPUT else 0
            if operation == CONSTANT:
                slots[out, CENTRE] = number
            continue
        # The result is `value`, plus a weight times each operand's offset from its centre, ± `own`.
        at_a, at_b, weight_a, weight_b, own = slots[a, CENTRE], slots[b, CENTRE], 1.0, 0.0, 0.0
        if operation == SCALE:
            value, weight_a, b = number * at_a, number, a
        elif operation == ADD:
            value, weight_b = at_a + at_b, 1.0
        elif operation == SUBTRACT:
            value, weight_b = at_a - at_b, -1.0
        elif operation == MULTIPLY:
            value, weight_a, weight_b, own = at_a * at_b, at_b, at_a, slots[a, RADIUS] * slots[b, RADIUS]
        elif operation == SQUARE:
            own = slots[a, RADIUS] * slots[a, RADIUS] / 2
            value, weight_a, b = at_a * at_a + own, 2 * at_a, a
        elif operation in (MAXIMUM, SELECT):
            gap, apart = at_a - at_b, slots[a, ERROR] + slots[b, ERROR]  # a - b is within `apart` of `gap`
            for j in range(GENERATORS, GENERATORS + k):
                apart += abs(slots[a, j] - slots[b, j])
            first, second = gap >= apart, -gap >= apart
            if operation == SELECT:  # its condition is 0 or 1
                at_c, doubt = slots[code[row, 4], CENTRE], slots[code[row, 4], RADIUS]
                first, second = at_c - doubt > 0.25, at_c + doubt < 0.75
            if first or second:  # the other operand may have no bound
                a = b = a if first else b
                value = slots[a, CENTRE]
            elif operation == SELECT:
                value, weight_a, weight_b, own = (at_a + at_b) / 2, 0.5, 0.5, (abs(gap) + apart) / 2
            else:  # b + max(a - b, 0), which lies under its chord by up to twice `own`
                weight_a = (gap + apart) / (2 * apart)
                own = weight_a * (apart - gap) / 2
                value, weight_b = at_b + weight_a * gap + own, 1 - weight_a
        else:
            value, weight_a, own = line(operation, number, at_a, slots[a, RADIUS], False)
            b = a
        radius = abs(weight_a) * slots[a, RADIUS] + abs(weight_b) * slots[b, RADIUS] + own
        slip = rounding * (abs(value) + radius)
        error = abs(weight_a) * slots[a, ERROR] + abs(weight_b) * slots[b, ERROR] + own + slip
        total = 0.0
        for j in range(np.uint64(GENERATORS), np.uint64(GENERATORS + k)):
            term = weight_a * slots[a, j] + weight_b * slots[b, j]
            slots[out, j], total = term, total + abs(term)
        slots[out, CENTRE], slots[out, ERROR] = value, error
        slots[out, RADIUS] = total + error if program.tight[row] else radius + slip


@kernel
def at_most_zero(program: Program, inputs: np.ndarray, slots: np.ndarray, k: int) -> bool:
    """Whether every output is, all over the inputs' set."""
    run(program, inputs, slots, k, ROUNDING)
    kept = True
    for slot in program.outputs:
        kept &= slots[slot, CENTRE] + slots[slot, RADIUS] <= 0
    return kept
