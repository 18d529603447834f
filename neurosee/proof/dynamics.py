"""A problem's limits and dynamics as the guard's data."""

import casadi
import numpy as np

from neurosee.errors import InputError
from neurosee.proof.between import overshoot_within, path_bounds
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import Channels, Dynamics, Equilibria, Limits, Sensing, Witnesses
from neurosee.proof.obstacles import unbounded_error
from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.standstill import pairs_at_rest
from neurosee.proof.transition_sets import residual_intervals
from neurosee.sets.affine import enclose
from neurosee.sets.maxima import terms_of_maximum
from neurosee.sets.tape import Tape
from neurosee.system.batched import Batched
from neurosee.system.fitted import FittedPrior
from neurosee.system.function import Function
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Ends, Prior
from neurosee.system.problem import TRIAL_ROWS, Problem
from neurosee.system.scene import flat_scene
from neurosee.system.signals import measured
from neurosee.system.transitions import Transitions

_NEAR = 0.125  # of a state's scale
_HALVINGS, _MOST_BOXES = 24, 20_000  # of each side, to bound the user's safe start


class NoGuardError(InputError):
    """Nothing can be proved of this problem's actions. The message says why."""


def traced(function: Function, name: str, z: casadi.SX) -> casadi.SX:
    if function.untraced:
        raise NoGuardError(f"{name} cannot be traced ({function.untraced})")
    return function.expression(z)


def program_of(problem: Problem, name: str) -> Tape:
    """The "constraint", "safe_start" or "backup"."""
    if getattr(problem, name) is None:
        return Tape.empty()
    x, domain = casadi.SX.sym("x", problem.n), problem.covered
    value = traced(problem.function(name), f"the {name.replace('_', ' ')}", x)
    if name != "backup":
        value = casadi.vertcat(
            *(_squared(x, row, domain) for row in casadi.vertsplit(casadi.densify(casadi.vec(value))))
        )
    return Tape.of(x, value, domain)


def _squared(x: casadi.SX, value: casadi.SX, domain: Ends) -> casadi.SX:
    """A root less a number has the sign of their squares' difference, which is bounded more tightly.

    That holds only where the root is defined.
    """
    if not (value.is_op(casadi.OP_SUB) and value.dep(0).is_op(casadi.OP_SQRT) and value.dep(1).is_constant()):
        return value
    root, number = value.dep(0), float(value.dep(1))
    return root.dep(0) - number**2 if number > 0 and Tape.of(x, root, domain).defined[-1] else value


def under_any_scene(limits: Limits, problem: Problem) -> Limits:
    """With the scene's numbers as inputs of the constraint, if that can be traced."""
    stated, scene = problem.stated, flat_scene(problem.stated.scene)
    if not len(scene) or stated.open_constraint.untraced:
        return limits
    z, signals = casadi.SX.sym("z", problem.n + len(scene)), list(measured(stated.signals))
    taken = (z[stated.n + signals.index(name)] for name in stated._named.in_constraint)
    value = stated.open_constraint.expression(casadi.vertcat(z[: stated.n], *taken, z[problem.n :]))
    low, high = (
        np.append(end, np.full(len(scene), far)) for end, far in zip(problem.covered, (-np.inf, np.inf), strict=True)
    )
    rows = [term for row in casadi.vertsplit(casadi.densify(casadi.vec(value))) for term in terms_of_maximum(row)]
    parts = tuple(Tape.of(z, _squared(z, row, (low, high)), (low, high)) for row in rows)
    return limits._replace(
        constraint=parts, scene=scene, vicinity=np.where(problem.constrained, _NEAR * problem.scale, np.inf)
    )


