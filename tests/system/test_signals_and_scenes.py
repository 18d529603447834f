"""What is stated of signals, scenes, half-widths and open limits, and what is refused."""

import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Signal
from neurosee.errors import NoFeasibleZoneError, TooLargeError
from tests import worlds
from tests.helpers import SENSED
from tests.worlds import WIND, blocked, cart, cart_plant, gusts, rail

RANGES = {"gain": (1.6, 2.4)}


def walled(x, u, gain, wall):
    return cart(x, u, gain) + wall


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"signals": {"wnd": WIND}}, "no function takes the signal 'wnd'"),
        ({"signals": {"wind": (-1, 1)}}, "each name to a Signal"),
        ({"signals": {"gain": WIND}}, "both a signal and a parameter"),
        ({"scene": {"wall": 3}}, "no function takes the scene's 'wall'"),
        ({"scene": {"wall": 3, "posts": []}, "constraint": blocked}, "'posts' is empty"),
        ({"scene": {"wall": np.nan, "posts": [9]}, "constraint": blocked}, "'wall'.*NaN"),
        ({"scene": {"wall": 3}, "constraint": blocked}, "posts"),
        ({"scene": {"wall": 3}, "prior": ParametricPrior(walled, RANGES)}, "the model takes the scene's 'wall'"),
        ({"scene": {"wind": 3}, "signals": {"wind": WIND}}, "both a signal and a part of the scene"),
        (
            {"signals": {"wind": Signal(0, 1, measured=False)}, "constraint": lambda x, wind: x[:, 0] - 4 - wind},
            "'wind', which is not measured",
        ),
        ({"prior": ParametricPrior(cart, RANGES, lambda x, u: x)}, "half_width must be finite and zero or more"),
        ({"prior": ParametricPrior(cart, RANGES, lambda x, u: np.ones((len(x), 3)))}, "half_width must return shape"),
        ({"workspace": [(-6, 5), (-1, 1)]}, "within the limits"),
        ({"state_limits": [(-np.inf, np.inf), (-1, 1)], "angles": [0]}, "angle"),
    ],
)
def test_a_bad_problem_names_its_cause(changes, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        neurosee.check_problem(rail(**changes))


@pytest.mark.parametrize("arguments", [(1, 1), (0, np.inf), (0, 1, -1), (0, 1, np.nan), ([0, 0], [1, 1])])
def test_a_bad_signal_is_refused(arguments):
    with pytest.raises(neurosee.InputError, match="Signal"):
        Signal(*arguments)


def test_too_many_are_refused_quickly():
    with pytest.raises(TooLargeError, match="16 signals"):
        rail(signals={f"s{k}": WIND for k in range(17)})
    with pytest.raises(TooLargeError, match="8,192 numbers"):
        rail(scene={"wall": 3, "posts": np.ones(8192)}, constraint=blocked)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"half_width": 1e-3}, "half_width does not vanish there"),
        ({"disturbance": 1e-4}, "disturbance is not zero there"),
        ({"clamped": [], "state_limits": [(-6, 6), (-6, 6), (-np.pi, np.pi), (0.5, 1.5)]}, "A vehicle needs"),
    ],
)
def test_a_vehicle_that_cannot_stand_still_is_told_why(changes, cause):
    with pytest.raises(NoFeasibleZoneError, match=cause):
        neurosee.check_problem(worlds.car(**changes).problem)


def test_a_half_width_follows_the_pair_and_is_saved(tmp_path):
    problem = worlds.car().problem
    problem.prior.save(tmp_path)
    x, u = np.array([[0, 0, 0, 0], [0, 0, 0, 1.0]]), np.zeros((2, 2))
    for prior in (problem.prior, neurosee.load_prior(tmp_path)):
        low, high = prior.bounds(x, u)
        assert np.allclose((high - low) / 2, worlds.slip(x, u), atol=1e-9)


@pytest.mark.searches("brief")
@pytest.mark.parametrize(
    ("wind", "cause"),
    [
        (lambda step: {"wind": 0.05 * (step >= 9)}, "'wind' went from 0 to 0.05"),
        (lambda step: {"wind": 0.12 + 0.01 * step}, "'wind' is 0.21, outside its range"),
    ],
)
def test_exploration_turns_back_at_the_step_in_which_a_signal_breaks_its_bounds(wind, cause, tmp_path):
    problem = rail(2, signals={"wind": WIND})
    with pytest.raises(neurosee.RefutedError, match=cause):
        neurosee.explore(problem, plant := cart_plant(problem, signals=wind), tmp_path, **SENSED)
    assert 9 <= plant.steps < 20 and plant.violations == 0


