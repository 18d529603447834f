"""What the guard and the estimate claim at their edges: beyond the workspace, at seams, and after a reset."""

import functools
import tempfile

import numpy as np
import pytest

import neurosee
from neurosee import Guard, Ode, ParametricPrior, Problem, Sensor, Status
from neurosee.guard.kernel import Kernel
from neurosee.guard.series import ends_along
from neurosee.proof.estimator import estimator_of
from neurosee.synthesis.bad_readings.bridges import assumed
from neurosee.synthesis.identification import narrowed_by_readings
from neurosee.system.lowering import lowered
from neurosee.system.readings import Readings
from neurosee.system.transitions import Transitions
from tests.compiler import loaded, needs_compiler
from tests.guard.carts import KINDS, guard_data, reader
from tests.guard.test_budget import least_of
from tests.helpers import SILENT

ANYWHERE, TURN = (-np.inf, np.inf), 2 * np.pi
QUICK = SILENT | {"report.samples": 200, "learned": {"rounds": 1, "sweeps": 1, "updates": 30}}


def series(step, start, actions):
    states = [np.array(start, float)]
    for action in actions:
        states.append(step(states[-1][None], np.atleast_2d(action))[0])
    return np.array(states)


def readings_of(y, u):
    return Readings(y, np.vstack([u, u[:1]]), np.arange(len(y)) > 0)


def holds(ends, x):
    return bool(((ends[0] <= x) & (x <= ends[1])).all())


def from_log(problem, log):
    with tempfile.TemporaryDirectory() as folder:
        return neurosee.explore(problem, None, folder, log=log, **QUICK)


def wheel(x, u, radius):
    return x + np.stack([0.1 * radius * x[:, 1], 0.2 * u[:, 0]], 1)


def fast_wheel(speeds, **more):
    """Only the position is read, and the workspace ends at a speed of 0.5."""
    prior = ParametricPrior(wheel, {"radius": (0.9, 1.3)}, half_width=[1e-4, 2e-3])
    limits = {"state_limits": [(-1, 1), speeds], "workspace": [(-1, 1), (-0.5, 0.5)], "action_limits": [(-1, 1)]}
    return Problem(prior=prior, sensor=Sensor([0], noise=5e-4), **limits, **more)


@pytest.mark.parametrize(("speeds", "widest"), [((-2, 2), 0.1), (ANYWHERE, 0.41), ((-0.5, np.inf), 0.41)])
def test_a_log_whose_hidden_speed_is_beyond_the_workspace_keeps_the_true_radius(speeds, widest):
    u = np.array([0, 0, 0, 1, 1, 0, -1, -1, -1, -1, 0.0])[:, None]
    x, system = series(lambda x, u: wheel(x, u, 1.0), [-0.3, 0.6], u), lowered(fast_wheel(speeds))
    low, high = narrowed_by_readings(system, readings_of(x[:, :1], u)).prior.parameters["radius"]
    assert low <= 1 <= high < low + widest
    assert holds(ends_along(system, readings_of(x[:, :1], u)).transpose(1, 0, 2), x)


@pytest.mark.searches("brief")
@pytest.mark.slow
def test_proved_steps_teach_though_a_hidden_speed_has_no_limit(tmp_path):
    problem = fast_wheel(ANYWHERE, initial=[(-0.1, 0.1), (-0.01, 0.01)])
    plant = neurosee.SimulatedPlant(problem, lambda x, u: wheel(x, u, 1.0), start=[0, 0])
    u = np.zeros(5)
    log = series(lambda x, u: wheel(x, u, 1.0), [-0.3, 0.6], u)[:, 0], u
    run = neurosee.explore(problem, plant, tmp_path, log=log, **QUICK | {"learned": QUICK["learned"] | {"rounds": 2}})
    low, high = run.parameters["radius"]
    assert low <= 1 <= high < low + 0.1
    assert any("nothing shows or limits x1" in note for note in run.summary["log"]["notes"])


def test_steps_count_as_guarded_until_a_reading_of_their_stretch_is_lost():
    y, follows = np.zeros((10, 1)), ~np.isin(np.arange(10), [0, 3, 7])
    readings = Readings(y, y, follows, follows & (np.arange(10) > 2))
    assert np.flatnonzero(readings.without(np.arange(10) == 4, 1).guarded).tolist() == [4, 8, 9]
    assert np.flatnonzero(readings.without(np.isin(np.arange(10), [4, 8]), 1).guarded).tolist() == [4, 8]


def test_nothing_is_learned_from_a_saturating_state_beyond_the_workspace():
    problem = fast_wheel((-2, 2), clamped=[1]).replace(sensor=None)
    x, u = np.array([[0, 0.5], [0, 0.6], [0, -2]]), np.zeros((3, 1))
    assert assumed(lowered(problem), Transitions(x, u, wheel(x, u, 1.0))).tolist() == [True, False, False]


