"""The rounds of a run under one set of assumptions."""

import numpy as np
from threadpoolctl import threadpool_limits

from neurosee.base.archive import Arrays, prefixed
from neurosee.errors import NoFeasibleZoneError, RefutedError
from neurosee.exploration.guarding import Guarding
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.revision import revise
from neurosee.exploration.rounds import Rounds
from neurosee.exploration.run_record import Ledger
from neurosee.proof.terminal.terminal_set import FoundStart
from neurosee.reporting.notes import start_facts
from neurosee.solvers.choice import make_solver
from neurosee.storage.folder import JOURNAL
from neurosee.storage.journal import read_transitions
from neurosee.synthesis.identification import narrowed
from neurosee.system.augmented import Augmented, recent_commands


def assemble(shape: Augmented, ledger: Ledger, weights: Arrays | None, has_plant: bool, audited: bool) -> Rounds:
    """Check the log, find or check the safe start, and make the solver and its first guard."""
    folder, monitor = ledger.folder, Monitor(shape.inner)
    with threadpool_limits(1, "blas"):
        if folder.log is not None:
            ledger.logged = shape.steady(folder.log.transitions)
            _check_log(shape, ledger, monitor)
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
        ledger.assume(shape.inner)
        ledger.recorder.extra |= {} if start is None else prefixed("start", start.arrays())
        ledger.facts |= start_facts(shape.inner, start)
        if isinstance(start, FoundStart):
            shape.rest_at(start.centre)
        elif shape.actuator.kept:
            x = shape.outer.probe(2048)[0]
            z = shape.states(x, recent_commands(shape.outer, None, len(x)))
            z = z[inside] if (inside := solver.zone.region(z)).any() else z
            shape.rest_at(z[np.abs((z - z.mean(0)) / shape.inner.state_range).max(1).argmin()])
        return Rounds(solver, Guarding(solver.zone, start, ledger), monitor, ledger, audited and has_plant)


def _check_log(shape: Augmented, ledger: Ledger, monitor: Monitor) -> None:
    try:
        monitor.observe(ledger.logged)
        monitor.narrow()
    except RefutedError as error:
        revision = revise(shape.outer, ledger.folder.config, ledger.logged, error)
        advice = "" if revision is None else f" {revision.advice(None)}"
        raise RefutedError(f"by the log, and before any step, {str(error).rstrip('.')}.{advice}") from None
