"""The same networks and losses, with their targets from a lattice."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.paper.geometry import CEILING, FLOOR
from neurosee.paper.lattice.bellman import LatticeBellman
from neurosee.paper.shield import EDGE
from neurosee.paper.snapshot import Snapshot
from neurosee.paper.training.round import TrainingRound
from neurosee.paper.training.targets import RECOVERY_DISCOUNT

_POOL = 4  # successors that are looked at for each that P learns from


@dataclass(frozen=True, eq=False)
class LatticeRound(TrainingRound):
    lattice_bellman: LatticeBellman
    lean: ClassVar[float] = 2.0  # the ends are already half a step out

    def members(self, networks: Snapshot, rng: np.random.Generator) -> Arrays:
        """Successors of the prior, most of them where P is wrong or nearly so."""
        lattice_bellman, (owner, offset, member) = self.lattice_bellman, self.lattice_bellman.candidates
        rows = rng.integers(len(owner), size=_POOL * self.pairs)
        rows[::4] = rng.choice(np.flatnonzero(member), len(rows[::4]))
        score = networks.membership(
            networks.geometry.encode_pair(*(part[owner[rows]] for part in lattice_bellman.grid.pairs)), offset[rows]
        )
        weight = 0.05 + 1 / (1 + np.exp(np.clip(10 * np.where(member[rows], score, -score), -9, 9)))
        rows = rng.choice(rows, self.pairs, p=weight / weight.sum())
        pair = self.bellman.geometry.encode_pair(*(part[owner[rows]] for part in lattice_bellman.grid.pairs))
        return {"pair": pair, "ends": lattice_bellman.ends[owner[rows]], "offset": offset[rows], "member": member[rows]}

    def targets(self, index: int, weights: Arrays, rng: np.random.Generator) -> tuple[Arrays, Arrays, Arrays]:
        """Targets for G and the recovery cost, on pairs from everywhere but most near the zone's edge."""
        lattice_bellman, geometry, recipe = self.lattice_bellman, self.bellman.geometry, self.bellman.recipe
        networks, trained = Snapshot(geometry, weights), self.bellman.trained or index > 0
        features = geometry.encode(lattice_bellman.states)
        ahead = np.vstack([networks.feasibility(features, networks.policy(features)), [CEILING, 0]])
        start, distance = (
            np.append(np.where(lattice_bellman.terminal, FLOOR, CEILING), CEILING),
            np.log(1 + lattice_bellman.distance),
        )
        value = recipe.value(
            lattice_bellman.constraint, start, ahead[:, 0] if trained else np.minimum(distance, CEILING)
        )
        onward = np.where(
            (lattice_bellman.constraint > 0) | (start < 0) | (not trained), distance, np.clip(ahead[:, 1], 0, 7)
        )
        target = recipe.target(lattice_bellman.constraint[:-1, None], lattice_bellman.worst(value))
        recovery_cost = lattice_bellman.worst((1 - RECOVERY_DISCOUNT) * distance + RECOVERY_DISCOUNT * onward)
        best = target.min(1, keepdims=True)
        weight = (0.1 + np.exp(-np.abs(best) / (2 * EDGE)) + 0.5 * (best < 0) + 0 * target).ravel()
        rows = rng.choice(len(weight), self.pairs, p=weight / weight.sum())
        pair = geometry.encode_pair(*(part[rows] for part in lattice_bellman.grid.pairs))
        return {"pair": pair, "target": target.ravel()[rows], "recovery_cost": recovery_cost.ravel()[rows]}, {}, {}
