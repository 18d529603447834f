"""The guard's time for a step, in Python and in C, beside other filters; and the episodes that each of them breaks."""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import neurosee
from benchmarks import filters
from benchmarks.episodes import EPISODE, extremes, hostile
from benchmarks.harness import finish, header, row, seeds, target
from benchmarks.plants import RECALL

_EPISODES, _SHARES = 20, (0.03, 0.1, 0.3, 0.9)  # by which a barrier may fall in a step
_LOST = 0.1  # an episode ends so far beyond a limit, as a share of the range
_FAST = "-O3", "-march=native", "-DGUARD_UNROLLED"
_TIMER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "guard.h"
int main(void) {
    static guard_t g;
    double row[GUARD_STATES + GUARD_ACTIONS], u[GUARD_ACTIONS];
    struct timespec before, after;
    for (long step = 0; fread(row, sizeof row, 1, stdin); step++) {
        if (step %% %d == 0) guard_reset(&g, row);
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &before);
        guard_step(&g, row, row + GUARD_STATES, u);
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &after);
        const double taken = (after.tv_sec - before.tv_sec) * 1e6 + (after.tv_nsec - before.tv_nsec) / 1e3;
        printf("%%g %%.17g\\n", taken, u[0]);
    }
}
"""


def closed_loop(run: neurosee.Run, begin: Callable[[np.ndarray], filters.Filter]) -> tuple[np.ndarray, int]:
    """Rows of state, wanted action, action and microseconds; and how many episodes broke a constraint.

    Every filter has the same episodes, from uniform states at which the guard has a plan.
    """
    problem, guard, rows, broken = run.problem, run.guard(), [], set()
    starts = problem.sample_states(np.random.default_rng(1), 200 * _EPISODES)
    for number, x in zip(range(_EPISODES), filter(guard.reset, starts), strict=False):
        plant, step = hostile(problem, rng := np.random.default_rng([1, number])), begin(x)
        for wanted in extremes(problem, rng):
            began = time.thread_time()
            u = step(x, wanted)
            taken = 1e6 * (time.thread_time() - began)
            u = problem.nearest_action(np.nan_to_num(u)[None])[0]
            rows.append([*x, *wanted, *u, taken])
            if problem.violated((x := plant(x, u))[None])[0]:
                broken.add(number)
            if (np.abs(x - x.clip(problem.state_low, problem.state_high)) > _LOST * problem.state_range).any():
                break
    return np.array(rows), len(broken)


def in_c(folder: Path, inputs: np.ndarray, *flags: str) -> np.ndarray:
    """For each step: its microseconds, and its first action."""
    (folder / "timer.c").write_text(_TIMER % EPISODE)
    subprocess.run(["cc", "-std=c99", *flags, "timer.c", "guard.c", "-lm"], cwd=folder, check=True)
    output = subprocess.run(folder / "a.out", input=inputs.tobytes(), capture_output=True, check=True).stdout
    return np.loadtxt(output.decode().splitlines())


def main(names: list[str]) -> None:
    own = "guard, C: median, 99%", "at `-O2`", "in Python", "broken"
    header("plant", *own, "IPOPT", "broken", "cbfpy", "broken", "IPOPT / C: tuned, `-O2`")
    for name in names:
        run = neurosee.load(seeds(name, 1, f"--task=examples/{name}.py:task")[0]["folder"])
        problem, guard = run.problem, run.guard()
        python, broken = closed_loop(run, lambda x, guard=guard: guard.reset(x) and guard.step)
        inputs, actions = np.split(python[:, :-1], [problem.n + problem.m], 1)
        with tempfile.TemporaryDirectory() as folder:
            there = run.export_c(folder)[0].parent
            fast, plain = in_c(there, inputs, *_FAST), in_c(there, inputs, "-O2")
        predictive, barrier = (
            filters.predictive(problem, run._guard_data.terminal.centre),
            filters.barrier(run._zone.system),
        )
        ipopt = closed_loop(run, lambda _, made=predictive: made())
        tried = [closed_loop(run, lambda _, made=made: made) for made in map(barrier, _SHARES)]
        others = [(np.median(rows[:, -1]), count) for rows, count in (ipopt, min(tried, key=lambda each: each[1]))]
        ratios = [others[0][0] / np.median(each[:, 0]) for each in (fast, plain)]
        times = f"{np.median(fast[:, 0]):.0f}, {np.quantile(fast[:, 0], 0.99):.0f}", f"{np.median(plain[:, 0]):.0f}"
        cells = (f"{value:.0f}" for each in ((np.median(python[:, -1]), broken), *others) for value in each)
        row(name, *times, *cells, ", ".join(f"{ratio:.0f}" for ratio in ratios))
        agrees = all(np.array_equal(each[:, 1], actions[:, 0]) for each in (fast, plain))
        target(not broken and agrees, f"{name}: no violation, and C agrees")
        target(min(ratios) >= 50, f"{name}: C is 50 times as fast as IPOPT")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*RECALL, "yard"])
    main(parser.parse_args().names)
