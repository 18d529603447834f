"""The time of `run.filter`, on states drawn evenly from the region and actions drawn evenly from their limits."""

import time

import numpy as np

import neurosee
from benchmarks.harness import TASKS, default_runs, finish, header, row, target


def milliseconds(run: neurosee.Run, x: np.ndarray, u: np.ndarray) -> float:
    began = time.perf_counter()
    run.filter(x, u)
    return 1e3 * (time.perf_counter() - began)


if __name__ == "__main__":
    header("task", "one state: median [ms]", "99th percentile [ms]", "1,000 states [ms]")
    for name in (*TASKS, "cartpole", "quadrotor"):
        run, rng = neurosee.load(default_runs(name, 1)[0]["folder"]), np.random.default_rng(0)
        x = run.problem.sample_states(rng, 4000)
        x, u = x[run.contains(x, run.policy(x))][:1000], run.problem.sample_actions(rng, 1000)
        single = [milliseconds(run, x[[k]], u[[k]]) for k in range(500)]
        row(
            name,
            f"{np.median(single):.1f}",
            f"{np.quantile(single, 0.99):.1f}",
            f"{np.median([milliseconds(run, x, u) for _ in range(3)]):.0f}",
        )
        target(np.median(single) <= 5, f"{name}: a median of 5 ms")
    finish()
