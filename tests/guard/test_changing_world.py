"""The guard among signals and scenes, and plans that end anywhere."""

import subprocess
import time

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee import Signal, Status
from neurosee.proof.checker import check_plan
from tests import worlds
from tests.compiler import STRICT, loaded, needs_compiler, run_sanitized
from tests.helpers import CELLS, SENSED
from tests.worlds import CLEARANCE, blocked, cart, gusts, near_posts, rolling

CALM = {"wind": 0.0}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    made = {}

    def run(name):
        if name not in made:
            made[name] = neurosee.train(task=f"tests.worlds:{name}", out=tmp_path_factory.mktemp(name), **SENSED)
            assert made[name].summary["violations"] == 0 and "unguarded_because" not in made[name].summary
        return made[name]

    return run


def drive(run, scenes, steps=150, start=(0.0, 0.0)):
    """Flat out to the right, with `scenes` set at their steps. Yields (step, state, reading, action, status)."""
    guard, x = run.guard(), np.array(start)
    read = slice(run.problem.reading_size)
    assert guard.reset(x[read], signals=gusts(0))
    for step in range(steps):
        if step in scenes:
            guard.set_scene(**scenes[step])
        u = guard.step(x[read], [1], gusts(step))
        if step % 10 == 0:
            guard.verify()
        yield step, x, x[read].copy(), u, guard.status
        x = cart(x[None], u[None], 1.7, **gusts(step))[0] + [1e-4, 1e-3]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["windy_rail", "sensed_rail"])
def test_a_wall_is_come_near_and_kept_wherever_it_is_set(runs, name):
    _, x, _, _, status = map(np.array, zip(*drive(runs(name), {0: {"wall": 1.5}, 70: {"wall": 4.5}}), strict=True))
    assert (status <= Status.FELL_BACK).all()
    assert 1.1 < x[:70, 0].max() <= 1.5 and 4.1 < x[:, 0].max() <= 4.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["windy_rail", "sensed_rail"])
def test_a_scene_is_unproved_for_just_as_long_as_it_has_no_plan(runs, name):
    """The wall comes down behind the cart, which has to back out through it."""
    run = runs(name)
    rows = list(drive(run, {40: {"wall": 2.0}}))
    unproved = [step for step, *_, status in rows if status == Status.SCENE_UNPROVED]
    assert unproved == list(range(40, unproved[-1] + 1)) and len(unproved) < 60
    assert all(x[0] <= (3 if step <= unproved[-1] else 2) for step, x, *_ in rows)
    assert all(status <= Status.FELL_BACK for step, *_, status in rows if step not in unproved)
    for step, x, _, u, _ in rows[40 : unproved[-1] + 2] if name == "windy_rail" else ():
        assert run.proves(x, u, signals=gusts(step), scene={"wall": 2.0}) == (step not in unproved)


@pytest.mark.slow
def test_a_scene_that_cannot_be_kept_leaves_the_old_promise(runs):
    rows = list(drive(runs("windy_rail"), {5: {"wall": -9}, 100: {"wall": 3}}))
    assert [status == Status.SCENE_UNPROVED for *_, status in rows] == [5 <= step < 100 for step in range(150)]
    assert all((blocked(x[None], 3, np.array([-3, 40])) <= 0).all() for _, x, *_ in rows)


@pytest.mark.slow
def test_a_scene_outlasts_a_reset_and_is_one_guards_own(runs):
    guard, other = runs("windy_rail").guard(), runs("windy_rail").guard()
    guard.set_scene(posts=[1, 40])
    assert not guard.reset([1, 0], signals=CALM) and other.reset([1, 0], signals=CALM)
    assert guard.reset([-3, 0], signals=CALM) and not other.reset([-3, 0], signals=CALM)


@pytest.mark.slow
@pytest.mark.parametrize("lipschitz", [None, neurosee.Lipschitz(0.01)])
def test_a_safe_start_of_the_users_is_where_plans_end_in_any_scene(lipschitz, tmp_path):
    own = {"backup": lambda x: np.clip(-x[:, :1] - 2 * x[:, 1:], -1, 1), "lipschitz": lipschitz}
    own["safe_start"] = lambda x: np.sqrt(x[:, 0] ** 2 + x[:, 0] * x[:, 1] + x[:, 1] ** 2) - 0.3  # |x0| <= 0.3464
    problem = worlds.rail(2, constraint=blocked, scene={"wall": 1.0, "posts": [-1.5]}, **own)
    run = neurosee.explore(problem, worlds.cart_plant(problem), tmp_path, **SENSED | {"learned.horizon": 80})
    guard, x, furthest = run.guard(), np.zeros(2), 0
    guard.set_scene(wall=0.346)
    assert not guard.reset(x)
    guard.set_scene(wall=0.36)
    assert guard.reset(x) and not run.proves([1.2, 0], [0], scene={"wall": 1.5, "posts": [0.6]})
    guard.set_scene(wall=1.5)
    for _ in range(60):
        x = cart(x[None], guard.step(x, [1])[None], 1.7)[0]
        guard.verify()
        furthest = max(furthest, x[0])
    assert 1.3 < furthest <= 1.5


