"""Instructions of each plant's guard on an emulated Cortex-M7, and how far a budget lets the plant go."""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.episodes import held_corners
from benchmarks.harness import finish, header, row, seeds, target, task_named
from neurosee.guard.guard import for_commands
from neurosee.guard.layout import sizes
from neurosee.guard.work import Work

# The median with no budget, and a budget, in millions. Where there is no target, budgets are doubled until one will do.
TARGETS = {"mujoco_pendulum": (2, 9), "lane_keeping": (1, 6), "crazyflie": (8, 24)}
OTHERS = "yard", "double_pendulum", *(f"{name}-sensed" for name in TARGETS)
EPISODES, STEPS = 4, 150


def on_the_board(run: neurosee.Run, budget: float | None) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        run.export_c(folder, budget=budget)
        done = subprocess.run(["sh", Path(folder, "guard_emulator/run.sh")], capture_output=True, text=True)
    target(done.returncode == 0, "the board agrees with Python, and keeps its bound")
    return {name: float(value) for name, value in re.findall(r"^(.*): (\d+)", done.stdout, re.MULTILINE)}


def reach(run: neurosee.Run, task: neurosee.Task, budget: float | None) -> float:
    """How far the first state goes toward a limit on the plant itself, under `held_corners`."""
    problem, guard, rng, furthest = task.problem, run.guard(budget), np.random.default_rng(3), []
    for episode in range(EPISODES):
        plant = task.make_plant(100 + episode)
        path = [plant.reset()]
        guard.reset(path[0])
        for wanted in held_corners(problem, rng, STEPS):
            path.append(plant.step(guard.step(path[-1], wanted)))
        target(plant.violations == 0, "no violation")
        furthest.append(np.abs(np.array(path)[:, 0]).max() / problem.state_high[0])
    return float(np.mean(furthest))


def main(names: list[str]) -> None:
    costs = "least budget", "budget", "worst under it", "reach: no budget, under it", "flash, RAM, stack [kB]"
    header("plant", "no budget: median", "worst", *costs)
    for name in names:
        (median, budget), task = TARGETS.get(name, (np.inf, 0)), task_named(name)
        run = neurosee.load(seeds(name, 1, f"--task={task}")[0]["folder"])
        free, reaches = on_the_board(run, None), [reach(run, neurosee.get_task(task), None), 0]
        least = Work(data := for_commands(run._guard_data, run._translation), sizes(data)).least
        tried = [budget] if budget else [each for each in 3 * 2 ** np.arange(9) if 1e6 * each >= least]
        for budget in tried:
            reaches[1] = reach(run, neurosee.get_task(task), 1e6 * budget)
            if reaches[1] >= 0.9 * reaches[0]:
                break
        held = on_the_board(run, 1e6 * budget)
        counts = free["median step"], free["worst step"], least, 1e6 * budget, held["worst step"]
        memory = ", ".join(f"{held[key] / 1e3:.0f}" for key in ("flash, without libm", "RAM", "stack"))
        row(name, *(f"{each / 1e6:.1f}" for each in counts), ", ".join(f"{each:.2f}" for each in reaches), memory)
        target(free["median step"] <= 1e6 * median, f"{name}: a median of {median} million")
        target(reaches[1] >= 0.9 * reaches[0], f"{name}: 90% of its reach under {budget} million")
        target(held["RAM"] + held["stack"] <= 256e3, f"{name}: 256 kB of RAM")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TARGETS, *OTHERS])
    main(parser.parse_args().names)
