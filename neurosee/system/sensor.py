"""What is read of a system's state, and how well."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from neurosee.base.arrays import StateFunction, magnitudes
from neurosee.base.config import Config
from neurosee.errors import InputError, TooLargeError
from neurosee.system.batched import Batched, failing
from neurosee.system.function import Function

MAX_READINGS = 64


class Sensor:
    """A reading is off by up to `noise`, plus a Gaussian part. NaN stands for one that is lost.

    Args:
        reads: The indices of the states that are read; or `y(x)`, shape (batch, p).
        noise: A bound on the error: one number, or one for each reading. For an encoder it is half a count.
        sigma: The deviation of the Gaussian part. The promise then holds but for `risk` in `risk_steps` steps.
    """

    def __init__(self, reads: Sequence[int] | StateFunction, noise: ArrayLike = 0.0, sigma: ArrayLike = 0.0) -> None:
        self.reads: tuple[int, ...] | StateFunction = reads if callable(reads) else _indices(reads)
        shape = None if callable(self.reads) else (len(self.reads),)
        self.noise = magnitudes(noise, shape or np.shape(noise), "the sensor's noise")
        self.sigma = magnitudes(sigma, shape or np.shape(sigma), "the sensor's sigma")
        self._risk = Config.risk / Config.risk_steps  # in each step

    @property
    def _function(self) -> StateFunction:
        return self.reads if callable(self.reads) else _Columns(self.reads)

    def _at_risk(self, risk: float) -> Self:
        changed = copy.copy(self)
        changed._risk = risk
        return changed

    def _restated(self, noise: ArrayLike, sigma: ArrayLike, reads: StateFunction | None = None) -> "Sensor":
        return Sensor(reads or self.reads, noise, sigma)._at_risk(self._risk)


@dataclass(frozen=True)
class Readout:
    """A sensor within one problem's limits. Arrays have an entry for each reading."""

    function: Function  # of x
    noise: np.ndarray
    sigma: np.ndarray
    deviations: float  # so many times `sigma` are taken for a bound
    rounding: np.ndarray  # smaller differences mean nothing. It allows for readings in single precision
    state: np.ndarray  # the one that it reads as it is, or -1
    period: np.ndarray  # zero but for the reading of an angle
    names: tuple[str, ...]

    @classmethod
    def of(cls, sensor: Sensor, probe: np.ndarray, periods: np.ndarray, names: Sequence[str]) -> Self:
        """`probe` are states from all over the limits. `periods` and `names` are the states'."""
        reads, n = sensor.reads, probe.shape[1]
        if not callable(reads) and max(reads) >= n:
            raise InputError(f"the sensor must list indices of states, 0 to {n - 1}, got {list(reads)}")
        with failing(f"the sensor fails on states of shape {probe.shape}"):
            function = Function.of(Batched(sensor._function), probe)
            values = function.plain(probe.copy())
        if (size := values.shape[1]) > MAX_READINGS:
            raise TooLargeError(f"a sensor may give {MAX_READINGS} readings at most")
        noise = magnitudes(sensor.noise, (size,), "the sensor's noise")
        sigma = magnitudes(sensor.sigma, (size,), "the sensor's sigma")
        # By the union bound, over both tails of every Gaussian reading in every step. Nothing need be independent.
        deviations = float(-ndtri(sensor._risk / (2 * max(int(np.count_nonzero(sigma)), 1))))
        spread, state = np.ptp(values, axis=0), _states_read(function, size)
        rounding = 1e-6 * np.clip(np.abs(values).max(0), spread, 100 * spread) + 1e-100
        labels = tuple(names[read] if read >= 0 else f"y{index}" for index, read in enumerate(state))
        return cls(function, noise, sigma, deviations, rounding, state, np.where(state >= 0, periods[state], 0), labels)

    @classmethod
    def whole(
        cls, noise: np.ndarray, rounding: np.ndarray, probe: np.ndarray, periods: np.ndarray, names: tuple[str, ...]
    ) -> Self:
        """That of a sensor which reads every state as it is."""
        function = Function(np.copy, casadi.SX, probe, len(noise), row_wise=False, checked=False)
        return cls(function, noise, np.zeros(len(noise)), 0.0, rounding, np.arange(len(noise)), periods, names)

    @property
    def size(self) -> int:
        return len(self.state)

    @property
    def bound(self) -> np.ndarray:
        """On a reading's whole error."""
        return self.noise + self.deviations * self.sigma + self.rounding

    def offset(self, reading: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Their difference, with that of angles within half a period."""
        gap = reading - other
        return gap - self.period * np.round(gap / np.where(self.period > 0, self.period, 1))


class _Columns:
    def __init__(self, indices: tuple[int, ...]) -> None:
        self._indices = list(indices)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[:, self._indices]


def _indices(reads: Sequence[int]) -> tuple[int, ...]:
    listed = np.asarray(reads)
    if listed.ndim != 1 or not len(listed) or listed.dtype.kind not in "iu" or listed.min() < 0:
        raise InputError(f"a Sensor takes a list of the indices of states, or a function y(x), got {reads!r}")
    return tuple(listed.tolist())


def _states_read(function: Function, size: int) -> np.ndarray:
    if function.untraced:
        return np.full(size, -1)
    x = casadi.SX.sym("x", function.variables)
    outputs, states = casadi.vertsplit(function.expression(x)), casadi.vertsplit(x)
    return np.array([next((i for i, each in enumerate(states) if casadi.is_equal(y, each)), -1) for y in outputs])
