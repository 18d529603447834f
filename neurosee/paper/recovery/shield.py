"""The learned solver's zone where π is trained through the model: the pairs that recover in every scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.geometry import CEILING
from neurosee.paper.recovery.paths import HOPELESS, Controller, follow
from neurosee.paper.shield import CLEARANCE, Shield, Verdict
from neurosee.system.safe_start import backup_action
from neurosee.system.transitions import Transitions

_AT_ONCE = 400  # paths: so few cost no more than one, and more are worth a first look with no disturbance
_CHUNK = 1024  # pairs


@dataclass(frozen=True)
class Outlook:
    """How one recovery policy fares from a batch of pairs, in the scenario that is worst for it."""

    margin: np.ndarray  # at most -CLEARANCE where it passes
    steps: np.ndarray

    @property
    def passed(self) -> np.ndarray:
        return self.margin <= -CLEARANCE


class RecoveryShield(Shield):
    """The recovery policies are π and the plain backup. G has no say: it holds back no pair whose rollouts pass."""

    def __init__(self, bellman: BellmanOperator, directions: np.ndarray, given: Transitions | None = None) -> None:
        super().__init__(bellman, given=given)
        self.directions = directions
        self.policies: tuple[Controller, ...] = self.learned, self.backup

    def learned(self, x: np.ndarray) -> np.ndarray:
        return self.bellman.decode(self.networks.policy(self.geometry.encode(x)))

    def backup(self, x: np.ndarray) -> np.ndarray:
        return backup_action(self.system, x)

    def judge(self, x: np.ndarray, u: np.ndarray, policies: tuple[Controller, ...] | None = None) -> Verdict:
        if not self.config.rollout:
            return super().judge(x, u)
        verdict, allowed = Verdict.of(len(x)), np.flatnonzero(self.allows(x, u))
        for begin in range(0, len(allowed), _CHUNK):
            rows = allowed[begin : begin + _CHUNK]
            for way in policies or self.policies:
                outlook = self.outlook(way, self.system.wrap(x[rows]), u[rows])
                verdict.passed[rows], verdict.steps[rows] = outlook.passed, outlook.steps
                if not len(rows := rows[~outlook.passed]):
                    break
        return verdict

    def outlook(self, way: Controller, x: np.ndarray, u: np.ndarray, given_up: float = -CLEARANCE) -> Outlook:
        """The pair's own set is held to the constraints whole. From there on it is a matter of the scenarios' paths."""
        bellman, box = self.bellman, self.bellman.sets.predict(x, u)
        middle, half = bellman.search_box(box)
        margin = np.maximum(*(self.geometry.constraint(self.system.wrap(end)) for end in (box.low, box.high)))
        if self.system.constraint is not None:
            margin = np.maximum(margin, self.geometry.constraint_over(middle, half))
        scenarios = np.tile(np.vstack([np.zeros(self.system.n), self.directions]), (len(x), 1, 1))
        if self.config.adversary:
            place = self.networks.adversary(bellman.adversary_inputs(x, u, middle, half))
            scenarios = np.concatenate([scenarios, (place / (half + 1e-9 * self.system.state_range))[:, None]], 1)
        steps = np.zeros(len(x), int)
        for part in np.split(scenarios, [1] if len(x) * scenarios.shape[1] > _AT_ONCE else [], 1):
            rows, count = np.flatnonzero(margin <= given_up), part.shape[1]
            pairs = np.repeat(x[rows], count, 0), np.repeat(u[rows], count, 0)
            paths = follow(bellman, way, *pairs, part[rows].reshape(-1, self.system.n), given_up)
            worst = np.where(paths.arrived, paths.worst, np.maximum(paths.worst, 0))
            margin[rows] = np.maximum(margin[rows], worst.reshape(-1, count).max(1))
            steps[rows] = np.maximum(steps[rows], paths.steps.reshape(-1, count).max(1))
        return Outlook(margin, steps)

    def best_policy(self, x: np.ndarray) -> np.ndarray:
        """For each state the index of the quickest way that passes, or else of the one that comes nearest to it."""
        cost = np.full((len(self.policies), len(x)), 2 * CEILING)
        near = np.flatnonzero(self.geometry.constraint(x) < HOPELESS)
        for rows in np.array_split(near, -(-len(near) // _CHUNK)) if len(near) else ():
            states = np.clip(x[rows], *self.system.covered)
            for index, way in enumerate(self.policies):
                outlook = self.outlook(way, states, way(states), HOPELESS)
                cost[index, rows] = np.where(outlook.passed, -1 - 1 / np.maximum(outlook.steps, 1), outlook.margin)
        return cost.argmin(0)

    def policy(self, x: np.ndarray) -> np.ndarray:
        x = self.system.wrap(x)
        u, away = self.backup(x), np.flatnonzero(~self.in_terminal_set(x))
        if len(away) and len(learned := away[self.best_policy(x[away]) == 0]):
            u[learned] = self.learned(x[learned])
        return u

    def accepts_policy(self, x: np.ndarray) -> np.ndarray:
        """The policy takes a way that passes if there is one, so it need not be known which."""
        x, accepted = self.system.wrap(x), np.zeros(len(x), bool)
        for way in self.policies:
            if len(rest := x[~accepted]):
                accepted[~accepted] = self.judge(rest, way(rest), (way,)).passed
        return accepted

    def near_region(self) -> None:
        """G has no say."""

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        meta, arrays = super().saved()
        return meta, arrays | {"directions": self.directions}
