"""Through a sensor: follows the estimate along the readings, and sets aside those without which it goes on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from neurosee.guard.kernel import Kernel
from neurosee.guard.series import ends_by
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.estimator import estimator_of
from neurosee.synthesis.bad_readings.gaps import LONGEST, Gap, Kind, count_of, is_gross, leaves_no_trace, most_wrong
from neurosee.synthesis.bad_readings.suspects import ABSURD, misfit, placed
from neurosee.system.readings import Readings
from neurosee.system.system import System

Reach = Callable[[Readings], np.ndarray]  # the state's ends in the rows before the first reading that is ruled out
_STRIDE, _BEHIND = 20_000, 40  # rows of one pass, and those from before it on which its estimate settles
LATE = 3  # rows after a wrong reading at which it may first show
_WIDEST = LONGEST + 2  # a true reading between two wrong ones cannot be confirmed, and goes with them
_AHEAD, _CONFIRMING = 8, 2  # readings after a gap that are tried, and that must be explained before another gap


def reach_of(system: System) -> Reach:
    """From any state. `system` has a sensor."""
    return partial(ends_by, Kernel(estimator_of(system)))


def absurd_rows(system: System, readings: Readings) -> np.ndarray:
    """Those that no state could give. The estimate takes them for lost ones, and so never rules them out."""
    stops, far = error_bounds(system).stops, ABSURD * system.state_range
    low, high = np.maximum(stops[0], system.possible[0] - far), np.minimum(stops[1], system.possible[1] + far)
    return _beyond(system, readings, low, high, ~system.angles)


def outside_rows(system: System, readings: Readings) -> np.ndarray:
    """Those that show a state beyond what proofs cover. Nothing is known of the step from one that is true."""
    return _beyond(system, readings, *system.covered, system.walled)


def _beyond(system: System, readings: Readings, low: np.ndarray, high: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The rows that show one of these `states` outside these ends."""
    state, y, bound = system.readout.state, readings.y, system.readout.bound
    outside = ((y + bound < low[state]) | (y - bound > high[state])) & np.isfinite(y)
    return (outside & (state >= 0) & states[state]).any(1)


