"""Time and memory against dimension, for all three solvers, on a chain of integrators with an unknown gain."""

from functools import partial

import numpy as np

from benchmarks.harness import header, row, seeds, span
from neurosee import LatticeView, Lipschitz, NominalPrior, Problem, Task
from neurosee.tasks.regulator import Regulator

DT = 0.5


def chain(n: int) -> Task:
    """Each state integrates the next, and leaks a little; the last integrates the action. All limits are ±1."""

    def step(x: np.ndarray, u: np.ndarray, gain: float = 0.9) -> np.ndarray:
        return 0.8 * x + DT * np.concatenate([x[:, 1:], gain * u], 1)

    def half_width(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 0.2 * DT * np.abs(u) * np.eye(n)[-1]

    nominal, weights = partial(step, gain=1.0), np.zeros((n, n + 1))
    weights[-1, -1] = 0.15 * DT
    regulator = Regulator(nominal, np.ones(n), np.array([2.0]))
    problem = Problem(
        state_limits=[(-1, 1)] * n,
        action_limits=[(-1, 1)],
        prior=NominalPrior(nominal, half_width, slope=0.8 * np.eye(n, n + 1) + DT * np.eye(n, n + 1, 1)),
        lipschitz=Lipschitz(weights),
        safe_start=lambda x: regulator.size(x) - 0.5,
        backup=lambda x: np.clip(regulator.action(x), -1, 1),
    )
    return Task(problem, step, lattice=LatticeView([0.2] * n, [0.5], 2 + n**0.5))


chain2, chain3, chain4, chain5, chain6, chain8, chain10 = (chain(n) for n in (2, 3, 4, 5, 6, 8, 10))

if __name__ == "__main__":
    header("solver", "states", "share of the box", "violations", "seconds", "GB", "stopped by")
    for solver, sizes in {"exact": (2, 3, 4, 8), "certified": (2, 3, 4, 5, 6), "learned": (2, 4, 6, 10)}.items():
        for n in sizes:
            flags = f"--task=benchmarks.scaling:chain{n}", f"--solver={solver}", "--report.pictures=false"
            runs = seeds(f"chain{n}-{solver}", 1, *flags)
            costs = span(runs, "violations", "d"), span(runs, "wall", ".0f"), span(runs, "gb", ".1f")
            row(solver, n, span(runs, "volume"), *costs, (runs[0]["error"] or "").removeprefix("error: "))
