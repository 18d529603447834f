"""A zone and a guard from the log of a real positioning stage."""

import argparse
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import OUT, finish, header, measure, row, seeds, span, target
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.lowering import lowered


def _carriage(
    x: np.ndarray, u: np.ndarray, scale: float, gain: float, viscous: float, dry: float, offset: float
) -> np.ndarray:
    speed = x[:, 1]
    return np.stack([scale * speed, gain * u[:, 0] - viscous * speed - dry * np.tanh(speed / 0.1) + offset], axis=1)


carriage = neurosee.Ode(_carriage, dt=0.05)
_RANGES = {"scale": (0.5, 1.5), "gain": (1, 5), "viscous": (0, 5), "dry": (0, 4), "offset": (-1, 1)}


def stage_task() -> neurosee.Task:
    """Its prior gives way to the fitted one."""
    prior = neurosee.ParametricPrior(carriage, _RANGES)
    return neurosee.Task(neurosee.Problem(state_limits=[(-1, 1)] * 2, action_limits=[(-4, 4)], prior=prior))


def stage(folder: Path) -> None:
    title, *lines = (folder / "DATA_EMPS_SC.csv").read_text().splitlines()
    first, last, cut = OUT / "stage-first.csv", OUT / "stage-last.csv", 2 * len(lines) // 3
    OUT.mkdir(parents=True, exist_ok=True)
    for path, part in ((first, lines[:cut]), (last, lines[cut:])):
        path.write_text("\n".join([title, *part, ""]))
    columns = {"state": "q_meas,v_est", "action": "u_in", "time": "time_exp"}
    model = "--model=benchmarks.stage:carriage", *(f"--range={name}={a},{b}" for name, (a, b) in _RANGES.items())
    fit = measure("stage-prior", "fit", first, *model, *(f"--{key}={value}" for key, value in columns.items()))
    given = (
        f"--prior.path={fit['folder']}",
        f"--log={first}",
        *(f"--log.{key}={value}" for key, value in columns.items()),
    )
    runs = seeds("stage", 1, "--task=benchmarks.stage:stage_task", *given)
    later = read_log(last, Layout(["q_meas", "v_est"], ["u_in"], "time_exp", 0.05)).transitions
    for result in runs:
        problem = neurosee.load(result["folder"]).problem
        result["held"] = TransitionSets(lowered(problem), later[:0]).contains(later.x, later.u, later.successor).mean()
        target(result["volume"] >= 0.85 and result["held"] >= 0.95, "the zone holds 0.85, and the sets 0.95")
    header(
        "steps used", "half-width", "share of the box", "proved share", f"of {len(later)} later steps, held", "seconds"
    )
    widths = ", ".join(f"{value:.2g}" for value in fit["half_width"])
    shares = (span(runs, key) for key in ("volume", "proved_share", "held"))
    row(runs[0]["log"]["transitions"], widths, *shares, span(runs, "processor", ".0f"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that has DATA_EMPS_SC.csv")
    stage(parser.parse_args().folder)
    finish()
