"""A prior on the dynamics, with limits and a constraint: what the user's `Problem` and the solvers' `System` share."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from neurosee.base.arrays import StateFunction, magnitudes, wrap
from neurosee.base.pickling import Picklable
from neurosee.errors import InputError
from neurosee.system.batched import Batched
from neurosee.system.function import Function
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.many_terms import ManyTerms
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends, Prior
from neurosee.system.scene import Scene
from neurosee.system.sensor import Readout, Sensor

TRIAL_ROWS = 509  # for a first call of a function: a prime, so that no mix-up of axes gives the right shape by chance
_UNTRACED_ROWS = 4096  # at a time, since the user's code may make arrays with an entry for each row and obstacle


def in_batches(x: np.ndarray) -> list[np.ndarray]:
    """Its rows, so few at a time as an untraced constraint is given."""
    return np.split(x, range(_UNTRACED_ROWS, len(x), _UNTRACED_ROWS))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Constrained(Picklable):
    """The fields mean what `Problem`'s arguments do. They have been checked, and each array has its full shape."""

    limits: Ends
    state_low: np.ndarray  # with `state_high`, the workspace
    state_high: np.ndarray
    action_low: np.ndarray
    action_high: np.ndarray
    actions: np.ndarray | None
    given_prior: Prior  # `prior` is the same, made ready for the workspace when it is first needed
    lipschitz: Lipschitz | None
    disturbance: np.ndarray
    noise: np.ndarray
    sensor: Sensor | None
    initial: np.ndarray | None
    constraint: StateFunction | None  # of the state alone, under `scene`
    constraint_slope: np.ndarray | None
    scene: Scene
    operating_point: np.ndarray | None
    safe_start: StateFunction | None
    backup: StateFunction | None
    angles: np.ndarray  # a mask, as `clamped` is
    clamped: np.ndarray
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    traces: dict[str, Function] = field(default_factory=dict)  # those that `function` has made so far

    @cached_property
    def n(self) -> int:
        return len(self.state_low)

    @cached_property
    def m(self) -> int:
        return len(self.action_low)

    @property
    def workspace(self) -> np.ndarray:
        """(low, high) for each state."""
        return np.column_stack([self.state_low, self.state_high])

    @cached_property
    def state_range(self) -> np.ndarray:
        return self.state_high - self.state_low

    @cached_property
    def action_range(self) -> np.ndarray:
        return self.action_high - self.action_low

    @property
    def pair_box(self) -> Ends:
        """The ends of (x, u) over the workspace."""
        return np.append(self.state_low, self.action_low), np.append(self.state_high, self.action_high)

    @property
    def pair_range(self) -> np.ndarray:
        return np.append(self.state_range, self.action_range)

    @cached_property
    def periods(self) -> np.ndarray:
        """Zero but for an angle."""
        return self.state_range * self.angles

    @cached_property
    def rounding(self) -> np.ndarray:
        """Smaller differences of a state mean nothing. It allows for a plant in single precision."""
        largest = np.maximum(np.abs(self.state_low), np.abs(self.state_high))
        return 1e-6 * np.clip(largest, self.state_range, 100 * self.state_range)

    @cached_property
    def walled(self) -> np.ndarray:
        """The states for which leaving the limits is a violation."""
        return ~(self.angles | self.clamped)

    @cached_property
    def stops(self) -> Ends:
        """Where each state saturates. One that is not clamped never does."""
        return np.where(self.clamped, self.limits[0], -np.inf), np.where(self.clamped, self.limits[1], np.inf)

    @cached_property
    def weights(self) -> np.ndarray:
        """The Lipschitz bound's, shape (n, n + m)."""
        return np.zeros((self.n, self.n + self.m)) if self.lipschitz is None else self.lipschitz.matrix(self.n, self.m)

    @cached_property
    def _wraps(self) -> bool:
        return bool(self.angles.any())

    @cached_property
    def _clamps(self) -> bool:
        return bool(self.clamped.any())

    @property
    def reading_size(self) -> int:
        """How many numbers a plant gives at each step."""
        return self.readout.size

    @cached_property
    def readout(self) -> Readout:
        """The sensor within these limits. With none, every state is read, to within `noise`."""
        probe = self.probe(TRIAL_ROWS)[0]
        if self.sensor is None:
            return Readout.whole(self.noise, self.rounding, probe, self.periods, self.state_names)
        return Readout.of(self.sensor, probe, self.periods, self.state_names)

    @cached_property
    def prior(self) -> Prior:
        return self._ready(self.given_prior)

    @property
    def modelled(self) -> ModelledPrior:
        """`prior`, for a caller that is only reached where it has a model of the user's."""
        assert isinstance(self.prior, ModelledPrior)
        return self.prior

    @property
    def parametric(self) -> ParametricPrior:
        """`prior`, for a caller that is only reached where it learns."""
        assert isinstance(self.prior, ParametricPrior)
        return self.prior

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range that is left of each one that is learned."""
        return self.parametric.parameters if self.prior.learns else {}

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
        return self.lipschitz is None or self.given_prior.learns

    def function(self, name: str) -> Function:
        """The user's "constraint", "safe_start" or "backup", with its trace."""
        if name not in self.traces:
            self.traces[name] = Function.of(Batched(getattr(self, name)), self.probe(TRIAL_ROWS)[0])
        return self.traces[name]

    def evaluate(self, name: str, x: np.ndarray) -> np.ndarray:
        """The same on these states, shape (batch, k): by the user's own code, unless its trace is far quicker."""
        function = self.function(name)
        if function.row_wise or (name == "constraint" and self.scene):
            return function(x)
        return np.asarray(getattr(self, name)(x), float).reshape(len(x), -1)

    def clamp_reading(self, x: np.ndarray) -> np.ndarray:
        """One that is further past a stop than its error stays as it is: it is wrong, and there would pass for true."""
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(self.clamp(x) - x) <= self.noise + self.rounding, self.clamp(x), x)

    def clamp(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.stops[0]), self.stops[1]) if self._clamps else x

    def wrap(self, x: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """`x` with its angles inside their limits, or as close as can be to those of `near`."""
        if not self._wraps:
            return x
        near = self.state_low + self.state_range / 2 if near is None else near
        return np.where(self.angles, near + wrap(x - near, self.state_range), x)

    @property
    def many_terms(self) -> ManyTerms | None:
        """The constraint's terms, if it has many."""
        if self.constraint is None:
            return None
        return ManyTerms.of(self.function("constraint"), (self.state_low, self.state_high))

    @property
    def merged(self) -> ManyTerms | None:
        """The same if `constraints` is their largest alone. A slope for each output keeps them apart."""
        return self.many_terms if self.constraint_slope is None or len(self.constraint_slope) == 1 else None

    def constraints(self, x: np.ndarray) -> np.ndarray:
        """Shape (batch, k), all at most zero where a state is allowed. They are `each_constraint`, unless `merged`."""
        return self.each_constraint(x) if (many := self.merged) is None else many.largest(x)[:, None]

    def each_constraint(self, x: np.ndarray) -> np.ndarray:
        """The user's constraints, shape (batch, k); k is 0 without any."""
        if self.constraint is None or not len(x):
            return np.empty((len(x), 0))
        if len(x) > _UNTRACED_ROWS and self.function("constraint").untraced:
            return np.vstack([self.evaluate("constraint", rows) for rows in in_batches(x)])
        return self.evaluate("constraint", x)

    def traced_constraints(self, x: np.ndarray) -> np.ndarray:
        """The same; but with many terms by the trace, which is far quicker than their arrays and needs none."""
        return self.each_constraint(x) if self.many_terms is None else self.function("constraint")(x)

    def constraint_rise(self, x: np.ndarray, half: np.ndarray) -> np.ndarray:
        """How much larger each constraint can be anywhere in x ± half, by the given slope or else the trace."""
        if self.constraint_slope is not None:
            return np.linalg.norm(self.constraint_slope * half, axis=1)[None]
        if self.merged is None:
            return np.empty((len(x), 0)) if self.constraint is None else self.function("constraint").drift(x, half)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.constraints_over(x, half) - self.constraints(x), nan=np.inf, posinf=np.inf)

    def constraints_risen(self, x: np.ndarray, half: np.ndarray) -> np.ndarray:
        """`constraints` plus how far the trace lets them move within x ± half."""
        if self.merged is not None:
            return self.constraints_over(x, half)
        return self.constraints(x) + self.function("constraint").drift(x, half)

    def constraints_over(self, x: np.ndarray, half: np.ndarray) -> np.ndarray:
        """An upper bound on `constraints` over x ± half, by the trace. Each row may have a `half` of its own."""
        if (many := self.merged) is not None:
            return many.largest.over(x, half)[:, None]
        return self.function("constraint").enclose(x, np.atleast_2d(half)[:, None] * np.eye(self.n)).ends[1]

    def violated(self, x: np.ndarray) -> np.ndarray:
        outside = ((x < self.limits[0]) | (x > self.limits[1])) & self.walled
        broken, real = outside.any(1), np.isfinite(x).all(1)
        if self.constraint is not None and (real := real & ~broken).any():
            broken[real] = ~(self.constraints(self.wrap(x[real])) <= 0).all(1)  # a constraint that is NaN is not kept
        return broken

    def read_violated(self, reading: np.ndarray) -> bool:
        """Whether this one reading shows a violation. Through a sensor, only a state that is read can show one."""
        if self.sensor is None:
            return bool(self.violated(reading[None])[0])
        readout, direct = self.readout, self.readout.state >= 0
        state, value, error = readout.state[direct], reading[direct], readout.bound[direct]
        outside = (value + error < self.limits[0][state]) | (value - error > self.limits[1][state])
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
