"""A run's checkpoint, summary and log. What a format lacks is filled in with what its writer meant, and never more."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from neurosee.base.archive import Arrays, complete, prefixed, read_archive, read_json, section
from neurosee.base.promise import Cause, NoPromise, Promise, of_terms
from neurosee.proof.transition_sets import Prediction, TransitionSets
from neurosee.storage.contents import CHECKPOINT, JOURNAL, LEARNED, LOG, SUMMARY
from neurosee.storage.journal import read_transitions
from neurosee.storage.log import Places, SavedLog
from neurosee.storage.migrations import flat_fingerprint
from neurosee.storage.migrations.sentences import parsed
from neurosee.storage.outcome import Outcome
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions

_TUNING = {"whole": False, "corrections": np.empty((2, 0, 0)), "products": False, "boxed": False, "memory": 48}
_LEFT_OUT = "steps beyond the most that are used"


@dataclass(frozen=True)
class Checkpoint:
    """The last round's zone and the history.

    Attributes:
        at_samples: Whether its terminal set or its cells were proved without the time between an `Ode`'s samples.
        sets: The kind of transition sets that a learned zone was judged by.
    """

    meta: dict[str, Any]
    arrays: Arrays
    promise: Promise | NoPromise
    at_samples: bool = False
    sets: type[TransitionSets] = TransitionSets

    def to_compare_with(self, problem: Problem) -> Self:
        """With a fingerprint that `problem` can be compared with."""
        return replace(self, arrays=flat_fingerprint.divided(self.arrays, problem))


@dataclass(frozen=True)
class Summary:
    """`content` is the file's own. A run that was killed has none, and no `promise` but that of its checkpoint."""

    content: dict[str, Any]
    outcome: Outcome
    promise: Promise | NoPromise | None


class _Boxes(TransitionSets):
    """Without a ball to cut their corners, which would make the zone larger than it was."""

    def predict(self, x: np.ndarray, u: np.ndarray) -> Prediction:
        return replace(super().predict(x, u), ball=None)


class _PartOfLog(SavedLog):
    """Some steps of a long log, with a note of how many others there were."""

    def is_copy_of(self, data: Transitions) -> bool:
        own, rows = (set(map(bytes, each.pairs.round(9))) for each in (self.transitions, data))
        return len(self.transitions) + self.account["notes"][_LEFT_OUT] == len(data) and own <= rows


def read_checkpoint(folder: Path) -> Checkpoint:
    meta, arrays = read_archive(path := folder / CHECKPOINT)
    with complete(path):
        if (version := meta["format_version"]) >= 4:
            return Checkpoint(meta, arrays, of_terms(meta["promise_terms"]))
        if version == 1:
            arrays |= flat_fingerprint.state_limits(arrays)
        if version <= 2:  # their proofs had gaps, and with no traces to vouch for them they are made again
            arrays = {name: array for name, array in arrays.items() if not name.startswith("trace.")}
        meta = {"logged": False, "folder": meta["settings"]["out"] or f"runs/{folder.resolve().name}"} | meta
        if LEARNED not in arrays and meta["settings"]["solver"] in ("learned", "certified"):
            arrays[LEARNED] = _all_steps(folder, meta)
        proofs = section("certificate", arrays) or section("start", arrays)
        at_samples = bool(proofs) and "between_samples" not in proofs
        sets = _Boxes if meta.get("boxes_only", True) else TransitionSets
        return Checkpoint(meta, _lacking(arrays) | arrays, parsed(meta["promise"]), at_samples, sets)


def _all_steps(folder: Path, meta: dict[str, Any]) -> np.ndarray:
    """No reading was set aside: the zone depends on the log, and on the journal's first steps that were read."""
    logged = len(read_saved_log(folder / LOG).transitions) if meta["logged"] else 0
    steps = read_transitions(folder / JOURNAL)[: meta["rows"]]
    own = np.flatnonzero(np.isfinite(np.hstack([steps.pairs, steps.successor])).all(1))
    return np.column_stack([np.repeat([0, 1], [logged, len(own)]), np.append(np.arange(logged), own)])


def _lacking(arrays: Arrays) -> Arrays:
    """The entries that came later, for each part that is there."""
    later: dict[str, Any] = {}
    for name in ("certificate", "start"):
        later |= {f"{name}.between_samples": False} if f"{name}.choice" in arrays else {}
    for name in ("start", "guard.start"):
        later |= {f"{name}.slabs": np.empty((0, 0))} if f"{name}.root" in arrays else {}
    later |= prefixed("guard.tuning", _TUNING) if section("guard.tuning", arrays) else {}  # type: ignore[arg-type]
    later |= {"scales.estimate_error": np.zeros(1)} if section("scales", arrays) else {}
    return {name: np.array(value) for name, value in later.items()}


def read_summary(folder: Path) -> Summary:
    if not (content := read_json(path := folder / SUMMARY)):
        return Summary(content, Outcome.INTERRUPTED, None)
    with complete(path):
        promise = of_terms(content["promise_terms"]) if "promise_terms" in content else parsed(content["promise"])
        return Summary(content, Outcome(content.get("outcome") or _outcome(content, promise)), promise)


def _outcome(content: dict[str, Any], promise: Promise | NoPromise) -> Outcome:
    """Format 1 does not name it."""
    if content["stopped"] is None:
        return Outcome.EQUILIBRIUM if content["equilibrium"] else Outcome.CUT_SHORT
    if isinstance(promise, NoPromise) and promise.cause is not Cause.NO_ZONE:
        return Outcome.REFUTED if promise.cause is Cause.REFUTED else Outcome.VIOLATED
    return Outcome.INTERRUPTED if content["stopped"] == "interrupted" else Outcome.FAILED


def read_saved_log(path: Path) -> SavedLog:
    meta, arrays = read_archive(path)
    with complete(path):
        steps, kind = Transitions(arrays["x"], arrays["u"], arrays["successor"]), SavedLog
        if meta["format_version"] < 4:
            arrays.setdefault("lags", np.where(arrays.get("follows", np.zeros(len(steps), bool)), 0, np.nan))
            meta.setdefault("jumps", "")
            kind = _PartOfLog if meta["account"]["notes"].get(_LEFT_OUT) else SavedLog
        places = Places(meta["sources"], arrays["places"]) if "places" in arrays else None
        premises = section("premises", arrays)
        return kind(steps, meta["account"], meta["delay"], arrays["lags"], meta["jumps"], places, premises)