def equilibria_of(problem: Problem, family: Family, strides: np.ndarray) -> Equilibria:
    anchor, signals = casadi.SX.sym("anchor", problem.n), (family.role == Role.SIGNAL) * 1.0
    state, feedforward = family.expressions(anchor)
    middle = family.expressions(anchor * (1 - signals) + signals * family.for_any_signals(family.centre))[0]
    excursion = family.excursion(problem.constrained)
    # The backup keeps readings within their room less this margin, which the guard adds again.
    excursion = np.where(family.regulated & (excursion > 0), excursion - error_bounds(problem).margin, excursion)
    if (braked := (family.role == Role.BRAKED) & problem.constrained).any():  # an error may lift one within a step
        excursion += np.where(braked, overshoot_within(problem, pairs_at_rest(problem, family)), 0)
    program = Tape.of(anchor, casadi.vertcat(state, feedforward, middle))
    return Equilibria(program, family.role, family.low, family.high, excursion, family.aim, strides)


def within_safe_start(problem: Problem, start: Tape, centre: np.ndarray) -> Equilibria:
    """The user's own safe start is invariant. So it is a family of one, whose excursion is a box that holds it all."""
    n, (low, high) = problem.n, np.array(problem.covered)[:, None]
    for axis in np.resize(np.arange(n), _HALVINGS * n).tolist():
        if len(low) > _MOST_BOXES:
            break
        cut = np.where(np.arange(n) == axis, (low + high) / 2, np.nan)
        low, high = np.vstack([low, np.fmax(low, cut)]), np.vstack([np.fmin(high, cut), high])
        outside = enclose(start, (low + high) / 2, np.eye(n) * (high - low)[:, None] / 2).ends[0][:, 0] > 0
        low, high = low[~outside], high[~outside]
    least, most, nothing = low.min(0), high.max(0), np.zeros(n)
    outputs = casadi.SX(np.concatenate([centre, np.zeros(problem.m), (least + most) / 2]))
    pairs = np.append(least, problem.action_low), np.append(most, problem.action_high)
    beyond = overshoot_within(problem, pairs, np.where(problem.walled, most - least, np.inf))
    excursion = np.where(problem.constrained, (most - least) / 2 + beyond + error_bounds(problem).rounding, 0)
    program, role = Tape.of(casadi.SX.sym("anchor", n), outputs), np.full(n, Role.REGULATED)
    return Equilibria(program, role, centre, centre, excursion, np.diag(nothing), nothing)


def limits_of(problem: Problem, with_constraint: bool) -> Limits:
    """A path between two samples needs the constraint even where the samples themselves do not."""
    errors, paths = error_bounds(problem), path_bounds(problem)
    on_paths = paths is not None and problem.constraint is not None
    with_constraint |= on_paths and not problem.function("constraint").untraced
    limits = Limits(
        low=problem.state_low,
        high=problem.state_high,
        covered_low=problem.covered[0],
        covered_high=problem.covered[1],
        period=problem.state_range * problem.angles,
        stop_low=errors.stops[0],
        stop_high=errors.stops[1],
        wall_low=errors.walls[0],
        wall_high=errors.walls[1],
        noise=errors.noise,
        margin=errors.margin,
        constraint=(program_of(problem, "constraint"),) if with_constraint and problem.constraint else (),
        action_low=problem.action_low,
        action_high=problem.action_high,
        actions=np.empty((0, problem.m)) if problem.actions is None else np.ascontiguousarray(problem.actions),
    )
    if paths is None:
        return limits
    own = list(range(problem.stated.n))
    return limits._replace(
        lean=paths.lean[:, own],
        bow=paths.bow[:, [*own, -1]],
        overshoot=paths.overshoot[:, [*own, -1]],
        untraced=on_paths and not with_constraint,
    )


def sensing_of(problem: Problem, initial: np.ndarray) -> Sensing:
    """With an observer that does nothing."""
    readout, n, m = problem.readout, problem.n, problem.m
    return Sensing(
        sensor=readout.function.tape,
        error=readout.bound,
        period=readout.period,
        state=readout.state,
        initial=initial,
        rest_reading=np.zeros(readout.size),
        rest_action=np.zeros(m),
        model=np.zeros((n, n + m)),
        sensing=np.zeros((readout.size, n)),
        gain=np.zeros((n, readout.size)),
        forgiving=problem.outer.sensor is not None,
    )


