"""What solvers and proofs are given in place of the user's `Problem`. `lowering.py` makes it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from neurosee.base.arrays import show
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.periods import slopes_along
from neurosee.sets.tape import Tape
from neurosee.system.actuator import Actuator
from neurosee.system.constrained import Constrained
from neurosee.system.modelled import ModelledPrior
from neurosee.system.prior import Ends
from neurosee.system.problem import Problem
from neurosee.system.scene import Scene, flat_scene
from neurosee.system.signals import Signal, measured

_ENDLESS = 1e5


@dataclass(frozen=True)
class FamilyGeometry:
    """What solvers are told of a safe start that is a family of equilibria."""

    scale: np.ndarray  # each state's range; but for a position that may rest anywhere, about its stopping distance
    held: np.ndarray  # the states that a vehicle leaves as they are when it stops
    to_nearest: np.ndarray  # (n, n): from an offset from any equilibrium to that from the nearest


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class System(Constrained):
    """A problem in which the next state depends on the state and the action alone, and only states are constrained.

    Its state is the user's own, then the measured signals, then the commands that still matter, oldest first, and then
    each pair constraint's value in the last step.

    Attributes:
        stated: The problem that it was lowered from.
        before_actuator: What `physical` gives, where that is another system.
        margin: By which states keep their limits and constraints, beside `noise`.
        family: Its geometry, where the terminal set is about a family of equilibria.
    """

    stated: Problem
    before_actuator: "System | None" = None
    margin: np.ndarray | float = 0.0
    family: FamilyGeometry | None = None

    def replace(self, **changes: Any) -> "System":
        """A copy with the same states, and another `prior` or other fields. Only what changes is traced again."""
        prior = changes.pop("prior") if "prior" in changes else self.prior
        traces = {name: trace for name, trace in self.traces.items() if name not in changes}
        return dataclasses.replace(self, given_prior=prior, traces=traces, **changes)

    def within(self, region: ParameterSet) -> "System":
        """With the parameters that it learns known to lie in `region`."""
        if not self.prior.learns or region is self.prior.region:
            return self
        return self.replace(prior=self.prior.within(region))

    @property
    def own_n(self) -> int:
        """How many states are the user's own. They come first."""
        return self.stated.n

    @property
    def own_reading_size(self) -> int:
        """The same for a reading, in which the signals and the commands follow."""
        return self.stated.reading_size

    def shown(self, x: np.ndarray) -> str:
        """The user's own part of a state, for a message."""
        return show(x[: self.own_n])

    @property
    def actuator(self) -> Actuator:
        return self.stated.actuator

    @property
    def measured_signals(self) -> dict[str, Signal]:
        """In the order of `signal_states`."""
        return measured(self.stated.signals)

    @property
    def physical(self) -> "System":
        """The plant alone: its states are the user's and the signals, and its action is the one that has effect."""
        return self.before_actuator or self

    @property
    def signal_states(self) -> np.ndarray:
        """Their indices."""
        return np.arange(self.own_n, self.physical.n)

    @property
    def command_states(self) -> slice:
        first = self.physical.n
        return slice(first, min(first + self.actuator.kept * self.m, self.n))

    @property
    def load_states(self) -> slice:
        """Those that hold the pair constraints' values."""
        return slice(self.command_states.stop, self.n)

    @property
    def scale(self) -> np.ndarray:
        """As in `FamilyGeometry`."""
        return self.state_range if self.family is None else self.family.scale

    @cached_property
    def possible(self) -> Ends:
        """The states that keep the limits. One that is missing is taken to be `_ENDLESS` workspaces away."""
        reach = _ENDLESS * self.state_range
        return np.maximum(self.state_low - reach, self.limits[0]), np.minimum(self.state_high + reach, self.limits[1])

    @cached_property
    def covered(self) -> Ends:
        """The states that proofs cover. The plant stays among them only while its steps are proved.

        Bounds on the model are worked out for the workspace, so they hold beyond it only along a state that nothing
        reads: there, at all that are `possible`.
        """
        beyond = (self.limits[0] < self.state_low) | (self.state_high < self.limits[1])
        unread = np.array([beyond[axis] and self.is_invariant(row) for axis, row in enumerate(np.eye(self.n))])
        return np.where(unread, self.possible[0], self.state_low), np.where(unread, self.possible[1], self.state_high)

    def uncovered(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each state between these ends, whether it may keep its limits and yet be beyond what proofs cover."""
        (least, most), possible = self.covered, self.possible
        return ((possible[0] < least) & ~(low >= least)) | ((most < possible[1]) & ~(high <= most))

    def is_invariant(self, direction: np.ndarray, rows: np.ndarray | bool = True) -> bool:
        """Whether the traces show that moving a state in this direction moves these rows of its successors alike."""
        if (tape := self._successors) is None:
            return False
        off = slopes_along(tape, direction).reshape(3, -1) - np.outer([1, 0, 0], direction)
        return bool((np.abs(off) <= 1e-12 * np.abs(direction).max()).all(where=rows))

    @cached_property
    def _successors(self) -> Tape | None:
        """The model, and the prior's ends about it."""
        if self.lipschitz is not None or not isinstance(prior := self.prior, ModelledPrior):
            return None
        z = casadi.SX.sym("z", self.n + self.m + len(prior.values))
        try:
            return Tape.of(z, casadi.vertcat(prior.step.function.expression(z), *prior._offsets(z[: self.n + self.m])))
        except TypeError:
            return None

    @cached_property
    def constrained(self) -> np.ndarray:
        """The states that the constraint reads, under any scene."""
        if self.constraint is None:
            return np.zeros(self.n, bool)
        read, stated = np.array([self.function("constraint").reads(state) for state in range(self.n)]), self.stated
        if stated.scene:
            inputs = self.constraint_inputs
            read[inputs] |= [place >= self.own_n or stated.open_constraint.reads(place) for place in range(len(inputs))]
        return read

    @property
    def constraint_inputs(self) -> list[int]:
        """The states that `Problem.open_constraint` takes before the scene: the user's own, and some signals."""
        order = list(self.measured_signals)
        return [*range(self.own_n), *(self.own_n + order.index(name) for name in self.stated.named.in_constraint)]

    def blocked(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        """Whether each state breaks the constraint under this scene, in place of the stated one."""
        scenes = np.tile(flat_scene(scene), (len(x), 1))
        values = self.stated.open_constraint(np.hstack([self.wrap(x)[:, self.constraint_inputs], scenes]))
        return ~np.all(values <= 0, axis=1)

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray) -> np.ndarray:
        """How far the next state from anywhere in x ± half can lie outside a set that holds the one from x."""
        growth = np.linalg.norm(self.weights[:, : self.n] * half, axis=1)
        if self.residual_of is None:
            return np.tile(growth, (len(x), 1))
        return growth + self.residual_of.drift(x, u, half, ends=self.lipschitz is None)

    @cached_property
    def slope_bound(self) -> np.ndarray | None:
        """On the baseline's derivatives, given or traced; without a Lipschitz bound, on those of the prior's ends."""
        if self.residual_of is None or (self.lipschitz is not None and self.baseline_slope is not None):
            return self.baseline_slope
        (low, high), noise = self.pair_box, np.pad(self.noise, (0, self.m))
        slope = self.residual_of.traced_slope(low - noise, high + noise, ends=self.lipschitz is None)
        return None if slope is None else np.broadcast_to(slope, self.weights.shape)
