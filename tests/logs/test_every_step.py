"""No step of a log is thinned away or taken for a break, in a run or in a fit."""

import json

import numpy as np
import pytest

import neurosee
from neurosee import InputError, ParametricPrior, Problem, Sensor
from neurosee.base.parsing import make_config
from neurosee.errors import DataWarning, TooLargeError
from neurosee.exploration.logged import attach_log, split_log
from neurosee.logs.layout import Layout
from neurosee.storage.folder import RunFolder
from tests.helpers import QUICK
from tests.systems import short_cart


def slide(x, u, gain=1.0):
    return x + 0.1 * gain * u


def slider(**more):
    prior = ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-3)
    return Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, **more)


def sensed():
    return slider(sensor=Sensor([0], noise=2e-4), initial=[(-0.1, 0.1)])


def series(rows, kicks=()):
    """A kick moves the state for good."""
    u, pushes = 0.1 * np.cos(0.1 * np.arange(rows)), np.random.default_rng(0).uniform(-1e-4, 1e-4, rows)
    for row, kick in dict(kicks).items():
        pushes[row] += kick
    return np.append(0, np.cumsum(0.1 * u + pushes)[:-1]), u


def as_csv(path, x, u):
    np.savetxt(path, np.column_stack([0.1 * np.arange(len(x)), x, u]), "%.12g", ",", header="t,x,u", comments="")
    return path


def keys_of(path, role="state"):
    return {"files": [str(path)], "time": "t", "step": 0.1, role: ["x"], "action": ["u"]}


def attached(tmp_path, problem, log):
    arrays, keys = split_log(log)
    attach_log(folder := RunFolder(make_config(keys | {"out": str(tmp_path / "run")})), problem, arrays)
    return folder.log


@pytest.mark.parametrize("form", ["series", "steps", "file", "readings"])
def test_a_run_keeps_every_step_and_knows_that_they_follow_on(tmp_path, form):
    x, u = series(25_001, {12_345: 0.3})
    path = as_csv(tmp_path / "log.csv", x, u)
    log = {"series": (x, u), "steps": (x[:-1], u[:-1], x[1:]), "file": keys_of(path)}.get(form)
    saved = attached(tmp_path, slider() if log else sensed(), log or keys_of(path, "reading"))
    assert len(saved.transitions) == 25_000 and np.flatnonzero(~saved.follows).tolist() == [0]
    assert ("[12345]." if form in ("series", "steps") else "log.csv, line 12347.") in saved.jumps
    assert "knocked" in saved.jumps and "restarted" in saved.jumps


def test_steps_follow_on_only_within_a_recording(read):
    rows = [f"{0.1 * k:.1f},0.5,0,{k // 5}" for k in range(10)]
    log = read(["t,x,u,episode", *rows], Layout(["x"], ["u"], "t", 0.1))
    assert np.flatnonzero(~log.follows).tolist() == [0, 4] and not log.jumps(0)


@pytest.mark.parametrize("by", [0.5, 5])
@pytest.mark.parametrize(("problem", "role"), [(slider, "state"), (sensed, "reading")])
def test_a_spike_is_handed_on_as_it_is(tmp_path, problem, role, by):
    x, u = series(300)
    x[150] += by
    saved = attached(tmp_path, problem(), keys_of(as_csv(tmp_path / "log.csv", x, u), role))
    assert len(saved.transitions) == 299 and np.allclose(saved.transitions.x[:, 0], x[:-1]) and saved.follows[1:].all()


def test_the_steps_from_a_long_excursion_are_left_out(tmp_path):
    x, u = series(300)
    x[100:108] += 2
    assert attached(tmp_path, slider(), (x, u)).account["notes"] == {"steps from outside the state limits": 8}


def test_a_log_that_is_too_long_to_check_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("neurosee.logs.reader.MAX_STEPS", 100)
    with pytest.raises(TooLargeError, match="100 are the most"):
        attached(tmp_path, slider(), series(300))


