"""That a vehicle stands still for ever under its brakes.

No feedback moves a car sideways, so an error there, however small, would add up without end. The argument is an
induction over the steps, on the box of pairs in which the braked states are within their ends and the braking actions
are applied:

1. The braked states stay within their ends, with every error of a step at its bound.
2. A held state has no half-width and no disturbance anywhere in the box, and the model does not move it. For an `Ode`
   that is shown of its rates, so that no integration error enters. Within a step a braked state passes its stop, so the
   rates must be zero there too; and it cannot come back, since at the stop its own rate points outward.
"""

import casadi
import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.terminal.family import Family, Role
from neurosee.sets.affine import enclose
from neurosee.sets.graph import nodes_of
from neurosee.sets.ranges import Box, input_of, ranges_of
from neurosee.sets.tape import Tape
from neurosee.system.system import System


def stands_still(system: System, family: Family) -> bool:
    held = family.role == Role.HELD
    if not (held | (family.role == Role.BRAKED)).any():
        return not family.braking.any()
    exact = unmoved(system, family) & without_error(system, family)
    return bool(exact[held].all()) and bool(stays_braked(system, family).all())


def stays_braked(system: System, family: Family) -> np.ndarray:
    """For each state. It is true of those that are not braked."""
    prior, errors, braked = system.modelled, error_bounds(system), family.role == Role.BRAKED
    if errors.noise.any():  # such sets are of readings, and a reading is never exactly at a stop
        return ~braked
    z, pairs = casadi.SX.sym("z", system.n + system.m + len(prior.values)), pairs_at_rest(system, family)
    model, (below, above) = prior.step.function.expression(z), prior._offsets(z[: system.n + system.m])
    low, high = np.append(pairs[0], prior.model.low), np.append(pairs[1], prior.model.high)
    ends = enclose(
        Tape.of(z, casadi.vertcat(model + below, model + above)), (low + high)[None] / 2, _box(low, high)
    ).ends
    error = prior.step.error + errors.lumped + errors.rounding
    least, most = system.clamp(ends[0][0, : system.n] - error), system.clamp(ends[1][0, system.n :] + error)
    return ((family.low <= least) & (most <= family.high)) | ~braked


def unmoved(system: System, family: Family) -> np.ndarray:
    """Whether the user's model leaves each state exactly as it is."""
    stated, n = system.stated, system.stated.n
    prior, (low, high) = stated.modelled, _own_pairs(system, family)
    z = casadi.SX.sym("z", len(low) + len(prior.values))
    nodes, outputs = nodes_of(z, prior.step.written.expression(z))

    def ranges(low: np.ndarray, high: np.ndarray) -> dict[int, tuple[float, float]]:
        return ranges_of(nodes, range(len(nodes)), (np.append(low, prior.model.low), np.append(high, prior.model.high)))

    if prior.model.ode is None:
        found = ranges(low, high)
        return _padded(system, [input_of(nodes, output, found) == state for state, output in enumerate(outputs)])
    braked = (family.role == Role.BRAKED)[:n] & (low[:n] == high[:n])
    at_low, at_high = braked & (low[:n] == stated.stops[0]), braked & (low[:n] == stated.stops[1])
    within_step = low.copy(), high.copy()
    within_step[0][:n], within_step[1][:n] = np.where(at_high, low[:n], -np.inf), np.where(at_low, low[:n], np.inf)
    for state in np.flatnonzero(at_low | at_high).tolist():
        at_stop = (np.where(np.arange(len(low)) == state, low, end) for end in within_step)
        least, most = ranges(*at_stop)[outputs[state]]
        if not (most < 0 if at_low[state] else least > 0):
            return np.zeros(system.n, bool)
    found = ranges(*within_step)
    return _padded(system, [found[output] == (0, 0) for output in outputs])


def without_error(system: System, family: Family) -> np.ndarray:
    """Whether each state's half-width and disturbance are exactly zero."""
    stated, pairs = system.stated, _own_pairs(system, family)
    pair = casadi.SX.sym("pair", stated.n + stated.m)
    nodes, outputs = nodes_of(pair, casadi.vertcat(*stated.prior._offsets(pair)))
    found = ranges_of(nodes, range(len(nodes)), pairs)
    vanishes = np.reshape([found[output] == (0, 0) for output in outputs], (2, -1)).all(0)
    return _padded(system, vanishes & (stated.disturbance == 0))


def pairs_at_rest(system: System, family: Family) -> Box:
    """The box of the induction."""
    braked, (least, most) = family.role == Role.BRAKED, system.covered
    return (
        np.append(np.where(braked, family.low, least), np.where(family.braking, family.action, system.action_low)),
        np.append(np.where(braked, family.high, most), np.where(family.braking, family.action, system.action_high)),
    )


def _own_pairs(system: System, family: Family) -> Box:
    """The user's own states, and the action that has effect. That rises with every command."""
    stated, actuator, ends = system.stated, system.actuator, []
    first = stated.n + len(system.signal_states)
    for end in pairs_at_rest(system, family):
        recent, action = end[first : first + actuator.kept * stated.m].reshape(-1, stated.m), end[system.n :]
        command = action if actuator.change is None else recent[-1] + action
        ends.append(np.append(end[: stated.n], actuator.applied(recent, command).clip(actuator.low, actuator.high)))
    return ends[0], ends[1]


def _box(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.diag((high - low) / 2)[None]


def _padded(system: System, own: list[bool] | np.ndarray) -> np.ndarray:
    return np.pad(np.array(own, bool), (0, system.n - len(own)))
