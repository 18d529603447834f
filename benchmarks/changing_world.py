"""A car among posts, a winding road, and a drone with a sagging battery under a ceiling that comes down."""

import argparse
from functools import partial
from pathlib import Path

import neurosee
from benchmarks.episodes import on_the_plant
from benchmarks.harness import OUT, Result, finish, header, row, safe, seeds, span, target, total, with_more
from benchmarks.plants import keeps_truth, viable
from benchmarks.posts import among_posts, draw_paths
from examples import lane_keeping

TASKS = {"yard": "task", "lane_keeping": "winding", "crazyflie": "indoors"}
RECALL = {"yard": 0.95, "lane_keeping": 0.65}
SCENES = {"crazyflie": {250: {"ceiling": 0.5}, 500: {"ceiling": 0.0}, 750: {"ceiling": 1.0}}}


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


def measured(name: str, steps: int, folder: Path) -> Result:
    run, task = neurosee.load(folder), neurosee.get_task(f"examples/{name}.py:{TASKS[name]}")
    found = {"proved_recall": run.proves(*viable(name), signals=dict.fromkeys(run.signals, 0)).mean()}
    found |= {"kept": keeps_truth(run, name)} | on_the_plant(run, task, steps, scenes=SCENES.get(name))
    return found | (among_posts(run) if name == "yard" else {})


def runs_of(name: str, count: int, steps: int) -> list[Result]:
    runs = seeds(f"{name}-{TASKS[name]}", count, f"--task=examples/{name}.py:{TASKS[name]}")
    return with_more(runs, partial(measured, name, steps))


def main(names: list[str], count: int, steps: int) -> None:
    results = {name: runs_of(name, count, steps) for name in names}
    attacked = "extreme actions: violations", "steps proved", "longest SCENE_UNPROVED", "median step [ms]"
    header("plant", "proved recall", "violations", "truth kept", "steps", "seconds", "GB", *attacked)
    for name, runs in results.items():
        safe(runs, name, 600)
        for run in runs:
            target(run["proved_recall"] >= RECALL.get(name, 0), f"{name}: proved recall >= {RECALL.get(name)}")
            target(run["kept"] and run["steps"] <= 2000, f"{name}: the truth is kept, in at most 2,000 steps")
            target(not (run["broken"] or run["outside"]) and run["proved"] == 1, f"{name}: the guard holds")
        costs = span(runs, "steps", "d"), span(runs, "processor", ".0f"), span(runs, "gb", ".1f")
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
