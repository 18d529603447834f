"""The exact solver against an independent one's results."""

import json
from pathlib import Path

from benchmarks.harness import finish, target
from benchmarks.lattices import lattice_task, solve
from neurosee.reporting.reference import TrueLatticeZone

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
    finish()
