"""Readings that are set aside, and how many of them a run may have."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

LONGEST = 3  # wrong readings side by side
_FEW, _SHARE = 4, 0.04  # of all readings
_FEW_UNCLEAR, _UNCLEAR_SHARE = 2, 0.25  # of the clear ones


class Kind(Enum):
    CLEAR = auto()  # the readings on both sides speak against it, and for each other
    SLIGHT = auto()  # a small knock would explain it as well
    AT_END = auto()  # of a stretch, where a knock of any size would


@dataclass(frozen=True)
class Gap:
    """Nothing is learned from the rows from `first` to before `stop`, because of `count` wrong readings."""

    first: int
    stop: int
    count: int
    kind: Kind


def most_wrong(readings: int) -> float:
    return _FEW + _SHARE * readings


def count_of(gaps: Sequence[Gap]) -> int:
    return sum(gap.count for gap in gaps)


def clear_ones(gaps: Sequence[Gap]) -> list[Gap]:
    return [gap for gap in gaps if gap.kind is Kind.CLEAR]


def credible(gaps: Sequence[Gap], readings: int) -> bool:
    """Whether wrong readings are a likelier cause of these than a bound that is too small.

    Such a bound is mostly broken by one step at a time, and so gives few clear ones.
    """
    clear, total = count_of(clear_ones(gaps)), count_of(gaps)
    if not clear and any(gap.kind is Kind.AT_END for gap in gaps):
        return False
    return total <= most_wrong(readings) and total - clear <= _FEW_UNCLEAR + _UNCLEAR_SHARE * clear


def beyond_doubt(gaps: Sequence[Gap], readings: int) -> list[Gap]:
    """Those that a refutation leaves out of what the bounds would have to hold."""
    clear = clear_ones(gaps)
    return clear if count_of(clear) <= most_wrong(readings) else []


def rows_of(gaps: Sequence[Gap], rows: int) -> np.ndarray:
    mask = np.zeros(rows, bool)
    for gap in gaps:
        mask[gap.first : gap.stop] = True
    return mask
