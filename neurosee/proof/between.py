"""That a plant in continuous time is allowed all along a step, and not only at its two ends.

Let p be the model's exact path from the true state, with the true parameters. The action and the signals are held. At
the share s of the step, the plant is assumed to be at

    clamp(p(s) + s r ± 2 s (1 - s) |r| ± min(1, 2 s) W).

W is the half-width and the disturbance. Under a Lipschitz bound, or where the prior knows better than its model, r is
what the dynamics add to the model in the step; else it is zero. A box about the next state holds p(1) + r ± W. Since
min(1, 2 s) <= s + 2 s (1 - s), the plant then keeps the model's `PathBounds` about the two boxes, with
(W + |r|) / 2 more bow and W + |r| more overshoot.

A pair constraint's value is a state of the next sample. Its overshoot is what it can rise by as the state moves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from weakref import WeakKeyDictionary

import casadi
import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.sets.affine import enclose
from neurosee.sets.periods import is_periodic
from neurosee.sets.ranges import Box
from neurosee.sets.tape import Tape
from neurosee.sets.tiles import tiles
from neurosee.system.actuator_states import applied_action
from neurosee.system.constrained import TRIAL_ROWS
from neurosee.system.function import Function
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.integration.traced_paths import changes_within, least
from neurosee.system.modelled import ModelledPrior
from neurosee.system.prior import Ends
from neurosee.system.problem import Problem
from neurosee.system.signal_states import signals_in_model
from neurosee.system.system import System

PIECES = 4  # of a path whose whole box may break the constraint. `guard/c/between.h` has the same
_TILES, _MEASURED_MARGIN = 1024, 1.25
_FAR = 1e100  # in place of infinity, so that a state which does not matter adds nothing

_WORKED_OUT: WeakKeyDictionary[System, PathBounds | None] = WeakKeyDictionary()


def is_continuous(system: System) -> bool:
    """Whether the user's model is an `Ode`. One that only calls an `Ode` is in discrete time."""
    prior = system.stated.prior.underlying
    return isinstance(prior, ModelledPrior) and prior.model.ode is not None


def path_bounds(system: System) -> PathBounds | None:
    """The plant's, with every error of a step in them. None in discrete time."""
    if system not in _WORKED_OUT:
        prior = system.stated.prior.underlying
        paths = prior.step.paths if isinstance(prior, ModelledPrior) else None
        _WORKED_OUT[system] = _with_errors(system, paths) if paths and is_continuous(system) else paths
    return _WORKED_OUT[system]


def rates_in_a_step(system: System) -> Tape:
    """The `Ode`'s rates times its step, from a pair and then from numbers in [-1, 1] that hold still during the step.

    It is empty unless the plant follows the model's own path but for the errors W, and so never saturates.
    """
    stated, region = system.stated, system.prior.region
    if not stated.prior.is_one_model or system.lipschitz is not None or stated.clamped.any():
        return Tape.empty()
    if (step := stated.modelled.step).dt is None or step.written.untraced or step.written.is_long:
        return Tape.empty()
    if system.actuator.kept and system.physical.n == system.n:  # its action is already the one that has effect
        return Tape.empty()
    z, action = casadi.SX.sym("z", system.n), casadi.SX.sym("action", system.m)
    shares = casadi.SX.sym("shares", region.generators.shape[1])
    values = region.centre + casadi.DM(region.generators) @ shares
    inputs = casadi.vertcat(z[: stated.n], applied_action(system, z, action), values, *signals_in_model(stated, z))
    return Tape.of(casadi.vertcat(z, action, shares), step.dt * step.written.expression(inputs))


