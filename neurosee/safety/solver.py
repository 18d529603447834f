"""What the exploration loop asks of a continuous solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.zone import Zone
from neurosee.system.prior import Prior
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

Metrics = dict[str, float]
PairTest = Callable[[np.ndarray, np.ndarray], np.ndarray]
_TRIES = 3  # rounds
_NEW_GROUND = 1.1
_FLAT, _LITTLE = 1.002, 0.1  # two rounds with less growth and less narrowing end the steps, if the state is read whole
_NEGLIGIBLE = 1e-4  # a width, in shares of the states' ranges
_NEAR = 0.04  # of each state's range
_PLANS, _LOOKAHEAD = 48, 8


@dataclass(frozen=True)
class Goal:
    """A safe pair that is worth observing; or else an `excitation`, to add to the backup's actions in turn."""

    x: np.ndarray
    u: np.ndarray
    excitation: np.ndarray | None = None

    def offset(self, system: System, x: np.ndarray) -> np.ndarray:
        return np.abs(system.wrap(x, self.x) - self.x)

    def is_near(self, system: System, x: np.ndarray) -> bool:
        return bool((self.offset(system, x) < _NEAR * system.state_range).all())


class Solver(ABC):
    """Turns data into a zone, and says where to look next. It sees neither the plant nor a reference."""

    method: str  # its name in a run's summary
    zone: Zone
    sets: TransitionSets
    rounds: int  # the most
    steps: int  # in a round
    stride: int = 1  # steps in which the system moves noticeably
    longest_return: int  # steps that an episode may need after it stops exploring

    has_plant = True
    given_count = 0  # exact transitions that it takes from the prior, as if they had been observed
    least_narrowing = 0.005  # the share of the sets' width that a few rounds must take, for more steps to be worth it
    # At the equilibrium, from one window of rounds to the next, volume and width change by less than these factors.
    window, still, unshrunk = 5, 1.004, 0.9
    _probe: tuple[np.ndarray, np.ndarray]  # the pairs that a round's metrics are measured on

    @abstractmethod
    def assume(self, prior: Prior) -> None:
        """From the next round on, use this narrower prior."""

    @abstractmethod
    def improve(self, data: Transitions, number: int, final: bool) -> Metrics:
        """Make `zone` that of round `number`. The metrics include its `volume`, the `set_width` in it, and `taught`."""

    @abstractmethod
    def plan(self, rng: np.random.Generator, proved: PairTest | None) -> list[Goal]:
        """Starts for a round's episodes, best first. Under a guard, only pairs that it has `proved`."""

    @abstractmethod
    def recovery_action(self, x: np.ndarray, steps: int) -> np.ndarray | None:
        """The action to propose at `x`, `steps` after the episode stopped exploring; None once it may end."""

    def steering(self, x: np.ndarray, goal: Goal, rng: np.random.Generator) -> np.ndarray:
        """Actions for a plant that cannot be placed, best first: the first steps of random plans in two parts."""
        system, steps = self.zone.system, _LOOKAHEAD * self.stride
        first, then = system.sample_actions(rng, _PLANS), system.sample_actions(rng, _PLANS)
        switch = rng.integers(1, steps, (_PLANS, 1))
        plans = np.array([np.where(step < switch, first, then) for step in range(steps)])
        return self._ranked(x, goal, plans)

    def _ranked(self, x: np.ndarray, goal: Goal, plans: np.ndarray) -> np.ndarray:
        """By how near the nominal model brings each of `plans`, shape (steps, plans, m), to the goal."""
        system = self.zone.system
        offsets = (system.wrap(self._foreseen(x, plans)[1:], goal.x) - goal.x) / system.state_range
        return plans[0, (offsets**2).sum(2).min(0).argsort()[:: _PLANS // 8]]

    def _foreseen(self, x: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """`x` and the states after it, on the nominal model and held within the limits."""
        system, states = self.zone.system, [np.tile(x, (plans.shape[1], 1))]
        for u in plans:
            states.append(
                np.clip(system.wrap(system.prior.nominal(states[-1], u)), system.state_low, system.state_high)
            )
        return np.array(states)

    def expected(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The middle of a pair's transition set: the best guess where the plant gives no reading."""
        box = self.sets.predict(x[None], u[None])
        return self.zone.system.wrap((box.low + box.high)[0] / 2)

    def _taught(self, sets: TransitionSets, inside: np.ndarray) -> float:
        """The share of the last round's learnable width that `sets` remove, at the probe's pairs that were `inside`."""
        if not inside.any():
            return 0.0
        x, u = (part[np.flatnonzero(inside)[:1000]] for part in self._probe)
        before, now = (float(each.learnable_width(x, u).mean()) for each in (self.sets, sets))
        return 1 - now / before if before > _NEGLIGIBLE else 0.0

    def teaches(self, history: list[Metrics]) -> bool:
        """Whether real steps are worth it: not after a few rounds of them that taught nothing, until the zone grows."""
        system = self.zone.system
        certain = system.lipschitz is None and all(low == high for low, high in system.parameters.values())
        if certain or not self.has_plant:
            return False
        stepped = [row for before, row in pairwise(history) if row["steps"] > before["steps"]][-_TRIES:]
        taught = np.array([row.get("taught", 1) for row in stepped])  # under zero where the region has been reshaped
        stalled = len(taught) >= _TRIES and taught.sum() < self.least_narrowing
        if system.lipschitz is None and system.sensor is None and len(taught) >= _TRIES:
            flat = stepped[-1]["volume"] < _FLAT * stepped[-3]["volume"]
            stalled |= flat and np.abs(taught[-2:]).sum() < _LITTLE
        if not stalled:
            return True
        return history[-1]["volume"] > _NEW_GROUND * stepped[-1]["volume"]

    def settled(self, history: list[Metrics]) -> bool:
        """The equilibrium, as far as noise lets it be seen: the zone has stopped growing and its sets shrinking."""
        if len(history) < 2 * self.window:
            return False
        windows = history[-2 * self.window : -self.window], history[-self.window :]
        volume, width = ([np.median([row[key] for row in rows]) for rows in windows] for key in ("volume", "set_width"))
        return bool(volume[1] <= self.still * volume[0] and width[1] >= self.unshrunk * width[0] - 2e-4)


def spread_out(system: System, x: np.ndarray, u: np.ndarray, score: np.ndarray, count: int) -> list[Goal]:
    """Up to `count` pairs by score, each choice lowering the score of the pairs near it."""
    points = np.concatenate([x / system.state_range, 0.3 * u / system.action_range], 1)
    score, goals = score + 1e-12, []
    reach = points.var(0).sum() * 2 / max(count, 1) ** (2 / max(system.n, 2)) + 1e-12 if len(x) else 1.0
    for _ in range(min(count, len(x))):
        best = score.argmax()
        goals.append(Goal(x[best], u[best]))
        score *= 1 - np.exp(-((points - points[best]) ** 2).sum(1) / reach)
    return goals