def test_a_signal_that_is_not_declared_refutes_the_prior(tmp_path):
    plant = neurosee.SimulatedPlant(
        rail(2), lambda x, u, wind: cart(x, u, 1.7, wind), start=[0, 0], signals=lambda step: {"wind": 0.2 * (step > 9)}
    )
    with pytest.raises(neurosee.RefutedError, match="refuted"):
        neurosee.explore(plant.problem, plant, tmp_path, **SENSED)
    assert plant.violations == 0


@pytest.mark.searches("brief")
def test_a_half_width_that_varies_is_revised_by_a_constant(tmp_path):
    problem = rail(2, prior=ParametricPrior(cart, RANGES, lambda x, u: 1e-3 * np.abs(x)))
    plant = neurosee.SimulatedPlant(problem, lambda x, u: cart(x, u, 1.7) + [0, 0.002] * np.sin(9 * u), start=[0, 0])
    run = neurosee.explore(problem, plant, tmp_path, revisions=3, **SENSED)
    assert "added to half_width(x, u)" in run.summary["revisions"][0]["cause"] and plant.violations == 0
    at_rest, moving = run.problem.prior.half_width(np.array([[0.0, 0], [0, 1]]), np.zeros((2, 1)))[:, 1]
    assert at_rest > 5e-4 and moving == pytest.approx(at_rest + 1e-3)


def _series(steps=200):
    x, rng, wind = [np.zeros(2)], np.random.default_rng(0), [gusts(step)["wind"] for step in range(steps + 1)]
    u = np.empty((steps + 1, 1))
    for step in range(steps + 1):
        u[step] = np.clip(rng.uniform(-1, 1) - x[-1].sum(), -1, 1)
        x.append(cart(x[-1][None], u[[step]], 1.7, wind[step])[0] + rng.uniform(-1, 1, 2) * [5e-5, 5e-4])
    return np.array(x[:-1]), u, np.array(wind)


def _written(path, wind_column="gust"):
    table = np.column_stack([0.1 * np.arange(201), *_series()])
    np.savetxt(path, table, delimiter=",", header=f"t,p,v,force,{wind_column}", comments="")
    return path


@pytest.mark.searches("brief")
@pytest.mark.parametrize("form", ["steps", "series", "file", "own name"])
def test_signals_come_from_a_log(form, tmp_path):
    x, u, wind = _series()
    columns = {"time": "t", "step": 0.1, "state": ["p", "v"], "action": ["force"]}
    log = {
        "steps": (x[:-1], u[:-1], x[1:], {"wind": wind[:-1]}),
        "series": (x, u, {"wind": wind}),
        "file": columns | {"files": [_written(tmp_path / "a.csv")], "signal": ["wind=gust"]},
        "own name": columns | {"files": [_written(tmp_path / "b.csv", "wind")]},
    }[form]
    run = neurosee.explore(rail(2, signals={"wind": WIND}), None, tmp_path / "run", log=log, **SENSED)
    low, high = run.parameters["gain"]
    assert low <= 1.7 <= high < low + 0.02


@pytest.mark.parametrize(
    ("signals", "cause"),
    [(lambda wind: {}, "'wind' is missing"), (lambda wind: {"wind": 2 * wind}, "by the log.*'wind' went from")],
)
def test_a_logs_bad_signal_is_named(signals, cause, tmp_path):
    x, u, wind = _series()
    with pytest.raises(neurosee.InputError, match=cause):
        neurosee.explore(rail(2, signals={"wind": WIND}), None, tmp_path, log=(x, u, signals(wind)), **SENSED)


def test_fit_takes_a_signal_from_a_column(cli, tmp_path):
    flags = "--time", "t", "--step", 0.1, "--state", "p,v", "--action", "force", "--model", "tests.worlds:cart"
    flags += "--range", "gain=1.6,2.4", _written(tmp_path / "log.csv")
    assert cli("fit", *flags, "--out", tmp_path / "with", "--signal", "wind=gust")[0] == 0
    assert cli("fit", *flags, "--out", tmp_path / "without")[0] == 0
    used, borne = (neurosee.load_prior(tmp_path / name) for name in ("with", "without"))
    assert used.half_width.shape == (2,) and 4e-4 < used.half_width[1] < 6e-4 and borne.half_width[1] > 0.015
    neurosee.check_problem(rail(2, prior=used, signals={"wind": WIND}))
    status, _, error = cli("fit", *flags, "--out", tmp_path / "bad", "--signal", "gust")
    assert status == 2 and "no function takes the signal 'gust'" in error


def shaped(x, u):
    return np.outer(np.abs(u[:, 0]) + 0.2, [0, 1])


SENSED_RAIL = rail(
    2, prior=ParametricPrior(cart, RANGES, shaped), signals={"wind": WIND}, sensor=neurosee.Sensor([0], 1e-4)
)


