"""When to train, and which goals to try in between."""

from typing import Any

import numpy as np

from neurosee.base.archive import prefixed
from neurosee.base.threads import one_blas_thread
from neurosee.exploration.episode import Episode
from neurosee.exploration.guarding import Guarding
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.rig import Rig
from neurosee.exploration.run_record import RunRecord
from neurosee.reporting.evidence import failure_bound, proved_zone
from neurosee.reporting.notes import why_it_never_grew
from neurosee.safety.solver import Goal, Solver
from neurosee.storage.contents import LEARNED
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation

_AUDIT_EPISODES = 100  # by default, unless every step was proved or lacked only its reading


class RetractionError(Exception):
    """A reading that the solver and its guards depend on has been set aside, so they must be built anew."""


class Rounds:
    """Rounds of training, each followed by episodes, until the equilibrium; then the episodes of the audit."""

    def __init__(
        self,
        translation: Translation,
        solver: Solver,
        guarding: Guarding,
        monitor: Monitor,
        run_record: RunRecord,
        audited: bool,
    ) -> None:
        self.solver, self.guarding, self.monitor, self._run_record = solver, guarding, monitor, run_record
        self.translation, self._config = translation, run_record.folder.config
        self._rng = np.random.default_rng([self._config.seed, 3, len(run_record.journal)])
        self._audited, self._assumed = audited, monitor.system
        self._goals: list[Goal] = []
        self._round_ends = 0  # the journal's length at which the round's episodes stop
        self._audits: list[bool] | None = None  # after the last round: whether each audit episode failed

    def next_goal(self) -> Goal | None:
        """It trains first if a round is due. None when there is nothing left to try."""
        while self._audits is None and not (self._goals and len(self._run_record.journal) < self._round_ends):
            self._train()
        if not self._goals:
            self.narrow()  # the last steps too must be explained together with the rest
            return None
        return self._goals.pop(0)

    def next_round(self) -> list[Goal]:
        """All the goals of the next round that has any, for a caller that tries them itself. There is no audit."""
        self._goals = []
        while self._audits is None and not self._goals:
            self._train()
        return self._goals if self._audits is None else []

    def narrow(self) -> System:
        system = self.monitor.narrow()
        if self.monitor.retracted:
            raise RetractionError
        return system

    def episode(self, goal: Goal, rig: Rig) -> Episode:
        episode = Episode(self.solver, rig, goal, self._rng, self._audits is not None)
        if self._audits is not None:
            self._audits.append(False)
        return episode

    def episode_failed(self) -> None:
        if self._audits:
            self._audits[-1] = True

    @property
    def _data(self) -> Transitions:
        """With a sensor, no step between states is known."""
        system, monitor = self._run_record.system, self.monitor
        return monitor.steps[monitor.learned] if system.sensor is None else Transitions.empty(system.n, system.m)

    def _train(self) -> None:
        solver, run_record, history = self.solver, self._run_record, self._run_record.recorder.history
        settled = solver.settled(history)
        final = settled or len(history) + 1 >= solver.rounds
        with one_blas_thread():
            if (system := self.narrow()) is not self._assumed:
                solver.assume(system.prior)
            metrics, self._assumed = solver.improve(self._data, len(history), final), system
            run_record.recorder.extra[LEARNED] = run_record.coverage.places(self.monitor.learned)
            run_record.count_bad_readings(*self.monitor.bad_readings)
            if final:
                run_record.recorder.extra |= prefixed("guard", self.guarding.finish(solver.zone))
            run_record.recorder.guarded = self.guarding.promise
            run_record.round(solver.zone, metrics | self.guarding.counts)
            self._goals = []
            if final:
                self._goals = self._audit_goals()
            elif solver.teaches(history):
                self.guarding.update(solver.zone)
                self._goals = solver.plan(self._rng, self.guarding.foreseen(solver.zone))
        self._audits, run_record.facts["equilibrium"] = [] if final else None, settled
        self._round_ends = len(run_record.journal) + solver.steps

    def _audit_goals(self) -> list[Goal]:
        """Pairs drawn evenly from the zone, so that the bound on the failure rate speaks for all of it."""
        system, goals, count = self._run_record.system, list[Goal](), self._config.learned.audit_episodes
        wanted = self.guarding.wants_audit or not self.guarding.guard_data
        count = (_AUDIT_EPISODES * wanted if count is None else count) * self._audited
        proved = self.guarding.foreseen(self.solver.zone)
        for _ in range(100):
            if len(goals) >= count:
                break
            x, u = system.sample_states(self._rng, 2000), system.sample_actions(self._rng, 2000)
            inside = self.solver.zone.contains(x, u)
            x, u = x[inside][: 2 * count], u[inside][: 2 * count]
            usable = slice(None) if proved is None else proved(x, u)
            goals += map(Goal, x[usable], u[usable])
        return goals[:count]

    def close(self, error: BaseException | None) -> None:
        """Sum the rounds up in the run record, and close it."""
        run_record, zone, learned = self._run_record, self.solver.zone, self._config.solver == "learned"
        run_record.facts |= self._facts() | self.guarding.facts
        run_record.count_bad_readings(*self.monitor.bad_readings)
        run_record.recorder.guarded, proved = self.guarding.promise, self.guarding.proves
        with one_blas_thread():
            try:
                if error is None and (
                    reason := why_it_never_grew(zone, run_record.recorder.history, bool(run_record.folder.log))
                ):
                    run_record.facts |= {
                        "never_grew": reason,
                        "equilibrium": run_record.facts["equilibrium"] and not learned,
                    }
                if error is None and learned and proved is None and self._config.report.pictures:
                    found = proved_zone(self.monitor.system, self._data, self._config.certified)
                    run_record.facts["not_proved_because"], proved = (
                        (found, None) if isinstance(found, str) else (None, found.contains)
                    )
            except BaseException as late:
                run_record.close(zone, late)
                raise
            run_record.close(zone, error, proved)

    def _facts(self) -> dict[str, Any]:
        monitor, facts = self.monitor, dict[str, Any]()
        facts["method"] = self.solver.method
        facts["given_transitions"] = self.solver.given_count
        if monitor.seen and monitor.system.prior.coverage is not None:
            facts["prior_coverage"] = 1 - monitor.misses / monitor.seen
        if parameters := monitor.system.parameters:
            facts["parameters"] = parameters
        if (guards := self.guarding.guard_data) and len(guards[0].sensing.error):
            outer, config = monitor.system.physical, self._config
            facts["estimate_error"] = np.abs(guards[0].sensing.settled).sum(1)[: outer.own_n].tolist()
            if outer.readout.sigma.any():
                facts |= {"risk": config.risk, "risk_steps": config.risk_steps}
        if self._audits or (self._audits is not None and self._audited and self._config.learned.audit_episodes is None):
            facts["audit_episodes"] = len(self._audits)
            facts["failure_rate_bound"] = failure_bound(sum(self._audits), len(self._audits))
        return facts
