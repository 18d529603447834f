"""Proves a stored run again, where the proof that it was saved with cannot be trusted.

That is so where it kept no traces, or where its functions now have other traces. A run of an `Ode` may also have been
proved at the samples alone. Its zone then stays as it is, and its guard is made to hold between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.base.config import CertifiedConfig, Config
from neurosee.base.promise import Cause, Claim, NoPromise, Promise, Span
from neurosee.errors import InputError, NoFeasibleZoneError, RefutedError
from neurosee.proof.between import is_continuous
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.guard_data import GuardData
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.reporting.promises import assumptions_between_samples
from neurosee.safety.cells import CertifiedZone
from neurosee.safety.zone import Zone
from neurosee.sets.parallelotope import ParameterSet
from neurosee.storage.fingerprint import has_same_traces
from neurosee.storage.migrations.runs import Checkpoint
from neurosee.synthesis.guards import Guards, Start, guard_data_of
from neurosee.synthesis.prover import Prover
from neurosee.synthesis.terminal.enlargement import enlarged, refitted
from neurosee.system.system import System

_ALIKE = 1e-3  # of a parameter's width: what two narrowings of the same data may differ by


@dataclass
class Stored:
    """What a run's folder gives, and after `prove_again`, what still holds of it."""

    zone: Zone
    promise: Promise | NoPromise
    parameters: dict[str, tuple[float, float]]
    prover: Callable[[], GuardData]
    losses: list[str] = field(default_factory=list)  # to be warned of


def is_trusted(system: System, checkpoint: Checkpoint) -> bool:
    """Whether the proofs that a run was saved with still stand."""
    return has_same_traces(system.stated, checkpoint.arrays) and not (checkpoint.at_samples and is_continuous(system))


def prove_again(
    stored: Stored,
    system: System,
    narrowed: Callable[[], System],
    start: Start,
    config: Config,
    checkpoint: Checkpoint,
    zone_within: Callable[[ParameterSet], Zone],
) -> None:
    """`system` is as the user states it. Whatever is proved depends on parameters that are `narrowed` anew."""
    zone, arrays, at_samples = stored.zone, checkpoint.arrays, checkpoint.at_samples and is_continuous(system)
    if at_samples and has_same_traces(system.stated, arrays):
        _between_samples(stored, system, start, config, section("guard", arrays))
        return
    if system.prior.learns:
        try:
            system = narrowed()
        except RefutedError:
            stored.promise = NoPromise(Cause.REFUTED)
            return
        if not _holds(zone.system.prior.region, system.prior.region):
            zone = zone_within(system.prior.region)
        if lost := _lost(stored.parameters, system.parameters):
            stored.zone, stored.parameters = zone, system.parameters
            stored.losses.append(f"left too narrow a range of {', '.join(lost)}, which has been worked out anew")
    if isinstance(zone, CertifiedZone):
        _certify(stored, zone, config)
    elif not zone.is_proof:
        _guard(stored, zone, system, start, config, section("guard", arrays))
        if at_samples:
            _guard_covers_whole_steps(stored, system)


def _guard_covers_whole_steps(stored: Stored, system: System) -> None:
    if isinstance(promise := stored.promise, Promise) and promise.claim is not Claim.MEASURED:
        promise = promise.assuming(assumptions_between_samples(system))
        stored.promise = replace(promise, span=Span.WHOLE_STEPS_UNDER_GUARD)


def _between_samples(stored: Stored, system: System, start: Start, config: Config, saved: Arrays) -> None:
    """All that was proved at the samples stands. Tubes and cells are worked out anew, but a terminal set is stored."""
    zone = stored.zone
    if isinstance(zone, CertifiedZone):
        _guard_cells(stored, zone, config)
        return
    if isinstance(start, TerminalSet) and not saved.get("by_cells"):
        last = TerminalSet.restore(system.replace(prior=zone.system.prior), section("start", saved) or start.arrays())
        if not last.proved:
            return
        if saved and (found := refitted(last)) is not None:
            saved = saved | prefixed("start", found.arrays())
            stored.prover = partial(guard_data_of, zone, found, config.certified, saved)
        elif (found := enlarged(last, last.system)) is not None:
            stored.prover = partial(guard_data_of, zone, found, config.certified, saved, retune=True)
        else:
            stored.losses.append("has a terminal set that holds at the samples alone: resume the run to find another")
            return
    _guard_covers_whole_steps(stored, system)


def _holds(stored: ParameterSet, found: ParameterSet) -> bool:
    """Whether `stored` holds all of `found`, as far as that is quick to see."""
    if stored.generators.shape[0] != stored.generators.shape[1] or np.linalg.cond(stored.generators) > 1e8:
        return False
    within = (stored.low <= found.low) & (found.high <= stored.high)
    axes = np.linalg.solve(stored.generators, np.column_stack([found.centre - stored.centre, found.generators]))
    return bool(within.all() and (np.abs(axes).sum(1) <= 1).all())


def _lost(stored: dict[str, tuple[float, float]], found: dict[str, tuple[float, float]]) -> list[str]:
    excess = {name: max(low - found[name][0], found[name][1] - high) for name, (low, high) in stored.items()}
    return [name for name, (low, high) in stored.items() if excess[name] > _ALIKE * (high - low)]


def _certify(stored: Stored, zone: CertifiedZone, config: Config) -> None:
    if (fault := zone.fault()) is not None:
        try:
            zone = CertifiedZone(Prover(zone.system, config.certified).prove(zone.sets.data), zone.sets.data)
        except InputError:
            stored.promise = NoPromise(Cause.FALSE_PROOF, fault)
            return
        stored.losses.append(f"has a zone that is proved anew: its proof does not hold, as {fault}")
    stored.zone = zone
    _guard_cells(stored, zone, config)


def _guard_cells(stored: Stored, zone: CertifiedZone, config: Config) -> None:
    if zone.certificate.between_samples or not is_continuous(zone.system):
        stored.prover = partial(guard_data_of, zone, None, config.certified)
    else:
        stored.prover = partial(_by_new_cells, zone, config.certified)
        _guard_covers_whole_steps(stored, zone.system)


def _by_new_cells(zone: CertifiedZone, config: CertifiedConfig) -> GuardData:
    try:
        certificate = Prover(zone.system, config).prove(zone.sets.data)
    except NoFeasibleZoneError as reason:
        raise NoGuardError(f"no guard can be built: between samples, {reason}") from None
    return guard_data_of(CertifiedZone(certificate, zone.sets.data), None, config)


def _guard(stored: Stored, zone: Zone, system: System, start: Start, config: Config, saved: Arrays) -> None:
    """A guard is built from the present traces whenever it is asked for. Only a found safe start is taken on trust."""
    if isinstance(start, TerminalSet):
        last = TerminalSet.restore(system, section("start", saved) or start.arrays())
        unproved = TerminalSet.restore(system, last.arrays() | {"proved": np.array(False)})
        start = (last.proved and (refitted(last) or enlarged(last, last.system))) or unproved
    stored.prover = partial(guard_data_of, zone, start, config.certified, saved, retune=isinstance(start, TerminalSet))
    if isinstance(promise := stored.promise, Promise) and promise.claim is Claim.GUARD:
        try:
            Guards(start, config.certified).begin(zone)
        except NoGuardError as reason:
            stored.promise = promise.without_guard()
            stored.losses.append(f"promises less than it did: its proof does not hold, as {reason}")
