"""Runs that begin from a log, or have nothing else; and what `fit` says of one."""

import json

import numpy as np
import pytest
import yaml

import neurosee
from neurosee import InputError, RefutedError, SimulatedPlant
from neurosee.errors import DataWarning
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.helpers import CELLS, QUICK, SILENT, flags
from tests.systems import cart, real, recall, recorded, short_cart, slider, windy_cart

pytestmark = pytest.mark.searches("brief")


def as_csv(path, x, u, dt=0.2):
    rows = np.column_stack([dt * np.arange(len(x)), x, u])
    np.savetxt(path, rows, delimiter=",", header="t,pos,vel,force", comments="")
    return path


@pytest.mark.searches("usual")
@pytest.mark.slow
def test_a_log_alone_gives_a_zone_a_guard_and_a_report(tmp_path):
    log, problem = recorded(reach=1.6), short_cart()
    run = neurosee.explore(problem, None, tmp_path, log=log, **QUICK | {"report.pictures": True})
    x, u, _ = log
    outside = ((x < problem.state_low) | (x > problem.state_high)).any(1)
    beyond = (np.abs(u[:, 0]) > 1) & ~outside
    assert run.summary["log"] == {
        "transitions": (~outside & ~beyond).sum(),
        "notes": {
            "steps from outside the state limits": outside.sum(),
            "steps whose action the problem does not have": beyond.sum(),
        },
    }
    assert run.summary["steps"] == run.summary["violations"] == len(run.transitions) == 0
    assert 1.74 < run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.76
    assert recall(run) == {"recall": pytest.approx(1, abs=0.06), "false_safe_rate": 0}
    assert run.guard().reset([1.0, 0.5]) and "steps from the log" in (tmp_path / "report.html").read_text()
    again = neurosee.explore(problem, SimulatedPlant(problem, real), tmp_path, resume=True, **{"learned.rounds": 7})
    assert again.summary["steps"] > 0 and again.summary["log"] == run.summary["log"]
    with pytest.raises(InputError, match="log cannot change"):
        neurosee.explore(problem, None, tmp_path, resume=True, log=recorded(seed=1))


@pytest.mark.searches("usual")
@pytest.mark.slow
def test_a_log_narrows_ranges_that_have_no_safe_start_alone(tmp_path):
    problem = short_cart(prior=neurosee.ParametricPrior(cart, {"gain": (-1, 3)}, 1e-3))
    with pytest.raises(InputError, match="no safe start"):
        neurosee.check_problem(problem)
    run = neurosee.explore(problem, SimulatedPlant(problem, real), tmp_path, log=recorded(), **QUICK)
    assert run.summary["violations"] == 0 and "it is proved" in run.promise and recall(run)["recall"] > 0.9


def test_a_log_teaches_the_certified_solver_and_is_part_of_its_proof(tmp_path):
    task, keys = slider(), CELLS | {"certified.cells": [60, 60]}
    x, u = task.problem.probe(600)
    run = neurosee.explore(task.problem, None, tmp_path / "run", log=(x, u[:, 0], task.dynamics(x, u)), **keys)
    run.verify()
    bare = neurosee.explore(task.problem, task.make_plant(0), tmp_path / "bare", **keys | {"certified.rounds": 1})
    assert run.summary["volume"] > 1.05 * bare.summary["volume"] and run.summary["outcome"] == "equilibrium"
    (tmp_path / "run/log.npz").unlink()
    with pytest.raises(neurosee.StorageError, match=r"log\.npz"):
        neurosee.load(tmp_path / "run", task.problem)


