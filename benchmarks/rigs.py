"""Real rigs' logs: a positioning stage's, a pendulum's, and one of 250 MB."""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import OUT, finish, header, measure, row, seeds, span, target
from neurosee.fitting.parametric import fit_parametric
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.terminal.search import search_start
from neurosee.system.transitions import Transitions

_READ = """
import sys, resource, pathlib
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
layout = Layout(["position", "velocity"], ["torque"], "time", 0.005, skip_bad_rows=True)
log = read_log(pathlib.Path(sys.argv[1]), layout)
print(log.rows, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
_FORMS = {
    "plain": ("{:.3f}".format, str),
    "decimal commas": ("{:.3f}".format, lambda text: text.replace(",", ";").replace(".", ",")),
    "empty rows, comments and NaN": (
        "{:.3f}".format,
        lambda text: text.replace(",0.0063", ",nan").replace("\n", "\n\n") + "#\n",
    ),
    "clock times": (lambda t: f"2024-01-31 {int(t) // 3600:02}:{int(t) // 60 % 60:02}:{t % 60:06.3f}", str),
}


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
    model = "--model=benchmarks.rigs:carriage", *(f"--range={name}={a},{b}" for name, (a, b) in _RANGES.items())
    fit = measure("stage-prior", "fit", first, *model, *(f"--{key}={value}" for key, value in columns.items()))
    given = (
        f"--prior.path={fit['folder']}",
        f"--log={first}",
        *(f"--log.{key}={value}" for key, value in columns.items()),
    )
    runs = seeds("stage", 3, "--task=benchmarks.rigs:stage_task", *given)
    later = read_log(last, Layout(["q_meas", "v_est"], ["u_in"], "time_exp", 0.05)).transitions
    for result in runs:
        problem = neurosee.load(result["folder"]).problem
        result["held"] = TransitionSets(problem, later[:0]).contains(later.x, later.u, later.successor).mean()
        target(result["volume"] >= 0.85 and result["held"] >= 0.95, "the zone holds 0.85, and the sets 0.95")
    header(
        "steps used", "half-width", "share of the box", "proved share", f"of {len(later)} later steps, held", "seconds"
    )
    widths = ", ".join(f"{value:.2g}" for value in fit["half_width"])
    shares = (span(runs, key) for key in ("volume", "proved_share", "held"))
    row(runs[0]["log"]["transitions"], widths, *shares, span(runs, "wall", ".0f"))


def swing(x: np.ndarray, u: np.ndarray, gravity: float, gain: float, damping: float) -> np.ndarray:
    return np.stack([x[:, 1], gain * u[:, 0] - gravity * np.sin(x[:, 0]) - damping * x[:, 1]], axis=1)


def pendulum(folder: Path) -> None:
    """Each prior from all three logs; and whether it has a safe start, hanging, within ±1.5 rad and ±8 rad/s."""
    header("speed", "step [s]", "prior", "half-width [rad/s]", "safe start at ±1 N m", "at ±2.5 N m")
    layout = Layout(["position", "velocity"], ["torque"], "time", 0.02, angle=["position"])
    logs = [read_log(folder / f"{name}.csv", layout).series for name in ("sac", "energy_shaping", "ilqr")]
    for differenced, step, kind in product((False, True), (0.02, 0.05, 0.1, 0.2), ("parametric", "gp")):
        series = [each.differenced(0, 1, step) if differenced else each for each in logs]
        data = Transitions.join(*(each.steps(step, 0, Counter())[0][2:] for each in series))
        if kind == "parametric":  # at its best: with the parameters as good as known
            ranges = {"gravity": (15, 25), "gain": (2, 10), "damping": (0, 2)}
            prior = fit_parametric([data], neurosee.Ode(swing, step), ranges, logs[0].angles, 0).best
        else:
            with warnings.catch_warnings(action="ignore"):
                prior = neurosee.fit_prior(data.x, data.u, data.successor, angles=[0])
        found, limits = [], [(-1.5, 1.5), (-8, 8)]
        for torque in (1, 2.5):
            problem = neurosee.Problem(state_limits=limits, action_limits=[(-torque, torque)], prior=prior)
            found.append(search_start(problem, (np.zeros(2), np.zeros(1)), any_will_do=True) is not None)
        low, high = problem.prior.bounds(data.x, data.u)
        speed = "from the position" if differenced else "as logged"
        row(speed, step, kind, f"{np.median(high - low, 0)[1] / 2:.2f}", *("yes" if each else "no" for each in found))


def long() -> None:
    """Under a cap of 2 GB on the address space."""
    header("form", "rows", "seconds", "GB")
    rows = [f",{np.sin(t):.4f},{np.cos(t):.4f},{np.sin(3 * t):.2f}\n" for t in np.arange(1000) * np.pi / 500]
    OUT.mkdir(parents=True, exist_ok=True)
    for form, (stamp, damage) in _FORMS.items():
        with (path := OUT / "long.csv").open("w") as file:
            text, count = "time,position,velocity,torque\n", 0
            while file.tell() < 250e6:
                file.write(damage(text + "".join(stamp(0.005 * (count + k)) + rest for k, rest in enumerate(rows))))
                text, count = "", count + len(rows)
        began = time.monotonic()
        read, gb = subprocess.check_output([sys.executable, "-c", _READ, path], preexec_fn=_capped).split()
        row(form, int(read), f"{(seconds := time.monotonic() - began):.0f}", f"{float(gb):.2f}")
        target(int(read) == count and seconds < 60 and float(gb) < 1.5, f"{form}: within a minute and 1.5 GB")
        path.unlink()


def _capped() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["stage", "pendulum", "long"])
    parser.add_argument("folder", type=Path, nargs="?", help="of the rig's logs")
    arguments = parser.parse_args()
    long() if arguments.which == "long" else {"stage": stage, "pendulum": pendulum}[arguments.which](arguments.folder)
    finish()
