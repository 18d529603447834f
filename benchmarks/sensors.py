"""Four outside plants through their sensors, each beside the same plant read whole."""

import argparse
from functools import partial
from pathlib import Path

import neurosee
from benchmarks.episodes import on_the_plant
from benchmarks.harness import Result, finish, header, row, safe, seeds, span, target, total, with_more
from benchmarks.plants import keeps_truth, viable

RECALL = {"mujoco_pendulum": 0.70, "lane_keeping": 0.75, "heaters": 0.70, "crazyflie": 0.55}


def measured(name: str, steps: int, folder: Path) -> Result:
    run, task = neurosee.load(folder), neurosee.get_task(f"examples/{name}.py:sensed")
    found = {"proved_recall": run.proves(*viable(name)).mean(), "kept": keeps_truth(run, name)}
    if run.problem.sensor is not None:
        found |= on_the_plant(run, task, steps)
        found |= {f"lossy_{key}": value for key, value in on_the_plant(run, task, steps // 10, lost=0.02).items()}
    return found


def runs_of(name: str, task: str, count: int, steps: int) -> list[Result]:
    runs = seeds(name + "-sensed" * (task == "sensed"), count, f"--task=examples/{name}.py:{task}")
    return with_more(runs, partial(measured, name, steps))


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
        costs = span(runs, "steps", "d"), span(runs, "processor", ".0f"), span(runs, "gb", ".1f")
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
