"""The rounds of a run under one set of assumptions."""

import numpy as np
from threadpoolctl import threadpool_limits

from neurosee.base.archive import Arrays, prefixed
from neurosee.errors import NoFeasibleZoneError, RefutedError
from neurosee.exploration.guarding import Guarding
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.revision import revise
from neurosee.exploration.rounds import Rounds
from neurosee.exploration.run_record import RunRecord
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.reporting.notes import start_facts
from neurosee.solvers.choice import make_solver
from neurosee.storage.folder import JOURNAL
from neurosee.storage.journal import read_transitions
from neurosee.synthesis.identification import narrowed
from neurosee.system.augmented import Augmented, recent_commands


def assemble(shape: Augmented, run_record: RunRecord, weights: Arrays | None, has_plant: bool, audited: bool) -> Rounds:
    """Check the log, find or check the safe start, and make the solver and its first guard."""
    folder, monitor = run_record.folder, Monitor(shape.inner)
    with threadpool_limits(1, "blas"):
        if folder.log is not None:
            run_record.logged = shape.steady(folder.log.transitions)
            _check_log(shape, run_record, monitor)
        try:
            solver, start = make_solver(monitor.problem, folder.config, weights)
        except NoFeasibleZoneError:  # a bound that was widened may leave none until the steps so far are counted
            if not (folder.resume or folder.claimed) or not (folder.path / JOURNAL).exists():
                raise
            problem = narrowed(monitor.problem, read_transitions(folder.path / JOURNAL).finite())
            if problem is monitor.problem:
                raise
            monitor.problem = problem
            solver, start = make_solver(problem, folder.config, weights)
        solver.has_plant = has_plant
        run_record.assume(shape.inner)
        run_record.recorder.extra |= {} if start is None else prefixed("start", start.arrays())
        run_record.facts |= start_facts(shape.inner, start)
        if isinstance(start, TerminalSet):
            shape.rest_at(start.centre)
        elif shape.actuator.kept:
            x = shape.outer.probe(2048)[0]
            z = shape.states(x, recent_commands(shape.outer, None, len(x)))
            z = z[inside] if (inside := solver.zone.region(z)).any() else z
            shape.rest_at(z[np.abs((z - z.mean(0)) / shape.inner.state_range).max(1).argmin()])
        return Rounds(solver, Guarding(solver.zone, start, run_record), monitor, run_record, audited and has_plant)


def _check_log(shape: Augmented, run_record: RunRecord, monitor: Monitor) -> None:
    try:
        monitor.observe(run_record.logged)
        monitor.narrow()
    except RefutedError as error:
        revision = revise(shape.outer, run_record.folder.config, run_record.logged, error)
        advice = "" if revision is None else f" {revision.advice(None)}"
        raise RefutedError(f"by the log, and before any step, {str(error).rstrip('.')}.{advice}") from None