def test_a_fit_refuses_a_log_that_shows_a_hidden_speed_beyond_the_workspace(tmp_path, cli):
    u = np.array([0, 0, 1, 1, 1, 0, -1, -1, -1, -1, 0.0])
    y = series(lambda x, u: wheel(x, u, 1.0), [-0.6, 0.6], u)[:-1, 0]
    np.savetxt(tmp_path / "log.csv", np.column_stack([y, u]), delimiter=",", header="y,u", comments="")
    names = "--reading", "y", "--action", "u", "--interval", "0.1", "--model", f"{__name__}:UNLIMITED"
    status, *said = cli("fit", tmp_path / "log.csv", *names, "--out", tmp_path / "prior")
    assert status and "`workspace` that holds the logs" in "".join(said)


UNLIMITED = fast_wheel(ANYWHERE)
SPRING = Ode(lambda x, u, mass: np.stack([x[:, 1], 3 * u[:, 0] / mass - 1.5 * np.sin(x[:, 0])], 1), dt=0.05)


def swing(x, u):
    return SPRING(x, u, mass=1.0)


@functools.cache
def spring_run(sensed):
    """Its position has no limit, and the model reads it."""
    more = {"sensor": Sensor([0], noise=5e-4), "initial": [ANYWHERE, (-0.01, 0.01)]} if sensed else {}
    prior = ParametricPrior(SPRING, {"mass": (0.9, 1.1)}, half_width=[1e-4, 1e-3])
    limits = {"state_limits": [ANYWHERE, (-2, 2)], "workspace": [(-1, 1), (-2, 2)], "action_limits": [(-1, 1)]}
    x = series(swing, [0, 0], u := np.repeat([1.0, -1.0], 3)[:, None])
    return from_log(Problem(prior=prior, **limits, **more), (x[:, 0], u) if sensed else (x[:-1], u, x[1:]))


def homeward(start, steps=70):
    """The states and actions of a way into the workspace."""
    x, u = [np.array([start, 0.0])], []
    for _ in range(steps):
        u.append(np.clip([-0.7 * x[-1][0] - x[-1][1]], -1, 1))
        x.append(swing(x[-1][None], u[-1][None])[0])
    return np.array(x), np.array(u)


@pytest.mark.parametrize("sensed", [True, False])
@pytest.mark.parametrize("start", [1.05, 3.0, -40.0])
def test_beyond_the_workspace_the_estimate_holds_the_state_and_nothing_is_proved(sensed, start):
    guard, x = spring_run(sensed).guard(), np.array([start, 0.0])
    assert not guard.reset(x[: 2 - sensed])
    for step in range(8):
        u = guard.step(x[: 2 - sensed] * (np.nan if step == 4 else 1), [0.0])
        assert holds(guard.estimate, x)
        assert abs(x[0]) <= 1 or guard.status in (Status.UNPROVED, Status.NO_READING)
        x = swing(x[None], u[None])[0]


def test_a_series_from_beyond_the_workspace_is_held_and_is_tight_once_it_is_back():
    x, u = homeward(2.0)
    low, high = spring_run(True).estimate(x[:, 0], u)
    assert holds((low, high), x)
    assert (high - low)[5, 1] >= 4 and (high - low)[-1, 1] < 0.1


@pytest.mark.slow
@needs_compiler
def test_the_c_too_proves_again_once_the_plant_is_back_in_the_workspace(tmp_path):
    run, x, action, ends, statuses = spring_run(True), np.array([1.2, 0.0]), np.empty(1), np.empty((2, 2)), []
    (library, memory), guard = loaded(run.export_c(tmp_path)[1]), run.guard()
    assert not guard.reset(x[:1]) and not library.guard_reset(memory, x.ctypes)
    for _ in range(60):
        u = guard.step(x[:1], wanted := np.zeros(1))
        statuses.append(library.guard_step(memory, x.ctypes, wanted.ctypes, action.ctypes))
        library.guard_estimate(memory, ends[0].ctypes, ends[1].ctypes)
        assert statuses[-1] == guard.status and np.array_equal(ends, guard.estimate) and holds(ends, x)
        x = swing(x[None], u[None])[0]
    assert statuses[0] == Status.UNPROVED and statuses[-1] <= Status.FELL_BACK


