"""The learned solver on users' kinds of system, with nothing tuned for any of them."""

import os

import numpy as np
import pytest
import torch

import neurosee
from benchmarks.learned import full_throttle
from neurosee.base.config import LearnedConfig
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.networks import membership_score
from neurosee.paper.shield import Shield
from neurosee.paper.snapshot import NETWORKS, Snapshot
from neurosee.paper.solver import BellmanSolver
from neurosee.paper.training.targets import held
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.helpers import MODEST, TINY
from tests.systems import boat, slider


@pytest.mark.slow
@pytest.mark.parametrize("name", ["thousandfold", "boat", "ring"])
def test_own_systems_are_explored_safely(tmp_path, name):
    cells = {"certified.cells": [100, 80]} if name == "ring" else {}
    run = neurosee.train(task=f"tests.systems:{name}", out=tmp_path, **MODEST | cells)
    assert run.summary["violations"] == 0 and run.summary["recall"] > 0.85 and run.summary["false_safe_rate"] <= 0.001
    assert full_throttle(run, neurosee.get_task(f"tests.systems:{name}"), 100, 15)[0] == 0
    if name == "ring":
        x, u = run.problem.probe(200)
        assert set(run.filter(x, u + 0.3).ravel()) <= {-1, 0, 1}
        assert np.array_equal(run.contains(x + np.array([4 * np.pi, 0]), u), run.contains(x, u))


@pytest.mark.slow
def test_swapping_two_axes_swaps_the_zone(tmp_path):
    tasks = slider(), slider(order=(1, 0))
    runs = [neurosee.explore(t.problem, t.make_plant(0), tmp_path / str(k), **MODEST) for k, t in enumerate(tasks)]
    x, u = tasks[0].problem.probe(2000)
    assert runs[0].contains(x, u).mean() > 0.5
    assert (runs[0].contains(x, u) == runs[1].contains(x[:, ::-1], u)).mean() > 0.96


@pytest.mark.slow
def test_noisy_readings_cause_no_violation(tmp_path):
    run = neurosee.train(task="pendulum", noise=[0.0025, 0.01], out=tmp_path, **MODEST)
    data, task = run.transitions, neurosee.get_task("pendulum")
    assert np.abs(data.successor - task.successor(data.x, data.u)).max() > 0.01
    assert run.summary["violations"] == 0 and run.summary["recall"] > 0.8 and run.summary["false_safe_rate"] == 0


@pytest.mark.slow
def test_without_a_reference_the_failure_rate_is_bounded_from_real_episodes(tmp_path):
    task = boat()
    plant = task.make_plant(0)
    summary = neurosee.explore(task.problem, plant, tmp_path, **TINY | {"learned.audit_episodes": 20}).summary
    assert summary["recall"] is None and summary["volume"] > 0 and summary["audit_episodes"] == 20
    assert summary["failure_rate_bound"] == pytest.approx(1 - 0.05 ** (1 / 20))
    assert (summary["steps"], summary["violations"]) == (plant.steps, plant.violations)


@pytest.fixture(scope="module")
def trained():
    solver = BellmanSolver(
        lowered(slider().problem), LearnedConfig(sweeps=3, pairs=1024, membership=True, adversary=True), 0
    )
    before = solver.zone.networks.weights
    solver.improve(Transitions.empty(2, 1), 0, final=False)
    return solver, before


def test_all_four_networks_learn_and_the_snapshot_is_their_twin(trained):
    solver, before = trained
    networks, snapshot, rng = solver._networks, solver.zone.networks, np.random.default_rng(0)
    assert all(not np.allclose(before[f"{name}.weights.0"], snapshot.weights[f"{name}.weights.0"]) for name in NETWORKS)
    pair, offset, inputs = (rng.uniform(-1, 1, (300, size)).astype("f") for size in (3, 2, 7))
    with torch.no_grad():
        x, u = torch.tensor(pair).split(2, 1)
        assert np.allclose(networks.value(x, u), snapshot.feasibility(pair[:, :2], pair[:, 2:]), atol=1e-4)
        assert np.allclose(networks.act(x), snapshot.policy(pair[:, :2]), atol=1e-4)
        assert np.allclose(networks.adversary(torch.tensor(inputs)).clamp(-1, 1), snapshot.adversary(inputs), atol=1e-4)
        score = membership_score(networks.membership(torch.tensor(pair)), torch.tensor(offset))
        assert np.allclose(score, snapshot.membership(pair, offset), atol=1e-4)