@np.errstate(invalid="ignore")
def path_allowed(system: System, start: Ends, end: Ends, displacement: np.ndarray | None = None) -> np.ndarray:
    """For each step, whether the limits and the constraint hold between its samples. In discrete time, they do.

    Args:
        system: As solvers see it.
        start: The ends of a box of readings, each of shape (batch, n). The states behind them must be allowed.
        end: Those of a box that holds every next reading, before any stop. An angle continues from `start`.
        displacement: A bound on the size of each step's change before any stop, if one is known that is tighter than
            the boxes give. With it, `end` may be clamped.
    """
    if (bounds := path_bounds(system)) is None:
        return np.ones(len(start[0]), bool)
    walls, (low, high), own = error_bounds(system).walls, system.stops, np.arange(system.n) < system.own_n
    on_chord, moved = own & (low < end[0]) & (end[1] < high), np.array([end[0] - start[1], end[1] - start[0]])
    if displacement is not None:
        moved = np.clip(np.where(on_chord, moved, [[[-np.inf]], [[np.inf]]]), -displacement, displacement)
    bow, overshoot = bounds.within(moved.mean(0), (moved[1] - moved[0]) / 2)
    bow = np.where(on_chord, bow, np.inf)
    before, after = (np.array([-system.clamp(box[0]), system.clamp(box[1])]) for box in (start, end))
    paths, outward = _Paths(before, after, bow, overshoot), np.array([-walls[0], walls[1]])[:, None]
    within_walls = replace(paths, before=np.where(own, np.minimum(before, outward), after)).reach(0, 1) <= outward
    allowed = np.asarray(within_walls.all((0, 2)) & (bounds.obstacle is None))
    if system.constraint is not None:
        rows = np.flatnonzero(allowed)
        rows = rows[~_keeps_constraint(system, paths[rows].reach(0, 1))]
        for piece in pairwise(np.linspace(0, 1, PIECES + 1).tolist()):
            allowed[rows] = _keeps_constraint(system, paths[rows].reach(*piece))
            rows = rows[allowed[rows]]
    return allowed


def displacement_within(system: System, pairs: Box) -> np.ndarray:
    """A bound on how far the model moves each state in a step from these pairs, before any stop. It must be traced."""
    prior = system.prior.underlying
    assert isinstance(prior, ModelledPrior)
    z = casadi.SX.sym("z", system.n + system.m + len(prior.values))
    box = np.append(pairs[0], prior.model.low), np.append(pairs[1], prior.model.high)
    moved = _largest(Tape.of(z, prior.step.function.expression(z) - z[: system.n]), box)
    return np.minimum(moved + prior.step.error, _FAR)


def overshoot_within(system: System, pairs: Box, displacement: np.ndarray | float = np.inf) -> np.ndarray:
    """How far a path from these pairs can go beyond its two ends. `displacement` is any other bound on its change."""
    if (bounds := path_bounds(system)) is None:
        return np.zeros(system.n)
    return np.minimum(*bounds.at(np.minimum(displacement_within(system, pairs), displacement)))


@dataclass(frozen=True)
class _Paths:
    """A box is kept as how far it reaches outward, shape (2, batch, n): its low ends negated, and its high ones."""

    before: np.ndarray
    after: np.ndarray
    bow: np.ndarray
    overshoot: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "_Paths":
        return _Paths(*(part[..., rows, :] for part in vars(self).values()))

    def reach(self, first: float, last: float) -> np.ndarray:
        """Between these shares of the step. The bow makes a parabola, whose peak is clipped to them."""
        rise = self.after - self.before
        share = np.clip(0.5 + rise / (8 * self.bow + 1e-300), first, last)
        by_bow = self.before + share * rise + 4 * share * (1 - share) * self.bow
        return np.fmin(by_bow, np.maximum(self.before, self.after) + self.overshoot)


def _keeps_constraint(system: System, reach: np.ndarray) -> np.ndarray:
    """Whether every state behind a reading in each box does."""
    errors, low, high = error_bounds(system), system.clamp(-reach[0]), system.clamp(reach[1])
    middle, half = system.wrap((low + high) / 2), (high - low) / 2 + errors.margin + errors.rounding
    kept = (half < system.state_range)[:, system.angles].all(1)
    for rows, x in _on_each_side(system, middle, half):
        if system.constraint_slope is None:
            values = system.constraints_over(x, half[rows])
        else:  # the slope holds within the limits, and no point of those is further from the box's part there
            x = np.clip(x, system.state_low, system.state_high)
            values = system.constraints(x) + np.sqrt(half[rows] ** 2 @ system.constraint_slope.T**2)
        kept[rows] &= (values <= 0).all(1)
    return kept


