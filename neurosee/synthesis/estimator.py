"""The guard's estimate, apart from any plan: along a series of readings, and where it settles."""

from dataclasses import replace

import numpy as np

from neurosee.guard.kernel import Kernel
from neurosee.proof.dynamics import dynamics_of, limits_of, sensing_of
from neurosee.proof.guard_data import Cells, GuardData, Policies, TerminalData
from neurosee.proof.sensing import anywhere
from neurosee.proof.terminal.family import Role
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tape import Tape
from neurosee.sets.tiles import tiles
from neurosee.synthesis.witnesses import witnesses_of
from neurosee.system.parametric import ParametricPrior
from neurosee.system.readings import Readings
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_MOST_PIECES, _MOST_ROWS = 256, 200_000  # the second is for all the pieces together
_SLIGHT = 0.1  # of the parameters' region
_SETTLING = 3  # times the most steps in a plan


def estimator_of(system: System, initial: np.ndarray | None = None) -> GuardData:
    """A guard that can only estimate, from the states in `initial` or else from any. `system` has a sensor."""
    n, m = system.n, system.m
    return GuardData(
        limits_of(system, with_constraint=False),
        dynamics_of(system, witnesses_of(system, Transitions.empty(n, m))),
        TerminalData(Tape.empty(), np.zeros(n), np.eye(2 * n), np.zeros(2 * n, np.int64), Tape.empty()),
        Policies.none(n, m),
        Cells.none(m),
        sensing=sensing_of(system, anywhere(system) if initial is None else initial),
    )


def ends_along(system: System, readings: Readings, initial: np.ndarray | None = None) -> np.ndarray:
    """Of the states, shape (rows, 2, n). They stop short of the first reading that the assumptions rule out."""
    return Kernel(estimator_of(system, initial)).estimates(readings.y, readings.u, readings.follows)


def ends_within(estimator: GuardData, readings: Readings, part: ParameterSet) -> np.ndarray:
    """The same for a part of the region that `estimator` was made for."""
    dynamics = estimator.dynamics._replace(parameters=part.centre, spans=part.generators)
    return Kernel(estimator._replace(dynamics=dynamics)).estimates(readings.y, readings.u, readings.follows)


def ends_by_pieces(system: System, readings: Readings, initial: np.ndarray | None) -> np.ndarray:
    """The same, but tighter: the hull of the ends for pieces of the region, each until a reading rules it out."""
    prior, estimator = system.prior, estimator_of(system, initial)
    if not isinstance(prior, ParametricPrior) or not (size := prior.region.generators.shape[1]):
        return ends_along(system, readings, initial)
    scale = np.ones(size)
    while 2 * len(readings) / scale.prod() <= _MOST_ROWS and scale.prod() * _MOST_PIECES > 1:
        scale[prior.most_curved(scale)] /= 2
    centres, spans = prior.region.pieces(*tiles(1 / scale, round(1 / scale.prod())))
    hull, longest = np.tile([[np.inf], [-np.inf]], (len(readings), 1, system.n)), 0
    for centre in centres:
        ends = ends_within(estimator, readings, replace(prior.region, centre=centre, generators=spans))
        held, longest = hull[: len(ends)], max(longest, len(ends))
        middle, near = ends.mean(1), np.where(held[:, 0] < np.inf, held[:, 0], ends[:, 0])
        ends += (system.wrap(middle, near) - middle)[:, None]
        held[:, 0], held[:, 1] = np.minimum(held[:, 0], ends[:, 0]), np.maximum(held[:, 1], ends[:, 1])
    return hull[:longest]


def settled(guard_data: GuardData) -> GuardData:
    """With the estimate's generators at rest, from which pairs of states are proved."""
    (kernel := Kernel(guard_data)).settle(_SETTLING * max(guard_data.policies.horizon, 30))
    sensing, generators = guard_data.sensing, kernel.estimate[:, 1:]
    # At a standstill nothing disturbs a held state, but its estimate is still that of a vehicle that has moved.
    for state in np.flatnonzero(guard_data.terminal.family.role == Role.HELD).tolist():
        if (direct := sensing.state == state).any():
            column = np.zeros((len(generators), kernel.state.SPAN))
            column[state, 0] = sensing.error[direct].min()
            generators = np.hstack([generators, column])
    return guard_data._replace(sensing=sensing._replace(settled=generators))


def settled_error(system: System, equilibrium: Equilibrium, horizon: int) -> np.ndarray:
    """About the half-widths of the estimate at rest, with the parameters' effect to first order."""
    data = estimator_of(system)
    data = data._replace(
        dynamics=data.dynamics._replace(spans=_SLIGHT * data.dynamics.spans),
        terminal=data.terminal._replace(centre=equilibrium[0]),
        policies=data.policies._replace(horizon=horizon),
        sensing=data.sensing._replace(rest_action=equilibrium[1]),
    )
    by_parameters, others = np.split(np.abs(settled(data).sensing.settled), [data.dynamics.spans.shape[1]], 1)
    return by_parameters.sum(1) / _SLIGHT + others.sum(1)
