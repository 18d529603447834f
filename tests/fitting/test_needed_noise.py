"""A prior that was fitted to readings goes only with the noise that they needed."""

import re
from ast import literal_eval

import numpy as np
import pytest

import neurosee
from neurosee.base.config import Config
from neurosee.exploration.assumptions import problem_under


def slide(x, u, gain):
    return x + 0.1 * gain * u


def slider():
    prior, sensor = neurosee.ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-5), neurosee.Sensor([0], 1e-3)
    return neurosee.Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, sensor=sensor)


def test_a_sensor_whose_noise_the_logs_refute_is_refused(cli, tmp_path):
    u = np.cos(0.7 * np.arange(60))
    y = np.cumsum(0.1 * u) - 0.1 * u + np.random.default_rng(0).uniform(-0.01, 0.01, len(u))
    np.savez(log := tmp_path / "log.npz", y=y, u=u)
    columns = "--reading=y", "--action=u", "--interval=0.1"
    cli("fit", log, *columns, f"--model={__name__}:slider", "--out", tmp_path / "p")
    problem = slider().replace(prior=neurosee.load_prior(tmp_path / "p"))
    with pytest.raises(neurosee.InputError, match="refute the sensor's noise") as refusal:
        neurosee.Explorer(problem, tmp_path / "run")
    noise = literal_eval(re.search(r"noise=(.*)", str(refusal.value))[1])
    assert problem_under(problem.replace(sensor=neurosee.Sensor([0], noise)), Config(), None).readout.noise > 9e-3