def _on_each_side(system: System, middle: np.ndarray, half: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows of the boxes, and the middles of their copies across each wrap-around that they cross."""
    under, over = middle - half < system.state_low, middle + half > system.state_high
    for turns in map(np.array, product(*((0, 1, -1) if angle else (0,) for angle in system.angles))):
        if len(rows := np.flatnonzero(((turns == 0) | np.where(turns > 0, under, over)).all(1))):
            yield rows, middle[rows] + turns * system.state_range


def _with_errors(system: System, paths: PathBounds) -> PathBounds:
    errors, n = error_bounds(system), system.own_n
    width, bounded = _widest(system)
    uneven = (errors.disturbance + errors.slack + width * (system.lipschitz is None))[:n]
    even = (width + errors.slack)[:n] * (system.prior.knows_better or system.lipschitz is not None)
    unseen = even + 2 * errors.noise[:n]  # by which the model's displacement may exceed that of the readings
    bow, overshoot = np.zeros((2, system.n, system.n + 1))
    bow[:n, :n], overshoot[:n, :n] = paths.bow[:, :n], paths.overshoot[:, :n]
    bow[:n, -1], overshoot[:n, -1] = np.add(paths.at(unseen), [(uneven + even) / 2, uneven + even])
    obstacle = None
    if not (np.minimum(*paths.at(np.zeros(n))) < system.state_range[:n] / 2).all():
        obstacle = "no useful bound was found on the ODE's path between two samples: run the plant at a shorter dt"
    if (pair_constraint := system.stated.traced_pair_constraint) is not None:
        travel = np.vstack([np.eye(n, system.n + 1) + overshoot[:n], np.eye(system.n + 1)[-1]])
        travel[:n, -1] += unseen
        if (slopes := _pair_slopes(system.stated, pair_constraint)) is None:
            obstacle = (
                "pair_constraint has no bound between two samples: it must be traced, and not jump with the state"
            )
        else:
            bow[-len(slopes) :] = overshoot[-len(slopes) :] = slopes @ travel
    return PathBounds(np.pad(paths.lean, (0, system.n - n)), bow, overshoot, paths.bounded and bounded, obstacle)


def _widest(system: System) -> tuple[np.ndarray, bool]:
    """The largest half-width within the limits, and whether that is a bound."""
    prior, (x, u) = system.prior, system.probe(TRIAL_ROWS)
    if not isinstance(prior, ModelledPrior):
        nominal, low, high = prior.predict(x, u)
        return _MEASURED_MARGIN * np.maximum(high - nominal, nominal - low).max(0), False
    if (function := prior.width.function) is None:
        return prior.width.constant + np.zeros(system.n), True
    if not function.untraced:
        pair = casadi.SX.sym("pair", system.n + system.m)
        width = prior.width.expression(pair, system.n)
        if np.isfinite(widest := _largest(Tape.of(pair, width), system.pair_box)).all():
            return widest, True
    low, high = prior.ends_at(x, u, np.tile(prior.values, (len(x), 1)))
    return _MEASURED_MARGIN * (high - low).max(0) / 2, False


def _pair_slopes(stated: Problem, function: Function) -> np.ndarray | None:
    """(L, w) for each pair constraint, by the states. None if it has no bound, or jumps by much of its room."""
    if function.untraced:
        return None
    for axis in np.flatnonzero(stated.angles).tolist():
        if not is_periodic(function.tape, axis, stated.state_range[axis], 0.0):
            return None
    changes = changes_within(function.tape, stated.pair_box, _tiles_for(function.tape, stated.n + stated.m), stated.n)
    slopes, room = least(changes.sizes, stated.state_range / 100), -function(function.probe).min(0) / 4
    return slopes if (np.isfinite(slopes).all(1) & (slopes[:, -1] < room)).all() else None


def _tiles_for(tape: Tape, inputs: int) -> Box:
    """Of the unit cube. They are cut along the inputs that the tape reads."""
    offsets, scale = tiles(np.array([1.0 * tape.reads(index) for index in range(inputs)]), _TILES)
    return (1 + offsets - scale) / 2, (1 + offsets + scale) / 2


@np.errstate(all="ignore")
def _largest(tape: Tape, box: Box) -> np.ndarray:
    """A bound on the size of each output within the box."""
    (first, last), sides = _tiles_for(tape, len(box[0])), box[1] - box[0]
    image = enclose(tape, box[0] + (first + last) / 2 * sides, np.diag((last - first)[0] / 2 * sides)[None])
    return np.nan_to_num(np.abs(image.centre) + image.radius, nan=np.inf, posinf=np.inf).max(0)
