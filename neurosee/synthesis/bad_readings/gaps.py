"""Readings that are set aside, and how many of them a run may have."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.spatial import KDTree

from neurosee.system.transitions import evenly

LONGEST = 3  # wrong readings side by side
_FEW, _SHARE = 4, 0.04  # of all readings
_FEW_UNCLEAR, _UNCLEAR_SHARE = 2, 0.25  # of the clear ones
_GROSS = 5  # times its bound: a larger miss is no small knock
_FADED = 0.25  # of a miss: less of it in the next step is no more than that step's own error
_COMPARED, _CHANCE = 20_000, 0.02  # steps that the misses are set among; and that slight ones lie together by accident


class Kind(Enum):
    CLEAR = auto()  # the readings on both sides speak against it, and for each other
    SLIGHT = auto()  # a small knock would explain it as well
    FORGOTTEN = auto()  # a large one would, since the dynamics forget that state
    AT_END = auto()  # of a stretch, where a knock of any size would


@dataclass(frozen=True)
class Gap:
    """Nothing is learned from the rows from `first` to before `stop`, because of `count` wrong readings."""

    first: int
    stop: int
    count: int
    kind: Kind


def leaves_no_trace(into: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Whether a reading that misses by `into` explains the next, which misses by `out`; in shares of bounds."""
    return (out <= 1) & (out < _FADED * into)


def is_gross(miss: np.ndarray) -> np.ndarray:
    return miss > _GROSS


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


def recurs(gaps: Sequence[Gap], causes: np.ndarray) -> bool:
    """Whether unclear ones have like causes, as a fault of the model has and wrong readings have not.

    `causes` holds the scaled reading and action that led to each row. Two are alike if no other row lies between them
    in one of the entries, or is nearer in all together.
    """
    unclear = [gap for gap in gaps if gap.kind is not Kind.CLEAR]
    if len(unclear) < 2:
        return False
    known = np.isfinite(causes).all(1)
    others = causes[known & ~rows_of(gaps, len(causes))]
    others = others[evenly(len(others), min(len(others), _COMPARED))]
    telling = len(unclear) ** 2 * (causes.shape[1] + 1) <= _CHANCE * len(others)
    misses = causes[[gap.first for gap in unclear if known[gap.first] and (telling or gap.kind is Kind.FORGOTTEN)]]
    if len(misses) < 2 or not len(others):
        return False
    for missed, rest in zip(np.sort(misses.T), np.sort(others.T), strict=True):
        if (np.searchsorted(rest, missed[:-1]) == np.searchsorted(rest, missed[1:], "right")).any():
            return True
    return bool((KDTree(misses).query(misses, [2])[0] < KDTree(others).query(misses, [1])[0]).any())


def beyond_doubt(gaps: Sequence[Gap], readings: int) -> list[Gap]:
    """Those that a refutation leaves out of what the bounds would have to hold."""
    clear = clear_ones(gaps)
    return clear if count_of(clear) <= most_wrong(readings) else []


def rows_of(gaps: Sequence[Gap], rows: int) -> np.ndarray:
    mask = np.zeros(rows, bool)
    for gap in gaps:
        mask[gap.first : gap.stop] = True
    return mask
