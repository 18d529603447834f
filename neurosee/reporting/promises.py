"""What a run promises, from its zone and from how it went."""

from dataclasses import dataclass

from neurosee.base.promise import Assumption, Claim, Promise, Span
from neurosee.proof.between import path_bounds
from neurosee.safety.zone import Zone
from neurosee.storage.folder import RunFolder
from neurosee.system.given import SimulatorPrior
from neurosee.system.system import System


@dataclass(frozen=True)
class Guarded:
    """Every step of the run was proved."""

    assumes_start: bool  # whether the safe start is the user's own


@dataclass(frozen=True)
class Unread:
    """Readings that a run did without."""

    set_aside: int = 0  # a log's too
    acted_without: int = 0  # of its own: set aside, or lost where the whole state is read


def promise_of(zone: Zone, guarded: Guarded | None, folder: RunFolder, unread: Unread) -> Promise:
    config, plant = folder.config, zone.system.physical
    claim = zone.claim if guarded is None else Claim.GUARD
    assumptions = assumptions_of(zone, logged=folder.log is not None)
    assumptions |= {Assumption.SAFE_START} if guarded is not None and guarded.assumes_start else set()
    whole_steps = claim in (Claim.GUARD, Claim.CELLS) and path_bounds(zone.system) is not None
    return Promise(
        claim,
        assumptions | (assumptions_between_samples(zone.system) if whole_steps else set()),
        Span.WHOLE_STEPS if whole_steps else Span.SAMPLES,
        plant.prior.coverage,
        risk=(config.risk, config.risk_steps) if plant.readout.sigma.any() else None,
        set_aside=unread.set_aside,
        uncovered=unread.acted_without if claim is Claim.CELLS else 0,
        revisions=tuple((each["after_step"], each["change"]) for each in folder.revisions),
    )


def assumptions_of(zone: Zone, logged: bool) -> frozenset[Assumption]:
    """Those that hold it up at the samples. They are read from the problem as the user states it."""
    stated, integration = zone.system.stated, zone.system.physical.prior._integration()
    applies = {
        Assumption.LIPSCHITZ: stated.lipschitz is not None or zone.claim is Claim.LATTICE,  # which has its own
        Assumption.MODEL_SLOPE: any(each and each.slope is not None for each in (stated.prior, stated.residual_of)),
        Assumption.CONSTRAINT_SLOPE: stated.constraint_slope is not None,
        Assumption.DISTURBANCE: stated.disturbance.any(),
        Assumption.NOISE: stated.noise.any(),
        Assumption.SAMPLED_BOX: isinstance(stated.prior, SimulatorPrior),
        Assumption.SIGNALS: stated.signals,
        Assumption.SCENE: stated.scene,
        Assumption.MEASURED_INTEGRATION: integration is not None and not integration.bounded,
        Assumption.SENSOR: stated.sensor is not None,
        Assumption.INITIAL: stated.sensor is not None,
        Assumption.DELAY: stated.actuator.delay,
        Assumption.APPLIED: True,
        Assumption.IDLE: stated.actuator.kept,
        Assumption.UNSEEN: not set(range(stated.n)) <= set(stated.readout.state),
        Assumption.ANGLES: stated.angles.any(),
        Assumption.STOPS: stated.clamped.any(),
        Assumption.LOG: logged,
        Assumption.FUNCTIONS: True,
    }
    return frozenset(each for each, so in applies.items() if so)


def assumptions_between_samples(system: System) -> set[Assumption]:
    paths = path_bounds(system)
    return set() if paths is None or paths.bounded else {Assumption.MEASURED_PATHS}
