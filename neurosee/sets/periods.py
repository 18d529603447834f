"""Whether a tape is periodic, by following a shift of one input through its operations."""

import math

import numpy as np

from neurosee.sets import operations as op
from neurosee.sets.tape import Tape

_EXACT = 1e-12  # a shift that is a whole period but for rounding


def is_periodic(tape: Tape, axis: int, period: float, output_periods: np.ndarray | float = 0.0) -> bool:
    """Whether adding `period` to this input moves each output by a multiple of its own period, and so by nothing
    where that is zero. False if that cannot be shown."""
    shifts: dict[int, float] = {}  # how far each slot's value moves; NaN if that depends on the inputs
    for (operation, out, *operands), number in zip(tape.code.tolist(), tape.numbers.tolist(), strict=True):
        a, b, c = (shifts.get(slot, 0.0) for slot in operands)
        match operation:
            case op.INPUT | op.CONSTANT:
                shifts[out] = period if operation == op.INPUT and number == axis else 0.0
            case op.ADD | op.SUBTRACT:
                total = a + b if operation == op.ADD else a - b
                shifts[out] = 0.0 if abs(total) <= _EXACT * abs(a) else total
            case op.SCALE:
                shifts[out] = number * a
            case op.SIN | op.COS if _is_multiple(a, 2 * math.pi):
                shifts[out] = 0.0
            case op.FLOOR if _is_multiple(a, 1):
                shifts[out] = round(a)
            case op.MAXIMUM if a == b:
                shifts[out] = a
            case op.SELECT if a == b and c == 0:
                shifts[out] = a
            case _:
                shifts[out] = 0.0 if a == b == c == 0 else math.nan
    periods = np.broadcast_to(output_periods, len(tape.outputs)).tolist()
    return all(_is_multiple(shifts[slot], each) for slot, each in zip(tape.outputs.tolist(), periods, strict=True))


def _is_multiple(shift: float, period: float) -> bool:
    return shift == 0 or (
        period != 0 and math.isfinite(shift) and abs(math.remainder(shift, period)) <= _EXACT * period
    )
