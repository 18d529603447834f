"""The account of a run, whichever solver makes it: steps, violations, rounds, and how it ended."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.errors import InputError, RefutedError
from neurosee.exploration.coverage import Coverage
from neurosee.exploration.resets import LOST_STEPS
from neurosee.reporting.promises import Unread
from neurosee.reporting.recorder import Recorder
from neurosee.reporting.reference import Reference
from neurosee.safety.solver import PairTest
from neurosee.safety.zone import Zone
from neurosee.storage.columns import require_same_order
from neurosee.storage.contents import JOURNAL, OPENING, PREMISES
from neurosee.storage.fingerprint import fingerprint_in, has_other
from neurosee.storage.folder import RunFolder, SharedFolder
from neurosee.storage.journal import Journal, JournalView
from neurosee.storage.opening import Opening, read_opening
from neurosee.storage.outcome import Outcome
from neurosee.storage.premises import FIRST_COVERED, FIRST_PROVED, read_premises, write_premises
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation


class RunRecord:
    """Nothing is written before the first use of `journal`. `facts` go into the summary.

    Attributes:
        coverage: The stored steps that the present problem covers. Only those are learned from.
        logged: The log's among them.
        opening: The latest episode's, if one is stored.
        wrong_starts: First readings of episodes that were wrong and were taken again. They are in no step.
    """

    def __init__(self, system: System, folder: RunFolder, reference: Reference | None, rounds: int | None) -> None:
        self.system, self.folder = system, folder
        self.recorder = Recorder(folder, system, reference, rounds)
        self.facts: dict[str, Any] = {"equilibrium": False, "bad_readings": 0} | (
            {} if folder.log is None else {"log": folder.log.account}
        )
        self.logged = Transitions.empty(system.reading_size, system.m)
        self.coverage, self.wrong_starts = Coverage(None, np.empty(0, bool), np.empty(0, bool)), 0
        self._stored: JournalView | None = None  # a resumed run's journal, until the folder is claimed
        self.opening: Opening | None = None
        self._premises: Arrays = {}  # of the latest steps

    def restore(self, translation: Translation) -> tuple[Arrays, Arrays]:
        """Take up the run that is resumed, if any, and return its checkpoint's arrays and its premises."""
        folder, saved = self.folder, self.recorder.restore()
        premises = self._premises = read_premises(folder.path, saved) if folder.resume or folder.claimed else {}
        if folder.resume and not folder.claimed and (folder.path / JOURNAL).exists():
            self._stored, self.opening = JournalView(folder.path / JOURNAL), read_opening(folder.path / OPENING)
        if folder.log is not None and not folder.log.premises:
            given_for = premises if folder.keeps_log and premises else self.recorder.extra
            folder.log = replace(folder.log, premises=fingerprint_in(given_for))
        require_same_order(translation.stated, premises if self._seen else {})
        require_same_order(translation.stated, {} if folder.log is None else folder.log.premises)
        self.coverage = Coverage.of(translation, folder.log, self._seen, premises, self._is_unread)
        self.wrong_starts = (self.recorder.history or [{}])[-1].get("wrong_starts", 0)
        return saved, premises

    def check_added_log(self, translation: Translation) -> None:
        """A run keeps its log for ever, so one that comes later has to agree with the steps before it is saved."""
        if self._stored is None or not len(self._stored) or self.folder.keeps_log or self.folder.claimed:
            return
        try:
            self.coverage.monitor(translation, self._stored).narrow()
        except RefutedError as error:
            raise RefutedError(
                f"with the log beside the run's own steps, {str(error).rstrip('.')}. The log was not added, "
                "and the run is as it was"
            ) from None

    def keep_premises(self) -> None:
        """Give a run that has none a file of them, before the checkpoint that stands in for it is written over."""
        self.folder.claim(self.system)
        if not self._premises:
            self._adopt_premises()
        elif not (self.folder.path / PREMISES).exists():
            self._write_premises(self._premises)

    def void_proofs(self) -> None:
        """Those of the steps so far depended on something false. A resumed run must know that too.

        Where another process drives the rig, it may go on under the same guard for any number of steps.
        """
        first = sys.maxsize if isinstance(self.folder, SharedFolder) else len(self.journal) + self._is_unread
        self.coverage = replace(self.coverage, first_proved=first)
        self._write_premises(self._premises | {FIRST_PROVED: np.array(first)})

    def require_reset(self, moved: bool | None) -> None:
        """Where steps were lost, an estimate can begin only from `initial`. No reading shows that the rig is there."""
        problem, unsynced = self.system.stated, self.journal.unsynced
        if (
            unsynced.lost
            and not (unsynced.told or moved)
            and problem.sensor is not None
            and problem.initial is not None
        ):
            unsynced.tell()
            raise InputError(f"{LOST_STEPS}, so the rig may be anywhere: bring it within `initial`, and resume the run")

    def open_episode(self, opening: Opening | None) -> None:
        """Call before its first command. The premises come first, since they say whether an earlier opening counts."""
        if not self.coverage.vouched:
            self._adopt_premises()
        if opening is not None:
            opening.write(self.folder.path / OPENING)
            self.opening = opening
        self.journal.unsynced.begin()

    def _adopt_premises(self) -> None:
        firsts = {FIRST_COVERED: np.array(self.coverage.first), FIRST_PROVED: np.array(self.coverage.first_proved)}
        self._write_premises(fingerprint_in(self.recorder.extra) | firsts)
        self.coverage = replace(self.coverage, vouched=True, other_actions=False)

    def _write_premises(self, premises: Arrays) -> None:
        write_premises(self.folder.path, premises)
        self._premises = premises

    @property
    def has_new_limits(self) -> bool:
        """Whether the limits or the constraint have changed, and no episode has begun under the present ones."""
        return has_other(self.system.stated, self._premises, "state_limits", "workspace", "constraint", "scene")

    @property
    def _is_unread(self) -> bool:
        """Whether an episode has begun of which the journal has no step."""
        return self.opening is not None and self._seen is not None and self.opening.step == len(self._seen)

    def assume(self, system: System) -> None:
        if system.stated is not self.system.stated:
            self.coverage = replace(self.coverage, vouched=False)
        self.system = system
        self.recorder.assume(system)
        self.recorder.extra[FIRST_COVERED] = np.array(self.coverage.first)

    @property
    def _seen(self) -> JournalView | None:
        return self.journal if self.folder.claimed else self._stored

    def steps(self, translation: Translation) -> Transitions:
        """The run's own that are covered."""
        return self.logged[:0] if self._seen is None else self.coverage.steps(translation, self._seen)

    def count_bad_readings(self, of_log: int, own: int) -> None:
        self.facts["bad_readings"], lost = own + self.wrong_starts, 0
        if self.folder.claimed and self.system.sensor is None:
            lost = int((~np.isfinite(self.journal.transitions.successor)).any(1).sum())
        self.recorder.unread = Unread(of_log + own + self.wrong_starts, own + lost)
        if self.folder.log is not None:
            self.facts["log"] = self.folder.log.account | ({"bad_readings": of_log} if of_log else {})

    def readings(self, translation: Translation) -> Readings:
        """The log's and the run's own."""
        return self.coverage.readings(translation, self._seen)

    def logged_readings(self, translation: Translation) -> Readings:
        return self.coverage.readings(translation, None)

    @property
    def journal(self) -> Journal:
        return self.folder.claim(self.system)

    @property
    def counts(self) -> dict[str, int]:
        return {"steps": len(self.journal), "violations": self.folder.violations}

    def round(self, zone: Zone, metrics: dict[str, Any]) -> None:
        starts = {"wrong_starts": self.wrong_starts} if self.wrong_starts else {}
        self.recorder.round(zone, len(self.journal), self.counts | starts | metrics)

    def close(self, zone: Zone | None, error: BaseException | None = None, proved: PairTest | None = None) -> None:
        """Write the summary and the report, and let go of the folder."""
        try:
            if self.folder.claimed:
                self.recorder.finish(zone, self.facts | self.counts, self._outcome(error), error, proved)
        except (OSError, InputError):
            if error is None:  # otherwise the first error is the one to report
                raise
        finally:
            self.folder.release()

    def _outcome(self, error: BaseException | None) -> Outcome:
        if error is not None:
            return Outcome.of_error(error, self.folder.too_many_violations)
        if self.facts["equilibrium"]:
            return Outcome.EQUILIBRIUM
        return Outcome.NEVER_GREW if "never_grew" in self.facts else Outcome.CUT_SHORT
