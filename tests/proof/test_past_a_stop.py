"""A reading that is past a stop is wrong, and nothing is learned from it."""

import numpy as np

import neurosee
from neurosee import ParametricPrior, Problem
from neurosee.proof.error_bounds import error_bounds
from neurosee.system.lowering import lowered
from tests.helpers import SENSED


def tank(x, u, gain):
    return x + 0.1 * (gain * u - 0.5 * x)


FULL = Problem(
    state_limits=[(-1, 1)], action_limits=[(-1, 1)], clamped=[0], prior=ParametricPrior(tank, {"gain": (1.5, 3)}, 0.01)
)


def test_it_bounds_the_dynamics_on_neither_side():
    low, high = error_bounds(lowered(FULL)).dynamics(np.array([[1.0], [1.22], [-1.22]]))
    assert np.allclose(low.ravel(), [1, -np.inf, -np.inf]) and (high == np.inf).all()


def test_in_a_log_it_is_counted_and_the_true_gain_is_kept(tmp_path):
    readings = np.where(np.arange(13) == 9, 1.22, 1)
    run = neurosee.explore(FULL, None, tmp_path, log=(readings, np.ones(12)), **SENSED | {"learned.rounds": 1})
    assert run.parameters["gain"] == (1.5, 3) and run.summary["log"]["bad_readings"] == 1
