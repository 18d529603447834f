"""The guard's data for a zone: by tubes, or with few states by cells."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import casadi
import numpy as np

from neurosee.base.arrays import slopes
from neurosee.proof.approximation import Approximation, Approximations
from neurosee.proof.dynamics import (
    NoGuardError,
    dynamics_of,
    equilibria_of,
    limits_of,
    program_of,
    sensing_of,
    under_any_scene,
    within_safe_start,
)
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import Cells, Equilibria, GuardData, Policies, Sensing, TerminalData
from neurosee.proof.sensing import anywhere
from neurosee.proof.terminal.family import Role
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.safety.cells import Certificate
from neurosee.safety.nearest_equilibrium import strides
from neurosee.safety.zone import Zone
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tape import Tape
from neurosee.synthesis.estimator import settled
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.imitation import network_of
from neurosee.synthesis.model_choice import cheapest_model
from neurosee.synthesis.settings import USUAL, Settings
from neurosee.synthesis.terminal.own_set import verdict_on
from neurosee.synthesis.tuning import Tuning, allowed, pairs_in, tuned
from neurosee.synthesis.witnesses import witnesses_of
from neurosee.system.parametric import ParametricPrior
from neurosee.system.safe_start import Equilibrium, backup_action, depth_of, sample_safe_start
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_PAIRS = 600  # on which a finished guard's model is chosen
_LONGEST = 600  # steps in a plan


def by_cells(certificate: Certificate, data: Transitions, rough: bool = False) -> GuardData:
    system, choice, nothing = certificate.system, certificate.choice.ravel(), Tape.empty()
    n, m = system.n, system.m
    table = np.where(choice >= 0, choice, -1 - choice[certificate.nearest]).astype(np.int16)
    deepest = certificate.cells.centres(np.array([certificate.depth.argmax()]))[0]
    return GuardData(
        limits_of(system, with_constraint=False),
        dynamics_of(system, witnesses_of(system, data, rough)),
        TerminalData(nothing, deepest, np.eye(n), np.zeros(n, np.int64), nothing),
        Policies.none(n, m),
        Cells(np.array(certificate.choice.shape, np.int64), table, np.ascontiguousarray(certificate.actions)),
    )


def by_tubes(
    zone: Zone,
    found: TerminalSet | None,
    tuning: Tuning | None = None,
    tries: int = 0,
    will_do: Callable[[GuardData], bool] | None = None,
    rough: bool = False,
    simplify: bool = False,
    settings: Settings = USUAL,
) -> tuple[GuardData, Tuning]:
    """`found` is the safe start, unless it is the user's. A `tuning` that will not do is bettered in `tries`.

    With `simplify`, its model is then the cheapest that proves about as much.
    """
    system, data = zone.system, zone.observations
    if found is not None and not found.proved:
        raise NoGuardError("the safe start is supported by samples, and not proved")
    network, horizon = network_of(zone), min(zone.horizon, _LONGEST)
    terminal, equilibrium, own = _given_terminal(system) if found is None else _found_terminal(system, found)
    limits, sensing = limits_of(system, with_constraint=True), _sensing(system, found)
    of_family = len(terminal.family.role) > 0
    limits = under_any_scene(limits, system) if of_family else limits
    untried, tuning = tuning is None, tuning or Tuning.first(own, sensing.gain, of_family)

    def policies(tried: Tuning) -> Policies:
        gains = tried.gains - np.multiply.outer(np.arange(len(tried.gains)) >= 2, own)
        return Policies(*network, gains, horizon, tried.paths, tried.corrections, tried.products, tried.memory)

    traced = cache(lambda boxed: dynamics_of(_boxed(system) if boxed else system, witnesses_of(system, data, rough)))

    @cache
    def approximations(boxed: bool) -> Approximations:
        assert isinstance(system.prior, ParametricPrior)
        harm = Lqr(system, equilibrium).harm(own, traced(boxed).lumped + system.prior.width.usual, horizon)
        return Approximations(_boxed(system) if boxed else system, traced(boxed), np.concatenate(equilibrium), harm)

    @cache
    def untuned(how: Approximation | None, products: bool, boxed: bool) -> GuardData:
        first = policies(replace(Tuning.first(own, sensing.gain, of_family), products=products))
        ending = _found_terminal(_boxed(system), found)[0] if boxed and found is not None else terminal
        dynamics = traced(boxed) if how is None else approximations(boxed).dynamics(how, products)
        made = GuardData(limits, dynamics, ending, first, Cells.none(system.m), sensing=sensing)
        return settled(made) if isinstance(found, ObservedSet) else made

    def guard_data(tried: Tuning) -> GuardData:
        return untuned(tried.approximation, tried.products, tried.boxed)._replace(policies=policies(tried))

    if tries and (untried or will_do is None or not will_do(guard_data(tuning))):
        tuning = tuned(tuning, guard_data, zone, equilibrium, own, tries, settings)
    if simplify:
        pairs = pairs_in(zone, equilibrium[0], _PAIRS, np.random.default_rng(1), settings=settings)
        others = partial(replace, tuning)
        how = cheapest_model(
            tuning.approximation, lambda how: guard_data(others(approximation=allowed(how, settings))), system, pairs
        )
        tuning = others(approximation=how)
    return guard_data(tuning), tuning


def _boxed(system: System) -> System:
    prior = system.prior
    assert isinstance(prior, ParametricPrior)
    return system.replace(prior=prior.within(ParameterSet.box(prior.region.low, prior.region.high)))


def _given_terminal(system: System) -> tuple[TerminalData, Equilibrium, np.ndarray]:
    """With its middle, and the backup's gain there."""
    starts, n = sample_safe_start(system, 500, np.random.default_rng(0)), system.n
    centre = system.wrap(starts, starts[0]).mean(0)
    centre = min(
        system.wrap(centre), starts[depth_of(system, starts).argmin()], key=lambda x: depth_of(system, x[None])[0]
    )
    start, backup = program_of(system, "safe_start"), program_of(system, "backup")
    gain = slopes(lambda x: backup_action(system, x), centre[None], 1e-3 * system.state_range)[0]
    terminal = TerminalData(start, centre, np.eye(n), np.zeros(n, np.int64), backup)
    # Under another scene only a box about the set is known to be clear, so the backup may not leave the set.
    invariant = bool(system.scene) and verdict_on(system, invariant=True).proved
    if invariant and _is_clear(system, family := within_safe_start(system, start, centre)):
        terminal = terminal._replace(family=family)
    return terminal, (centre, backup_action(system, centre[None])[0]), gain


