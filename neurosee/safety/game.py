"""One step of the game between the safety policy and the worst that the transition sets allow."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from neurosee.base.config import LearnedConfig
from neurosee.safety.geometry import CEILING, UNIT
from neurosee.safety.recipes import RECIPES
from neurosee.safety.snapshot import Snapshot
from neurosee.uncertainty.sets import Prediction, TransitionSets

_ALL_CORNERS = 3  # up to this many uncertain outputs, every corner of a box is tried


@dataclass(frozen=True)
class Move:
    """The adversary's answer to a batch of pairs."""

    box: Prediction
    value: np.ndarray  # the largest V over the set
    constraint: np.ndarray  # the largest h over the set
    home: np.ndarray  # whether the whole set is in the safe start
    successor: np.ndarray  # the worst point, and one outside the safe start if there is one
    reply: np.ndarray  # π's action there


class Game:
    """V(x) = max(h(x), min(s(x), G(x, π(x)))) is at most zero where π can reach the safe start without a violation."""

    def __init__(self, networks: Snapshot, sets: TransitionSets, config: LearnedConfig, trained: bool = True) -> None:
        self.networks, self.sets, self.config, self.trained = networks, sets, config, trained
        self.geometry, self.problem, self.recipe = networks.geometry, sets.problem, RECIPES[config.recipe]
        uncertain = np.flatnonzero(self.geometry.scales.prior_width > 0)
        self._taken_as_exact, self._flips = self.geometry.scales.prior_width <= 0, None
        signs = np.array(list(product((-1.0, 1.0), repeat=min(len(uncertain), _ALL_CORNERS))))
        if len(uncertain) > _ALL_CORNERS:
            # The lowest and highest corners decide the limits exactly. Others are taken about the adversary's choice.
            signs = np.outer([-1.0, 1.0], np.ones(len(uncertain)))
            self._flips = np.ones((len(uncertain) + 2, self.problem.n))
            self._flips[np.arange(len(uncertain)), uncertain] = self._flips[-1] = -1
        self._fixed = np.zeros((len(signs) + (self.problem.constraint is not None), self.problem.n))
        self._fixed[: len(signs), uncertain] = signs
        self.corners = self._fixed[: len(signs)]  # directions in which a set can be pushed
        if self._flips is not None:
            self.corners = np.concatenate(
                [self.corners, np.eye(self.problem.n)[uncertain], -np.eye(self.problem.n)[uncertain]]
            )

    def value(self, x: np.ndarray) -> np.ndarray:
        """V."""
        return self._assess(x)[0]

    def _assess(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """V, h, s, G under π, and π's encoded action."""
        features = self.geometry.encode(x)
        action = self.networks.policy(features)
        constraint, start = self.geometry.constraint(x), self.geometry.start(x)
        ahead = self.networks.feasibility(features, action)[:, 0] if self.trained else start
        return self.recipe.value(constraint, start, ahead), constraint, start, ahead, action

    def decode(self, action: np.ndarray) -> np.ndarray:
        return self.problem.nearest_action(self.geometry.action_middle + self.geometry.action_half * action)

    def arena(self, box: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """The middle and half-width of the box in which the adversary moves."""
        low, high = self.recipe.arena(box)
        return (low + high) / 2, (high - low) / 2

    def adversary_inputs(self, x: np.ndarray, u: np.ndarray, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        size = np.minimum(half / (UNIT * self.problem.state_range), CEILING)
        return np.concatenate(
            [geometry.encode(x), geometry.encode_action(u), geometry.encode(middle), size], 1, dtype="f"
        )

    def _sides(self, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        """Extremes of the outputs that had no width wherever they were probed, and yet have some here."""
        rare = np.flatnonzero(self._taken_as_exact)
        if len(rare) <= _ALL_CORNERS:
            signs = np.array(list(product((-1.0, 1.0), repeat=len(rare))))
        else:
            signs = np.vstack([np.ones(len(rare)), 1 - 2 * np.eye(len(rare))])
            signs = np.vstack([signs, -signs])
        return (middle + half * (signs @ np.eye(self.problem.n)[rare])[:, None]) * self._taken_as_exact

    def play(self, x: np.ndarray, u: np.ndarray) -> Move:
        box = self.sets.predict(x, u)
        middle, half = self.arena(box)
        places = []
        if self.config.adversary:
            places.append(self.networks.adversary(self.adversary_inputs(x, u, middle, half))[None])
        if self.recipe.uses_sets:
            places.append(self._fixed[:, None])
            if self._flips is not None:
                lead = places[0][0] if self.config.adversary else self.geometry.normal(middle)
                places.append(np.where(lead < 0, -1.0, 1.0) * self._flips[:, None])
        points = np.concatenate([middle + half * place for place in places])
        if self.recipe.uses_sets and (half * self._taken_as_exact).any():
            points = np.concatenate(
                [points, *(points * ~self._taken_as_exact + side for side in self._sides(middle, half))]
            )
        points = self.problem.wrap(points.reshape(-1, x.shape[1]))
        value, constraint, start, ahead, action = self._assess(points)
        value, away = value.reshape(-1, len(x)), start.reshape(-1, len(x)) > 0
        # h is checked at every point now, so play goes on from the point with the worst future, which V would hide.
        worst = (ahead.reshape(away.shape) + 10 * CEILING * away).argmax(0) * len(x) + np.arange(len(x))
        value, largest = value.max(0), constraint.reshape(-1, len(x)).max(0)
        if self.problem.constraint is not None and self.recipe.uses_sets:
            largest = np.maximum(largest, self.geometry.constraint_over(middle, half))
            value = np.maximum(value, largest)
        return Move(box, value, largest, ~np.any(away, axis=0), points[worst], self.decode(action[worst]))
