"""The learned solver on the exact solver's lattice: the networks stand in for Algorithm 2, and nothing else differs."""

from dataclasses import replace
from typing import Any

import numpy as np

from exact import UncertainModel, feasible_zone
from exact.errors import UNTRUE_BOUND, NoFeasibleZoneError
from neurosee.base.config import LearnedConfig
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.geometry import Geometry, Scales
from neurosee.paper.lattice.bellman import LatticeBellman
from neurosee.paper.lattice.training import LatticeRound
from neurosee.paper.snapshot import NETWORKS, Snapshot
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.lattice import Grid, LatticeZone
from neurosee.system.transitions import Transitions

_SIZES = {"sweeps": 4, "updates": 60, "pairs": 8192, "width": 96}
_EFFORT, _FINAL_EFFORT, _MEMBERSHIP_EFFORT = 2, 16, (16, 64)  # times the config's sweeps
_SUCCESSORS_EACH = 20_000  # of the prior, for each unit of P's effort between those
_FEW, _TRIES = 0.002, 2  # a round trains again, so often, while less than this share of the zone is new
_MISSED_MEMBERS, _MISSED_SEEN = 0.03, 4e-4  # the shares that P's threshold may reject


class LatticeSolver:
    """It is given the prior and the models that follow from it, and never the truth or the exact solver's zone.

    Attributes:
        zone: The latest.
        lattice_bellman: The sets that it comes from.
        settled: Whether the zone stopped growing before the rounds ran out.
    """

    def __init__(self, grid: Grid, prior: UncertainModel, config: LearnedConfig, seed: int) -> None:
        from neurosee.learning.trainer import make_trainer
        from neurosee.paper.networks import Networks  # torch is imported only to train

        self._start = feasible_zone(prior, grid.violating)
        if not self._start.any():
            raise NoFeasibleZoneError(
                "the prior has no feasible zone: the model has to be better, at least near one safe state. "
                f"{UNTRUE_BOUND}"
            )
        make_trainer(config.accelerator, config.devices, config.strategy)
        sizes: dict[str, Any] = {name: getattr(config, name) or size for name, size in _SIZES.items()}
        self._config, self._seed = replace(config, membership=False, adversary=False, **sizes), seed
        self._sweeps, self._updates = sizes["sweeps"], sizes["updates"]
        actions = grid.pairs[1][: grid.lattice.actions.size]
        system = grid.system.replace(actions=actions, action_low=actions.min(0), action_high=actions.max(0))
        self._geometry = Geometry(
            system, Scales(np.empty(0), np.empty(0), np.ones(()), np.zeros(system.n), np.zeros(1))
        )
        self._networks = Networks(self._geometry, sizes["width"], seed)
        self.lattice_bellman = LatticeBellman(grid, prior, prior, np.any(self._start, axis=1))
        self._stepped, self._trainings, self._rounds = np.zeros_like(self._start), 0, 0
        self.settled, self.threshold, self.losses = False, 0.0, dict[str, float]()

    @property
    def networks(self) -> Snapshot:
        return Snapshot(self._geometry, self._networks.arrays())

    def find_zone(self, model: UncertainModel, violating: np.ndarray) -> np.ndarray:
        """The pairs to step next, for `exact.explore`. After the last round none of them is new."""
        self.lattice_bellman, self._rounds = replace(self.lattice_bellman, model=model.copy()), self._rounds + 1
        for _ in range(_TRIES + 1):
            self._train(np.geomspace(1, 0.1, _EFFORT * self._sweeps))
            mask = self.zone.mask
            self.settled = (mask & ~self._stepped).sum() <= _FEW * mask.sum()
            if not self.settled:
                break
        if self.settled or self._rounds >= max(self._config.rounds, 2):
            self._train(np.geomspace(0.7, 0.01, _FINAL_EFFORT * self._sweeps))
            return self._stepped
        self._stepped = self._stepped | mask
        return mask

    def _training(self, rates: np.ndarray) -> LatticeRound:
        system, config = self._geometry.system, self._config
        assert config.pairs
        sets = TransitionSets(system, Transitions.empty(system.n, system.m))
        bellman, self._trainings = (
            BellmanOperator(self.networks, sets, config, trained=self._trainings > 0),
            self._trainings + 1,
        )
        starts, seed = self.lattice_bellman.states[self.lattice_bellman.terminal], [self._seed, 1, self._trainings]
        return LatticeRound(
            bellman, starts, seed, config.pairs, self._updates, config.learning_rate * rates, self.lattice_bellman
        )

    def _train(self, rates: np.ndarray) -> None:
        from neurosee.learning.trainer import teach
        from neurosee.paper.training.losses import Learner

        lattice_bellman, learner = self.lattice_bellman, Learner(self._networks, self._training(rates))
        teach(learner, len(rates), self._config)
        self.losses = {f"loss_{name}": loss for name, loss in zip(NETWORKS[:2], learner.losses.tolist(), strict=False)}
        choice = np.where(lattice_bellman.terminal, self._start.argmax(1), lattice_bellman.choice(self.networks))
        self.zone = LatticeZone(
            lattice_bellman.grid, lattice_bellman.zone(choice), lattice_bellman.model.uncertainty, choice
        )

    def train_membership(self) -> None:
        """P, on the latest sets, with a threshold that errs toward yes."""
        from neurosee.learning.trainer import teach
        from neurosee.paper.training.losses import MembershipLearner

        effort = int(np.clip(self.lattice_bellman.prior.count.sum() // _SUCCESSORS_EACH, *_MEMBERSHIP_EFFORT))
        rates = np.geomspace(2, 0.02, effort * self._sweeps)
        teach(MembershipLearner(self._networks, self._training(rates)), len(rates), self._config)
        (owner, _, member), scores = self.lattice_bellman.candidates, self.lattice_bellman.scores(self.networks)
        groups = (member, _MISSED_MEMBERS), (member & self._stepped.ravel()[owner], _MISSED_SEEN)
        self.threshold = min(
            0.0, *(float(np.quantile(scores[rows], missed, method="lower")) for rows, missed in groups)
        )
