"""The closed loop in a box about its equilibrium, as a linear system with bounded errors."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import product

import casadi
import numpy as np
from scipy.linalg import block_diag

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.obstacles import unbounded_error
from neurosee.proof.terminal.series import Series
from neurosee.sets.affine import Zonotopes, principal_axes
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.periods import is_periodic
from neurosee.sets.tiles import tiles
from neurosee.system.function import Function
from neurosee.system.given import NominalPrior
from neurosee.system.model import beside
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.safe_start import Equilibrium


class Form(Enum):
    """Ways to bound the model's remainder. Each is valid, and none is always the tightest."""

    EXPANDED = auto()
    PLAIN = auto()
    SERIES = auto()


@dataclass(frozen=True)
class ClosedLoop:
    """d' = a d + constant ξ + varying e, while |outputs @ d| + taken <= bounds. The first three are stacks, by piece.

    The outputs are the states, the backup's command and the constraints. The first `boxed` are the box.
    """

    a: np.ndarray
    constant: np.ndarray
    varying: np.ndarray
    outputs: np.ndarray
    taken: np.ndarray
    bounds: np.ndarray
    boxed: int


class ClosedLoops:
    """For one problem and one equilibrium. `room` is the largest box: half-widths of the states, then the actions."""

    def __init__(self, problem: Problem, equilibrium: Equilibrium) -> None:
        self.problem, (self.x, self.u) = problem, equilibrium
        prior, errors = problem.prior, error_bounds(problem)
        # Saturation too ends the linear loop.
        to_limit = np.minimum(self.x - problem.state_low, problem.state_high - self.x)
        states = np.where(problem.angles, 0.49 * problem.state_range, to_limit - errors.noise - errors.rounding)
        self._scatter = errors.padding + errors.scatter + errors.rounding
        self._rounding, overrun = _rounding(problem)
        actions = np.minimum(self.u - problem.action_low, problem.action_high - self.u) + overrun
        self.room = np.append(states, actions)
        values = prior.values if isinstance(prior, ModelledPrior) else np.empty(0)
        self.region = prior.region if isinstance(prior, ParametricPrior) else ParameterSet.box(values, values)
        self._model = prior.step.function if isinstance(prior, ModelledPrior) else _sampled_model(problem)
        self._places = np.clip(np.random.default_rng(0).uniform(-2, 2, (256, problem.n + problem.m)), -1, 1)

    @property
    def proves(self) -> bool:
        """Whether every bound comes from a trace or from the user, and none from samples."""
        problem, prior = self.problem, self.problem.prior
        functions = [problem.function(name) for name in ("constraint", "backup") if getattr(problem, name)]
        even = isinstance(prior, ParametricPrior) or (isinstance(prior, NominalPrior) and prior.even)
        return (
            even
            and not unbounded_error(problem)
            and not any(function.untraced for function in (self._model, *functions))
        )

    @np.errstate(all="ignore")
    def loop(
        self, gain: np.ndarray | None, half: np.ndarray, offsets: np.ndarray, scale: np.ndarray, form: Form
    ) -> ClosedLoop | None:
        """Under the LQR with this gain, or else the user's backup, for the region's pieces at offsets ± scale.

        None where something has no bound in the box.
        """
        problem, n = self.problem, self.problem.n
        command = self._command(gain, half[:n])
        gain, loose = command.generators[0, :, :n] / half[:n], command.generators[0, :, n:]
        # The box bounds the command, and the action is that rounded.
        low = np.maximum(self.u - half[n:] - self._rounding, problem.action_low)
        high = np.minimum(self.u + half[n:] + self._rounding, problem.action_high)
        middle, reach = (low + high) / 2, (high - low) / 2
        sides = self._sides(half[:n], self._model_is_periodic)
        images = [self._image(np.append(x, middle), np.append(half[:n], reach), offsets, scale, form) for x in sides]
        if any(image is None for image in images):
            return None
        image = _joined(list(filter(None, images)), len(half) + len(scale), problem.wrap)
        by_state, by_action, by_parameter, remainder = np.split(
            image.generators, np.cumsum([n, problem.m, len(scale)]), 2
        )
        b = by_action / reach
        offset = problem.wrap(image.centre, self.x) - self.x + b @ (command.centre[0] - middle)
        varying = [
            _fewer(remainder, problem.state_range),
            b @ np.hstack([loose, np.diag(command.error[0] + self._rounding)]),
            (image.error + self._scatter)[:, None] * np.eye(n),
        ]
        slopes, clearance = self._constraints(half[:n])
        not_linear = np.abs(command.centre[0] - self.u) + np.abs(loose).sum(1) + command.error[0]
        loop = ClosedLoop(
            a=by_state / half[:n] + b @ gain,
            constant=np.concatenate([offset[..., None], by_parameter], 2),
            varying=np.concatenate(varying, 2),
            outputs=np.vstack([np.eye(n), gain, slopes]),
            taken=np.concatenate([np.zeros(n), not_linear, 0 * clearance]),
            bounds=np.append(half, clearance),
            boxed=len(half),
        )
        return loop if all(np.isfinite(part).all() for part in vars(loop).values()) and loop.bounds.min() > 0 else None

    @cached_property
    def _series(self) -> Series | None:
        prior = self.problem.prior
        if not isinstance(prior, ParametricPrior) or self._model.untraced:
            return None
        error = prior.half_width + prior.step.error + self._scatter
        return Series(self._model, self.region, np.append(self.x, self.u), self.room, error)

    def _command(self, gain: np.ndarray | None, half: np.ndarray) -> Zonotopes:
        """The backup's action over the box, before it is rounded."""
        if gain is not None:  # an LQR takes each angle's offset from the equilibrium, which is under half a period
            return Zonotopes(self.u[None], (gain * half)[None], 0 * self.u[None])
        backup, sides = self.problem.function("backup"), self._sides(half, self._backup_is_periodic)
        commands = [backup.enclose(x[None], np.diag(half)[None], feedback=True) for x in sides]
        return _joined(commands, len(half), lambda command, near: command)

    def _sides(self, half: np.ndarray, periodic: np.ndarray | bool = False) -> np.ndarray:
        """The box's middle, and its copies across each wrap-around that it crosses.

        A function sees an angle within its limits, so it must be bounded about each copy, unless it is `periodic`.
        """
        problem, turning = self.problem, self.problem.angles & ~np.asarray(periodic)
        below, above = turning & (self.x - half < problem.state_low), turning & (self.x + half >= problem.state_high)
        turns = [[0, *[1] * int(under), *[-1] * int(over)] for under, over in zip(below, above, strict=True)]
        return self.x + problem.state_range * np.array(list(product(*turns)))

    @cached_property
    def _model_is_periodic(self) -> np.ndarray:
        return self._periodic(self._model, self.problem.state_range * self.problem.angles)

    @cached_property
    def _backup_is_periodic(self) -> np.ndarray:
        return self._periodic(self.problem.function("backup"), 0.0)

    def _periodic(self, function: Function, output_periods: np.ndarray | float) -> np.ndarray:
        periodic, periods = np.zeros(self.problem.n, bool), self.problem.state_range
        for axis in np.flatnonzero(self.problem.angles & (function.untraced is None)).tolist():
            periodic[axis] = is_periodic(function.tape, axis, periods[axis], output_periods)
        return periodic

    def _image(
        self, centre: np.ndarray, half: np.ndarray, offsets: np.ndarray, scale: np.ndarray, form: Form
    ) -> Zonotopes | None:
        """The next state from the pairs centre ± half, for each piece."""
        prior, n = self.problem.prior, self.problem.n
        values, spans = self.region.pieces(offsets, scale)
        z = beside(np.tile(centre, (len(values), 1)), values)
        if form is Form.SERIES:
            at_rest = (np.abs(centre - np.append(self.x, self.u)) <= 1e-12 * self.room).all()
            if not at_rest or self._series is None or (image := self._series.image(half, offsets, scale)) is None:
                return None
        elif form is Form.EXPANDED:
            image = self._model.expand(z, half, spans)
        else:
            image = self._model.enclose(z, block_diag(np.diag(half), spans)[None], feedback=True)
        if isinstance(prior, ParametricPrior):
            return Zonotopes(image.centre, image.generators, image.error + prior.half_width + prior.step.error)
        pairs = centre + half * self._places
        nominal, low, high = prior.predict(pairs[:, :n], pairs[:, n:])
        widths = np.maximum(high - nominal, nominal - low)
        return Zonotopes(image.centre, image.generators, image.error + widths.max(0) + 0.1 * np.ptp(widths, axis=0))

    def _constraints(self, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows H and bounds b, such that every true state behind a reading in the box with |H d| <= b is allowed."""
        problem = self.problem
        if problem.constraint is None:
            return np.empty((0, problem.n)), np.empty(0)
        reach = half + error_bounds(problem).noise + error_bounds(problem).rounding
        image = problem.function("constraint").enclose(self._sides(reach), np.diag(reach)[None])
        slopes = (image.generators / reach).reshape(-1, problem.n)
        return slopes, -(image.centre + image.error).ravel() - np.abs(slopes) @ (reach - half)


def _joined(images: list[Zonotopes], shared: int, nearest: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Zonotopes:
    """One form that holds them all, in the first `shared` generators. `nearest` brings a centre near another."""
    if len(images) == 1:
        return images[0]
    centres = np.array([nearest(image.centre, images[0].centre) for image in images])
    slopes = np.array([image.generators[..., :shared] for image in images])
    own = np.array([np.abs(image.generators[..., shared:]).sum(2) + image.error for image in images])
    apart = np.abs(centres - centres.mean(0)) + np.abs(slopes - slopes.mean(0)).sum(3)
    return Zonotopes(centres.mean(0), slopes.mean(0), (own + apart).max(0))


def _rounding(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """How far the nearest action can lie from a command, and how far beyond the limits a command may go for that."""
    if problem.actions is None:
        return np.zeros(problem.m), np.zeros(problem.m)
    levels = [np.unique(column) for column in problem.actions.T]
    if np.prod([len(level) for level in levels]) == len(np.unique(problem.actions, axis=0)):
        gap = np.array([np.diff(level).max() / 2 for level in levels])
        return gap, gap
    # The distance to the nearest action changes no faster than the command, so tiles bound it.
    places, half = tiles(np.ones(problem.m), 1024)
    commands = problem.action_low + problem.action_range * (places + 1) / 2
    distance = np.linalg.norm((problem.nearest_action(commands) - commands) / problem.action_range, axis=1).max()
    return min(distance + np.linalg.norm(half) / 2, 1) * problem.action_range, np.zeros(problem.m)


def _fewer(generators: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """At most 5 n generators whose zonotope holds that of the given ones: the largest, and a box about the rest."""
    kept = 4 * len(unit)
    if generators.shape[2] <= kept + len(unit) or not np.isfinite(generators).all():
        return generators
    ordered = generators[..., np.argsort(-(np.abs(generators) / unit[:, None]).sum((0, 1)))]
    axes, along = principal_axes(ordered[..., kept:])
    return np.concatenate([ordered[..., :kept], axes * np.abs(along).sum(2)[:, None]], 2)


def _sampled_model(problem: Problem) -> Function:
    def nominal(z: np.ndarray) -> np.ndarray:
        return problem.prior.nominal(z[:, : problem.n], z[:, problem.n :])

    def untraceable(z: casadi.SX) -> casadi.SX:
        raise TypeError("the prior has no model to trace")

    return Function(nominal, untraceable, np.hstack(problem.probe()), problem.n + problem.m, row_wise=False)
