"""One round of training for the four networks."""

from functools import reduce

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional

from neurosee.base.archive import Arrays
from neurosee.learning.defaults import own_defaults
from neurosee.paper.networks import Networks, membership_score
from neurosee.paper.snapshot import NETWORKS, Snapshot
from neurosee.paper.training.round import TrainingRound

Batch = dict[str, Tensor]
_SHARPNESS = 20.0  # logits for one unit of P's score
_SIDE_BATCH = 256
_BETAS = 0.9, 0.99
_OPTIMISM = 2.0  # an error toward "safe" weighs this many times more
_KNEE = 0.1  # G's loss is quadratic up to this error
_NEAR_ZONE = 0.3  # the recovery cost is learned under this target
_SPARE, _RAMP = 0.1, 0.15  # π heads for the terminal set where G has the first to spare, and fully so with both
_RUNAWAY = 0.1  # the weight of π's loss for a command beyond the limits


class Learner(LightningModule):
    """A training step is a sweep: targets from a snapshot of the networks, then many Adam steps toward them."""

    losses: Tensor

    @own_defaults()
    def __init__(self, networks: Networks, training: TrainingRound) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.networks, self.round = networks, training
        self.register_buffer("losses", torch.zeros(len(NETWORKS)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.networks.parameters(), betas=_BETAS, fused=self.device.type in ("cpu", "cuda"))

    def training_step(self, index: int) -> None:
        rng = self.round.generator(index, self.global_rank)
        self._descend(index, self.round.targets(index, self.networks.arrays(), rng), rng, policy=True)

    def _descend(self, index: int, targets: tuple[Arrays, ...], rng: np.random.Generator, policy: bool) -> None:
        """Toward the targets of G, the adversary and P. With `policy`, π descends G."""
        training, config, optimizer = self.round, self.round.bellman.config, self.trainer.optimizers[0]
        rates, latest = training.paces(index), dict[str, Tensor]()
        main, side, members = map(self._tensors, targets)
        for update, rate in enumerate(rates):
            batch = _rows(main, config.batch, rng)
            losses = {"feasibility": self._feasibility_loss(batch)}
            if policy and update % 2 == 0:
                losses["policy"] = self._policy_loss(batch["pair"][:, : training.bellman.geometry.features])
            if update % training.bellman.recipe.side_every == 0:
                if members:
                    losses["membership"] = self._membership_loss(_rows(members, _SIDE_BATCH, rng))
                if side:
                    losses["adversary"] = self._adversary_loss(_rows(side, _SIDE_BATCH, rng))
            optimizer.param_groups[0]["lr"] = float(rate)
            self._step(reduce(torch.add, losses.values()))
            latest |= losses
        self.losses = torch.tensor(
            [latest[name].item() if name in latest else 0.0 for name in NETWORKS], device=self.device
        )

    def _tensors(self, arrays: Arrays) -> Batch:
        return {name: torch.as_tensor(array, dtype=torch.float32, device=self.device) for name, array in arrays.items()}

    def _step(self, loss: Tensor) -> None:
        optimizer = self.trainer.optimizers[0]
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()

    def _feasibility_loss(self, batch: Batch) -> Tensor:
        (value, recovery_cost), target = self.networks.feasibility(batch["pair"]).unbind(1), batch["target"]
        weight = torch.where(value < target, _OPTIMISM, 1.0) / (1 + 2 * target.clamp(min=0))
        error = weight * functional.smooth_l1_loss(value, target, reduction="none", beta=_KNEE)
        return (error + (target < _NEAR_ZONE) * (recovery_cost - batch["recovery_cost"]).square()).mean()

    def _cost(self, value: Tensor, recovery_cost: Tensor, best: Tensor) -> Tensor:
        """What π descends: G, and the recovery cost where the `best` G has margin to spare."""
        if not self.round.bellman.recipe.recovers:
            return value
        return value + ((-_SPARE - best) / _RAMP).clamp(0, 1) * recovery_cost

    def _policy_loss(self, features: Tensor) -> Tensor:
        networks = self.networks
        if networks.actions is None:
            place, overshoot = _clipped(networks.policy(features))
            value, recovery_cost = networks.value(features, place).unbind(1)
            return self._cost(value, recovery_cost, value.detach()).mean() + overshoot
        features = features[: max(32, 2048 // len(networks.actions))]
        with torch.no_grad():
            every = features.repeat_interleave(len(networks.actions), 0), networks.actions.repeat(len(features), 1)
            value, recovery_cost = networks.value(*every).view(len(features), -1, 2).unbind(2)
            cost = self._cost(value, recovery_cost, value.amin(1, keepdim=True))
        return functional.cross_entropy(networks.policy(features), (-cost / 0.02).softmax(1))

    def _membership_loss(self, batch: Batch) -> Tensor:
        raw = self.networks.membership(batch["pair"])
        score = membership_score(raw, batch["offset"])
        outward = torch.tensor([-1.0, 1.0], device=self.device).repeat_interleave(batch["offset"].shape[1])
        shortfall = (batch["ends"] - raw[:, :-1]) * outward
        ends = (torch.where(shortfall > 0, self.round.lean, 1.0) * shortfall.abs()).mean()
        return ends + functional.binary_cross_entropy_with_logits(_SHARPNESS * score, batch["member"]) / _SHARPNESS

    def _adversary_loss(self, batch: Batch) -> Tensor:
        networks, config = self.networks, self.round.bellman.config
        place, overshoot = _clipped(networks.adversary(batch["inputs"]))
        if "place" in batch:
            return overshoot + functional.smooth_l1_loss(place, batch["place"], beta=_KNEE)
        features = networks.encode(batch["middle"] + batch["half"] * place)
        value = networks.value(features, networks.act(features.detach()))[:, 0]
        if config.membership:
            offset = batch["middle_offset"] + batch["half_offset"] * place
            refusal = (-membership_score(networks.membership(batch["pair"], frozen=True), offset)).relu()
            value = value - 3 * refusal
        # Dividing by the box's size keeps the gradient alive as the sets shrink.
        return overshoot - (value / (batch["half"].sum(1) + 0.02)).mean() / 10


class MembershipLearner(Learner):
    """P alone."""

    def training_step(self, index: int) -> None:
        training, rng = self.round, self.round.generator(index, self.global_rank)
        members = self._tensors(training.members(Snapshot(training.bellman.geometry, self.networks.arrays()), rng))
        for rate in training.paces(index):
            self.trainer.optimizers[0].param_groups[0]["lr"] = float(rate)
            self._step(loss := self._membership_loss(_rows(members, training.bellman.config.batch, rng)))
        self.losses[NETWORKS.index("membership")] = loss.detach()


def _clipped(raw: Tensor) -> tuple[Tensor, Tensor]:
    """`raw` in [-1, 1] with its gradient kept, so that extremes are reached exactly; and a loss for running away."""
    clipped = raw + (raw.clamp(-1, 1) - raw).detach()
    return clipped, _RUNAWAY * (raw.abs() - 1).relu().square().mean()


def _rows(data: Batch, count: int, rng: np.random.Generator) -> Batch:
    """Rows are drawn in random order, so a run of them is a random batch."""
    begin = int(rng.integers(max(len(next(iter(data.values()))) - count, 0) + 1))
    return {name: tensor[begin : begin + count] for name, tensor in data.items()}
