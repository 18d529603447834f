"""`run.filter` and `SafetyFilter` give proved actions, or say that they cannot."""

import warnings
from functools import cache

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee.errors import InputError, PromiseWarning
from tests.helpers import ROOT
from tests.systems import windy_cart

TASK = windy_cart()


@cache
def stored(name):
    with warnings.catch_warnings(action="ignore"):
        return neurosee.load(ROOT / "tests/data" / name)


@pytest.mark.parametrize("name", ["format-3/learned", "format-3/sensor", "format-2/rig"])
def test_the_filter_gives_a_proved_action_wherever_there_is_one(name):
    run, rng = stored(name), np.random.default_rng(0)
    x, u = run.problem.probe(150)
    recent = rng.uniform(-1, 1, (len(x), 1, 1)) if run.problem.actuator.kept else None
    possible = np.any([run.proves(x, 0 * u + action, recent) for action in np.linspace(-1, 1, 7)], 0)
    with pytest.warns(PromiseWarning, match=r"no action is proved at \d+ of 150 states"):
        filtered = run.filter(x, u, recent)
    passes = run.proves(x, u, recent)
    assert passes.any() and (possible & ~passes).any()
    assert np.array_equal(filtered[passes], u[passes])
    assert run.proves(x, filtered, recent)[possible].all()


@pytest.mark.filterwarnings("ignore::neurosee.errors.PromiseWarning")
def test_a_loop_of_the_filter_keeps_the_cart_on_its_rail():
    run, rng = stored("format-3/learned"), np.random.default_rng(0)
    x = run.problem.probe(100)[0]
    x = x[run.proves(x, run.policy(x))]
    side = rng.choice([-1.0, 1.0], (len(x), 1))
    for _ in range(30):
        x = TASK.successor(x, run.filter(x, side)) + side * TASK.problem.disturbance
        assert not TASK.problem.violated(x).any()
    assert np.ptp(x[:, 0]) > 1.7


@pytest.mark.filterwarnings("error::neurosee.errors.PromiseWarning")
def test_the_filter_is_silent_where_it_is_proved_or_is_asked_to_measure():
    run = stored("format-3/learned")
    assert run.filter([0.5, 0], [0.3]).item() == 0.3
    assert abs(run.filter([1.5, 2], [1], guard=False).item()) <= 1


def test_a_certified_filter_warns_outside_its_cells():
    with pytest.warns(PromiseWarning, match="at 1 of 2 states"):
        stored("format-3/certified").filter([[0.5, 0], [1.5, 2]], [[0], [0]])


def test_with_no_guard_the_wrapper_says_why_and_goes_on_only_if_asked():
    run, env = stored("format-1/exact"), gymnasium.make("neurosee/Pendulum-v0")
    with pytest.raises(InputError, match=r"proves nothing between.*guard=False"):
        neurosee.SafetyFilter(env, run)
    (env := neurosee.SafetyFilter(env, run, guard=False)).reset(options={"state": np.zeros(2)})
    assert env.step(np.float32([0.25]))[-1]["proved"] is False


class Delayed(gymnasium.Env):
    """A command takes effect a step later. Only a simulator's reset does anything."""

    observation_space, action_space = gymnasium.spaces.Box(-8, 8, (2,), float), gymnasium.spaces.Box(-1, 1, (1,), float)

    def __init__(self, kind):
        self.kind, self.x, self.pending = kind, np.array([0.5, 0.0]), np.zeros(1)

    def reset(self, *, seed=None, options=None):
        if self.kind != "rig":
            self.x = np.array([0.5, 0.0])
        if self.kind == "simulator":
            self.pending = np.zeros(1)
        return self.x.copy(), {"recent": [self.pending]} if self.kind == "tells" else {}

    def step(self, action):
        assert abs(action - self.pending) <= 1
        self.x, self.pending = TASK.successor(self.x[None], self.pending[None])[0], action
        return self.x.copy(), 0.0, False, False, {}


@pytest.mark.parametrize("kind", ["rig", "simulator"])
def test_a_reset_that_could_be_a_rigs_or_a_simulators_asks_for_the_commands(kind):
    (env := neurosee.SafetyFilter(Delayed(kind), stored("format-2/rig"))).reset()
    env.step(np.array([0.5]))  # which has had no effect yet
    with pytest.raises(InputError, match=r'may be on their way or cleared.*info\["recent"\]'):
        env.reset()


@pytest.mark.parametrize(("kind", "steps"), [("rig", 2), ("tells", 1), ("tells", 2), ("simulator", 2)])
def test_a_second_reset_allows_for_commands_on_their_way(kind, steps):
    env = neurosee.SafetyFilter(Delayed(kind), stored("format-2/rig"))
    for count, wanted in ((steps, 0.5), (20, -1.0)):
        env.reset()
        assert all(env.step(np.array([wanted]))[-1]["proved"] for _ in range(count))
    assert env.violations == 0
