"""Small inputs that invite a false promise or an unsafe action, each with the right outcome."""

import json

import gymnasium
import numpy as np
import pytest

import neurosee as ns
from neurosee import Lipschitz, NominalPrior, Problem, SimulatedPlant
from tests.helpers import SILENT, TINY

QUIET = SILENT | {"report.samples": 500}
PROVED = QUIET | {"solver": "certified", "certified.rounds": 2, "certified.steps": 100}


def cart(x, u, gain=1.75):
    return np.stack([x[:, 0] + 0.2 * x[:, 1], x[:, 1] + 0.2 * gain * u[:, 0]], 1)


CART = Problem(
    state_limits=[(-0.5, 1.5), (-2, 2)],
    action_limits=[(-1, 1)],
    prior=ns.SimulatorPrior(cart, {"gain": (1.6, 2.4)}, samples=0, slope=[[1, 0.2, 0], [0, 1, 0.4]]),
    lipschitz=Lipschitz([[0, 0, 0], [0, 0, 0.08]]),
    safe_start=lambda x: np.maximum(abs(x[:, 0]) / 0.1, abs(x[:, 1] + 2 * x[:, 0]) / 0.15) - 1,
    backup=lambda x: -x[:, 1:] - 1.5 * (x[:, 1:] + 2 * x[:, :1]),
)


