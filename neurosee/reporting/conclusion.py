"""What a user should make of a run, and do next. It goes by what is proved."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from neurosee.errors import UNTRUE_BOUND
from neurosee.storage.outcome import Outcome

_HARDLY_PROVED, _LITTLE_PROVED = 0.1, 0.8  # of the zone
_UNNARROWED = 0.9  # of a parameter's stated range
_FEW_BAD, _FEW_BAD_SHARE = 2, 0.005  # readings, and their share of all, that chance glitches account for
_ANEW = "Then resume the run: every step that it took is kept."
_ENDED_BADLY = {
    Outcome.REFUTED: (
        "Do not use this zone: the plant did what your assumptions rule out.",
        f"Widen the bound that the error names until it holds the plant's worst case, or correct the model. {_ANEW}",
    ),
    Outcome.VIOLATED: (
        "Do not use this zone: the plant broke a constraint.",
        "Look for what the problem leaves out, such as a delay, a slow actuator or a disturbance, and run again.",
    ),
    Outcome.FAILED: ("The run failed before its end.", f"Fix the cause that the error names. {_ANEW}"),
    Outcome.INTERRUPTED: ("The run was interrupted before its end.", "Resume it: every step that it took is kept."),
}
_CHECK = "Check that the assumptions in the promise hold for your plant: everything depends on them."
_DEPLOY = "Put run.guard() between your controller and the plant, or write it as C with neurosee export."
_DO_NOT_DEPLOY = (
    "Do not deploy this guard. From most states it has no plan, and it refuses nearly every action.",
    "Its tubes do not reach the safe start within the constraints. What helps is a better model, a finer sensor, a "
    f"weaker disturbance, parameters that are known better, or continuous actions for discrete ones. {UNTRUE_BOUND}.",
)


class Proof(Enum):
    """What stands behind a run's zone."""

    LATTICE = auto()
    CERTIFICATE = auto()  # of the whole zone
    GUARD = auto()  # of `proved_share` of it
    UNFINISHED_GUARD = auto()  # the run was ended before its last round, which builds and measures the guard
    NONE = auto()

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "Proof":
        if summary["solver"] in ("exact", "both"):
            return cls.LATTICE
        if summary["solver"] == "certified":
            return cls.CERTIFICATE
        if summary.get("unguarded_because") and _unproved_steps(summary) is None:
            return cls.NONE
        measured = summary.get("proved_share") is not None or summary.get("volume") == 0
        return cls.GUARD if measured and not share_is_of_cells(summary) else cls.UNFINISHED_GUARD


@dataclass(frozen=True)
class Conclusion:
    tone: str  # "good", "wary" or "bad"
    finding: str
    next_steps: list[str]


def share_is_of_cells(summary: dict[str, Any]) -> bool:
    """Whether `proved_share` is that of cells which were worked out for the report alone, and which no guard uses."""
    return "not_proved_because" in summary


def conclude(summary: dict[str, Any]) -> Conclusion:
    outcome = Outcome(summary["outcome"])
    if summary["violations"] and outcome is not Outcome.REFUTED:
        outcome = Outcome.VIOLATED
    if outcome in _ENDED_BADLY:
        finding, step = _ENDED_BADLY[outcome]
        return Conclusion("bad" if outcome.unsafe else "wary", finding, [step, *_on_bad_readings(summary)])
    if "volume" not in summary:
        return Conclusion("wary", "The run ended before it had a zone.", ["Resume it."])
    proof = Proof.of(summary)
    finding = " ".join([_what_is_proved(summary, proof), *_what_happened(summary)])
    caveats = _caveats(summary, proof)
    if proof is Proof.GUARD and summary.get("proved_share", 0) < _HARDLY_PROVED:
        return Conclusion("bad", finding, [*_DO_NOT_DEPLOY, *caveats, *_on_bad_readings(summary)])
    tone = "wary" if caveats or _many_bad_readings(summary) else "good"
    return Conclusion(tone, finding, [*caveats, *_on_bad_readings(summary), *_uses(summary, proof)])


