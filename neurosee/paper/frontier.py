"""Where the learned solver looks next: at the very edge of what is safe, where the sets are wide."""

from dataclasses import dataclass

import numpy as np

from neurosee.paper.shield import EDGE, Shield
from neurosee.paper.training.targets import draw_pairs
from neurosee.safety.solver import Goal, PairTest, spread_out

_OWN_SHARE, _OWN_WORTH = 0.7, 4.0  # of pairs with π's action: the whole region upstream of one depends on its set
_REACH, _SHIFT = 0.02, 0.04  # of each state's range: where nearness is judged, and how far a goal may be moved
_HALVINGS, _FROM_TERMINAL_SET = 5, 32


@dataclass(frozen=True)
class Frontier:
    """`starts` are states of the safe start. Under a guard, only pairs that it has `proved` are chosen."""

    shield: Shield
    starts: np.ndarray
    proved: PairTest | None
    rng: np.random.Generator

    def goals(self, count: int, steps: int) -> list[Goal]:
        """The best of about `count` candidates, for episodes of `steps` in all."""
        x, u, worth = self._candidates(8 * count)
        best, terminal = np.argsort(-worth * self.rng.uniform(0.3, 1, len(x)))[:count], self.starts[:_FROM_TERMINAL_SET]
        x, u = np.concatenate([x[best], terminal]), np.concatenate([u[best], self.shield.policy(terminal)])
        if not (usable := self._usable(x, u)).any():
            return []
        x, u, worth = x[usable], u[usable], np.append(worth[best], np.zeros(len(terminal)))[usable]
        some = self.rng.permutation(len(x))[:32]
        length = max(self.shield.judge(x[some], u[some]).steps.mean(), 1)
        return self._moved_outward(spread_out(self.shield.system, x, u, worth, int(1.5 * steps / length) + 1))

    def firm(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether goals still pass when the plant is put there and misread; with no guard, at two corners of that."""
        shield, system = self.shield, self.shield.system
        if self.proved is not None:
            return self.proved(x, u)
        if not system.noise.any():
            return np.ones(len(x), bool)
        error = system.noise * self.rng.choice([-1, 1], x.shape)
        return shield.contains(system.clamp(x + error), u) & shield.contains(system.clamp(x - error), u)

    def _usable(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        usable = self.shield.allows(x, u) & (self.shield.geometry.constraint(x) <= 0)
        if usable.any():
            usable[usable] = self.firm(x[usable], u[usable])
        if usable.any() and self.proved is None:
            usable[usable] = self.shield.contains(x[usable], u[usable])
        return usable

    def _candidates(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs that G does not rule out, and the worth of seeing each."""
        shield, bellman, system, rng = self.shield, self.shield.bellman, self.shield.system, self.rng
        x, u = draw_pairs(bellman, self.starts, count // 2, rng)
        x = np.concatenate([x, system.sample_states(rng, count // 2)])
        u = np.concatenate([u, system.sample_actions(rng, count // 2)])
        own = rng.random(len(x)) < _OWN_SHARE
        u[own] = shield.policy(x[own])
        move = bellman.apply(x, u)
        inside = (move.value <= shield.bar) & shield.allows(x, u) & (shield.geometry.constraint(x) <= 0)
        middle, half = (part[inside] for part in bellman.search_box(move.box))
        # V can be flat right up to a steep edge, so nearness is judged a little outside each set.
        beyond = middle + (half + _REACH * system.state_range) * bellman.corners[:, None]
        near = bellman.value(system.wrap(beyond.reshape(-1, system.n))).reshape(beyond.shape[:2]).max(0)
        worth = (bellman.sets.width(move.box) * np.where(own, _OWN_WORTH, 1))[inside] * np.exp(
            np.minimum(near, 0) / EDGE
        )
        return x[inside], u[inside], worth + 1e-12

    def _moved_outward(self, goals: list[Goal]) -> list[Goal]:
        """Each moved outward, along the axis on which V rises most, for as far as it stays usable."""
        system = self.shield.system
        x, u = np.array([goal.x for goal in goals]), np.array([goal.u for goal in goals])

        def within(x: np.ndarray) -> np.ndarray:
            return np.clip(system.wrap(x), system.state_low, system.state_high)

        moves = _SHIFT * system.state_range * np.vstack([np.eye(system.n), -np.eye(system.n)])
        ahead = self.shield.bellman.apply(
            within((x + moves[:, None]).reshape(-1, system.n)), np.tile(u, (len(moves), 1))
        )
        move = moves[ahead.value.reshape(len(moves), -1).argmax(0)]
        for halving in range(1, _HALVINGS + 1):
            usable = self._usable(moved := within(x + move / 2**halving), u)
            x[usable] = moved[usable]
        return list(map(Goal, x, u))