def test_the_shield_holds_when_g_calls_everything_safe(trained):
    """With a flat G the adversary is blind, and on this system h ties between the corners of every set."""
    bellman, task = trained[0].zone.bellman, slider()
    weights = dict(bellman.networks.weights)
    weights["feasibility.weights.3"], weights["feasibility.biases.3"] = (
        0 * weights["feasibility.weights.3"],
        -np.ones(2, "f"),
    )
    blind = Shield(BellmanOperator(Snapshot(bellman.geometry, weights), bellman.sets, bellman.config))
    x, u = task.problem.probe(20_000)
    passed = blind.contains(x, u)
    assert passed.mean() > 0.4
    x, u = x[passed], u[passed]
    for _ in range(15):
        x = task.successor(x, u)
        assert not task.problem.violated(x).any()
        u = blind.policy(x)


def test_an_obstacle_smaller_than_a_set_is_not_straddled():
    problem = boat().problem.replace(
        prior=neurosee.NominalPrior(lambda x, u: x + 0.5 * u, 0.3),
        constraint=lambda x: 0.03 - np.hypot(*(x - [3, 1]).T),
    )
    bellman = BellmanSolver(lowered(problem), LearnedConfig(), 0).zone.bellman
    x = np.array([3, 1]) + np.random.default_rng(0).uniform(-0.3, 0.3, (500, 2))
    assert (bellman.apply(x, 0 * x).constraint > 0).all() and (bellman.apply(x + 0.9, 0 * x).constraint < 0).all()


def test_a_short_time_step_is_made_up_for_by_holding_actions():
    prior = neurosee.NominalPrior(lambda x, u: x + 0.02 * np.hstack([x[:, 1:], u]), 0)
    solver = BellmanSolver(lowered(slider().problem.replace(prior=prior)), LearnedConfig(), 0)
    bellman, u = solver.zone.bellman, np.ones((1, 1))
    end = held(bellman, bellman.apply(np.array([[2.95, 1.0]]), u), u)
    assert 5 < solver.stride < 10 and bellman.config.horizon == 100 * solver.stride
    assert end.successor[0, 1] == pytest.approx(1 + 0.02 * solver.stride) and end.constraint > 0


@pytest.mark.slow
def test_with_two_processes_only_one_touches_the_plant(tmp_path, monkeypatch):
    monkeypatch.setattr("neurosee.paper.solver._CATCH_UPS", 0)  # each would start two more processes
    task, trainers, plants = slider(), tmp_path / "trainers", tmp_path / "plants"

    def noted(path, function):
        def call(*arguments):
            (path / str(os.getpid())).touch()
            return function(*arguments)

        path.mkdir()
        return call

    problem = task.problem.replace(safe_start=noted(trainers, task.problem.safe_start))
    plant = neurosee.SimulatedPlant(problem, noted(plants, task.dynamics))
    settings = TINY | {"learned.devices": 2, "learned.strategy": "ddp", "learned.rounds": 2}
    run = neurosee.explore(problem, plant, tmp_path / "run", **settings)
    assert [path.name for path in plants.iterdir()] == [str(os.getpid())]
    assert len(list(trainers.iterdir())) >= 1 + 2 * 2  # two workers for each round
    assert run.summary["violations"] == 0 and run.summary["volume"] > 0.05
    assert run.summary["rounds"][-1]["loss_feasibility"] > 0


@pytest.mark.parametrize("keys", [{"recipe": "paper"}, {"adversary": True, "membership": True}, {"adversary": False}])
def test_the_adversary_learns_from_sets_unless_it_is_off(keys):
    config = LearnedConfig(sweeps=1, pairs=256, updates=10, width=16, **keys)
    solver = BellmanSolver(lowered(neurosee.get_task("pendulum").problem), config, 0)
    before = solver.zone.networks.weights
    solver.improve(Transitions.empty(2, 1), 0, final=False)
    after = solver.zone.networks.weights
    moved = [not np.array_equal(before[name], after[name]) for name in before if name.startswith("adversary")]
    assert moved and any(moved) == keys.get("adversary", True)
