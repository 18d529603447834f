"""Errors, warnings and promises name what a user would have to know."""

import numpy as np
import pytest

import neurosee
from neurosee import InputError, RefutedError
from neurosee.base.config import Config, LogConfig
from neurosee.errors import PromiseWarning
from neurosee.exploration.logged import _from_files
from neurosee.reporting.notes import start_facts
from neurosee.solvers.choice import choose_start
from neurosee.synthesis.refutation import Refutation
from neurosee.system.lowering import lowered
from tests.exploration.test_sifting import WAYS, series, sifted
from tests.helpers import QUICK
from tests.logs.test_every_step import slider
from tests.logs.test_resampling import DECAY, holds_the_truth, lag
from tests.systems import short_cart


def jittered(path, missing=()):
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for step, u in enumerate(rng.uniform(-1, 1, 60)):
        rows += [[0.1 * step + rng.uniform(-2e-3, 2e-3), x, u]] * (step not in missing)
        x = u / DECAY + (x - u / DECAY) * np.exp(-DECAY * 0.1)
    np.savetxt(path, rows, delimiter=",", header="t,x,u", comments="")
    return {"files": [str(path)], "state": ["x"], "action": ["u"]}


def test_stamps_that_jitter_are_refused_with_advice_that_works(tmp_path):
    keys = jittered(tmp_path / "log.csv")
    with pytest.raises(InputError, match=r"If only the stamps do.*log\.interval=0\.1 in place of log\.time"):
        _from_files(lowered(lag(1e-6)), LogConfig(time="t", **keys))
    assert holds_the_truth(lag(1e-6), _from_files(lowered(lag(1e-6)), LogConfig(interval=0.1, **keys))[0])


def test_a_log_that_lacks_a_row_is_not_told_to_drop_its_clock(tmp_path):
    with pytest.raises(InputError, match="Log a row at each step"):
        _from_files(lowered(lag(1e-6)), LogConfig(time="t", **jittered(tmp_path / "log.csv", missing=[30])))


def refuted(way, **faults):
    problem = short_cart(**WAYS[way])
    with pytest.raises(RefutedError) as caught:
        sifted(problem, *series(problem, 100, **faults))
    assert isinstance(caught.value, Refutation)
    caught.value.explain()
    return caught.value


@pytest.mark.parametrize("way", WAYS)
def test_one_step_that_needs_a_wider_bound_may_be_a_knock(way):
    error = refuted(way, knocks={60: [0.03, 0]})
    assert "A knock would do that" in str(error)
    assert ("One step alone" if way == "whole" else "the first 61 steps. Only step 61") in str(error)


@pytest.mark.parametrize("way", WAYS)
def test_a_bound_that_many_steps_break_is_not_taken_for_a_knock(way):
    assert "knock" not in str(refuted(way, error=10))


@pytest.mark.slow
def test_a_safe_start_that_is_replaced_is_said_to_be():
    problem = short_cart(
        backup=lambda x: np.clip(1 - 2 * x[:, :1] - 2 * x[:, 1:], -1, 1),
        safe_start=lambda x: np.abs(x - [0.5, 0]).max(1) - 2e-3,
    )
    with pytest.warns(PromiseWarning, match="your safe start is replaced.*could not be shown to lead safely back"):
        start = choose_start(lowered(problem), Config())
    assert "It replaces your own, which is not proved: the backup" in start_facts(lowered(problem), start)["safe_start"]


@pytest.mark.searches("brief")
@pytest.mark.parametrize("actuator", [{}, {"delay": 1}, {"action_change": 0.5}], ids=str)
def test_the_promise_names_an_idle_actuator(actuator, tmp_path):
    log = np.zeros(10), np.zeros(9)
    run = neurosee.explore(slider(**actuator), None, tmp_path, log=log, **QUICK)
    assert ("the actuator is idle at a reset (unless `recent` is given)" in run.promise) == bool(actuator)