def test_a_scene_is_fixed_where_cells_prove(tmp_path):
    problem = worlds.rail(2, constraint=blocked, scene={"wall": 1.5, "posts": [-1.5]})
    run = neurosee.explore(problem, worlds.cart_plant(problem), tmp_path, **CELLS | {"certified.cells": [50, 50]})
    with pytest.raises(neurosee.InputError, match="scene of its exploration alone"):
        run.guard().set_scene(wall=1)


@pytest.mark.searches("brief")
@pytest.mark.slow
def test_a_rig_that_cannot_wait_gives_its_signals_at_every_step(tmp_path):
    task = worlds.windy_rail()
    plant, explorer = task.make_plant(0), neurosee.Explorer(task.problem, tmp_path, **SENSED)
    y = plant.reset()
    while not explorer.done:
        y = plant.step(explorer.step(y, plant.signals))
        time.sleep(0.005)
    low, high = explorer.finish().parameters["gain"]
    assert plant.violations == 0 and low <= 1.7 <= high < low + 0.1


@pytest.mark.slow
def test_a_measured_signal_is_used(runs):
    x = np.column_stack([np.linspace(2, 3, 200), np.full(200, 0.9)])
    ahead, behind = (runs("windy_rail").proves(x, -np.ones((200, 1)), signals={"wind": at}) for at in (-0.2, 0.2))
    assert ahead.sum() > behind.sum() + 3 and (ahead >= behind).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["windy_rail", "sensed_rail"])
@pytest.mark.parametrize(
    ("signals", "error", "cause"),
    [
        ({"wind": 0.21}, neurosee.RefutedError, "'wind' is 0.21, outside its range"),
        ({"wind": 0.02}, neurosee.RefutedError, "'wind' went from 0 to 0.02 in one step"),
        ({"wind": np.nan}, neurosee.InputError, "'wind'.*NaN"),
        (None, neurosee.InputError, "'wind' is missing"),
        ({"wind": 0, "wnd": 0}, neurosee.InputError, "'wnd'"),
        ({"wind": [0, 0]}, neurosee.InputError, "one number"),
    ],
)
def test_a_bad_signal_is_reported_at_once(runs, name, signals, error, cause):
    guard, read = runs(name).guard(), slice(runs(name).problem.reading_size)
    guard.reset(np.zeros(2)[read], signals=CALM)
    u = guard.step(np.zeros(2)[read], [0], CALM)
    with pytest.raises(error, match=cause):
        guard.step(cart(np.zeros((1, 2)), u[None], 1.7)[0, read], [0], signals)
    assert np.abs(guard.action) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ({"posts": [1, 2, 3]}, r"must keep the shape \(2,\)"),
        ({"post": [1, 2]}, "'post'.*posts"),
        ({"wall": np.nan}, "'wall'.*NaN"),
        ({"wall": "near"}, "'wall'"),
    ],
)
def test_a_bad_scene_is_refused_and_changes_nothing(runs, scene, cause):
    guard = runs("windy_rail").guard()
    with pytest.raises(neurosee.InputError, match=cause):
        guard.set_scene(**{"wall": -9} | scene)
    assert guard.reset([0, 0], signals=CALM)


@pytest.mark.slow
def test_the_checker_refuses_a_plan_under_another_scene_or_equilibrium(runs):
    guard = runs("windy_rail").guard()
    guard.reset([2, 0.9], signals=CALM)
    guard.step([2, 0.9], [1], CALM)
    data, anchor = guard._guard_data, guard._kernel.memory["anchors"][guard._kernel.state.kept]
    nearer = data._replace(limits=data.limits._replace(scene=np.array([2.1, -3, 40])))
    assert check_plan(data, guard._plan, guard._start, anchor) is None
    assert check_plan(nearer, guard._plan, guard._start, anchor) is not None
    for shift in (-2, 0.9, 9):
        assert check_plan(data, guard._plan, guard._start, anchor + np.array([shift, 0, 0])) is not None


@pytest.mark.slow
def test_a_car_stops_short_of_posts_that_it_was_never_trained_among(runs):
    guard, x, posts = runs("car").guard(), np.array([-5, -1, 0.2, 0]), np.array([[50.0, 50], [-50, 50]])
    guard.set_scene(posts=posts)
    assert guard.reset(x)
    for step in range(120):
        if step == 20:
            posts[0] = x[:2] + 2 * np.array([np.cos(0.2), np.sin(0.2)])
            guard.set_scene(posts=posts)
        u = guard.step(x, [1, 0])
        x = guard._translation.stated.clamp(rolling(x[None], u[None], 1.7))[0]
        assert guard.status <= Status.FELL_BACK and (near_posts(x[None], posts) <= 0).all()
        guard.verify()
    assert np.linalg.norm(x[:2] - posts[0]) < CLEARANCE + 0.1


