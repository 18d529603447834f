"""Real rigs from logs of their sensors alone: a heater behind its thermistor, and a pendulum from its angle."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import OUT, finish, header, measure, row, seeds, span, target
from benchmarks.rigs import swing
from neurosee.fitting.readings import fit_readings
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from neurosee.synthesis.terminal.search import search_start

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
        for result in (runs := seeds(f"tclab-{name}", 3, *given, *flags)):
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


def pendulum(folder: Path) -> None:
    """The bounds that logs need; and whether they leave a safe start, hanging, within ±1.5 rad and ±8 rad/s."""
    header("logs", "step [s]", "noise [rad]", "half-width [rad, rad/s]", "safe start at ±1 N m", "at ±2.5 N m")
    ranges = {"gravity": (15, 25), "gain": (2, 10), "damping": (0, 2)}
    for names, step in product((["sac", "energy_shaping", "ilqr"], ["energy_shaping"], ["ilqr"]), (0.02, 0.1)):
        whole = neurosee.Problem(
            state_limits=[(-np.pi, np.pi), (-20, 20)],
            action_limits=[(-2.5, 2.5)],
            angles=[0],
            prior=neurosee.ParametricPrior(neurosee.Ode(swing, step), ranges, [1e-3 * step, step]),
            sensor=neurosee.Sensor([0], noise=2e-4),  # half a count
        )
        layout = Layout(reading=["position"], action=["torque"], time="time", step=step, angle=["position"])
        fit = fit_readings([folder / f"{name}.csv" for name in names], layout, OUT / "swing", whole, [], overwrite=True)
        best = {name: (value, value) for name, value in fit["parameters"].items()}  # as good as known
        hanging = whole.replace(
            state_limits=[(-1.5, 1.5), (-8, 8)],
            angles=[],
            prior=neurosee.ParametricPrior(neurosee.Ode(swing, step), best, fit["half_width"]),
            sensor=neurosee.Sensor([0], fit["noise"]),
        )
        rest = np.zeros(2), np.zeros(1)
        found = (search_start(hanging.replace(action_limits=[(-most, most)]), rest) for most in (1, 2.5))
        bounds = (", ".join(f"{value:.2g}" for value in fit[key]) for key in ("noise", "half_width"))
        row(", ".join(names), step, *bounds, *("no" if each is None else "yes" for each in found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["heater", "pendulum"])
    parser.add_argument("folder", type=Path, help="of the rig's logs")
    arguments = parser.parse_args()
    {"heater": heater, "pendulum": pendulum}[arguments.which](arguments.folder)
    finish()