def test_a_log_is_checked_before_anything_is_stepped_or_written(tmp_path):
    problem, (x, u, successor) = short_cart(), recorded()
    successor[17, 1] += 0.01
    plant = SimulatedPlant(problem, real)
    with pytest.raises(RefutedError, match=r"by the log.*call again with widen=\[0.0, 0.00\d+\]$") as refusal:
        neurosee.explore(problem, plant, tmp_path / "run", log=(x, u, successor), **QUICK)
    assert plant.steps == 0 and not (tmp_path / "run").exists()
    widen = json.loads(str(refusal.value).rpartition("=")[2])
    run = neurosee.explore(problem, None, tmp_path / "run", log=(x, u, successor), widen=widen, **QUICK)
    assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1]


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (None, "must be a log"),
        (recorded()[:1], r"\(x, u, x_next\)"),
        ((*recorded()[:2], recorded()[2][1:]), "as many rows"),
        ((recorded()[0] * np.nan, *recorded()[1:]), "x holds NaN"),
        ((recorded()[0] + 100, *recorded()[1:]), "none of the log's 200 steps"),
        ("nowhere.csv", "does not exist"),
        ({"state": "a"}, "no log.files"),
    ],
)
def test_a_bad_log_is_named(tmp_path, log, cause):
    with pytest.raises(InputError, match=cause):
        neurosee.explore(short_cart(), None, tmp_path, log=log, **QUICK)


@pytest.mark.slow
def test_a_config_names_the_files_beside_it(tmp_path, cli):
    as_csv(tmp_path / "rig.csv", *recorded(windy_cart().dynamics)[:2])
    log = {"files": "rig.csv", "state": ["pos", 3], "action": "force", "time": "t", "only": True}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump({"task": "tests.systems:windy_cart", "log": log}))
    train = "train", "--config", tmp_path / "run.yaml", "--out", tmp_path / "run", *flags(QUICK)
    assert "the model's step 0.2 s" in cli(*train, "--log.step=0.1")[2]
    assert "(1, 1) states and actions" in cli(*train, "--log.state=pos")[2]
    assert "log.time_unit needs" in cli(*train, "--log.time_unit=weeks")[2]
    assert cli(*train, "--log.state", "[pos, vel]")[0] == 0
    (tmp_path / "rig.csv").unlink()
    run = neurosee.load(tmp_path / "run")
    assert run.summary["steps"] == 0 and run.summary["log"]["transitions"] > 150
    assert cli("train", "--out", tmp_path / "run", "--resume", "--log.only=false", "--learned.rounds=6")[0] == 0
    assert neurosee.load(tmp_path / "run").summary["steps"] > 0


@pytest.mark.searches("usual")
def test_fit_gives_a_parametric_prior_the_half_width_that_the_log_needs(tmp_path, cli):
    rng = np.random.default_rng(0)
    x, u, _ = recorded(lambda x, u: real(x, u) + rng.uniform(-1, 1, 2) * [0.001, 0.01], 400)
    fit = "fit", as_csv(tmp_path / "rig.csv", x, u), "--state=pos,vel", "--action=force", "--interval=0.2"
    fit += "--model=tests.systems:cart", "--out", tmp_path / "prior", "--overwrite"
    assert "NAME=LOW,HIGH" in cli(*fit, "--range=gain")[2] and "'gain'" in cli(*fit, "--range=gian=1,2")[2]
    assert "gain fits best at an end of its range" in cli(*fit, "--range=gain=2,3")[1]
    status, said, _ = cli(*fit, "--range=gain=1,3")
    prior, summary = neurosee.load_prior(tmp_path / "prior"), json.loads((tmp_path / "prior/summary.json").read_text())
    assert status == 0 and "usable: yes" in said and summary["usable"] and summary["coverage"] == 1
    assert isinstance(prior, neurosee.ParametricPrior) and prior.parameters == {"gain": (1, 3)}
    assert np.allclose(prior.half_width, [0.0011, 0.011], 0.03) and abs(summary["parameters"]["gain"] - 1.75) < 0.01
    same = neurosee.fit_prior(x[:-1], u[:-1], x[1:], model=cart, ranges={"gain": (1, 3)})
    assert np.allclose(same.half_width, prior.half_width, 1e-3)
    log = {"files": tmp_path / "rig.csv", "state": "pos,vel", "action": "force", "interval": 0.2}
    run = neurosee.explore(short_cart(prior=prior), None, tmp_path / "run", log=log, **QUICK)
    assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] and recall(run)["recall"] > 0.85


def _slow_cart(x, u):
    return x + 0.02 * np.stack([x[:, 1], 1.75 * u[:, 0]], 1)