def _what_is_proved(summary: dict[str, Any], proof: Proof) -> str:
    key, whole = ("volume", "all state-action pairs")
    if summary.get("recall") is not None:
        key, whole = "recall", "the truly safe pairs"
    before = summary.get(f"{key}_before_steps") if summary["steps"] else None
    since = "" if before is None else f", against {_percent(before)} before any step"
    size, proviso = _percent(summary[key]), " where the statistical prior holds" * _is_statistical(summary)
    if proof is Proof.LATTICE:
        return f"On the lattice alone, the zone is proved{proviso}. It holds {size} of {whole}{since}."
    if proof is Proof.CERTIFICATE:
        return f"The whole zone is proved{proviso}. It holds {size} of {whole}{since}."
    if proof is not Proof.GUARD:
        cause = "built no guard" if proof is Proof.NONE else "was ended before its guard was finished"
        return f"The run {cause}, so its zone is not proved. As measured, that holds {size} of {whole}{since}."
    if not (share := summary.get("proved_share", 0)):
        return "The guard proves none of the zone."
    return (
        f"The guard proves {_percent(share * summary[key])} of {whole}. That is {_percent(share)} of the measured "
        f"zone, which holds {size}{since}."
    )


def _what_happened(summary: dict[str, Any]) -> list[str]:
    steps = summary["steps"]
    sentences = ["The zone never grew beyond where it began."] * ("never_grew" in summary)
    sentences.append(f"The run took {steps:,} steps, with no violation." if steps else "The run took no step.")
    if summary.get("audit_episodes"):
        sentences.append(f"The last {steps - summary['rounds'][-1]['steps']:,} of them only tested the result.")
    if steps and summary.get("unguarded_because"):
        some = _unproved_steps(summary) is not None
        sentences.append("Some of its steps were not proved." if some else "None of its steps was proved.")
    if "share_of_exact" in summary:
        sentences.append(f"The networks reach {_percent(summary['share_of_exact'])} of the exact solver's equilibrium.")
    if wide := _unnarrowed(summary):
        every = len(wide) == len(_uncertain(summary))
        sentences.append("No parameter narrowed." if every else f"Of the parameters, {_listed(wide)} did not narrow.")
    return sentences


def _caveats(summary: dict[str, Any], proof: Proof) -> list[str]:
    caveats, share = [], summary.get("proved_share", 0)
    if summary.get("false_safe_rate"):
        unsafe = _percent(summary["false_safe_rate"])
        caveats.append(
            f"The reference calls {unsafe} of the zone unsafe. Check the bounds, and that it is fine enough."
        )
    if _is_statistical(summary):
        caveats.append("The prior is statistical. A proof needs a hard bound, which the model's error never exceeds.")
    if reason := summary.get("unguarded_because"):
        caveats.append(
            f"For a proof, remove what kept the run from building a guard, and run again: {reason.rstrip('.')}."
            if proof is Proof.NONE
            else f"Exploration had no violation, but was not proved safe, since {reason}. Begin each episode in the "
            "safe start, and look for lost readings. The finished guard's proofs do not depend on that."
        )
    if summary.get("lacks_initial"):
        caveats.append(
            "The guard cannot be used until the problem has `initial`, the states in which the plant truly is at a "
            "reset. Give that problem to neurosee.load: the run need not be made again."
        )
    if summary.get("revisions"):
        caveats.append(
            "The assumptions changed during the run, as `revisions` lists. If a bound was widened, check the others, "
            "and put the new one in your problem."
        )
    if "never_grew" in summary:
        caveats.append(
            f"Mend what kept the zone from growing, and run again: {summary['never_grew']}. If the sets are too wide, "
            f"that takes a better model or sensor. {UNTRUE_BOUND}."
        )
    elif not summary["equilibrium"]:
        caveats.append("The zone may still grow: resume the run with more rounds.")
    if wide := _unnarrowed(summary):
        caveats.append(_how_to_narrow(summary, wide))
    if proof is Proof.GUARD and _HARDLY_PROVED <= share < _LITTLE_PROVED:
        caveats.append(f"The guard proves only {_percent(share)} of the zone, so it will intervene well inside that.")
    return caveats


