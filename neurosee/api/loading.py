"""Opens a stored run."""

import warnings
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from neurosee.api.run import Run
from neurosee.base.archive import complete, prefixed, read_archive, section
from neurosee.base.parsing import make_config
from neurosee.errors import InputError, PromiseWarning, RefutedError, StorageError
from neurosee.exploration.assumptions import problem_under, saved_prior
from neurosee.exploration.change_detector import ChangeDetector
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.reproof import Stored, is_trusted, prove_again
from neurosee.exploration.run_record import LEARNED, all_readings
from neurosee.paper.shield import Shield
from neurosee.proof.parameter_bounds import parameters_of
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.zone import Zone
from neurosee.sets.parallelotope import ParameterSet
from neurosee.solvers.restore import restore_start, restore_zone
from neurosee.storage.fingerprint import in_saved_workspace, require_same
from neurosee.storage.folder import CHECKPOINT, JOURNAL, LOG, read_summary
from neurosee.storage.journal import read_follows, read_transitions
from neurosee.storage.log import SavedLog
from neurosee.storage.outcome import REFUTED_PROMISE, Outcome
from neurosee.synthesis.guards import guard_data_of
from neurosee.system.lowering import lowered
from neurosee.system.problem import Problem
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation
from neurosee.tasks import get_task


def load(folder: str | Path, problem: Problem | None = None) -> Run:
    """Open a run. It imports the task that the run names, unless `problem` is given; a run made in Python needs it."""
    folder = Path(folder).expanduser()
    path = folder / CHECKPOINT
    meta, arrays = read_archive(path)
    data, summary = read_transitions(folder / JOURNAL), read_summary(folder)
    with complete(path):
        config = make_config(meta["settings"])
        if problem is None and config.task is None:
            raise InputError(f"the run in {folder} was made from Python: give its problem, as load(folder, problem)")
        problem = in_saved_workspace(problem or get_task(config.task or "").problem, arrays)
        problem = problem_under(problem, config, saved_prior(folder, config.prior, problem))
        require_same(problem, arrays, folder)
        if len(data) < meta["rows"]:
            raise StorageError(f"{folder / JOURNAL} is damaged: it has {len(data)} of {meta['rows']} transitions")
        translation = Translation(system := lowered(problem))
        log = SavedLog.read(folder / LOG) if meta.get("logged") else None
        logged = data[:0] if log is None else translation.steady(log.transitions)
        learned_from = Transitions.join(logged, data[: meta["rows"]].finite())
        if LEARNED in arrays:
            learned_from = Transitions.join(logged, data)[arrays[LEARNED]]
        learned_from = learned_from if system.sensor is None else Transitions.empty(system.n, system.m)
        restored = partial(restore_zone, system, config, learned_from, meta)
        zone = restored(arrays)
        promise = summary.get("promise", meta["promise"])

    def zone_within(region: ParameterSet) -> Zone:
        return restored(arrays | prefixed("parameters", vars(region)))

    def narrowed() -> System:
        """By all the data. Raises RefutedError."""
        monitor = Monitor(system, partial(all_readings, translation, log, data, read_follows(folder / JOURNAL)))
        monitor.observe(logged)
        monitor.observe(data, watched=True)
        return monitor.narrow()

    if not Outcome.of_summary(summary).finished and not config.on_lattice:
        # The summary may be missing, or of a resumed attempt with other assumptions, so the data have the last word.
        try:
            narrowed()
        except RefutedError:
            promise = REFUTED_PROMISE
    if isinstance(start := restore_start(system, arrays), TerminalSet):
        translation = Translation(system, start.centre)
    prover = partial(guard_data_of, zone, start, config.certified, section("guard", arrays))
    stored = Stored(zone, promise, summary.get("parameters") or parameters_of(zone.system), prover)
    if not (is_trusted(system, meta["format_version"], arrays) or config.on_lattice or promise.startswith("none")):
        with threadpool_limits(1, "blas"):
            prove_again(stored, system, narrowed, start, config, arrays, zone_within)
    for loss in stored.losses + [f"promises {stored.promise}"] * stored.promise.startswith("none"):
        warnings.warn(f"the run in {folder} {loss}", PromiseWarning, stacklevel=2)
    due = isinstance(zone, Shield) and config.learned.membership is None and not zone.config.membership
    run = Run(
        folder, stored.zone, stored.promise, summary, data, ChangeDetector(problem), stored.prover, translation, due
    )
    run.parameters = {name: (low, high) for name, (low, high) in stored.parameters.items()}
    return run