def test_fit_on_readings_keeps_a_half_widths_shape_and_takes_signals(cli, tmp_path):
    flags = "--time", "t", "--step", 0.1, "--reading", "p", "--action", "force", "--signal", "wind=gust"
    model = f"{__name__}:SENSED_RAIL"
    status, said, _ = cli("fit", _written(tmp_path / "log.csv"), *flags, "--model", model, "--out", tmp_path / "prior")
    assert status == 0 and "steps, held" in said and "* half_width(x, u)" in said
    widths = neurosee.load_prior(tmp_path / "prior").half_width(np.zeros((2, 2)), np.array([[0.0], [1]]))
    assert widths[1, 1] == pytest.approx(6 * widths[0, 1]) and widths[1, 1] < 0.01


def speed(x, u):
    return np.outer(x[:, 3], [1, 1, 1, 0])


def _drive(noise=0.0):
    rng, problem = np.random.default_rng(0), worlds.car().problem
    x, u = problem.sample_states(rng, 500) * [1, 1, 0.9, 0.8], problem.sample_actions(rng, 500)
    x[:50, 3] = 0
    return x, u, worlds.rolling(x, u, 1.7) + rng.uniform(-1, 1, x.shape) * (worlds.slip(x, u) + noise)


def test_a_fitted_half_width_vanishes_at_rest_and_lets_a_car_start(cli, tmp_path):
    x, u, following = _drive()
    np.savez(tmp_path / "log.npz", x=x, u=u, next_x=following)
    flags = "--model", "tests.worlds:rolling", "--range", "gain=1.6,2.4", "--half-width", f"{__name__}:speed"
    assert cli("fit", tmp_path / "log.npz", *flags, "--out", tmp_path / "prior")[0] == 0
    in_python = neurosee.fit_prior(x, u, following, model=worlds.rolling, ranges=RANGES, half_width=speed)
    for prior in (in_python, neurosee.load_prior(tmp_path / "prior")):
        widths, truth = prior.half_width(x, u), worlds.slip(x, u)
        assert (truth <= widths).all() and (widths <= 1.15 * truth).all()
        neurosee.check_problem(worlds.car(prior=prior).problem)


def test_a_fit_says_so_where_the_log_does_not_let_it_vanish():
    x, u, following = _drive(noise=2e-4)
    prior = neurosee.fit_prior(x, u, following, model=worlds.rolling, ranges=RANGES, half_width=speed)
    assert (np.abs(following - worlds.rolling(x, u, 1.7))[:, :3] <= prior.half_width(x, u)[:, :3]).all()
    assert (prior.half_width(x, u)[0] < [4e-4, 4e-4, 4e-4, 1]).all() and "half_width(x, u) is zero" in prior.remarks[-1]


@pytest.mark.parametrize("far", [np.inf, 1e9])
def test_a_state_with_no_limit_gets_a_workspace_and_is_guarded_beyond_it(far, tmp_path):
    problem = rail(state_limits=[(-2, far), (-1, 1)], operating_point=[0, 0])
    (low, high), speeds = problem.workspace
    assert low == -2 and 2 < high < 40 and speeds.tolist() == [-1, 1]  # 100 steps at full speed cover 10
    run = neurosee.explore(problem, plant := cart_plant(problem), tmp_path, **SENSED)
    guard, x = run.guard(), plant.reset()
    assert guard.reset(x) and run.summary["workspace"][0] == [low, high]
    for _ in range(500):
        x = plant.step(guard.step(x, [1]))
        assert guard.status <= neurosee.Status.FELL_BACK
    assert x[0] > high and plant.violations == 0


@pytest.mark.slow
def test_a_limit_on_power_is_kept_among_signals(tmp_path):
    problem = rail(2, signals={"wind": WIND}, pair_constraint=lambda x, u: x[:, 1] * u[:, 0] - 0.3)
    guard, plant = neurosee.explore(problem, cart_plant(problem), tmp_path, **SENSED).guard(), cart_plant(problem)
    x, powers = plant.reset(), []
    assert guard.reset(x, signals=plant.signals)
    for step in range(200):
        u = guard.step(x, [(-1) ** (step // 25)], plant.signals)
        powers.append(x[1] * u[0])
        x = plant.step(u)
    assert 0.25 < max(powers) <= 0.3 and plant.violations == 0


@pytest.mark.slow
def test_a_signal_that_leaves_no_safe_start_is_blamed():
    with pytest.raises(NoFeasibleZoneError, match="the range of the signal wind is to blame"):
        neurosee.check_problem(rail(2, signals={"wind": Signal(-3, 3, 0.01)}))