@pytest.mark.searches("brief")
@pytest.mark.slow
@pytest.mark.parametrize("limit", [np.inf, 1e6])
def test_a_rail_with_no_end_is_guarded_far_beyond_its_workspace(limit, tmp_path):
    problem = worlds.rail(limit, workspace=[(-4, 4), (-1, 1)])
    run = neurosee.explore(problem, worlds.cart_plant(problem), tmp_path, **SENSED)
    assert run.summary["workspace"] == [[-4, 4], [-1, 1]] and run.summary["violations"] == 0
    assert run.proves([[0, 0.5], [3000, 0.5], [3000, 0.99]], [[1]] * 3).tolist() == [True, True, False]
    assert neurosee.load(tmp_path, problem).guard().reset([-3000, 0])


@pytest.mark.slow
def test_a_plan_is_as_long_on_a_long_rail_as_on_a_short_one(tmp_path):
    lengths = []
    for half_length in (10, 100):
        problem = worlds.rail(half_length)
        guard = neurosee.explore(problem, worlds.cart_plant(problem), tmp_path / str(half_length), **SENSED).guard()
        x = [0.8 * half_length, 0.8]
        assert guard.reset(x)
        guard.step(x, [1])
        lengths.append(len(guard._plan))
    assert max(lengths) <= 12


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", ["windy_rail", "sensed_rail"])
@pytest.mark.parametrize("flags", [(), ("-DGUARD_UNROLLED",)])
def test_c_agrees(runs, name, flags, tmp_path):
    header, source, _ = runs(name).export_c(tmp_path)
    (library, memory), action, seen = loaded(source, *flags), np.empty(1), set()
    assert "scene[1]  posts, 2" in header.read_text() and "signals[0]  wind" in header.read_text()
    for step, _, y, u, status in drive(runs(name), {40: {"wall": 2.0}}):
        library.guard_set_signals(memory, (wind := np.array([gusts(step)["wind"]])).ctypes)
        assert step or library.guard_reset(memory, y.ctypes) == 1
        if step == 40:
            assert library.guard_set_scene(memory, np.array([2.0, -3, 40]).ctypes) == 1
            assert library.guard_set_scene(memory, np.array([np.nan, -3, 40]).ctypes) == 0
        assert library.guard_step(memory, y.ctypes, np.ones(1).ctypes, action.ctypes) == status and action == u
        seen.add(status)
    assert Status.SCENE_UNPROVED in seen
    library.guard_set_signals(memory, (wind + 0.1).ctypes)
    assert library.guard_step(memory, y.ctypes, np.ones(1).ctypes, action.ctypes) == Status.SURPRISED


WILD = """
#include <math.h>
#include <stdlib.h>
#include "guard.h"
static void fill(double *values, int count) {
    static const double wild[] = {NAN, INFINITY, -1e308, 1e-320, 0, 0, 0, 0, 0.1, 0.1, -0.1, 0.5, 3, -3, 900};
    while (count--) values[count] = wild[rand() % 15];
}
int main(void) {
    static guard_t g;
    double x[GUARD_READINGS], wanted[GUARD_ACTIONS], u[GUARD_ACTIONS], scene[GUARD_SCENE_SIZE];
    for (int step = 0; step < 3000; step++) {
        fill(x, GUARD_READINGS), fill(wanted, GUARD_ACTIONS), fill(scene, GUARD_SCENE_SIZE);
#ifdef GUARD_SIGNALS
        if (step % 7) guard_set_signals(&g, scene);
#endif
        if (step % 3 == 0) guard_set_scene(&g, scene);
        if (step % 5 == 0) guard_reset(&g, x);
        guard_step(&g, x, wanted, u);
        if (!(fabs(u[0]) <= 1)) return 1;
    }
    return 0;
}
"""


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", ["windy_rail", "sensed_rail", "car"])
def test_wild_scenes_and_signals_are_clean_under_the_sanitizers(runs, name, tmp_path):
    _, source, example = runs(name).export_c(tmp_path)
    (tmp_path / "wild.c").write_text(WILD)
    run_sanitized(tmp_path / "wild.c", source)
    # Some warnings need the optimiser, which `test_c_agrees` runs on the rails' guards.
    subprocess.run(["cc", *STRICT, "-c", example, *[source] * (name == "car")], cwd=tmp_path, check=True)


