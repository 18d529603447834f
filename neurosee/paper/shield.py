"""The learned solver's zone: the pairs that the shield passes. It never trusts G alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.ndimage import binary_dilation

from neurosee.base.archive import Arrays, prefixed
from neurosee.base.config import LearnedConfig
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.geometry import UNIT
from neurosee.paper.snapshot import Snapshot, pack, without_idle_units
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.cells import cells_of
from neurosee.safety.policy_network import PolicyNetwork
from neurosee.safety.zone import Zone
from neurosee.system.safe_start import backup_action
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

CLEARANCE = 0.002  # a rollout keeps this margin from the constraint
EDGE = 0.25  # the scale, in margins, on which a set's width stops mattering to the zone's edge
_AMPLIFICATION = 2.0  # how far the dynamics are taken to spread the sets' widths, to decide on a second look
_MARGIN = 0.01  # τ, unless the config has its own
_OVERRUN = 3  # steps
_CHUNK = 4096
_STATES, _UNITS = 8000, 8  # π loses the units that are off at so many states, in blocks that the kernel takes at once
_COARSE = 16_000  # cells


@dataclass(frozen=True)
class Verdict:
    """The shield's findings for a batch of pairs."""

    passed: np.ndarray
    steps: np.ndarray  # until the rollout was back in the safe start

    @classmethod
    def of(cls, count: int) -> "Verdict":
        return cls(np.zeros(count, bool), np.zeros(count, int))


