"""The guard on a sensor's readings: its estimate, its proofs, its checker and its C."""

import numpy as np
import pytest

import neurosee
from neurosee import Status
from neurosee.proof.checker import check_plan
from tests.compiler import loaded, needs_compiler, survives_wild_input
from tests.helpers import SENSED
from tests.systems import Rig, encoder_cart, windy_cart


def at_the_bounds(seed):
    """The cart, with its model's error and its disturbance at their bounds for long stretches."""
    rng, side = np.random.default_rng(seed), np.ones(2)

    def dynamics(x, u):
        side[rng.random(2) < 0.1] *= -1
        return windy_cart().dynamics(x, u) + side * [1e-3, 0.011]

    return dynamics


def driven(guard, rig, steps=150):
    """Yields (reading, wanted, action) under full throttle, and asserts that the estimate holds the state."""
    guard.reset(y := rig.reset())
    for step in range(steps):
        u = guard.step(y, wanted := np.array([1.0 if step // 25 % 2 else -1.0]))
        low, high = guard.estimate
        assert (low <= rig.states[-1]).all() and (rig.states[-1] <= high).all()
        yield y, wanted, u
        y = rig.step(u)


@pytest.mark.parametrize("seed", range(3))
def test_it_holds_against_errors_at_their_bounds_and_the_checker_agrees(sensed, seed):
    guard, rig = sensed.guard(), Rig(sensed.problem, seed, at_the_bounds(seed))
    for step, _ in enumerate(driven(guard, rig)):
        assert guard.status <= Status.FELL_BACK
        if step % 10 == 0:
            guard.verify()
    assert rig.violations == 0 and np.ptp(np.array(rig.states)[:, 0]) > 1.7
    assert np.ptp(guard.estimate, axis=0)[1] < 0.15


def test_the_kept_plan_and_then_the_backup_are_safe_for_ever(sensed):
    walls = sensed._guard_data.limits.wall_high.copy()
    guard = neurosee.Guard(sensed._guard_data._replace(limits=sensed._guard_data.limits._replace(wall_high=walls)))
    rig, statuses = Rig(sensed.problem, 0, at_the_bounds(0)), []
    for step, _ in enumerate(driven(guard, rig, 300)):
        statuses.append(guard.status)
        walls[:] = walls if step < 5 else -9  # nothing new can be proved
    assert set(statuses[6:]) == {Status.FELL_BACK} and rig.violations == 0


def test_a_lost_reading_widens_the_estimate_and_the_status_says_when_nothing_is_proved(sensed):
    guard, rig, widths = sensed.guard(), Rig(sensed.problem), []
    guard.reset(y := rig.reset())
    for _ in range(10):
        y = rig.step(guard.step(y, [0.0]))
    while guard.status != Status.NO_READING:
        assert guard.status <= Status.FELL_BACK and len(widths) < 200
        y = rig.step(guard.step([np.nan], [0.0]))
        widths.append(np.ptp(guard.estimate, axis=0)[0])
    assert len(widths) > 3 and (np.diff(widths) > 0).all()
    for _ in range(4):
        y = rig.step(guard.step(y, [0.0]))
    assert guard.status == Status.PASSED and rig.violations == 0


def test_readings_that_no_state_could_give_are_reported_at_the_third(sensed):
    guard = sensed.guard()
    guard.reset([0.5])
    for reading in (0.5, 0.5, 0.7, 0.7):
        guard.step([reading], [0.0])
    assert guard.bad_readings == 2
    with pytest.raises(neurosee.RefutedError, match=r"outside the predicted set, in which x0 reads from 0\.4"):
        guard.step([0.7], [0.0])
    assert guard.status == Status.SURPRISED and abs(guard.action[0]) <= 1


def test_bad_readings_get_their_cause(sensed):
    with pytest.raises(neurosee.InputError, match=r"y must have shape \(1,\), got \(2,\)"):
        sensed.guard().reset([0.5, 0])
    with pytest.raises(neurosee.InputError, match=r"not begin within `initial`: there, x0 would read from 0\.39"):
        sensed.guard().reset([0.9])


def test_the_checker_refuses_what_does_not_hold_through_the_sensor(sensed):
    guard, data = sensed.guard(), sensed._guard_data
    plan, start = next(
        (guard._plan.copy(), guard._start) for _ in driven(guard, Rig(sensed.problem)) if len(guard._plan) > 4
    )
    assert check_plan(data, plan, start) is None
    assert "outside the safe start" in check_plan(data, plan[:2], start)
    assert check_plan(data, plan, start * np.append(1, np.full(start.shape[1] - 1, 30)))
    assert check_plan(data._replace(sensing=data.sensing._replace(error=100 * data.sensing.error)), plan, start)
    assert check_plan(
        data._replace(policies=data.policies._replace(corrections=-data.policies.corrections)), plan, start
    )


def test_pairs_are_proved_with_the_error_at_which_the_estimate_settles(sensed):
    half = sensed.summary["estimate_error"][0]
    x = [[1.5 - 0.3 * half, -0.3], [1.3, -0.3], [1.4, 1.5]]
    assert 0 < half < 0.01 and sensed.proves(x, [[0.0]] * 3).tolist() == [False, True, False]


def test_a_series_is_estimated_as_tightly_as_by_the_guard(sensed):
    guard, rig = sensed.guard(), Rig(sensed.problem, 1, at_the_bounds(1), lost=0.1)
    y, u, widths = zip(*((y, u, np.ptp(guard.estimate, axis=0)) for y, _, u in driven(guard, rig, 60)), strict=True)
    (low, high), states = sensed.estimate(y, u), rig.states[:-1]
    assert (low <= states).all() and (states <= high).all() and (high - low).mean() < 1.1 * np.mean(widths)
    with pytest.raises(neurosee.InputError, match="does not begin within `initial`"):
        sensed.estimate([0.9, 0.9], [0])
    with pytest.raises(neurosee.RefutedError, match=r"y\[2\]"):
        sensed.estimate([0.5, 0.5, 0.7], [0, 0])


def same_in_c(run, rig, folder, *flags):
    library, memory = loaded(run.export_c(folder)[1], *flags)
    guard, action, (low, high) = run.guard(), np.empty(1), np.empty((2, 2))
    for step, (y, wanted, u) in enumerate(driven(guard, rig)):
        if step == 0:
            library.guard_reset(memory, y.ctypes)
        assert library.guard_step(memory, y.ctypes, wanted.ctypes, action.ctypes) == guard.status
        library.guard_estimate(memory, low.ctypes, high.ctypes)
        assert np.array_equal(action, u) and np.array_equal([low, high], guard.estimate)


@needs_compiler
@pytest.mark.parametrize("flags", [(), ("-DGUARD_UNROLLED",)])
def test_c_agrees(sensed, flags, tmp_path):
    same_in_c(sensed, Rig(sensed.problem, 2, at_the_bounds(2), lost=0.05), tmp_path, *flags)


@pytest.mark.slow
@needs_compiler
def test_wild_readings_are_clean_under_the_sanitizers(sensed, tmp_path):
    _, source, example = sensed.export_c(tmp_path)
    survives_wild_input(example, source, first="0.5 0")


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize(
    "changes",
    [
        {"delay": 1, "action_change": 1.0},
        {"pair_constraint": lambda x, u: x[:, 1] * u[:, 0] - 0.6},
        {"backup": lambda x: np.clip(0.5 - x[:, :1] - x[:, 1:], -1, 1)},
        {"action_limits": None, "actions": np.linspace(-1, 1, 11)},
        {"sensor": neurosee.Sensor(lambda x: np.hypot(x[:, :1] + 2, 1), noise=2e-3)},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_a_sensor_goes_with_the_other_limits(changes, tmp_path):
    problem = encoder_cart().problem.replace(**changes)
    explored, rig = Rig(problem, 0, at_the_bounds(0)), Rig(problem, 1, at_the_bounds(1))
    run = neurosee.explore(problem, explored, tmp_path / "run", **SENSED)
    same_in_c(run, rig, tmp_path / "c")
    assert explored.violations == rig.violations == 0 and "unguarded_because" not in run.summary
    assert np.ptp(np.array(rig.states)[:, 0]) > 0.5