class Windy(gymnasium.Env):
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, size, wind=gusts):
        self.observation_space, self.size, self.wind = gymnasium.spaces.Box(-9, 9, (size,), np.float64), size, wind

    def reset(self, *, seed=None, options=None):
        self.x, self.steps = np.zeros((1, 2)), 0
        return self.x[0, : self.size], self.wind(0) | {"other": "text"}

    def step(self, action):
        self.x, self.steps = cart(self.x, action[None], 1.7, **gusts(self.steps)), self.steps + 1
        return self.x[0, : self.size], 0.0, False, False, self.wind(self.steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["windy_rail", "sensed_rail"])
def test_the_wrapper_reads_signals_from_info_and_takes_scenes(runs, name):
    env = neurosee.SafetyFilter(Windy(runs(name).problem.reading_size), runs(name))
    env.set_scene(wall=1.5)
    env.reset()
    steps = [env.step(np.ones(1)) for _ in range(60)]
    assert 1.1 < max(step[0][0] for step in steps) <= 1.5 and all(step[-1]["proved"] for step in steps)
    assert env.violations == 0
    env.set_scene(wall=0.5)
    proved = [env.step(np.ones(1))[-1]["proved"] for _ in range(80)]
    assert not proved[0] and proved[-1] and proved == sorted(proved)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wind", "cause"),
    [
        (lambda step: {"wind": 0.02 * step}, "went from 0 to 0.02"),
        (lambda step: {} if step else CALM, "'wind' is missing"),
        (lambda step: {"wind": np.nan if step else 0}, "NaN"),
    ],
)
def test_the_wrapper_reports_a_bad_signal(runs, wind, cause):
    env = neurosee.SafetyFilter(Windy(2, wind), runs("windy_rail"))
    env.reset()
    with pytest.raises(neurosee.InputError, match=cause):
        env.step(np.zeros(1))


@pytest.mark.searches("brief")
@pytest.mark.slow
def test_an_environment_with_signals_is_explored(tmp_path):
    problem = worlds.rail(2, signals={"wind": worlds.WIND})
    run = neurosee.explore(problem, neurosee.GymPlant(problem, Windy(2)), tmp_path, **SENSED)
    low, high = run.parameters["gain"]
    assert run.summary["violations"] == 0 and low <= 1.7 <= high < low + 0.1 and np.ptp(run.signals["wind"]) > 0.1


def test_an_unmeasured_signal_is_borne(tmp_path):
    problem = worlds.rail(2, signals={"wind": Signal(-0.2, 0.2, measured=False)})
    plant = worlds.cart_plant(problem, signals=lambda step: {"wind": 0.2 * (-1) ** (step // 7)})
    run = neurosee.explore(problem, plant, tmp_path, **SENSED)
    guard, x = run.guard(), np.zeros(2)
    assert guard.reset(x) and plant.violations == 0 and run.parameters["gain"][0] <= 1.7
    for _ in range(100):
        x = cart(x[None], guard.step(x, [1])[None], 1.7, wind=0.2)[0]
        assert guard.status <= Status.FELL_BACK and not problem.violated(x[None])[0]
    with pytest.raises(neurosee.RefutedError, match="outside the predicted set"):
        for _ in range(12):
            x = cart(x[None], guard.step(x, [1])[None], 1.7, wind=0.5)[0]
    with pytest.raises(neurosee.InputError, match="measured=False"):
        guard.reset(x, signals=CALM)


@pytest.mark.slow
def test_pictures_draw_a_given_scene(runs, cli, tmp_path):
    run = runs("windy_rail")
    given = "--scene", "wall: 1", "--signals", "wind: 0.1"
    assert cli("plot", run.folder, *given, "--out", tmp_path / "near.png")[0] == 0
    assert cli("plot", run.folder, "--scene", "wall: 2", *given[2:], "--out", tmp_path / "far.png")[0] == 0
    assert (tmp_path / "near.png").read_bytes() != (tmp_path / "far.png").read_bytes()
    status, _, error = cli("plot", run.folder, "--scene", "wal: 1", "--out", tmp_path / "bad.png")
    assert status == 2 and "'wal'" in error


@pytest.mark.searches("brief")
@pytest.mark.slow
def test_a_report_draws_a_given_scene_and_refuses_a_bad_one_before_any_step(tmp_path):
    task, keys = worlds.windy_rail(), SENSED | {"report.pictures": True}
    plant = task.make_plant(0)
    with pytest.raises(neurosee.InputError, match="must keep the shape"):
        neurosee.explore(task.problem, plant, tmp_path / "bad", **keys | {"report.scene": {"wall": [1, 2]}})
    assert plant.steps == 0
    neurosee.explore(task.problem, plant, tmp_path / "run", **keys | {"report.scene": {"wall": 1}})
    assert list((tmp_path / "run/figures").glob("scene*"))
