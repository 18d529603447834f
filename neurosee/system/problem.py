"""What the user has before exploring: limits, a constraint, a prior, and whatever else there is."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import Model, StateFunction, batch, magnitudes, numbers, show
from neurosee.errors import InputError, TooLargeError
from neurosee.system.actuator import Actuator
from neurosee.system.batched import Batched
from neurosee.system.constrained import TRIAL_ROWS, Constrained
from neurosee.system.function import Function
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.many_terms import require_few_terms, require_short_terms
from neurosee.system.named_values import NamedValues
from neurosee.system.prior import Ends, Prior
from neurosee.system.scene import checked_scene
from neurosee.system.sensor import Sensor
from neurosee.system.signals import Signal, checked_signals
from neurosee.system.workspace import checked_workspace, default_workspace, needs_workspace

MAX_STATES, MAX_ACTIONS, MAX_DISCRETE_ACTIONS = 64, 32, 1024


class Problem(Constrained):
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
        self.arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        if (action_limits is None) == (actions is None):
            raise InputError("give either action_limits or, for discrete actions, actions")
        if safe_start is not None and backup is None:
            raise InputError("safe_start and backup go together: give both, or backup alone, or neither")
        if not isinstance(prior, Prior):
            raise InputError("prior must be a Prior, such as ParametricPrior(model, ranges, half_width)")
        if not isinstance(lipschitz, Lipschitz | None):
            raise InputError("lipschitz must be a Lipschitz, such as Lipschitz(0.5)")
        limits = _limits(state_limits, "state_limits", finite=False)
        table = None if actions is None else _action_table(actions)
        action_ends = _limits(action_limits, "action_limits") if table is None else (table.min(0), table.max(0))
        n, m = len(limits[0]), len(action_ends[0])
        require_size(n, m)
        if actions is not None and action_change is not None:
            raise InputError("action_change needs action_limits: it cannot go with discrete actions")
        if pair_constraint is not None and not callable(pair_constraint):
            raise InputError(f"pair_constraint must be a function of (x, u), not {type(pair_constraint).__name__}")
        self.actuator = Actuator.checked(delay, action_change, *action_ends)
        self.pair_function = None if pair_constraint is None else Batched(pair_constraint)
        if lipschitz is not None:
            lipschitz.matrix(n, m)  # it refuses weights of another shape
        self.signals, scenery = checked_signals(signals), checked_scene(scene)
        if self.signals and lipschitz is not None:
            raise InputError("a Lipschitz bound is for a plant that does not change: it cannot go with signals")
        functions = {name: (self.arguments[name], 1) for name in ("constraint", "safe_start", "backup")}
        functions["pair_constraint"] = pair_constraint, 2
        self.named = NamedValues.checked(self.signals, scenery, prior, functions)
        prior = self.named.with_ranges(prior)
        rest = None if operating_point is None else numbers(operating_point, "operating_point").ravel()
        if rest is not None and len(rest) != n:
            raise InputError(f"operating_point must be one state, {n} numbers, got {show(rest)}")
        wrapping, saturating = _mask(angles, n, "angles"), _mask(clamped, n, "clamped")
        if (wrapping & saturating).any():
            raise InputError("a state cannot be in both angles and clamped")
        if (wrapping & np.isinf(limits).any(0)).any():
            raise InputError("an angle's limits are its period, so they must be finite")
        noise = magnitudes(noise, (n,), "noise")
        if not isinstance(sensor, Sensor | None):
            raise InputError("sensor must be a Sensor, such as Sensor([0], noise=1e-4)")
        if sensor is not None and noise.any():
            raise InputError("noise is for a state that is read whole: with a sensor, give it as Sensor(..., noise=)")
        self.workspace_is_found = workspace is None and needs_workspace(limits)
        box = limits if workspace is None else checked_workspace(workspace, limits, wrapping)
        if self.workspace_is_found:
            box = default_workspace(limits, prior, action_ends, saturating, wrapping, rest)
        super().__init__(
            limits=limits,
            state_low=box[0],
            state_high=box[1],
            action_low=action_ends[0],
            action_high=action_ends[1],
            actions=table,
            given_prior=prior,
            lipschitz=lipschitz,
            disturbance=magnitudes(disturbance, (n,), "disturbance"),
            noise=noise,
            sensor=sensor,
            initial=None if initial is None else _initial(initial, limits, wrapping),
            constraint=self.named.bound(constraint),
            constraint_slope=None if constraint_slope is None else _slopes(constraint_slope, n),
            scene=scenery,
            operating_point=rest,
            safe_start=safe_start,
            backup=backup,
            angles=wrapping,
            clamped=saturating,
            state_names=_names(state_names, n, "x", "state_names"),
            action_names=_names(action_names, m, "u", "action_names"),
        )

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        keeps_workspace = self.workspace_is_found and not changes.keys() & {"state_limits", "workspace"}
        kept = {"workspace": self.workspace if keeps_workspace else None} if self.workspace_is_found else {}
        changed = Problem(**{**self.arguments, **kept, **changes})
        changed.workspace_is_found |= keeps_workspace
        return changed

    @property
    def augmented(self) -> bool:
        """Whether its `System` has states for an actuator or a pair constraint."""
        return bool(self.actuator.kept or self.pair_function)

    @property
    def merged(self) -> None:
        """Its `constraints` are the user's own, by which a plant counts violations."""

    @cached_property
    def open_constraint(self) -> Function:
        """The constraint as a function of the state, of the signals that it takes, and of the scene."""
        spread = 0.1 * float(np.median(self.state_range))
        return self.named.constraint_function(self.arguments["constraint"], self.probe(TRIAL_ROWS)[0], spread)

    @cached_property
    def traced_pair_constraint(self) -> Function | None:
        return None if self.pair_function is None else Function.of(self.pair_function, *self.probe(TRIAL_ROWS))

    def _refuse_large_constraints(self) -> None:
        """By a row and a trace, before any batch can fill the memory. Any other fault is for the checks to name."""
        x, u = self.probe(1)
        try:
            if self.constraint is not None:
                require_few_terms(np.size(Batched(self.constraint)(x.copy())))
            if self.n + (count := self.pair_constraints(x, u).size) > MAX_STATES:
                raise TooLargeError(
                    f"a problem may have {MAX_STATES} states at most, and each of pair_constraint's {count:,} outputs "
                    "takes one: return their largest, and give those that read no action as `constraint`"
                )
            if (many := self.many_terms) is not None:
                require_few_terms(many.count)
                if self.scene:
                    require_short_terms(many)
        except TooLargeError:
            raise
        except Exception:
            return

    def pair_constraints(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """As `constraints`, for `pair_constraint`."""
        if self.pair_function is None:
            return np.empty((len(x), 0))
        return np.asarray(self.pair_function(x.copy(), u.copy()), float).reshape(len(x), -1)


def require_size(n: int, m: int) -> None:
    if n > MAX_STATES or m > MAX_ACTIONS:
        raise TooLargeError(f"a problem may have {MAX_STATES} states and {MAX_ACTIONS} actions at most")


def _initial(initial: ArrayLike, limits: Ends, angles: np.ndarray) -> np.ndarray:
    ends = batch(initial, 2, "initial, a (low, high) pair for each state,", finite=False)
    if len(ends) != len(angles) or not (ends[:, 0] <= ends[:, 1]).all():
        raise InputError(f"initial needs low <= high for each of the {len(angles)} states, got {ends.tolist()}")
    if (outside := ((ends[:, 1] < limits[0]) | (ends[:, 0] > limits[1])) & ~angles).any():
        raise InputError(f"initial lies outside the limits of state {outside.argmax()}: {ends.tolist()}")
    return ends


def _slopes(given: ArrayLike, n: int) -> np.ndarray:
    return magnitudes(given, (np.shape(given)[0] if np.ndim(given) == 2 else 1, n), "constraint_slope")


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
