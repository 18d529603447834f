"""One contract for every prior, and what is special to the fitted ones."""

import functools
import json

import numpy as np
import pytest
import torch

import neurosee
from neurosee.errors import DataWarning
from neurosee.fitting import calibration, gp
from neurosee.system.fitted import gaussian_process
from neurosee.tasks import pendulum
from tests.helpers import CELLS, MODEST, SILENT, TINY

TASK = neurosee.get_task("pendulum")
SLOPE = TASK.problem.prior.slope
KINDS = ["nominal", "simulator", "gp", "ensemble", "gp alone"]


def sample(count, seed):
    rng = np.random.default_rng(seed)
    x, u = TASK.problem.sample_states(rng, count), TASK.problem.sample_actions(rng, count)
    return x, u, TASK.dynamics(x, u)


@functools.cache
def make(kind):
    if kind == "nominal":
        return neurosee.NominalPrior(
            pendulum.nominal, [0.15, 0.6], slope=SLOPE, known=pendulum.known, known_model=pendulum.dynamics
        )
    if kind == "simulator":
        return neurosee.SimulatorPrior(pendulum.dynamics, {"gravity": (14, 15), "gain": (2.8, 3.1)}, slope=1.7 * SLOPE)
    base = {} if kind == "gp alone" else {"model": pendulum.nominal, "slope": SLOPE}
    return neurosee.fit_prior(*sample(380, 0), kind.split()[0], coverage=0.98, **base)


@pytest.mark.parametrize("kind", KINDS)
def test_contract(kind, tmp_path):
    prior, (x, u, successor) = make(kind), sample(3000, 1)
    low, high = prior.bounds(x, u)
    assert low.shape == high.shape == x.shape and (low <= high).all()
    assert ((low <= successor) & (successor <= high)).all(1).mean() >= (0.95 if prior.coverage else 1)
    assert np.allclose(prior.bounds(x[5], u[5]), (low[[5]], high[[5]]), atol=1e-6)
    assert prior.bounds(x[:0], u[:0])[0].shape == (0, 2)
    prior.save(tmp_path)
    loaded = neurosee.load_prior(tmp_path)
    assert np.array_equal(loaded.bounds(x, u), (low, high)) and np.array_equal(loaded.slope, prior.slope)
    assert loaded.coverage == prior.coverage and (loaded.lipschitz is None) == (prior.coverage is None)
    with pytest.raises(neurosee.StorageError, match="already holds"):
        prior.save(tmp_path)
    with pytest.raises(neurosee.InputError, match="NaN"):
        prior.bounds([np.nan, 0], [0])


@pytest.mark.slow
@pytest.mark.parametrize("settings", [TINY, CELLS | {"certified.cells": [70, 70]}, SILENT | {"solver": "exact"}])
@pytest.mark.parametrize("kind", KINDS[:4])
def test_every_solver_takes_every_prior_from_a_config(kind, settings, tmp_path):
    make(kind).save(tmp_path / "prior")
    run = neurosee.train(task="pendulum", out=tmp_path / "run", prior={"path": tmp_path / "prior"}, **settings)
    (tmp_path / "prior/prior.npz").unlink()
    assert neurosee.load(run.folder).contains([0, 0], [0]).all()
    assert run.summary["violations"] == run.summary["false_safe_rate"] == 0 and run.summary["recall"] > 0.03
    assert run.promise.startswith("statistical") == (kind in ("gp", "ensemble"))


def test_a_prior_can_be_spelt_out_in_a_config(tmp_path):
    prior = {"kind": "simulator", "model": "neurosee.tasks.pendulum:dynamics", "ranges": {"gravity": [14, 15]}}
    run = neurosee.train(task="pendulum", out=tmp_path, prior=prior, **TINY)
    assert isinstance(run.problem.prior, neurosee.SimulatorPrior) and run.summary["violations"] == 0


@pytest.mark.slow
def test_from_a_log_near_the_safe_start_to_a_zone(tmp_path):
    run = neurosee.train(task="pendulum", out=tmp_path, prior={"kind": "ensemble", "transitions": 400}, **MODEST)
    assert (np.abs(run.transitions.x[:400]) <= [0.15, 0.6]).all() and run.problem.weights[1, 1] < 0.05
    assert run.summary["violations"] == 0 and run.summary["recall"] > 0.85 and run.summary["prior_coverage"] > 0.97


@pytest.mark.parametrize("kind", KINDS[2:])
def test_fitted_priors_widen_away_from_the_data(kind):
    low, high = make(kind).bounds(np.outer([0, 2, 4, 8], [0.5, 2]), np.zeros((4, 1)))
    assert (np.diff(high - low, axis=0) > 0).all() and ((high - low)[1] > 5 * (high - low)[0]).all()


def test_a_lambda_is_not_saved_and_can_be_given_again(tmp_path):
    neurosee.NominalPrior(lambda x, u: x, 0.5).save(tmp_path)
    with pytest.raises(neurosee.InputError, match="pass model="):
        neurosee.load_prior(tmp_path)
    assert neurosee.load_prior(tmp_path, model=lambda x, u: x).bounds([1], [0]) == (0.5, 1.5)


