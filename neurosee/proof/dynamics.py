"""A problem's limits and dynamics as the guard's data."""

import casadi
import numpy as np

from neurosee.base.memo import remembered
from neurosee.errors import InputError
from neurosee.proof.between import overshoot_within, path_bounds, rates_in_a_step
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import Channels, Enclosure, Equilibria, Limits, Sensing, Witnesses
from neurosee.proof.obstacles import unbounded_error
from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.standstill import pairs_at_rest
from neurosee.proof.transition_sets import residual_intervals
from neurosee.sets.affine import enclose
from neurosee.sets.maxima import terms_of_maximum
from neurosee.sets.tape import Tape
from neurosee.system.batched import Batched
from neurosee.system.constrained import TRIAL_ROWS
from neurosee.system.function import Function
from neurosee.system.many_terms import ManyTerms
from neurosee.system.modelled import ModelledPrior
from neurosee.system.prior import Ends, Prior
from neurosee.system.scene import flat_scene
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_NEAR = 0.125  # of a state's scale
_HALVINGS, _MOST_BOXES = 24, 20_000  # of each side, to bound the user's safe start


class NoGuardError(InputError):
    """Nothing can be proved of this problem's actions. The message says why."""


def traced(function: Function, name: str, z: casadi.SX) -> casadi.SX:
    if function.untraced:
        raise NoGuardError(f"{name} cannot be traced ({function.untraced})")
    return function.expression(z)


def program_of(system: System, name: str) -> Tape:
    """The "constraint", "safe_start" or "backup"."""
    if getattr(system, name) is None:
        return Tape.empty()
    x, domain = casadi.SX.sym("x", system.n), system.covered
    value = traced(system.function(name), f"the {name.replace('_', ' ')}", x)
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


def under_any_scene(limits: Limits, system: System) -> Limits:
    """With the scene's numbers as inputs of the constraint, if that can be traced."""
    stated, scene = system.stated, flat_scene(system.scene)
    if not len(scene) or stated.open_constraint.untraced:
        return limits
    z = casadi.SX.sym("z", system.n + len(scene))
    value = stated.open_constraint.expression(casadi.vertcat(z[system.constraint_inputs], z[system.n :]))
    low, high = (
        np.append(end, np.full(len(scene), far)) for end, far in zip(system.covered, (-np.inf, np.inf), strict=True)
    )
    rows = [term for row in casadi.vertsplit(casadi.densify(casadi.vec(value))) for term in terms_of_maximum(row)]
    parts = tuple(Tape.of(z, _squared(z, row, (low, high)), (low, high)) for row in rows)
    return limits._replace(constraint=parts, scene=scene, vicinity=_vicinity(system))


def _parts(system: System) -> tuple[Tape, ...]:
    """The constraint as one program; or with many terms as one for each, so that those far away can be passed over."""
    if (many := system.many_terms) is None or not many.apart:
        return (program_of(system, "constraint"),)
    return _programs(many, *system.covered)


@remembered
def _programs(many: ManyTerms, low: np.ndarray, high: np.ndarray) -> tuple[Tape, ...]:
    return tuple(Tape.of(many.x, _squared(many.x, term, (low, high)), (low, high)) for term in many.terms)


def _vicinity(system: System) -> np.ndarray:
    return np.where(system.constrained, _NEAR * system.scale, np.inf)


def equilibria_of(system: System, family: Family, strides: np.ndarray) -> Equilibria:
    anchor, signals = casadi.SX.sym("anchor", system.n), (family.role == Role.SIGNAL) * 1.0
    state, feedforward = family.expressions(anchor)
    middle = family.expressions(anchor * (1 - signals) + signals * family.for_any_signals(family.centre))[0]
    excursion = family.excursion(system.constrained)
    # The backup keeps readings within their room less this margin, which the guard adds again.
    excursion = np.where(family.regulated & (excursion > 0), excursion - error_bounds(system).margin, excursion)
    if (braked := (family.role == Role.BRAKED) & system.constrained).any():  # an error may lift one within a step
        excursion += np.where(braked, overshoot_within(system, pairs_at_rest(system, family)), 0)
    program = Tape.of(anchor, casadi.vertcat(state, feedforward, middle))
    return Equilibria(program, family.role, family.low, family.high, excursion, family.aim, strides)


def within_safe_start(system: System, start: Tape, centre: np.ndarray) -> Equilibria:
    """The user's own safe start is invariant. So it is a family of one, whose excursion is a box that holds it all."""
    n, (low, high) = system.n, np.array(system.covered)[:, None]
    for axis in np.resize(np.arange(n), _HALVINGS * n).tolist():
        if len(low) > _MOST_BOXES:
            break
        cut = np.where(np.arange(n) == axis, (low + high) / 2, np.nan)
        low, high = np.vstack([low, np.fmax(low, cut)]), np.vstack([np.fmin(high, cut), high])
        outside = enclose(start, (low + high) / 2, np.eye(n) * (high - low)[:, None] / 2).ends[0][:, 0] > 0
        low, high = low[~outside], high[~outside]
    least, most, nothing = low.min(0), high.max(0), np.zeros(n)
    outputs = casadi.SX(np.concatenate([centre, np.zeros(system.m), (least + most) / 2]))
    pairs = np.append(least, system.action_low), np.append(most, system.action_high)
    beyond = overshoot_within(system, pairs, np.where(system.walled, most - least, np.inf))
    excursion = np.where(system.constrained, (most - least) / 2 + beyond + error_bounds(system).rounding, 0)
    program, role = Tape.of(casadi.SX.sym("anchor", n), outputs), np.full(n, Role.REGULATED)
    return Equilibria(program, role, centre, centre, excursion, np.diag(nothing), nothing)


