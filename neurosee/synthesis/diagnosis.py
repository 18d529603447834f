"""Readings that the assumptions rule out: whether the sensor or the model is the likelier cause, and by how much."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from neurosee.base.arrays import show
from neurosee.guard.series import ends_along
from neurosee.synthesis.identification import narrowed_by_readings
from neurosee.synthesis.refutation import AS_A_KNOCK, ONLY_SO_FAR, Refutation, in_words
from neurosee.synthesis.trajectory import Trajectory
from neurosee.system.readings import Readings
from neurosee.system.system import System

_MOST_ROWS = 3000  # the last, that are explained
_AROUND = 80  # rows on each side of the worst step, on which the two causes are weighed
_WITHIN, _BEYOND = (0.1, 0.6), np.geomspace(1.2, 1000, 9)  # an error's deviation, in units of its bound
_STRICT = 1e4  # the cost of widening a bound that is to be kept, beside that of widening another
_CLEARLY = 2  # in twice the log of the likelihood
_LATE = 4  # steps, of which any may be the one that a reading shows to be off
_MARGIN = 1.01


@dataclass(frozen=True)
class Diagnosis:
    """The readings are explained by this `half_width` with the stated noise, or by this `noise` with the stated one."""

    half_width: np.ndarray
    values: np.ndarray  # the parameters that go with that half-width
    noise: np.ndarray | None  # None if no noise alone will do
    blames_sensor: bool


def diagnosed(system: System, readings: Readings) -> Diagnosis:
    """`system` has a sensor, and the user's own states."""
    readings, n = readings.between(max(len(readings) - _MOST_ROWS, 0), len(readings)), system.n
    of_sensor = np.arange(n + system.readout.size) >= n
    by_model = Trajectory.guessed(system, readings).closest(np.where(of_sensor, _STRICT, 1))
    by_sensor = by_model.closest(np.where(of_sensor, 1, _STRICT))
    stated, extra = by_model.constant, by_model.excess()[:n]
    left, more = np.split(by_sensor.excess(), [n])
    suffices = (left <= 0.01 * by_sensor.unit[:n]).all()
    noise = system.readout.noise
    return Diagnosis(
        half_width=np.where(extra > 0, _MARGIN * (stated + extra + 1e-6 * system.state_range), stated),
        values=by_model.values,
        noise=np.where(more > 0, _MARGIN * (noise + more), noise) if suffices else None,
        blames_sensor=bool(suffices and more.any() and (by_model.excess()[n:].any() or _sensor_is_likelier(by_model))),
    )


def _sensor_is_likelier(fit: Trajectory) -> bool:
    """By Kalman filters about `fit`, each of which takes some errors for larger than stated, and their likelihoods.

    A reading's error comes and goes, while the model's stays in the state. That tells them apart where sizes cannot.
    """
    n, size = fit.system.n, len(fit.unit)
    worst = fit.readings.steps[np.abs(fit.errors()[0] / fit.unit[:n]).max(1).argmax()]
    first, stop = max(worst - _AROUND, 0), worst + _AROUND
    fit = Trajectory(fit.system, fit.readings.between(first, stop), fit.x[first:stop], fit.values)
    of_sensor = np.arange(size) >= n
    groups = [*np.eye(size, dtype=bool), of_sensor, ~of_sensor, np.zeros(size, bool)]  # the last: a range is wrong
    tried = list(product(groups, _BEYOND, _WITHIN, _WITHIN))
    shares = [
        np.where(group, large, np.where(of_sensor, measurement, process))
        for group, large, measurement, process in tried
    ]
    deviations = np.array(shares) * fit.unit
    # A bound that is mostly deviations of a Gaussian part is far above the usual error.
    readout = fit.system.readout
    deviations[:, n:] *= np.minimum((readout.noise + 1.7 * readout.sigma + 10 * readout.rounding) / fit.unit[n:], 1)
    support, by_sensor = _log_likelihoods(fit, deviations), np.array([group[n:].any() for group, *_ in tried])
    return bool(np.nanmax(support[by_sensor]) > np.nanmax(support[~by_sensor]) + _CLEARLY)