def _uses(summary: dict[str, Any], proof: Proof) -> list[str]:
    if proof is Proof.LATTICE:
        return ["Nothing is proved between the lattice's points. For a guard on a real plant, use the learned solver."]
    if proof is Proof.CERTIFICATE:
        untraced = "If a function has no trace, there is no guard, and run.filter() passes what the cells prove."
        return [_CHECK, "Re-check the proof with run.verify().", f"{_DEPLOY} {untraced}"]
    if proof is Proof.GUARD:
        return [_CHECK, _DEPLOY]
    if proof is Proof.UNFINISHED_GUARD:
        return [_CHECK, "Before you deploy run.guard(), ask run.proves() whether it proves the pairs that you need."]
    uses = [
        "Where no guard can be built, run.filter() is only measured, and SafetyFilter refuses the run unless it is "
        "given guard=False. Use them only where a violation can be borne."
    ]
    if share := summary.get("proved_share"):
        uses.append(
            f"Cells could prove {_percent(share)} of the zone, but this run does not use them. "
            "For a zone that they prove, run with solver: certified."
        )
    return uses


def _uncertain(summary: dict[str, Any]) -> dict[str, float]:
    """The stated width of each parameter that had any."""
    return {name: high - low for name, (low, high) in summary.get("stated_parameters", {}).items() if low < high}


def _unnarrowed(summary: dict[str, Any]) -> list[str]:
    left = {name: high - low for name, (low, high) in summary.get("parameters", {}).items()}
    return [name for name, width in _uncertain(summary).items() if left.get(name, width) > _UNNARROWED * width]


def _how_to_narrow(summary: dict[str, Any], wide: list[str]) -> str:
    names = _listed(wide)
    if not (summary["steps"] or summary.get("log")):
        return f"There were no data to narrow {names}. Explore a plant, or give the run a log."
    more = "Resuming with a plant may help, or a log with larger and more varied actions. So may"
    return (
        f"In the data, the effect of {names} is hidden by the errors that the bounds allow, or by other parameters. "
        f"{'What helps is' if summary['steps'] else more} a better model, a finer or a further sensor, or measuring "
        f"{'it' if len(wide) == 1 else 'them'} in another way. {UNTRUE_BOUND}."
    )


def bad_readings(summary: dict[str, Any]) -> tuple[int, int]:
    """Those that were set aside as wrong: in exploration, and in the log."""
    return summary.get("bad_readings", 0), summary.get("log", {}).get("bad_readings", 0)


def _many_bad_readings(summary: dict[str, Any]) -> bool:
    totals = summary["steps"], summary.get("log", {}).get("transitions", 0)
    counts = zip(bad_readings(summary), totals, strict=True)
    return any(bad > max(_FEW_BAD, _FEW_BAD_SHARE * total) for bad, total in counts)


def _on_bad_readings(summary: dict[str, Any]) -> list[str]:
    if not (count := sum(bad_readings(summary))):
        return []
    aside = "1 reading was" if count == 1 else f"{count:,} readings were"
    causes = "a faulty sensor, or to a `noise` or `half_width` that is too small"
    if _many_bad_readings(summary):
        return [f"{aside} set aside as wrong. So many point to {causes}: find out which before you rely on the proof."]
    return [f"{aside} set aside as wrong. A few do no harm, but many would point to {causes}."]


def _unproved_steps(summary: dict[str, Any]) -> int | None:
    """None unless the run explored under a guard."""
    return (summary.get("rounds") or [{}])[-1].get("unproved_steps")


def _is_statistical(summary: dict[str, Any]) -> bool:
    return summary["promise_terms"].get("coverage") is not None


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _percent(share: float) -> str:
    """Never 0% or 100% unless it is."""
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.{2 if share < 0.1 else 3}g}%"
