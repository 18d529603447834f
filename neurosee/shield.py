"""The learned solver's zone: the pairs that the shield passes. It never trusts G alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neurosee.learning.game import Game
from neurosee.learning.snapshot import Snapshot
from neurosee.problem import Problem
from neurosee.storage.archive import Arrays, prefixed
from neurosee.zone import Zone

_CLEARANCE = 0.002  # a rollout keeps this margin from the constraint
_EDGE = 0.25  # the scale, in margins, on which a set's width stops mattering to the zone's edge
_CHUNK = 4096


@dataclass(frozen=True)
class Verdict:
    """The shield's findings for a batch of pairs."""

    passed: np.ndarray
    steps: np.ndarray  # until the rollout was back in the safe start
    gain: np.ndarray  # the set widths met on the way, weighted by their nearness to the zone's edge


class Shield(Zone):
    """A pair passes if its worst successor is in G's region, and π, against the adversary, then gets safely home."""

    promise = "no violation as measured, which is not a proof"

    def __init__(self, game: Game, threshold: float = 0.0) -> None:
        self.game, self.threshold = game, threshold
        self.problem: Problem = game.problem
        self.geometry, self.config = game.geometry, game.config

    def judge(self, x: np.ndarray, u: np.ndarray) -> Verdict:
        verdict = Verdict(np.zeros(len(x), bool), np.zeros(len(x), int), np.zeros(len(x)))
        allowed = np.flatnonzero(self.allows(x, u))
        for begin in range(0, len(allowed), _CHUNK):
            rows = allowed[begin : begin + _CHUNK]
            self._roll_out(self.problem.wrap(x[rows]), u[rows], rows, verdict)
        return verdict

    def _roll_out(self, x: np.ndarray, u: np.ndarray, rows: np.ndarray, verdict: Verdict) -> None:
        for step in range(self.config.horizon):
            move = self.game.play(x, u)
            verdict.steps[rows] += 1
            edge = np.exp(np.minimum(move.value, 0) / _EDGE)
            verdict.gain[rows] += self.game.sets.width(move.box) * edge
            arrived = move.home & (move.constraint <= 0)
            going = (move.constraint <= -_CLEARANCE) & (move.value <= (_EDGE if step else -self.config.margin))
            if not self.config.rollout or self.config.recipe == "paper":
                arrived |= going
            verdict.passed[rows[arrived]] = True
            going &= ~arrived
            if not going.any():
                return
            x, u, rows = move.successor[going], move.reply[going], rows[going]

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.judge(x, u).passed

    def at_home(self, x: np.ndarray) -> np.ndarray:
        return self.geometry.start(self.problem.wrap(x)) <= 0

    def policy(self, x: np.ndarray) -> np.ndarray:
        assert self.problem.backup is not None
        u = self.game.decode(self.networks.policy(self.geometry.encode(x)))
        if (home := self.at_home(x)).any():
            u[home] = self.problem.nearest_action(np.asarray(self.problem.backup(self.problem.wrap(x[home])), float))
        return u

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.game.value(self.problem.wrap(x))[0] <= -self.config.margin

    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 100 * self.game.sets.width(self.game.sets.predict(x, u))

    @property
    def networks(self) -> Snapshot:
        return self.game.networks

    def membership(self, x: np.ndarray, u: np.ndarray, successor: np.ndarray) -> np.ndarray:
        """P's score. It says yes from `threshold` up."""
        nominal = self.problem.clamp(self.problem.prior.nominal(x, u))
        offset = (self.problem.wrap(successor, nominal) - nominal) / self.geometry.offset_unit
        return self.networks.membership(self.geometry.encode_pair(x, u), offset)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        arrays = prefixed("networks", self.networks.weights) | prefixed("scales", self.geometry.scales.arrays())
        return {"threshold": self.threshold, "trained": self.game.trained}, arrays
