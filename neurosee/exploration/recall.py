"""Where a run's steps left the plant, for a session or a guard that did not see them."""

from dataclasses import replace

import numpy as np

from neurosee.exploration.coverage import Coverage
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.resets import Home, Left
from neurosee.guard.kernel import Kernel
from neurosee.guard.layout import CENTRE, RADIUS
from neurosee.guard.series import ends_along
from neurosee.proof.estimator import stepper_of
from neurosee.storage.journal import JournalView
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.translation import Translation

_REPLAYED = 60  # readings, after which an estimate has settled
_ACTIONS = 27


def recalled(translation: Translation, monitor: Monitor, journal: JournalView, coverage: Coverage) -> Left | None:
    """`monitor` has observed the covered steps. None if the plant was never driven, or if none of this would matter."""
    problem, plant, steps = translation.stated, translation.physical, journal.transitions
    if not (len(steps) or journal.awaiting) or not (translation.actuator.kept or problem.sensor):
        return None
    low, high = plant.covered
    if problem.sensor is not None and len(steps):
        readings = monitor.readings() if coverage.has_last(journal) else _last_reading(translation, journal)
        low, high = _last_estimate(monitor.outer(), readings)
    elif problem.sensor is not None and plant.initial is not None:
        low, high = np.clip(plant.initial.T, low, high)
    elif len(steps) and np.isfinite(last := steps.successor[-1, : plant.n]).all():
        low = high = last
    home = Home(steps.x[0, : problem.reading_size] if len(steps) else None)
    left = Left((low + high) / 2, (high - low) / 2, None, home, stored=True)
    if journal.awaiting:
        return _or_a_step_on(plant if problem.sensor is None else monitor.outer(), left)
    commands = translation.commands_in(steps.successor[-1])
    return replace(left, commands=commands if translation.has_commands(commands[None])[0] else None)


def _last_reading(translation: Translation, journal: JournalView) -> Readings:
    """Nothing is assumed of a step that is not covered, so those before this reading say nothing of the state."""
    steps = translation.as_felt(journal.transitions[-1:])
    return Readings(steps.successor, steps.u, np.zeros(1, bool))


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
