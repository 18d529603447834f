"""How far the model moves between a state and its reading.

It is bounded by a slope that is given or traced; or, where the trace jumps, by its slopes and jumps on each of many
boxes. Only without a trace, or beside a pole, is it measured, and no proof is then made.
"""

from dataclasses import dataclass

import casadi
import numpy as np

from neurosee.base.arrays import slopes, wrap
from neurosee.sets.affine import enclose
from neurosee.sets.periods import is_periodic
from neurosee.sets.ranges import Box
from neurosee.sets.refinement import refined
from neurosee.sets.slopes import Mode, variation
from neurosee.sets.tape import Tape
from neurosee.sets.tiles import tiles
from neurosee.sets.unknowns import Graph
from neurosee.system.modelled import ModelledPrior
from neurosee.system.system import System

_PARTS, _MEASURED_MARGIN = 2048, 1.25


@dataclass(frozen=True)
class CarriedNoise:
    """Arrays have shape (n,)."""

    inside: np.ndarray  # where both are on the same side of each wrap-around
    at_wraps: np.ndarray  # what is added where they are not
    by_slope: bool = True  # whether `inside` is `Problem.slope_bound` times the noise
    bounded: bool = True  # whether nothing is measured


def carried_noise(system: System) -> CarriedNoise:
    n, noise, slope = system.n, system.noise, system.slope_bound if system.noise.any() else system.weights
    turning = np.flatnonzero(system.angles & (noise > 0)).tolist()
    if slope is not None and not turning:
        return CarriedNoise(slope[:, :n] @ noise, 0 * noise)
    trace, bounded = _Trace.of(system), True
    parts = (slope[:, :n] @ noise)[None] if slope is not None else trace.changes() if trace else np.full((1, n), np.inf)
    inside = np.where(np.isfinite(parts), parts, 0).max(0)
    if not np.isfinite(parts).all():
        inside, bounded = np.fmax(inside, _measured_change(system)), False
    at_wraps = sum((trace.jump(axis) if trace else np.full(n, np.inf) for axis in turning), 0 * noise)
    if measured := not np.isfinite(at_wraps).all():
        at_wraps = sum((_measured_jump(system, axis) for axis in turning), 0 * noise)
    at_wraps = np.where(at_wraps > 1e-7 * system.state_range, at_wraps, 0)  # less is within the margin for rounding
    if measured:  # a slope that is given speaks for the way across too, unless that is seen to be false
        bounded = bounded and system.baseline_slope is not None and not at_wraps.any()
    if slope is None:  # the way from each side to its limit may hold a jump of its own
        at_wraps = at_wraps + len(turning) * inside
    return CarriedNoise(inside, at_wraps, slope is not None, bounded)


@dataclass(frozen=True)
class _Trace:
    """What carries a set from one state to the next: n outputs, or 2 n. Its inputs are (x, u, parameters) in `box`."""

    system: System
    function: Graph
    box: Box

    @classmethod
    def of(cls, system: System) -> "_Trace | None":
        base = system.residual_of
        base = base.underlying if base and system.lipschitz else base
        if not isinstance(base, ModelledPrior):
            return None
        ends = (base.model.low, base.model.high) if base.learns else (base.values, base.values)
        low, high = map(np.append, system.pair_box, ends)
        z = casadi.SX.sym("z", len(low))
        try:
            value = base.step.function.expression(z)
            if system.lipschitz is None:
                value = casadi.vertcat(*(value + offset for offset in base._offsets(z[: system.n + system.m])))
        except TypeError:
            return None
        return cls(system, Graph(z, value), (low, high))

    def changes(self) -> np.ndarray:
        """A bound for each part of the box. A part is widened by the noise, to hold a state with its reading."""
        system, z = self.system, casadi.SX.sym("z", len(self.box[0]))
        tape, noise = Tape.of(z, self.function(z)), np.pad(system.noise, (0, z.numel() - system.n))

        def bound(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            modes = (
                variation(tape, low - noise, high + noise, system.n, mode)
                for mode in (Mode.SLOPES, Mode.STEEP_AS_JUMPS)
            )
            least = np.fmin(*(each.steepest @ system.noise + each.jump for each in modes))
            return np.where(np.isnan(least), np.inf, least).reshape(len(low), -1, system.n).max(1)

        with np.errstate(all="ignore"):
            parts = refined(lambda *part: 1e9 * (bound(*part) / system.state_range).sum(1), self.box)
            return bound(*parts)

    def jump(self, axis: int) -> np.ndarray:
        """Between this angle's two limits."""
        system, (low, high), z = self.system, self.box, casadi.SX.sym("z", len(self.box[0]))
        tape = Tape.of(z, self.function(z))
        periods = np.resize(system.periods, len(tape.outputs))
        if is_periodic(tape, axis, system.state_range[axis], periods):
            return np.zeros(system.n)
        one, other = (self.function(casadi.substitute(z, z[axis], end[axis])) for end in self.box)
        half = np.where(np.arange(len(low)) == axis, 0, (high - low) / 2)
        offsets, scale = tiles(1.0 * (half > 0), _PARTS)
        gap = enclose(Tape.of(z, one - other), (low + high) / 2 + offsets * half, np.diag(scale * half)[None])
        with np.errstate(all="ignore"):
            size = np.abs(np.where(periods > 0, wrap(gap.centre, periods), gap.centre)) + gap.radius
        return size.reshape(-1, system.n).max(0)


def _sampled(system: System, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The same as `_Trace`, shape (batch, 2, n)."""
    return np.stack(system.baseline_ends(x, u) if system.lipschitz else system.prior.predict(x, u)[1:], 1)


def _measured_change(system: System) -> np.ndarray:
    x, u = system.probe(_PARTS)
    measured = slopes(lambda x: _sampled(system, x, u), x, 1e-5 * system.state_range)
    return _MEASURED_MARGIN * np.abs(measured).reshape(-1, system.n, system.n).max(0) @ system.noise


def _measured_jump(system: System, axis: int) -> np.ndarray:
    (x, u), here = system.probe(), np.arange(system.n) == axis
    one, other = (_sampled(system, np.where(here, end, x), u) for end in (system.state_low, system.state_high))
    gap = np.where(system.angles, wrap(one - other, system.state_range), one - other)
    return _MEASURED_MARGIN * np.abs(gap).max((0, 1))
