"""A safe start that was found: a product of ellipsoids, and an LQR where the user gave no backup."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.proof.sensing import through_sensor
from neurosee.proof.terminal.family import Family
from neurosee.sets.cut_ellipsoids import CutEllipsoids
from neurosee.sets.parallelotope import ParameterSet
from neurosee.system.system import System

_FAMILY = "rests"  # its section in a checkpoint


@dataclass(frozen=True)
class TerminalSet:
    """With a `family`, it lies about each of its equilibria whose excursion keeps the constraint."""

    system: System
    centre: np.ndarray
    root: np.ndarray  # in the safe start, (x - centre) @ root has a length of at most 1 in each group
    groups: np.ndarray  # (n, groups)
    rest_action: np.ndarray
    gain: np.ndarray  # (m, n); not used beside a backup of the user's
    proved: np.ndarray = field(default_factory=lambda: np.array(False), kw_only=True)  # only `check.py` sets it
    slabs: np.ndarray = field(default_factory=lambda: np.empty((0, 0)), kw_only=True)  # that cut the ellipsoids
    family: Family | None = field(default=None, kw_only=True)

    @property
    def ellipsoids(self) -> CutEllipsoids:
        return CutEllipsoids(self.root, self.groups, self.slabs.reshape(len(self.slabs), len(self.root)))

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
        return self.system.replace(safe_start=self.depth, backup=self.system.backup or self.action)

    def arrays(self) -> Arrays:
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("system", "family")}
        return own | ({} if self.family is None else prefixed(_FAMILY, vars(self.family)))

    @staticmethod
    def restore(system: System, arrays: Arrays) -> "TerminalSet":
        """Of the kind that was saved."""
        parts: dict[str, Any] = {name: arrays[name] for name in ("centre", "root", "groups", "rest_action", "gain")}
        parts |= {
            "proved": arrays["proved"],
            "family": Family(**family) if (family := section(_FAMILY, arrays)) else None,
        }
        parts |= {"slabs": arrays["slabs"]}
        if "shift" not in arrays:
            return TerminalSet(system, **parts)
        observer, joint = Observer(**section("observer", arrays)), CutEllipsoids(**section("joint", arrays))
        return ObservedSet(through_sensor(system), **parts, observer=observer, joint=joint, shift=arrays["shift"])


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
class ObservedSet(TerminalSet):
    """The backup acts on an observer's estimate. `depth` is for an estimate that is right, and `joint` for any.

    A wrong parameter holds the loop off its equilibrium, so `joint` may move with the parameters. Then it alone is
    proved, and `depth` only tells where to steer.
    """

    observer: Observer
    joint: CutEllipsoids  # of the state's offset from the centre, and then the estimate's
    shift: np.ndarray  # (2 n, 1 + parameters): `joint` is moved by this times (1, θ). It is empty if nothing moves

    def shift_within(self, region: ParameterSet) -> np.ndarray:
        """The same for (1, ξ)."""
        if not len(self.shift):
            return self.shift
        return np.column_stack([self.shift @ np.append(1, region.centre), self.shift[:, 1:] @ region.generators])

    def as_safe_start(self) -> System:
        return super().as_safe_start().replace(operating_point=self.centre)

    def arrays(self) -> Arrays:
        arrays = super().arrays()
        del arrays["observer"], arrays["joint"]
        return arrays | prefixed("observer", vars(self.observer)) | prefixed("joint", vars(self.joint))
