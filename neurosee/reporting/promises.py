"""The words in which a run says what it promises. Stored runs hold them, so their other wordings are known too."""

from dataclasses import dataclass

from neurosee.safety.shield import Shield
from neurosee.safety.zone import Zone
from neurosee.storage.folder import RunFolder

GUARDED_PROMISE = (
    "it is proved that there is no violation in exploration, or under the guard. "
    "`contains` and `filter` simulate the worst disturbances that they can find, and are not proved"
)
_STORED = {
    "it is proved that there is no violation in exploration, or under the guard. "
    "`contains` and `filter` have none as measured": GUARDED_PROMISE,
    "no violation as measured, which is not a proof": Shield.promise,
}


@dataclass(frozen=True)
class Guarded:
    """Every step of the run was proved."""

    assumes_start: bool  # whether the safe start is the user's own


def promise_of(zone: Zone, guarded: Guarded | None, folder: RunFolder) -> str:
    revisions, config = folder.revisions, folder.config
    problem, promise = zone.problem.outer, zone.promise if guarded is None else GUARDED_PROMISE
    if problem.sensor is not None and problem.readout.sigma.any():
        risk = f"a risk of at most {config.risk:g} in {config.risk_steps:,} steps"
        promise += f". The sensor's Gaussian errors break this with {risk}"
    if revisions:
        listed = "; ".join(f"after step {each['after_step']}, {each['change']}" for each in revisions)
        promise += f". The assumptions were revised ({listed}), and this does not cover the steps before that"
    others = ["the Lipschitz bound"] * (problem.lipschitz is not None)
    others += ["the disturbance's bound"] * bool(problem.stated.disturbance.any())
    others += ["the signals' bounds"] * bool(problem.stated.signals)
    if (integration := problem.prior._integration()) is not None and not integration.bounded:
        others.append("the measured bound on the integration error")
    if problem.sensor is not None:
        others += ["the sensor's bounds", "the states at a reset"]
    others += ["your safe start"] * (guarded is not None and guarded.assumes_start)

    def hold(first: str) -> str:
        return f"{', '.join([first, *others[:-1]])} and {others[-1]} hold" if others else f"{first} holds"

    if (coverage := problem.prior.coverage) is None:
        return f"if {hold('the prior')}, {promise}"
    return (
        f"statistical: the prior holds {100 * coverage:g}% of transitions like those it was calibrated on. "
        f"Only where {hold('it')}, {promise}"
    )


def in_present_words(promise: str) -> str:
    for stored, present in _STORED.items():
        promise = promise.replace(stored, present)
    return promise
