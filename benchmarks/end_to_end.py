"""A log near the safe start, a fitted prior, estimated constants, then exploration; beside the given prior."""

import argparse

import numpy as np

import neurosee
from benchmarks.harness import TASKS, default_runs, finish, header, row, safe, seeds, span, total


def coverage(prior: neurosee.Prior, task: neurosee.Task) -> float:
    """The share of true successors that the prior holds, over the whole box."""
    x, u = task.problem.probe(20_000)
    (low, high), successor = prior.bounds(x, u), task.dynamics(x, u)
    return float(np.mean(((low <= successor) & (successor <= high)).all(1)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    count = parser.parse_args().seeds
    header(
        "task", "prior", "recall", "false-safe", "violations", "coverage of the box", "of the steps", "stopped early"
    )
    for name in TASKS:
        for kind in ("given", "gp", "ensemble"):
            flags = f"--config=configs/{name}_{kind}.yaml", "--report.pictures=false"
            runs = default_runs(name, count) if kind == "given" else seeds(f"{name}_{kind}", count, *flags)
            for run in runs:
                run["box"] = coverage(neurosee.load(run["folder"]).problem.prior, neurosee.get_task(name))
            rates = span(runs, "recall"), span(runs, "false_safe_rate", ".4f"), total(runs, "violations")
            row(
                name,
                kind,
                *rates,
                span(runs, "box"),
                span(runs, "prior_coverage"),
                sum(bool(run["error"]) for run in runs),
            )
            safe(runs, f"{name}, {kind}", 300)
    finish()
