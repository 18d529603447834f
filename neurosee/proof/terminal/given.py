"""The proof that the user's own backup is safe for ever from the user's own terminal set, S = {s(x) <= 0}.

Boxes fill the states that proofs cover. One is dropped if s > 0 all over it. From any other, zonotopes follow the
backup under all parameters and errors, and the box is done if each of them is allowed and the last lies in S. A box
that is neither is halved. Once none is left, every reading in S comes back to S without a violation, again and again.

S need not be invariant, and a box need not lie in it. A guard checks a reading before it begins there, so the boxes
themselves need not be allowed. As in a tube, sets hold readings, and their first generators are the parameters'.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import casadi
import numpy as np

from neurosee.proof.between import path_allowed, path_bounds
from neurosee.proof.dynamics import NoGuardError, limits_of, program_of
from neurosee.proof.guard_data import Enclosure
from neurosee.sets.affine import Zonotopes, enclose
from neurosee.sets.maxima import terms_of_maximum
from neurosee.sets.tape import Tape
from neurosee.system.system import System

_MOST_BOXES, _MOST_WORK = 200_000, 1.2e10  # the second is in operations times generators
_PATIENCE = 0.25  # of that work, within which some box has to be done
_FINEST = 1e-7  # of the frame's axes
_CHUNK, _TRIED = 2048, 8  # boxes at once; centres that are followed at each halving, to see whether it can be of use
_MEMORY = 4  # the steps whose errors keep their own generators


class Verdict(NamedTuple):
    proved: bool
    suspects: np.ndarray  # states of S, from about which the backup was not shown to be safe


class _Sets(NamedTuple):
    centre: np.ndarray  # (rows, size)
    generators: np.ndarray  # (rows, size, k)
    box: np.ndarray  # (rows,): the one that it comes from. A box's sets hold all its readings between them

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(part[rows] for part in self))

    @property
    def half(self) -> np.ndarray:
        return np.abs(self.generators).sum(2) * (1 + 1e-12)

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        half = self.half
        return self.centre - half, self.centre + half

    def image(self, tape: Tape) -> Zonotopes:
        return enclose(tape, self.centre, self.generators)

    def widened(self, error: np.ndarray) -> Self:
        sides = np.broadcast_to(error, self.centre.shape)[..., None] * np.eye(self.centre.shape[1])
        return self._replace(generators=np.concatenate([self.generators, sides[..., sides.any((0, 1))]], 2))

    def through(self, tape: Tape) -> Self:
        image = self.image(tape)
        return type(self)(image.centre, image.generators, self.box).widened(image.error)


class GivenSet:
    """Raises NoGuardError if a function has no trace."""

    def __init__(self, system: System, dynamics: Enclosure) -> None:
        if not len(dynamics.offsets.outputs):
            raise NoGuardError("the prior's width cannot be traced")
        self._system, self._dynamics, self._limits = system, dynamics, limits_of(system, with_constraint=True)
        self._start, self._backup = program_of(system, "safe_start"), program_of(system, "backup")
        x = casadi.SX.sym("x", system.n)
        terms = terms_of_maximum(system.function("safe_start").expression(x)[0])
        self._faces = Tape.of(x, casadi.vertcat(*terms), system.covered) if len(terms) > 1 else None
        self._to_limits = _clip(system.action_low, system.action_high)
        self._to_stops = _clip(self._limits.stop_low, self._limits.stop_high)
        tapes: tuple[Tape, ...] = dynamics.model, dynamics.offsets, self._start, self._backup
        tapes += self._limits.constraint * (len(self._limits.constraint) == 1)  # `_near_parts` counts those of many
        self._cost, self._work = 100 + sum(len(tape.code) for tape in tapes), 0.0

    @np.errstate(all="ignore")
    def cover(self, axes: np.ndarray, steps: int) -> Verdict:
        """Whether all of S comes back within `steps`. Boxes lie along the columns of `axes`, and any will do."""
        system, (low, high) = self._system, self._system.covered
        half = np.abs(np.linalg.inv(axes)) @ (high - low) / 2 * (1 + 1e-6)
        centres, spare = ((low + high) / 2)[None], 1e-13 * half.max()  # for the rounding of the centres
        most_work = _PATIENCE * _MOST_WORK
        while True:
            centres = centres[self._may_meet(centres, axes * (half + spare))]
            done = self.returns(centres, axes * (half + spare), steps) > 0
            centres, most_work = centres[~done], _MOST_WORK if done.any() else most_work
            if not len(centres):
                return Verdict(True, centres)
            inside = centres[((low <= centres) & (centres <= high)).all(1) & (self._start(centres)[:, 0] <= 0)]
            tried = inside[:: len(inside) // _TRIED + 1]
            if len(lost := tried[self.returns(tried, np.empty((system.n, 0)), steps) == 0]):
                return Verdict(False, lost)
            if len(centres) > _MOST_BOXES or half.max() < _FINEST or self._work > most_work:
                return Verdict(False, tried)
            half[axis := half.argmax()] /= 2
            centres = np.concatenate([centres - axes[:, axis] * half[axis], centres + axes[:, axis] * half[axis]])

    def _may_meet(self, centres: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Whether each box may hold a reading in S."""
        (low, high), half = self._system.covered, np.abs(sides).sum(1)
        outside = ((centres + half < low) | (centres - half > high)).any(1)
        return ~outside & ~(enclose(self._start, centres, sides[None]).ends[0][:, 0] > 0)

    @np.errstate(all="ignore")
    def returns(self, centres: np.ndarray, sides: np.ndarray, steps: int) -> np.ndarray:
        """The steps within which every reading in each box is safely back in S, or 0 if that is not shown."""
        generators = np.pad(sides, ((0, 0), (self._dynamics.spans.shape[1], 0)))
        found = np.zeros(len(centres), int)
        for first in range(0, len(centres), _CHUNK):
            if self._work <= _MOST_WORK:
                some = centres[first : first + _CHUNK]
                sets = _Sets(some, np.tile(generators, (len(some), 1, 1)), np.arange(len(some)))
                found[first : first + _CHUNK] = self._followed(self._cut(sets), steps)
        return found

    def _cut(self, sets: _Sets) -> _Sets:
        """Sets that hold what these have of S, and less of the rest.

        There s <= 0, so the linear part of s is slope · ξ = middle + half η, for some |η| <= 1. Any multiple of that
        equation may be added to the set. The one that is taken leaves the least sum of squares.
        """
        depth = sets.image(self._start)
        slope, reach = depth.generators[:, 0], np.abs(depth.generators[:, 0]).sum(1)
        top = np.clip(depth.error[:, 0] - depth.centre[:, 0], -reach, reach)
        cuts = top < reach  # and so they are finite
        slope = np.where(cuts[:, None], slope, 0)
        middle, half = np.where(cuts, [top - reach, top + reach + 1e-9 * reach], 0) / 2
        along = sets.generators @ slope[..., None] / ((slope**2).sum(1) + half**2 + 1e-300)[:, None, None]
        generators = np.concatenate([sets.generators - along * slope[:, None], along * half[:, None, None]], 2)
        return _Sets(sets.centre + along[..., 0] * middle[:, None], generators, sets.box)

    def _followed(self, sets: _Sets, steps: int) -> np.ndarray:
        taken, failed = np.zeros(len(sets.box), int), np.zeros(len(sets.box), bool)
        for step in range(1, steps + 1):
            if not len(sets.box) or len(sets.box) > 16 * _CHUNK or self._work > _MOST_WORK:
                break
            self._work += len(sets.box) * self._cost * (8 + sets.generators.shape[2])
            taken[sets.box] = step
            sets = self._wrapped(self._reduced(self._next(*self._actions(sets))))
            failed[sets.box[~self._allowed(sets)]] = True
            sets = sets.take(~failed[sets.box] & ~self._inside(sets))
        failed[sets.box] = True
        return np.where(failed, 0, taken)

    def _actions(self, sets: _Sets) -> tuple[_Sets, _Sets]:
        """The sets, and the backup's actions in the same generators. A set is repeated for each discrete one."""
        command, table = sets.through(self._backup), self._system.actions
        undefined = ~np.isfinite(command.centre + command.half).all(1)
        sets = sets._replace(centre=np.where(undefined[:, None], np.nan, sets.centre))
        if table is None:
            return sets, command.through(self._to_limits)
        # An action cannot be the nearest if the one that is nearest at the centre is nearer all over the set.
        unit = self._system.action_range
        table_in_units, centre = table / unit, command.centre / unit
        distances = ((centre[:, None] - table_in_units) ** 2).sum(2)
        apart = table_in_units - table_in_units[np.nan_to_num(distances).argmin(1), None]
        sway = 2 * np.abs(apart @ (command.generators / unit[:, None])).sum(2)
        rows, chosen = np.nonzero(~(distances - distances.min(1, keepdims=True) > sway + 1e-9 * (1 + distances)))
        fixed = np.zeros((len(rows), len(unit), sets.generators.shape[2]))
        return sets.take(rows), _Sets(table[chosen], fixed, sets.box[rows])

    def _next(self, sets: _Sets, actions: _Sets) -> _Sets:
        """The next readings, as `Enclosure` and `error_bounds.py` have them. NaN stands for a step that may fail."""
        dynamics, n, rows, count = self._dynamics, self._system.n, len(sets.box), actions.generators.shape[2]
        centre = np.hstack([sets.centre, actions.centre, np.tile(dynamics.parameters, (rows, 1))])
        generators, pair = np.zeros((*centre.shape, count)), n + self._system.m
        generators[:, :n, : sets.generators.shape[2]], generators[:, n:pair] = sets.generators, actions.generators
        generators[:, pair:, : dynamics.spans.shape[1]] = dynamics.spans
        model = enclose(dynamics.model, centre, generators)
        offsets = enclose(dynamics.offsets, centre[:, :pair], generators[:, :pair])
        low, high = offsets.centre[:, :n] - offsets.error[:, :n], offsets.centre[:, n:] + offsets.error[:, n:]
        of_low, of_high = offsets.generators[:, :n], offsets.generators[:, n:]
        width = np.abs(high - low) + np.abs(of_high - of_low).sum(2)
        undefined = 0 * sets.centre.sum(1, keepdims=True)  # NaN stays so, whether or not the model reads it
        moved = _Sets(model.centre + (low + high) / 2 + undefined, model.generators + (of_low + of_high) / 2, sets.box)
        moved = moved.widened(model.error + width / 2 + dynamics.lumped)
        if path_bounds(self._system) is not None:
            moved.centre[~self._allowed_between(sets, moved.widened(self._limits.noise))] = np.nan
        if self._system.clamped.any():
            bounded = np.isfinite(moved.centre + moved.half)
            moved = moved.through(self._to_stops)
            moved = moved._replace(centre=np.where(bounded, moved.centre, np.nan))
        return moved.widened(self._limits.noise)

    def _allowed_between(self, start: _Sets, end: _Sets) -> np.ndarray:
        """Whether an `Ode` keeps the constraints on the way. `end` has the generators of `start`, and then more."""
        change = end._replace(centre=end.centre - start.centre, generators=end.generators.copy())
        change.generators[..., : start.generators.shape[2]] -= start.generators
        size = np.abs(change.centre) + change.half
        if (rows := np.isfinite(size).all(1)).any():
            rows[rows] = path_allowed(self._system, start.take(rows).ends, end.take(rows).ends, size[rows])
        return rows

    def _reduced(self, sets: _Sets) -> _Sets:
        """The generators that a box loses least of go into one."""
        system, first = self._system, self._dynamics.spans.shape[1]
        kept = first + system.n + _MEMORY * (system.n + system.m)
        if sets.generators.shape[2] <= kept + system.n:
            return sets
        sizes = np.abs(sets.generators) / system.state_range[:, None]
        loss = sizes.sum(1) - sizes.max(1)
        loss[:, :first] = np.inf
        order = np.argsort(-np.nan_to_num(loss, nan=0, posinf=np.inf), 1, kind="stable")
        generators = np.take_along_axis(sets.generators, order[:, None], 2)
        return sets._replace(generators=generators[..., :kept]).widened(np.abs(generators[..., kept:]).sum(2))

    def _wrapped(self, sets: _Sets) -> _Sets:
        """With angles within their limits. A set whose states reach across a wrap-around is on both sides of it."""
        limits, sets = self._limits, sets._replace(centre=self._system.wrap(sets.centre))
        for axis in np.flatnonzero(limits.period):
            centre, reach = sets.centre[:, axis], sets.half[:, axis] + limits.margin[axis]
            turns = 1.0 * (centre - reach <= limits.low[axis]) - (centre + reach >= limits.high[axis])
            other = sets.take(turns != 0)
            other.centre[:, axis] += turns[turns != 0] * limits.period[axis]
            sets = _Sets(*map(np.concatenate, zip(sets, other, strict=True)))
        return sets

    def _inside(self, sets: _Sets) -> np.ndarray:
        """Where s is a maximum, its terms are bounded more tightly one by one."""
        tapes = [tape for tape in (self._start, self._faces) if tape is not None]
        return np.any([(sets.image(tape).ends[1] <= 0).all(1) for tape in tapes], 0)

    def _allowed(self, sets: _Sets) -> np.ndarray:
        """Whether every state behind these readings keeps the limits and the constraint."""
        limits, half = self._limits, sets.half
        within = (limits.wall_low <= sets.centre - half) & (sets.centre + half <= limits.wall_high)
        within &= np.isfinite(sets.centre + half) & ((limits.period == 0) | (half + limits.margin < limits.period / 4))
        allowed = within.all(1)
        for constraint in self._near_parts(sets, allowed):
            allowed &= (sets.widened(limits.margin).image(constraint).ends[1] <= 0).all(1)
        return allowed

    def _near_parts(self, sets: _Sets, rows: np.ndarray) -> Sequence[Tape]:
        """All of the constraint's, but those of many that are kept all over one box about these rows' states."""
        parts, many = self._limits.constraint, self._system.many_terms
        if many is None or len(parts) == 1:
            return parts
        if not rows.any():
            return ()
        low, high = sets.ends[0][rows].min(0) - self._limits.margin, sets.ends[1][rows].max(0) + self._limits.margin
        half = (high - low) / 2 + 1e-12 * (np.abs(low) + np.abs(high))
        kept = enclose(many.largest.whole, (low + high)[None] / 2, np.diag(half)[None]).ends[1][0] <= 0
        near = [part for part, far in zip(parts, kept, strict=True) if not far]
        self._work += len(sets.box) * sum(len(part.code) for part in near) * (8 + sets.generators.shape[2])
        return near


def _clip(low: np.ndarray, high: np.ndarray) -> Tape:
    z = casadi.SX.sym("z", len(low))
    parts = [casadi.fmax(z[i], end) if np.isfinite(end) else z[i] for i, end in enumerate(low)]
    parts = [-casadi.fmax(-part, -end) if np.isfinite(end) else part for part, end in zip(parts, high, strict=True)]
    return Tape.of(z, casadi.vertcat(*parts))