@pytest.mark.parametrize("inducing", [None, 15])
def test_the_posterior_is_gpytorchs(inducing):
    rng = np.random.default_rng(0)
    z, unseen = rng.normal(size=(60, 2)), rng.normal(size=(30, 2))
    y, support = np.sin(2 * z[:, 0]) + 0.1 * rng.normal(size=60), z[:inducing]
    process = gp.tune(z, y, None if inducing is None else support, 0.3)
    model = {name: part[None] for name, part in gp.posterior(process, z, y, support, np.ones(60)).items()}
    mean, deviation = gaussian_process(model, unseen)
    with torch.no_grad():
        expected = process.likelihood(process(torch.tensor(unseen)))
    tolerance = 1e-3 if inducing is None else 0.05  # gpytorch's sparse model adds a diagonal term when it predicts
    assert np.allclose(mean[:, 0], expected.mean, atol=tolerance)
    assert np.allclose(deviation[:, 0], expected.stddev, atol=tolerance)


def test_calibration_meets_its_coverage_and_splits_by_stretches():
    rng = np.random.default_rng(0)
    assert 0.9 <= np.mean([calibration.conformal_factor(rng.random(30), 0.9) for _ in range(4000)]) < 0.92
    roles = calibration.split(2000, rng)
    assert np.bincount(roles).tolist() == [1000, 600, 400] and np.diff(np.flatnonzero(np.diff(roles))).min() >= 10
    with pytest.raises(neurosee.InputError, match="takes about 347 transitions, and there are 100"):
        neurosee.fit_prior(*sample(100, 0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gp", "ensemble"])
def test_the_real_pendulum(cli, rig_logs, tmp_path, kind):
    columns = "--time time --state position,velocity --action torque --angle position --step 0.02"
    files = rig_logs / "sac.csv", rig_logs / "energy_shaping.csv", "--check", rig_logs / "ilqr.csv"
    status, printed, warned = cli("fit", *files, *columns.split(), "--prior", kind, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert status == 0 and "ilqr.csv" in printed and "shift" in warned and (tmp_path / "lipschitz.png").exists()
    assert summary["transitions"] == 2999 and summary["coverage"] > 0.97
    assert summary["files"][2]["coverage"] >= 0.95 and summary["files"][2]["median_half_width"][1] < 2.23
    raw = np.loadtxt(rig_logs / "sac.csv", delimiter=",", skiprows=1)[:, 1:]
    with pytest.warns(DataWarning, match="cannot support"):
        assert neurosee.estimate_lipschitz(raw[:-1], raw[1:, :2]).bound == np.inf
    here, a_turn_on = (neurosee.load_prior(tmp_path).bounds([angle, 1], [0]) for angle in (1, 1 + 2 * np.pi))
    assert np.allclose(np.subtract(a_turn_on, here), [2 * np.pi, 0], atol=1e-4)


def test_an_ode_prior_takes_a_batch_in_which_a_state_is_constant():
    model = neurosee.Ode(lambda x, u, drag: np.stack([x[:, 1], u[:, 0] - drag * np.tanh(x[:, 1])], 1), 0.1)
    x, u = np.stack([np.full(100, 0.5), np.linspace(-1, 1, 100)], 1), np.ones((100, 1))
    low, high = neurosee.ParametricPrior(model, {"drag": (1, 2)}, 1e-3).bounds(x, u)
    assert (low <= model(x, u, drag=1.2)).all() and (model(x, u, drag=1.2) <= high).all()


def test_a_wide_half_width_does_not_make_a_step_too_long():
    model = neurosee.Ode(lambda x, u: np.stack([x[:, 1], u[:, 0] - 20 * np.sin(x[:, 0])], 1), 0.3)
    limits = {"state_limits": [(-3, 3), (-12, 12)], "action_limits": [(-1, 1)]}
    step = neurosee.Problem(**limits, prior=neurosee.NominalPrior(model, [2, 10])).prior.step
    assert step.integration.substeps > 1 and (step.error <= [0.06, 0.24]).all()


@pytest.mark.parametrize("kind", KINDS[1:])
def test_widening_adds_just_that_to_both_ends(kind, tmp_path):
    prior, (x, u, _), extra = make(kind), sample(50, 1), np.array([0.01, 0.2])
    low, high = prior.bounds(x, u)
    prior.widened(extra).save(tmp_path)
    assert np.allclose(neurosee.load_prior(tmp_path).bounds(x, u), (low - extra, high + extra), atol=1e-5)
    assert np.array_equal(prior.bounds(x, u), (low, high))


def test_a_half_width_of_one_number_for_each_pair_can_be_widened():
    prior = neurosee.NominalPrior(lambda x, u: x + u, lambda x, u: 0.1 * np.abs(u[:, 0]))
    x, u = np.zeros((3, 2)), np.ones((3, 1))
    assert np.allclose(prior.widened(np.array([0.1, 0.2])).predict(x, u)[2], [1.2, 1.3])
