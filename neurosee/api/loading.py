"""Opens a stored run."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

from neurosee.api.run import Run
from neurosee.base.archive import complete, prefixed, section
from neurosee.base.parsing import make_config
from neurosee.base.promise import Cause, NoPromise, Promise
from neurosee.base.threads import one_blas_thread
from neurosee.errors import InputError, PromiseWarning, RefutedError, StorageError
from neurosee.exploration.assumptions import problem_under, saved_prior
from neurosee.exploration.change_detector import ChangeDetector
from neurosee.exploration.coverage import Coverage
from neurosee.exploration.reproof import Stored, is_trusted, prove_again
from neurosee.paper.shield import Shield
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.reporting.promises import assumptions_of
from neurosee.safety.zone import Zone
from neurosee.sets.parallelotope import ParameterSet
from neurosee.solvers.restore import restore_start, restore_zone
from neurosee.storage.contents import AT_RESET, CHECKPOINT, JOURNAL, LEARNED, LOG, UNPROVED
from neurosee.storage.fingerprint import in_saved_workspace, require_same
from neurosee.storage.journal import JournalView
from neurosee.storage.migrations.runs import read_checkpoint, read_saved_log, read_summary
from neurosee.storage.places import Place, relocated
from neurosee.storage.premises import FIRST_COVERED, read_premises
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
    checkpoint, journal, summary = read_checkpoint(folder), JournalView(folder / JOURNAL), read_summary(folder)
    meta, data = checkpoint.meta, journal.transitions
    with complete(folder / CHECKPOINT):
        settings = meta["settings"] | ({} if problem is None else {"task": None})
        config = make_config(relocated(settings, Place(folder, meta["folder"])))
        if problem is None and config.task is None:
            raise InputError(f"the run in {folder} was made from Python: give its problem, as load(folder, problem)")
        problem = in_saved_workspace(problem or get_task(config.task or "").problem, checkpoint.arrays)
        problem = problem_under(problem, config, saved_prior(folder, config.prior, problem))
        checkpoint = checkpoint.to_compare_with(problem)
        require_same(problem, arrays := checkpoint.arrays, folder)
        if len(data) < meta["rows"]:
            raise StorageError(f"{folder / JOURNAL} is damaged: it has {len(data)} of {meta['rows']} transitions")
        translation = Translation(system := lowered(problem))
        log = read_saved_log(folder / LOG) if meta["logged"] else None
        coverage = Coverage.of(translation, log, journal, read_premises(folder, arrays))
        learned_from = Transitions.empty(system.n, system.m)
        if system.sensor is None and not config.on_lattice:
            learned_from = coverage.steps_at(translation, journal, arrays[LEARNED])
        restored = partial(restore_zone, system, config, learned_from)
        zone = restored(checkpoint)

    def zone_within(region: ParameterSet) -> Zone:
        return restored(replace(checkpoint, arrays=arrays | prefixed("parameters", vars(region))))

    def narrowed() -> System:
        """By all the data. Raises RefutedError."""
        return coverage.monitor(translation, journal).narrow()

    promise = summary.promise or _after_kill(checkpoint.promise, folder, journal)
    if isinstance(promise, Promise):  # the problem may state more than the run's did
        promise = promise.assuming(assumptions_of(zone, logged=log is not None))
    if not summary.outcome.finished and not config.on_lattice:
        # The summary may be missing, or of a resumed attempt with other assumptions, so the data have the last word.
        try:
            narrowed()
        except RefutedError:
            promise = NoPromise(Cause.REFUTED)
    if isinstance(start := restore_start(system, arrays), TerminalSet):
        translation = Translation(system, start.centre)
    prover = partial(guard_data_of, zone, start, config.certified, section("guard", arrays))
    stored = Stored(zone, promise, summary.content.get("parameters") or zone.system.parameters, prover)
    heeded = coverage.is_whole or FIRST_COVERED in arrays  # or else it may have learned from any step
    if isinstance(promise, Promise) and not (config.on_lattice or (heeded and is_trusted(system, checkpoint))):
        with one_blas_thread():
            prove_again(stored, system, narrowed, start, config, checkpoint, zone_within)
    for loss in stored.losses + [f"promises {stored.promise}"] * isinstance(stored.promise, NoPromise):
        warnings.warn(f"the run in {folder} {loss}", PromiseWarning, stacklevel=2)
    due = isinstance(zone, Shield) and config.learned.membership is None and not zone.config.membership
    return Run(folder, stored, summary.content, data, ChangeDetector(problem), translation, due)


def _after_kill(promise: Promise | NoPromise, folder: Path, journal: JournalView) -> Promise | NoPromise:
    """The last checkpoint's promise knows nothing of the steps that came after it."""
    if journal.violations or (folder / AT_RESET).exists():
        return NoPromise(Cause.VIOLATED)
    return promise.without_guard() if isinstance(promise, Promise) and (folder / UNPROVED).exists() else promise
