"""One round of training where π learns through the model, and G from whole rollouts."""

from dataclasses import dataclass

import numpy as np
import torch

from neurosee.base.archive import Arrays
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.geometry import CEILING, FLOOR
from neurosee.paper.recovery.adjoint import TIMED, action_gradients, trail
from neurosee.paper.recovery.paths import HOPELESS, follow
from neurosee.paper.recovery.shield import RecoveryShield
from neurosee.paper.snapshot import NETWORKS, Snapshot
from neurosee.paper.training.losses import Learner
from neurosee.paper.training.round import TrainingRound
from neurosee.paper.training.targets import draw_pairs, side_targets

_PATHS = 256  # in an update
_POLICY_SHARE = 6  # π gets one update for this many of the others'
_JITTER = 0.02  # of each state's range, so that no pair comes twice
_LATEST = 0.1  # the weight of an update in the mean of π's weights
_POOL = 1200  # pairs that a round's paths begin near
_EDGE = 0.3  # in margins: π learns mostly from pairs this near the zone's edge


@dataclass(frozen=True, eq=False)
class RecoveryRound(TrainingRound):
    """The first `rates` are for G, P and the adversary, on the best π so far. Then a new π trains at `policy_rates`."""

    directions: np.ndarray
    policy_rates: np.ndarray


class RecoveryLearner(Learner):
    round: RecoveryRound

    def training_step(self, index: int) -> None:
        training, rng = self.round, self.round.generator(index, self.global_rank)
        if index < len(training.rates):
            best = {
                name: array for name, array in training.bellman.networks.weights.items() if name.startswith("policy.")
            }
            bellman = self._bellman(best, trained=training.bellman.trained or index > 0)
            x, u = draw_pairs(bellman, training.starts, training.pairs, rng)
            main = self._rollout_targets(bellman, x, u, rng)
            self._descend(index, (main, *side_targets(bellman, x, u, None, rng)), rng, policy=False)
            rows = np.argsort(rng.exponential(size=len(x)) / _worth(main["target"]))[:_POOL]
            self._pairs = x[rows], u[rows]
            return
        if index == len(training.rates):
            self._choose_scenarios()
            self._mean = [each.detach().clone() for each in self.networks.policy.parameters()]
        rate = self._effort * training.policy_rates[index - len(training.rates)]
        count = max(int(self._effort * training.updates / _POLICY_SHARE), 1)
        for update in range(count):
            # Adam starts afresh in each round.
            warmth = min(1.0, (update + 1) / 5) if index == len(training.rates) else 1.0
            self.trainer.optimizers[0].param_groups[0]["lr"] = float(rate) * warmth
            self._improve_policy(rng)
            self._average(last=index + 1 == len(training.rates) + len(training.policy_rates) and update + 1 == count)

    @property
    def _effort(self) -> float:
        """With more actions, π needs more updates, larger ones, and pairs that are more varied."""
        return min(self.round.bellman.system.m, 4) ** 0.5

    @torch.no_grad()
    def _average(self, last: bool) -> None:
        """The round ends on a running mean of π's weights, which has less of the updates' noise."""
        for mean, weights in zip(self._mean, self.networks.policy.parameters(), strict=True):
            mean.lerp_(weights, _LATEST)
            if last:
                weights.copy_(mean)

    def _bellman(self, weights: Arrays, trained: bool = True) -> BellmanOperator:
        bellman = self.round.bellman
        return BellmanOperator(
            Snapshot(bellman.geometry, self.networks.arrays() | weights), bellman.sets, bellman.config, trained
        )

    def _scenarios(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.round.directions[rng.integers(len(self.round.directions), size=count)]

    def _rollout_targets(
        self, bellman: BellmanOperator, x: np.ndarray, u: np.ndarray, rng: np.random.Generator
    ) -> Arrays:
        """The largest h on the better backup trajectory, in one scenario; and how long that way takes."""
        direction, rows = self._scenarios(len(x), rng), np.arange(len(x))
        target, steps = np.full(len(x), CEILING), np.zeros(len(x))
        shield = RecoveryShield(bellman, self.round.directions)
        for way in shield.policies:
            paths = follow(bellman, way, x[rows], u[rows], direction[rows], HOPELESS)
            margin = np.clip(np.where(paths.arrived, paths.worst, np.maximum(paths.worst, 0.1)), FLOOR, HOPELESS)
            target[rows], steps[rows] = np.minimum(target[rows], margin), paths.steps
            rows = rows[margin > 0]
        return {"pair": bellman.geometry.encode_pair(x, u), "target": target, "recovery_cost": np.log1p(steps) / 2}

    def _choose_scenarios(self) -> None:
        """A pair is in the zone only if it withstands them all, so it is trained against the worst."""
        bellman, directions = self._bellman({}), self.round.directions
        x, u = (np.repeat(part, len(directions), 0) for part in self._pairs)
        each = np.tile(directions, (len(self._pairs[0]), 1))
        worst = follow(bellman, RecoveryShield(bellman, directions).learned, x, u, each, HOPELESS).worst
        worst = worst.reshape(-1, len(directions))
        self._worst, self._worth = directions[worst.argmax(1)], _worth(worst.max(1))

    def _improve_policy(self, rng: np.random.Generator) -> None:
        bellman, (x, u) = self._bellman({}), self._pairs
        system, rows = bellman.system, rng.choice(len(x), _PATHS, p=self._worth / self._worth.sum())
        scenarios = np.vstack([self._scenarios(_PATHS // TIMED, rng), self._worst[rows[_PATHS // TIMED :]]])
        x = x[rows] + self._effort * _JITTER * system.state_range * rng.standard_normal((_PATHS, system.n))
        x = np.clip(system.wrap(x), system.state_low, system.state_high)
        found = trail(bellman, RecoveryShield(bellman, self.round.directions).learned, x, u[rows], scenarios)
        normal = torch.tensor(found.normal, dtype=torch.float32, device=self.device, requires_grad=True)
        raw = self.networks.policy(self.networks.encode(normal))
        feedback = torch.stack([torch.autograd.grad(column.sum(), normal, retain_graph=True)[0] for column in raw.T], 1)
        command = raw.detach().cpu().numpy()
        beyond = np.maximum(np.abs(command) - 1, 0)
        gradient = action_gradients(found, feedback.cpu().numpy() * (beyond == 0)[..., None])
        # A saturated action has no gradient. One that should be less extreme is told so, softly if it is far out.
        gradient *= np.where(beyond > 0, (gradient * command > 0) / (1 + beyond) ** 2, 1)
        loss = (raw * torch.as_tensor(gradient, dtype=torch.float32, device=self.device)).sum() / _PATHS
        self._step(loss)
        self.losses[NETWORKS.index("policy")] = found.loss


def _worth(margin: np.ndarray) -> np.ndarray:
    """Of a pair, to π's training."""
    return np.exp(-np.abs(margin) / _EDGE) + 0.03 * (margin < 0)