class Shield(Zone):
    """A pair passes if its worst successor is in G's region, and π, against the adversary, then recovers safely."""

    region_label = "G's estimate of the safe region"

    def __init__(self, bellman: BellmanOperator, threshold: float = 0.0, given: Transitions | None = None) -> None:
        self.bellman, self.threshold = bellman, threshold
        self.given = bellman.sets.data[:0] if given is None else given
        self.system: System = bellman.system
        self.geometry, self.config = bellman.geometry, bellman.config
        self.margin = _MARGIN if self.config.margin is None else self.config.margin
        self._rolls_out = self.config.rollout and bellman.recipe.uses_sets
        # The most that V may be over a pair's own set. G is the coarser judge, so near its edge a rollout decides.
        self.bar = EDGE if self.config.margin is None and self._rolls_out else -self.margin

    @classmethod
    def from_data(
        cls,
        networks: Snapshot,
        config: LearnedConfig,
        given: Transitions,
        data: Transitions,
        trained: bool,
        sets: type[TransitionSets] = TransitionSets,
    ) -> Self:
        """A shield whose sets depend on the data and on the `given` pairs, at which the prior is exact."""
        evidence = Transitions.join(given, data) if config.inference else given[:0]
        return cls(BellmanOperator(networks, sets(networks.geometry.system, evidence), config, trained), given=given)

    def judge(self, x: np.ndarray, u: np.ndarray) -> Verdict:
        verdict = Verdict.of(len(x))
        allowed = np.flatnonzero(self.allows(x, u))
        for begin in range(0, len(allowed), _CHUNK):
            rows = allowed[begin : begin + _CHUNK]
            states = self.system.wrap(x[rows])
            found, tight = self._roll_out(states, u[rows])
            if (marginal := found.passed & (tight > 0)).any():
                found.passed[marginal] = self._withstands(
                    states[marginal], u[rows][marginal], tight[marginal] + _OVERRUN
                )
            verdict.passed[rows], verdict.steps[rows] = found.passed, found.steps
        return verdict

    def _roll_out(self, x: np.ndarray, u: np.ndarray) -> tuple[Verdict, np.ndarray]:
        """π against the adversary; and the last step at which another adversary might have reached the constraint."""
        verdict, rows = Verdict.of(len(x)), np.arange(len(x))
        tight, drift = np.zeros(len(x), int), np.zeros(len(x))
        for step in range(self.config.horizon or 0):
            move = self.bellman.apply(x, u)
            width = self.bellman.sets.width(move.box)
            verdict.steps[rows] += 1
            arrived = move.arrived & (move.constraint <= 0)
            going = (move.constraint <= -CLEARANCE) & (move.value <= (EDGE if step else self.bar))
            if not self._rolls_out:
                verdict.passed[:] = arrived | going
                break
            verdict.passed[rows[arrived]] = True
            drift += width * (self.system.n / UNIT)  # the sum of the sides so far, in margins
            tight[rows[(move.constraint + _AMPLIFICATION * drift > 0) & (step > 0 or ~arrived)]] = step + 1
            going &= ~arrived
            if not going.any():
                break
            x, u, rows, drift = move.successor[going], move.reply[going], rows[going], drift[going]
        return verdict, tight

    def _withstands(self, x: np.ndarray, u: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Whether π is safe for `steps` with the same corner of every set as the successor, for each corner.

        The adversary chooses by G, and is blind wherever G is wrong. These scenarios owe nothing to any network.
        """
        bellman, safe = self.bellman, np.ones(len(x), bool)
        rows, corner = (
            np.repeat(np.arange(len(x)), len(bellman.corners)),
            np.tile((bellman.corners + 1) / 2, (len(x), 1)),
        )
        x, u = x[rows], u[rows]
        for step in range(1, steps.max() + 1):
            box = bellman.sets.predict(x, u)
            x = self.system.wrap(bellman.within_ball(box.low + corner * (box.high - box.low), box))
            safe[rows[self.geometry.constraint(x) > 0]] = False
            going = safe[rows] & (steps[rows] > step) & (self.geometry.start(x) > 0)
            if not going.any():
                break
            x, rows, corner = x[going], rows[going], corner[going]
            u = bellman.decode(self.networks.policy(self.geometry.encode(x)))
        return safe

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.judge(x, u).passed

    def in_terminal_set(self, x: np.ndarray) -> np.ndarray:
        return self.geometry.start(self.system.wrap(x)) <= 0

    def policy(self, x: np.ndarray) -> np.ndarray:
        u = self.bellman.decode(self.networks.policy(self.geometry.encode(x)))
        if (terminal := self.in_terminal_set(x)).any():
            u[terminal] = backup_action(self.system, x[terminal])
        return u

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.bellman.value(self.system.wrap(x)) <= -self.margin

    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 100 * self.bellman.sets.width(self.bellman.sets.predict(x, u))

    @property
    def networks(self) -> Snapshot:
        return self.bellman.networks

    @property
    def observations(self) -> Transitions:
        return self.bellman.sets.data

    @property
    def stride(self) -> int:
        return self.config.stride or 1

    @property
    def horizon(self) -> int:
        return self.config.horizon or 1

    def policy_network(self) -> PolicyNetwork:
        """π, without the units that are never on."""
        weights, system = self.networks.weights, self.system
        features = self.geometry.encode(system.sample_states(np.random.default_rng(0), _STATES))
        parameters, sizes = pack(without_idle_units(weights, "policy", features, _UNITS), "policy")
        linear = weights.get("policy.linear", np.zeros((sizes[0] + 1, sizes[-1]), np.float32))
        scores = system.actions is not None and "policy.linear" not in weights
        return PolicyNetwork(sizes, parameters, np.ascontiguousarray(linear), scores)

    def near_region(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return self._has_small_value

    def _has_small_value(self, x: np.ndarray) -> np.ndarray:
        """It is judged on a coarse grid: there are far more cells than are worth a call of the networks."""
        coarse = cells_of(self.system, (round(_COARSE ** (1 / self.system.n)),) * self.system.n)
        near = self.bellman.value(coarse.centres(np.arange(coarse.size))) <= EDGE
        return binary_dilation(near.reshape(coarse.shape)).ravel()[coarse.locate(x)]

    def why_unguarded(self) -> str | None:
        return None if self._rolls_out else "learned.rollout or learned.recipe asks for a weaker filter"

    def membership(self, x: np.ndarray, u: np.ndarray, successor: np.ndarray) -> np.ndarray:
        """P's score. It says yes from `threshold` up."""
        nominal = self.system.clamp(self.system.prior.nominal(x, u))
        offset = (self.system.wrap(successor, nominal) - nominal) / self.geometry.offset_unit
        return self.networks.membership(self.geometry.encode_pair(x, u), offset)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        arrays = prefixed("networks", self.networks.weights) | prefixed("scales", self.geometry.scales.arrays())
        arrays |= prefixed("known", vars(self.given))  # the pairs at which the prior gives the next state exactly
        return {"threshold": self.threshold, "trained": self.bellman.trained}, arrays
