"""What a run promises, as data. `str` gives its sentence, which is for people: no code reads that."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum, auto
from typing import Any, Self


class Claim(StrEnum):
    """What stands behind "no violation"."""

    MEASURED = auto()
    GUARD = auto()  # every step of the run was proved
    CELLS = auto()
    LATTICE = auto()


class Span(StrEnum):
    """The instants that a claim is about."""

    SAMPLES = auto()
    WHOLE_STEPS = auto()
    WHOLE_STEPS_UNDER_GUARD = auto()  # the zone and the exploration were proved at the samples alone


class Assumption(StrEnum):
    """What a promise may rest on, beside the prior. A sentence names them in this order."""

    LIPSCHITZ = auto()
    MODEL_SLOPE = auto()
    CONSTRAINT_SLOPE = auto()
    DISTURBANCE = auto()
    NOISE = auto()
    SAMPLED_BOX = auto()
    SIGNALS = auto()
    SCENE = auto()
    MEASURED_INTEGRATION = auto()
    MEASURED_PATHS = auto()
    SENSOR = auto()
    INITIAL = auto()
    DELAY = auto()
    SAFE_START = auto()
    APPLIED = auto()
    IDLE = auto()
    UNSEEN = auto()
    ANGLES = auto()
    STOPS = auto()
    LOG = auto()
    FUNCTIONS = auto()


class Cause(StrEnum):
    """Why nothing is promised."""

    NO_ZONE = auto()
    REFUTED = auto()
    VIOLATED = auto()
    FALSE_PROOF = auto()


_CLAIMS = {
    Claim.MEASURED: "no violation is expected, but that comes from simulation and is not a proof",
    Claim.GUARD: "it is proved that there is no violation in exploration, or under the guard. "
    "`contains` and `filter(guard=False)` simulate the worst disturbances that they can find, and are not proved",
    Claim.CELLS: "it is proved that there is no violation, from any real-valued state of an accepted cell",
    Claim.LATTICE: "it is proved that there is no violation on the lattice",
}
_AT_SAMPLES = "This is about the samples, and not the time between them"
_GRADUAL = "if the model's error takes half a step or more to build up to its bound"
_SPANS = {
    Span.SAMPLES: _AT_SAMPLES,
    Span.WHOLE_STEPS: f"The proof covers the time between samples too, {_GRADUAL}",
    Span.WHOLE_STEPS_UNDER_GUARD: f"{_AT_SAMPLES}. The guard and `proves` cover that time too, {_GRADUAL}",
}
_BOUNDS = {
    Assumption.LIPSCHITZ: "the Lipschitz bound",
    Assumption.MODEL_SLOPE: "the bound on the model's slope",
    Assumption.CONSTRAINT_SLOPE: "the bound on the constraint's slope",
    Assumption.DISTURBANCE: "the disturbance's bound",
    Assumption.NOISE: "the bound on the noise",
    Assumption.SAMPLED_BOX: "the simulator's sampled box",
    Assumption.SIGNALS: "the signals' bounds",
    Assumption.SCENE: "the scene",
    Assumption.MEASURED_INTEGRATION: "the measured bound on the integration error",
    Assumption.MEASURED_PATHS: "the measured bound on the path between samples",
    Assumption.SENSOR: "the sensor's bounds",
    Assumption.INITIAL: "the states at a reset",
    Assumption.DELAY: "the delay",
    Assumption.SAFE_START: "your safe start",
}
_CLAUSES = {
    Assumption.APPLIED: "that every action is applied as it is given",
    Assumption.IDLE: "that the actuator is idle at a reset (unless `recent` is given)",
    Assumption.UNSEEN: "that a state which is not read changes between episodes only by a reset to within `initial` "
    "(or after a kill, by one more step)",
    Assumption.ANGLES: "that an angle's two limits are one state",
    Assumption.STOPS: "that the clamped states stop at their limits",
    Assumption.LOG: "that the log is of this plant",
    Assumption.FUNCTIONS: "that your functions do what any trace of them does and do not change",
}
_CAUSES = {
    Cause.NO_ZONE: "no zone was found",
    Cause.REFUTED: "the assumptions were refuted",
    Cause.VIOLATED: "the plant counted a violation",
    Cause.FALSE_PROOF: "its proof does not hold, as {}. Resume the run to prove a zone anew",
}


@dataclass(frozen=True)
class Promise:
    """No violation, if the prior and the `assumptions` hold.

    Attributes:
        coverage: The share of transitions that a statistical prior is calibrated to hold; None for a hard one.
        risk: With Gaussian errors, the chance that the promise fails, and the steps that this is for.
        set_aside: Readings that were taken for faults of the sensor.
        uncovered: Steps that were taken without a reading, and that the claim leaves out.
        revisions: Each change to the assumptions: the step after which it came, and the change in words.
    """

    claim: Claim
    assumptions: frozenset[Assumption] = frozenset()
    span: Span = Span.SAMPLES
    coverage: float | None = None
    risk: tuple[float, int] | None = None
    set_aside: int = 0
    uncovered: int = 0
    revisions: tuple[tuple[int, str], ...] = ()

    def assuming(self, more: Iterable[Assumption]) -> Self:
        return replace(self, assumptions=self.assumptions.union(more))

    def without_guard(self) -> Self:
        """What is left if a guard did not prove every step after all."""
        return replace(self, claim=Claim.MEASURED, span=Span.SAMPLES) if self.claim is Claim.GUARD else self

    def terms(self) -> dict[str, Any]:
        """For JSON."""
        return asdict(self) | {"assumptions": [each for each in Assumption if each in self.assumptions]}

    def __str__(self) -> str:
        bounds, clauses = (
            [words for each, words in table.items() if each in self.assumptions] for table in (_BOUNDS, _CLAUSES)
        )
        verb = "hold" if bounds else "holds"
        opening = f"if {_listed(['the prior', *bounds])} {verb}"
        if self.coverage is not None:
            opening = (
                f"statistical: the prior holds {100 * self.coverage:g}% of transitions like those it was calibrated "
                f"on. Only where {_listed(['it', *bounds])} {verb}"
            )
        sentences = [f"{opening}, {_CLAIMS[self.claim]}", _SPANS[self.span]]
        if clauses:
            sentences.append(f"It also assumes {_listed(clauses, ', and ')}")
        return ". ".join([*sentences, *self._exceptions()])

    def _exceptions(self) -> Iterable[str]:
        if self.risk is not None:
            risk, steps = self.risk
            yield f"The sensor's Gaussian errors break this with a risk of at most {risk:g} in {steps:,} steps"
        if count := self.set_aside:
            yield f"It takes the {count:,} reading(s) that were set aside for faults of the sensor, and not for knocks"
        if self.uncovered:
            yield f"It does not cover the {self.uncovered:,} step(s) that were taken without a reading"
        if self.revisions:
            listed = "; ".join(f"after step {step}, {change}" for step, change in self.revisions)
            yield f"The assumptions were revised ({listed}), and this does not cover the steps before that"


@dataclass(frozen=True)
class NoPromise:
    cause: Cause
    fault: str = ""  # what the checker finds wrong with a false proof

    def terms(self) -> dict[str, Any]:
        """For JSON."""
        return asdict(self)

    def __str__(self) -> str:
        return f"none: {_CAUSES[self.cause].format(self.fault)}"


def of_terms(terms: Mapping[str, Any]) -> Promise | NoPromise:
    """The promise that gave these `terms()`."""
    if "cause" in terms:
        return NoPromise(Cause(terms["cause"]), terms["fault"])
    return Promise(
        Claim(terms["claim"]),
        frozenset(map(Assumption, terms["assumptions"])),
        Span(terms["span"]),
        terms["coverage"],
        terms["risk"] and tuple(terms["risk"]),
        terms["set_aside"],
        terms["uncovered"],
        tuple((step, change) for step, change in terms["revisions"]),
    )


def _listed(items: list[str], last: str = " and ") -> str:
    return last.join(filter(None, [", ".join(items[:-1]), items[-1]]))
