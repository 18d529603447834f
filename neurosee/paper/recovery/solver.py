"""The learned solver with π as an LQR plus a network, trained through the model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.base.config import LearnedConfig
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.frontier import Frontier
from neurosee.paper.recovery.excitation import excitation
from neurosee.paper.recovery.linear import LinearPolicies
from neurosee.paper.recovery.scenarios import directions
from neurosee.paper.recovery.shield import RecoveryShield
from neurosee.paper.snapshot import Snapshot
from neurosee.paper.solver import BellmanSolver
from neurosee.paper.training.round import TrainingRound
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.solver import Goal, Metrics, PairTest, spread_out
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

if TYPE_CHECKING:
    from neurosee.paper.networks import Networks
    from neurosee.paper.training.losses import Learner

_MEASURED = 3000  # pairs on which one π is held against another
_GAIN = 1.002  # a round in which the zone grows less than this has not helped
_PATIENCE = 3  # such rounds in a row end the run. Each lowers the learning rate, and halves the next one's training
_UNCHANGED = 0.98  # sets that keep this share of their width leave the zone as it was measured
_SLOWING, _RELAPSE = 0.6, 0.97
_FINAL_SWEEPS = 2  # times the usual
_RETHINK = 10  # steps between looks at which recovery policy is better


class RecoverySolver(BellmanSolver):
    zone: RecoveryShield
    method = "recovery"
    recovery = True

    def __init__(self, system: System, config: LearnedConfig, seed: int, weights: Arrays | None = None) -> None:
        self._directions = np.empty((0, system.n))
        self._best: Arrays = {}  # the weights of the π that measured best
        super().__init__(system, config, seed, weights)
        self._linear = LinearPolicies(self._geometry, self._starts)
        self._directions = directions(
            system,
            self._linear.equilibrium,
            self._linear.backup_gain,
            self._geometry.scales.prior_width,
            8 * self.stride,
        )
        self._probe = self._probe[0][:_MEASURED], self._probe[1][:_MEASURED]
        self._best = _policy_of(self._networks.arrays())
        self._searched_at = self._measured_at = np.inf  # the sets' mean width then
        self._idle, self._rate, self._policy = 0, 1.0, 0
        self.zone = self._shield(self._given[:0])
        if system.lipschitz is None:
            self.least_narrowing = 0.04

    def _shield(self, data: Transitions) -> RecoveryShield:
        sets = TransitionSets(self._system, Transitions.join(self._given, data) if self._config.inference else data[:0])
        return self._with(self._best, sets)

    def _with(self, policy: Arrays, sets: TransitionSets) -> RecoveryShield:
        snapshot = Snapshot(self._geometry, self._networks.arrays() | policy)
        return RecoveryShield(
            BellmanOperator(snapshot, sets, self._config, self._trained), self._directions, self._given
        )

    def improve(self, data: Transitions, number: int, final: bool) -> Metrics:
        sets, rng = self._shield(data).bellman.sets, np.random.default_rng([self._seed, 5, number])
        widths = sets.width(sets.predict(*self._probe))
        passed = self._inside
        if widths.mean() < _UNCHANGED * self._measured_at or self._system.sensor is not None:
            passed, self._measured_at = self._with(self._best, sets).contains(*self._probe), widths.mean()
        before, taught = passed.mean(), self._taught(sets, self._inside)
        if widths.mean() < 0.5 * self._searched_at:  # the best LQR changes as the sets shrink
            self._searched_at = widths.mean()
            linear = self._networks.as_linear(self._linear.best(self._with({}, sets), self._probe, rng))
            if (rival := self._with(linear, sets).contains(*self._probe)).mean() >= passed.mean():
                passed, self._best = rival, linear
                self._networks.load_arrays(self._networks.arrays() | linear)
        losses = self._teach(self._with(self._best, sets).bellman, [self._seed, 1, number], final)
        pupil = _policy_of(self._networks.arrays())
        rival = passed if final else self._with({}, sets).contains(*self._probe)
        if rival.mean() >= passed.mean():
            passed, self._best = rival, self._best if final else pupil
        elif rival.mean() < _RELAPSE * passed.mean():
            self._networks.load_arrays(self._networks.arrays() | self._best)
        helped = passed.mean() > _GAIN * before
        self._idle, self._rate = (0, self._rate) if helped else (self._idle + 1, self._rate * _SLOWING)
        self.zone, self.sets, self._inside = self._with(self._best, sets), sets, passed
        self._settle_membership(self.zone, number, final)
        width = float(widths[passed].mean()) if passed.any() else 0.0
        return {"volume": float(passed.mean()), "set_width": width, "taught": taught} | losses

    def _teach(self, bellman: BellmanOperator, seed: list[int], final: bool) -> Metrics:
        from neurosee.paper.recovery.training import RecoveryRound

        config = self._config
        assert config.pairs and config.updates and config.sweeps
        rates = config.learning_rate * (np.geomspace(0.7, 0.02, _FINAL_SWEEPS * config.sweeps) if final else np.ones(1))
        sweeps = 0 if final or self._idle >= _PATIENCE else -(-config.sweeps // (2 if self._idle else 1))
        policy_rates = 3 * config.learning_rate * self._rate * np.geomspace(1, 0.4, sweeps)
        training = RecoveryRound(
            bellman,
            self._starts,
            seed,
            config.pairs,
            config.updates,
            rates,
            self._directions,
            policy_rates,
        )
        return self._learn(training)

    def _learner(self, networks: "Networks", training: TrainingRound) -> tuple["Learner", int]:
        from neurosee.paper.recovery.training import RecoveryLearner, RecoveryRound

        assert isinstance(training, RecoveryRound)
        return RecoveryLearner(networks, training), len(training.rates) + len(training.policy_rates)

    def settled(self, history: list[dict[str, Any]]) -> bool:
        return self._idle >= _PATIENCE and not self.teaches(history)

    def plan(self, rng: np.random.Generator, proved: PairTest | None) -> list[Goal]:
        """Safe pairs whose successors are most uncertain, beside the error that no step can remove."""
        system, count = self._system, 1000
        if system.sensor is not None:  # no state can be aimed at, and one episode excites the plant for a whole round
            assert proved is not None
            return [Goal(*self._linear.equilibrium, excitation(self.zone, proved, self.steps, rng))]
        terminal = self._starts[rng.integers(len(self._starts), size=count)]
        x = terminal + np.minimum(rng.uniform(0, 2, (count, 1)), 1) * (system.sample_states(rng, count) - terminal)
        u = system.nearest_action(1.5 * system.sample_actions(rng, count) - 0.5 * self._geometry.action_middle)
        x, u = np.concatenate([x, self._starts[:32]]), np.concatenate([u, self.zone.backup(self._starts[:32])])
        verdict = self.zone.judge(x, u)
        firm = Frontier(self.zone, self._starts, proved, rng).firm
        verdict.passed[verdict.passed] = firm(x[verdict.passed], u[verdict.passed])
        x, u, steps = x[verdict.passed], u[verdict.passed], verdict.steps[verdict.passed]
        if not len(x):
            return []
        box = self.sets.predict(x, u)
        width = box.high - box.low
        uncertainty = ((width - width.min(0)) / (width.mean(0) + 1e-9 * system.state_range)).sum(1)
        return spread_out(system, x, u, uncertainty, int(1.5 * self.steps / steps.mean()) + 1)

    def _ranked(self, x: np.ndarray, goal: Goal, plans: np.ndarray) -> np.ndarray:
        """A parameter can be learned anywhere, so by the uncertainty along a plan that is of the goal's kind."""
        system = self._system
        if system.lipschitz is not None:
            return super()._ranked(x, goal, plans)
        plans = system.nearest_action(3 * plans.reshape(-1, system.m) - 2 * self._geometry.action_middle).reshape(
            plans.shape
        )
        states = self._foreseen(x, plans)[:-1].reshape(-1, system.n)
        low, high = system.prior.model_ends(np.vstack([goal.x, states]), np.vstack([goal.u, *plans]))
        uncertainty = (high - low) / ((high - low).mean(0) + 1e-9 * system.state_range)
        inside = np.minimum.accumulate((self._geometry.constraint(states) < 0).reshape(plans.shape[:2]))
        worth = ((uncertainty[1:] ** 4 @ uncertainty[0] ** 2).reshape(inside.shape) * inside).sum(0)
        return plans[0, np.argsort(-worth)[[0, 1, 2, 4, 8, 16, 24, 32]]]

    def recovery_action(self, x: np.ndarray, steps: int) -> np.ndarray | None:
        shield, x = self.zone, self._system.wrap(x[None])
        if shield.in_terminal_set(x)[0]:
            return None
        if steps % (_RETHINK * self.stride) == 0:
            self._policy = int(shield.best_policy(x)[0])
        return (shield.backup if self._backups_turn(steps) else shield.policies[self._policy])(x)[0]


def _policy_of(weights: Arrays) -> Arrays:
    return {name: array for name, array in weights.items() if name.startswith("policy.")}
