"""Readings that cannot be: wrong ones, knocks, and a plant that keeps breaking the assumptions."""

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee import Guard, Status
from neurosee.guard.kernel import Verdict
from tests.compiler import loaded, needs_compiler
from tests.guard.carts import HALF_WIDTH, KINDS, cart_run, drive, full_throttle, guard_data, moved, reader

FAULTS = {"zero": lambda y, last: 0 * y, "repeated": lambda y, last: last, "absurd": lambda y, last: y + 1e12}
FAULTS |= {
    f"{error:+g}": lambda y, last, error=error: y + error * np.eye(len(y))[0]
    for size in (3e-4, 2e-3, 0.01, 0.3, 2)
    for error in (size, -size)
}


def at(timing, fault):
    return lambda step, y, last: fault(y, last) if step == timing else y


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", FAULTS)
def test_one_wrong_reading_does_no_harm_at_any_timing(kind, fault):
    for timing in range(24):
        states, *_, statuses = drive(kind, full_throttle, timing + 12, at(timing, FAULTS[fault]))
        assert states[:, 0].max() <= 1, timing
        assert (statuses[timing + 3 :] <= Status.FELL_BACK).all(), timing


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_counted_and_the_estimate_still_holds_the_state(kind):
    guard = Guard(guard_data(kind))
    states, *_, statuses = drive(kind, full_throttle, 8, at(7, FAULTS["zero"]), guard=guard)
    low, high = guard.estimate
    assert statuses[-1] == Status.BAD_READING and guard.bad_readings == 1
    assert (low <= states[-2]).all() and (states[-2] <= high).all() and high[0] - low[0] < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_two_zeros_in_a_row_do_no_harm_though_they_agree(kind):
    for timing in range(3, 30):
        states = drive(kind, full_throttle, timing + 12, lambda step, y, _, t=timing: y * (step not in (t, t + 1)))[0]
        assert states[:, 0].max() <= 1, timing


@pytest.mark.parametrize("errors", [(0.004, -0.15), (-0.1, 0.02), (-0.1, -0.01)])
def test_two_spikes_that_no_knock_would_give_do_not_overrule_an_encoders_prediction(errors):
    for timing in range(3, 30):
        guard, wrong = Guard(guard_data("encoder")), dict(zip((timing, timing + 1), errors, strict=True))
        drive("encoder", full_throttle, timing + 2, lambda step, y, _, by=wrong: y + by.get(step, 0), guard=guard)
        assert guard._kernel.verdict is Verdict.DOUBTED, timing


@pytest.mark.parametrize("kind", KINDS)
def test_one_reading_in_a_hundred_may_be_wrong_while_errors_are_at_their_bounds(kind):
    rng, faults = np.random.default_rng(1), list(FAULTS.values())
    errors = np.repeat(0.999 * HALF_WIDTH * rng.choice([-1, 1], (300, 2)), 10, 0)

    def misread(step, y, last):
        return faults[rng.integers(len(faults))](y, last) if rng.random() < 0.01 else y

    states, *_, statuses = drive(kind, lambda x, step: (-1) ** (step // 37), 3000, misread, errors.__getitem__)
    assert np.abs(states[:, 0]).max() <= 1 and 15 < (statuses == Status.BAD_READING).sum() < 60


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("knock", [[0.15, 0], [0, 0.3], [-0.2, -0.4]])
def test_a_knock_is_followed_and_then_reported(kind, knock):
    guard = Guard(guard_data(kind))
    states, *_, statuses = drive(
        kind, full_throttle, 40, pushed=lambda step: np.multiply(knock, step == 3), guard=guard, forgiving=True
    )
    low, high = guard.estimate
    first = 4 + (kind == "encoder" and not knock[0])  # a change of speed shows in the next position
    assert statuses[first:][:3].tolist() == [Status.BAD_READING, Status.BAD_READING, Status.SURPRISED]
    assert states[:, 0].max() <= 1 and (statuses[10:] <= Status.FELL_BACK).all()
    assert (low <= states[-2]).all() and (states[-2] <= high).all()


def test_the_first_action_after_a_knock_serves_both_explanations():
    def first_action(knock):
        return drive("tubes", full_throttle, 6, pushed=lambda step: np.multiply(knock, step == 4), forgiving=True)[3][
            -1
        ]

    assert first_action([-0.3, 0]) == 1 and first_action([0.35, 0]) < 0.9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pattern", [[3], [3, -3], [6, 0, 0, -6, 0, 0]])
def test_errors_that_keep_passing_their_bounds_refute_them(kind, pattern):
    size = HALF_WIDTH if kind != "encoder" else np.array([1e-3, 2e-2])
    with pytest.raises(neurosee.RefutedError, match="outside the predicted set"):
        drive(kind, lambda x, step: -x.sum(), 60, pushed=lambda step: size * pattern[step % len(pattern)])


def test_a_state_that_stays_unread_is_an_error():
    guard = cart_run().guard()
    drive("tubes", full_throttle, 5, lambda step, y, last: y * (np.nan if step > 2 else 1), guard=guard)
    with pytest.raises(neurosee.InputError, match="3 steps in a row"):
        guard.step([np.nan, 0], [1])


class Rail(gymnasium.Env):
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, kind, misread, knock=0.0):
        self.read, self.misread, self.knock = reader(kind), misread, knock
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self.read(np.zeros(2)).shape, np.float64)

    def reset(self, *, seed=None, options=None):
        self.x, self.steps = np.zeros(2), 0
        return self.read(self.x), {}

    def step(self, u):
        last, self.steps = self.read(self.x), self.steps + 1
        self.x = moved(self.x, u) + np.array([self.knock * (self.steps == 30), 0])
        return self.misread(self.steps, self.read(self.x), last), 0.0, False, False, {}


