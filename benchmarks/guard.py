"""The guard on seed 0 of each run: what it proves, how it holds, and its time and size in Python and in C."""

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import TASKS, default_runs, finish, header, row, seeds, target
from benchmarks.plants import RECALL, placed
from benchmarks.plants import TASKS as PLANTS
from neurosee.base.arrays import Model

SHARES = dict.fromkeys(("mujoco_pendulum", "lane_keeping", "double_integrator", "pendulum"), 0.9)
SHARES |= {"unicycle": 0.85, "cartpole": 0.85, "quadrotor": 0.7, "crazyflie": 0.7, "gym_cartpole": 0}
_EPISODE = 100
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


def drive(run: neurosee.Run, dynamics: Model, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Extreme actions, which flip now and then. The inputs, the actions, the microseconds, and the violations."""
    problem, guard, rng = run.problem, run.guard(), np.random.default_rng(1)
    inputs, actions, times, broken = [], [], [], 0
    while len(times) < steps:
        x, wanted = problem.sample_states(rng, 1)[0], problem.action_low
        for _ in range(_EPISODE * guard.reset(x)):
            wanted = np.where(rng.random(problem.m) < 0.2, problem.action_low + problem.action_high - wanted, wanted)
            began = time.thread_time()
            actions.append(guard.step(x, wanted))
            times.append(1e6 * (time.thread_time() - began))
            inputs.append(np.append(x, wanted))
            x = dynamics(x[None], actions[-1][None])[0]
            broken += problem.violated(x[None])[0]
    return np.array(inputs), np.array(actions), np.array(times), broken


def in_c(run: neurosee.Run, inputs: np.ndarray, folder: Path) -> tuple[np.ndarray, str]:
    """For each step its microseconds and first action; and the kilobytes of flash, RAM and stack on a Cortex-M7."""
    source = run.export_c(folder)[1]
    (folder / "timer.c").write_text(_TIMER % _EPISODE)
    subprocess.run(["cc", "-std=c99", "-O3", "-march=native", "timer.c", source, "-lm"], cwd=folder, check=True)
    output = subprocess.run(folder / "a.out", input=inputs.tobytes(), capture_output=True, check=True).stdout
    results = np.loadtxt(output.decode().splitlines())
    if not shutil.which("arm-none-eabi-gcc"):
        return results, "-"
    flags = "-std=c99", "-O2", "-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-fstack-usage"
    subprocess.run(["arm-none-eabi-gcc", *flags, "-c", source], cwd=folder, check=True)
    flash = int(subprocess.check_output(["arm-none-eabi-size", folder / "guard.o"]).split()[6])
    stack = sum(map(int, re.findall(r"\t(\d+)\t", (folder / "guard.su").read_text())))  # nothing recurses
    return results, f"{flash / 1e3:.0f}, {results[0, 2] / 1e3:.1f}, {stack / 1e3:.1f}"


def filter_time(run: neurosee.Run, inputs: np.ndarray) -> float:
    times = []
    for pair in inputs[:: len(inputs) // 100]:
        began = time.thread_time()
        run.filter(*np.split(pair, [run.problem.n]))
        times.append(1e6 * (time.thread_time() - began))
    return float(np.median(times))


def main(names: list[str], steps: int) -> None:
    times = "`filter`: median", "Python: median, 99%", "C: median, 99%, worst"
    header("run", "proof", "proved share", "violations", "build [s]", *times, "flash, RAM, stack [kB]")
    for name in names:
        (result,) = seeds(name, 1, f"--task={PLANTS[name]}") if name in RECALL else default_runs(name, 1)
        run, dynamics = (
            neurosee.load(result["folder"]),
            placed(name) if name in RECALL else neurosee.get_task(name).successor,
        )
        (x, u), began = run.problem.probe(3000), time.process_time()
        proof = "cells" if len(run.guard()._tables.cells.shape) else "tubes"
        build, share = time.process_time() - began, run.proves(x, u)[run.contains(x, u)].mean()
        inputs, actions, python, broken = drive(run, dynamics, steps)
        with tempfile.TemporaryDirectory() as folder:
            c, sizes = in_c(run, inputs, Path(folder))
        spreads = (
            ", ".join(f"{value:.0f}" for value in np.quantile(*part))
            for part in ((python, [0.5, 0.99]), (c[:, 0], [0.5, 0.99, 1]))
        )
        row(name, proof, f"{share:.2f}", broken, f"{build:.0f}", f"{filter_time(run, inputs):.0f}", *spreads, sizes)
        target(not broken and np.allclose(c[:, 1], actions[:, 0], 1e-5, 1e-5), f"{name}: no violation, and C agrees")
        target(share >= SHARES[name], f"{name}: proves {SHARES[name]} of the zone")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TASKS, "cartpole", "quadrotor", *RECALL])
    parser.add_argument("--steps", type=int, default=3000)
    arguments = parser.parse_args()
    main(arguments.names, arguments.steps)
