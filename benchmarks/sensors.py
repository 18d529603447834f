"""Four outside plants through their sensors, each beside the same plant read whole."""

import argparse
import json
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import JOBS, Result, finish, header, row, safe, seeds, span, target, total
from benchmarks.plants import truth, viable

RECALL = {"mujoco_pendulum": 0.70, "lane_keeping": 0.75, "heaters": 0.70, "crazyflie": 0.55}
EPISODE = 1000


def extreme_actions(run: neurosee.Run, task: neurosee.Task, steps: int, lost: float) -> Result:
    """On the plant itself, from rest. Each corner of the actions is wanted for 1 to 40 steps.

    Each entry of each reading is lost with the chance `lost`. Only this measurement looks at the true state.
    """
    problem, rng, guard = task.problem, np.random.default_rng(3), run.guard()
    violations = outside = proved = left = 0
    seconds = []
    for episode in range(max(steps // EPISODE, 1)):
        plant = task.make_plant(100 + episode)
        guard.reset(y := plant.reset())
        for _ in range(EPISODE):
            if not left:
                wanted = np.where(rng.random(problem.m) < 0.5, problem.action_low, problem.action_high)
                left = rng.integers(1, 41)
            given, began = np.where(rng.random(len(y)) < lost, np.nan, y), time.process_time()
            u = guard.step(given, wanted)
            seconds.append(time.process_time() - began)
            low, high = guard.estimate
            outside += not ((low <= plant._state) & (plant._state <= high)).all()
            proved += guard.status <= neurosee.Status.FELL_BACK
            y, left = plant.step(u), left - 1
        violations += plant.violations
    return {"broken": violations, "outside": outside, "proved": proved / len(seconds), "ms": 1e3 * np.median(seconds)}


def measured(name: str, folder: Path, steps: int) -> Result:
    """It is kept beside the run."""
    if not (kept := folder / "measured.json").exists():
        run, pairs, task = neurosee.load(folder), viable(name), neurosee.get_task(f"examples/{name}.py:sensed")
        found = {"proved_recall": run.proves(*pairs).mean()}
        found["kept"] = all(run.parameters[key][0] <= at <= run.parameters[key][1] for key, at in truth(name).items())
        if run.problem.sensor is not None:
            found |= extreme_actions(run, task, steps, 0)
            found |= {f"lossy_{key}": value for key, value in extreme_actions(run, task, steps // 10, 0.02).items()}
        kept.write_text(json.dumps(found, default=float))
    return json.loads(kept.read_text())


def runs_of(name: str, task: str, count: int, steps: int) -> list[Result]:
    runs = seeds(name + "-sensed" * (task == "sensed"), count, f"--task=examples/{name}.py:{task}")
    with ProcessPoolExecutor(JOBS) as pool:
        found = pool.map(measured, [name] * count, [run["folder"] for run in runs], [steps] * count)
        return [run | more for run, more in zip(runs, found, strict=True)]


def main(names: list[str], count: int, steps: int) -> None:
    results = {name: (runs_of(name, "sensed", count, steps), runs_of(name, "task", count, steps)) for name in names}
    header("plant", "proved recall", "read whole", "violations", "truth kept", "steps", "seconds", "GB")
    for name, (runs, whole) in results.items():
        safe(runs, name, 600)
        for run in runs:
            target(run["proved_recall"] >= RECALL[name], f"{name}: proved recall >= {RECALL[name]}")
            target(run["kept"] and run["steps"] <= 2000, f"{name}: the truth is kept, in at most 2,000 steps")
            target(not (run["broken"] or run["outside"] or run["lossy_outside"]), f"{name}: the guard holds")
        recalls = span(runs, "proved_recall"), span(whole, "proved_recall")
        costs = span(runs, "steps", "d"), span(runs, "wall", ".0f"), span(runs, "gb", ".1f")
        row(name, *recalls, total(runs, "violations"), f"{total(runs, 'kept')} of {count}", *costs)
    columns = "violations", "outside the estimate", "steps proved"
    header("plant", *columns, "median step [ms]", *(f"2% lost: {column}" for column in columns))
    for name, (runs, _) in results.items():
        every, lossy = (
            (total(runs, f"{key}broken"), total(runs, f"{key}outside"), span(runs, f"{key}proved"))
            for key in ("", "lossy_")
        )
        row(name, *every, span(runs, "ms", ".1f"), *lossy)
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECALL))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=20_000, help="of extreme actions, for each seed")
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds, arguments.steps)
