"""The closed loop in a box about its equilibrium, as a linear system with bounded errors."""

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from itertools import product
from typing import NamedTuple

import casadi
import numpy as np
from scipy.linalg import block_diag

from neurosee.base.memo import remembered
from neurosee.proof.between import path_bounds
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.obstacles import unbounded_error
from neurosee.proof.terminal.linear_loops import BoundedOutputs, ClosedLoop, Command, OpenLoop
from neurosee.proof.terminal.series import Series
from neurosee.proof.terminal.terminal_set import Controller
from neurosee.sets.affine import Zonotopes, principal_axes
from neurosee.sets.periods import is_periodic
from neurosee.sets.tiles import tiles
from neurosee.system.function import Function
from neurosee.system.model import beside
from neurosee.system.modelled import ModelledPrior
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System


class Form(Enum):
    """Ways to bound the model's remainder. Each is valid, and none is always the tightest."""

    EXPANDED = auto()  # by the mean value theorem
    PLAIN = auto()  # by affine arithmetic, which needs no bound on the slopes
    SERIES = auto()
    LEADING = auto()  # plain, on a smaller set: the state that is half of the action's effect further on is in the box
    RECENTRED = auto()  # the same, with each piece's actions about the one that holds that piece at rest


class Hint(NamedTuple):
    """How a tube can be found. A search chooses it, and any choice is valid."""

    half: np.ndarray  # its box, for the states and then the actions
    scale: np.ndarray  # of each piece of the parameters' region, along each generator: one over a power of two
    form: Form
    parts: np.ndarray | float = 1.0  # as in `Series.image`


