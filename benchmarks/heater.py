"""A guard for a real heater, from the logs of its thermistor alone."""

import argparse
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import finish, header, measure, row, seeds, span, target
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log

TASK = "examples/tclab_logs.py:task"
COLUMNS = {"time": "Time", "reading": "T1", "action": "Q1"}


def heater(folder: Path) -> None:
    """The first run of each experiment makes the guard, and the second is only estimated."""
    first, later = (sorted(folder.glob(f"*_run_{number}.csv")) for number in (1, 2))
    fit = measure("tclab-prior", "fit", *first, f"--model={TASK}", *(f"--{key}={to}" for key, to in COLUMNS.items()))
    given = f"--task={TASK}", f"--log.files={list(map(str, first))}", *(f"--log.{k}={to}" for k, to in COLUMNS.items())
    layout = Layout(reading=["T1"], action=["Q1"], time="Time", step=10)
    logs = [read_log(path, layout).transitions for path in later]
    header("bounds", "half-width [K]", "proved share of the box", "heater [±K]: median", "most", "steps within ±3 K")
    for name, flags in (("stated", ()), ("fitted", (f"--prior.path={fit['folder']}",))):
        for result in (runs := seeds(f"tclab-{name}", 1, *given, *flags)):
            run = neurosee.load(result["folder"])
            ends = [run.estimate(np.vstack([log.x, log.successor[-1:]]), log.u) for log in logs]
            half = np.concatenate([(high - low)[:, 0] / 2 for low, high in ends])
            result["box"] = run.proves(*run.problem.probe(4000)).mean()
            result |= {"median": np.median(half), "most": half.max(), "within": (half <= 3).mean()}
            target(name == "stated" or result["box"] >= 0.75, "a proved guard on 0.75 of the box")
            target(name == "stated" or result["most"] <= 3, "the heater is known to ±3 K at every step")
        widths = ", ".join(f"{value:.2g}" for value in run.problem.prior.half_width)
        known = span(runs, "median", ".1f"), span(runs, "most", ".1f"), span(runs, "within", ".2f")
        row(name, widths, span(runs, "box"), *known)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the rig's logs")
    heater(parser.parse_args().folder)
    finish()
