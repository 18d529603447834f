"""Where a run's steps left the plant, for a session or a guard that did not see them."""

from dataclasses import replace

import numpy as np

from neurosee.exploration.coverage import Coverage
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.resets import Home, Left
from neurosee.exploration.rig import Rig
from neurosee.guard.kernel import Kernel
from neurosee.guard.layout import CENTRE, RADIUS
from neurosee.guard.series import ends_along
from neurosee.proof.estimator import stepper_of
from neurosee.storage.journal import JournalView
from neurosee.storage.opening import Opening
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.translation import Translation

_REPLAYED = 60  # readings, after which an estimate has settled
_ACTIONS = 27


def opening_of(rig: Rig, step: int) -> Opening | None:
    """Of the episode that the rig is about to begin, if that would matter to a resumed run."""
    own = rig.translation.physical.n
    if not _matters(rig.translation):
        return None
    return Opening(step, rig.reading.copy(), rig.x[:own].copy(), rig.supervisor.uncertainty[:own])


def recalled(
    translation: Translation, monitor: Monitor, journal: JournalView, coverage: Coverage, opening: Opening | None
) -> Left | None:
    """`monitor` has observed the covered steps. None if the plant was never driven, or if none of this would matter."""
    unread = opening if opening is not None and opening.step == len(journal) else None
    if not (len(journal) or journal.awaiting or journal.lost or unread) or not _matters(translation):
        return None
    problem, plant = translation.stated, translation.physical
    low, high = plant.covered
    if journal.lost:
        return Left((low + high) / 2, (high - low) / 2, None, Home(), stored=True, lost=True)
    steps = coverage.all_steps(translation, journal)
    last = unread.reading if unread else steps.successor[-1] if len(steps) else None
    if problem.sensor is None:
        if last is not None and np.isfinite(last[: plant.n]).all():
            low = high = last[: plant.n]
    elif unread and coverage.first_proved <= unread.step:  # its box allowed for any unread steps before it
        low, high = unread.middle - unread.half, unread.middle + unread.half
    elif last is not None:
        settled = not unread and coverage.has_last(journal)
        low, high = _last_estimate(monitor.outer(), monitor.readings() if settled else _alone(plant, last))
    if problem.sensor is not None and journal.awaiting and opening is None:  # the command may have followed a reset
        least, most = plant.covered if plant.initial is None else np.clip(plant.initial.T, *plant.covered)
        low, high = (least, most) if last is None else (np.minimum(low, least), np.maximum(high, most))
    if problem.sensor is not None and (journal.awaiting or unread) and coverage.other_actions:
        low, high = plant.covered
    home = Home(steps.x[0, : problem.reading_size] if len(steps) else None)
    left = Left((low + high) / 2, (high - low) / 2, None, home, stored=True)
    if journal.awaiting or unread:
        return _or_a_step_on(plant if problem.sensor is None else monitor.outer(), left)
    commands = translation.commands_in(steps.successor[-1])
    return replace(left, commands=commands if translation.has_commands(commands[None])[0] else None)


def _matters(translation: Translation) -> bool:
    return bool(translation.actuator.kept or translation.stated.sensor)


def _alone(plant: System, reading: np.ndarray) -> Readings:
    """What came before this reading is not covered, so it says nothing of the state."""
    return Readings(reading[None, : plant.reading_size], np.zeros((1, plant.m)), np.zeros(1, bool))


def _last_estimate(plant: System, readings: Readings) -> np.ndarray:
    """Its ends. It begins anywhere within the limits, and again after a reading that is ruled out."""
    first = max(np.flatnonzero(~readings.follows).max(initial=0), len(readings) - _REPLAYED)
    while first < len(readings):
        ends = ends_along(plant, readings.between(first, len(readings)))
        if first + len(ends) == len(readings):
            return ends[-1]
        first += max(len(ends), 1)
    return np.array(plant.covered)


def _or_a_step_on(plant: System, left: Left) -> Left:
    """Under any action. With a sensor that is a bound, on which an estimate rests; otherwise it only raises a doubt."""
    if plant.sensor is None:
        actions = plant.action_grid(_ACTIONS)
        _, low, high = plant.prior.predict(np.tile(left.middle, (len(actions), 1)), actions)
        middle, half = (low + high) / 2, (high - low) / 2 + plant.disturbance + plant.noise
    else:
        kernel, actions = Kernel(stepper_of(plant)), plant.action_range / 2
        image = kernel.reachable(np.append(left.middle, plant.action_low + actions), np.append(left.half, actions))
        middle, half = image[:, CENTRE], image[:, RADIUS]
    middle = plant.wrap(middle, left.middle)
    low = np.vstack([middle - half, left.middle - left.half]).min(0)
    high = np.vstack([middle + half, left.middle + left.half]).max(0)
    low, high = np.where(np.isfinite(high - low), [low, high], plant.covered)
    return replace(left, middle=(low + high) / 2, half=(high - low) / 2)