class ClosedLoops:
    """For one problem and one equilibrium.

    Attributes:
        room: The largest box: half-widths of the loop's states, then of the actions.
        unit: The range of each of the loop's states.
    """

    def __init__(self, system: System, equilibrium: Equilibrium) -> None:
        self.system, (self.x, self.u) = system, equilibrium
        prior, errors = system.prior, error_bounds(system)
        # Saturation too ends the linear loop.
        to_limit = np.minimum(self.x - system.state_low, system.state_high - self.x)
        states = np.where(system.angles, 0.49 * system.state_range, to_limit - errors.margin - errors.rounding)
        self._to_walls = np.minimum(self.x - errors.walls[0], errors.walls[1] - self.x) - errors.rounding
        self._scatter = errors.padding + errors.scatter + errors.rounding
        self._rounding, overrun = _rounding(system)
        actions = np.minimum(self.u - system.action_low, system.action_high - self.u) + overrun
        self.room = self._pair_room = np.append(states, actions)
        self.unit = system.state_range
        self.region = prior.region
        self._model = prior.step.function if isinstance(prior, ModelledPrior) else _sampled_model(system)
        self._places = np.clip(np.random.default_rng(0).uniform(-2, 2, (256, system.n + system.m)), -1, 1)

    @property
    def proves(self) -> bool:
        """Whether every bound comes from a trace or from the user, and none from samples."""
        system, prior = self.system, self.system.prior
        functions = [system.function(name) for name in ("constraint", "backup") if getattr(system, name)]
        functions += prior.functions().values()
        untraced = any(function.untraced for function in (self._model, *functions))
        return prior.is_one_model and not untraced and not unbounded_error(system)

    @np.errstate(all="ignore")
    def loop(self, controller: Controller, hint: Hint, offsets: np.ndarray) -> ClosedLoop | None:
        """For the region's pieces about these `offsets`. None where something has no bound in the box."""
        if (plant := self.open_loop(offsets, *hint)) is None:
            return None
        command = self.command(controller.gain, box := hint.half[: self.system.n])
        constant = plant.constant.copy()
        constant[..., 0] += plant.b @ command.offset
        varying = np.concatenate([plant.varying, plant.b @ command.loose], 2)
        bounded = self.bounded_outputs(plant, command, command.gain, box)
        return ClosedLoop(plant.a + plant.b @ command.gain, constant, varying, bounded).if_bounded()

    def bounded_outputs(self, plant: OpenLoop, command: Command, gain: np.ndarray, box: np.ndarray) -> BoundedOutputs:
        """`box` is for the loop's states, of which the plant's come first. `gain` is the command's on them all."""
        n, size, pieces = self.system.n, len(box), len(plant.a)
        own, led, (kept, slopes, clearance) = (
            np.eye(n, size),
            np.flatnonzero(plant.lead.any(1)),
            self._allowed(box[:n], plant.displacement),
        )
        lead, nothing = plant.lead[led], np.zeros((pieces, 1))
        outputs, middles, taken, bounds = zip(
            (np.eye(size), nothing * box, 0 * box, np.append(kept, box[n:])),
            (gain, plant.shift, command.not_linear, plant.actions),
            (
                own[led] + lead @ gain,
                plant.middle @ lead.T,
                np.abs(lead) @ (command.not_linear + self._rounding),
                box[led],
            ),
            (slopes @ own, nothing * clearance, 0 * clearance, clearance),
            strict=True,
        )
        sides = np.append(np.arange(size + self.system.m), led)
        return BoundedOutputs(np.vstack(outputs), np.hstack(middles), np.hstack(taken), np.hstack(bounds), sides)

    @remembered
    def open_loop(
        self, offsets: np.ndarray, half: np.ndarray, scale: np.ndarray, form: Form, parts: np.ndarray | float
    ) -> OpenLoop | None:
        """The last four are a `Hint`'s, but `half` is for the plant's states and the actions alone."""
        system, n = self.system, self.system.n
        shift, lead = np.zeros((len(offsets), system.m)), np.zeros((n, system.m))
        if form in (Form.LEADING, Form.RECENTRED):
            lead = self._by_action / 2
        if form is Form.RECENTRED:
            shift = self._rest_shifts(offsets, scale)
        actions = np.minimum(half[n:], self._pair_room[n:] - np.abs(shift).max(0))
        if not (actions > 0).all():
            return None
        # The box bounds the command, and the action is that rounded.
        low = np.maximum(self.u + shift - actions - self._rounding, system.action_low)
        high = np.minimum(self.u + shift + actions + self._rounding, system.action_high)
        middle, reach = (low + high) / 2, (high - low).max(0) / 2
        spans = np.diag(np.append(half[:n], reach))
        spans[:n, n:] = -lead * reach
        sides = self._sides(half[:n], self._model_is_periodic)
        pairs = (np.hstack([np.tile(x, (len(middle), 1)), middle]) for x in sides)
        images = [self._image(pair, spans, offsets, Hint(half, scale, form, parts)) for pair in pairs]
        if any(image is None for image in images):
            return None
        image = joined(list(filter(None, images)), len(half) + len(scale), system.wrap)
        by_state, by_action, by_parameter, remainder = np.split(
            image.generators, np.cumsum([n, system.m, len(scale)]), 2
        )
        a = by_state / half[:n]
        b = by_action / reach + a @ lead
        offset = system.wrap(image.centre, self.x) - self.x + (b @ (self.u - middle)[..., None])[..., 0]
        varying = _fewer(remainder, system.state_range), (image.error + self._scatter)[:, None] * np.eye(n)
        constant = np.concatenate([offset[..., None], by_parameter], 2)
        moved = image.generators - np.pad(spans[:n], ((0, 0), (0, image.generators.shape[2] - len(spans))))
        displacement = np.abs(system.wrap(image.centre, self.x) - self.x) + np.abs(moved).sum(2) + image.error
        held = shift, middle - self.u, actions, lead, displacement.max(0) + self._scatter
        return OpenLoop(a, b, constant, np.concatenate(varying, 2), *held)

    def _rest_shifts(self, offsets: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """What each piece adds to the action at rest, by least squares. Any values would do for the proof."""
        system, values = self.system, self.region.pieces(offsets, scale)[0]
        moved = self._model(beside(np.tile(np.append(self.x, self.u), (len(values), 1)), values))
        undoing = np.linalg.pinv(self._by_action / system.state_range[:, None]) / system.state_range
        return (self.x - system.wrap(moved, self.x)) @ undoing.T

    @cached_property
    def _by_action(self) -> np.ndarray:
        slopes = self._model.jacobian(np.concatenate([self.x, self.u, self.region.centre])[None])[0]
        return np.nan_to_num(slopes[:, self.system.n :], posinf=0, neginf=0)

    def command(self, gain: np.ndarray | None, half: np.ndarray) -> Command:
        """The LQR's with this gain, or else the user's backup's, over the box of what it is given."""
        if gain is not None:  # an LQR takes each angle's offset from the equilibrium, which is under half a period
            return Command(gain, 0 * self.u, np.diag(self._rounding), 0 * self.u)
        backup, sides = self.system.function("backup"), self._sides(half, self._backup_is_periodic)
        commands = [backup.enclose(x[None], np.diag(half)[None], feedback=True) for x in sides]
        form = joined(commands, len(half), lambda command, near: command)
        linear, loose = np.split(form.generators[0], [len(half)], 1)
        offset, error = form.centre[0] - self.u, form.error[0]
        not_linear = np.abs(offset) + np.abs(loose).sum(1) + error
        return Command(linear / half, offset, np.hstack([loose, np.diag(error + self._rounding)]), not_linear)

    @cached_property
    def series(self) -> Series | None:
        if not self.system.prior.is_one_model or self._model.untraced or self._model.is_long:
            return None
        prior = self.system.modelled
        error = prior.width.usual + prior.step.error + self._scatter
        return Series(self._model, self.region, np.append(self.x, self.u), self._pair_room, error)

    def _sides(self, half: np.ndarray, periodic: np.ndarray | bool = False) -> np.ndarray:
        """The box's middle, and its copies across each wrap-around that it crosses.

        A function sees an angle within its limits, so it must be bounded about each copy, unless it is `periodic`.
        """
        system, turning = self.system, self.system.angles & ~np.asarray(periodic)
        below, above = turning & (self.x - half < system.state_low), turning & (self.x + half >= system.state_high)
        turns = [[0, *[1] * int(under), *[-1] * int(over)] for under, over in zip(below, above, strict=True)]
        return self.x + system.state_range * np.array(list(product(*turns)))

    @cached_property
    def _model_is_periodic(self) -> np.ndarray:
        periodic = self._periodic(self._model, self.system.periods)
        half_width = self.system.prior.functions().get("half_width")
        return periodic if half_width is None else periodic & self._periodic(half_width, 0.0)

    @cached_property
    def _backup_is_periodic(self) -> np.ndarray:
        return self._periodic(self.system.function("backup"), 0.0)

    def _periodic(self, function: Function, output_periods: np.ndarray | float) -> np.ndarray:
        periodic, periods = np.zeros(self.system.n, bool), self.system.state_range
        for axis in np.flatnonzero(self.system.angles & (function.untraced is None)).tolist():
            periodic[axis] = is_periodic(function.tape, axis, periods[axis], output_periods)
        return periodic

    def _image(self, centre: np.ndarray, pairs: np.ndarray, offsets: np.ndarray, hint: Hint) -> Zonotopes | None:
        """The next state for each piece, from its own centre plus the generators `pairs`: a box, unless it leads."""
        prior, n, half, (_, scale, form, parts) = self.system.prior, self.system.n, np.diag(pairs), hint
        values, spans = self.region.pieces(offsets, scale)
        z = beside(centre, values)
        if form is Form.SERIES:
            at_rest = (np.abs(centre - np.append(self.x, self.u)) <= 1e-12 * self._pair_room).all()
            if not at_rest or self.series is None or (image := self.series.image(half, offsets, scale, parts)) is None:
                return None
        elif form is Form.EXPANDED:
            image = self._model.expand(z, half, spans)
        else:
            image = self._model.enclose(z, block_diag(pairs, spans)[None], feedback=True)
        if prior.is_one_model:
            error = self.system.modelled.width.within(centre, pairs[None]) + self.system.modelled.step.error
            return Zonotopes(image.centre, image.generators, image.error + error)
        pairs = centre[0] + half * self._places  # such a prior has one piece, and nothing is proved of it
        nominal, low, high = prior.predict(pairs[:, :n], pairs[:, n:])
        widths = np.maximum(high - nominal, nominal - low)
        return Zonotopes(image.centre, image.generators, image.error + widths.max(0) + 0.1 * np.ptp(widths, axis=0))

    @remembered
    def _allowed(self, half: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A box within this one, and rows and bounds as `_constraints` gives, for the two samples of an allowed step.

        Both are convex, so in continuous time they hold the chord, and need only a margin for the way off it. A state
        that overshoots little is near some point of the chord, from which the others are within their displacements,
        which `moved` bounds.
        """
        if (paths := path_bounds(self.system)) is None:
            return half, *self._constraints(half)
        bow, overshoot = paths.at(moved)
        beyond = np.minimum(bow, overshoot)
        half = np.minimum(half, self._to_walls - beyond)
        slopes, clearance = self._constraints(np.maximum(half, 0) + beyond)
        by_bows = np.abs(slopes) @ np.minimum(bow, moved + overshoot)
        by_one_state = np.abs(slopes) @ (moved + overshoot) - (np.abs(slopes) * moved).max(1)
        return half, slopes, clearance - np.minimum(by_bows, by_one_state)

    def _constraints(self, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows H and bounds b, such that every true state behind a reading in the box with |H d| <= b is allowed."""
        system = self.system
        if system.constraint is None:
            return np.empty((0, system.n)), np.empty(0)
        reach = half + error_bounds(system).margin + error_bounds(system).rounding
        image = system.function("constraint").enclose(self._sides(reach), np.diag(reach)[None])
        slopes = (image.generators / reach).reshape(-1, system.n)
        return slopes, -(image.centre + image.error).ravel() - np.abs(slopes) @ (reach - half)


def joined(images: list[Zonotopes], shared: int, nearest: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Zonotopes:
    """One form that holds them all, in the first `shared` generators. `nearest` brings a centre near another."""
    if len(images) == 1:
        return images[0]
    centres = np.array([nearest(image.centre, images[0].centre) for image in images])
    slopes = np.array([image.generators[..., :shared] for image in images])
    own = np.array([np.abs(image.generators[..., shared:]).sum(2) + image.error for image in images])
    apart = np.abs(centres - centres.mean(0)) + np.abs(slopes - slopes.mean(0)).sum(3)
    return Zonotopes(centres.mean(0), slopes.mean(0), (own + apart).max(0))


def _rounding(system: System) -> tuple[np.ndarray, np.ndarray]:
    """How far the nearest action can lie from a command, and how far beyond the limits a command may go for that."""
    if system.actions is None:
        return np.zeros(system.m), np.zeros(system.m)
    levels = [np.unique(column) for column in system.actions.T]
    if np.prod([len(level) for level in levels]) == len(np.unique(system.actions, axis=0)):
        gap = np.array([np.diff(level).max() / 2 for level in levels])
        return gap, gap
    # The distance to the nearest action changes no faster than the command, so tiles bound it.
    places, half = tiles(np.ones(system.m), 1024)
    commands = system.action_low + system.action_range * (places + 1) / 2
    distance = np.linalg.norm((system.nearest_action(commands) - commands) / system.action_range, axis=1).max()
    return min(distance + np.linalg.norm(half) / 2, 1) * system.action_range, np.zeros(system.m)


def _fewer(generators: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """At most 5 n generators whose zonotope holds that of the given ones: the largest, and a box about the rest."""
    kept = 4 * len(unit)
    if generators.shape[2] <= kept + len(unit) or not np.isfinite(generators).all():
        return generators
    ordered = generators[..., np.argsort(-(np.abs(generators) / unit[:, None]).sum((0, 1)))]
    axes, along = principal_axes(ordered[..., kept:])
    return np.concatenate([ordered[..., :kept], axes * np.abs(along).sum(2)[:, None]], 2)


def _sampled_model(system: System) -> Function:
    def nominal(z: np.ndarray) -> np.ndarray:
        return system.prior.nominal(z[:, : system.n], z[:, system.n :])

    def untraceable(z: casadi.SX) -> casadi.SX:
        raise TypeError("the prior has no model to trace")

    return Function(nominal, untraceable, np.hstack(system.probe()), system.n + system.m, row_wise=False)
