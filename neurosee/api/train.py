"""A run from a config: what `neurosee train` does."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.api.explorer import drive
from neurosee.api.loading import load
from neurosee.api.run import Run
from neurosee.base.config import Config
from neurosee.base.parsing import Settings, flatten, make_config, settings_of
from neurosee.base.yaml_files import read_yaml
from neurosee.errors import InputError
from neurosee.exploration.assumptions import problem_under, saved_prior, stated_prior
from neurosee.exploration.coverage import as_read, covered
from neurosee.exploration.lattice_run import run_both, run_exact
from neurosee.exploration.logged import attach_log, split_log
from neurosee.exploration.run_record import RunRecord
from neurosee.exploration.session import Session
from neurosee.fitting.fit import fit_transitions
from neurosee.paper.lattice.task import LatticeTask
from neurosee.reporting.reference import TrueZone
from neurosee.solvers.choice import require_sensor_usable
from neurosee.storage.contents import CONFIG, PRIOR, holds_run
from neurosee.storage.folder import RunFolder, saved_settings
from neurosee.storage.migrations.runs import read_summary
from neurosee.storage.places import anchored
from neurosee.system.checks import check_functions
from neurosee.system.lowering import lowered, physical_system
from neurosee.system.plant import Plant
from neurosee.system.prior import PRIOR_FILE, Prior
from neurosee.tasks import BUILT_IN, Task, get_task


def train(
    config: str | Path | None = None, *, resume: bool = False, overwrite: bool = False, log: Any = None, **settings: Any
) -> Run:
    """Run the task that a YAML file and `settings` describe, as the command does. `log` is as in `explore`."""
    arrays, of_log = split_log(log)
    given = ({} if config is None else file_settings(Path(config))) | flatten(settings) | of_log
    return load(run_task(given, resume, overwrite, arrays))


def file_settings(path: Path) -> Settings:
    """A run's own config names the files of the project that the run lies in now."""
    if path.name == CONFIG and holds_run(path.parent):
        return beside(path, saved_settings(path.parent))
    return beside(path, flatten(read_yaml(path)))


def beside(path: Path, settings: Settings) -> Settings:
    """Code, priors and logs that a config names are looked for beside it, then in the working directory."""
    for key in ("task", "prior.model"):
        source, _, name = str(settings.get(key)).rpartition(":")
        file = path.parent / (source if source.endswith(".py") else f"{source}.py")
        if source and file.is_file():
            settings[key] = f"{file}:{name}"
    if isinstance(saved := settings.get("prior.path"), str) and (path.parent / saved / PRIOR_FILE).is_file():
        settings["prior.path"] = str(path.parent / saved)
    if isinstance(files := settings.get("log.files"), str | list):
        named = [files] if isinstance(files, str) else files
        settings["log.files"] = [str(near) if (near := path.parent / str(name)).exists() else name for name in named]
    return settings


def complete_config(given: Settings) -> Config:
    """A checked config that means the same from any working directory."""
    config = make_config(given)
    if config.task is None:
        raise InputError(f"give a task: one of {', '.join(BUILT_IN)}, or file.py:name for your own")
    return make_config(anchored(settings_of(config)))


def run_task(given: Settings, resume: bool = False, overwrite: bool = False, log: Sequence[Any] | None = None) -> Path:
    """Run to the end, and return the run's folder."""
    earlier = saved_settings(Path(given["out"]).expanduser()) if resume and given.get("out") else {}
    config = complete_config(earlier | given)
    folder = RunFolder(config, resume, overwrite)
    if (
        log is None
        and earlier | {"out": config.out} == settings_of(config)
        and resume
        and read_summary(folder.path).outcome.finished
    ):
        if not config.quiet:
            print(f"the run in {folder.path} is already finished")
        return folder.path
    task = get_task(config.task or "")
    if task.lattice is not None and task.lattice.only and not config.on_lattice:
        raise InputError(f"{config.task} is a lattice task: it needs solver: exact")
    try:
        _run(task, config, folder, log)
    finally:
        folder.release()
    return folder.path


def _run(task: Task, config: Config, folder: RunFolder, log: Sequence[Any] | None) -> None:
    fitted, plant = config.prior.kind in ("gp", "ensemble"), None
    if task.problem.augmented and (fitted or config.on_lattice):
        raise InputError("delay, action_change and pair_constraint cannot go with the exact solver or a fitted prior")
    if task.problem.signals and fitted:
        raise InputError("signals need a prior on a model of yours, and cannot go with a fitted one")
    if task.problem.sensor is not None:
        require_sensor_usable(physical_system(task.problem), config)
    has_log = log is not None or bool(config.log.files) or folder.keeps_log
    log_alone = has_log and (config.log.only or not (task.dynamics or task.plant))
    if fitted and has_log:
        raise InputError("a prior that is fitted on the way records its own log: use `neurosee fit` and prior.path")
    if not log_alone and (fitted or not config.on_lattice):
        plant = replace(task, problem=problem_under(task.problem, replace(config, widen=None), None)).make_plant(
            config.seed
        )
    if folder.keeps_prior:
        prior: Prior | None = saved_prior(folder.path, config.prior, task.problem)
    else:
        prior = _fit_on_log(task, plant, folder) if fitted and plant else stated_prior(config.prior)
    task = replace(task, problem=problem_under(task.problem, config, prior))
    attach_log(folder, task.problem, log)  # it is held to the run's own prior and bounds
    if config.on_lattice:
        (run_both if config.solver == "both" else run_exact)(
            LatticeTask(task, config.exact, own_prior=prior is not None), folder
        )
        return
    # References are for a state that is known at once, in a world that stands still.
    plain = not (task.problem.augmented or task.problem.sensor or task.problem.signals)
    reference = TrueZone(task, task.reference) if task.reference and plain else None
    drive(Session(task.problem, folder, reference, has_plant=not log_alone), plant)


def _fit_on_log(task: Task, plant: Plant, folder: RunFolder) -> Prior:
    """Record single steps near the safe start, and fit a prior and its constants to them. The steps count."""
    config, problem = folder.config, plant.problem
    if task.log_region is None:
        raise InputError(
            "this task has no log_region to record a log in: fit a prior to your logs, and give prior.path"
        )
    check_functions(problem)
    journal, rng = folder.claim(problem), np.random.default_rng([config.seed, 4])
    low, high = np.transpose(task.log_region)
    starts = rng.uniform(low, high, (config.prior.transitions, problem.n))
    actions = problem.sample_actions(rng, len(starts))
    journal.reserve(len(starts))
    for start, action in zip(starts[len(journal) :], actions[len(journal) :], strict=True):
        before, x = plant.violations, plant.reset(start)
        if plant.violations > before:
            folder.count_violation_at_reset()
        elif not np.allclose(x, start, 0, problem.noise + 1e-3 * problem.state_range):
            raise InputError("a log is recorded from chosen states, and this plant cannot be placed: give prior.path")
        else:
            successor = plant.step(action)
            journal.append(
                problem.clamp_reading(x), action, problem.clamp_reading(successor), plant.violations > before
            )
        if folder.too_many_violations:
            error = InputError("the task's log_region, or a step from it, broke a constraint: make that region smaller")
            RunRecord(lowered(problem), folder, None, None).close(None, error)
            raise error
    assert config.prior.kind is not None
    log = as_read(problem, journal.transitions[: len(starts)].finite())
    log = log[covered(physical_system(problem), log, np.full(len(log), np.nan))]  # its limits may have been others
    prior = fit_transitions(log, problem, config.prior.kind, config.prior.coverage, config.seed)
    prior.save(folder.path / PRIOR, overwrite=True)
    return prior