class Walk:
    """Its gaps are of readings. An estimate may begin `anywhere`, or else only at the first row.

    Readings side by side are set aside only if they are clearly wrong, unless it is `lenient`.

    Attributes:
        stuck: The first row that is ruled out and that no gap explains, if there is one.
    """

    def __init__(
        self, system: System, reach: Reach, readings: Readings, anywhere: bool = True, lenient: bool = False
    ) -> None:
        self._system, self._lenient = system, lenient
        self._reach, self._own, self._anywhere = reach, system.own_reading_size, anywhere
        self._outside = outside_rows(system, readings)
        absurd = absurd_rows(system, readings)
        self._readings = replace(readings.without(absurd, self._own), follows=readings.follows.copy())
        self._breaks = np.append(np.flatnonzero(~readings.follows), len(readings))
        self.gaps = [Gap(row, row + 1, 1, Kind.CLEAR) for row in np.flatnonzero(absurd).tolist()]
        self.stuck: int | None = None
        row = 0
        while row < len(readings) and self.stuck is None:
            first, stop = self._behind(row), min(row + _STRIDE, len(readings)) if anywhere else len(readings)
            if (row := self._without(range(0), first, stop)) == stop:
                continue
            if self._without(range(0), self._behind(row), row + 1) == row:
                first = self._behind(row)
            if anywhere and self._is_after_excursion(row):
                self._readings.follows[row] = False
                self._breaks = np.insert(self._breaks, np.searchsorted(self._breaks, row), row)
            elif count_of(self.gaps) > most_wrong(len(readings)) or (gap := self._gap(first, row)) is None:
                self.stuck = row
            else:
                self._readings.y[gap.first : gap.stop, : self._own] = np.nan
                self.gaps.append(gap)

    def _is_after_excursion(self, row: int) -> bool:
        """Whether the reading before lies beyond the limits, and was not ruled out."""
        believed = self._readings.follows[row] and np.isfinite(self._readings.y[row - 1, : self._own]).any()
        return bool(believed and self._outside[row - 1])

    def _behind(self, row: int) -> int:
        return max(row - _BEHIND, 0) * self._anywhere

    def _without(self, rows: range | list[int], first: int, stop: int) -> int:
        """The first row that is ruled out, or `stop`, for an estimate from `first` that has lost these readings."""
        return first + len(self._ends(rows, first, stop))

    def _ends(self, rows: range | list[int], first: int, stop: int) -> np.ndarray:
        part = self._readings.between(first, stop)
        part = replace(part, y=part.y.copy())
        part.y[[row - first for row in rows if first <= row < stop], : self._own] = np.nan
        return self._reach(part)

    def _gap(self, first: int, row: int) -> Gap | None:
        """The shortest that explains why an estimate from `first` rules out `row`."""
        place = np.searchsorted(self._breaks, row, "right")
        begin, end = self._breaks[place - 1 : place + 1].tolist()
        stop = min(row + _WIDEST + _AHEAD, end)
        for length in range(1, _WIDEST + 1):
            starts = range(max(row - LATE - length + 1, begin, first), min(row, end - length) + 1)
            reached = {at: self._without(range(at, at + length), first, stop) for at in starts}
            furthest = max(reached.values(), default=0)
            found = [at for at in starts if min(max(at + length, row) + _CONFIRMING, stop) <= reached[at] == furthest]
            found = [at for at in found if reached[at] > row]
            inner = [at for at in found if begin < at and at + length < end]
            for at in inner[::-1]:
                if (kind := self._kind(range(at, at + length), first, stop, furthest)) is not Kind.SLIGHT:
                    count = int(np.isfinite(self._readings.y[at : at + length, : self._own]).any(1).sum())
                    violated = any(map(self._system.read_violated, self._readings.y[at : at + length]))
                    return None if kind is Kind.FORGOTTEN and violated else Gap(at, at + length, count, kind)
            if found and (length == 1 or self._lenient):  # any of them may be the wrong one
                return Gap(found[0], found[-1] + length, length, Kind.SLIGHT if inner == found else Kind.AT_END)
        return None

    def _kind(self, rows: range, first: int, stop: int, reached: int) -> Kind:
        """A reading that the limits or the actions alone rule out is clearly wrong only if the next contradicts it."""
        into, out = self._misses(rows, first, stop)
        if leaves_no_trace(into, out):
            return Kind.FORGOTTEN if is_gross(into) else Kind.SLIGHT
        clear = into > 1 and out > 1 if self._outside[rows[-1]] else self._is_clear(rows, first, stop, reached)
        return Kind.CLEAR if clear else Kind.SLIGHT

    def _misses(self, rows: range, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The `misfit` of the last of them to the estimate without them, and of the next readings to that last one."""
        system, last, (y, u) = self._system, rows[-1], (self._readings.y, self._readings.u)
        low, high = self._ends(rows, first, last + 1)[-1]
        expected, half = (low + high) / 2, (high - low) / 2
        into = misfit(system, expected[None], half[None], u[:0, None], y[last, None])[0]
        x, half = placed(system, expected, half, y[last])
        later = range(last + 1, min(last + 1 + _CONFIRMING, stop))
        return into, np.max([misfit(system, x[None], half[None], u[last:row, None], y[row, None]) for row in later])

    def _is_clear(self, rows: range, first: int, stop: int, reached: int) -> bool:
        """After a knock, each reading agrees with those on one side; after a small one, with those further off."""
        around = ([rows[0] + side * step for step in (-1, 1, 2)] for side in (-1, 1))
        if len(rows) == 1 and all(self._without(others, first, stop) < reached for others in around):
            return True
        by_earlier = self._without(range(0), first, rows[0] + 1) == rows[0]
        return by_earlier and self._without(range(first, rows[-1]), first, stop) < reached
