"""The true plant, with its actuator, its signals and its sensor. It keeps the assumptions that the docs state."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from tests.histories.plants import chance, pick

WITHIN = 1 - 1e-9  # so that rounding takes no error past its bound
SETTLED = 4  # good readings before and after any that is lost or wrong
WRONG_APART = 30  # readings, which keeps the wrong ones under the documented 4%
WRONG_BY = 0.7, 1.5  # far more than a step's uncertainty, so that the reading is outside any predicted set


@dataclass(frozen=True)
class Mishaps:
    """The chance that a reading is lost, or wrong, wherever that would be an isolated one."""

    lost: float = 0.0
    wrong: float = 0.0


@dataclass(frozen=True)
class Step:
    """What really happened. A state may be read more than once, so each end has a list of readings."""

    before: np.ndarray
    halfway: np.ndarray | None  # of an Ode's step
    after: np.ndarray
    last_command: np.ndarray
    command: np.ndarray
    applied: np.ndarray
    signals: dict
    next_signals: dict
    readings: list
    next_readings: list


class Rig:
    """Beyond the action `saturation` its motor gives no more, which the model leaves out."""

    def __init__(self, design, rng, saturation=np.inf):
        self.design, self.rng, self.saturation = design, rng, saturation
        self._model, self._half_model = design.model(), design.model(0.5) if design.ode else None
        self._kinds, self._reads, self._declared = design.kinds, design.reads, design.signals
        self._error = design.half_width + design.disturbance
        self._sides = rng.choice([-1.0, 1.0], len(self._kinds))
        self.mishaps, self.steps = Mishaps(), []
        self.events = deque(maxlen=6)
        self._since_wrong = WRONG_APART
        self._lasting = np.inf if design.hides_a_state else SETTLED
        self.place(design.middle)

    @property
    def recent(self):
        """The last commands that matter, oldest first."""
        return self._commands[len(self._commands) - self.design.kept :].copy()

    @property
    def measured(self):
        return {"wind": self._signals["wind"]} if self.design.wind else None

    @property
    def settled(self):
        """Whether a recording may end here. A wrong reading at the end of one cannot be told from a knock."""
        return self._since_wrong >= SETTLED

    @property
    def signals(self):
        return dict(self._signals)

    def place(self, x, command=0.0, signals_move=True):
        """Begin an episode at another state, with an actuator that has been holding `command`."""
        self.x, self._readings = self.design.wrapped(np.array(x, float)), []
        self._commands = np.full((max(self.design.kept, 1), self.design.m), command)
        if signals_move:
            self._signals = {name: self.rng.uniform(each.low, each.high) for name, each in self._declared.items()}
        self._begin(f"placed at {self.x.tolist()}")

    def stay(self, signals_move):
        """Begin an episode where the last one ended."""
        self._signals = self._moved_signals() if signals_move else self._signals
        self._begin(f"left at {self.x.tolist()}")

    def _begin(self, how):
        self.misread, self._good, self._lost_again = set(), 0, False
        self._unpredicted = 0 if self.design.is_in_workspace(self.x) else self._lasting
        self.events.append(f"{how} after the commands {self.recent.tolist()}, with the signals {self._signals}")

    def apply(self, command):
        design, before, signals = self.design, self.x, self._signals
        command = np.array(command, float).reshape(design.m)
        applied = self._commands[-design.delay] if design.delay else command
        inputs = before[None], applied.clip(-self.saturation, self.saturation)[None]
        error = self._error * self._shares(len(before))
        self.x = design.wrapped(design.clamped(self._model(*inputs, **design.truth, **signals)[0] + error), self._kinds)
        self._unpredicted = max(self._unpredicted - 1, 0) if design.is_in_workspace(self.x) else self._lasting
        halfway = self._half_model and design.clamped(
            self._half_model(*inputs, **design.truth, **signals)[0] + error / 2
        )
        self._signals, readings, self._readings = self._moved_signals(), self._readings, []
        commands = self._commands[-1], command, applied
        self.steps.append(Step(before, halfway, self.x, *commands, signals, self._signals, readings, self._readings))
        self._commands = np.vstack([self._commands[1:], command])
        return self.steps[-1]

    def read(self):
        reading = self.x[self._reads] + self.design.noise * self._shares(len(self._reads))
        entry, isolated = self.rng.integers(len(reading)), self._good >= SETTLED
        self._good, self._since_wrong = self._good + 1, self._since_wrong + 1
        if self._lost_again or (isolated and chance(self.rng, self.mishaps.lost)):
            self._lost_again = not self._lost_again and chance(self.rng, 0.2)
            reading[pick(self.rng, entry, slice(None))] = np.nan
            self._note("lost", reading)
        elif (
            isolated and self._since_wrong > WRONG_APART and chance(self.rng, self.mishaps.wrong) and self._is_predicted
        ):
            reading[entry] += pick(self.rng, -1, 1) * self.rng.uniform(*WRONG_BY)
            self._since_wrong = 0
            self._note("wrong", reading)
        return self.was_read(reading)

    def was_read(self, reading):
        self._readings.append(self.design.wrapped(reading, self._kinds[self._reads]))
        return self._readings[-1].copy()

    @property
    def _is_predicted(self):
        """Beyond the workspace a guard may predict nothing, and a wrong reading is then outside no set.

        Where a state is hidden, no reading can show the plant to be back, so that lasts until the next episode.
        """
        return not self._unpredicted

    def _note(self, mishap, reading):
        self.misread.add(mishap)
        self._good = 0
        self.events.append(f"a {mishap} reading after step {len(self.steps)}: {reading.tolist()}")

    def _shares(self, count):
        """Of an error's bound."""
        if self.design.errors == "at one bound":
            return WITHIN * self._sides[:count]
        shares = self.rng.uniform(-1, 1, count) * (self.design.errors != "none")
        return WITHIN * (np.sign(shares) if self.design.errors == "at either bound" else shares)

    def _moved_signals(self):
        moved = {}
        for name, signal in self._declared.items():
            change = self.design.wind_change if name == "wind" else None
            most = WITHIN * (change or signal.high - signal.low)
            by = most * pick(self.rng, -1, 1, self.rng.uniform(-1, 1))
            moved[name] = min(max(self._signals[name] + by, signal.low), signal.high)
        return moved


def draw_state(design, limits, rng):
    """Anywhere that a reset may put the plant, and often at a limit, at a seam, or at rest in the middle."""
    low, high = design.initial(limits).T
    low, high = np.maximum(low, design.middle - 4 * design.radii(limits)), np.minimum(high, 4 * design.radii(limits))
    shares = rng.uniform(0, 1, len(low))
    if chance(rng, 0.4):
        near = 10 ** rng.uniform(-4, -1, len(low))
        at_edge = (design.kinds == "angle") | (rng.random(len(low)) < 0.5)
        shares = np.where(at_edge, np.where(shares < 0.5, near, 1 - near), shares)
    elif chance(rng, 0.25):
        return draw_rest(design, limits, rng)
    return low + shares * (high - low)


def draw_rest(design, limits, rng):
    """A state near the middle, within `initial`."""
    offset = 0.1 * np.minimum(design.radii(limits), 1) * rng.uniform(-1, 1, len(design.kinds))
    return (design.middle + offset).clip(*design.initial(limits).T)


def holds(ends, x):
    return bool(((ends[:, 0] <= x) & (x <= ends[:, 1])).all())
