"""Which equilibrium of a family a state is taken to. It is for the measured filter: no proof depends on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import Certificate
from neurosee.system.balanced import Balanced
from neurosee.system.system import FamilyGeometry, System

_TURNS, _OVERSHOOT, _FURTHEST = 3, 1.1, 40  # as in `guard/c/equilibria.h`
_STRIDE = 0.25  # of the room
_AT_STOP = 1e-6  # of a braked state's range


@dataclass(frozen=True)
class NearestEquilibrium:
    system: System
    family: Family

    def anchor(self, x: np.ndarray) -> np.ndarray:
        """Where the backup would bring each state to rest, moved clear of the constraint if it can be."""
        system, family = self.system, self.family
        anchor = system.wrap(x).clip(family.low, family.high)
        anchor = system.wrap(anchor + self.offset(x, anchor) @ family.aim.T).clip(family.low, family.high)
        rows = np.arange(len(x) * bool(self._steps.size))
        for _ in range(_TURNS):
            over = self.blocking(anchor[rows])
            rows, over = rows[over > 0], over[over > 0, None]
            if not len(rows):
                break
            rises = np.column_stack([self.blocking(anchor[rows] + step) for step in self._steps]) - over
            shares = -_OVERSHOOT * over * rises / ((rises**2).sum(1, keepdims=True) + 1e-300)
            moved = anchor[rows] + np.nan_to_num(shares).clip(-_FURTHEST, _FURTHEST) @ self._steps
            anchor[rows] = system.wrap(moved).clip(family.low, family.high)
        return anchor

    def offset(self, x: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        state = self.family.state(anchor)
        return self.system.wrap(x, state) - state

    def blocking(self, anchor: np.ndarray) -> np.ndarray:
        """The most that the constraint can be over the excursion, in tenths of its own range."""
        system = self.system
        if system.constraint is None or not len(anchor):
            return np.full(len(anchor), -np.inf)
        middle = system.wrap(self.family.state(self.family.for_any_signals(anchor)))
        moves = self._excursion.any()
        values = self._constraints.risen(middle, self._excursion) if moves else self._constraints(middle)
        return np.nan_to_num(values / self._unit, nan=1e3, posinf=1e3).max(1)

    def unbraked(self, x: np.ndarray) -> np.ndarray:
        """-1 where the braked states are at their stops, and above zero where they are not."""
        family, braked = self.family, self.family.role == Role.BRAKED
        gap = (np.maximum(family.low - x, x - family.high) / self.system.state_range)[:, braked].max(1, initial=0)
        return np.minimum(gap / _AT_STOP - 1, 10 * gap)

    @cached_property
    def _excursion(self) -> np.ndarray:
        return self.family.excursion(self.system.constrained)

    @cached_property
    def _constraints(self) -> Balanced:
        return Balanced(self.system, self.system.probe()[0])

    @cached_property
    def _unit(self) -> np.ndarray:
        return 0.1 * self._constraints.heights + 1e-300

    @cached_property
    def _steps(self) -> np.ndarray:
        steps = strides(self.system, self.family)
        return np.diag(steps)[steps > 0]


@dataclass(frozen=True)
class _AboutNearest:
    """A family's terminal set and backup, as functions of the state."""

    start: TerminalSet
    nearest: NearestEquilibrium

    def depth(self, x: np.ndarray) -> np.ndarray:
        nearest, anchor = self.nearest, self.nearest.anchor(x)
        depth = np.maximum(self.start.depth_of_offset(nearest.offset(x, anchor)), nearest.unbraked(x))
        near = depth <= 1
        depth[near] = np.maximum(depth[near], nearest.blocking(anchor[near]))
        return depth

    def action(self, x: np.ndarray) -> np.ndarray:
        start, anchor = self.start, self.nearest.anchor(x)
        command = start.rest_action + self.nearest.offset(x, anchor) @ start.gain.T
        for action, added in enumerate(self.nearest.family.feedforward(list((anchor - start.centre).T))):
            command[:, action] += added
        return start.system.nearest_action(command)


def with_safe_start(start: TerminalSet | Certificate) -> System:
    """Its problem, with it as the safe start."""
    if isinstance(start, Certificate) or (family := start.family) is None:
        return start.as_safe_start()
    system, about = start.system, _AboutNearest(start, NearestEquilibrium(start.system, family))
    geometry = FamilyGeometry(family.scale, family.role == Role.HELD, np.eye(system.n) - family.directions @ family.aim)
    backup = system.backup or about.action
    return system.replace(safe_start=about.depth, backup=backup, operating_point=start.centre, family=geometry)


def strides(system: System, family: Family) -> np.ndarray:
    """In which an anchor is moved clear of the constraint. Zero but for a free position that the constraint sees."""
    movable = (family.role == Role.FREE) & (system.constrained @ (family.directions != 0))
    return np.where(movable, _STRIDE * family.room, 0)