def limits_of(system: System, with_constraint: bool) -> Limits:
    """A path between two samples needs the constraint even where the samples themselves do not."""
    errors, paths = error_bounds(system), path_bounds(system)
    on_paths = paths is not None and system.constraint is not None
    parts = _parts(system) if with_constraint and system.constraint else ()
    if not parts and on_paths and not system.function("constraint").untraced:
        parts = (program_of(system, "constraint"),)
    limits = Limits(
        low=system.state_low,
        high=system.state_high,
        covered_low=system.covered[0],
        covered_high=system.covered[1],
        possible_low=system.possible[0],
        possible_high=system.possible[1],
        period=system.periods,
        stop_low=errors.stops[0],
        stop_high=errors.stops[1],
        wall_low=errors.walls[0],
        wall_high=errors.walls[1],
        noise=errors.noise,
        margin=errors.margin,
        constraint=parts,
        action_low=system.action_low,
        action_high=system.action_high,
        actions=np.empty((0, system.m)) if system.actions is None else np.ascontiguousarray(system.actions),
    )
    if len(parts) > 1:
        limits = limits._replace(vicinity=_vicinity(system))
    if paths is None:
        return limits
    own = list(range(system.own_n))
    return limits._replace(
        lean=paths.lean[:, own],
        bow=paths.bow[:, [*own, -1]],
        overshoot=paths.overshoot[:, [*own, -1]],
        untraced=on_paths and not parts,
        rates=rates_in_a_step(system),
    )


def sensing_of(system: System, initial: np.ndarray) -> Sensing:
    """With an observer that does nothing."""
    readout, n, m = system.readout, system.n, system.m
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
        forgiving=system.stated.sensor is not None,
    )


def enclosure_of(system: System, witnesses: Witnesses) -> Enclosure:
    errors, base, n = error_bounds(system), system.residual_of, system.n
    if reason := unbounded_error(system):
        raise NoGuardError(reason)
    base = base and base.underlying
    parameters, spans, pair = np.empty(0), np.empty((0, 0)), casadi.SX.sym("pair", n + system.m)
    if base is not None and base.learns:
        parameters, spans = base.region.centre, base.region.generators
    values = casadi.SX.sym("values", len(parameters))
    model = casadi.SX.zeros(n) if base is None else _nominal(system, base, pair, values)
    error = base.step.error if isinstance(base, ModelledPrior) else np.zeros(n)
    offsets = _offsets(system, base, pair, model, error)
    lumped = errors.lumped + error + 2 * errors.rounding  # twice, to leave the checker room for its own
    # A tube is carried on only from sets within the limits.
    low = np.concatenate([system.covered[0], system.action_low, parameters - np.abs(spans).sum(1)])
    high = np.concatenate([system.covered[1], system.action_high, parameters + np.abs(spans).sum(1)])
    return Enclosure(
        model=Tape.of(casadi.vertcat(pair, values), model, (low, high)),
        parameters=np.ascontiguousarray(parameters),
        spans=np.ascontiguousarray(spans),
        channels=Channels(np.empty((0, n))),
        offsets=Tape.empty() if offsets is None else Tape.of(pair, offsets, (low, high)),
        lumped=lumped,
        lipschitz=system.lipschitz is not None,
        weights=system.weights,
        witnesses=witnesses,
    )


def _nominal(system: System, prior: Prior, pair: casadi.SX, values: casadi.SX) -> casadi.SX:
    if not isinstance(prior, ModelledPrior):
        return traced(Function.of(Batched(prior.nominal), *system.probe(TRIAL_ROWS)), "the model", pair)
    chosen = values if prior.learns else casadi.DM(prior.values)
    return traced(prior.step.function, "the model", casadi.vertcat(pair, chosen))


def _offsets(
    system: System, base: Prior | None, pair: casadi.SX, model: casadi.SX, error: np.ndarray
) -> casadi.SX | None:
    """Bounds on F less the exact model, from the prior. With a Lipschitz bound the data can stand in for them."""
    prior, slack = system.prior, error_bounds(system).slack
    try:
        low, high = prior._offsets(pair)
        if prior is not base:
            if prior.learns or (base is not None and base.learns):
                raise TypeError("its parameters are not those of the Lipschitz bound's baseline")
            apart, uncertainty = _nominal(system, prior, pair, casadi.SX()) - model, system.modelled.step.error + error
            low, high = low + apart - uncertainty, high + apart + uncertainty
    except (TypeError, NoGuardError) as reason:
        if system.lipschitz is None:
            raise NoGuardError(f"the prior's width cannot be traced ({reason})") from None
        return None
    return casadi.vertcat(low - slack, high + slack)


def witnesses_among(system: System, data: Transitions, trees: tuple[np.ndarray, ...]) -> Witnesses:
    """With any `trees`. The pairs are in single precision, and the residual's ends there are rounded outward."""
    pairs = data.pairs.astype(np.float32)
    moved = np.linalg.norm((pairs - data.pairs)[:, None] * system.weights, axis=2)
    ends = (residual_intervals(system, data) + moved[..., None] * [-1, 1]).astype(np.float32)
    outward = np.nextafter(ends, np.array([-np.inf, np.inf], np.float32), order="C")
    return Witnesses(np.ascontiguousarray(pairs), outward, *trees)
