"""What the networks train on in a round."""

import pickle
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.base.pickling import pickled
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.snapshot import Snapshot
from neurosee.paper.training.targets import draw_pairs, membership_targets, sweep


@dataclass(frozen=True, eq=False)
class TrainingRound:
    """What a round of training works from. It holds no plant."""

    bellman: BellmanOperator
    starts: np.ndarray
    seed: list[int]
    pairs: int
    updates: int
    rates: np.ndarray  # one learning rate for each sweep
    reuse: int = field(default=1, kw_only=True)  # sweeps that share their pairs, whose sets are costly to work out
    lean: ClassVar[float] = 4.0  # an end of P's box that falls short weighs this many times more than one beyond
    _drawn: list[Any] = field(default_factory=list, kw_only=True)

    def generator(self, index: int, rank: int = 0) -> np.random.Generator:
        return np.random.default_rng([*self.seed, index, rank])

    def paces(self, index: int) -> np.ndarray:
        """The learning rate of each update in a sweep. Adam starts afresh in each round, so the first warms up."""
        return self.rates[index] * np.minimum(np.arange(1, self.updates + 1) / (1 if index else 10), 1)

    def targets(self, index: int, weights: Arrays, rng: np.random.Generator) -> tuple[Arrays, Arrays, Arrays]:
        """Those of a sweep, under these weights: for G and π, for the adversary, and for P."""
        snapshot = Snapshot(self.bellman.geometry, weights)
        bellman = BellmanOperator(
            snapshot, self.bellman.sets, self.bellman.config, trained=self.bellman.trained or index > 0
        )
        if index % self.reuse == 0:
            x, u = draw_pairs(bellman, self.starts, self.pairs, rng)
            self._drawn[:] = x, u, bellman.sets.predict(x, u)
        x, u, box = self._drawn
        return sweep(bellman, x, u, box, rng)

    def members(self, networks: Snapshot, rng: np.random.Generator) -> Arrays:
        """A sweep's targets for P alone. Half are drawn by how far its box falls short, which sets its threshold."""
        targets = membership_targets(self.bellman, *draw_pairs(self.bellman, self.starts, 2 * self.pairs, rng), rng)
        ends = networks.outline(targets["pair"])[:, :-1]
        short = ((targets["ends"] - ends) * np.repeat([-1, 1], self.bellman.system.n)).max(1).clip(1e-9)
        weight = short + short.mean()
        rows = rng.choice(len(weight), len(weight), p=weight / weight.sum())
        return {name: array[rows] for name, array in targets.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker process needs the user's functions, and plain pickle refuses lambdas."""
        return _unpack, (type(self), pickled(vars(self)))


def _unpack(kind: type[TrainingRound], content: bytes) -> TrainingRound:
    return kind(**pickle.loads(content))
