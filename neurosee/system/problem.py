"""What the user has before exploring: limits, a constraint, a prior, and whatever else there is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import Model, StateFunction, batch, magnitudes, numbers, show, wrap
from neurosee.base.pickling import Picklable
from neurosee.errors import InputError, TooLargeError
from neurosee.sets.periods import slopes_along
from neurosee.sets.tape import Tape
from neurosee.system.actuator import Actuator
from neurosee.system.batched import Batched
from neurosee.system.function import Function
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.modelled import ModelledPrior
from neurosee.system.named_values import NamedValues
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends, Prior
from neurosee.system.scene import Scene, checked_scene, flat_scene
from neurosee.system.sensor import Readout, Sensor
from neurosee.system.signals import Signal, checked_signals, measured
from neurosee.system.workspace import checked_workspace, default_workspace, needs_workspace

MAX_STATES, MAX_ACTIONS, MAX_DISCRETE_ACTIONS = 64, 32, 1024
TRIAL_ROWS = 509  # for a first call of a function: a prime, so that no mix-up of axes gives the right shape by chance
_ENDLESS = 1e5


@dataclass(frozen=True)
class FamilyGeometry:
    """What solvers are told of a safe start that is a family of equilibria."""

    scale: np.ndarray  # each state's range; but for a position that may rest anywhere, about its stopping distance
    held: np.ndarray  # the states that a vehicle leaves as they are when it stops
    to_nearest: np.ndarray  # (n, n): from an offset from any equilibrium to that from the nearest


class Problem(Picklable):
    """A system with n states and m actions, as far as the user can state it. Functions take batches, or one row.

    Args:
        state_limits: (low, high) for each state. Leaving them is a violation, but for `angles` and `clamped`. Either
            may be infinite.
        prior: Bounds on the next state.
        lipschitz: How fast the dynamics, or their residual from the prior's model, can change. With it, an observation
            teaches about its neighbours.
        action_limits: (low, high) for each action.
        actions: In place of limits, the allowed actions, one a row.
        disturbance: For each state, a bound on an additive disturbance. It may vary at every step, and is not learned.
        operating_point: The equilibrium about which the terminal set is found.
        safe_start: The terminal set, where `s(x)` is at most zero. From it, `backup` is safe for ever.
        backup: The backup controller `u(x)`, shape (batch, m). Whichever of these two is left out is found.
        constraint: `h(x)`, shape (batch,) or (batch, k); every entry is at most zero where the state is allowed.
        constraint_slope: Weights w, shape (n,) or (k, n), with `|h(a) - h(b)| <= |w * (a - b)|`, in place of a trace.
        angles: Indices of the states that wrap from their upper limit to their lower one.
        clamped: Indices of the states that saturate at their limits.
        noise: A bound on the error of each state's reading.
        state_names: Labels for pictures, with units.
        action_names: The same for the actions.
        delay: The whole steps from a command to its effect. The prior's model takes the action that has effect.
        action_change: For each action, the most that a command may differ from the one before.
        pair_constraint: `h(x, u)`, as `constraint`, but of a state and the action that has effect in it.
        sensor: What is read, where that is not the whole state. Plants, explorers and guards then deal in readings.
        initial: With a sensor, (low, high) for each state: where the plant may be at a reset. It is needed unless one
            reading fixes every state.
        signals: A `Signal` for each value that the world moves. The model and `constraint` take them by name.
        scene: Values that `constraint` takes by name, as they are in exploration. A guard can be given others.
        workspace: (low, high) for each state: the box over which the zone is learned and measured. By default it is
            the limits, with an extent that is found from the model where one is missing.

    Attributes:
        state_low: The workspace's low ends, as `state_high` are its high ones.
    """

    def __init__(
        self,
        *,
        state_limits: ArrayLike,
        prior: Prior,
        lipschitz: Lipschitz | None = None,
        action_limits: ArrayLike | None = None,
        actions: ArrayLike | None = None,
        disturbance: ArrayLike = 0.0,
        operating_point: ArrayLike | None = None,
        safe_start: StateFunction | None = None,
        backup: StateFunction | None = None,
        constraint: StateFunction | None = None,
        constraint_slope: ArrayLike | None = None,
        angles: Sequence[int] = (),
        clamped: Sequence[int] = (),
        noise: ArrayLike = 0.0,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        delay: int = 0,
        action_change: ArrayLike | None = None,
        pair_constraint: Model | None = None,
        sensor: Sensor | None = None,
        initial: ArrayLike | None = None,
        signals: Mapping[str, Signal] | None = None,
        scene: Mapping[str, ArrayLike] | None = None,
        workspace: ArrayLike | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        if (action_limits is None) == (actions is None):
            raise InputError("give either action_limits or, for discrete actions, actions")
        if safe_start is not None and backup is None:
            raise InputError("safe_start and backup go together: give both, or backup alone, or neither")
        if not isinstance(prior, Prior):
            raise InputError("prior must be a Prior, such as ParametricPrior(model, ranges, half_width)")
        if not isinstance(lipschitz, Lipschitz | None):
            raise InputError("lipschitz must be a Lipschitz, such as Lipschitz(0.5)")
        self._limits = _limits(state_limits, "state_limits", finite=False)
        self.actions = None if actions is None else _action_table(actions)
        if self.actions is not None:
            action_limits = np.stack([self.actions.min(0), self.actions.max(0)], 1)
        self.action_low, self.action_high = _limits(action_limits, "action_limits")
        self.n, self.m = len(self._limits[0]), len(self.action_low)
        if self.n > MAX_STATES or self.m > MAX_ACTIONS:
            raise TooLargeError(f"a problem may have {MAX_STATES} states and {MAX_ACTIONS} actions at most")
        if actions is not None and action_change is not None:
            raise InputError("action_change needs action_limits: it cannot go with discrete actions")
        if pair_constraint is not None and not callable(pair_constraint):
            raise InputError(f"pair_constraint must be a function of (x, u), not {type(pair_constraint).__name__}")
        self.actuator = Actuator.checked(delay, action_change, self.action_low, self.action_high)
        self.pair_function = None if pair_constraint is None else Batched(pair_constraint)
        self._outer: Problem | None = None
        self._stated: Problem | None = None
        self._family: FamilyGeometry | None = None
        self._margin: np.ndarray | float = 0.0  # by which states keep their limits and constraints, beside `noise`
        self.lipschitz = lipschitz
        self.weights = np.zeros((self.n, self.n + self.m)) if lipschitz is None else lipschitz.matrix(self.n, self.m)
        self.signals, self.scene = checked_signals(signals), checked_scene(scene)
        if self.signals and lipschitz is not None:
            raise InputError("a Lipschitz bound is for a plant that does not change: it cannot go with signals")
        functions = {name: (self._arguments[name], 1) for name in ("constraint", "safe_start", "backup")}
        functions["pair_constraint"] = pair_constraint, 2
        self._named = NamedValues.checked(self.signals, self.scene, prior, functions)
        self._prior = self._named.with_ranges(prior)
        self.safe_start, self.backup, self.constraint = safe_start, backup, self._named.bound(constraint)
        self.operating_point = None if operating_point is None else numbers(operating_point, "operating_point").ravel()
        if self.operating_point is not None and len(self.operating_point) != self.n:
            raise InputError(f"operating_point must be one state, {self.n} numbers, got {show(self.operating_point)}")
        self.disturbance = magnitudes(disturbance, (self.n,), "disturbance")
        self.constraint_slope = None
        if constraint_slope is not None:
            rows = np.shape(constraint_slope)[0] if np.ndim(constraint_slope) == 2 else 1
            self.constraint_slope = magnitudes(constraint_slope, (rows, self.n), "constraint_slope")
        self.angles, self.clamped = _mask(angles, self.n, "angles"), _mask(clamped, self.n, "clamped")
        if (self.angles & self.clamped).any():
            raise InputError("a state cannot be in both angles and clamped")
        self._workspace_is_found = workspace is None and needs_workspace(self._limits)
        self.state_low, self.state_high = self._workspace(workspace)
        self.noise = magnitudes(noise, (self.n,), "noise")
        if not isinstance(sensor, Sensor | None):
            raise InputError("sensor must be a Sensor, such as Sensor([0], noise=1e-4)")
        if sensor is not None and self.noise.any():
            raise InputError("noise is for a state that is read whole: with a sensor, give it as Sensor(..., noise=)")
        self.sensor, self.initial = sensor, None if initial is None else self._checked_initial(initial)
        self.state_names = _names(state_names, self.n, "x", "state_names")
        self.action_names = _names(action_names, self.m, "u", "action_names")
        self.state_range, self.action_range = self.state_high - self.state_low, self.action_high - self.action_low
        self.walled = ~(self.angles | self.clamped)
        self._functions: dict[str, Function] = {}
        self._wraps, self._clamps = bool(self.angles.any()), bool(self.clamped.any())
        self._stops = np.where(self.clamped, self._limits[0], -np.inf), np.where(self.clamped, self._limits[1], np.inf)

    def _workspace(self, given: ArrayLike | None) -> Ends:
        if (self.angles & np.isinf(self._limits).any(0)).any():
            raise InputError("an angle's limits are its period, so they must be finite")
        if given is not None:
            return checked_workspace(given, self._limits, self.angles)
        if not self._workspace_is_found:
            return self._limits
        actions = self.action_low, self.action_high
        return default_workspace(self._limits, self._prior, actions, self.clamped, self.angles, self.operating_point)

    def _checked_initial(self, initial: ArrayLike) -> np.ndarray:
        ends = batch(initial, 2, "initial, a (low, high) pair for each state,", finite=False)
        if len(ends) != self.n or not (ends[:, 0] <= ends[:, 1]).all():
            raise InputError(f"initial needs low <= high for each of the {self.n} states, got {ends.tolist()}")
        if (outside := ((ends[:, 1] < self._limits[0]) | (ends[:, 0] > self._limits[1])) & ~self.angles).any():
            raise InputError(f"initial lies outside the limits of state {outside.argmax()}: {ends.tolist()}")
        return ends

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        keeps_workspace = self._workspace_is_found and not changes.keys() & {"state_limits", "workspace"}
        kept = {"workspace": self.workspace if keeps_workspace else None} if self._workspace_is_found else {}
        changed = Problem(**{**self._arguments, **kept, **changes})
        changed._outer, changed._stated, changed._margin = self._outer, self._stated, self._margin
        changed._family = self._family
        changed._workspace_is_found |= keeps_workspace
        return changed

    @property
    def workspace(self) -> np.ndarray:
        """(low, high) for each state."""
        return np.column_stack([self.state_low, self.state_high])

    @property
    def stated(self) -> "Problem":
        """The user's own problem, whatever states have been added to it."""
        return self.outer._stated or self.outer

    @property
    def scale(self) -> np.ndarray:
        """As in `FamilyGeometry`."""
        return self.state_range if self._family is None else self._family.scale

    @cached_property
    def covered(self) -> Ends:
        """The states that proofs cover. Bounds on the model are worked out for the workspace, so they hold beyond
        it only along a state that nothing reads: there as far as its limits, or `_ENDLESS` workspaces."""
        beyond = (self._limits[0] < self.state_low) | (self.state_high < self._limits[1])
        unread = np.array([beyond[axis] and self.is_invariant(row) for axis, row in enumerate(np.eye(self.n))])
        reach = _ENDLESS * self.state_range * unread
        return np.maximum(self.state_low - reach, self._limits[0]), np.minimum(self.state_high + reach, self._limits[1])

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

    @property
    def augmented(self) -> bool:
        """Whether solvers are given a problem with more states in its place."""
        return bool(self.actuator.kept or self.pair_function)

    @property
    def outer(self) -> "Problem":
        """The problem without the states of an actuator, if this one stands in for it; else itself."""
        return self._outer or self

    @property
    def reading_size(self) -> int:
        """How many numbers a plant gives at each step."""
        return self.n if self.sensor is None else self.readout.size

    @cached_property
    def readout(self) -> Readout:
        assert self.sensor is not None
        return Readout.of(self.sensor, self.probe(TRIAL_ROWS)[0], self.state_range * self.angles, self.state_names)

    @cached_property
    def prior(self) -> Prior:
        return self._ready(self._prior)

    def _ready(self, prior: Prior) -> Prior:
        if prior.sizes not in ((None, None), (self.n, self.m)):
            raise InputError(f"the prior has {prior.sizes} states and actions, and the problem {self.n, self.m}")
        x, u = self.probe(TRIAL_ROWS)
        outer = np.arange(len(x))[:, None] % 3 == 0  # errors are largest at the limits, where few uniform pairs lie
        x = np.where(outer, np.where(x > self.state_low + self.state_range / 2, self.state_high, self.state_low), x)
        u = np.where(outer, np.where(u > self.action_low + self.action_range / 2, self.action_high, self.action_low), u)
        return prior.over(x, self.nearest_action(u))

    @property
    def by_parameters(self) -> bool:
        """Whether what is learned, if anything, holds everywhere at once, and does not spread from step to step."""
        return self.lipschitz is None or isinstance(self._prior, ParametricPrior)

    def function(self, name: str) -> Function:
        """The user's "constraint", "safe_start" or "backup", with its trace."""
        if name not in self._functions:
            self._functions[name] = Function.of(Batched(getattr(self, name)), self.probe(TRIAL_ROWS)[0])
        return self._functions[name]

    @cached_property
    def open_constraint(self) -> Function:
        """The constraint as a function of the state, of the signals that it takes, and of the scene."""
        spread = 0.1 * float(np.median(self.state_range))
        return self._named.constraint_function(self._arguments["constraint"], self.probe(TRIAL_ROWS)[0], spread)

    @cached_property
    def constrained(self) -> np.ndarray:
        """The states that the constraint reads, under any scene."""
        if self.constraint is None:
            return np.zeros(self.n, bool)
        read, stated = np.array([self.function("constraint").reads(state) for state in range(self.n)]), self.stated
        if stated.scene:
            read[: stated.n] |= [stated.open_constraint.reads(state) for state in range(stated.n)]
            read[stated.n : self.outer.n] |= np.isin(list(measured(stated.signals)), stated._named.in_constraint)
        return read

    def evaluate(self, name: str, x: np.ndarray) -> np.ndarray:
        """The same on these states, shape (batch, k): by the user's own code, unless its trace is far quicker."""
        function = self.function(name)
        if function.row_wise or (name == "constraint" and self.stated.scene):
            return function(x)
        return np.asarray(getattr(self, name)(x), float).reshape(len(x), -1)

    def clamp(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self._stops[0]), self._stops[1]) if self._clamps else x

    def wrap(self, x: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """`x` with its angles inside their limits, or as close as can be to those of `near`."""
        if not self._wraps:
            return x
        near = self.state_low + self.state_range / 2 if near is None else near
        return np.where(self.angles, near + wrap(x - near, self.state_range), x)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        """The user's constraints, shape (batch, k); k is 0 without any."""
        if self.constraint is None or not len(x):
            return np.empty((len(x), 0))
        return self.evaluate("constraint", x)

    def pair_constraints(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The same for `pair_constraint`."""
        if self.pair_function is None:
            return np.empty((len(x), 0))
        return np.asarray(self.pair_function(x.copy(), u.copy()), float).reshape(len(x), -1)

    def constraint_rise(self, x: np.ndarray, half: np.ndarray) -> np.ndarray:
        """How much larger each constraint can be anywhere in x ± half, by the given slope or else the trace."""
        if self.constraint_slope is not None:
            return np.linalg.norm(self.constraint_slope * half, axis=1)[None]
        return np.empty((len(x), 0)) if self.constraint is None else self.function("constraint").drift(x, half)

    def violated(self, x: np.ndarray) -> np.ndarray:
        outside = ((x < self._limits[0]) | (x > self._limits[1])) & self.walled
        broken, real = outside.any(1), np.isfinite(x).all(1)
        if self.constraint is not None and (real := real & ~broken).any():
            broken[real] = ~(self.constraints(self.wrap(x[real])) <= 0).all(1)  # a constraint that is NaN is not kept
        return broken

    def blocked(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        """Whether each state breaks the constraint under this scene, in place of the stated one."""
        stated, order = self.stated, list(measured(self.stated.signals))
        taken = [*range(stated.n), *(stated.n + order.index(name) for name in stated._named.in_constraint)]
        values = stated.open_constraint(np.hstack([self.wrap(x)[:, taken], np.tile(flat_scene(scene), (len(x), 1))]))
        return ~np.all(values <= 0, axis=1)

    def read_violated(self, reading: np.ndarray) -> bool:
        """Whether this one reading shows a violation. Through a sensor, only a state that is read can show one."""
        if self.sensor is None:
            return bool(self.violated(reading[None])[0])
        readout, direct = self.readout, self.readout.state >= 0
        state, value, error = readout.state[direct], reading[direct], readout.bound[direct]
        outside = (value + error < self._limits[0][state]) | (value - error > self._limits[1][state])
        return bool((outside & self.walled[state] & np.isfinite(value)).any())

    def nearest_action(self, u: np.ndarray) -> np.ndarray:
        if self.actions is None:
            return np.minimum(np.maximum(u, self.action_low), self.action_high)
        return self.actions[(((u[:, None] - self.actions) / self.action_range) ** 2).sum(2).argmin(1)]

    def action_grid(self, count: int) -> np.ndarray:
        """The discrete actions; else about `count` actions spread over the limits, the extremes among them."""
        if self.actions is not None:
            return self.actions
        if self.m > 4:
            shares = (np.concatenate([np.eye(self.m), -np.eye(self.m), np.zeros((1, self.m))]) + 1) / 2
        else:
            side = max(3, round(count ** (1 / self.m)) | 1)
            shares = np.array(list(product(np.linspace(0, 1, side), repeat=self.m)))
        return self.nearest_action(self.action_low + shares * self.action_range)

    def sample_states(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.state_low, self.state_high, (count, self.n))

    def sample_actions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.actions is not None:
            return self.actions[rng.integers(len(self.actions), size=count)]
        return rng.uniform(self.action_low, self.action_high, (count, self.m))

    def probe(self, count: int = 512) -> tuple[np.ndarray, np.ndarray]:
        """The same pairs at every call, spread over the box."""
        rng = np.random.default_rng(0)
        return self.sample_states(rng, count), self.sample_actions(rng, count)

    @cached_property
    def residual_of(self) -> Prior | None:
        """The prior whose model the Lipschitz bound is taken about; None if it is on the dynamics."""
        if self.lipschitz is not None and self.lipschitz.of == "dynamics":
            return None
        return (
            self.prior
            if self.lipschitz is None or not self.lipschitz.baseline
            else self._ready(self.lipschitz.baseline)
        )

    def baseline(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.zeros_like(x) if self.residual_of is None else self.residual_of.nominal(x, u)

    def baseline_ends(self, x: np.ndarray, u: np.ndarray, nominal: np.ndarray | None = None) -> Ends:
        """Bounds on that model, whose parameters may be uncertain. `nominal` is the prior's, if it is at hand."""
        if self.residual_of is None:
            return np.zeros_like(x), np.zeros_like(x)
        return self.residual_of.model_ends(x, u, nominal if self.residual_of is self.prior else None)

    @property
    def baseline_slope(self) -> np.ndarray | None:
        """A given bound on |d baseline / d (x, u)|, shape (n, n + m)."""
        slope = 0.0 if self.residual_of is None else self.residual_of.slope
        return None if slope is None else magnitudes(slope, self.weights.shape, "the prior's slope")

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
        low, high = (
            np.append(self.state_low - self.noise, self.action_low),
            np.append(self.state_high + self.noise, self.action_high),
        )
        slope = self.residual_of.traced_slope(low, high, ends=self.lipschitz is None)
        return None if slope is None else np.broadcast_to(slope, self.weights.shape)


def _limits(limits: ArrayLike | None, name: str, finite: bool = True) -> Ends:
    low, high = batch(limits if limits is not None else (), 2, f"{name}, a (low, high) pair for each,", finite).T.copy()
    if np.isnan([low, high]).any():
        raise InputError(f"{name} holds NaN")
    if not len(low) or (low >= high).any():
        raise InputError(f"{name} needs low < high in every pair, got {np.asarray(limits).tolist()}")
    return low, high


def _action_table(actions: ArrayLike) -> np.ndarray:
    table = numbers(actions, "actions")
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) < 2 or not np.ptp(table, axis=0).all():
        raise InputError("actions must list two or more actions, one a row, and every column must vary")
    if len(table) > MAX_DISCRETE_ACTIONS:
        raise TooLargeError(f"there may be {MAX_DISCRETE_ACTIONS} discrete actions at most; give action_limits instead")
    return table


def _mask(indices: Sequence[int], n: int, name: str) -> np.ndarray:
    if not np.iterable(indices):
        raise InputError(f"{name} must be a list of indices of states, such as [{indices}]")
    if any(isinstance(index, bool | np.bool_) or index not in range(n) for index in indices):
        raise InputError(f"{name} must list indices of states, 0 to {n - 1}, got {list(indices)}")
    return np.isin(np.arange(n), indices)


def _names(names: Sequence[str] | None, count: int, letter: str, what: str) -> tuple[str, ...]:
    if names is not None and (isinstance(names, str) or len(names) != count):
        raise InputError(f"{what} must list {count} names, got {names!r}")
    return tuple(f"{letter}{index}" for index in range(count)) if names is None else tuple(map(str, names))
