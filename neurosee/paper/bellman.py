"""The worst-case Bellman backup: the safety policy against the worst successor that the transition sets allow."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from neurosee.base.config import LearnedConfig
from neurosee.paper.geometry import CEILING, UNIT
from neurosee.paper.recipes import RECIPES
from neurosee.paper.snapshot import Snapshot
from neurosee.proof.transition_sets import Prediction, TransitionSets

ALL_CORNERS = 3  # up to this many uncertain outputs, every corner of a box is tried


@dataclass(frozen=True)
class WorstCase:
    """The adversary's answer to a batch of pairs."""

    box: Prediction
    value: np.ndarray  # the largest V over the set
    constraint: np.ndarray  # the largest h over the set
    arrived: np.ndarray  # whether the whole set is in the safe start
    successor: np.ndarray  # the worst point, and one outside the safe start if there is one
    reply: np.ndarray  # π's action there


class BellmanOperator:
    """V(x) = max(h(x), min(s(x), G(x, π(x)))) is at most zero where π can reach the safe start without a violation."""

    def __init__(self, networks: Snapshot, sets: TransitionSets, config: LearnedConfig, trained: bool = True) -> None:
        self.networks, self.sets, self.config, self.trained = networks, sets, config, trained
        self.geometry, self.system, self.recipe = networks.geometry, sets.system, RECIPES[config.recipe]
        uncertain = np.flatnonzero(self.geometry.scales.prior_width > 0)
        self._taken_as_exact, self._flips = self.geometry.scales.prior_width <= 0, None
        signs = np.array(list(product((-1.0, 1.0), repeat=min(len(uncertain), ALL_CORNERS))))
        if len(uncertain) > ALL_CORNERS:
            # The lowest and highest corners decide the limits exactly. Others are taken about the adversary's choice.
            signs = np.outer([-1.0, 1.0], np.ones(len(uncertain)))
            self._flips = np.ones((len(uncertain) + 2, self.system.n))
            self._flips[np.arange(len(uncertain)), uncertain] = self._flips[-1] = -1
        self.fixed = np.zeros((len(signs) + (self.system.constraint is not None), self.system.n))
        self.fixed[: len(signs), uncertain] = signs
        self.corners = self.fixed[: len(signs)]  # the signs of a set's corners
        self._cuts = self.recipe.uses_sets and 1 < len(uncertain) == self.system.n <= ALL_CORNERS
        if self._flips is not None:
            self.corners = np.concatenate(
                [self.corners, np.eye(self.system.n)[uncertain], -np.eye(self.system.n)[uncertain]]
            )

    def with_networks(self, networks: Snapshot) -> "BellmanOperator":
        return type(self)(networks, self.sets, self.config, self.trained)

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
        return self.system.nearest_action(self.geometry.action_middle + self.geometry.action_half * action)

    def search_box(self, box: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """The middle and half-width of the box in which the adversary moves."""
        low, high = self.recipe.search_box(box)
        return (low + high) / 2, (high - low) / 2

    def adversary_inputs(self, x: np.ndarray, u: np.ndarray, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        size = np.minimum(half / (UNIT * self.system.state_range), CEILING)
        return np.concatenate(
            [geometry.encode(x), geometry.encode_action(u), geometry.encode(middle), size], 1, dtype="f"
        )

    def _sides(self, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        """Extremes of the outputs that had no width wherever they were probed, and yet have some here."""
        rare = np.flatnonzero(self._taken_as_exact)
        if len(rare) <= ALL_CORNERS:
            signs = np.array(list(product((-1.0, 1.0), repeat=len(rare))))
        else:
            signs = np.vstack([np.ones(len(rare)), 1 - 2 * np.eye(len(rare))])
            signs = np.vstack([signs, -signs])
        return (middle + half * (signs @ np.eye(self.system.n)[rare])[:, None]) * self._taken_as_exact

    def within_ball(self, corner: np.ndarray, box: Prediction) -> np.ndarray:
        """A corner of each box, or where the set is round, the nearest point of its ball."""
        if box.ball is None or not self._cuts:
            return corner
        offset = corner - box.ball[:, :-1]
        return corner - offset * np.maximum(
            1 - box.ball[:, -1:] / (np.linalg.norm(offset, axis=1)[:, None] + 1e-300), 0
        )

    def _cut(
        self, places: list[np.ndarray], middle: np.ndarray, half: np.ndarray, ball: np.ndarray
    ) -> list[np.ndarray]:
        """The vertices of each box with the corners that lie outside its ball cut off, and `places` drawn inside.

        A cut is a tangent of the ball, or less deep. It ends at the middle of an edge, so no two cuts meet.
        """
        n, signs = self.system.n, self.corners[:, None]
        beyond = (signs * (middle - ball[:, :-1]) + half).sum(2) - np.sqrt(n) * ball[:, -1]
        depth = np.clip(beyond[..., None] / np.maximum(half, 1e-300), 0, 1)
        vertices = (signs * (1 - depth * np.eye(n)[:, None, None])).reshape(-1, len(middle), n)
        inward = [place * (1 - depth.max((0, 2))[:, None] / n) for place in places]
        return [*inward, vertices, np.zeros((1, *middle.shape))]

    def apply(self, x: np.ndarray, u: np.ndarray, box: Prediction | None = None) -> WorstCase:
        """`box` is the pairs' own, if it is at hand."""
        box = box or self.sets.predict(x, u)
        middle, half = self.search_box(box)
        places, ball = [], box.ball if self._cuts else None
        if self.config.adversary:
            places.append(self.networks.adversary(self.adversary_inputs(x, u, middle, half))[None])
        if ball is not None:
            places = self._cut(places, middle, half, ball)
        elif self.recipe.uses_sets:
            places.append(self.fixed[:, None])
            if self._flips is not None:
                lead = places[0][0] if self.config.adversary else self.geometry.normal(middle)
                places.append(np.where(lead < 0, -1.0, 1.0) * self._flips[:, None])
        points = np.concatenate([middle + half * place for place in places])
        if self.recipe.uses_sets and (half * self._taken_as_exact).any():
            points = np.concatenate(
                [points, *(points * ~self._taken_as_exact + side for side in self._sides(middle, half))]
            )
        points = self.system.wrap(points.reshape(-1, x.shape[1]))
        value, constraint, start, ahead, action = self._assess(points)
        value, away = value.reshape(-1, len(x)), start.reshape(-1, len(x)) > 0
        # h is checked at every point now, so play goes on from the point with the worst future, which V would hide.
        worst = (ahead.reshape(away.shape) + 10 * CEILING * away).argmax(0) * len(x) + np.arange(len(x))
        value, largest = value.max(0), constraint.reshape(-1, len(x)).max(0)
        if self.system.constraint is not None and self.recipe.uses_sets:
            largest = np.maximum(largest, self.geometry.constraint_over(middle, half, ball))
            value = np.maximum(value, largest)
        return WorstCase(box, value, largest, ~np.any(away, axis=0), points[worst], self.decode(action[worst]))
