"""Which of a run's stored steps its present problem covers. Nothing is assumed of the others, so they teach nothing.

A run may be resumed under other limits than those that its log was read for and its steps were taken under.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from neurosee.base.archive import Arrays, section
from neurosee.errors import InputError
from neurosee.exploration.monitor import Monitor
from neurosee.logs.selection import within_limits
from neurosee.storage.fingerprint import change_in
from neurosee.storage.journal import JournalView
from neurosee.storage.log import SavedLog
from neurosee.storage.premises import FIRST_COVERED, FIRST_PROVED
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation


@dataclass(frozen=True, eq=False)
class Coverage:
    """Steps that are added to the journal afterwards are taken under the present problem, and are all covered.

    Attributes:
        log: The covered part of the run's, if any is.
        logged: For each step of the whole log, whether it is covered.
        stored: The same for the journal's.
        first: None before this row is, counted from the log's first.
        first_proved: The journal's first step whose proof, if it has one, depended on the present assumptions alone.
    """

    log: SavedLog | None
    logged: np.ndarray
    stored: np.ndarray
    first: int = 0
    first_proved: int = 0

    @classmethod
    def of(cls, translation: Translation, log: SavedLog | None, journal: JournalView | None, saved: Arrays) -> Self:
        """`saved` are the run's premises."""
        logged = np.empty(0, bool) if log is None else covered(translation.physical, log.transitions, log.lags)
        stored = np.empty(0, bool) if journal is None else _covered_steps(translation, journal)
        first = int(saved.get(FIRST_COVERED, 0))
        if _hides_narrower_limits(translation.physical, saved):
            first = len(logged) + len(stored)
        logged[:first], stored[: max(first - len(logged), 0)] = False, False
        vouched = FIRST_PROVED in saved and not change_in(translation.stated, saved)
        first_proved = int(saved[FIRST_PROVED]) if vouched else len(stored)
        return cls(None if log is None else _part(log, logged), logged, stored, first, first_proved)

    @property
    def is_whole(self) -> bool:
        return bool(self.logged.all() and self.stored.all())

    def has_last(self, journal: JournalView) -> bool:
        return bool(self._mask(len(journal))[-1])

    def steps(self, translation: Translation, journal: JournalView) -> Transitions:
        """Those of the journal that are covered, with the present pair constraints' values."""
        steps, count = journal.transitions, len(self.stored)
        if translation.stated.sensor is None and len(translation.initial_loads) and count:
            stored, seen = steps[:count], translation.as_seen(steps[:count])
            with np.errstate(all="ignore"):
                loads = translation.loads(translation.successors(stored.x, seen.u, seen.successor))
            steps.successor[:count, translation.system.load_states] = loads
        return steps[self._mask(len(steps))]

    def readings(self, translation: Translation, journal: JournalView | None) -> Readings:
        """The log's and then the journal's."""
        plant, log = translation.physical, self.log
        parts = [Transitions.empty(plant.reading_size, plant.m) if log is None else log.transitions]
        follows = [np.empty(0, bool) if log is None else log.follows]
        proved = np.zeros(len(parts[0]), bool)
        if journal is not None:
            kept, steps = self._mask(len(journal)), translation.as_felt(journal.transitions)
            linked = journal.follows & np.append(False, kept)[:-1]
            # A step's signals are those that its action was chosen for, and not those told with the reading before it.
            rows, own = np.flatnonzero(linked), translation.stated.reading_size
            steps.successor[rows - 1, own:] = steps.x[rows, own:]
            parts, follows = [*parts, steps[kept]], [*follows, linked[kept]]
            proved = np.append(proved, (journal.proved & (np.arange(len(journal)) >= self.first_proved))[kept])
        readings = Readings.of(Transitions.join(*parts), np.concatenate(follows))
        guarded = np.isin(np.arange(len(readings)), readings.steps[proved] + 1)
        # With `noise` on the whole state, a proof keeps the readings in the workspace, and not the state itself.
        return replace(readings, guarded=guarded & bool(translation.stated.sensor))

    def monitor(self, translation: Translation, journal: JournalView) -> Monitor:
        """One that has observed all the covered steps, or else RefutedError."""
        monitor = Monitor(translation.system, partial(self.readings, translation, journal))
        if self.log is not None:
            monitor.observe(translation.steady(self.log.transitions), lags=self.log.lags)
        monitor.observe(self.steps(translation, journal), watched=True)
        return monitor

    def rows(self, among_covered: np.ndarray) -> np.ndarray:
        """The places of these among all the steps, counted from the log's first."""
        later = np.ones(among_covered.max(initial=0) + 1, bool)
        return np.flatnonzero(np.concatenate([self.logged, self.stored, later]))[among_covered]

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Those of these places that are covered."""
        return rows[~np.isin(rows, np.flatnonzero(~np.append(self.logged, self.stored)))]

    def _mask(self, count: int) -> np.ndarray:
        return np.append(self.stored, np.ones(count - len(self.stored), bool))


def covered(plant: System, steps: Transitions, lags: np.ndarray) -> np.ndarray:
    """For each physical step, whether a log would keep it, or leave it out only for a reading that is lost.

    A signal is a state here, so a step with one beyond its range is left out too.
    """
    own, signals, kept = plant.own_reading_size, plant.signal_states, np.zeros(len(steps), bool)
    low, high = plant.state_low[signals], plant.state_high[signals]
    values = np.stack([steps.x[:, own:], steps.successor[:, own:]])
    beyond = (np.abs(values - values.clip(low, high)) > 1e-6 * (high - low)).any((0, 2))
    calm = np.tile(low, (len(steps), 1))
    steps = Transitions(np.hstack([steps.x[:, :own], calm]), steps.u, np.hstack([steps.successor[:, :own], calm]))
    if len(steps):
        with suppress(InputError):  # none is within them
            kept[within_limits(plant, steps, lags)[0]] = True
    lost = plant.sensor is None and ~np.isfinite(np.hstack([steps.x, steps.successor])).all(1)
    return (kept | lost) & ~beyond


def covered_part(plant: System, log: SavedLog) -> SavedLog | None:
    """The log itself, if all of it is covered."""
    return _part(log, covered(plant, log.transitions, log.lags))


def _covered_steps(translation: Translation, journal: JournalView) -> np.ndarray:
    """Commands that are still on their way are a part of the state, so they must keep the limits too."""
    steps = journal.transitions
    recent, commands = translation.commands_in(steps.x), translation.as_seen(steps).u
    allowed = translation.has_commands(np.concatenate([recent, commands[:, None]], 1))
    allowed &= ~translation.actuator.too_fast(recent, commands)
    return allowed & covered(translation.physical, translation.as_felt(steps), np.where(journal.follows, 0, np.nan))


def _hides_narrower_limits(plant: System, saved: Arrays) -> bool:
    """Whether a state that no reading gives as it is has less room now. Any step may then have been beyond that."""
    problem, workspace = plant.stated, section("fingerprint.state_limits", saved)
    if sum(end.size for end in workspace.values()) != 2 * problem.n:
        return False
    hidden, limits = ~np.isin(np.arange(problem.n), problem.readout.state), section("fingerprint.workspace", saved)
    before = np.reshape([list((limits or workspace).values())], (2, -1)), np.array(list(workspace.values()))
    now = np.array(problem.limits), np.array(plant.covered)[:, : problem.n]
    return any((hidden & ((old[0] < new[0]) | (new[1] < old[1]))).any() for old, new in zip(before, now, strict=True))


def _part(log: SavedLog, kept: np.ndarray) -> SavedLog | None:
    if kept.all():
        return log
    if not len(rows := np.flatnonzero(kept)):
        return None
    lags = np.where(np.diff(rows, prepend=-2) == 1, log.lags[rows], np.nan)
    return replace(log, transitions=log.transitions[rows], lags=lags, places=log.places and log.places[rows])
