"""One round of training for the four networks."""

from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional

from neurosee.base.archive import Arrays
from neurosee.learning.defaults import own_defaults
from neurosee.learning.networks import Networks, membership_score
from neurosee.learning.targets import sweep
from neurosee.safety.game import Game
from neurosee.safety.snapshot import NETWORKS, Snapshot

Batch = dict[str, Tensor]
_OPTIMISM = 2.0  # an error toward "safe" weighs this many times more
_SHARPNESS = 20.0  # logits for one unit of P's score
_SIDE_BATCH = 256


@dataclass(frozen=True, eq=False)
class Lesson:
    """What a round of training works from. It holds no plant."""

    game: Game
    starts: np.ndarray
    seed: list[int]
    pairs: int
    updates: int
    rates: np.ndarray  # one learning rate for each sweep
    drills: int  # further updates in a sweep for P alone

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker process needs the user's functions, and plain pickle refuses lambdas."""
        return _unpack, (type(self), cloudpickle.dumps(vars(self)))


def _unpack(kind: type[Lesson], content: bytes) -> Lesson:
    return kind(**cloudpickle.loads(content))


class Learner(LightningModule):
    """A training step is a sweep: targets from a snapshot of the networks, then many Adam steps toward them."""

    losses: Tensor

    @own_defaults()
    def __init__(self, networks: Networks, lesson: Lesson) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.networks, self.lesson = networks, lesson
        self.register_buffer("losses", torch.zeros(len(NETWORKS)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            self.networks.parameters(), betas=(0.9, 0.99), fused=self.device.type in ("cpu", "cuda")
        )

    def training_step(self, index: int) -> None:
        lesson, rng = self.lesson, np.random.default_rng([*self.lesson.seed, index, self.global_rank])
        snapshot = Snapshot(lesson.game.geometry, self.networks.arrays())
        game = Game(snapshot, lesson.game.sets, lesson.game.config, trained=lesson.game.trained or index > 0)
        self._descend(index, sweep(game, lesson.starts, lesson.pairs, bool(lesson.drills), rng), rng, policy=True)

    def _descend(self, index: int, targets: tuple[Arrays, ...], rng: np.random.Generator, policy: bool) -> None:
        """Toward the targets of G, the adversary and P. With `policy`, π descends G."""
        lesson, config, optimizer = self.lesson, self.lesson.game.config, self.trainer.optimizers[0]
        main, side, members = (
            {name: torch.as_tensor(array, dtype=torch.float32, device=self.device) for name, array in part.items()}
            for part in targets
        )
        latest = dict.fromkeys(NETWORKS, torch.zeros((), device=self.device))
        for update in range(lesson.updates):
            warmth = min(1.0, (update + 1) / 10) if index == 0 else 1.0  # Adam starts afresh in each round
            optimizer.param_groups[0]["lr"] = float(lesson.rates[index]) * warmth
            batch = _rows(main, config.batch, rng)
            losses = {"feasibility": self._feasibility_loss(batch)}
            if policy and update % 2 == 0:
                losses["policy"] = self._policy_loss(batch["pair"][:, : lesson.game.geometry.features])
            if update % lesson.game.recipe.side_every == 0:
                if config.membership:
                    losses["membership"] = self._membership_loss(_rows(members, _SIDE_BATCH, rng))
                if config.adversary:
                    losses["adversary"] = self._adversary_loss(_rows(side, _SIDE_BATCH, rng))
            optimizer.zero_grad()
            self.manual_backward(torch.stack(list(losses.values())).sum())
            optimizer.step()
            latest |= losses
        for _ in range(lesson.drills * config.membership):
            latest["membership"] = self._membership_loss(_rows(members, config.batch, rng))
            optimizer.zero_grad()
            self.manual_backward(latest["membership"])
            optimizer.step()
        self.losses = torch.stack(list(latest.values())).detach()

    def _feasibility_loss(self, batch: Batch) -> Tensor:
        (value, way_home), target = self.networks.feasibility(batch["pair"]).unbind(1), batch["target"]
        weight = torch.where(value < target, _OPTIMISM, 1.0) / (1 + 2 * target.clamp(min=0))
        error = weight * functional.smooth_l1_loss(value, target, reduction="none", beta=0.1)
        return (error + (target < 0.3) * (way_home - batch["way_home"]).square()).mean()

    def _cost(self, value: Tensor, way_home: Tensor, best: Tensor) -> Tensor:
        """What π descends: G, and the way home where the `best` G has margin to spare."""
        if not self.lesson.game.recipe.goes_home:
            return value
        return value + ((-0.1 - best) / 0.15).clamp(0, 1) * way_home

    def _policy_loss(self, features: Tensor) -> Tensor:
        networks = self.networks
        if networks.actions is None:
            place, overshoot = _clipped(networks.policy(features))
            value, way_home = networks.value(features, place).unbind(1)
            return self._cost(value, way_home, value.detach()).mean() + overshoot
        features = features[: max(32, 2048 // len(networks.actions))]
        with torch.no_grad():
            every = features.repeat_interleave(len(networks.actions), 0), networks.actions.repeat(len(features), 1)
            value, way_home = networks.value(*every).view(len(features), -1, 2).unbind(2)
            cost = self._cost(value, way_home, value.amin(1, keepdim=True))
        return functional.cross_entropy(networks.policy(features), (-cost / 0.02).softmax(1))

    def _membership_loss(self, batch: Batch) -> Tensor:
        raw = self.networks.membership(batch["pair"])
        score = membership_score(raw, batch["offset"])
        outward = torch.tensor([-1.0, 1.0], device=self.device).repeat_interleave(batch["offset"].shape[1])
        shortfall = (batch["ends"] - raw[:, :-1]) * outward
        ends = (torch.where(shortfall > 0, 2 * _OPTIMISM, 1.0) * shortfall.abs()).mean()
        return ends + functional.binary_cross_entropy_with_logits(_SHARPNESS * score, batch["member"]) / _SHARPNESS

    def _adversary_loss(self, batch: Batch) -> Tensor:
        networks, config = self.networks, self.lesson.game.config
        place, overshoot = _clipped(networks.adversary(batch["inputs"]))
        features = networks.encode(batch["middle"] + batch["half"] * place)
        value = networks.value(features, networks.act(features.detach()))[:, 0]
        if self.lesson.game.recipe.goes_home:
            constraint, start = (batch["margins"] + (batch["margin_slopes"] * place[:, None]).sum(2)).unbind(1)
            value = torch.maximum(constraint, torch.minimum(start, value))
        if config.membership:
            offset = batch["middle_offset"] + batch["half_offset"] * place
            refusal = (-membership_score(networks.membership(batch["pair"], frozen=True), offset)).relu()
            value = value - 3 * refusal
        # Dividing by the box's size keeps the gradient alive as the sets shrink.
        return overshoot - (value / (batch["half"].sum(1) + 0.02)).mean() / 10


def _clipped(raw: Tensor) -> tuple[Tensor, Tensor]:
    """`raw` in [-1, 1] with its gradient kept, so that extremes are reached exactly; and a loss for running away."""
    clipped = raw + (raw.clamp(-1, 1) - raw).detach()
    return clipped, 0.1 * (raw.abs() - 1).relu().square().mean()


def _rows(data: Batch, count: int, rng: np.random.Generator) -> Batch:
    """Rows are drawn in random order, so a run of them is a random batch."""
    begin = int(rng.integers(max(len(data["pair"]) - count, 0) + 1))
    return {name: tensor[begin : begin + count] for name, tensor in data.items()}
