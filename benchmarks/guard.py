"""The guard on each run: what it proves, how it holds, and its time and size in Python and in C, beside its peers."""

import argparse
import json
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import neurosee
from benchmarks import filters
from benchmarks.harness import TASKS, Result, default_runs, finish, header, row, seeds, span, target, total
from benchmarks.plants import RECALL
from benchmarks.plants import TASKS as SHORT_FORM

PLANTS = SHORT_FORM | {"rotors": "benchmarks.own_plants:rotors"}
SHARES = dict.fromkeys(("mujoco_pendulum", "lane_keeping", "double_integrator", "pendulum"), 0.9)
SHARES |= {"unicycle": 0.85, "cartpole": 0.85, "quadrotor": 0.7, "crazyflie": 0.7}
_TIMED, _PEER_STEPS, _GRID = 5000, 200, 257
_EPISODE, _UNROLLED = 100, "-DGUARD_UNROLLED"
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
        printf("%%g %%.17g %%zu\\n", taken, u[0], sizeof g);
    }
}
"""


def hostile(
    name: str, problem: neurosee.Problem, rng: np.random.Generator
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """One episode's plant, with its errors at their bounds: toward the nearer limit, or always to one side.

    An outside plant is stood in for by its model, at a corner of the parameters that are left.
    """
    prior, side, outward = problem.prior, rng.choice([-1, 1], problem.n), rng.random() < 0.5
    middle, task = problem.state_low + problem.state_range / 2, None if name in PLANTS else neurosee.get_task(name)
    if task is None:
        values = prior.region.centre + prior.region.generators @ rng.choice([-1, 1], prior.region.generators.shape[1])

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        push = np.where(x < middle, -1, 1) if outward else side
        if task is not None:
            return problem.wrap(problem.clamp(task.successor(x[None], u[None]) + push * problem.disturbance))[0]
        state = prior.step.function(np.concatenate([x, u, values])[None])
        return problem.wrap(problem.clamp(state + push * (prior.half_width + problem.disturbance)))[0]

    return step


def drive(name: str, run: neurosee.Run, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Extreme actions, which flip now and then. The inputs, the actions, the microseconds, and the unsafe steps."""
    problem, guard, rng = run.problem, run.guard(), np.random.default_rng(1)
    inputs, actions, times, states, unproved = [], [], [], [], 0
    while len(times) < steps:
        x, plant = problem.sample_states(rng, 1)[0], hostile(name, problem, rng)
        flips = rng.random((_EPISODE * guard.reset(x), problem.m)) < rng.choice([0.03, 0.2])
        sides = (flips.cumsum(0) + rng.integers(2, size=problem.m)) % 2
        for wanted in np.where(sides, problem.action_low, problem.action_high):
            began = time.thread_time()
            actions.append(guard.step(x, wanted))
            times.append(1e6 * (time.thread_time() - began))
            inputs.append(np.append(x, wanted))
            states.append(x := plant(x, actions[-1]))
            unproved += guard.status.name == "UNPROVED"
    broken = int(problem.violated(np.array(states)).sum())
    return np.array(inputs), np.array(actions), np.array(times), broken + unproved