@pytest.mark.parametrize(("rows", "kick"), [(300, 0.3), (10_001, 0.03)])
def test_one_knock_refutes_a_run(tmp_path, rows, kick):
    log = keys_of(as_csv(tmp_path / "log.csv", *series(rows, {rows // 2 + 3: kick})))
    with pytest.raises(InputError, match=rf"by the log.*log\.csv, line {rows // 2 + 5}\..*knocked.*restarted"):
        neurosee.explore(slider(), None, tmp_path / "run", log=log, **QUICK)


MODEL = "--model=tests.logs.test_every_step:slide", "--range=gain=0.9,1.1", "--state=x"
READ = "--model=tests.logs.test_every_step:sensed", "--reading=x"


def fitted(cli, tmp_path, *arguments):
    out = tmp_path / "prior"
    status, _, warned = cli("fit", *arguments, "--time=t", "--step=0.1", "--action=u", "--out", out, "--overwrite")
    assert status == 0, warned
    return json.loads((out / "summary.json").read_text()), warned


@pytest.mark.slow
@pytest.mark.parametrize(("model", "rows"), [(MODEL, 210_001), (READ, 6001)])
def test_a_fit_holds_a_knock_in_a_long_log_and_says_where_it_is(tmp_path, cli, monkeypatch, model, rows):
    monkeypatch.setattr("neurosee.fitting.readings._MOST", 500)
    summary, warned = fitted(cli, tmp_path, as_csv(tmp_path / "log.csv", *series(rows, {4020: 0.03})), *model)
    assert summary["transitions"] == rows - 1
    assert 0.028 < summary["half_width"][0] + 2 * summary.get("noise", [0])[0] < 0.04
    assert "log.csv, line 4022" in warned and "knocked" in warned and "`episode`" in warned
    assert all(file.get("held", True) for file in summary["files"])


@pytest.mark.parametrize("model", [MODEL, READ])
def test_every_step_of_a_checked_file_is_checked(tmp_path, cli, monkeypatch, model):
    monkeypatch.setattr("neurosee.fitting.readings._MOST", 500)
    calm, knocked = (as_csv(tmp_path / f"{k}.csv", *series(4001, kicks)) for k, kicks in enumerate([{}, {2020: 0.03}]))
    summary, _ = fitted(cli, tmp_path, calm, f"--check={knocked}", *model)
    assert (
        0.028 < summary["half_width"][0] + 2 * summary.get("noise", [0])[0] < 0.04
    )  # it has been widened to hold that
    assert "1.csv breaks the hard bound" in summary["warnings"][0] and "line 2022" in summary["warnings"][0]


def test_one_wrong_reading_is_not_set_aside_in_silence():
    x, u = (part[:, None] for part in series(300))
    x[150] += 0.05
    with pytest.warns(DataWarning, match=r"1 reading.*set aside.*x\[150\]"):
        prior = neurosee.fit_prior(x[:-1], u[:-1], x[1:], model=slide, ranges={"gain": (0.9, 1.1)})
    assert prior.half_width[0] < 2e-4


@pytest.mark.filterwarnings("ignore::neurosee.errors.DataWarning")
def test_a_lipschitz_bound_is_held_to_the_steps_that_it_is_not_from(monkeypatch):
    from neurosee.fitting.fit import _constants

    monkeypatch.setattr("neurosee.fitting.fit._SLOPE_ROWS", 500)
    pairs = np.random.default_rng(0).uniform(-1, 1, (5000, 2))
    errors, unseen = 0.01 * np.sin(2 * pairs[:, :1]), np.random.default_rng(1).permutation(5000)[-1]
    bounds = []
    for knock in (0, 0.1):
        errors[unseen] += knock
        bounds.append(_constants(pairs, errors, np.zeros(1), 0.0, np.random.default_rng(1), 0).lipschitz)
    assert bounds[0] is not None and bounds[1] is None


def test_a_log_that_is_no_longer_than_the_delay_is_refused(tmp_path):
    x, u = np.zeros((1, 2)), np.zeros((1, 1))
    with pytest.raises(neurosee.InputError, match="no whole step"):
        neurosee.explore(short_cart(delay=1), None, tmp_path, log=(x, u, x), **QUICK)