@pytest.mark.parametrize("angles", [2, 3])
@pytest.mark.parametrize("cam", [0, 1])
@pytest.mark.parametrize("lost", [False, True])
def test_the_estimate_holds_with_several_angles_at_their_seams(angles, cam, lost):
    """A cam just past one seam kicks a speed, and a reading that is no state's own jumps there."""

    def model(x, u, gain):
        kick = np.interp(x[:, cam], [0, 0.008, 0.1, TURN], [0, 0.3, 0, 0])
        return x + np.stack([0 * kick] * angles + [gain * u[:, 0] + kick], 1)

    def reads(x):
        return np.concatenate([x[:, :angles], 0.01 * x[:, cam : cam + 1] + 0.01 * x[:, angles:]], 1)

    problem = Problem(
        state_limits=[(0, TURN)] * angles + [(-1, 1)],
        action_limits=[(-1, 1)],
        angles=range(angles),
        prior=ParametricPrior(model, {"gain": (0.19, 0.21)}, half_width=1e-4),
        sensor=Sensor(reads, noise=0.01),
        initial=[ANYWHERE] * angles + [(-0.01, 0.01)],
    )
    x = series(lambda x, u: model(x, u, 0.2), [0.008] * angles + [0], u := np.zeros((3, 1)))
    y = reads(x)
    y[:, :angles] = TURN - 0.001
    y[1] *= np.nan if lost else 1
    system = lowered(problem)
    ends = ends_along(system, readings_of(y, u), system.initial)
    assert len(ends) == len(x) and holds(ends[:, :, -1].T, x[:, -1])


def test_a_reading_is_narrowed_by_while_two_other_angles_are_at_their_seams():
    prior = ParametricPrior(lambda x, u, gain: x + gain * u, {"gain": (0.19, 0.21)}, half_width=1e-4)
    limits = {"state_limits": [(0, TURN), (0, TURN), (-1, 1)], "action_limits": [(-1, 1)], "angles": [0, 1]}
    system = lowered(Problem(prior=prior, sensor=Sensor(range(3), noise=0.01), **limits))
    kernel, y = Kernel(estimator_of(system)), np.zeros((3, 3))
    kernel.estimates(y, y[:, :1], *[np.arange(3) > 0] * 2)
    assert np.abs(kernel.estimate).sum(1)[2] < 0.011


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_at_the_reading_of_a_reset_keeps_its_plan_with_no_work_left_to_find_it_again(kind):
    guard, begun = Guard(guard_data(kind), budget=1e9), 0
    for x in np.random.default_rng(0).uniform([-0.5, -2], [0.5, 2], (40, 2)):
        guard._kernel._arrays["SEARCH_BUDGET"][:] = 1e9
        if guard.reset(y := reader(kind)(x)):
            guard._kernel._arrays["SEARCH_BUDGET"][:] = 0
            guard.step(y, [1.0])
            assert guard.status == Status.FELL_BACK
            begun += 1
    assert begun > 20


@pytest.mark.slow
def test_so_it_does_under_a_budget_where_a_new_scene_makes_the_same_search_dearer_the_second_time():
    problem = Problem(
        state_limits=[(-10, 10), (-2, 2)],
        action_limits=[(-1, 1)],
        prior=ParametricPrior(wheel, {"radius": (0.99, 1.01)}, half_width=[1e-4, 1e-3]),
        constraint=lambda x, posts: 0.05 - np.abs(x[:, :1] - posts),
        scene={"posts": np.linspace(7, 7.2, 40)},
    )
    x = series(lambda x, u: wheel(x, u, 1.0), [0, 0], u := np.ones((2, 1)))
    run, begun = from_log(problem, (x[:-1], u, x[1:])), 0
    for budget in least_of(run.guard) * np.geomspace(1, 4, 12):
        (guard := run.guard(budget=budget)).set_scene(posts=np.linspace(6, 6.2, 40))
        for state in filter(guard.reset, np.random.default_rng(0).uniform([2, 0], [5.9, 2], (200, 2))):
            guard.step(state, [1.0])
            assert guard.status <= Status.FELL_BACK
            begun += 1
    assert begun > 100


@pytest.mark.slow
def test_a_given_terminal_set_that_its_backup_overshoots_takes_no_new_scene():
    """From its corner the backup goes on to 0.3, so a wall at 0.25 would be hit although the set is clear of it."""
    problem = Problem(
        state_limits=[(-2, 2), (-1, 1)],
        action_limits=[(-1, 1)],
        prior=ParametricPrior(wheel, {"radius": (0.99, 1.01)}, half_width=[1e-4, 1e-3]),
        constraint=lambda x, wall: x[:, 0] - wall,
        scene={"wall": 1.5},
        safe_start=lambda x: np.maximum(np.abs(x[:, 0]) - 0.2, np.abs(x[:, 1]) - 0.5),
        backup=lambda x: np.clip(-x[:, :1] - x[:, 1:], -1, 1),
    )
    x, u = np.zeros((1, 2)), np.ones((1, 1))
    guard = from_log(problem, (x, u, wheel(x, u, 1.0))).guard()
    assert guard.reset([0.2, 0.5])
    with pytest.raises(neurosee.InputError, match="proved for the scene of its exploration alone"):
        guard.set_scene(wall=0.25)
