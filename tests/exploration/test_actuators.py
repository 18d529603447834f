"""A delay, a limit on an action's change, and a constraint on pairs."""

import ctypes
import functools

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee import InputError, RefutedError, SimulatedPlant, StoppedError
from neurosee.base.config import LearnedConfig
from neurosee.guard.guard import Guard, Status
from neurosee.paper.recovery.solver import RecoverySolver
from neurosee.synthesis.equilibrium import equilibria
from neurosee.synthesis.guard import by_tubes
from neurosee.synthesis.terminal.search import search_start
from neurosee.system.lowering import lowered
from neurosee.system.translation import Translation
from tests.compiler import loaded, needs_compiler
from tests.helpers import CELLS, QUICK
from tests.random_plants import random_plant
from tests.systems import cart_rates, real, recorded, short_cart, slider

MODEL, GUST, NOISE = neurosee.Ode(cart_rates, 0.2), np.array([0, 0.004]), np.array([5e-4, 5e-4])


def power(x, u):
    return np.abs(x[:, 1] * u[:, 0]) - 0.5


KINDS = {
    "delay": {"delay": 2},
    "change": {"action_change": 0.4},
    "power": {"pair_constraint": power},
    "all": {"delay": 1, "action_change": 0.7, "pair_constraint": power},
}


class Rig:
    """It shares nothing with the library's own account of a delay, and its errors are at their bounds."""

    def __init__(self, x, rng, delay=0, action_change=np.inf, pair_constraint=None):
        self.x, self.rng, self.queue, self.last, self.broken = np.array(x, float), rng, [0.0] * delay, 0.0, 0
        self.change, self.constraint, self.side = action_change, pair_constraint, rng.choice([-1, 1])

    def read(self):
        return self.x + NOISE * self.rng.choice([-1, 1], 2)

    def step(self, u):
        self.queue.append(float(u[0]))
        self.broken += abs(u[0] - self.last) > self.change or abs(u[0]) > 1
        applied, self.last = np.array([[self.queue.pop(0)]]), u[0]
        self.broken += self.constraint is not None and self.constraint(self.x[None], applied)[0] > 0
        self.x = MODEL(self.x[None], applied, gain=1.75)[0] + self.side * (GUST + 1e-3)
        self.broken += not (-0.5 <= self.x[0] <= 1.5 and abs(self.x[1]) <= 2)
        return self.read()


def stated(**more):
    prior = neurosee.ParametricPrior(MODEL, {"gain": (1.6, 2.2)}, 1e-3)
    return short_cart(prior=prior, disturbance=GUST, noise=NOISE, **more)


@pytest.fixture(scope="module")
def explored(tmp_path_factory):
    @functools.cache
    def run(kind):
        rig = Rig([0.5, 0], np.random.default_rng(0), **KINDS[kind])
        with neurosee.Explorer(stated(**KINDS[kind]), tmp_path_factory.mktemp(kind), **QUICK) as explorer:
            while explorer.update():
                x = rig.read()
                while (u := explorer.ask(x)) is not None:
                    explorer.tell(x := rig.step(u))
        assert rig.broken == 0
        return explorer.finish()

    return run


def extreme_episodes(run, kind, count=30):
    rng = np.random.default_rng(1)
    for x in run.problem.sample_states(rng, count):
        guard, rig = run.guard(), Rig(x, rng, **KINDS[kind])
        reading = rig.read()
        for number in range(80 * guard.reset(reading)):
            wanted = np.array([rng.choice([-1.0, 1.0, 0.1])]) if number % 12 == 0 else wanted  # noqa: F821
            yield reading, wanted, (u := guard.step(reading, wanted)), guard.status, number == 0
            assert guard.status <= Status.FELL_BACK and (guard.status == Status.PASSED) == (u == wanted).all()
            reading = rig.step(u)
        assert rig.broken == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_explored_and_guarded_with_the_users_own_states(explored, kind):
    run = explored(kind)
    assert "it is proved" in run.promise and run.summary["violations"] == 0 and run.problem.n == 2
    assert 1.68 < run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.82
    assert run.transitions.x.shape[1] == 2 and np.abs(run.transitions.u).max() <= 1
    states = np.array([step[0] for step in extreme_episodes(run, kind)])
    assert len(states) >= 800 and states[:, 0].max() > 1.35 and states[:, 0].min() < -0.35


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("kind", KINDS)
def test_c_agrees(explored, kind, tmp_path):
    (code, memory), u = loaded(explored(kind).export_c(tmp_path)[1]), np.empty(1)
    for x, wanted, action, status, first in extreme_episodes(explored(kind), kind, 8):
        if first:
            ctypes.memset(memory, 0, code.guard_size())
            assert code.guard_reset(memory, x.ctypes) == 1
        assert code.guard_step(memory, x.ctypes, wanted.ctypes, u.ctypes) == status and np.allclose(u, action, 0, 1e-6)
    if kind == "delay":
        x = np.array([1.0, 0.6])
        for recent, planned in (([1.0, 1.0], 0), ([-1.0, -1.0], 1), ([np.nan, -1.0], 0)):
            assert code.guard_reset_after(memory, x.ctypes, np.array(recent).ctypes) == planned


