"""The guard for a finished zone: by cells where they serve better, and else by tubes."""

from contextlib import suppress

from neurosee.base.config import CertifiedConfig
from neurosee.errors import NoFeasibleZoneError
from neurosee.safety.cells import FEW_STATES, Certificate, CertifiedZone, obstacle_to_proof
from neurosee.safety.guard.build import by_cells, by_tubes
from neurosee.safety.guard.dynamics import NoGuardError
from neurosee.safety.guard.tables import Tables
from neurosee.safety.shield import Shield
from neurosee.safety.zone import Zone
from neurosee.solvers.prover import Prover
from neurosee.uncertainty.start.found import FoundStart
from neurosee.uncertainty.start.search import search_start


def guard_tables(zone: Zone, start: Certificate | FoundStart | None, config: CertifiedConfig) -> Tables:
    """`start` is the safe start, unless it is the user's. Raises NoGuardError, with the reasons."""
    if isinstance(zone, CertifiedZone):
        return by_cells(zone.certificate, zone.sets.data)
    if not isinstance(zone, Shield):
        raise NoGuardError("no guard can be built: an exact run proves nothing between the points of its lattice")
    reasons = []
    # A Lipschitz bound leaves doubt about slopes, under which a tube grows far faster than cells shrink.
    for way in (_tubes, _cells) if zone.problem.lipschitz is None else (_cells, _tubes):
        try:
            return way(zone, start, config)
        except (NoGuardError, NoFeasibleZoneError) as reason:
            reasons.append(f"by {way.__name__[1:]}, {reason}")
    raise NoGuardError(f"no guard can be built: {'; '.join(reasons)}")


def _cells(shield: Shield, start: Certificate | FoundStart | None, config: CertifiedConfig) -> Tables:
    problem, data = shield.problem, shield.game.sets.data
    if problem.n > FEW_STATES and not isinstance(start, Certificate):
        raise NoGuardError(f"there are over {FEW_STATES} states")
    if reason := obstacle_to_proof(problem):
        raise NoGuardError(reason)
    return by_cells(Prover(problem, config).prove(data), data)


def _tubes(shield: Shield, start: Certificate | FoundStart | None, config: CertifiedConfig) -> Tables:
    if isinstance(start, Certificate):
        raise NoGuardError("the safe start is made of cells")
    if start is not None:
        with suppress(NoFeasibleZoneError):  # the parameters that are left allow a larger one
            narrowed = start.problem.replace(prior=shield.problem.prior)
            larger = search_start(narrowed, (start.centre, start.rest_action))
            start = larger if larger is not None and larger.proved else start
    return by_tubes(shield, start)
