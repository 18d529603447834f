"""Regressions against an independent solver, and the continuous reference against a closed form."""

import numpy as np
import pytest

import neurosee
from benchmarks.reference import ROWS, reproduces
from neurosee.reporting.reference import TrueZone

QUICK = [
    row
    for row in ROWS
    if row["settings"].get("prior_radius", 0) < 5 and (row["task"], row["settings"]["witnesses"]) != ("unicycle", "all")
]


@pytest.mark.slow
@pytest.mark.parametrize("row", QUICK, ids=lambda row: f"{row['task']}-{row['settings']}")
def test_reference_row(row):
    assert reproduces(row)


def test_the_true_zone_of_the_double_integrator_matches_full_braking():
    task = neurosee.get_task("double_integrator")
    x, u = task.problem.probe(20_000)
    state, safe = task.dynamics(x, u), np.ones(len(x), bool)
    for _ in range(12):
        safe &= ~task.problem.violated(state)
        state = task.dynamics(state, np.clip(-state[:, 1:], -2, 2))
    assert (TrueZone(task, task.reference).contains(x, u) != safe).mean() < 0.001
