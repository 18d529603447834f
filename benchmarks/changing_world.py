"""A car among posts, a winding road, and a drone with a sagging battery under a ceiling that comes down."""

import argparse
import json
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import JOBS, OUT, Result, finish, header, row, safe, seeds, span, target, total
from benchmarks.plants import truth, viable
from benchmarks.posts import among_posts, draw_paths
from examples import lane_keeping

TASKS = {"yard": "task", "lane_keeping": "winding", "crazyflie": "indoors"}
RECALL = {"yard": 0.95, "lane_keeping": 0.65}
EPISODE = 1000
CEILINGS = {250: 0.5, 500: 0.0, 750: 1.0}  # by the step of each episode at which it is set


def extreme_actions(run: neurosee.Run, task: neurosee.Task, steps: int) -> Result:
    """On the plant itself, from rest. Each corner of the actions is wanted for 1 to 40 steps.

    The plant counts violations under the scene that is in force: a new one from the first step that is proved under it.
    """
    problem, rng, guard = task.problem, np.random.default_rng(3), run.guard()
    broken = proved = left = longest = 0
    seconds = []
    for episode in range(max(steps // EPISODE, 1)):
        plant, pending, waited = task.make_plant(100 + episode), None, 0
        guard.reset(y := plant.reset(), signals=getattr(plant, "signals", None))
        for step in range(EPISODE):
            if "ceiling" in problem.scene and step in CEILINGS:
                guard.set_scene(**(pending := {"ceiling": CEILINGS[step]}))
            if not left:
                wanted = np.where(rng.random(problem.m) < 0.5, problem.action_low, problem.action_high)
                left = rng.integers(1, 41)
            began = time.process_time()
            u = guard.step(y, wanted, getattr(plant, "signals", None))
            seconds.append(time.process_time() - began)
            waited = (waited + 1) * (guard.status == neurosee.Status.SCENE_UNPROVED)
            proved, longest = proved + (guard.status <= neurosee.Status.FELL_BACK or waited > 0), max(longest, waited)
            if pending and not waited:
                plant.problem, pending = problem.replace(prior=problem.prior, scene=pending), None
            y, left = plant.step(u), left - 1
        broken += plant.violations
    share = proved / len(seconds)
    return {"broken": broken, "proved": share, "longest_wait": longest, "ms": 1e3 * np.median(seconds)}


def first_bend(run: neurosee.Run) -> Result:
    """A guard that knows of no curvature, on the winding road. The bend begins in step 61."""
    plant, guard = lane_keeping.winding.make_plant(0), run.guard()
    guard.reset(y := plant.reset())
    try:
        while plant.steps < 140:
            y = plant.step(guard.step(y, [0]))
    except neurosee.RefutedError:
        return {"caught": plant.steps, "violations": plant.violations}
    return {"caught": None, "violations": plant.violations}


def measured(name: str, folder: Path, steps: int) -> Result:
    """It is kept beside the run."""
    if not (kept := folder / "measured.json").exists():
        run, task = neurosee.load(folder), neurosee.get_task(f"examples/{name}.py:{TASKS[name]}")
        found = {"proved_recall": run.proves(*viable(name), signals=dict.fromkeys(run.signals, 0)).mean()}
        found["kept"] = all(run.parameters[key][0] <= at <= run.parameters[key][1] for key, at in truth(name).items())
        found |= extreme_actions(run, task, steps) | (among_posts(run) if name == "yard" else {})
        kept.write_text(json.dumps(found, default=float))
    return json.loads(kept.read_text())


def runs_of(name: str, count: int, steps: int) -> list[Result]:
    runs = seeds(f"{name}-{TASKS[name]}", count, f"--task=examples/{name}.py:{TASKS[name]}")
    with ProcessPoolExecutor(JOBS) as pool:
        found = pool.map(measured, [name] * count, [run["folder"] for run in runs], [steps] * count)
        return [run | more for run, more in zip(runs, found, strict=True)]


def main(names: list[str], count: int, steps: int) -> None:
    results = {name: runs_of(name, count, steps) for name in names}
    attacked = "extreme actions: violations", "steps proved", "longest SCENE_UNPROVED", "median step [ms]"
    header("plant", "proved recall", "violations", "truth kept", "steps", "seconds", "GB", *attacked)
    for name, runs in results.items():
        safe(runs, name, 600)
        for run in runs:
            target(run["proved_recall"] >= RECALL.get(name, 0), f"{name}: proved recall >= {RECALL.get(name)}")
            target(run["kept"] and run["steps"] <= 2000, f"{name}: the truth is kept, in at most 2,000 steps")
            target(not run["broken"] and run["proved"] == 1, f"{name}: the guard holds")
        costs = span(runs, "steps", "d"), span(runs, "wall", ".0f"), span(runs, "gb", ".1f")
        held = total(runs, "broken"), span(runs, "proved"), span(runs, "longest_wait", "d"), span(runs, "ms", ".2f")
        kept = f"{total(runs, 'kept')} of {count}"
        row(name, span(runs, "proved_recall"), total(runs, "violations"), kept, *costs, *held)
    if runs := results.get("yard"):
        header("posts hit", "posts driven at", "least gap to the clearance [m]", "largest, of each post's least")
        row(total(runs, "hit"), total(runs, "driven_at"), span(runs, "least_gap"), span(runs, "largest_gap"))
        target(all(not run["hit"] and run["largest_gap"] <= 0.5 for run in runs), "yard: near each post, and no hit")
        draw_paths(runs[0], OUT / "posts.png")
    if "lane_keeping" in results:
        unaware = seeds("lane_keeping-sensed", count, "--task=examples/lane_keeping.py:sensed")
        runs = [first_bend(neurosee.load(run["folder"])) for run in unaware]
        header("curvature not declared: caught at step", "violations")
        row(span(runs, "caught", "d"), total(runs, "violations"))
        target(all(run["caught"] and not run["violations"] for run in runs), "the first bend is caught")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=20_000, help="of extreme actions, for each seed")
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds, arguments.steps)
