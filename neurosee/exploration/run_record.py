"""The account of a run, whichever solver makes it: steps, violations, rounds, and how it ended."""

from typing import Any

import numpy as np

from neurosee.errors import InputError
from neurosee.proof.estimator import GuardedReadings
from neurosee.reporting.promises import Unread
from neurosee.reporting.recorder import Recorder
from neurosee.reporting.reference import Reference
from neurosee.safety.solver import PairTest
from neurosee.safety.zone import Zone
from neurosee.storage.folder import JOURNAL, RunFolder
from neurosee.storage.journal import Journal, read_follows, read_transitions
from neurosee.storage.log import SavedLog
from neurosee.storage.outcome import Outcome
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation


class RunRecord:
    """Nothing is written before the first use of `journal`. `facts` go into the summary.

    Attributes:
        logged: The transitions from before the run.
        wrong_starts: First readings of episodes that were wrong and were taken again. They are in no step.
    """

    def __init__(self, system: System, folder: RunFolder, reference: Reference | None, rounds: int | None) -> None:
        self.system, self.folder = system, folder
        self.recorder = Recorder(folder, system, reference, rounds)
        self.facts: dict[str, Any] = {"equilibrium": False, "bad_readings": 0} | (
            {} if folder.log is None else {"log": folder.log.account}
        )
        self.logged = Transitions.empty(system.reading_size, system.m)
        self.wrong_starts = 0

    def assume(self, system: System) -> None:
        self.system = system
        self.recorder.assume(system)

    @property
    def data(self) -> Transitions:
        """Every step, as it was read."""
        return Transitions.join(self.logged, self.journal.transitions)

    def count_bad_readings(self, of_log: int, own: int) -> None:
        self.facts["bad_readings"], lost = own + self.wrong_starts, 0
        if self.folder.claimed and self.system.sensor is None:
            lost = int((~np.isfinite(self.journal.transitions.successor)).any(1).sum())
        self.recorder.unread = Unread(of_log + own + self.wrong_starts, own + lost)
        if self.folder.log is not None:
            self.facts["log"] = self.folder.log.account | ({"bad_readings": of_log} if of_log else {})

    def readings(self, translation: Translation) -> Readings:
        """Before the folder is claimed, a resumed run's are read from its file."""
        folder, path = self.folder, self.folder.path / JOURNAL
        if folder.claimed:
            return all_readings(translation, folder.log, self.journal.transitions, self.journal.follows)
        if folder.resume and path.exists():
            return all_readings(translation, folder.log, read_transitions(path), read_follows(path))
        return all_readings(translation, folder.log, self.logged[:0], np.empty(0, bool))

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


def all_readings(translation: Translation, log: SavedLog | None, steps: Transitions, follows: np.ndarray) -> Readings:
    """Those of a log, and then those of a journal's `steps`."""
    steps = translation.as_felt(steps)
    logged = 0 if log is None else len(log.transitions)
    if log is not None:
        steps, follows = Transitions.join(log.transitions, steps), np.append(log.follows, follows)
    readings = Readings.of(steps, follows)
    return readings if translation.stated.sensor is None else GuardedReadings.after(readings, logged)
