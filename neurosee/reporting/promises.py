"""The words in which a run says what it promises."""

from dataclasses import dataclass

from neurosee.proof.between import path_bounds
from neurosee.safety.cells import CertifiedZone
from neurosee.safety.zone import Zone
from neurosee.storage.folder import RunFolder
from neurosee.system.given import SimulatorPrior
from neurosee.system.system import System

GUARDED_PROMISE = (
    "it is proved that there is no violation in exploration, or under the guard. "
    "`contains` and `filter(guard=False)` simulate the worst disturbances that they can find, and are not proved"
)
AT_SAMPLES = ". This is about the samples, and not the time between them"
_GRADUAL = "if the model's error takes half a step or more to build up to its bound"
_BETWEEN_SAMPLES = f". The proof covers the time between samples too, {_GRADUAL}"
_MEASURED_PATHS = "the measured bound on the path between samples"
_IDLE = "the assumption that the actuator is idle at a reset (unless `recent` is given)"
_GUARDED_WORDINGS = (  # that a stored run may have
    GUARDED_PROMISE,
    "it is proved that there is no violation in exploration, or under the guard. "
    "`contains` and `filter` simulate the worst disturbances that they can find, and are not proved",
    "it is proved that there is no violation in exploration, or under the guard. "
    "`contains` and `filter` have none as measured",
)


@dataclass(frozen=True)
class Guarded:
    """Every step of the run was proved."""

    assumes_start: bool  # whether the safe start is the user's own


@dataclass(frozen=True)
class Unread:
    """Readings that a run did without."""

    set_aside: int = 0  # a log's too
    acted_without: int = 0  # of its own: set aside, or lost where the whole state is read


def promise_of(zone: Zone, guarded: Guarded | None, folder: RunFolder, unread: Unread) -> str:
    revisions, config = folder.revisions, folder.config
    system, promise = zone.system.physical, zone.promise if guarded is None else GUARDED_PROMISE
    paths = path_bounds(zone.system) if guarded is not None or isinstance(zone, CertifiedZone) else None
    promise += AT_SAMPLES if paths is None else _BETWEEN_SAMPLES
    if system.sensor is not None and system.readout.sigma.any():
        risk = f"a risk of at most {config.risk:g} in {config.risk_steps:,} steps"
        promise += f". The sensor's Gaussian errors break this with {risk}"
    if count := unread.set_aside:
        promise += (
            f". It takes the {count:,} reading(s) that were set aside for faults of the sensor, and not for knocks"
        )
    if unread.acted_without and isinstance(zone, CertifiedZone):
        promise += f". It does not cover the {unread.acted_without:,} step(s) that were taken without a reading"
    if revisions:
        listed = "; ".join(f"after step {each['after_step']}, {each['change']}" for each in revisions)
        promise += f". The assumptions were revised ({listed}), and this does not cover the steps before that"
    others = ["the Lipschitz bound"] * (system.lipschitz is not None)
    others += ["the disturbance's bound"] * bool(system.stated.disturbance.any())
    others += ["the simulator's sampled box"] * isinstance(system.prior, SimulatorPrior)
    others += ["the signals' bounds"] * bool(system.stated.signals)
    if (integration := system.prior._integration()) is not None and not integration.bounded:
        others.append("the measured bound on the integration error")
    others += [_MEASURED_PATHS] * (paths is not None and not paths.bounded)
    if system.sensor is not None:
        others += ["the sensor's bounds", "the states at a reset"]
    others += [_IDLE] * bool(system.stated.actuator.kept)
    others += ["your safe start"] * (guarded is not None and guarded.assumes_start)

    def hold(first: str) -> str:
        return f"{', '.join([first, *others[:-1]])} and {others[-1]} hold" if others else f"{first} holds"

    if (coverage := system.prior.coverage) is None:
        return f"if {hold('the prior')}, {promise}"
    return (
        f"statistical: the prior holds {100 * coverage:g}% of transitions like those it was calibrated on. "
        f"Only where {hold('it')}, {promise}"
    )


def without_guard(promise: str) -> str:
    """What is left of a stored run's promise if it can have no guard."""
    for wording in _GUARDED_WORDINGS:
        promise = promise.replace(wording, Zone.promise)
    return promise.replace(_BETWEEN_SAMPLES, AT_SAMPLES)


def by_guard_alone(system: System) -> str:
    """What is added to the promise of a run that was stored with a proof at an `Ode`'s samples."""
    paths = path_bounds(system)
    measured = "" if paths is None or paths.bounded else f", and {_MEASURED_PATHS} holds"
    return f"{AT_SAMPLES}. The guard and `proves` cover that time too, {_GRADUAL}{measured}"
