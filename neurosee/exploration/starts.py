"""An episode's first reading, which no step before it can check."""

from dataclasses import replace

import numpy as np

from neurosee.exploration.resets import Reset
from neurosee.system.problem import Problem
from neurosee.system.translation import beyond_errors

_TRIES = 2  # further resets for one episode


class Starts:
    """A reading is borne out if the plant was asked to begin there, or was read there before.

    Attributes:
        confirmed: Whether the last reading was.
        doubts_first: Whether the first episode of all may be reset again too.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._reset: Reset | None = None  # all of them since the last episode
        self._tries, self._last = list[np.ndarray](), list[np.ndarray]()
        self._impossible: list[np.ndarray] = []  # of the tries
        self._repeatable = True  # false for a plant that begins somewhere else each time
        self._as_asked = self._placed = False  # the last reading; and the last episode's first
        self.confirmed = self.doubts_first = False

    @property
    def begun(self) -> bool:
        """Whether any episode has."""
        return bool(self._last)

    @property
    def reset(self) -> Reset:
        """What is known of the last one, together with those that were repeated for the same episode."""
        assert self._reset is not None
        return self._reset

    def note(self, reset: Reset) -> None:
        self._reset = reset if self._reset is None else reset.after(self._reset)

    def wants_another(self, reading: np.ndarray, asked: np.ndarray, last: np.ndarray, suspect: bool) -> bool:
        """Whether to reset the plant again. `last` was read as the last episode ended, if there was one."""
        problem, size = self._problem, self._problem.reading_size
        reading = reading[:size]
        self._as_asked = self._are_alike(reading, problem.readout.function(asked[None])[0])
        # Where the plant goes as it is asked, a reading like the last one is a repeated sample.
        before = [] if self._placed else self._last + [last[:size]] * bool(last.size)
        self.confirmed = self._as_asked or any(self._are_alike(reading, other) for other in before + self._tries)
        repeated = not self._as_asked and any(self._are_alike(reading, other) for other in self._tries)
        self._reset = replace(self.reset, repeated=repeated)
        lost = not (problem.sensor or np.isfinite(reading).all())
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
        self._reset = None
        return sum(not (np.isnan(other).any() or self._are_alike(reading, other)) for other in others)

    def _are_alike(self, reading: np.ndarray, other: np.ndarray) -> bool:
        return bool((beyond_errors(self._problem, reading, other) <= 0).all())