def dynamics_of(problem: Problem, witnesses: Witnesses) -> Dynamics:
    errors, base, n = error_bounds(problem), problem.residual_of, problem.n
    if reason := unbounded_error(problem):
        raise NoGuardError(reason)
    base = base.base if isinstance(base, FittedPrior) else base
    parameters, spans, pair = np.empty(0), np.empty((0, 0)), casadi.SX.sym("pair", n + problem.m)
    if isinstance(base, ParametricPrior):
        parameters, spans = base.region.centre, base.region.generators
    values = casadi.SX.sym("values", len(parameters))
    model = casadi.SX.zeros(n) if base is None else _nominal(problem, base, pair, values)
    error = base.step.error if isinstance(base, ModelledPrior) else np.zeros(n)
    offsets = _offsets(problem, base, pair, model, error)
    lumped = errors.lumped + error + 2 * errors.rounding  # twice, to leave the checker room for its own
    # A tube is carried on only from sets within the limits.
    low = np.concatenate([problem.covered[0], problem.action_low, parameters - np.abs(spans).sum(1)])
    high = np.concatenate([problem.covered[1], problem.action_high, parameters + np.abs(spans).sum(1)])
    return Dynamics(
        model=Tape.of(casadi.vertcat(pair, values), model, (low, high)),
        parameters=np.ascontiguousarray(parameters),
        spans=np.ascontiguousarray(spans),
        channels=Channels(np.empty((0, n))),
        offsets=Tape.empty() if offsets is None else Tape.of(pair, offsets, (low, high)),
        lumped=lumped,
        lipschitz=problem.lipschitz is not None,
        weights=problem.weights,
        witnesses=witnesses,
    )


def _nominal(problem: Problem, prior: Prior, pair: casadi.SX, values: casadi.SX) -> casadi.SX:
    if not isinstance(prior, ModelledPrior):
        return traced(Function.of(Batched(prior.nominal), *problem.probe(TRIAL_ROWS)), "the model", pair)
    chosen = values if isinstance(prior, ParametricPrior) else casadi.DM(prior.values)
    return traced(prior.step.function, "the model", casadi.vertcat(pair, chosen))


def _offsets(
    problem: Problem, base: Prior | None, pair: casadi.SX, model: casadi.SX, error: np.ndarray
) -> casadi.SX | None:
    """Bounds on F less the exact model, from the prior. With a Lipschitz bound the data can stand in for them."""
    prior, slack = problem.prior, error_bounds(problem).slack
    try:
        low, high = prior._offsets(pair)
        if prior is not base:
            if isinstance(prior, ParametricPrior) or isinstance(base, ParametricPrior):
                raise TypeError("its parameters are not those of the Lipschitz bound's baseline")
            assert isinstance(prior, ModelledPrior)
            apart, uncertainty = _nominal(problem, prior, pair, casadi.SX()) - model, prior.step.error + error
            low, high = low + apart - uncertainty, high + apart + uncertainty
    except (TypeError, NoGuardError) as reason:
        if problem.lipschitz is None:
            raise NoGuardError(f"the prior's width cannot be traced ({reason})") from None
        return None
    return casadi.vertcat(low - slack, high + slack)


def in_single_precision(problem: Problem, data: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """The pairs, and the residual's ends at the rounded pairs, rounded outward."""
    pairs = data.pairs.astype(np.float32)
    moved = np.linalg.norm((pairs - data.pairs)[:, None] * problem.weights, axis=2)
    ends = (residual_intervals(problem, data) + moved[..., None] * [-1, 1]).astype(np.float32)
    return np.ascontiguousarray(pairs), np.nextafter(ends, np.array([-np.inf, np.inf], np.float32), order="C")