def _swaying(count=6000):
    """Under a push that is held for ten rows at a time."""
    x, u = [np.array([[0.5, 0.0]])], []
    for push in np.repeat(np.random.default_rng(0).uniform(-1, 1, count // 10), 10):
        u.append(np.clip(0.25 - 0.5 * x[-1].sum(1, keepdims=True) + push, -1, 1))
        x.append(_slow_cart(x[-1], u[-1]))
    return np.concatenate(x[:-1]), np.concatenate(u)


@pytest.mark.searches("usual")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::neurosee.errors.DataWarning")
def test_fit_says_that_a_prior_is_of_no_use_and_what_would_help(tmp_path, cli):
    x, u = _swaying()
    x[:, 1] += np.random.default_rng(1).uniform(-0.03, 0.03, len(x))
    x[4003, 1] += 0.2
    fit = "fit", as_csv(tmp_path / "rig.csv", x, u, 0.02), "--state=pos,vel", "--action=force", "--time=t"
    status, said, _ = cli(*fit, "--step=0.02", "--out", tmp_path / "short")
    assert status == 0 and json.loads((tmp_path / "short/summary.json").read_text())["usable"] is False
    assert "wide in vel, where the logged actions move it by ±0.035" in said and "a step of 0.2 s leaves" in said
    assert "vel taken from the change of pos" in said and "4004, 4005" in said
    prior = neurosee.load_prior(tmp_path / "short")
    with pytest.raises(InputError, match="fit found that it is not usable"):
        neurosee.explore(short_cart(prior=prior), SimulatedPlant(short_cart(), _slow_cart), tmp_path / "run", **SILENT)
    assert "usable: yes" in cli(*fit, "--step=0.2", "--out", tmp_path / "long")[1]


def test_a_prior_with_no_lipschitz_bound_passes_on_the_reason(tmp_path):
    x, u, successor = recorded(count=100)
    with pytest.warns(DataWarning, match="cannot support a Lipschitz bound") as caught:
        neurosee.fit_prior(x, u, successor + 1e-3 * np.sin(9 * x), coverage=0.9).save(tmp_path / "prior")
    problem = short_cart(prior=neurosee.load_prior(tmp_path / "prior"))
    with pytest.raises(InputError) as refusal:
        neurosee.explore(problem, SimulatedPlant(problem, real), tmp_path / "run", **CELLS)
    assert str(caught.pop(DataWarning).message) in str(refusal.value)


@pytest.mark.slow
def test_the_noise_in_a_fitted_prior_is_counted_once():
    problem, rng = short_cart(), np.random.default_rng(1)
    x, u = problem.probe(1500)
    data = Transitions(x, u, real(x, u) + rng.uniform(-0.02, 0.02, x.shape))
    prior = neurosee.fit_prior(data.x, data.u, data.successor, noise=[0.02, 0.02])
    problem, fresh = problem.replace(prior=prior, lipschitz=prior.lipschitz), (0.9 * x[:500], u[500:1000])
    bare, taught = (TransitionSets(lowered(problem), rows).predict(*fresh) for rows in (data[:0], data))
    assert np.allclose([bare.low, bare.high], prior.bounds(*fresh))
    assert (taught.low >= bare.low - 1e-12).all() and (taught.high <= bare.high + 1e-12).all()
    reading = real(*fresh) + rng.uniform(-0.02, 0.02, (500, 2))
    assert ((taught.low <= reading) & (reading <= taught.high)).all(1).mean() > 0.97


def test_a_message_names_the_keys_of_a_log_and_leaves_the_name_of_its_file_alone(tmp_path):
    (path := tmp_path / "day--state.csv").write_text("x,u,y\n0,1,0.1\n0.1,oops,0.2\n")
    prior = neurosee.NominalPrior(lambda x, u: x + 0.1 * u, 0.01)
    problem = neurosee.Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior)
    with pytest.raises(neurosee.InputError, match=r"day--state\.csv.*log\.skip_bad_rows"):
        neurosee.explore(
            problem, None, tmp_path / "run", log={"files": str(path), "state": "x", "action": "u", "next": "y"}
        )
