"""Exploration and the Gymnasium wrapper under the guard, and what a run then promises."""

import gymnasium
import numpy as np
import pytest
from scipy.special import erf

import neurosee
from neurosee import Lipschitz, NominalPrior, Problem, SimulatedPlant
from neurosee.paper.recovery.solver import RecoverySolver
from neurosee.synthesis.equilibrium import equilibria
from neurosee.system.lowering import lowered
from tests.helpers import ROOT, SILENT, TINY
from tests.random_plants import random_plant
from tests.systems import cart as cart_step
from tests.systems import short_cart, windy_cart

PROVED = "it is proved that there is no violation in exploration"


def explore(problem, dynamics, out, **settings):
    return neurosee.explore(problem, SimulatedPlant(problem, dynamics), out, **TINY | settings)


@pytest.mark.slow
def test_a_thin_band_between_the_corners_of_a_set_is_never_entered(tmp_path):
    def nominal(x, u):
        return x + 0.5 * np.column_stack([x[:, 1], u[:, 0]])

    def real(x, u):
        return nominal(x, u) + 0.1 * np.sin(x @ [3, 2])[:, None] * [0, 1]

    problem = Problem(
        state_limits=[(-2, 2), (-2, 2)],
        action_limits=[(-1, 1)],
        constraint=lambda x: 0.005 - np.abs(x[:, 0] - 0.7),
        prior=NominalPrior(nominal, [0, 0.15]),
        lipschitz=Lipschitz([[0, 0, 0], [1, 1, 0]]),
        safe_start=lambda x: np.abs(x @ [[1, 1], [0, 0.5]]).max(1) - 0.08,
        backup=lambda x: -4 * x.sum(1, keepdims=True),
    )
    run = neurosee.explore(problem, SimulatedPlant(problem, real), tmp_path, **SILENT | {"learned.rounds": 6})
    assert run.summary["violations"] == 0 and run.summary["steps"] > 800
    assert PROVED in run.promise and "your safe start" not in run.promise
    assert run.transitions.x[:, 0].max() > 0.7  # it has jumped the band


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "states"), [(1, 2), (2, 4), (6, 3)])
def test_random_plants_with_errors_at_their_bounds_are_explored_by_proved_steps(seed, states, tmp_path):
    plant, rng = random_plant(seed, states), np.random.default_rng(seed)

    class Rig(neurosee.Plant):
        def _reset(self, state):
            self.x = centre
            return plant.read(self.x[None], rng)[0]

        def _step(self, action):
            self.x = plant.step(self.x[None], action[None], np.sign(self.x - centre + 1e-300))[0]
            assert not plant.problem.violated(self.x[None])[0]
            return plant.read(self.x[None], rng)[0]

    centre = next(equilibria(lowered(plant.problem)))[0]
    run = neurosee.explore(plant.problem, Rig(plant.problem), tmp_path, **TINY)
    assert PROVED in run.promise and "your safe start" not in run.promise and "unguarded_because" not in run.summary
    assert run.summary["steps"] > 100 and run.summary["rounds"][-1]["unproved_steps"] == 0
    x, u = plant.problem.probe(4000)
    share = neurosee.load(tmp_path, plant.problem).proves(x, u)[run.contains(x, u)].mean()
    assert share == pytest.approx(run.summary["proved_share"], abs=0.15)


@pytest.mark.searches("brief")
@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({"prior": NominalPrior(lambda x, u: cart_step(x, erf(u), 2), 1e-3)}, {}, "not proved"),
        ({}, {"learned.guard": False}, "learned.guard is off"),
    ],
)
def test_a_run_without_a_guard_says_why_and_promises_less(changes, settings, cause, tmp_path):
    problem = short_cart(**changes)
    run = explore(problem, problem.prior.nominal, tmp_path, **settings | {"learned.rounds": 1})
    assert cause in run.summary["unguarded_because"] and PROVED not in run.promise
    assert cause in (tmp_path / "report.html").read_text()


@pytest.mark.searches("brief")
def test_steps_taken_without_the_guard_are_remembered_on_resume(tmp_path):
    problem = short_cart()
    explore(problem, problem.prior.nominal, tmp_path, **{"learned.rounds": 1, "learned.guard": False})
    run = explore(problem, problem.prior.nominal, tmp_path, resume=True, **{"learned.rounds": 2, "learned.guard": True})
    assert (
        PROVED not in run.promise and "steps were taken where no guard had a plan" in run.summary["unguarded_because"]
    )


class Windy(gymnasium.Env):
    """The wind always blows toward the nearer wall."""

    observation_space, action_space = gymnasium.spaces.Box(-8, 8, (2,), float), gymnasium.spaces.Box(-1, 1, (1,), float)
    real = staticmethod(windy_cart().successor)

    def reset(self, *, seed=None, options=None):
        self.x = np.array((options or {}).get("state", [0.5, 0.0]))
        return self.x.copy(), {}

    def step(self, action):
        self.x = self.real(self.x[None], action[None])[0] + [0, np.copysign(0.01, self.x[0] - 0.5)]
        return self.x.copy(), 0.0, False, False, {}


@pytest.fixture(scope="module")
def cart():
    return neurosee.load(ROOT / "tests/data/format-2/learned")


@pytest.mark.parametrize("guard", [True, False])
def test_the_wrapper_says_whether_each_action_is_proved(cart, guard):
    env = neurosee.SafetyFilter(Windy(), cart, guard=guard)
    env.reset()
    steps = [env.step(np.array([(-1.0) ** (number // 30)])) for number in range(120)]
    assert {step[-1]["proved"] for step in steps} == {guard} and env.interventions > 20 and env.violations == 0
    assert np.ptp([step[0][0] for step in steps]) > 1.7


def test_an_episode_that_begins_where_nothing_is_proved_goes_on_only_if_that_is_asked_for():
    cart = neurosee.load(ROOT / "tests/data/format-2/learned")
    cart._guard_data = cart._guard_data._replace(policies=cart._guard_data.policies._replace(horizon=1))
    x = cart.problem.probe(2000)[0]
    x = next(state for state in x[cart.contains(x, cart.policy(x))] if not cart.guard().reset(state))
    with pytest.raises(neurosee.InputError, match=r"no plan.*guard=False"):
        (env := neurosee.SafetyFilter(Windy(), cart)).reset(options={"state": x})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(1))
    (env := neurosee.SafetyFilter(Windy(), cart, guard=False)).reset(options={"state": x})
    assert not env.step(np.zeros(1))[-1]["proved"]


@pytest.mark.searches("brief")
def test_a_policy_that_stalls_in_the_recovery_gives_way_to_the_backup(tmp_path, monkeypatch):
    def stalling(x):
        return -2 * x[:, 1:]  # it brakes, wherever it is

    def follow(solver, x, steps):
        with monkeypatch.context() as patch:
            patch.setattr(solver.zone, "policies", (stalling, stalling))
            patch.setattr(solver.zone, "best_policy", lambda x: [0])
            late.append(steps)
            return recovery_action(solver, x, steps)

    recovery_action, late = RecoverySolver.recovery_action, []
    monkeypatch.setattr(RecoverySolver, "recovery_action", follow)
    run = explore(short_cart(), lambda x, u: cart_step(x, u, 1.75), tmp_path)
    assert run.summary["stopped"] is None and max(late) > TINY["learned.horizon"]
