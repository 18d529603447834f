"""How much a tape can change within boxes, across kinks and jumps too. `c/slopes.h` has the rules."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from neurosee.sets.tape import Tape


class Mode(IntEnum):
    """What is counted as a jump. Each gives a valid bound, and none is always the tightest."""

    SLOPES = 0  # only what has no finite slope
    STEEP_AS_JUMPS = 1
    SIGNED = 2  # nothing: a jump is an infinite slope, and the two points may differ in one variable alone


@dataclass(frozen=True)
class Variation:
    """Within a box, f(p) - f(q) is within `jump` of J (p - q), for some J from `least` to `most`.

    The points differ only in the variables. Whatever has no bound is infinite or NaN.
    """

    low: np.ndarray  # (boxes, outputs): of the values
    high: np.ndarray
    jump: np.ndarray
    least: np.ndarray  # (boxes, outputs, variables)
    most: np.ndarray
    bend: np.ndarray  # the part of the slopes' radius that is due to kinks and steep parts
    kinked: np.ndarray  # (boxes,): whether the variables may cross a kink or a jump, or meet an infinite slope
    steep: np.ndarray  # or whether some part is several times as steep as it is on average

    @property
    def steepest(self) -> np.ndarray:
        return np.maximum(-self.least, self.most)


def variation(tape: Tape, low: np.ndarray, high: np.ndarray, variables: int, mode: Mode = Mode.SLOPES) -> Variation:
    """The variables are so many of the inputs, from the first."""
    high = np.ascontiguousarray(tape.with_unknowns(np.broadcast_to(high, low.shape), 1), float)
    low = tape.with_unknowns(low, -1)
    found, flags = np.empty((len(low), len(tape.outputs), 3 + 3 * variables)), np.zeros(len(low), np.int64)
    tape.run("slopes", low, high, variables, mode, found, flags)
    ends, slopes = (found[..., 0], found[..., 1]), (found[..., 3::3], found[..., 4::3], found[..., 5::3])
    return Variation(*ends, found[..., 2], *slopes, kinked=flags & 1 > 0, steep=flags & 2 > 0)