@pytest.mark.parametrize("kind", ["tubes", "encoder"])
@pytest.mark.parametrize("fault", [FAULTS["zero"], FAULTS["+2"], lambda y, last: y * np.nan])
def test_a_safety_filter_goes_on_after_one_and_counts_no_violation(kind, fault):
    for timing in (5, 9, 30):
        env = neurosee.SafetyFilter(Rail(kind, at(timing, fault)), cart_run(kind == "encoder"))
        env.reset()
        for _ in range(45):
            info = env.step(np.ones(1))[-1]
            assert env.unwrapped.x[0] <= 1
        assert info["proved"] and env.violations == 0
        assert env.bad_readings == np.isfinite(fault(np.ones(1), None)).all()


@pytest.mark.parametrize("kind", ["tubes", "encoder"])
def test_a_safety_filter_counts_the_violations_of_a_real_knock(kind):
    env = neurosee.SafetyFilter(Rail(kind, lambda step, y, last: y, knock=0.2), cart_run(kind == "encoder"))
    env.reset()
    with pytest.raises(neurosee.RefutedError, match="not the run's plant"):
        for _ in range(32):
            env.step(np.ones(1))
    assert env.violations == 3


def test_a_second_reset_asks_about_the_commands_on_their_way():
    guard = cart_run(delay=2).guard()
    assert guard.reset([0, 0]) and guard.reset([0.7, 0.6])
    guard.reset([0, 0])
    guard.step([0, 0], [1.0]), guard.step([0, 0], [0.5])
    with pytest.raises(neurosee.InputError, match=r"\[\[1.0\], \[0.5\]\], may still be on their way"):
        guard.reset([0.7, 0.6])
    assert not guard.reset([0.7, 0.6], guard.recent) and guard.reset([0.7, 0.6], [0, 0])


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("sensed", [False, True])
def test_in_c_it_proves_nothing_until_they_have_passed(sensed, tmp_path):
    library, memory = loaded(cart_run(sensed, delay=2).export_c(tmp_path)[1])
    x, u, pending, statuses = np.zeros(2), np.empty(1), [0.0, 0.0], []
    for step in range(40):
        y = reader("encoder" if sensed else "tubes")(x)
        assert step not in (0, 1) or library.guard_reset(memory, y.ctypes) == (step == 0)
        statuses.append(library.guard_step(memory, y.ctypes, np.full(1, 0.5).ctypes, u.ctypes))
        pending.append(u[0])
        x = moved(x, [pending.pop(0)])
        assert x[0] <= 1
    assert statuses[:3] == [Status.PASSED, Status.UNPROVED, Status.UNPROVED]
    assert Status.SURPRISED not in statuses and max(statuses[6:]) <= Status.FELL_BACK
