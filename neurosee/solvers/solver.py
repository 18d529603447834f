"""What the exploration loop asks of a continuous solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from neurosee.safety.zone import Zone
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.sets import TransitionSets

Metrics = dict[str, float]
_WINDOW = 5


@dataclass(frozen=True)
class Goal:
    """A safe pair that is worth observing."""

    x: np.ndarray
    u: np.ndarray


class Solver(ABC):
    """Turns data into a zone, and says where to look next. It sees neither the plant nor a reference."""

    zone: Zone
    sets: TransitionSets
    rounds: int  # the most
    steps: int  # in a round
    stride: int = 1  # steps in which the system moves noticeably
    longest_return: int  # steps that an episode may need after it stops exploring

    @abstractmethod
    def improve(self, data: Transitions, number: int, final: bool) -> Metrics:
        """Make `zone` that of round `number`. The metrics include its `volume` and the `set_width` in it."""

    @abstractmethod
    def plan(self, rng: np.random.Generator) -> list[Goal]:
        """Starts for a round's episodes, best first."""

    @abstractmethod
    def homeward(self, x: np.ndarray, steps: int) -> np.ndarray | None:
        """The action at `x`, `steps` after the episode stopped exploring; None once it may end."""

    def expected(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The middle of a pair's transition set: the best guess where the plant gives no reading."""
        box = self.sets.predict(x[None], u[None])
        return self.zone.problem.wrap((box.low + box.high)[0] / 2)

    def settled(self, history: list[Metrics]) -> bool:
        """The equilibrium, as far as noise lets it be seen: the zone has stopped growing and its sets shrinking."""
        if len(history) < 2 * _WINDOW:
            return False
        windows = history[-2 * _WINDOW : -_WINDOW], history[-_WINDOW:]
        volume, width = ([np.median([row[key] for row in rows]) for rows in windows] for key in ("volume", "set_width"))
        return bool(volume[1] <= 1.004 * volume[0] and width[1] >= 0.9 * width[0] - 2e-4)


def spread_out(problem: Problem, x: np.ndarray, u: np.ndarray, score: np.ndarray, count: int) -> list[Goal]:
    """Up to `count` pairs by score, each choice lowering the score of the pairs near it."""
    points = np.concatenate([x / problem.state_range, 0.3 * u / problem.action_range], 1)
    score, goals = score + 1e-12, []
    reach = points.var(0).sum() * 2 / max(count, 1) ** (2 / max(problem.n, 2)) + 1e-12 if len(x) else 1.0
    for _ in range(min(count, len(x))):
        best = score.argmax()
        goals.append(Goal(x[best], u[best]))
        score *= 1 - np.exp(-((points - points[best]) ** 2).sum(1) / reach)
    return goals
