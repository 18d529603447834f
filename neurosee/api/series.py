"""A run's estimate along a user's series of readings."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import show
from neurosee.errors import InputError, RefutedError
from neurosee.exploration.logged import series_of
from neurosee.guard.series import ends_by_pieces
from neurosee.proof.estimator import over_its_limits
from neurosee.proof.sensing import through_sensor
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.bad_readings.bridges import assumed, bridged, lags_of, outside_prior
from neurosee.synthesis.bad_readings.gaps import Gap, beyond_doubt, credible, rows_of
from neurosee.synthesis.bad_readings.walk import Walk, reach_of
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.translation import recent_commands


def estimated(
    system: System, observes: bool, y: ArrayLike, u: ArrayLike, signals: Mapping[str, ArrayLike] | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `Run.estimate`, with the signals among the states. Unless it `observes`, a reading is all that is known."""
    stated = system.stated
    n, (y, u) = stated.n, series_of(system, y, u, signals, "")
    if (np.abs(system.nearest_action(u) - u) > 1e-6 * system.action_range).any():
        raise InputError("u holds an action that the problem does not have, and of which its model says nothing")
    felt = np.vstack([recent_commands(stated, None)[: stated.actuator.delay], u, system.action_low])[: len(y)]
    readings = Readings(y, felt, np.arange(len(y)) > 0)
    if not observes:
        lost = ~np.isfinite(y) | _wrong_states(system, readings)[:, None]
        return np.where(lost, -np.inf, y - system.noise)[:, :n], np.where(lost, np.inf, y + system.noise)[:, :n]
    system = over_its_limits(through_sensor(system))
    if 0 < len(ends := ends_by_pieces(system, readings, system.initial)) < len(y):
        ends = ends_by_pieces(system, _without_wrong(system, readings), system.initial)
    if not len(ends):
        raise InputError(f"the series does not begin within `initial`: no state there gives the reading {show(y[0])}")
    if len(ends) < len(y):
        row = f"y[{len(ends)}]={show(y[len(ends)])}"
        raise RefutedError(f"the assumptions are refuted: no state that the rows before it leave could give {row}")
    return ends[:, 0, :n], ends[:, 1, :n]


def _wrong_states(system: System, readings: Readings) -> np.ndarray:
    """The rows of a state that is read whole, which the readings on both sides of them speak against."""
    steps = readings.transitions()
    missed = outside_prior(system, steps, assumed(system, steps))
    gaps = bridged(TransitionSets(system, steps[:0]), steps, missed, lags_of(system, steps))
    spoiled = rows_of(gaps, len(steps))
    return np.append(True, spoiled) & np.append(spoiled, True) & spoiled.any()


def _without_wrong(system: System, readings: Readings) -> Readings:
    """By the quick estimate, and then by the tight one. Those that no wrong reading explains stay."""
    own, gaps, left = system.own_reading_size, list[Gap](), readings
    for reach, anywhere in (
        (reach_of(system), True),
        (lambda part: ends_by_pieces(system, part, system.initial), False),
    ):
        walk = Walk(system, reach, left, anywhere)
        gaps += walk.gaps
        left = left.without(rows_of(walk.gaps, len(left)), own)
        if walk.stuck is not None:
            break
    sure = gaps if credible(gaps, len(left)) else beyond_doubt(gaps, len(left))
    return readings.without(rows_of(sure, len(left)), own)
