"""Whole runs from limits, a model and ranges."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import neurosee
from benchmarks import plants
from benchmarks.learned import full_throttle
from neurosee import NominalPrior, ParametricPrior, SimulatedPlant, Task
from tests.helpers import CELLS, QUICK, ROOT, TINY, flags
from tests.systems import boat, cart, real, recall, short_cart, slider


def explore(problem, folder, dynamics=real, start=(0.0, 0.0), **keys):
    return neurosee.explore(problem, SimulatedPlant(problem, dynamics, start=np.array(start)), folder, **QUICK | keys)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_cart_learns_its_gain_and_then_stops_stepping(tmp_path, seed):
    run = explore(short_cart(), tmp_path, seed=seed, **{"learned.rounds": 20})
    low, high = run.parameters["gain"]
    assert 1.73 < low <= 1.75 <= high < 1.77 and run.summary["violations"] == 0 and run.summary["equilibrium"]
    steps = [row["steps"] for row in run.summary["rounds"]]
    assert steps[-1] == steps[3] < 500  # one round's steps teach it, and the next two show that no more will
    assert run.summary["rounds"][0]["parameters"] == {"gain": [1.6, 2.4]}
    assert recall(run) == {"recall": pytest.approx(1, abs=0.04), "false_safe_rate": 0}


@pytest.mark.slow
def test_the_filter_holds_against_errors_at_their_bounds(tmp_path):
    problem, rng = short_cart(disturbance=[0.002, 0.05], noise=[0.001, 0.002]), np.random.default_rng(0)
    error = problem.disturbance + 1e-3
    run = explore(problem, tmp_path, lambda x, u: real(x, u) + rng.choice([-1, 1], 2) * error)
    assert run.summary["violations"] == 0 and "disturbance" in run.promise
    x = problem.probe(1500)[0]
    x = x[run.contains(x, run.policy(x))]
    side, wanted, reading = rng.choice([-1, 1], x.shape), rng.choice([-1.0, 1.0], (len(x), 1)), x
    assert len(x) > 600
    for _ in range(30):
        x = real(x, run.filter(reading, wanted, guard=False)) + side * error
        reading = x - side * problem.noise
        assert not problem.violated(x).any()


@pytest.mark.slow
def test_training_beats_the_regulator_that_it_starts_from(tmp_path):
    """No linear controller goes round an obstacle."""
    task = boat()
    prior = ParametricPrior(
        lambda x, u, current: x + 0.3 * u + current * np.cos(x[:, ::-1]) * [1, 0], {"current": (0, 0.25)}
    )
    problem = task.problem.replace(
        prior=prior, lipschitz=None, safe_start=None, backup=None, operating_point=[1.5, 0.5]
    )
    run = explore(problem, tmp_path, task.dynamics, (1.5, 0.5), **{"learned.rounds": 8, "learned.updates": 100})
    zone, (x, u) = run._zone, problem.probe(2000)
    assert run.contains(x, u).mean() > 1.05 * zone.judge(x, u, (zone.backup,)).passed.mean()
    assert recall(run, task.dynamics)["recall"] > 0.9 and full_throttle(run, task, 100, 15)[0] == 0


def test_with_nothing_to_learn_only_the_audit_steps(tmp_path):
    run = explore(short_cart(prior=NominalPrior(real, 0.01)), tmp_path)
    assert run.summary["rounds"][-1]["steps"] == 0 < run.summary["steps"] and run.parameters == {}
    assert recall(run)["recall"] > 0.85 and "never_grew" not in run.summary


@pytest.mark.slow
def test_steps_stop_under_a_lipschitz_bound_that_teaches_nothing(tmp_path):
    task = slider(lipschitz=neurosee.Lipschitz(1e4))
    run = neurosee.explore(task.problem, task.make_plant(0), tmp_path, **TINY | {"learned.rounds": 10})
    steps = [row["steps"] for row in run.summary["rounds"]]
    assert steps[3] > 0 and len(set(steps)) <= 7


@pytest.mark.searches("brief")
@pytest.mark.slow
def test_a_run_that_never_grew_says_why(tmp_path):
    def lazy(x, u, gain):
        return x + 0.002 * np.hstack([x[:, 1:], gain * u]) - 1e-4 * x

    given = {"safe_start": lambda x: abs(x).max(1) - 0.002, "backup": lambda x: np.clip(-x[:, :1] - x[:, 1:], -1, 1)}
    problem = short_cart(prior=ParametricPrior(lazy, {"gain": (1, 2)}), **given)
    run = explore(
        problem,
        tmp_path,
        lambda x, u: lazy(x, u, 1.5),
        safe_start="assumed",
        **{"learned.horizon": 2, "learned.stride": 1, "learned.audit_episodes": 0, "certified.cells": [20, 20]},
    )
    assert "raise learned.horizon" in run.summary["never_grew"] and not run.summary["equilibrium"]
    assert "never grew" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_model_that_cannot_be_traced_works_and_the_run_says_what_it_costs(tmp_path):
    motor = CubicSpline([-1, 0, 1], [-1, 0, 1])
    problem = short_cart(
        prior=ParametricPrior(lambda x, u, gain: cart(x, motor(u), gain), {"gain": (1.6, 2.4)}, 1e-3),
        constraint=lambda x: x[0] - 1.4,
    )
    run = explore(problem, tmp_path, lambda x, u: np.array([x[0] + 0.2 * x[1], x[1] + 0.35 * u[0]]))
    model, constraint = run.summary["notes"]
    assert "model cannot be traced" in model and "sampled" in model and "one row at a time" in constraint
    assert "not proved" in run.summary["safe_start"] and recall(run)["recall"] > 0.9
    assert 1.7 < run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.8


@pytest.mark.searches("brief")
def test_a_wrong_range_is_refuted_and_the_run_goes_on_once_it_is_mended(tmp_path):
    with pytest.raises(neurosee.RefutedError, match=r"half_width=\[0.001, 0.0\d+\], with gain=1.6 \(the end"):
        explore(short_cart(), tmp_path, lambda x, u: cart(x, u, 1.5))
    with pytest.warns(neurosee.errors.PromiseWarning):
        before = len(neurosee.load(tmp_path, short_cart()).transitions)
    mended = short_cart(prior=ParametricPrior(cart, {"gain": (1.2, 2.4)}, 1e-3))
    run = explore(mended, tmp_path, lambda x, u: cart(x, u, 1.5), resume=True)
    assert len(run.transitions) > before > 0 and run.parameters["gain"] == pytest.approx((1.5, 1.5), abs=0.02)


@pytest.mark.searches("brief")
def test_a_saved_run_opens_with_its_own_problem_alone_and_exports(tmp_path):
    problem = short_cart(action_limits=None, actions=[-1, -0.2, 0.2, 1])
    run = explore(problem, tmp_path / "run")
    x, u = problem.probe(300)
    assert np.array_equal(neurosee.load(run.folder, problem).contains(x, u), run.contains(x, u))
    wider = ParametricPrior(cart, {"gain": (1.5, 2.5)}, 1e-3)
    for change in (
        {"prior": wider},
        {"disturbance": 0.01},
        {"operating_point": [0, 0]},
        {"backup": lambda x: -x[:, 0]},
    ):
        with pytest.raises(neurosee.StorageError, match="another problem"):
            neurosee.load(run.folder, problem.replace(**change))
    policy = torch.export.load(run.export(tmp_path / "networks")[1]).module()
    assert np.isclose(policy(torch.tensor(x, dtype=torch.float32)), run._zone.learned(x), atol=1e-5).mean() > 0.99


@pytest.mark.parametrize(
    "prior",
    [
        ParametricPrior(cart, {"gain": (1.6, 2.4)}, 1e-3),
        neurosee.SimulatorPrior(cart, {"gain": (1.6, 2.4)}, samples=0),
        NominalPrior(lambda x, u: cart(x, np.where(u > 0, u, 0.99 * u), 1.8), lambda x, u: abs(u) * [0, 0.02]),
    ],
)
def test_the_certified_solver_takes_its_slopes_from_the_trace(tmp_path, prior):
    problem = short_cart(prior=prior, constraint=lambda x: np.maximum(x[:, 0] + 0.1 * abs(x[:, 1]), 0) - 1.4)
    run = neurosee.explore(problem, SimulatedPlant(problem, real), tmp_path, **CELLS | {"certified.cells": [120, 120]})
    run.verify()
    assert recall(run) == {"recall": pytest.approx(1, abs=0.25), "false_safe_rate": 0}
    assert full_throttle(run, Task(problem, real), 200, 20)[0] == 0
    grew = run.summary["rounds"][-1]["volume"] > run.summary["rounds"][0]["volume"]
    assert grew == isinstance(prior, ParametricPrior) == ("never_grew" not in run.summary)


@pytest.mark.slow
def test_an_outside_plant_from_the_command(cli, tmp_path):
    keys = QUICK | {"quiet": False, "wandb.mode": "offline", "report.pictures": True, "learned.rounds": 3}
    status, printed, _ = cli(
        "train", "--task", f"{ROOT}/examples/lane_keeping.py:task", "--out", tmp_path, *flags(keys)
    )
    run = neurosee.load(tmp_path)
    assert status == 0 and "parameters: grip 21." in printed and (tmp_path / "figures/parameters.png").exists()
    assert b"parameters/grip_low" in next(tmp_path.glob("wandb/*/*.wandb")).read_bytes()
    assert all(
        run.parameters[name][0] <= value <= run.parameters[name][1]
        for name, value in plants.truth("lane_keeping").items()
    )
    assert run.summary["violations"] == 0 and run.contains(*plants.viable("lane_keeping")).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", plants.RECALL)
def test_each_example_holds_its_plant(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    problem = neurosee.get_task(plants.TASKS[name]).problem
    x, u = problem.probe(40)
    (low, high), successor = problem.prior.bounds(x, u), plants.placed(name)(x, u)
    assert ((low - problem.disturbance <= successor) & (successor <= high + problem.disturbance)).all()
