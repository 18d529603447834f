"""Draws the tutorial's pictures, by running it, and the tube of the proof's page: `python -m docs.figures [tube]`."""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

import neurosee
from docs.pages import run_blocks
from neurosee.proof import checker

DOCS = Path(__file__).resolve().parent


def tutorial() -> None:
    run_blocks((DOCS / "tutorial.md").read_text(), {})
    for picture in Path().glob("*.png"):
        shutil.copy(picture, DOCS / "tutorial")


def outline(zonotope: np.ndarray) -> np.ndarray:
    """Of one in the plane, whose first column is its centre."""
    angles = np.linspace(0, 2 * np.pi, 360)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return zonotope[:, 0] + np.sign(directions @ zonotope[:, 1:]) @ zonotope[:, 1:].T


def tube() -> None:
    """The sets are the checker's own."""
    model = neurosee.Ode(lambda x, u, gain: np.stack([x[:, 1], gain * u[:, 0]], 1), dt=0.1)
    prior = neurosee.ParametricPrior(model, {"gain": (1.8, 2.2)}, half_width=[1e-4, 2e-3])
    limits = {"state_limits": [(-1, 1), (-2, 2)], "action_limits": [(-1, 1)]}
    problem = neurosee.Problem(prior=prior, disturbance=[0.002, 0.02], **limits)
    plant = neurosee.SimulatedPlant(problem, lambda x, u: model(x, u, gain=2))
    guard = neurosee.explore(problem, plant, "tube", quiet=True).guard()
    guard.reset(start := [0.1, 1.4])
    guard.step(start, [1.0])
    with mock.patch.object(checker, "_allowed", wraps=checker._allowed) as allowed:
        guard.verify()

    axes, data = (figure := Figure((7, 4), layout="constrained")).subplots(), guard._guard_data
    grid = np.stack(np.meshgrid(np.linspace(-1, 1, 200), np.linspace(-2, 2, 200)), -1)
    with np.errstate(all="ignore"):
        inside = [[checker._in_terminal_set(data, x[:, None], data.terminal.centre) for x in row] for row in grid]
    axes.contourf(*np.moveaxis(grid, -1, 0), inside, [0.5, 1], colors="#d5ead9")
    axes.fill([], [], "#d5ead9", label="the terminal set")
    for step, call in enumerate(allowed.call_args_list[1:]):
        axes.fill(*outline(call.args[1]).T, fc="#1f77b466", ec="#1f77b4", label=None if step else "reachable sets")
    axes.plot(*start, "ko", label="the present state")
    axes.axvline(1, color="tab:red", linestyle="--", label="the end of the rail")
    axes.set(xlabel="position [m]", ylabel="speed [m/s]", xlim=(-0.2, 1.05), ylim=(-1, 1.7))
    axes.legend(loc="lower left")
    figure.savefig(DOCS / "tube.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.append(folder)
        for name in sys.argv[1:] or ("tutorial", "tube"):
            {"tutorial": tutorial, "tube": tube}[name]()
