"""Doubts about the newest readings, while an episode is under way. The monitor gives the verdict afterwards."""

from dataclasses import dataclass

import numpy as np

from neurosee.exploration.monitor import Monitor
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.bad_readings.bridges import across, assumed, linked
from neurosee.system.transitions import Transitions

MOST_UNREAD = 2  # readings side by side that are done without
_MOST_DOUBTS = 4  # in one episode


class Watch:
    """Over one episode of a plant that is read whole. A reading is doubted until one fits the readings before it.

    Attributes:
        gave_up: Whether the readings went on contradicting those before them. They are believed from then on.
        unsettled: Whether the episode had better end, so that the monitor can look at all the data.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._recent = monitor, Transitions.empty(monitor.problem.reading_size, monitor.problem.m)
        self._unread = self._doubts = 0
        self.gave_up = self.unsettled = False

    @property
    def doubted(self) -> bool:
        return bool(self._unread)

    def take(self, step: Transitions) -> None:
        problem, agrees = self._monitor.problem, self._monitor.take(step)
        if problem.sensor is not None or self.gave_up:
            return
        self._recent = Transitions.join(self._recent[-MOST_UNREAD - 1 :], step)
        if not linked(problem, self._recent)[-1]:
            self._recent, self._unread = step, 0
        read = bool(np.isfinite(step.successor).all())
        if not self._unread:
            self._unread, self._doubts = int(not (read and agrees)), self._doubts + (not agrees)
        elif read and self._is_bridged():
            self.unsettled |= agrees and bool(assumed(problem, step)[0])  # a knock would explain it as well
            self._unread = 0
        else:
            self._unread += 1
        if self._unread > MOST_UNREAD:
            self._unread, self.gave_up = 0, True
        self.unsettled |= self.gave_up or self._doubts > _MOST_DOUBTS

    def _is_bridged(self) -> bool:
        """From the last reading that was believed; or from the one before it, in case that was the wrong one."""
        problem, recent = self._monitor.problem, self._recent
        sets = TransitionSets(problem, recent[:0])
        for skipped in range(self._unread, min(self._unread + 2, len(recent))):
            first = np.array([len(recent) - 1 - skipped])
            if assumed(problem, Transitions(recent.x[first], recent.u[first], recent.x[first]))[0]:
                offset, bound = across(sets, recent, first, skipped)
                if (np.abs(offset) <= bound).all():
                    return True
        return False


@dataclass
class HeldViolations:
    """Those that only a doubted reading shows. They count unless the readings after it clear the doubt."""

    held: int = 0
    withdrawn: int = 0

    def counts(self, shown: bool, doubted: bool, gave_up: bool) -> bool:
        """Whether this step is to be counted as a violation."""
        if doubted and not gave_up:
            self.held += shown
            return False
        held, self.held = self.held, 0
        self.withdrawn += held * (not gave_up)
        return shown or bool(held and gave_up)
