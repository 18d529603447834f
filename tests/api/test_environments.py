"""Gymnasium, and the user's own loop."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import neurosee
from neurosee.api.environments import ENVIRONMENTS
from neurosee.paper.training.round import TrainingRound
from tests.helpers import MODEST, TINY
from tests.systems import slider


@pytest.mark.parametrize("name", ENVIRONMENTS)
@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_tasks_pass_gymnasiums_checker(name):
    env = gymnasium.make(name)
    check_env(env.unwrapped)
    assert neurosee.get_task(ENVIRONMENTS[name]).problem.safe_start(env.reset(seed=1)[0][None]) <= 0


@pytest.mark.slow
def test_a_registered_task_can_be_the_plant(tmp_path):
    problem = neurosee.get_task("pendulum").problem
    plant = neurosee.GymPlant(problem, gymnasium.make("neurosee/Pendulum-v0"), options=lambda x: {"state": x})
    run = neurosee.explore(problem, plant, tmp_path, **TINY)
    assert plant.violations == 0 and run.summary["steps"] == plant.steps and np.ptp(run.transitions.x[:, 0]) > 0.5


@pytest.mark.slow
def test_gymnasiums_pendulum_is_explored_from_wherever_it_starts(tmp_path):
    run = neurosee.train(task="examples/gym_pendulum.py:task", out=tmp_path, **MODEST)
    assert run.summary["violations"] == 0 and run.summary["recall"] >= 0.85 and np.ptp(run.transitions.x[:, 0]) > 0.3


def test_the_wrapper_prevents_violations_and_reports_interventions(finished):
    def violations(env):
        x, count = env.reset(seed=0)[0], 0
        for _ in range(60):
            x, _, _, _, info = env.step(np.float32([0.75 if x[1] > 4 * x[0] else -0.75]))
            count += info["violation"]
            seen.append(info.get("intervened", False))
        return count

    seen, filtered = [], neurosee.SafetyFilter(gymnasium.make("neurosee/Pendulum-v0"), finished("certified"))
    assert violations(gymnasium.make("neurosee/Pendulum-v0")) > 0
    assert violations(filtered) == filtered.violations == 0
    assert 0 < sum(seen) == filtered.interventions < filtered.steps == 60
    with pytest.raises(neurosee.InputError, match="outside the zone"):
        filtered.reset(options={"state": np.array([0.5, -2])})


def test_discrete_actions_map_to_their_indices():
    prior = neurosee.NominalPrior(lambda x, u: x, 1)
    problem = neurosee.Problem(
        state_limits=[(-9, 9)] * 4, actions=[-10, 10], prior=prior, lipschitz=neurosee.Lipschitz(1)
    )
    plant = neurosee.GymPlant(problem, gymnasium.make("CartPole-v1"))
    for force in (-10.0, 10.0):
        plant.reset()
        assert plant.step(np.array([force]))[1] * force > 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [("FrozenLake-v1", "must be a Box"), ("Pendulum-v1", "give observe"), ("MountainCar-v0", "3 rows")],
)
def test_an_environment_that_does_not_fit_is_refused(name, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        neurosee.GymPlant(slider().problem, gymnasium.make(name))


@pytest.mark.searches("brief")
def test_training_never_runs_while_the_system_waits(tmp_path, monkeypatch):
    task, waiting, sweeps, step = slider(), [False], [], TrainingRound.targets
    monkeypatch.setattr(TrainingRound, "targets", lambda *arguments: (sweeps.append(waiting[0]), step(*arguments))[1])
    explorer, x, steps = neurosee.Explorer(task.problem, tmp_path, **TINY), np.zeros(2), 0
    while explorer.update():
        waiting[0] = True
        while (u := explorer.ask(x)) is not None:
            x, steps = task.successor(x[None], u[None])[0], steps + 1
            explorer.tell(x)
        waiting[0] = False
        assert task.problem.safe_start(x[None]) <= 1e-9
    assert sweeps and not any(sweeps) and explorer.finish().summary["steps"] == steps


def test_calls_out_of_order_are_explained(tmp_path):
    explorer = neurosee.Explorer(slider().problem, tmp_path, **TINY)

    def refused(cause, call, *arguments):
        with pytest.raises(neurosee.InputError, match=cause):
            call(*arguments)

    refused(r"call update\(\)", explorer.ask, [0, 0])
    assert explorer.update()
    refused("needs an action", explorer.tell, [0, 0])
    refused("no action is known to be safe", explorer.ask, [2.9, 1.4])
    refused("must have shape", explorer.ask, [0, 0, 0])
    assert explorer.ask([0, 0]).shape == (1,)
    refused(r"tell\(\) the last", explorer.ask, [0, 0])
    refused("in an episode", explorer.update)
    refused("in an episode", explorer.finish)
