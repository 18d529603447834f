"""The error of making a model's steps from rows that do not fall on them.

It is no noise: interpolation cuts every curve on the same side, so wrong parameters can explain it and the true ones
be ruled out. It is estimated to first order in the step, which proves nothing.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import Log
from neurosee.logs.series import Series, held_integral
from neurosee.proof.error_bounds import error_bounds
from neurosee.system.system import System
from neurosee.system.transitions import evenly

_MOST = 2000  # steps that are looked at
_USUAL = 0.9  # the quantile of an error that depends on the readings, of which a few may be wrong
_JITTER, _DRIFT = 0.5, 1e-3  # of a step: by how much one wait may differ from it, and the mean wait
_MARGIN = 2  # on the worst estimate, in the advice: it is for the terms of higher order


def require_resampling_covered(system: System, log: Log, layout: Layout) -> None:
    """Refuse a log whose interpolated readings or averaged actions are further off than the bounds allow."""
    prior, n, data = system.prior, system.own_n, log.transitions
    teaches = prior.learns or system.lipschitz is not None
    if log.series is None or layout.seconds is None or prior.coverage is not None or not teaches:
        return
    sag, moment = _offsets(log.series, layout.seconds, layout.delay, chained=bool(layout.reading))
    steps = np.flatnonzero(np.isfinite(sag[:, 0]))
    if system.sensor is None:
        low, high = system.covered
        steps = steps[((low <= data.x[steps]) & (data.x[steps] <= high)).all(1)]
    if not len(steps):
        return
    steps = steps[evenly(len(steps), min(len(steps), _MOST))]
    x, u = system.probe(len(steps)) if system.sensor else (data.x[steps], data.u[steps])
    by_state, by_action = np.split(np.nan_to_num(prior.jacobian(x, u, 1e-5 * system.pair_range)), [system.n], 2)
    rate = by_state - np.eye(system.n)  # of the motion's own change, in a step
    error = worst = np.abs(rate @ by_action @ moment[steps, :, None])[..., 0].max(0)
    if system.sensor is None:
        chords = np.abs(rate @ (data.successor - data.x)[steps, :, None])[..., 0] * sag[steps]
        error, worst = error + np.quantile(chords, _USUAL, axis=0), worst + chords.max(0)
        allowed = error_bounds(system).scatter
    else:
        _require_readings_covered(system, log, layout, sag, steps[(steps > 0) & log.follows[steps]])
        reads = system.readout.state[:, None] == np.arange(system.n)
        allowed = system.disturbance + (reads * system.readout.bound[:, None]).max(0)
    bound = "noise"  # a Lipschitz bound takes each observation to be that exact, whatever the half-width
    if prior.learns and system.lipschitz is None:
        allowed, bound = allowed + system.modelled.width(x, u).max(0), "half_width"
    if (error > allowed + 1e-6 * system.state_range)[:n].any():
        raise _refusal(log, layout, "interpolating the states and averaging the actions", worst[:n], bound)


def _require_readings_covered(system: System, log: Log, layout: Layout, sag: np.ndarray, steps: np.ndarray) -> None:
    readout, data, own = system.readout, log.transitions, system.own_reading_size
    changes = readout.offset(data.successor, data.x)
    errors = np.nan_to_num(np.abs(changes[steps] - changes[steps - 1])) * sag[steps]
    if len(steps) and (np.quantile(errors, _USUAL, axis=0) > readout.bound + readout.rounding)[:own].any():
        raise _refusal(log, layout, "interpolating the readings", errors.max(0)[:own], "the sensor's noise")


def _refusal(log: Log, layout: Layout, how: str, worst: np.ndarray, bound: str) -> InputError:
    cost = f"{how} errs by more than the bounds allow. That could rule out the true plant"
    widen = f"add {show(_MARGIN * worst)} to {bound}"
    assert log.series is not None and layout.seconds is not None
    if layout.time and log.series.moments is None and _one_to_a_step(log.series, layout.seconds):
        return InputError(
            f"{log.path} has a row for each step, but its stamps jitter. If only the stamps do, and the rig's steps do "
            f"not, give log.interval={layout.seconds:g} in place of log.time. By the stamps, {cost}. If they are "
            f"right, {widen}"
        )
    return InputError(
        f"{log.path}: its rows do not match the model's steps, and {cost}. Log a row at each step and hold the action "
        f"until the next, or {widen}"
    )


def _one_to_a_step(series: Series, step: float) -> bool:
    """But for jitter. Without its clock, a log would hide a row that is missing, or another rate."""
    waits = np.diff(series.time)[np.diff(series.episodes) == 0] / step - 1
    return bool(np.abs(waits).max() < _JITTER and abs(waits.mean()) < _DRIFT + _JITTER / len(waits))


def _offsets(series: Series, step: float, delay: int, chained: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each step: how far a chord is off at its end, in units of the curve's second difference over steps; and the
    first moment of its actions about its middle. The first is NaN where the reading is lost."""
    rows = np.arange(len(series), dtype=float)
    counted = replace(series, x=rows[:, None], angles=np.zeros(1, bool), signals=0)
    places = (counted.chained if chained else counted.steps)(step, delay, Counter())[0]
    first, last = np.nan_to_num(places.x[:, 0]), np.nan_to_num(places.successor[:, 0])
    waits = np.diff(series.time).clip(0)
    clock = np.append(0, np.cumsum(waits))  # it never goes back, and no step spans a break
    sag = last % 1 * (1 - last % 1) / 2 * (waits[last.astype(int).clip(max=len(waits) - 1)] / step) ** 2
    begin, end = (np.interp(each, rows, clock) - delay * step for each in (first, last))
    sags, moments = sag[:, None], np.transpose([_moment(clock, actions, begin, end) for actions in series.u.T])
    if series.sags is not None and series.moments is not None:
        # A sag that a step has at both of its ends leaves its change as it is.
        sags = sags + np.abs(_changes(rows, series.sags, first, last)) / step**2
        moments += _changes(clock, np.cumsum(series.moments, 0) - series.moments, begin, end)
    return np.where(np.isfinite(places.x + places.successor), sags, np.nan), moments / step**2


def _changes(clock: np.ndarray, columns: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.transpose([np.interp(end, clock, column) - np.interp(begin, clock, column) for column in columns.T])


def _moment(clock: np.ndarray, held: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The integral of (middle - t) u(t) from each `begin` to its `end`, by parts."""
    once = held_integral(clock, held := held - held.mean())
    twice = np.append(0, np.cumsum((once[1:] + once[:-1]) / 2 * np.diff(clock)))

    def integrals(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row = (np.searchsorted(clock, time, "right") - 1).clip(0)
        since = time - clock[row]
        return once[row] + since * held[row], twice[row] + since * once[row] + since**2 / 2 * held[row]

    (once_before, twice_before), (once_after, twice_after) = integrals(begin), integrals(end)
    return twice_after - twice_before - (end - begin) * (once_before + once_after) / 2
