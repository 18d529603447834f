"""A user's log, as the transitions that a run may rest on."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.arrays import batch, numbers, same_length
from neurosee.base.config import LogConfig
from neurosee.base.parsing import Settings, flatten
from neurosee.errors import InputError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from neurosee.proof.error_bounds import error_bounds
from neurosee.storage.folder import LOG, RunFolder
from neurosee.storage.log import SavedLog
from neurosee.system.modelled import ModelledPrior
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions

_MOST, _MOST_FOR_PARAMETERS = 20_000, 5000


def split_log(log: Any) -> tuple[Sequence[Any] | None, Settings]:
    """The argument `log` as arrays, or else as the keys of a config."""
    if isinstance(log, Transitions):
        return (log.x, log.u, log.successor), {}
    if log is None:
        return None, {}
    files = isinstance(log, list | tuple) and log and all(isinstance(item, str | os.PathLike) for item in log)
    if files or isinstance(log, str | os.PathLike | Mapping):
        return None, flatten({"log": log})
    if not isinstance(log, list | tuple) or len(log) != 3:
        raise InputError("log must be the arrays (x, u, x_next), a file, or a dict of `files` and their columns")
    return log, {}


def attach_log(folder: RunFolder, problem: Problem, arrays: Sequence[Any] | None) -> None:
    """Set `folder.log`. A resumed run keeps the one that it has, and does not read its files again."""
    config, saved = folder.config.log, SavedLog.read(folder.path / LOG) if folder.keeps_log else None
    if arrays is not None and (config.files or folder.config.on_lattice):
        raise InputError("a log of arrays cannot go with log.files, or with the exact solver")
    if saved is not None and saved.delay != problem.actuator.delay:
        raise InputError(f"the run's log was paired with its commands for a delay of {saved.delay}: begin a new run")
    if arrays is None and (saved or not config.files):
        folder.log = saved
        return
    data, notes = _from_files(problem, config) if arrays is None else _from_arrays(problem, arrays)
    folder.log = _usable(problem, data, notes)
    if saved is not None and not np.array_equal(saved.transitions.pairs, folder.log.transitions.pairs):
        raise InputError("the log cannot change on resume: leave it out, and the run's own copy is used")


def _from_arrays(problem: Problem, arrays: Sequence[Any]) -> tuple[Transitions, Counter[str]]:
    parts = {}
    for name, values, width in zip(("x", "u", "x_next"), arrays, (problem.n, problem.m, problem.n), strict=True):
        array = numbers(values, f"the log's {name}")
        parts[name] = batch(array[:, None] if array.ndim == 1 and width == 1 else array, width, f"the log's {name}")
    same_length(**parts)
    data = Transitions(*parts.values()).delayed(problem.actuator.delay)[0]
    return data, Counter({"steps whose action is from before their episode": len(parts["x"]) - len(data)})


def _from_files(problem: Problem, config: LogConfig) -> tuple[Transitions, Counter[str]]:
    ode = problem.prior.model.ode if isinstance(problem.prior, ModelledPrior) else None
    keys = {key: value for key, value in asdict(config).items() if value is not None and key not in ("files", "only")}
    if (
        ode is not None
        and (config.time or config.interval)
        and not math.isclose(keys.setdefault("step", ode.dt), ode.dt)
    ):
        raise InputError(f"log.step is {config.step:g} s, and the model's step {ode.dt:g} s")
    parts, notes = [], Counter[str]()
    try:
        layout = Layout(**keys, delay=problem.actuator.delay)
        for name in config.files or ():
            log = read_log(Path(name).expanduser(), layout)
            if (sizes := (log.transitions.x.shape[1], log.transitions.u.shape[1])) != (problem.n, problem.m):
                raise InputError(f"{name} gives {sizes} states and actions, and the problem has {problem.n, problem.m}")
            parts.append(log.transitions)
            notes += log.notes
    except InputError as error:  # whose remedies are the flags of `fit`
        message = str(error)
        for key in ("skip_bad_rows", "time_unit", *asdict(config)):
            message = message.replace(f"--{key.replace('_', '-')}", f"log.{key}")
        raise type(error)(message) from None
    return Transitions.join(*parts), notes


def _usable(problem: Problem, data: Transitions, notes: Counter[str]) -> SavedLog:
    """Nothing is assumed of a pair beyond the limits, so nothing is learned from one."""
    given, x = len(data), problem.wrap(problem.clamp(data.x))
    u = problem.nearest_action(data.u.clip(problem.action_low, problem.action_high))
    inside = error_bounds(problem).could_read(data.x) & ((x >= problem.state_low) & (x <= problem.state_high)).all(1)
    exists = (np.abs(u - data.u) <= 1e-6 * problem.action_range).all(1)
    notes["steps from outside the state limits"] = int((~inside).sum())
    notes["steps whose action the problem does not have"] = int((inside & ~exists).sum())
    data = Transitions(x, u, problem.wrap(problem.clamp(data.successor)))[inside & exists]
    if not len(data):
        raise InputError(f"none of the log's {given} steps begins within the limits: check its columns and their units")
    used = data.thinned(_MOST_FOR_PARAMETERS if problem.lipschitz is None else _MOST)
    notes["steps beyond the most that are used"] = len(data) - len(used)
    account = {"transitions": len(used), "notes": {what: count for what, count in notes.items() if count}}
    return SavedLog(used, account, problem.actuator.delay)