class CartEnv(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Box(-8, 8, (2,), float), gymnasium.spaces.Box(-1, 1, (1,), float)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(2)
        return self.x.copy(), {}

    def step(self, action):
        self.x = cart(self.x[None], action[None])[0]
        return self.x.copy(), 0.0, False, False, {}


def explore(problem, dynamics, folder, keys):
    return ns.explore(problem, SimulatedPlant(problem, dynamics), folder / "run", **keys)


@pytest.fixture(scope="module")
def cart_run(tmp_path_factory):
    return explore(CART, cart, tmp_path_factory.mktemp("cart"), TINY)


# Promises that could be false


def test_a_noisy_reading_at_a_stop(tmp_path):
    """A state at its stop can read up to the noise inside it. To find no zone here is right too."""

    def f(x, u):
        return 20 * (x - 0.997) + 1.44 * u

    problem = Problem(
        state_limits=[(0, 1)], actions=[0, 1], clamped=[0], noise=0.02, lipschitz=Lipschitz(0.0),
        constraint=lambda x: 0.445 - abs(x[:, 0] - 0.495), constraint_slope=[1],
        prior=NominalPrior(f, 0, slope=[[20, 1.44]]),
    )  # fmt: skip
    try:
        run = explore(problem, f, tmp_path, PROVED | {"certified.rounds": 1})
    except ns.InputError:
        return
    plant = SimulatedPlant(problem, f)
    for _ in range(50 * int(run.contains([1.0], [1.0])[0])):
        plant.reset(x := np.ones(1))
        for _ in range(10):
            x = plant.step(run.filter(x, [1.0])[0])
    assert plant.violations == 0


def test_slack_across_a_cell(tmp_path):
    """A jump of twice the slack, as with dry friction, lies between a cell's centre and its edge."""

    def f(x, u):
        return 0.5 + 0.01 * u + 0.1 * np.where(x > 0.806, 1, -1)

    problem = Problem(
        state_limits=[(0, 1)], action_limits=[(-1, 1)], prior=NominalPrior(f, 0),
        constraint=lambda x: 0.03 - abs(x[:, 0] - 0.6), constraint_slope=[1],
        lipschitz=Lipschitz([[0, 0.01]], of="dynamics", slack=0.1),
    )  # fmt: skip
    run = explore(problem, f, tmp_path, PROVED | {"certified.rounds": 1, "certified.cells": [100]})
    x = np.linspace(0, 1, 10001)[:, None]
    assert not (run.contains(x, run.policy(x)) & problem.violated(f(x, run.policy(x)))).any()


@pytest.mark.slow
def test_every_applied_action_is_in_the_zone(tmp_path):
    """A goal's action must be checked again where the reading is merely near the goal."""

    def f(x, u):
        return 4 * x + u

    problem = Problem(
        state_limits=[(-1, 1)], action_limits=[(-4, 4)], noise=0.1,
        prior=NominalPrior(f, 0, slope=[[4, 1]]), lipschitz=Lipschitz(0.0),
    )  # fmt: skip
    keys = PROVED | {"certified.actions": 41, "certified.cells": [400], "certified.steps": 800, "certified.rounds": 4}
    run = ns.explore(problem, SimulatedPlant(problem, f, start=np.zeros(1)), tmp_path / "run", **keys)
    assert run.contains(run.transitions.x, run.transitions.u).all()


def test_a_false_slope_with_discrete_actions():
    prior = NominalPrior(lambda x, u: 3 * x + u, 0, slope=[[0, 1]])
    with pytest.raises(ns.InputError, match="slope"):
        ns.check_problem(Problem(state_limits=[(-1, 1)], actions=[-1, 0, 1], prior=prior, lipschitz=Lipschitz(0.0)))


def test_a_safe_start_that_leaks_along_one_of_nine_axes():
    prior = NominalPrior(lambda x, u: x * np.r_[1.02, np.full(8, 0.5)], 0)
    problem = Problem(
        state_limits=[(-1, 1)] * 9, action_limits=[(-1, 1)], prior=prior, lipschitz=Lipschitz(0.0),
        safe_start=lambda x: np.linalg.norm(x, axis=1) - 0.5, backup=lambda x: 0 * x[:, :1],
    )  # fmt: skip
    with pytest.raises(ns.InputError, match="safe start"):
        ns.check_problem(problem)


def test_a_noisy_reset_into_a_violation_is_counted(tmp_path):
    def f(x, u):
        return 0.5 * x + u

    class Overshoots(SimulatedPlant):
        def reset(self, state=None):
            return super().reset(np.array([1.5]) if self.steps > 10 else state)

    prior = NominalPrior(f, 0.1, slope=[[0.5, 1]])
    problem = Problem(
        state_limits=[(-1, 1)], action_limits=[(-1, 1)], noise=0.01, prior=prior, lipschitz=Lipschitz(0.1)
    )
    with pytest.raises((ns.InputError, ns.StoppedError)):
        ns.explore(problem, Overshoots(problem, f), tmp_path / "run", **PROVED)
    assert json.loads((tmp_path / "run/summary.json").read_text())["violations"] == 1


def test_a_wall_that_moves_after_training(tmp_path):
    wall = [1.4]
    run = explore(CART.replace(constraint=lambda x: x[:, 0] - wall[0], constraint_slope=[1, 0]), cart, tmp_path, PROVED)
    wall[0] = 0.7
    with pytest.raises(ns.InputError, match="constraint gives other values"):
        run.contains([0.6, 0.8], [0.0])  # the next position is 0.76


# The learned shield


@pytest.mark.slow
def test_a_small_uncertain_patch(tmp_path):
    """The set is [-0.65, 1.15] against a limit of 1, in a patch that no probe meets: the output is not exact."""

    def bump(x):
        return np.outer(np.maximum(1 - np.linalg.norm(x - 0.5, axis=1) / 0.01, 0), [0.9, 0])

    problem = Problem(
        state_limits=[(-1, 1)] * 2, action_limits=[(-1, 1)], lipschitz=Lipschitz([[90, 90, 0], [0.1, 0.1, 0]]),
        prior=NominalPrior(lambda x, u: 0.5 * x + 0.1 * u, lambda x, u: bump(x) + np.r_[0, 0.02]),
        safe_start=lambda x: abs(x).max(1) - 0.2, backup=lambda x: 0 * x[:, :1],
    )  # fmt: skip
    run = explore(problem, lambda x, u: 0.5 * x + 0.1 * u + bump(x), tmp_path, TINY)
    assert run.contains([[0.5, 0.5], [0.3, 0.3]], [[0], [0]]).tolist() == [False, True]


# What reaches the actuator


@pytest.mark.slow
def test_an_agent_that_edits_its_observation(cart_run):
    env = ns.SafetyFilter(CartEnv(), cart_run)
    observation, _ = env.reset()
    for _ in range(30):
        observation /= 20
        observation = env.step(np.ones(1))[0]
        assert not CART.violated(env.unwrapped.x[None])[0]


def test_a_rescaling_wrapper_inside_the_filter(cart_run):
    with pytest.raises(ns.InputError):
        env = ns.SafetyFilter(gymnasium.wrappers.RescaleObservation(CartEnv(), -1.0, 1.0), cart_run)
        env.reset()
        for _ in range(3):
            env.step(np.ones(1))


def test_an_absurd_reading(cart_run):
    assert abs(cart_run.filter([[3.4e38, 0], [0, 1e300]], [[0], [0]])).max() <= 1


def test_actions_stay_within_uneven_limits(tmp_path):
    problem = CART.replace(action_limits=[(-0.7, 3)])
    x = problem.sample_states(np.random.default_rng(0), 2000)
    assert explore(problem, cart, tmp_path, TINY).filter(x, np.full((2000, 1), 3.0)).min() >= -0.7


@pytest.mark.parametrize(
    "change", [{"backup": lambda x: x[:, 1:]}, {"lipschitz": Lipschitz([[0, 0, 0], [0, 0, 0.08]], slack=[0, 0.2])}]
)
def test_a_changed_problem_is_refused(cart_run, change):
    with pytest.raises(ns.StorageError):
        ns.load(cart_run.folder, CART.replace(**change))
