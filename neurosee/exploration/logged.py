"""A user's log, as the transitions that a run may depend on."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import batch, numbers, same_length
from neurosee.base.config import LogConfig
from neurosee.base.parsing import Settings, flatten
from neurosee.errors import InputError
from neurosee.exploration.coverage import covered_part
from neurosee.logs.conversion import Units
from neurosee.logs.jumps import IN_ARRAYS, IN_FILES, in_words, jumps_in
from neurosee.logs.layout import Layout, signal_columns
from neurosee.logs.options import options_as_keys
from neurosee.logs.reader import following_on, read_log, require_few_enough
from neurosee.logs.recordings import recordings
from neurosee.logs.resampling import require_resampling_covered
from neurosee.logs.selection import within_limits
from neurosee.storage.columns import require_same_columns
from neurosee.storage.contents import LOG
from neurosee.storage.folder import RunFolder
from neurosee.storage.log import Places, SavedLog
from neurosee.storage.migrations.runs import read_saved_log
from neurosee.system.lowering import physical_system
from neurosee.system.modelled import ModelledPrior
from neurosee.system.problem import Problem
from neurosee.system.signals import measured, values_of
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_BEFORE = "steps whose action is from before their episode"
_Steps = tuple[Transitions, np.ndarray, Counter[str], str, Places]  # with lags, what was passed over, and any jumps


def split_log(log: Any) -> tuple[Sequence[Any] | None, Settings]:
    """The argument `log` as arrays, or else as the keys of a config."""
    if isinstance(log, Transitions):
        return (log.x, log.u, log.successor), {}
    if log is None:
        return None, {}
    files = isinstance(log, list | tuple) and log and all(isinstance(item, str | os.PathLike) for item in log)
    if files or isinstance(log, str | os.PathLike | Mapping):
        return None, flatten({"log": log})
    if not isinstance(log, list | tuple) or len(_without_signals(log)[0]) not in (2, 3):
        raise InputError(
            "log must be the arrays (x, u, x_next), a series (y, u), a file, or a dict of `files` and their columns"
        )
    return log, {}


def _without_signals(log: Sequence[Any]) -> tuple[Sequence[Any], Mapping[str, ArrayLike] | None]:
    return (log[:-1], log[-1]) if log and isinstance(log[-1], Mapping) else (log, None)


def attach_log(folder: RunFolder, problem: Problem, arrays: Sequence[Any] | None) -> None:
    """Set `folder.log`. A resumed run keeps the one that it has, and does not read its files again."""
    config, saved = folder.config.log, read_saved_log(folder.path / LOG) if folder.keeps_log else None
    if arrays is not None and (config.files or folder.config.on_lattice):
        raise InputError("a log of arrays cannot go with log.files, or with the exact solver")
    if saved is not None and saved.delay != problem.actuator.delay:
        raise InputError(f"the run's log was paired with its commands for a delay of {saved.delay}: begin a new run")
    premises = {} if saved is None else saved.premises
    require_same_columns(problem, premises, of_log=True)
    if arrays is None and (saved or not config.files):
        folder.log = saved
        return
    system = physical_system(problem)
    read = _from_files(system, config) if arrays is None else _from_arrays(system, arrays)
    data, lags, notes, jumps, places = read
    rows, data, lags, left_out = within_limits(system, data, lags)
    account = {
        "transitions": len(data),
        "notes": {what: count for what, count in (dict(notes) | left_out).items() if count},
    }
    if (
        saved is not None
        and (part := covered_part(system, saved))
        and _is_changed(part, saved)
        and part.is_copy_of(data)
    ):
        folder.log = saved  # whole, since the limits may be widened again
        return
    if saved is not None and not saved.is_copy_of(data):
        raise InputError("the log cannot change on resume: leave it out, and the run's own copy is used")
    folder.keep_log(SavedLog(data, account, system.actuator.delay, lags, jumps, places[rows], premises))


def _is_changed(part: SavedLog, whole: SavedLog) -> bool:
    return not np.array_equal(part.transitions.pairs, whole.transitions.pairs, equal_nan=True)


def series_of(
    system: System, y: ArrayLike, u: ArrayLike, signals: Mapping[str, ArrayLike] | None, whose: str
) -> tuple[np.ndarray, np.ndarray]:
    """Checked readings, each with its signals, and the commands between them."""
    y, u = _rows(y, system.own_reading_size, f"{whose}y", finite=False), _rows(u, system.m, f"{whose}u")
    if not len(y) or len(y) - len(u) not in (0, 1):
        raise InputError(f"{whose}u must have as many rows as y, or one less: they have {len(u)} and {len(y)}")
    return np.hstack([y, values_of(system.stated.signals, signals, len(y))]), u[: len(y) - 1]


def _rows(values: ArrayLike, width: int, name: str, finite: bool = True) -> np.ndarray:
    array = numbers(values, name, finite)
    return batch(
        array.reshape(-1, width) if array.ndim == 1 and (width == 1 or not array.size) else array, width, name, finite
    )


def _from_arrays(system: System, arrays: Sequence[Any]) -> _Steps:
    (arrays, signals), n = _without_signals(arrays), system.own_n
    if len(arrays) == 2:
        (y, u), delay = series_of(system, arrays[0], arrays[1], signals, "the log's "), system.actuator.delay
        if len(u) <= delay:
            raise InputError(f"the log's series must have {delay + 2} readings or more, and has {len(y)}")
        data = Transitions(y[delay:-1], u[: len(u) - delay], y[delay + 1 :])
        return _with_jumps(system, data, np.arange(len(data)) > 0, np.arange(len(data)) + delay, "y", delay)
    if system.sensor is not None:
        raise InputError("with a sensor, single steps say too little: give the log as one series, (y, u)")
    parts = {}
    for name, values, width in zip(("x", "u", "x_next"), arrays, (n, system.m, n), strict=True):
        array = numbers(values, f"the log's {name}")
        parts[name] = batch(array[:, None] if array.ndim == 1 and width == 1 else array, width, f"the log's {name}")
    same_length(**parts)
    data, rows = Transitions(*parts.values()).delayed(system.actuator.delay)
    during = values_of(system.stated.signals, signals, len(parts["x"]))[rows]  # the next is taken to be the same
    data = Transitions(np.hstack([data.x, during]), data.u, np.hstack([data.successor, during]))
    follows = following_on(data, system.readout.period)
    return _with_jumps(system, data, follows, rows, "x", len(parts["x"]) - len(data))


def _with_jumps(
    system: System, data: Transitions, follows: np.ndarray, rows: np.ndarray, name: str, before: int
) -> _Steps:
    """The steps begin at these `rows` of the array `name`."""
    require_few_enough(len(data))
    signals = len(system.measured_signals)
    places = Places([f"the log's {name}[{{}}]"], np.column_stack([0 * rows, rows]))
    jumps = jumps_in(data, follows, system.readout.period, signals, places.of)
    return data, np.where(follows, 0, np.nan), Counter({_BEFORE: before}), in_words(jumps, IN_ARRAYS), places


def _from_files(system: System, config: LogConfig) -> _Steps:
    if system.sensor is not None and not config.reading:
        raise InputError("with a sensor, name the columns of its readings as log.reading")
    stated = system.stated
    dt = stated.prior.model.dt if isinstance(stated.prior, ModelledPrior) else None
    keys = {key: value for key, value in asdict(config).items() if value is not None and key not in ("files", "only")}
    keys["signal"] = signal_columns(list(measured(stated.signals)), config.signal or ())
    if dt is not None and (config.time or config.interval) and not math.isclose(keys.setdefault("step", dt), dt):
        raise InputError(f"log.step is {config.step:g} s, and the model's step {dt:g} s")
    parts, lags, jumps, notes, units = [], [], [], Counter[str](), Units(stated)
    sources, rows = list[str](), list[np.ndarray]()
    with options_as_keys():
        layout = Layout(**keys, delay=system.actuator.delay)
        for recording in recordings([Path(name).expanduser() for name in config.files or ()], layout):
            log = read_log(recording, layout, units)
            sizes, wanted = (log.transitions.x.shape[1], log.transitions.u.shape[1]), (system.reading_size, system.m)
            if sizes != wanted:
                what = "readings" if config.reading else "states"
                sizes, wanted = ((own - len(layout.signal), m) for own, m in (sizes, wanted))
                raise InputError(f"{log.path} gives {sizes} {what} and actions, and the problem has {wanted}")
            require_resampling_covered(system, log, layout)
            parts.append(log.transitions)
            require_few_enough(sum(map(len, parts)))
            lags.append(log.lags)
            jumps += log.jumps(len(layout.signal))
            notes += log.notes
            rows.append(np.column_stack([np.full(len(log.places), len(sources)), log.places]))
            sources.append(f"{log.source} {{}}")
    places = Places(sources, np.concatenate(rows))
    return Transitions.join(*parts), np.concatenate(lags), notes, in_words(jumps, IN_FILES), places
