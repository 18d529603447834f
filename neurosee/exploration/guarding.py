"""Whether a run explores under a guard, and what it may promise for that."""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np

from neurosee.base.archive import Arrays, write_text
from neurosee.errors import PromiseWarning, StorageError
from neurosee.exploration.run_record import RunRecord
from neurosee.guard.guard import proved_pairs
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.guard_data import GuardData
from neurosee.reporting.promises import Guarded
from neurosee.safety.solver import PairTest
from neurosee.safety.zone import Zone
from neurosee.solvers.unproved import asks_for_guard
from neurosee.storage.contents import UNPROVED
from neurosee.synthesis.guards import Guards, Start
from neurosee.synthesis.terminal.own_set import require_proved


class Guarding:
    """Every zone gets a guard, but for one that is its own proof.

    Attributes:
        proves: After the last round, the pairs that the finished guard proves.
        unproved: The steps that no guard proved, or at least one of them.
        wants_audit: Whether any step was unproved for another reason than a reading that was set aside.
    """

    def __init__(self, zone: Zone, start: Start, run_record: RunRecord, has_plant: bool) -> None:
        config, history = run_record.folder.config, run_record.recorder.history
        self._mark = None if zone.is_proof else run_record.folder.path / UNPROVED
        self._guards: Guards | None = None
        self._reason: str | None = None
        self._own_start, self._assumed = start is None, config.safe_start == "assumed"
        # A resumed run that was guarded all along has counted, and left no mark.
        self.unproved: int = history[-1].get("unproved_steps", len(run_record.journal)) if history else 0
        self.unproved = max(self.unproved, int(self._mark is not None and self._mark.exists()))
        self.wants_audit = bool(self.unproved)
        self.proves: PairTest | None = None
        if zone.is_proof:
            return
        try:
            if not config.learned.guard:
                raise NoGuardError("learned.guard is off")
            if why := zone.why_unguarded():
                raise NoGuardError(why)
            (guards := Guards(start, config.certified)).begin(zone)
            if self._own_start and not self._assumed:
                require_proved(zone.system)
            self._guards = guards
        except NoGuardError as reason:
            if zone.system.sensor is not None:
                raise
            self._reason = str(reason)
            if has_plant and asks_for_guard(zone.system, config):
                warnings.warn(f"no step of this run will be proved safe, since {reason}", PromiseWarning, stacklevel=2)

    def update(self, zone: Zone, last: bool = False) -> None:
        if self._guards is not None:
            self._guards.update(zone, last)

    def finish(self, zone: Zone) -> Arrays:
        """Build the run's guard, and return what a checkpoint keeps of it."""
        if self._guards is None:
            return {}
        self.update(zone, last=True)
        guard_data = self._guards.guard_data[0]

        def proves(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            return proved_pairs(guard_data, x, zone.system.nearest_action(u))

        self.proves = proves
        return self._guards.saved()

    @property
    def guard_data(self) -> list[GuardData]:
        return [] if self._guards is None else self._guards.guard_data

    def foreseen(self, zone: Zone) -> PairTest | None:
        """The pairs at which an episode may be placed."""
        return None if self._guards is None else partial(self._guards.foresee, system=zone.system)

    def count(self, proved: bool, excused: bool = False) -> None:
        """Take note of a step. One that is taken without a reading is not proved, but is `excused`."""
        if not (proved or self.unproved or self._mark is None):
            with suppress(OSError, StorageError):  # the plant is waiting for its action
                write_text(self._mark, "Some steps of this run were not proved by a guard.\n")
        self.unproved += not proved
        self.wants_audit |= not (proved or excused)

    @property
    def counts(self) -> dict[str, int]:
        return {} if self._guards is None else {"unproved_steps": self.unproved}

    @property
    def promise(self) -> Guarded | None:
        return None if self._guards is None or self.unproved else Guarded(self._assumed)

    @property
    def facts(self) -> dict[str, str]:
        facts = {}
        if self._own_start and (self._assumed or self._guards is not None):
            grounds = "assumed, and not proved" if self._assumed else "its backup controller is proved safe for ever"
            facts["safe_start"] = f"your own; {grounds}"
        if self._guards is not None and self.unproved:
            facts["unguarded_because"] = f"{self.unproved} or more steps were taken where no guard had a plan"
        return facts if self._reason is None else facts | {"unguarded_because": self._reason}
