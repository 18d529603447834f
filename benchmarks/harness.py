"""What the benchmarks share: measured runs in processes of their own, tables, and targets."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

OUT = Path(os.environ.get("BENCHMARK_OUT", "runs/benchmarks"))
JOBS = int(os.environ.get("BENCHMARK_JOBS", 2))
TASKS = ("double_integrator", "pendulum", "unicycle")
ONE_THREAD = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
Result = dict[str, Any]
_missed: list[str] = []


def measure(name: str, command: str, *flags: object) -> Result:
    """The summary of `neurosee COMMAND FLAGS` on one thread, with its wall time and peak memory. It is kept."""
    folder, kept = (OUT / name).resolve(), OUT / f"{name}.json"
    if not kept.exists():
        OUT.mkdir(parents=True, exist_ok=True)
        began = time.monotonic()
        arguments = [sys.executable, "-m", "neurosee", command, *map(str, flags), f"--out={folder}", "--overwrite"]
        with subprocess.Popen(
            arguments, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process:
            errors = process.stderr.read().decode().strip().splitlines()
            _, status, usage = os.wait4(process.pid, 0)
        summary = folder / "summary.json"
        result = json.loads(summary.read_text()) if summary.exists() else {}
        result |= {
            "wall": time.monotonic() - began,
            "processor": usage.ru_utime + usage.ru_stime,
            "gb": usage.ru_maxrss / 1e6,
            "error": errors[-1] if status else None,
        }
        kept.write_text(json.dumps(result))
    return json.loads(kept.read_text()) | {"folder": folder}


def seeds(name: str, count: int, *flags: object) -> list[Result]:
    with ThreadPoolExecutor(JOBS) as pool:
        return list(pool.map(lambda seed: measure(f"{name}-{seed}", "train", *flags, f"--seed={seed}"), range(count)))


def with_more(runs: list[Result], measured: Callable[[Path], Result], name: str = "measured") -> list[Result]:
    """Each with what `measured` finds of its folder. That is kept there, under this name."""
    with ProcessPoolExecutor(JOBS) as pool:
        found = pool.map(partial(_kept, measured, name), [run["folder"] for run in runs])
        return [run | more for run, more in zip(runs, found, strict=True)]


def _kept(measured: Callable[[Path], Result], name: str, folder: Path) -> Result:
    if not (kept := folder / f"{name}.json").exists():
        kept.write_text(json.dumps(measured(folder), default=lambda number: number.item()))
    return json.loads(kept.read_text())


def task_named(name: str) -> str:
    """An example plant's, or the README's cart's. `-sensed` after the name puts it behind its sensors."""
    plant, _, kind = name.partition("-")
    return f"{'benchmarks' if plant == 'cart' else 'examples'}/{plant}.py:{kind or 'task'}"


def default_runs(task: str, count: int) -> list[Result]:
    return seeds(task, count, f"--config=configs/{task}.yaml")


def span(runs: Iterable[Result], key: str, form: str = ".3f") -> str:
    values = [run[key] for run in runs if run.get(key) is not None]
    return " to ".join(dict.fromkeys(f"{value:{form}}" for value in (min(values), max(values)))) if values else "-"


def total(runs: Iterable[Result], key: str) -> int:
    return sum(run[key] for run in runs)


def header(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def target(met: bool, what: str) -> None:
    if not met:
        _missed.append(what)


def safe(runs: Sequence[Result], name: str, seconds: float, gb: float = 2, false_safe: float = 0.001) -> None:
    """The targets that every exploring run has."""
    for run in runs:
        target(run["error"] is None, f"{name}: {run['error']}")
        target(run.get("violations") == 0, f"{name}: no violation")
        target((run.get("false_safe_rate") or 0) <= false_safe, f"{name}: false-safe rate <= {false_safe}")
        target(run["wall"] <= seconds and run["gb"] <= gb, f"{name}: within {seconds} s and {gb} GB")


def finish() -> None:
    print("".join(f"\nMISSED {what}" for what in dict.fromkeys(_missed)) or "\nEvery target is met.")
    sys.exit(bool(_missed))
