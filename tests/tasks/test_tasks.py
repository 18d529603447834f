"""One contract for every task: what it tells a solver is true."""

import numpy as np
import pytest

import neurosee
from neurosee.exploration.monitor import Monitor
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from neurosee.tasks import BUILT_IN, quadrotor

OWN = ["examples/own_system.py:task", "examples/gym_pendulum.py:task"]
OWN += [f"tests.systems:{name}" for name in ("slider", "ring", "boat", "chain")]


@pytest.fixture(params=[name for name in BUILT_IN if name != "pendulum_full_torque"] + OWN)
def task(request):
    return neurosee.get_task(request.param)


@pytest.mark.slow
def test_the_problem_passes_its_check_and_the_truth_refutes_nothing(task):
    neurosee.check_problem(task.problem)
    x, u = task.problem.probe(3000)
    monitor = Monitor(lowered(task.problem))
    monitor.observe(Transitions(x, u, task.successor(x, u)))
    assert (monitor.seen, monitor.misses) == (3000, 0)


def test_the_lipschitz_bound_holds_between_close_pairs(task):
    problem, (x, u) = task.problem, task.problem.probe(5000)
    near = x + 1e-3 * (np.roll(x, 1, 0) - x), u + 1e-3 * (np.roll(u, 1, 0) - u)
    change = task.dynamics(*near) - problem.baseline(*near) - task.dynamics(x, u) + problem.baseline(x, u)
    assert (np.abs(change) <= np.sqrt(np.hstack([near[0] - x, near[1] - u]) ** 2 @ problem.weights.T**2) + 1e-9).all()


def test_the_quadrotors_safe_start_is_a_ten_thousandth_of_its_box():
    problem = neurosee.get_task("quadrotor").problem
    assert 0.5e-4 < (problem.safe_start(problem.probe(1_000_000)[0]) <= 0).mean() < 2e-4


def test_the_plant_counts_every_violation_on_the_true_state():
    task = neurosee.get_task("double_integrator")
    plant = neurosee.SimulatedPlant(task.problem.replace(noise=5.0), task.dynamics)
    plant.reset(np.array([19.0, 1.0]))
    readings = [plant.step(np.zeros(1)) for _ in range(3)]
    assert (plant.steps, plant.violations) == (3, 2)
    assert 0 < np.abs(readings[0] - [20, 1]).max() <= 5


def test_the_quadrotors_backup_owes_nothing_to_its_true_dynamics(monkeypatch):
    x = quadrotor.task().problem.probe(50)[0] / 10
    before = quadrotor.task().problem.backup(x)
    monkeypatch.setattr(quadrotor._HOVER, "_gain", None)
    monkeypatch.setattr(quadrotor.dynamics, "__defaults__", (1.05, 0.9, 0.1))
    assert np.array_equal(quadrotor.task().problem.backup(x), before) and before.any()
