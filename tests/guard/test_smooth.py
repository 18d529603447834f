"""The action under a controller that keeps pushing against a limit, and under one that does not."""

import numpy as np
import pytest

from neurosee import Guard, NominalPrior, Problem, Status, explore
from neurosee.guard.export import write_c
from neurosee.synthesis.smoothing import smoothed
from neurosee.system.lowering import lowered
from neurosee.system.translation import Translation
from tests.compiler import needs_compiler
from tests.guard.carts import HALF_WIDTH, KINDS, cart_run, drive, full_throttle, guard_data
from tests.guard.test_budget import least_of
from tests.guard.test_guard import PLANTS, guarded, same_in_c, tube_episodes
from tests.helpers import SENSED


def toward(reference):
    return lambda x, step: 2 * (reference - x[0]) - 2.5 * x[1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("controller", [toward(1.05), toward(-1.5), full_throttle])
def test_held_against_a_limit_the_action_settles_near_it(kind, controller):
    states, _, _, actions, statuses = drive(kind, controller, 160)
    assert (statuses <= Status.FELL_BACK).all() and np.abs(states[:, 0]).max() <= 1
    assert np.abs(np.diff(actions[80:, 0])).max() / 2 <= 0.02
    assert np.abs(states[80:, 0]).min() >= 0.97


def test_several_actions_settle_though_one_meets_its_limit_long_after_the_others(tmp_path):
    """Two carts and a slow turntable are at full throttle. The carts are not jolted when the turntable has to stop."""

    def model(x, u):
        return x + 0.1 * np.column_stack([x[:, 2:4], 2 * u[:, :2], 0.05 * u[:, 2]])

    limits, width = [(-1, 1)] * 2 + [(-2, 2)] * 2 + [(-1, 1)], np.array([1e-4, 1e-4, 2e-3, 2e-3, 1e-4])
    problem = Problem(state_limits=limits, action_limits=[(-1, 1)] * 3, prior=NominalPrior(model, width))
    x, rng, actions = np.zeros((1, 5)), np.random.default_rng(0), []
    guard = explore(problem, None, tmp_path, log=(x, np.zeros((1, 3)), x), **SENSED).guard()
    assert guard.reset(x)
    for _ in range(500):
        actions.append(guard.step(x, np.ones(3)))
        x = model(x, actions[-1][None]) + width * rng.uniform(-1, 1, 5)
    assert np.abs(np.diff(actions[100:], axis=0))[:, :2].max() / 2 <= 0.1
    assert x[0, [0, 1, 4]].min() > 0.9


@pytest.mark.parametrize("kind", KINDS)
def test_it_stays_smooth_under_errors_at_their_bounds(kind):
    errors = 0.999 * HALF_WIDTH * np.random.default_rng(0).choice([-1, 1], (300, 2))
    states, _, _, actions, statuses = drive(kind, full_throttle, 300, pushed=errors.__getitem__)
    assert (statuses <= Status.FELL_BACK).all() and 0.97 <= states[80:, 0].min() <= states[:, 0].max() <= 1
    assert np.abs(np.diff(actions[80:, 0])).mean() / 2 <= 0.01


def test_the_nearest_action_alone_is_rough():
    data = guard_data("encoder")
    actions = drive("encoder", full_throttle, 160, guard=Guard(data._replace(smoothing=type(data.smoothing)())))[3]
    assert np.abs(np.diff(actions[80:, 0])).mean() / 2 > 0.05


@pytest.mark.parametrize("kind", ["tubes", "encoder"])
def test_a_controller_that_is_safe_by_itself_is_left_alone(kind):
    states, *_, statuses = drive(kind, toward(0.99), 120)
    assert (statuses == Status.PASSED).all() and states[-1, 0] > 0.989


@pytest.mark.parametrize("kind", KINDS)
def test_a_controller_that_turns_away_passes_at_once(kind):
    statuses = drive(kind, lambda x, step: 1.0 if step < 60 else toward(-0.9)(x, step) / 2, 140)[-1]
    assert statuses[59] == Status.CHANGED and (statuses[60:] == Status.PASSED).all()


def test_a_controller_that_stops_pushing_is_soon_left_alone():
    statuses = drive("tubes", lambda x, step: toward(1.2 if step < 60 else 0.99)(x, step), 120)[-1]
    assert (statuses[70:] == Status.PASSED).all()


@pytest.mark.parametrize("changes", [{"delay": 2}, {"action_change": 0.5}])
def test_it_settles_behind_an_actuator_too(changes):
    run = cart_run(**changes)
    guard, x, pending, actions = run.guard(), np.zeros((1, 2)), [0.0] * run.problem.actuator.delay, []
    assert guard.reset(x)
    for _ in range(200):
        actions.append(guard.step(x, [1.0])[0])
        pending.append(actions[-1])
        x = run.problem.prior.model.ode(x, [[pending.pop(0)]], gain=2)
        assert guard.status <= Status.FELL_BACK and x[0, 0] <= 1
    assert np.abs(np.diff(actions[120:])).max() / 2 <= 0.02 and x[0, 0] > 0.95


def test_a_budget_too_small_to_look_ahead_still_lets_the_plant_near_its_limit():
    least = least_of(cart_run().guard)
    for factor in (4, 8, 16):
        states, *_, statuses = drive("tubes", full_throttle, 200, guard=cart_run().guard(budget=factor * least))
        assert (statuses <= Status.FELL_BACK).all() and 0.9 < states[100:, 0].max() <= 1


@pytest.mark.parametrize("kind", ["tubes", "encoder"])
def test_under_any_budget_a_controller_that_stops_pushing_gets_where_it_wants(kind):
    run = cart_run(kind == "encoder")
    for budget in np.geomspace(4, 100, 12) * least_of(run.guard):
        states = drive(kind, lambda x, step: toward(1.3 if step < 60 else 0.9)(x, step), 160, guard=run.guard(budget))[
            0
        ]
        assert abs(states[-1, 0] - 0.9) < 0.01 and states[40:, 0].min() > 0.6


@pytest.mark.parametrize("seed", PLANTS)
def test_every_smoothed_action_is_proved_and_the_checker_agrees(seed):
    plant, data = guarded(seed)
    guard = Guard(smoothed(data, lowered(plant.problem)))
    for number, _ in enumerate(tube_episodes(seed, guard, count=4)):  # which asserts safety
        if number % 20 == 17:
            guard.verify()
    assert bool(guard._guard_data.smoothing.steps) == (plant.problem.actions is None)


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("kind", KINDS)
def test_c_agrees_with_wrong_readings_too(kind, tmp_path):
    rng = np.random.default_rng(0)

    def misread(step, y, last):
        return y + rng.choice([0, 0.004, -0.3, np.nan], p=[0.91, 0.03, 0.03, 0.03]) * (step > 1)

    def controller(x, step):
        return np.sign(50 - step % 100 - 0.5)

    knocks = {20: [-0.1, 0], 140: [-0.05, -0.1]}
    _, *rows = drive(kind, controller, 200, misread, lambda step: np.array(knocks.get(step, 0)), forgiving=True)
    assert {Status.CHANGED, Status.BAD_READING, Status.SURPRISED} <= set(rows[-1])
    paths = write_c(guard_data(kind), Translation(lowered(cart_run(kind == "encoder").problem)), tmp_path, "guard")
    same_in_c(paths, zip(*rows, np.arange(200) == 0, strict=True))
