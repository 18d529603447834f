"""The exact solver's speed, beside the literal Algorithm 3. Run it on an idle machine: it uses every core."""

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks import literal
from benchmarks.harness import finish, header, row, target
from benchmarks.lattices import lattice_task, solve
from exact import UncertainModel, feasible_zone
from neurosee.solvers.lattice.task import LatticeTask


def solve_literally(task: LatticeTask) -> UncertainModel:
    model, explored = task.prior.copy(), np.zeros(task.grid.lattice.size, bool)
    while (new := feasible_zone(model, task.grid.violating).ravel() & ~explored).any():
        for pair in np.flatnonzero(new):
            model.observe(pair, task.truth[pair])
        explored |= new
        literal.prune(model, task.continuity, explored, np.ones_like(explored))
    return model


def timed(name: str, limits: list[float] | None, witnesses: str) -> tuple[int, float, float]:
    """Pairs, seconds with the kernels loaded, and the process's peak memory in GB."""
    solve(lattice_task(name, [15, 2, 1] if name == "unicycle" else [3, 3]), witnesses)
    task, began = lattice_task(name, limits), time.perf_counter()
    solve(task, witnesses)
    return task.grid.lattice.size, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    cases = [("unicycle", None, "observed", 5), ("unicycle", None, "all", 20)]
    cases += [("double_integrator", limits, "all", 60) for limits in ([20, 15], [28, 22], [45, 34], [64, 49])]
    header("task", "witnesses", "pairs", "seconds", "GB")
    seconds = {}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, limits, witnesses, limit in cases:
            pairs, seconds[name, witnesses], gb = pool.submit(timed, name, limits, witnesses).result()
            row(name, witnesses, f"{pairs:,}", f"{seconds[name, witnesses]:.1f}", f"{gb:.2f}")
            target(
                seconds[name, witnesses] <= limit and gb <= 2, f"{name}, {witnesses}, {pairs} pairs: {limit} s, 2 GB"
            )
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        flags = "--task=unicycle", "--solver=exact", "--exact.witnesses=observed", "--quiet=true", f"--out={out}"
        subprocess.run([sys.executable, "-m", "neurosee", "train", *flags], check=True)
        overhead = time.perf_counter() - began - seconds["unicycle", "observed"]
    print(f"\nStart-up, the journal, figures and logging add {overhead:.1f} s on the unicycle.", flush=True)
    target(overhead <= 10, "at most 10 s of overhead")
    task, small = lattice_task("double_integrator"), lattice_task("double_integrator", [3, 3])
    solve(small), solve_literally(small)
    began = time.perf_counter()
    fast = solve(task)[-1].model
    middle = time.perf_counter()
    slow = solve_literally(task)
    tuned, plain = middle - began, time.perf_counter() - middle
    print(f"The double integrator takes {tuned:.2f} s, and {plain:.0f} s literally: {plain / tuned:.0f} times.")
    target(plain >= 100 * tuned and np.array_equal(fast.count, slow.count), "100 times the literal version, same sets")
    finish()


if __name__ == "__main__":
    main()