def _log_likelihoods(fit: Trajectory, deviations: np.ndarray) -> np.ndarray:
    """Twice each, for each row of deviations. The filters' states are offsets from `fit`'s states and parameters."""
    n, count, readings = fit.system.n, len(deviations), fit.readings
    (by_state, by_parameter, by_reading), (process, measurement) = fit.jacobians(), fit.errors()
    size, total, step = n + by_parameter.shape[2], np.zeros(count), 0
    first = np.append(fit.system.state_range / 10, np.full(size - n, 0.3)) ** 2
    offset, covariance = np.zeros((count, size)), np.tile(np.diag(first), (count, 1, 1))
    for row in range(len(readings)):
        moving, added = np.eye(size), np.zeros((count, size))
        if readings.follows[row]:
            moving[:n], added[:, :n] = np.hstack([by_state[step], by_parameter[step]]), deviations[:, :n] ** 2
            offset, step = offset @ moving.T - np.pad(process[step], (0, size - n)), step + 1
        else:
            moving[:n], offset[:, :n], added[:, :n] = 0, 0, first[:n]
        covariance = moving @ covariance @ moving.T + added[:, None] * np.eye(size)
        for j in np.flatnonzero(np.isfinite(readings.y[row])):
            shared = covariance[..., :n] @ by_reading[row, j]
            variance = np.abs(shared[:, :n] @ by_reading[row, j]) + deviations[:, n + j] ** 2
            innovation = measurement[row, j] - offset[:, :n] @ by_reading[row, j]
            total -= np.log(variance) + innovation**2 / variance
            offset = offset + shared * (innovation / variance)[:, None]
            covariance = covariance - shared[:, :, None] * shared[:, None] / variance[:, None, None]
    return total


def _first_ruled_out(system: System, readings: Readings) -> int | None:
    """The row: by the estimate, or else by bisection for the last ones that leave any parameters."""
    if (row := len(ends_along(system, readings))) < len(readings):
        return row
    first = max(len(readings) - _MOST_ROWS, 0)

    def refute(row: int) -> bool:
        return narrowed_by_readings(system, readings.between(first, row + 1)) is None

    return bisect_left(range(row), True, first + 1, row - 1, key=refute) if row and refute(row - 1) else None


def _is_alone(system: System, readings: Readings, row: int) -> bool:
    """Whether the stated bounds explain the readings, once the series is cut just before `row`. A knock shows late."""
    rows = np.arange(len(readings))
    cut = Readings(readings.y, readings.u, readings.follows & ((rows <= row - _LATE) | (rows > row)))
    return narrowed_by_readings(system, cut.between(max(len(cut) - _MOST_ROWS, 0), len(cut))) is not None


class ReadingsRefutation(Refutation):
    """It is quick to raise, as a plant may be waiting. The later readings then help to explain it."""

    def __init__(self, last: str, system: System, readings: Callable[[], Readings]) -> None:
        super().__init__(f"the assumptions are refuted: {last or 'no states and parameters explain the readings'}")
        self._last, self._system, self._readings, self._explained = last, system, readings, False

    def explain(self) -> None:
        if self._explained:
            return
        system, readings, self._explained = self._system, self._readings(), True
        found, width = diagnosed(system, readings), system.modelled.width
        best = in_words(system.modelled.model, found.values)
        model = width.in_words(found.half_width[: system.own_n]) + (f", with {best}" if best else "")
        noise = None if found.noise is None else show(found.noise[: system.own_reading_size])
        if found.blames_sensor:
            cause = f"the sensor: it would need noise={noise}. If it is right, the model needs {model}"
        else:
            cause = f"the model: it would need {model}"
            cause += "" if noise is None else f". If it is right, the sensor needs noise={noise}"
        steps, verdict = len(readings.steps), "The likelier cause"
        if (row := _first_ruled_out(system, readings)) is not None and readings.follows[row]:
            steps = int(readings.follows[: row + 1].sum())
            self.step = steps - 1
            if _is_alone(system, readings, row):
                alone = f"Only step {steps}, or one just before it, needs wider bounds"
                verdict = f"{alone}. {AS_A_KNOCK} If it was a bound, the likelier cause"
        self.args = (
            f"the assumptions are refuted: {self._last + ', and ' if self._last else ''}no parameters within their "
            f"ranges explain the first {steps} steps. {verdict} is {cause}. {ONLY_SO_FAR}",
        )
        self.given, self.needed = width.constant + np.zeros(system.n), found.half_width
        self.factor = np.inf if found.blames_sensor else 1.0  # no revision widens the model for a sensor's fault
