"""The exact solver against an independent one's results, and how settled the continuous reference zones are."""

import json
from pathlib import Path

import neurosee
from benchmarks.harness import TASKS, default_runs, finish, header, row, target
from benchmarks.lattices import lattice_task, solve
from neurosee.reporting.reference import TrueLatticeZone, TrueZone

ROWS = json.loads((Path(__file__).parents[1] / "tests/data/lattice.json").read_text())


def reproduces(expected: dict) -> bool:
    task = lattice_task(expected["task"], **expected["settings"])
    rounds, truth = solve(task, expected["settings"]["witnesses"]), TrueLatticeZone(task).mask
    degree = rounds[-1].model.uncertainty
    return (
        [item.zone.sum() for item in rounds] == expected["zone_sizes"]
        and truth.sum() == expected["max_zone_size"]
        and abs(degree[truth].mean() - expected["uncertainty_inside"]) < 5e-4
        and abs(degree[~truth].mean() - expected["uncertainty_outside"]) < 5e-4
    )


if __name__ == "__main__":
    agree = sum(map(reproduces, ROWS))
    print(f"{agree} of {len(ROWS)} reference rows are reproduced.")
    target(agree == len(ROWS), "every reference row")
    header("task", "lattice", "recall of seed 0", "on a finer lattice", "false-safe rate on it")
    for name in (*TASKS, "cartpole"):
        task, run = neurosee.get_task(name), neurosee.load(default_runs(name, 1)[0]["folder"])
        factor = 1.5 if name == "cartpole" else 2  # half the step would take 16 times the work in four dimensions
        finer = TrueZone(task, tuple(int(factor * (side - 1)) + 1 for side in task.reference)).compare(
            run.contains, 20_000
        )
        row(
            name,
            " x ".join(map(str, task.reference)),
            f"{run.summary['recall']:.4f}",
            f"{finer['recall']:.4f}",
            f"{finer['false_safe_rate']:.4f}",
        )
        target(abs(finer["recall"] - run.summary["recall"]) < 0.005, f"{name}: the reference is settled")
    finish()