def _is_clear(system: System, family: Equilibria) -> bool:
    """Whether the excursion keeps the constraint in the exploration's scene. If not, no plan could end."""
    middle, half = family.program(family.low[None])[:, -system.n :], family.excursion + error_bounds(system).margin
    within_a_turn = (half < system.state_range / 4)[system.angles].all()
    return bool(
        within_a_turn and (system.constraints(middle) + system.function("constraint").drift(middle, half) < 0).all()
    )


def _found_terminal(system: System, found: TerminalSet) -> tuple[TerminalData, Equilibrium, np.ndarray]:
    """With its middle, and the backup's gain on the states and the signals."""
    if found.system.backup is None:
        x = casadi.SX.sym("x", system.n)
        offset, period = x - found.centre, casadi.DM(system.state_range)
        offset -= casadi.DM(system.angles * 1.0) * period * casadi.floor(offset / period + 0.5)
        backup = Tape.of(x, found.rest_action + casadi.DM(found.gain) @ offset)
    else:
        backup = program_of(found.system, "backup")
    held = found.joint if isinstance(found, ObservedSet) else found.ellipsoids
    root, group = np.ascontiguousarray(held.root), held.groups.argmax(1).astype(np.int64)
    terminal = TerminalData(Tape.empty(), np.array(found.centre), root, group, backup, held.slabs)
    if isinstance(found, ObservedSet) and isinstance(system.prior, ParametricPrior):
        terminal = terminal._replace(shift=found.shift_within(system.prior.region))
    if (family := found.family) is None:
        return terminal, (found.centre, found.rest_action), found.gain
    terminal = terminal._replace(family=equilibria_of(system, family, strides(system, family)))
    by_anchor = slopes(terminal.family.program, found.centre[None], 1e-4 * system.scale)[0, system.n : -system.n]
    gain = found.gain - found.gain @ family.by_signals + by_anchor * (family.role == Role.SIGNAL)
    return terminal, (found.centre, found.rest_action), gain


def _sensing(system: System, found: TerminalSet | None) -> Sensing:
    if not isinstance(found, ObservedSet):
        return Sensing()
    observer, loads = found.observer, system.load_states
    initial = anywhere(system) if system.initial is None else system.initial.copy()
    initial[loads] = found.centre[loads, None]  # pair constraints have no value before the first step
    return sensing_of(system, initial)._replace(
        rest_reading=observer.reading,
        rest_action=found.rest_action,
        model=observer.model,
        sensing=observer.sensing,
        gain=observer.gain,
    )
