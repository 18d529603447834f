"""Chooses a guard for a zone: by tubes, or with few states by cells. `proof/assembly.py` builds what it trusts."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from neurosee.base.arrays import slopes
from neurosee.proof.approximation import Approximation
from neurosee.proof.assembly import TubeGuards, cell_guard, found_terminal, given_terminal
from neurosee.proof.dynamics import enclosure_of
from neurosee.proof.guard_data import GuardData, Policies, TerminalData
from neurosee.proof.terminal.family import Role
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import Certificate
from neurosee.safety.nearest_equilibrium import strides
from neurosee.safety.zone import Zone
from neurosee.synthesis.approximations import Approximations
from neurosee.synthesis.estimator import settled
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.imitation import network_of
from neurosee.synthesis.model_choice import cheapest_model
from neurosee.synthesis.settings import USUAL, Settings
from neurosee.synthesis.terminal.own_set import verdict_on
from neurosee.synthesis.tuning import Tuning, allowed, pairs_in, tuned
from neurosee.synthesis.witnesses import witnesses_of
from neurosee.system.safe_start import Equilibrium, backup_action, depth_of, sample_safe_start
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


def by_cells(certificate: Certificate, data: Transitions, rough: bool = False) -> GuardData:
    deepest = certificate.cells.centres(np.array([certificate.depth.argmax()]))[0]
    system, seen = certificate.system, witnesses_of(certificate.system, data, rough)
    return cell_guard(system, certificate.choice, certificate.actions, certificate.nearest, deepest, seen)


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
    terminal, equilibrium, own = _given_terminal(system) if found is None else _found_terminal(system, found)
    network, horizon = network_of(zone), min(zone.horizon, settings.tuning.longest)
    guards, of_family = TubeGuards(system, terminal, found), len(terminal.family.role) > 0
    sensing = guards.sensing
    untried, tuning = tuning is None, tuning or Tuning.first(own, sensing.gain, of_family)

    def policies(tried: Tuning) -> Policies:
        gains = tried.gains - np.multiply.outer(np.arange(len(tried.gains)) >= 2, own)
        return Policies(*network, gains, horizon, tried.paths, tried.corrections, tried.products, tried.memory)

    traced = enclosure_of(system, witnesses_of(system, data, rough))

    @cache
    def approximations() -> Approximations:
        harm = Lqr(system, equilibrium).harm(own, traced.lumped + system.modelled.width.usual, horizon)
        return Approximations(system, traced, np.concatenate(equilibrium), harm, settings.model)

    @cache
    def untuned(how: Approximation | None, products: bool) -> GuardData:
        first = policies(replace(Tuning.first(own, sensing.gain, of_family), products=products))
        made = guards.guard(traced if how is None else approximations().dynamics(how, products), first)
        return settled(made) if found and found.observer else made

    def guard_data(tried: Tuning) -> GuardData:
        return untuned(tried.approximation, tried.products)._replace(policies=policies(tried))

    if tries and (untried or will_do is None or not will_do(guard_data(tuning))):
        tuning = tuned(tuning, guard_data, zone, equilibrium, own, tries, settings)
    if simplify:
        pairs = pairs_in(zone, equilibrium[0], settings.model.pairs, np.random.default_rng(1), settings=settings)
        others = partial(replace, tuning)

        def with_model(how: Approximation | None) -> GuardData:
            return guard_data(others(approximation=allowed(how, settings)))

        how = cheapest_model(tuning.approximation, with_model, system, pairs, settings.model)
        tuning = others(approximation=how)
    return guard_data(tuning), tuning


def _given_terminal(system: System) -> tuple[TerminalData, Equilibrium, np.ndarray]:
    """With its middle, and the backup's gain there."""
    starts = sample_safe_start(system, 500, np.random.default_rng(0))
    centre = system.wrap(starts, starts[0]).mean(0)
    centre = min(
        system.wrap(centre), starts[depth_of(system, starts).argmin()], key=lambda x: depth_of(system, x[None])[0]
    )
    terminal = given_terminal(system, centre, verdict_on(system, invariant=True) if system.scene else None)
    gain = slopes(lambda x: backup_action(system, x), centre[None], 1e-3 * system.state_range)[0]
    return terminal, (centre, backup_action(system, centre[None])[0]), gain


def _found_terminal(system: System, found: TerminalSet) -> tuple[TerminalData, Equilibrium, np.ndarray]:
    """With its middle, and the backup's gain on the states and the signals."""
    if (family := found.family) is None:
        return found_terminal(system, found, np.empty(0)), (found.centre, found.rest_action), found.gain
    terminal = found_terminal(system, found, strides(system, family))
    by_anchor = slopes(terminal.family.program, found.centre[None], 1e-4 * system.scale)[0, system.n : -system.n]
    gain = found.gain - found.gain @ family.by_signals + by_anchor * (family.role == Role.SIGNAL)
    return terminal, (found.centre, found.rest_action), gain
