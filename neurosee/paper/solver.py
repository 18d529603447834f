"""Algorithm 1: each round takes the least uncertain model that the data allow, and learns its feasible zone."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.base.config import LearnedConfig
from neurosee.base.importing import uncollected
from neurosee.errors import StoppedError
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.frontier import Frontier
from neurosee.paper.geometry import Geometry, Scales
from neurosee.paper.membership import drill_membership, membership_threshold
from neurosee.paper.shield import Shield
from neurosee.paper.sizes import sized
from neurosee.paper.snapshot import NETWORKS, Snapshot
from neurosee.paper.training.round import TrainingRound
from neurosee.safety.cells import FEW_STATES
from neurosee.safety.solver import Goal, Metrics, PairTest, Solver
from neurosee.synthesis.estimator import settled_error
from neurosee.system.prior import Prior
from neurosee.system.safe_start import backup_action, sample_safe_start
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

if TYPE_CHECKING:
    from neurosee.paper.networks import Networks
    from neurosee.paper.training.losses import Learner

_GOALS = 3  # candidates for each step
_WINDOW_WITH_FEW = 7  # rounds. With few states they are cheap, and a zone's last growth is slower than their scatter
_FINAL_EFFORT = 8  # the last round trains this many times longer, at a falling rate
_CATCH_UPS, _CATCH_UP_EFFORT = 6, 4  # before it: the most extra rounds, and their length
_GROWING = 1.03  # the zone's growth after which one more of those follows


def given_transitions(system: System, starts: np.ndarray, rng: np.random.Generator) -> Transitions:
    """Pairs round the safe start at which the prior is exact. They bound their neighbours as observations do."""
    x = starts[rng.integers(len(starts), size=4000)]
    x = np.clip(x + rng.standard_normal(x.shape) * starts.std(0), system.state_low, system.state_high)
    u = system.nearest_action(system.sample_actions(rng, len(x)) * 1.5 - (system.action_low + system.action_high) / 4)
    _, low, high = system.prior.predict(x, u)
    exact = (low == high).all(1) & (system.lipschitz is not None)
    return Transitions(x, u, system.wrap(system.clamp(low)))[np.flatnonzero(exact)[:1000]]


class BellmanSolver(Solver):
    zone: Shield
    method = "bellman"
    recovery = False  # whether π has a linear part, and trains through the model
    window, still, unshrunk = 4, 1.004, 0.87

    def __init__(self, system: System, config: LearnedConfig, seed: int, weights: Arrays | None = None) -> None:
        self._system, self._config, self._seed = system, sized(config, system, self.recovery), seed
        assert self._config.steps and self._config.width and self._config.horizon and self._config.stride
        self.rounds, self.steps, self.stride = config.rounds, self._config.steps, self._config.stride
        if system.n <= FEW_STATES and not self.recovery:
            self.window = _WINDOW_WITH_FEW
        self._horizon, self.longest_return = self._config.horizon, 5 * self._config.horizon
        rng = np.random.default_rng([seed, 0])
        self._starts = sample_safe_start(system, 2000, rng)
        self._geometry = Geometry(system, Scales.measure(system, self._starts, self._estimate_error()))
        self._given = given_transitions(system, self._starts, rng)
        self.given_count = len(self._given) * config.inference
        width = self._config.width if weights is None else weights["feasibility.weights.0"].shape[1]
        self._networks = self._new_networks(width)
        self._trained = False
        if weights is not None and ("policy.linear" in weights) == self.recovery:
            self._networks.load_arrays(weights)
            self._trained = True
        self._growing, self._volume = False, 0.0
        # Uniform pairs pulled toward the safe start by every amount: growth shows while the zone is still tiny.
        pull = np.minimum(rng.uniform(0, 2, (6000, 1)), 1)
        terminal = self._starts[rng.integers(len(self._starts), size=6000)]
        self._probe = terminal + pull * (system.sample_states(rng, 6000) - terminal), system.sample_actions(rng, 6000)
        self._inside = np.zeros(0, bool)  # the pairs of the probe that the last zone held
        self.zone = self._shield(self._given[:0])
        self.sets = self.zone.bellman.sets

    def _new_networks(self, width: int) -> "Networks":
        config = self._config
        with uncollected():  # torch is slow to import
            from neurosee.learning.trainer import make_trainer
            from neurosee.paper.networks import Networks

        make_trainer(config.accelerator, config.devices, config.strategy)  # it is refused now, if at all
        return Networks(self._geometry, width, self._seed, self.recovery)

    def assume(self, prior: Prior) -> None:
        if self._config.inference:
            self._system = self._system.replace(prior=prior)
            scales = self._geometry.scales
            if self._system.sensor is not None:
                now = Scales.measure(self._system, self._starts, self._estimate_error())
                scales = replace(scales, estimate_error=now.estimate_error, constraint_noise=now.constraint_noise)
            self._geometry = Geometry(self._system, scales)

    def _estimate_error(self) -> np.ndarray | float:
        """Where the whole state is read, the zone is for one reading."""
        system = self._system
        if system.stated.sensor is None:
            return system.margin
        x = system.operating_point
        assert x is not None
        return settled_error(system, (x, backup_action(system, x[None])[0]), self._horizon)

    def _shield(self, data: Transitions) -> Shield:
        snapshot = Snapshot(self._geometry, self._networks.arrays())
        return Shield.from_data(snapshot, self._config, self._given, data, self._trained)

    def improve(self, data: Transitions, number: int, final: bool) -> Metrics:
        config, shield, seed = self._config, self._shield(data), [self._seed, 1, number]
        assert config.sweeps
        taught = self._taught(shield.bellman.sets, self._inside)
        # A sweep carries the zone one step further, so a run that is cut short has data that G has not yet used.
        for extra in range(_CATCH_UPS * final):
            if not self._growing:
                break
            self._train(shield, [*seed, extra + 1], _CATCH_UP_EFFORT * config.sweeps, final=False)
        metrics = self._train(
            shield, seed, config.sweeps * (_FINAL_EFFORT if final else 1 if self._trained else 3), final
        )
        self._settle_membership(shield, number, final)
        self.zone, self.sets = shield, shield.bellman.sets
        return metrics | {"taught": taught}

    def _settle_membership(self, shield: Shield, number: int, final: bool) -> None:
        if self._config.membership and final:
            drill_membership(shield, self._networks, self._starts, [self._seed, 2, number])
        elif self._config.membership:
            shield.threshold = membership_threshold(shield, 1000, [self._seed, 2, number])

    def _train(self, shield: Shield, seed: list[int], sweeps: int, final: bool) -> Metrics:
        """Train the networks on the shield's sets, and hand them to it."""
        config = self._config
        assert config.pairs and config.updates and config.sweeps
        first, last = (0.7, 0.02) if final else (1.0, 0.25)
        rates = config.learning_rate * np.geomspace(first, last, sweeps)
        training = TrainingRound(
            shield.bellman, self._starts, seed, config.pairs, config.updates, rates, reuse=1 if final else config.sweeps
        )
        losses = self._learn(training)
        shield.bellman = BellmanOperator(Snapshot(self._geometry, self._networks.arrays()), shield.bellman.sets, config)
        move = shield.bellman.apply(*self._probe)
        inside = self._inside = (move.value <= -shield.margin) & shield.allows(*self._probe)
        width, volume = shield.bellman.sets.width(move.box)[inside], float(inside.mean())
        self._growing, self._volume = volume > _GROWING * self._volume, volume
        return {"volume": volume, "set_width": float(width.mean()) if inside.any() else 0.0} | losses

    def _learn(self, training: TrainingRound) -> Metrics:
        """It returns each network's last loss."""
        from neurosee.learning.trainer import teach

        learner, steps = self._learner(self._networks, training)
        teach(learner, steps, self._config)
        if not all(np.isfinite(array).all() for array in self._networks.arrays().values()):
            raise StoppedError("training gave NaN. The plant is in the safe start, where the backup holds it")
        self._trained = True
        return {f"loss_{name}": loss for name, loss in zip(NETWORKS, learner.losses.tolist(), strict=True)}

    def _learner(self, networks: "Networks", training: TrainingRound) -> tuple["Learner", int]:
        """And how many training steps it takes."""
        from neurosee.paper.training.losses import Learner

        return Learner(networks, training), len(training.rates)

    def plan(self, rng: np.random.Generator, proved: PairTest | None) -> list[Goal]:
        count = max(_GOALS * self.steps // self.stride, 1)
        return Frontier(self.zone, self._starts, proved, rng).goals(count, self.steps)

    def recovery_action(self, x: np.ndarray, steps: int) -> np.ndarray | None:
        """π, unless it is slow to arrive: then the quickest action that passes."""
        shield, x = self.zone, x[None]
        if shield.in_terminal_set(x)[0]:
            return None
        u = shield.policy(x)
        if not shield.bellman.recipe.recovers:
            return u[0] if steps < self._horizon // 4 else None
        if steps < self._horizon // 2:
            return u[0]
        if self._backups_turn(steps):
            return backup_action(self._system, x)[0]
        candidates = np.concatenate([u, self._system.action_grid(7)])
        verdict = shield.judge(np.repeat(x, len(candidates), 0), candidates)
        return candidates[np.where(verdict.passed, verdict.steps, np.inf).argmin()]

    def _backups_turn(self, steps: int) -> bool:
        """A policy that recovers against the worst errors can stall under milder ones, so an overdue one gives way."""
        return steps >= self._horizon and (4 * steps // self._horizon) % 2 == 0