def _drift(x, u, gain):
    """Of one row."""
    return np.array([x[0] + 0.1 * gain * u[0], x[1] + 0.1 * (u[1] - 0.5)])


@pytest.mark.searches("brief")
@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize(
    "more",
    [
        {
            "action_limits": [(-1, 1), (0, 1.5)],
            "action_change": [0.5, np.inf],
            "pair_constraint": lambda x, u: np.stack([u[:, 0] + u[:, 1] - 1.8, x[:, 0] * u[:, 0] - 0.4], 1),
            "delay": 2,
        },
        {"actions": [[a, b] for a in (-1, 0, 1) for b in (0, 0.5, 1)], "delay": 1},
    ],
    ids=["continuous", "discrete"],
)
def test_two_actions(tmp_path, more):
    prior = neurosee.ParametricPrior(_drift, {"gain": (0.8, 1.2)}, 1e-3)
    problem = neurosee.Problem(state_limits=[(-1, 1), (-1, 1)], prior=prior, **more)
    plant = SimulatedPlant(problem, lambda x, u: _drift(x[0], u[0], 0.9), start=np.zeros(2))
    run = neurosee.explore(problem, plant, tmp_path / "run", **QUICK)
    guard, u, x, states = run.guard(), np.empty(2), plant.reset(), []
    (code, memory), rng = loaded(run.export_c(tmp_path)[1]), np.random.default_rng(0)
    assert guard.reset(x, plant.recent) and code.guard_reset_after(memory, x.ctypes, plant.recent.copy().ctypes)
    for wanted in np.repeat(np.where(rng.random((10, 2)) < 0.5, problem.action_low, problem.action_high), 40, 0):
        action = guard.step(x, wanted)
        assert code.guard_step(memory, x.ctypes, wanted.ctypes, u.ctypes) == guard.status <= Status.FELL_BACK
        assert np.allclose(u, action, 0, 1e-6)
        states.append(x := plant.step(action))
    assert plant.violations == 0 and (np.abs(states).max(0) > 0.85).all()


