"""Doubts about the newest readings, while an episode is under way. The monitor gives the verdict afterwards."""

import numpy as np

from neurosee.exploration.monitor import Monitor
from neurosee.guard.guard import MOST_UNREAD
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.supervisor import Supervisor
from neurosee.synthesis.bad_readings.bridges import across, assumed, linked
from neurosee.synthesis.bad_readings.suspects import misfit, placed
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_MOST_DOUBTS = 4  # in one episode


class Watch:
    """Over one episode of a plant that is read whole. A reading is doubted until one fits the readings before it.

    Attributes:
        gave_up: Whether the readings went on contradicting those before them. They are believed from then on.
        unsettled: Whether the episode had better end, so that the monitor can look at all the data.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._recent = monitor, Transitions.empty(monitor.system.reading_size, monitor.system.m)
        self._unread = self._doubts = 0
        self.gave_up = self.unsettled = False

    @property
    def doubted(self) -> bool:
        return bool(self._unread)

    @property
    def system(self) -> System:
        return self._monitor.system

    def take(self, step: Transitions, questioned: bool) -> None:
        """A step is `questioned` if a guard has doubted its reading."""
        system, agrees = self.system, self._monitor.take(step)
        if questioned:
            self._monitor.doubt()
        if system.sensor is not None or self.gave_up:
            return
        self._recent = Transitions.join(self._recent[-MOST_UNREAD - 1 :], step)
        if not linked(system, self._recent)[-1]:
            self._recent, self._unread = step, 0
        read = bool(np.isfinite(step.successor).all())
        if not self._unread:
            self._unread, self._doubts = int(not (read and agrees)), self._doubts + (not agrees)
        elif read and self._is_bridged():
            self.unsettled |= agrees and not contradicts(system, step)  # a knock would explain it as well
            self._unread = 0
        else:
            self._unread += 1
        if self._unread > MOST_UNREAD:
            self._unread, self.gave_up = 0, True
        self.unsettled |= self.gave_up or self._doubts > _MOST_DOUBTS

    def _is_bridged(self) -> bool:
        """From the last reading that was believed; or from the one before it, in case that was the wrong one."""
        system, recent = self._monitor.system, self._recent
        sets = TransitionSets(system, recent[:0])
        for skipped in range(self._unread, min(self._unread + 2, len(recent))):
            first = np.array([len(recent) - 1 - skipped])
            if assumed(system, Transitions(recent.x[first], recent.u[first], recent.x[first]))[0]:
                offset, bound = across(sets, recent, first, skipped)
                if (np.abs(offset) <= bound).all():
                    return True
        return False


def contradicts(system: System, step: Transitions) -> bool:
    """Whether one step of a plant that is read whole speaks against the reading at which it began."""
    return bool(misfit(system, step.x, np.zeros_like(step.x), step.u[None], step.successor)[0] > 1)


class HeldViolations:
    """Those that only a doubted reading shows. They count unless the next reading that is believed contradicts it.

    Steps are a system's, as they were read.
    """

    def __init__(self) -> None:
        self._suspects: list[tuple[np.ndarray, np.ndarray, list[np.ndarray]]] = []  # a box, and the actions since
        self.withdrawn = 0

    @property
    def count(self) -> int:
        return len(self._suspects)

    def take(
        self, system: System, step: Transitions, supervisor: Supervisor, shown: bool, doubted: bool, final: bool
    ) -> int:
        """How many count at this step, which `supervisor` has taken. After a `final` one, no reading will tell."""
        reading = step.successor[0]
        count = self.confirm() if final else self._follow(system, step.u[0], reading, doubted)
        if final or not (shown and doubted):
            return count + shown
        self._suspects.append((*placed(system, supervisor.located(reading), supervisor.spread, reading), []))
        return count

    def confirm(self) -> int:
        """No later reading will tell, so all count."""
        count, self._suspects = self.count, []
        return count

    def _follow(self, system: System, action: np.ndarray, reading: np.ndarray, doubted: bool) -> int:
        """Take in the next step, and say how many count now."""
        for *_, actions in self._suspects:
            actions.append(action)
        if doubted or np.isnan(reading[: system.own_reading_size]).all():
            return 0
        standing = [
            (x, half, actions)
            for x, half, actions in self._suspects
            if misfit(system, x[None], half[None], np.array(actions)[:, None], reading[None])[0] <= 1
        ]
        self.withdrawn, self._suspects = self.withdrawn + self.count - len(standing), standing
        return self.confirm()
