"""What a shift of its inputs does to a tape, by following that shift through its operations."""

import math

import numpy as np

from neurosee.sets import operations as op
from neurosee.sets.tape import Tape

_EXACT = 1e-12  # a shift that is a whole period but for rounding


def is_periodic(tape: Tape, axis: int, period: float, output_periods: np.ndarray | float = 0.0) -> bool:
    """Whether adding `period` to this input moves each output by a multiple of its own period, and so by nothing
    where that is zero. False if that cannot be shown."""
    periods = np.broadcast_to(output_periods, len(tape.outputs)).tolist()
    moved = _shifts(tape, {axis: period}, whole_periods=True)
    return all(_is_multiple(shift, each) for shift, each in zip(moved, periods, strict=True))


def slopes_along(tape: Tape, direction: np.ndarray) -> np.ndarray:
    """For each output, the c with f(z + t direction) = f(z) + t c for every z and t. NaN if none can be shown.

    `direction` is for the first inputs.
    """
    return np.array(_shifts(tape, dict(enumerate(direction.tolist())), whole_periods=False))


def _shifts(tape: Tape, of_inputs: dict[int, float], whole_periods: bool) -> list[float]:
    shifts: dict[int, float] = {}  # how far each slot's value moves; NaN if that depends on the inputs
    for (operation, out, *operands), number in zip(tape.code.tolist(), tape.numbers.tolist(), strict=True):
        a, b, c = (shifts.get(slot, 0.0) for slot in operands)
        match operation:
            case op.INPUT | op.CONSTANT:
                shifts[out] = of_inputs.get(int(number), 0.0) if operation == op.INPUT else 0.0
            case op.ADD | op.SUBTRACT:
                total = a + b if operation == op.ADD else a - b
                shifts[out] = 0.0 if abs(total) <= _EXACT * abs(a) else total
            case op.SCALE:
                shifts[out] = number * a
            case op.SIN | op.COS if whole_periods and _is_multiple(a, 2 * math.pi):
                shifts[out] = 0.0
            case op.FLOOR if whole_periods and _is_multiple(a, 1):
                shifts[out] = round(a)
            case op.MAXIMUM if a == b:
                shifts[out] = a
            case op.SELECT if a == b and c == 0:
                shifts[out] = a
            case _:
                shifts[out] = 0.0 if a == b == c == 0 else math.nan
    return [shifts[slot] for slot in tape.outputs.tolist()]


def _is_multiple(shift: float, period: float) -> bool:
    return shift == 0 or (
        period != 0 and math.isfinite(shift) and abs(math.remainder(shift, period)) <= _EXACT * period
    )
