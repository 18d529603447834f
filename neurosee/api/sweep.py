"""Many runs over any keys and seeds, in parallel. Started again, it skips the finished and resumes the rest."""

import csv
import hashlib
import io
import json
import os
import re
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from exact.resources import allowed_cores
from neurosee.api.cluster import Cluster
from neurosee.api.train import beside, complete_config
from neurosee.base.archive import write_text
from neurosee.base.ownership import head, require_ours
from neurosee.base.parsing import DEFAULTS, Settings, flatten, settings_of
from neurosee.base.yaml_files import read_yaml
from neurosee.errors import InputError, TooLargeError, unknown
from neurosee.storage.contents import CONFIG, holds_run
from neurosee.storage.folder import saved_settings
from neurosee.storage.migrations.runs import read_summary
from neurosee.tasks import BUILT_IN

MAX_RUNS = 10_000
_SECTIONS = ("base", "grid", "cluster")
_RESULTS = ("recall", "false_safe_rate", "volume", "violations", "steps", "iterations", "seconds", "error")
_TABLE = "results.csv"
_ONE_THREAD = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PRESENTATION = ("out", "quiet", "wandb.")


def sweep_file(path: Path, out: Path, jobs: int | None = None, cluster: str | None = None) -> list[dict[str, Any]]:
    content: dict[str, Any] = {key: {} if value is None else value for key, value in read_yaml(path).items()}
    for key, value in content.items():
        if key not in _SECTIONS:
            raise unknown("key of a sweep", str(key), _SECTIONS)
        if not isinstance(value, Mapping):
            raise InputError(f"{path}: {key} must hold keys and values")
    grid = flatten(content.get("grid", {}))
    if not grid or not all(isinstance(values, list) and values for values in grid.values()):
        raise InputError(f"{path}: grid must give a list of values for each key, such as `seed: [0, 1, 2]`")
    if (count := prod(map(len, grid.values()))) > MAX_RUNS:
        raise TooLargeError(f"a sweep takes {MAX_RUNS:,} runs at most, and this grid has {count:,}")
    base = flatten(content.get("base", {}))
    runs = [beside(path, base | dict(zip(grid, values, strict=True))) for values in product(*grid.values())]
    return sweep(runs, out, jobs, cluster, content.get("cluster", {}))


def sweep(
    runs: Sequence[Settings],
    out: Path,
    jobs: int | None = None,
    cluster: str | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """Each run's keys with its summary, `folder` and `error`. Every config is checked before the first run starts.

    With a `cluster`, each run is a job of submitit's, with these `parameters`.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be 1 or more, got {jobs}")
    if any("out" in given for given in runs):
        raise InputError("a sweep names each run's folder itself: leave `out` out")
    complete = [settings_of(complete_config(given)) for given in runs]
    for task in {settings["task"] for settings in complete}:
        if ":" not in task and task not in BUILT_IN:
            raise unknown("task", task, BUILT_IN)
    folders = _folders(out.resolve(), [_name(settings) for settings in complete])
    group = out.resolve().name
    work = {
        folder: {key: settings[key] for key in given if key in settings}
        | {"wandb.group": settings["wandb.group"] or group}
        for folder, given, settings in zip(folders, runs, complete, strict=True)
    }
    require_ours(out, {_TABLE: _is_table})
    queue = None if cluster is None else Cluster(cluster, parameters or {}, out.resolve() / "submitit", jobs)
    out.mkdir(parents=True, exist_ok=True)
    outcomes: dict[Path, dict[str, Any]] = {}

    def ended(folder: Path, error: str | None, words: str = "finished") -> None:
        outcomes[folder] = read_summary(folder).content | {"error": error}
        print(f"{folder.name}: {error or words}", flush=True)

    for folder in list(work):
        if (summary := read_summary(folder)).outcome.finished or summary.outcome.unsafe:
            ended(folder, summary.content["stopped"], "already finished")
            del work[folder]
    if queue is not None:
        queue.run(_run, work, ended)
    else:
        pool = ThreadPoolExecutor(jobs or allowed_cores())
        try:
            list(pool.map(lambda folder: ended(folder, _run(folder, work[folder])), work))
        finally:
            pool.shutdown(cancel_futures=True)
    rows = [
        outcomes[folder] | dict(given) | {"folder": folder.name} for folder, given in zip(folders, runs, strict=True)
    ]
    _write_csv(out / _TABLE, [*dict.fromkeys(key for given in runs for key in given), *_RESULTS, "folder"], rows)
    return rows


def _folders(out: Path, names: list[str]) -> list[Path]:
    """A name depends on the paths of the run's files. One that has been moved along with them keeps its folder."""
    moved = {}
    if not all((out / name).exists() for name in names):
        for folder in sorted({path.parent for path in out.glob(f"*-seed*/{CONFIG}")} - {out / name for name in names}):
            with suppress(InputError):  # it is no run of this sweep
                moved[_name(settings_of(complete_config(saved_settings(folder))))] = folder
    return [out / name if (out / name).exists() else moved.get(name, out / name) for name in names]


def _name(settings: Settings) -> str:
    """The same for the same experiment, whatever else the sweep holds."""
    essence = {
        key: value for key, value in settings.items() if not key.startswith(_PRESENTATION) and value != DEFAULTS[key]
    }
    digest = hashlib.sha256(json.dumps(essence, sort_keys=True).encode()).hexdigest()[:10]
    return re.sub(r"[^\w-]", "_", f"{settings['task'].rpartition(':')[2]}-seed{settings['seed']}-{digest}")


def _run(folder: Path, given: Settings) -> str | None:
    """One run in a process of its own, so that it can fail alone. It returns the error, if there was one."""
    if (summary := read_summary(folder)).outcome.unsafe:  # a job that was queued again must not go on
        return summary.content["stopped"]
    flags = [f"--{key}={value if isinstance(value, str) else _yaml(value)}" for key, value in given.items()]
    flags += [
        f"--out={folder}",
        "--quiet=true",
        *["--resume" if (folder / CONFIG).exists() else "--overwrite"] * holds_run(folder),
    ]
    command = [sys.executable, "-m", "neurosee", "train", *flags]
    done = subprocess.run(command, env=os.environ | _ONE_THREAD, capture_output=True, text=True, errors="replace")
    if not done.returncode:
        return None
    if done.returncode < 0:
        return f"it was ended by signal {-done.returncode}: {signal.strsignal(-done.returncode)}"
    return (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1].removeprefix("error: ")


def _yaml(value: Any) -> str:
    return json.dumps(value).replace("Infinity", ".inf")


def _is_table(path: Path) -> bool:
    return head(path).partition(b"\r\n")[0].endswith(",".join([*_RESULTS[-3:], "folder"]).encode())


def _write_csv(path: Path, columns: list[str], rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> Any:  # a spreadsheet would run text that begins like a formula
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") else value

    text = io.StringIO()
    csv.writer(text).writerows([columns, *([cell(row.get(column)) for column in columns] for row in rows)])
    write_text(path, text.getvalue())
