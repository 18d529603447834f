"""Formats 1 to 3 kept a promise as a sentence alone. The wordings here are theirs, and must not follow today's."""

import re

from neurosee.base.promise import Assumption, Cause, Claim, NoPromise, Promise, Span

_CAUSES = {"the assumptions were refuted": Cause.REFUTED, "the plant counted a violation": Cause.VIOLATED}
_PROOFS = {
    "it is proved that there is no violation in exploration, or under the guard": Claim.GUARD,
    "it is proved that there is no violation, from any real-valued state of an accepted cell": Claim.CELLS,
    "it is proved that there is no violation on the lattice": Claim.LATTICE,
}
_ASSUMPTIONS = {
    "the Lipschitz bound": Assumption.LIPSCHITZ,
    "the disturbance's bound": Assumption.DISTURBANCE,
    "the simulator's sampled box": Assumption.SAMPLED_BOX,
    "the signals' bounds": Assumption.SIGNALS,
    "the measured bound on the integration error": Assumption.MEASURED_INTEGRATION,
    "the measured bound on the path between samples": Assumption.MEASURED_PATHS,
    "the sensor's bounds": Assumption.SENSOR,
    "the states at a reset": Assumption.INITIAL,
    "the actuator is idle at a reset": Assumption.IDLE,
    "your safe start": Assumption.SAFE_START,
}


def parsed(sentence: str) -> Promise | NoPromise:
    """A wording that is not known is taken for no proof."""
    if sentence.startswith("none"):
        return NoPromise(_CAUSES.get(sentence.removeprefix("none: "), Cause.NO_ZONE))
    sentence, _, revised = sentence.partition(". The assumptions were revised (")  # the rest has the user's own names
    changes = re.findall(r"after step (\d+), (.*?)(?=; after step \d+, |$)", revised.rpartition("), and this")[0])
    coverage = re.match(r"statistical: the prior holds (\S+)% ", sentence)
    risk = re.search(r"a risk of at most (\S+) in ([\d,]+) steps", sentence)

    def count(pattern: str) -> int:
        return int(found[1].replace(",", "")) if (found := re.search(pattern, sentence)) else 0

    return Promise(
        next((claim for words, claim in _PROOFS.items() if words in sentence), Claim.MEASURED),
        frozenset(each for words, each in _ASSUMPTIONS.items() if words in sentence),
        Span.WHOLE_STEPS if "The proof covers the time between samples too" in sentence else Span.SAMPLES,
        coverage=float(coverage[1]) / 100 if coverage else None,
        risk=(float(risk[1]), int(risk[2].replace(",", ""))) if risk else None,
        set_aside=count(r"It takes the ([\d,]+) reading"),
        uncovered=count(r"It does not cover the ([\d,]+) step"),
        revisions=tuple((int(step), change) for step, change in changes),
    )