def further(run: neurosee.Run, inputs: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """How much further than needed each of 60 changed actions was moved, as a share of the actions' range.

    The need is that of the nearest proved action on a grid: along each axis from the result, and toward the wish.
    """
    problem, excess = run.problem, []
    x, wanted = np.split(inputs, [problem.n], 1)
    changed = np.flatnonzero((actions != wanted).any(1))
    for k in changed[:: len(changed) // 60 + 1]:
        ways = np.vstack([np.eye(problem.m), np.ones((int(problem.m > 1), problem.m))]) * (wanted[k] - actions[k])
        tried = actions[k] + np.multiply.outer(np.linspace(0, 1, _GRID), ways).reshape(-1, problem.m)
        distance = np.linalg.norm((problem.nearest_action(tried) - wanted[k]) / problem.action_range, axis=1)
        proved = run.proves(np.tile(x[k], (len(tried), 1)), problem.nearest_action(tried))
        excess.append(distance[0] - distance[proved].min(initial=distance[0]))
    return np.array(excess or [0.0])


def in_c(folder: Path, inputs: np.ndarray, *flags: str) -> np.ndarray:
    """For each step: its microseconds, its first action, and the bytes of the guard's state."""
    (folder / "timer.c").write_text(_TIMER % _EPISODE)
    subprocess.run(
        ["cc", "-std=c99", "-O3", "-march=native", *flags, "timer.c", "guard.c", "-lm"], cwd=folder, check=True
    )
    output = subprocess.run(folder / "a.out", input=inputs.tobytes(), capture_output=True, check=True).stdout
    return np.loadtxt(output.decode().splitlines())


def on_cortex(folder: Path, *flags: str) -> tuple[float, float]:
    """Kilobytes of flash and of stack on a Cortex-M7."""
    if not shutil.which("arm-none-eabi-gcc"):
        return np.nan, np.nan
    flags += "-std=c99", "-O2", "-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-fstack-usage"
    subprocess.run(["arm-none-eabi-gcc", *flags, "-c", "guard.c"], cwd=folder, check=True)
    flash = int(subprocess.check_output(["arm-none-eabi-size", folder / "guard.o"]).split()[6])
    stack = sum(map(int, re.findall(r"\t(\d+)\t", (folder / "guard.su").read_text())))  # nothing recurses
    return flash / 1e3, stack / 1e3


def measured(name: str, result: Result, steps: int) -> Result:
    """Of one run, and kept beside it. The first seed is also timed in C, and beside its peers."""
    if (kept := Path(f"{result['folder']}-guard-{steps}.json")).exists():
        return json.loads(kept.read_text())
    run = neurosee.load(result["folder"])
    (x, u), data = run.problem.probe(3000), run.guard()._guard_data
    inputs, actions, python, broken = drive(name, run, steps)
    excess = 100 * further(run, inputs, actions)
    found = {
        "proof": "cells" if len(data.cells.shape) else "tubes",
        "share": run.proves(x, u)[run.contains(x, u)].mean(),
        "unguarded": "unguarded_because" in result,
        "broken": broken,
        "median": np.median(excess),
        "most": excess.max(),
    }
    if result["seed"] == 0:
        with tempfile.TemporaryDirectory() as folder:
            there = run.export_c(folder)[0].parent
            plain, c = in_c(there, inputs[:_TIMED]), in_c(there, inputs[:_TIMED], _UNROLLED)
            (flash, stack), more = on_cortex(there), on_cortex(there, _UNROLLED)[0]
        found["sizes"] = f"{flash:.0f} ({more:.0f}), {c[0, 2] / 1e3:.1f}, {stack:.1f}"
        found["agrees"] = all(np.allclose(each[:, 1], actions[:_TIMED, 0], 1e-5, 1e-5) for each in (plain, c))
        few, n = inputs[:_PEER_STEPS], run.problem.n
        times = {
            "C": c[:, 0],
            "plain": plain[:, 0],
            "Python": python[:_TIMED],
            "IPOPT": filters.predictive(run.problem, data.terminal.centre, few),
            "filter": filters.timed(lambda pair: run.filter(pair[:n], pair[n:]), few),
        }
        found["times"] = {key: np.quantile(values, [0.5, 0.99, 1]).tolist() for key, values in times.items()}
    kept.write_text(json.dumps(found))
    return found


def main(names: list[str], count: int, steps: int) -> None:
    results = {}
    header("run", "proof", "proved share", "explored unproved", "unsafe steps", "moved too far [%]: median", "most")
    for name in names:
        runs = seeds(name, count, f"--task={PLANTS[name]}") if name in PLANTS else default_runs(name, count)
        found = results[name] = [measured(name, result, steps) for result in runs]
        proof, counts = ", ".join(sorted({each["proof"] for each in found})), ("unguarded", "broken")
        changes = span(found, "median", ".1f"), span(found, "most", ".0f")
        row(name, proof, span(found, "share", ".2f"), *(total(found, key) for key in counts), *changes)
        target(not total(found, "broken") and found[0]["agrees"], f"{name}: no violation, and C agrees")
        target(min(each["share"] for each in found) >= SHARES.get(name, 0), f"{name}: proves {SHARES.get(name)}")
        target(max(each["median"] for each in found) < 1, f"{name}: moves an action under 1% too far")
    others = "C, not unrolled", "IPOPT", "`filter`"
    header("run", "C: median, 99%, worst", "Python", *others, "IPOPT / C", "flash (unrolled), RAM, stack [kB]")
    for name, (first, *_) in results.items():
        times = first["times"]
        spreads = (", ".join(f"{value:.0f}" for value in times[key]) for key in ("C", "Python"))
        medians = (f"{times[key][0]:.0f}" for key in ("plain", "IPOPT", "filter"))
        row(name, *spreads, *medians, f"{(ratio := times['IPOPT'][0] / times['C'][0]):.0f}", first["sizes"])
        target(ratio >= 50, f"{name}: C is 50 times as fast as IPOPT")
        target(
            times["filter"][0] >= 5 * times["Python"][0], f"{name}: the Python guard is 5 times as fast as the filter"
        )
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TASKS, "cartpole", "quadrotor", *RECALL])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=100_000)
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds, arguments.steps)
