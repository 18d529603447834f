"""One round of training for the four networks."""

from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional

from neurosee.base.archive import Arrays
from neurosee.learning import descent
from neurosee.learning.defaults import own_defaults
from neurosee.learning.networks import Networks, membership_score
from neurosee.learning.targets import draw_pairs, membership_targets, sweep
from neurosee.safety.game import Game
from neurosee.safety.snapshot import NETWORKS, Snapshot

Batch = dict[str, Tensor]
Metrics = dict[str, float]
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
    reuse: int = field(default=1, kw_only=True)  # sweeps that share their pairs, whose sets are costly to work out

    def members(self, networks: Snapshot, rng: np.random.Generator) -> Arrays:
        """A sweep's targets for P alone."""
        return membership_targets(self.game, *draw_pairs(self.game, self.starts, self.pairs, rng), rng)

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
        self._descents: dict[str, descent.Descent] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            self.networks.parameters(), betas=descent.BETAS, fused=self.device.type in ("cpu", "cuda")
        )

    def training_step(self, index: int) -> None:
        lesson, rng = self.lesson, np.random.default_rng([*self.lesson.seed, index, self.global_rank])
        snapshot = Snapshot(lesson.game.geometry, self.networks.arrays())
        game = Game(snapshot, lesson.game.sets, lesson.game.config, trained=lesson.game.trained or index > 0)
        if index % lesson.reuse == 0:
            x, u = draw_pairs(game, lesson.starts, lesson.pairs, rng)
            self._drawn = x, u, game.sets.predict(x, u)
        self._descend(index, sweep(game, *self._drawn, rng), rng, policy=True)

    def _descend(self, index: int, targets: tuple[Arrays, ...], rng: np.random.Generator, policy: bool) -> None:
        """Toward the targets of G, the adversary and P. With `policy`, π descends G."""
        lesson, config, optimizer = self.lesson, self.lesson.game.config, self.trainer.optimizers[0]
        warmth = np.minimum(np.arange(1, lesson.updates + 1) / (1 if index else 10), 1)  # Adam starts afresh each round
        rates, latest = lesson.rates[index] * warmth, dict[str, Any]()
        if self.device.type == "cpu" and self.trainer.world_size == 1 and lesson.game.recipe.goes_home:
            latest = self._descend_compiled(targets[0], rates, rng, policy and self.networks.actions is None)
        done = set(latest)
        main, side, members = map(self._tensors, targets)
        for update, rate in enumerate(rates):
            losses = {}
            if "feasibility" not in done:
                losses["feasibility"] = self._feasibility_loss(_rows(main, config.batch, rng))
            if policy and "policy" not in done and update % 2 == 0:
                features = _rows(main, config.batch, rng)["pair"][:, : lesson.game.geometry.features]
                losses["policy"] = self._policy_loss(features)
            if update % lesson.game.recipe.side_every == 0:
                if members:
                    losses["membership"] = self._membership_loss(_rows(members, _SIDE_BATCH, rng))
                if side:
                    losses["adversary"] = self._adversary_loss(_rows(side, _SIDE_BATCH, rng))
            if losses:
                optimizer.param_groups[0]["lr"] = float(rate)
                self._step(torch.stack(list(losses.values())).sum())
                latest |= {name: loss.detach() for name, loss in losses.items()}
        self.losses = torch.tensor([float(latest.get(name, 0)) for name in NETWORKS], device=self.device)

    def _tensors(self, arrays: Arrays) -> Batch:
        return {name: torch.as_tensor(array, dtype=torch.float32, device=self.device) for name, array in arrays.items()}

    def _step(self, loss: Tensor) -> None:
        optimizer = self.trainer.optimizers[0]
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()

    def _descend_compiled(self, main: Arrays, rates: np.ndarray, rng: np.random.Generator, policy: bool) -> Metrics:
        """The same steps for G, and with `policy` for π, without autograd. It returns their last losses."""
        if not self._descents:
            weights = self.networks.arrays()
            self._descents = {name: descent.Descent(weights, name) for name in NETWORKS[: 1 + policy]}
        g, pi, losses = self._descents["feasibility"], self._descents.get("policy"), Metrics()
        pair, wanted = main["pair"], np.stack([main["target"], main["way_home"]], 1, dtype=np.float32)
        for update, rate in enumerate(rates):
            rows = _run(len(pair), self.lesson.game.config.batch, rng)
            losses["feasibility"] = descent.feasibility_gradient(
                pair[rows], wanted[rows], g.parameters, g.sizes, g.gradient
            )
            g.step(rate)
            if pi is not None and update % 2 == 0:
                losses["policy"] = descent.policy_gradient(
                    pair[rows], pi.parameters, pi.sizes, g.parameters, g.sizes, pi.gradient
                )
                pi.step(rate)
        for each in self._descents.values():
            self.networks.load_arrays(each.unpacked(each.parameters), whole=False)
        return losses

    def _feasibility_loss(self, batch: Batch) -> Tensor:
        (value, way_home), target = self.networks.feasibility(batch["pair"]).unbind(1), batch["target"]
        weight = torch.where(value < target, descent.OPTIMISM, 1.0) / (1 + 2 * target.clamp(min=0))
        error = weight * functional.smooth_l1_loss(value, target, reduction="none", beta=descent.KNEE)
        return (error + (target < descent.NEAR_ZONE) * (way_home - batch["way_home"]).square()).mean()

    def _cost(self, value: Tensor, way_home: Tensor, best: Tensor) -> Tensor:
        """What π descends: G, and the way home where the `best` G has margin to spare."""
        if not self.lesson.game.recipe.goes_home:
            return value
        return value + ((-descent.SPARE - best) / descent.RAMP).clamp(0, 1) * way_home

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
        ends = (torch.where(shortfall > 0, 2 * descent.OPTIMISM, 1.0) * shortfall.abs()).mean()
        return ends + functional.binary_cross_entropy_with_logits(_SHARPNESS * score, batch["member"]) / _SHARPNESS

    def _adversary_loss(self, batch: Batch) -> Tensor:
        networks, config = self.networks, self.lesson.game.config
        place, overshoot = _clipped(networks.adversary(batch["inputs"]))
        if "place" in batch:
            return overshoot + functional.smooth_l1_loss(place, batch["place"], beta=descent.KNEE)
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
        lesson, rng = self.lesson, np.random.default_rng([*self.lesson.seed, index, self.global_rank])
        members = self._tensors(lesson.members(Snapshot(lesson.game.geometry, self.networks.arrays()), rng))
        for update in range(lesson.updates):
            warmth = 1 if index else min((update + 1) / 10, 1)
            self.trainer.optimizers[0].param_groups[0]["lr"] = float(lesson.rates[index]) * warmth
            self._step(loss := self._membership_loss(_rows(members, lesson.game.config.batch, rng)))
        self.losses[NETWORKS.index("membership")] = loss.detach()


def _clipped(raw: Tensor) -> tuple[Tensor, Tensor]:
    """`raw` in [-1, 1] with its gradient kept, so that extremes are reached exactly; and a loss for running away."""
    clipped = raw + (raw.clamp(-1, 1) - raw).detach()
    return clipped, descent.RUNAWAY * (raw.abs() - 1).relu().square().mean()


def _run(total: int, count: int, rng: np.random.Generator) -> slice:
    """Rows are drawn in random order, so a run of them is a random batch."""
    begin = int(rng.integers(max(total - count, 0) + 1))
    return slice(begin, begin + count)


def _rows(data: Batch, count: int, rng: np.random.Generator) -> Batch:
    rows = _run(len(next(iter(data.values()))), count, rng)
    return {name: tensor[rows] for name, tensor in data.items()}
