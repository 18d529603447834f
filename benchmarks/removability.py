"""How much Algorithm 3 leaves behind, against exact removability on a SAT solver."""

import time

from benchmarks.harness import header, row
from benchmarks.lattices import lattice_task, solve
from exact import TooLargeError, prune_exactly

SECONDS = 20  # in each round
CASES = [
    ("double_integrator", [4, 3], {"lipschitz": 2.0}),
    ("double_integrator", [8, 5], {}),
    ("double_integrator", [8, 5], {"lipschitz": 2.0}),
    ("double_integrator", [8, 5], {"lipschitz": 2.5}),
    ("pendulum", [4, 4], {}),
    ("double_integrator", [12, 8], {"lipschitz": 2.5}),
    ("double_integrator", [20, 15], {"lipschitz": 2.5}),
]


def compare(name: str, limits: list[float], settings: dict) -> None:
    task, verdicts, began = lattice_task(name, limits, **settings), [], time.perf_counter()
    plain, case = solve(task)[-1], (name, task.grid.lattice.size, f"{task.continuity.joint:.3g}")
    try:
        least = solve(task, refine=lambda model: verdicts.append(prune_exactly(model, task.continuity, SECONDS)))[-1]
    except TooLargeError as error:
        row(*case, f"refused: {error}", "", "", "")
        return
    successors = f"{plain.model.count.sum()} / {least.model.count.sum()}"
    row(
        *case,
        successors,
        f"{plain.zone.sum()} / {least.zone.sum()}",
        verdicts[-1].undecided,
        f"{time.perf_counter() - began:.0f}",
    )


if __name__ == "__main__":
    header("task", "pairs", "L", "successors: Algorithm 3 / exact", "zone: Algorithm 3 / exact", "undecided", "seconds")
    for case in CASES:
        compare(*case)
