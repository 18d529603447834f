"""A terminal set that was found: cut ellipsoids about an equilibrium, or about each of a family, and their backup."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.proof.sensing import through_sensor
from neurosee.proof.terminal.family import Family
from neurosee.sets.cut_ellipsoids import CutEllipsoids
from neurosee.sets.parallelotope import ParameterSet
from neurosee.system.system import System

_ARRAYS = "centre", "root", "groups", "rest_action", "gain", "proved", "slabs"
_FAMILY = "rests"  # its section in a checkpoint


def _nothing() -> np.ndarray:
    return np.empty((0, 0))


@dataclass(frozen=True)
class Observer:
    """A linear filter on offsets from a path, of which the equilibrium is one. Any matrices will do for a proof.

    predicted = model @ (estimate, action)        estimate' = predicted + gain (reading' - sensing @ predicted)
    """

    model: np.ndarray  # (n, n + m)
    sensing: np.ndarray  # (p, n)
    gain: np.ndarray  # (n, p)
    reading: np.ndarray  # at the equilibrium


@dataclass(frozen=True)
class Controller:
    """The LQR with this gain, or else the user's backup. With a sensor it acts on the observer's estimate."""

    gain: np.ndarray | None
    observer: Observer | None = None
    shift: np.ndarray = field(default_factory=_nothing)  # as in `TerminalSet`


@dataclass(frozen=True)
class TerminalSet:
    """With a `family`, it lies about each of its equilibria whose excursion keeps the constraint.

    With an `observer`, `depth` is for an estimate that is right, and `joint` for any. A wrong parameter holds such a
    loop off its equilibrium, so `joint` may move with the parameters. Then it alone is proved, and `depth` only tells
    where to steer.
    """

    system: System
    centre: np.ndarray
    root: np.ndarray  # in the set, (x - centre) @ root has a length of at most 1 in each group
    groups: np.ndarray  # (n, groups)
    rest_action: np.ndarray
    gain: np.ndarray  # (m, n); not used beside a backup of the user's
    proved: np.ndarray = field(default_factory=lambda: np.array(False))  # only `check.py` sets it
    slabs: np.ndarray = field(default_factory=_nothing)  # that cut the ellipsoids
    family: Family | None = None
    observer: Observer | None = None
    joint: CutEllipsoids | None = None  # of the state's offset from the centre, and then the estimate's
    shift: np.ndarray = field(default_factory=_nothing)  # (2 n, 1 + parameters): `joint` moves by this times (1, θ)

    @property
    def ellipsoids(self) -> CutEllipsoids:
        return CutEllipsoids(self.root, self.groups, self.slabs.reshape(len(self.slabs), len(self.root)))

    @property
    def of_loop(self) -> CutEllipsoids:
        """In all the closed loop's states. A tube has to end in this."""
        return self.joint or self.ellipsoids

    @property
    def controller(self) -> Controller:
        return Controller(self.gain if self.system.backup is None else None, self.observer, self.shift)

    def shift_within(self, region: ParameterSet) -> np.ndarray:
        """`shift` for (1, ξ)."""
        if not len(self.shift):
            return self.shift
        return np.column_stack([self.shift @ np.append(1, region.centre), self.shift[:, 1:] @ region.generators])

    def depth(self, x: np.ndarray) -> np.ndarray:
        """About the centre, as `action` is."""
        return self.depth_of_offset(self.system.wrap(x, self.centre) - self.centre)

    def depth_of_offset(self, offset: np.ndarray) -> np.ndarray:
        scaled = offset @ self.root
        gauge = np.sqrt((self.groups.T @ (scaled * scaled).T).max(0))
        return (np.maximum(gauge, np.abs(self.slabs @ offset.T).max(0)) if len(self.slabs) else gauge) - 1

    def action(self, x: np.ndarray) -> np.ndarray:
        system = self.system
        return system.nearest_action(self.rest_action + (system.wrap(x, self.centre) - self.centre) @ self.gain.T)

    def as_safe_start(self) -> System:
        assert self.family is None, "a family's is that of its `NearestEquilibrium`"
        system = self.system.replace(safe_start=self.depth, backup=self.system.backup or self.action)
        return system if self.observer is None else system.replace(operating_point=self.centre)

    def arrays(self) -> Arrays:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for name, part in ((_FAMILY, self.family), ("observer", self.observer), ("joint", self.joint)):
            arrays |= {} if part is None else prefixed(name, vars(part))
        return arrays if self.observer is None else arrays | {"shift": self.shift}

    @classmethod
    def restore(cls, system: System, arrays: Arrays) -> "TerminalSet":
        parts: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
        if family := section(_FAMILY, arrays):
            parts["family"] = Family(**family)
        if observer := section("observer", arrays):
            system, joint = through_sensor(system), CutEllipsoids(**section("joint", arrays))
            parts |= {"observer": Observer(**observer), "joint": joint, "shift": arrays["shift"]}
        return cls(system, **parts)
