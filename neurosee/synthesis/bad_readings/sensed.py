"""Sifts readings that an observer deals with: a sensor's, or those of a state that has `noise`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from neurosee.synthesis.bad_readings.gaps import Gap, Kind, credible, recurs, rows_of
from neurosee.synthesis.bad_readings.walk import LATE, Walk, outside_rows, reach_of
from neurosee.synthesis.trajectory import Trajectory
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import evenly

_MOST, _STRETCH = 5000, 250  # logged readings that are learned from, and those of them that are kept together
_TURNS = 6
_PLAIN = 0.05  # of a reading's bound: less may be the pull of a wrong reading nearby


@dataclass(frozen=True)
class SiftedReadings:
    """Unless they are `explained`, they refute the assumptions, at the row `stuck` if one shows that."""

    system: System  # with the parameters that are left
    gaps: list[Gap]
    explained: bool
    stuck: int | None = None


def learned_rows(count: int, logged: int) -> np.ndarray:
    """Of so many readings: those of a run's own, and stretches from all over the first `logged`."""
    chosen = np.arange(count) >= logged * (logged > _MOST)
    if logged > _MOST:
        chosen[evenly(logged // _STRETCH, _MOST // _STRETCH)[:, None] * _STRETCH + np.arange(_STRETCH)] = True
    return chosen


def sifted_readings(
    stated: System, readings: Readings, logged: int, narrowed: Callable[[Readings], System | None]
) -> SiftedReadings:
    """The first `logged` readings are a log's. `narrowed` gives None for readings that no parameters explain."""
    count, own, chosen = len(readings), stated.own_reading_size, learned_rows(len(readings), logged)
    walk = wide = Walk(stated, reach_of(stated), readings, lenient=True)  # under wide ranges it only finds suspects
    lost, suspects = rows_of(wide.gaps, count), np.zeros(count, bool)
    outside = outside_rows(stated, readings)  # they are checked, but not learned from
    inside = replace(readings.without(outside, own), follows=readings.follows & ~np.roll(outside, 1))
    for _ in range(_TURNS):
        if walk.stuck is not None:
            break
        learned = inside.without(lost | suspects, own).only(chosen)
        if (system := narrowed(learned)) is None:
            if not (more := _misread(stated, learned)).any():
                break
            suspects[np.flatnonzero(chosen)[more]] = True
            continue
        walk = Walk(system, reach_of(system), readings)
        aside = rows_of(walk.gaps, count)
        if walk.stuck is None and not (aside & chosen & ~outside & ~lost & ~suspects).any():
            gaps = [_watched(gap, logged, wide.gaps) for gap in walk.gaps]
            gaps += [replace(gap, kind=Kind.SLIGHT) for gap in wide.gaps if not _is_near(gap, aside)]
            for row in np.flatnonzero(suspects & ~rows_of(gaps, count)).tolist():
                inner = readings.follows[row] and readings.follows[row + 1 : row + 2].any()
                gaps.append(Gap(row, row + 1, 1, Kind.SLIGHT if inner or row >= logged else Kind.AT_END))
            return SiftedReadings(system, gaps, credible(gaps, count) and not recurs(gaps, _causes(stated, readings)))
        lost |= aside
    return SiftedReadings(stated, walk.gaps, False, walk.stuck)


def _causes(system: System, readings: Readings) -> np.ndarray:
    """The reading and the action that led to each row, each as a share of its usual spread."""
    causes = np.roll(np.hstack([readings.y, readings.u]), 1, 0)
    low, high = np.quantile(np.nan_to_num(causes, posinf=0, neginf=0), [0.05, 0.95], axis=0)
    return np.where(readings.follows[:, None], causes / np.where(high > low, high - low, 1), np.nan)


def _is_near(gap: Gap, aside: np.ndarray) -> bool:
    """Whether a reading that is set aside may have been its cause."""
    return bool(aside[max(gap.first - LATE, 0) : gap.stop + LATE].any())


def _watched(gap: Gap, logged: int, wide: list[Gap]) -> Gap:
    """An episode goes on past a reading that is ruled out. One that it ended on was at most a little off."""
    if gap.kind is not Kind.AT_END or gap.first < logged:
        return gap
    gross = any(other.first < gap.stop and gap.first < other.stop for other in wide)
    return gap if gross else replace(gap, kind=Kind.SLIGHT)


def _misread(system: System, readings: Readings) -> np.ndarray:
    """The rows that stand out, where the states and parameters leave the least sum of the readings' excess errors."""
    excess = Trajectory.guessed(system, readings).misread()
    peaks = (excess >= np.roll(excess, 1)) & (excess > np.roll(excess, -1))
    return peaks & (excess >= min(_PLAIN, excess.max()))