def attacked(seed):
    """Steps under the guard on a random plant with a random mix of the three; None where no start is proved."""
    plant, rng = random_plant(seed, 2 + seed % 3), np.random.default_rng([seed, 1])
    unit, m, delay = plant.problem.state_high, plant.problem.m, int(rng.integers(3))
    change = rng.uniform(0.3, 1, m) if plant.problem.actions is None and rng.random() < 0.6 else None
    load = (lambda x, u: x[:, -1] / unit[-1] * u[:, 0] - 0.45) if rng.random() < 0.6 or not delay else None
    translation = Translation(lowered(plant.problem.replace(delay=delay, action_change=change, pair_constraint=load)))
    start = search_start(translation.system, next(equilibria(translation.system)), any_will_do=True)
    if start is None or not start.proved:
        return None
    translation = Translation(translation.system, start.centre)
    zone = RecoverySolver(start.as_safe_start(), LearnedConfig(width=16, horizon=60), 0).zone
    guard, problem, steps = Guard(by_tubes(zone, start, tries=10)[0], translation), plant.problem, 0
    middle, kept = start.centre[: problem.n], translation.actuator.kept
    for x in (middle + rng.random((40, 1)) * (problem.sample_states(rng, 40) - middle))[:, None]:
        given, side = list(problem.sample_actions(rng, kept)), rng.choice([-1, 1], problem.n)
        reading = plant.read(x, rng)[0]
        for number in range(60 * guard.reset(reading, given or None)):
            if number % 12 == 0:
                wanted = np.where(rng.random(m) < 0.5, problem.action_low, problem.action_high)
            given.append(guard.step(reading, wanted))
            applied, steps = given[-1 - delay][None], steps + 1
            assert guard.status <= Status.FELL_BACK and (problem.nearest_action(applied) == applied).all()
            assert change is None or (np.abs(given[-1] - given[-2]) <= change).all()
            assert load is None or load(x, applied) <= 0
            x = plant.step(x, applied, side if steps // 60 % 2 else np.sign(x - middle))
            assert not problem.violated(x)[0]
            reading = plant.read(x, rng)[0]
    return steps


@pytest.mark.slow
def test_the_guard_holds_on_random_plants_with_errors_at_their_bounds():
    assert sum(attacked(seed) or 0 for seed in range(8)) >= 3000


@pytest.mark.slow
def test_what_is_safe_depends_on_the_recent_commands(explored):
    run, x = explored("delay"), [[1.0, 0.6]] * 2
    for call in (run.contains, run.proves):
        assert call(x, [[-1], [-1]], recent=[[[1], [1]], [[-1], [-1]]]).tolist() == [False, True]
    assert run.guard().reset(x[0], [-1, -1]) and not run.guard().reset(x[0], [1, 1])
    for recent, cause in ((None, "give recent="), ([1, 1, 1], "oldest first"), ([[2], [0]], "outside the action")):
        with pytest.raises(InputError, match=cause):
            run.filter(x, [[0], [0]], recent)
    run, x = explored("change"), [0.5, 0]
    assert run.contains([x] * 3, [[0.3], [0.7], [1.1]], [[0.1], [0.1], [0.9]]).tolist() == [True, False, False]
    assert run.filter([x] * 2, [[0.3], [1]], [[0.1]]).ravel().tolist() == [0.3, pytest.approx(0.5)]
    assert abs(run.policy([1.3, 0.5], [0.9]).item() - 0.9) <= 0.4
    assert explored("power").contains([[0, 1]] * 2, [[-0.4], [-0.6]]).tolist() == [True, False]
    with pytest.raises(InputError, match="would be ignored"):
        explored("power").contains([0, 1], [0], recent=[0])


@pytest.mark.slow
def test_the_wrapper_keeps_an_agent_within_all_three(explored):
    class Env(gymnasium.Env):
        observation_space, action_space = (
            gymnasium.spaces.Box(-9, 9, (2,), float),
            gymnasium.spaces.Box(-1, 1, (1,), float),
        )

        def reset(self, *, seed=None, options=None):
            self.rig = Rig([0.5, 0], np.random.default_rng(seed), **KINDS["all"])
            return self.rig.read(), {}

        def step(self, action):
            return self.rig.step(action), 0.0, False, False, {}

    env = neurosee.SafetyFilter(Env(), explored("all"))
    env.reset(seed=0)
    assert all(env.step(np.array([(-1.0) ** (k // 25)]))[4]["proved"] for k in range(100))
    assert env.unwrapped.rig.broken == env.violations == 0 and env.interventions > 50


@pytest.mark.searches("brief")
@pytest.mark.parametrize("kind", ["delay", "change", "power"])
def test_leaving_it_undeclared_is_caught(tmp_path, kind):
    plant = SimulatedPlant(short_cart(**KINDS[kind]), real, start=np.array([0.5, 0]))
    with pytest.raises(RefutedError if kind == "delay" else StoppedError):
        neurosee.explore(short_cart(), plant, tmp_path, **QUICK)


@pytest.mark.searches("brief")
@pytest.mark.slow
@pytest.mark.parametrize("placed", [True, False])
def test_a_plant_keeps_its_recent_commands_unless_it_is_moved(tmp_path, placed):
    problem = short_cart(delay=1, operating_point=[0.2, 0], backup=lambda x: 0.1 - 0.5 * x[:, 0] - 0.8 * x[:, 1])
    plant = SimulatedPlant(problem, real, start=None if placed else np.array([0.2, 0]))
    run = neurosee.explore(problem, plant, tmp_path, **QUICK | {"report.pictures": placed, "report.at": [0, 0]})
    assert plant.violations == 0 and run.parameters["gain"][1] < 1.77 and "x=[0.2, 0]" in run.summary["safe_start"]


@pytest.mark.searches("brief")
def test_a_log_of_a_rig_with_a_delay(tmp_path):
    queue = [np.zeros((1, 1))]
    log = recorded(lambda x, u: queue.append(u) or real(x, queue.pop(0)))
    with pytest.raises(RefutedError, match="by the log"):
        neurosee.explore(short_cart(), None, tmp_path, log=log, **QUICK)
    run = neurosee.explore(short_cart(delay=1), None, tmp_path, log=log, **QUICK)
    assert 1.74 < run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.76
    with pytest.raises(InputError, match="for a delay of 1"):  # as many inner states, so the journal would not tell
        neurosee.explore(short_cart(action_change=0.5), None, tmp_path, resume=True)


def test_cells_and_a_lipschitz_bound_take_a_delay_too(tmp_path):
    prior = neurosee.NominalPrior(lambda x, u: x + 0.2 * u, 0.03)
    limits = {"state_limits": [(-1, 1)], "action_limits": [(-1, 1)]}
    problem = neurosee.Problem(**limits, prior=prior, lipschitz=neurosee.Lipschitz([[0, 0.03]]), delay=1)
    plant = SimulatedPlant(problem, lambda x, u: x + 0.23 * u)
    run = neurosee.explore(problem, plant, tmp_path, **CELLS | {"certified.cells": [80, 40]})
    run.verify()
    assert plant.violations == 0 and run.contains([[0.7], [0.8]], [[-1], [-1]], [[1], [1]]).tolist() == [True, False]


@pytest.mark.parametrize("kind", KINDS)
def test_the_inner_model_is_the_plants_own_step(kind):
    translation, rng = Translation(lowered(short_cart(**KINDS[kind]))), np.random.default_rng(0)
    z, action = translation.system.probe(200)
    commands = translation.actuator.to_command(translation.recent(z), action)
    successor = real(z[:, :2], translation.actuator.applied(translation.recent(z), commands))
    low, high = translation.system.prior.ends_at(z, action, np.full((200, 1), 1.75))
    truth = translation.successors(z, commands, successor + rng.choice([-1e-3, 1e-3], (200, 2)))
    assert np.allclose(np.abs(truth - translation.system.clamp((low + high) / 2)), (high - low) / 2, 0, 1e-12)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: short_cart(delay=0.5), "whole number"),
        (lambda: short_cart(delay=99), "16 steps at most"),
        (lambda: short_cart(action_change=0), "above zero"),
        (lambda: short_cart(action_change=[1, 1]), "action_change must"),
        (lambda: short_cart(action_change=1, action_limits=None, actions=[-1, 1]), "discrete"),
        (lambda: short_cart(pair_constraint=3), "function of"),
        (lambda: short_cart(pair_constraint=lambda x: x[:, 0]), "pair_constraint fails"),
        (lambda: short_cart(pair_constraint=lambda x, u: u**2 + 1), "broken, for every"),
        (lambda: short_cart(delay=1, safe_start=lambda x: x[:, 0], backup=lambda x: 0 * x[:, 0]), "backup alone"),
        (lambda: slider(delay=1).problem, "same everywhere"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        neurosee.check_problem(make())


@pytest.mark.parametrize("more", [{"delay": 2}, {"action_change": 0.4}, {"pair_constraint": power}])
def test_a_lipschitz_bound_still_holds_with_the_actuators_states(more):
    """The residual has just the stated slope in the action."""
    prior = neurosee.NominalPrior(lambda x, u: 0.9 * x + 0.1 * u, 0.1)
    outer = short_cart(prior=prior, lipschitz=neurosee.Lipschitz([[0, 0, 0], [0, 0, 0.05]]), **more)
    translation = Translation(lowered(outer))
    z, u = translation.system.probe(2000)
    commands = [
        translation.actuator.to_command(translation.commands_in(row), action, action)
        for row, action in zip(z, u, strict=True)
    ]
    residual = 0.05 * (z[:, 2] if "delay" in more else np.ravel(commands))
    reach = np.linalg.norm(np.diff(np.hstack([z, u]), axis=0) * translation.system.weights[1], axis=1)
    assert 0.5 < (np.abs(np.diff(residual)) / reach).max() <= 1 + 1e-9
