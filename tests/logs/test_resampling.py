"""Rows that do not fall on the model's steps must not rule out the true parameters."""

import re
from ast import literal_eval

import numpy as np
import pytest

import neurosee
from neurosee import Ode, ParametricPrior, Problem, Sensor
from neurosee.base.config import LogConfig
from neurosee.exploration.logged import _from_files
from neurosee.exploration.monitor import Monitor
from neurosee.system.lowering import lowered

DECAY = 5.0
MODEL = Ode(lambda x, u, decay: u - decay * x, 0.1)


def lag(half_width=1e-4, **more):
    prior = ParametricPrior(MODEL, {"decay": (2, 8)}, half_width)
    return Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, **more)


def steps_of(problem, folder, wait, start, commands):
    x, rows = start, []
    for k, u in enumerate(commands):
        rows.append([wait * k, x, u])
        x = u / DECAY + (x - u / DECAY) * np.exp(-DECAY * wait)
    np.savetxt(path := folder / "log.csv", rows, delimiter=",", header="t,x,u", comments="")
    columns = {"reading" if problem.sensor else "state": ["x"]}
    return _from_files(lowered(problem), LogConfig(files=[str(path)], time="t", action=["u"], **columns))[0]


def holds_the_truth(problem, steps):
    (monitor := Monitor(lowered(problem))).observe(steps)
    low, high = monitor.narrow().prior.parameters["decay"]
    return low <= DECAY <= high and high - low < 3


@pytest.mark.parametrize(
    "log", [(0.07, 0.9, np.zeros(30)), (0.05, 0.1012, np.resize([0, 0.9], 60))], ids=["interpolated", "averaged"]
)
def test_a_resampling_beyond_the_bounds_is_refused_with_a_width_that_holds_the_truth(log, tmp_path):
    with pytest.raises(neurosee.InputError, match=r"add .* to half_width") as refusal:
        steps_of(lag(), tmp_path, *log)
    wider = lag(1e-4 + literal_eval(re.search(r"add (\[.*?\])", str(refusal.value))[1])[0])
    assert holds_the_truth(wider, steps_of(wider, tmp_path, *log))


def test_interpolated_readings_are_held_to_the_sensors_noise(tmp_path):
    with pytest.raises(neurosee.InputError, match=r"add .* to the sensor's noise"):
        steps_of(lag(sensor=Sensor([0], 1e-5)), tmp_path, 0.07, 0.9, np.zeros(30))


@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("sensor", [None, Sensor([0], 1e-6)])
def test_rows_that_fall_on_the_steps_need_no_allowance(rows, sensor, tmp_path):
    commands = np.random.default_rng(0).uniform(-1, 1, 50).repeat(rows)
    assert holds_the_truth(lag(), steps_of(lag(0.0, sensor=sensor), tmp_path, 0.1 / rows, 0.5, commands))
