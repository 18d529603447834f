"""A log is held to the prior that the run has, which a config may have put in place of the task's."""

import numpy as np
import pytest

import neurosee
from neurosee.api import train
from tests.logs.test_resampling import lag, steps_of


def narrow():
    return neurosee.Task(lag())


def wide():
    return neurosee.Task(lag(0.1))


class Reached(Exception):
    pass


def test_a_resampled_log_is_judged_by_the_runs_own_half_width(tmp_path, monkeypatch):
    def session(*arguments, **more):
        raise Reached

    monkeypatch.setattr(train, "Session", session)
    steps_of(lag(0.1), tmp_path, 0.07, 0.9, np.zeros(30))
    log = {"files": [str(tmp_path / "log.csv")], "time": "t", "state": ["x"], "action": ["u"]}
    with pytest.raises(Reached):
        neurosee.train(task=f"{__name__}:narrow", out=tmp_path / "run", log=log, widen=[0.1])
    prior = {"kind": "parametric", "model": "tests.logs.test_resampling:MODEL", "ranges": {"decay": [2, 8]}}
    with pytest.raises(neurosee.InputError, match=r"add .* to half_width"):
        neurosee.train(task=f"{__name__}:wide", out=tmp_path / "run", log=log, prior=prior | {"half_width": [1e-4]})
