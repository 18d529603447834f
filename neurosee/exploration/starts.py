"""An episode's first reading, which no step before it can check."""

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.system.system import System

_TRIES = 2  # further resets for one episode


class Starts:
    """A reading is borne out if the plant was asked to begin there, or was read there before.

    Attributes:
        confirmed: Whether the last reading was.
        doubts_first: Whether the first episode of all may be reset again too.
    """

    def __init__(self, system: System) -> None:
        self._problem, self._rounding = system.stated, error_bounds(system.physical).rounding[: system.stated.n]
        self._tries, self._last = list[np.ndarray](), list[np.ndarray]()
        self._impossible: list[np.ndarray] = []  # of the tries
        self._repeatable = True  # false for a plant that begins somewhere else each time
        self._as_asked = self._placed = False  # the last reading; and the last episode's first
        self.confirmed = self.doubts_first = False

    @property
    def retrying(self) -> bool:
        return bool(self._tries)

    def wants_another(self, reading: np.ndarray, asked: np.ndarray, last: np.ndarray, suspect: bool) -> bool:
        """Whether to reset the plant again. `last` was read as the last episode ended, if there was one."""
        problem, size = self._problem, self._problem.reading_size
        reading, sensed = reading[:size], problem.sensor is not None
        self._as_asked = self._are_alike(reading, problem.readout.function(asked[None])[0] if sensed else asked)
        # Where the plant goes as it is asked, a reading like the last one is a repeated sample.
        before = [] if self._placed else self._last + [last[:size]] * bool(last.size)
        self.confirmed = self._as_asked or any(self._are_alike(reading, other) for other in before + self._tries)
        lost = not (sensed or np.isfinite(reading).all())
        doubtful = suspect or (self._repeatable and not self.confirmed)
        if not (lost or (doubtful and (self._last or self.doubts_first))):
            return False
        if len(self._tries) == _TRIES:
            self._repeatable &= self.confirmed
            return False
        self._tries.append(reading)
        self._impossible += [reading] * suspect
        return True

    def accept(self, reading: np.ndarray) -> int:
        """Begin at it, and say how many of the readings that were taken again were wrong."""
        reading = reading[: self._problem.reading_size]
        others = self._tries if self.confirmed else self._impossible
        self._tries, self._impossible, self._last, self._placed = [], [], [reading], self._as_asked
        return sum(not (np.isnan(other).any() or self._are_alike(reading, other)) for other in others)

    @np.errstate(invalid="ignore")
    def _are_alike(self, reading: np.ndarray, other: np.ndarray) -> bool:
        problem = self._problem
        if problem.sensor is not None:
            return bool((np.abs(problem.readout.offset(reading, other)) <= 2 * problem.readout.bound).all())
        room = 2 * problem.noise + self._rounding
        return bool((np.abs(problem.wrap(reading, other) - other) <= room).all())
