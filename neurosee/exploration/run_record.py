"""The account of a run, whichever solver makes it: steps, violations, rounds, and how it ended."""

from typing import Any

from neurosee.errors import InputError
from neurosee.reporting.recorder import Recorder
from neurosee.reporting.reference import Reference
from neurosee.safety.zone import Zone
from neurosee.solvers.solver import PairTest
from neurosee.storage.folder import RunFolder
from neurosee.storage.journal import Journal
from neurosee.storage.outcome import Outcome
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions


class RunRecord:
    """Nothing is written before the first use of `journal`. `facts` go into the summary.

    Attributes:
        logged: The transitions from before the run.
    """

    def __init__(self, problem: Problem, folder: RunFolder, reference: Reference | None, rounds: int | None) -> None:
        self.problem, self.folder = problem, folder
        self.recorder = Recorder(folder, problem, reference, rounds)
        self.facts: dict[str, Any] = {"equilibrium": False} | (
            {} if folder.log is None else {"log": folder.log.account}
        )
        self.logged = Transitions.empty(problem.n, problem.m)

    def assume(self, problem: Problem) -> None:
        self.problem = problem
        self.recorder.assume(problem)

    @property
    def data(self) -> Transitions:
        """All that there is to learn from."""
        return Transitions.join(self.logged, self.journal.transitions.finite())

    @property
    def journal(self) -> Journal:
        return self.folder.claim(self.problem)

    @property
    def counts(self) -> dict[str, int]:
        return {"steps": len(self.journal), "violations": self.folder.violations}

    def round(self, zone: Zone, metrics: dict[str, Any]) -> None:
        self.recorder.round(zone, len(self.journal), self.counts | metrics)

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
