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
from neurosee.storage.columns import require_same_columns
from neurosee.storage.fingerprint import change_in, has_other
from neurosee.storage.journal import JournalView
from neurosee.storage.log import SavedLog
from neurosee.storage.premises import FIRST_COVERED, FIRST_PROVED
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation


@dataclass(frozen=True, eq=False)
class Coverage:
    """Steps that are added to the journal afterwards are taken under the present problem, and are all covered.

    Every step that it returns is as the present problem reads it.

    Attributes:
        log: The covered part of the run's, if any is.
        logged: For each step of the whole log, whether it is covered.
        stored: The same for the journal's.
        first: None of the journal's before this one is.
        first_proved: The journal's first step whose proof, if it has one, depended on the present assumptions alone.
        vouched: Whether the run's premises say all this already.
        other_actions: Whether a command that is not in the journal may have been one that the problem does not have.
    """

    log: SavedLog | None
    logged: np.ndarray
    stored: np.ndarray
    first: int = 0
    first_proved: int = 0
    vouched: bool = False
    other_actions: bool = False

    @classmethod
    def of(
        cls,
        translation: Translation,
        log: SavedLog | None,
        journal: JournalView | None,
        saved: Arrays,
        unread: bool = False,
    ) -> Self:
        """`saved` are the run's premises. With `unread`, an episode has begun after the journal's last step.

        It raises a StorageError if the problem would take a stored column for something else.
        """
        plant, logged, stored = translation.physical, np.empty(0, bool), np.empty(0, bool)
        if journal is not None:
            require_same_columns(translation.stated, saved if len(journal) or unread else {}, of_log=False)
            journal.require_sizes(translation.system.reading_size, translation.system.m)
            stored = _covered_steps(translation, journal)
        if log is not None:
            require_same_columns(translation.stated, log.premises or saved, of_log=True)
            logged = covered(plant, log.transitions, log.lags) & _can_place(plant, log.premises or saved)
        first = int(saved.get(FIRST_COVERED, 0)) if _can_place(plant, saved) else len(stored)
        stored[:first], begun = False, len(stored) + unread
        vouched = int(saved.get(FIRST_PROVED, begun + 1)) <= begun and not change_in(translation.stated, saved)
        first_proved = int(saved[FIRST_PROVED]) if vouched else begun
        others = has_other(translation.stated, saved, "action_limits", "actions", "action_change")
        part = None if log is None else _part(plant, log, logged)
        return cls(part, logged, stored, first, first_proved, vouched, others)

    @property
    def is_whole(self) -> bool:
        return bool(self.logged.all() and self.stored.all())

    def has_last(self, journal: JournalView) -> bool:
        return bool(self._mask(len(journal))[-1])

    def all_steps(self, translation: Translation, journal: JournalView) -> Transitions:
        """The journal's, whether they are covered or not, with the present problem's actions and pair constraints."""
        steps = as_read(translation.stated, journal.transitions)
        actuator, count = translation.actuator, len(self.stored)
        if actuator.change is not None:  # a stored change may have been cut short by limits that are now wider
            recent, given, u = translation.commands_in(steps.x), translation.as_seen(steps).u, steps.u
            differs = np.abs(actuator.to_command(recent, u) - given) > 1e-9 * (actuator.high - actuator.low)
            steps = replace(steps, u=np.where(differs, given - recent[:, -1], u))
        if translation.stated.sensor is None and len(translation.initial_loads) and count:
            stored, seen = steps[:count], translation.as_seen(steps[:count])
            with np.errstate(all="ignore"):
                loads = translation.loads(translation.successors(stored.x, seen.u, seen.successor))
            steps.successor[:count, translation.system.load_states] = loads
        return steps

    def steps(self, translation: Translation, journal: JournalView) -> Transitions:
        """Those of the journal that are covered."""
        return self.all_steps(translation, journal)[self._mask(len(journal))]

    def readings(self, translation: Translation, journal: JournalView | None) -> Readings:
        """The log's and then the journal's."""
        plant, log = translation.physical, self.log
        parts = [Transitions.empty(plant.reading_size, plant.m) if log is None else log.transitions]
        follows = [np.empty(0, bool) if log is None else log.follows]
        proved = np.zeros(len(parts[0]), bool)
        if journal is not None:
            kept, steps = self._mask(len(journal)), translation.as_felt(self.all_steps(translation, journal))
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

    def places(self, among_covered: np.ndarray) -> np.ndarray:
        """For each of these steps, 0 if it is the log's or else 1, and its row in the whole log or journal."""
        return self._places(len(self.stored) + among_covered.max(initial=0) + 1)[among_covered]

    def steps_at(self, translation: Translation, journal: JournalView, places: np.ndarray) -> Transitions:
        """Those at these `places` that are covered."""
        own = self.steps(translation, journal)
        steps = own if self.log is None else Transitions.join(translation.steady(self.log.transitions), own)
        index = np.full((2, max(len(self.logged), len(journal))), -1)
        index[tuple(self._places(len(journal)).T)] = np.arange(len(steps))
        rows = index[tuple(places.T)]
        return steps[rows[rows >= 0]]

    def _places(self, count: int) -> np.ndarray:
        """Of all that are covered, once the journal has `count` steps."""
        logged, own = np.flatnonzero(self.logged), np.flatnonzero(self._mask(count))
        return np.column_stack([np.repeat([0, 1], [len(logged), len(own)]), np.append(logged, own)])

    def _mask(self, count: int) -> np.ndarray:
        return np.append(self.stored, np.ones(count - len(self.stored), bool))


def as_read(problem: Problem, steps: Transitions) -> Transitions:
    """With the states as this problem takes a reading: angles within its limits, and none just past a stop."""
    if problem.sensor is not None or not (problem.angles.any() or problem.clamped.any()):
        return steps
    x, successor = steps.x.copy(), steps.successor.copy()
    for states in (x[:, : problem.n], successor[:, : problem.n]):
        read = np.isfinite(states).all(1)
        near = problem.clamp_reading(states[read])
        inside = (problem.state_low <= near) & (near <= problem.state_high)  # these stay as they are, to the last bit
        states[read] = np.where(inside, near, problem.wrap(near))
    return Transitions(x, steps.u, successor)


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
    """As the plant reads it."""
    return _part(plant, log, covered(plant, log.transitions, log.lags))


def _covered_steps(translation: Translation, journal: JournalView) -> np.ndarray:
    """Commands that are still on their way are a part of the state, so they must keep the limits too."""
    steps = journal.transitions
    recent, commands = translation.commands_in(steps.x), translation.as_seen(steps).u
    allowed = translation.has_commands(np.concatenate([recent, commands[:, None]], 1))
    allowed &= ~translation.actuator.too_fast(recent, commands)
    return allowed & covered(translation.physical, translation.as_felt(steps), np.where(journal.follows, 0, np.nan))


def _can_place(plant: System, saved: Arrays) -> bool:
    """Whether steps that were stored under the fingerprint `saved` can be known to lie within the present limits."""
    ends = section("fingerprint.state_limits", saved).values()
    if sum(end.size for end in ends) != 2 * plant.stated.n:
        return True
    return not (_hides_narrower_limits(plant, saved) or _has_lost_turns(plant.stated, saved))


def _has_lost_turns(problem: Problem, saved: Arrays) -> bool:
    """A stored angle lacks its whole turns. It gives the state only if the plant is still the same after each."""
    was_angle = saved.get("fingerprint.angles.0", np.zeros(problem.n)) > 0
    turn = saved["fingerprint.state_limits.1"] - saved["fingerprint.state_limits.0"]
    periods = turn[was_angle] / problem.state_range[was_angle]
    return not (problem.angles[was_angle] & np.isclose(periods, np.rint(periods).clip(1), 1e-9, 0)).all()


def _hides_narrower_limits(plant: System, saved: Arrays) -> bool:
    """Whether a state that no reading gives as it is has less room now. Any step may then have been beyond that."""
    problem, workspace = plant.stated, section("fingerprint.state_limits", saved)
    hidden, limits = ~np.isin(np.arange(problem.n), problem.readout.state), section("fingerprint.workspace", saved)
    before = np.reshape([list((limits or workspace).values())], (2, -1)), np.array(list(workspace.values()))
    now = np.array(problem.limits), np.array(plant.covered)[:, : problem.n]
    return any((hidden & ((old[0] < new[0]) | (new[1] < old[1]))).any() for old, new in zip(before, now, strict=True))


def _part(plant: System, log: SavedLog, kept: np.ndarray) -> SavedLog | None:
    log = replace(log, transitions=as_read(plant.stated, log.transitions))
    if kept.all():
        return log
    if not len(rows := np.flatnonzero(kept)):
        return None
    lags = np.where(np.diff(rows, prepend=-2) == 1, log.lags[rows], np.nan)
    return replace(log, transitions=log.transitions[rows], lags=lags, places=log.places and log.places[rows])
