"""An `Ode` keeps its constraints all along a step, for a finely integrated plant with errors at their bounds."""

from dataclasses import replace

import numpy as np
import pytest

import neurosee
from neurosee import Lipschitz, Ode, ParametricPrior, Problem, Sensor, Signal
from neurosee.base.config import CertifiedConfig
from neurosee.guard.guard import proved_pairs
from neurosee.proof.between import path_bounds
from neurosee.proof.checker import check_plan
from neurosee.proof.obstacles import unbounded_error
from neurosee.safety.cells import CertifiedZone
from neurosee.synthesis.prover import Prover
from neurosee.synthesis.terminal.finder import find_start
from neurosee.system.integration.runge_kutta import runge_kutta
from neurosee.system.lowering import lowered
from tests.compiler import loaded, needs_compiler
from tests.drawn_systems import PROVED, SETTINGS
from tests.guard.emulator import needs_emulator
from tests.guard.test_budget import holds_on_the_board
from tests.helpers import CELLS, ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
DT, GAIN, SHARES = 0.1, 1.05, np.linspace(0, 1, 41)[:, None, None]
BY_CELLS = CELLS | {"certified.rounds": 1, "certified.steps": 20, "report.samples": 100}


def slide(x, u, gain):
    return gain * u


def rolling(force):
    return lambda x, u, gain: np.stack([x[:, 1], 2 * gain * u[:, 0] + force(*x.T)], 1)


def motor(x, u, gain):
    """Its current settles in a twentieth of a step."""
    return np.stack([4 * gain * x[:, 1], (1.5 * u[:, 0] - x[:, 1] - 0.3 * x[:, 0]) * 200], 1)


def servo(x, u, gain):
    """It swings and settles within a step."""
    return np.stack([20 * x[:, 1], 250 * (gain * u[:, 0] - x[:, 0]) - 60 * x[:, 1]], 1)


def gusty(x, u, gain, wind):
    return roll(x, u, gain) + wind * np.array([0, 1])


roll, swing = rolling(lambda p, v: 0), rolling(lambda p, v: -4 * p - 0.1 * v)
rub = rolling(lambda p, v: -0.3 * np.sign(v))


def spring(x, u, gain):
    """It goes through a quarter of its period in a step."""
    return 15 * np.stack([x[:, 1], 0.3 * gain * u[:, 0] - x[:, 0]], 1)


def stated(rates, n=2, m=1, half_width=1e-3, **more):
    prior = ParametricPrior(Ode(rates, DT), {"gain": (0.95, GAIN)}, half_width)
    return Problem(**{"state_limits": [(-1, 1)] * n, "action_limits": [(-1, 1)] * m, "prior": prior} | more)


def wall(x):
    return 0.01 - np.abs(x[:, 0] - 0.55)


def opaque_wall(x):
    return wall(np.array(x, float))


def post(x, at):
    return 0.03 - np.linalg.norm(x - at, axis=1)


def model_path(problem, x, u, **signals):
    states, rates = [x], problem.prior.model.ode.rates
    for _ in SHARES[1:]:
        states.append(runge_kutta(lambda x: rates(x, u, GAIN, **signals), states[-1], DT / (len(SHARES) - 1), 2))
    return np.array(states)


def plant_path(problem, x, u, side, **signals):
    return with_errors(problem, model_path(problem, x, u, **signals), side)


def with_errors(problem, path, side):
    error = np.minimum(1, 2 * SHARES) * side * (problem.prior.half_width + problem.disturbance)
    return problem.wrap(problem.clamp(path + error))


def broken(problem, path, u):
    x, u = path.reshape(-1, problem.n), np.tile(u, (len(path), 1))
    return (problem.violated(x) | (problem.pair_constraints(x, u) > 0).any(1)).reshape(len(path), -1)


@pytest.mark.parametrize(
    ("rates", "n", "bounded"),
    [
        (roll, 2, True),
        (spring, 2, True),
        (rub, 2, True),
        (motor, 2, False),
        (lambda x, u, gain: motor(x, u, gain / 8), 2, True),
        (rolling(lambda p, v: -9 * np.sin(3 * p) - v * np.abs(v)), 2, True),
        (rolling(lambda p, v: -0.5 * np.tanh(v / 0.02) - 30 * np.maximum(p - 0.9, 0)), 2, True),
        (lambda x, u, gain: gain * u - 2 * np.sqrt(np.maximum(x, 0)), 1, True),
        (servo, 2, False),
    ],
)
def test_a_path_keeps_its_bounds(rates, n, bounded):
    problem, rng = stated(rates, n, half_width=0.02), np.random.default_rng(1)
    x, u = problem.sample_states(rng, 4000), problem.sample_actions(rng, 4000)
    x[::2, -1] *= 0.1  # where a speed turns round
    bounds, path = problem.prior.step.paths, model_path(problem, x, u)
    (down, up), overshoot = bounds.within(path[-1] - x, 0 * x)
    off_chord, arch = path - x - SHARES * (path[-1] - x), 4 * SHARES * (1 - SHARES)
    slip = 1e-3 if rates is rub else 1e-7  # of this integration
    assert (np.maximum(off_chord - arch * up, -off_chord - arch * down) <= slip).all()
    assert (np.maximum(path - path[[0, -1]].max(0), path[[0, -1]].min(0) - path) <= overshoot + slip).all()
    assert bounds.bounded == bounded


def test_the_bow_of_a_cart_is_exact():
    (down, up), _ = stated(roll).prior.step.paths.within(np.array([0.0, -0.2]), np.zeros(2))
    assert (down[0], up[0]) == pytest.approx((0, 2 * DT**2 / 8), abs=1e-8)


def test_a_current_that_settles_within_a_step_barely_overshoots():
    assert stated(motor).prior.step.paths.at(np.array([0.05, 2.0]))[1][1] < 0.03


CASES = {
    "a rail": (stated(roll, disturbance=[0.002, 0.01]), {}),
    "a rail, on cells": (stated(roll, disturbance=[0.002, 0.01]), BY_CELLS),
    "a spring": (stated(spring), {}),
    "a spring, on cells with noise": (stated(spring, noise=2e-3), BY_CELLS),
    "dry friction": (stated(rub, half_width=[1e-3, 0.02]), {}),
    "a stiff motor": (stated(motor, constraint=lambda x: x[:, 1] - 0.7), {}),
    "a wall": (stated(slide, 1, constraint=wall), {}),
    "a wall, on cells": (stated(slide, 1, constraint=wall), BY_CELLS),
    "a wall with no trace": (stated(slide, 1, constraint=opaque_wall, constraint_slope=1), BY_CELLS),
    "a wall, under a Lipschitz bound": (stated(slide, 1, constraint=wall, lipschitz=Lipschitz(0.01)), BY_CELLS),
    "a wall before a stop": (stated(slide, 1, constraint=lambda x: wall(x - 0.42), clamped=[0]), {}),
    "a wall at a wrap-around": (stated(slide, 1, constraint=lambda x: np.abs(x[:, 0]) - 0.99, angles=[0]), {}),
    "a wall past a wrap-around": (stated(slide, 1, constraint=lambda x: wall(x + 1.52), angles=[0]), BY_CELLS),
    "a post in a scene": (stated(slide, 2, 2, constraint=post, scene={"at": [0.5, 0.5]}), {}),
    "a slanted limit": (stated(swing, constraint=lambda x: x[:, 0] + 0.02 * x[:, 1] - 0.4), {}),
    "an encoder": (stated(roll, constraint=wall, sensor=Sensor([0], 5e-4), initial=[(-1, 1), (-0.01, 0.01)]), {}),
    "noise": (stated(roll, noise=1e-3), {}),
    "power, under a delay": (stated(roll, pair_constraint=lambda x, u: x[:, 1] * u[:, 0] - 0.4, delay=1), {}),
    "a measured wind": (stated(gusty, signals={"wind": Signal(-0.3, 0.3, change=0.02)}), {}),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    made = {}

    def run_of(name):
        if name not in made:
            problem, settings = CASES[name]
            size = (400, 70)[problem.n - 1] if settings else 2  # so few cells prove nothing, and leave it to tubes
            cells = {"certified.cells": [size] * lowered(problem).n}
            signals = (lambda step: {"wind": 0.0}) if problem.signals else None
            plant = neurosee.SimulatedPlant(
                problem,
                lambda x, u, **signals: plant_path(problem, x, u, 0.5, **signals)[-1],
                start=np.zeros(problem.n),
                signals=signals,
            )
            settings = (settings or SETTINGS) | cells
            made[name] = neurosee.explore(problem, plant, tmp_path_factory.mktemp("run"), **settings)
        return made[name]

    return run_of


def driven(problem, run, episodes=60, steps=30):
    """Yields each step's paths and actions, where it is proved. The episodes push one way, and now and then turn."""
    rng, given = np.random.default_rng(0), {"wind": 0.3} if problem.signals else {}
    x = problem.sample_states(rng, episodes) * (1 if problem.sensor is None else [1, 0])
    x = x[~problem.violated(x)]
    side, wanted = rng.choice([-1, 1], x.shape), rng.choice([-1.0, 1.0], (len(x), problem.m))
    if problem.scene:
        wanted = np.clip(20 * (problem.scene["at"] - x), -1, 1)

    def read(x):
        error = rng.choice([-1, 1], x.shape)
        return x + problem.noise * error if problem.sensor is None else (x + problem.sensor.noise * error)[:, :1]

    guards, last, readings = [run.guard() for _ in x], np.zeros(wanted.shape), read(x)
    going = np.array([guard.reset(y, signals=given or None) for guard, y in zip(guards, readings, strict=True)])
    for step in range(steps):
        u, wanted = last.copy(), wanted * rng.choice([1, -1], wanted.shape, p=[0.95, 0.05])
        for k in np.flatnonzero(going):
            u[k] = guards[k].step(readings[k], wanted[k], given or None)
            assert guards[k].status.name in PROVED
            if (k + step) % 40 == 0 and not len(run._guard_data.cells.shape):
                guards[k].verify()
        applied, last = last if problem.actuator.delay else u, u
        path = plant_path(problem, x, applied, side, **given)
        yield path[:, going], applied[going]
        x = np.where(going[:, None], path[-1], x)
        readings = read(x)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_no_proved_step_breaks_anything_on_its_way(name, runs):
    problem, run = CASES[name][0], runs(name)
    steps = list(driven(problem, run))
    assert "covers the time between samples" in run.promise
    assert steps[0][0].shape[1] > 20
    assert not any(broken(problem, *step).any() for step in steps)
    assert bool(len(run._guard_data.cells.shape)) == bool(CASES[name][1])
    if CASES[name][1]:
        run.verify()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, (problem, _) in CASES.items() if not problem.augmented][:-3])
def test_pairs_that_are_allowed_at_their_samples_alone_are_refused(name, runs):
    problem, run, rng = CASES[name][0], runs(name), np.random.default_rng(2)
    x, u = problem.sample_states(rng, 20_000), problem.sample_actions(rng, 20_000)
    path = model_path(problem, x, u)
    faults = np.any([broken(problem, with_errors(problem, path, side), u) for side in (-1, 1)], 0)
    between = faults.any(0) & ~faults[[0, -1]].any(0)
    assert not run.proves(x[between], u[between]).any()
    assert not CASES[name][1] or not run.contains(x[between], u[between]).any()
    assert run.proves(x[:300], u[:300]).mean() > 0.25


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a wall", "a wall, on cells", "a wall with no trace"])
def test_the_guard_stops_just_before_a_thin_wall(name, runs):
    guard, x = runs(name).guard(), np.zeros(1)
    assert guard.reset(x)
    for _ in range(12):
        x = x + DT * GAIN * guard.step(x, [1.0])
    assert 0.51 < x[0] < 0.54


@pytest.mark.slow
@pytest.mark.parametrize(("name", "x", "u"), [("a wall", [0.5], [1.0]), ("a spring", [0.9, 0.7], [0.0])])
def test_the_checker_refuses_a_plan_that_holds_at_its_samples_alone(name, x, u, runs):
    data = runs(name)._guard_data
    blind = data._replace(limits=data.limits._replace(lean=np.empty((0, 0)), bow=np.empty((0, 1))))
    x, u = np.array(x) + np.linspace(-0.02, 0.02, 21)[:, None], np.tile(u, (21, 1))
    row, guard = proved_pairs(blind, x, u).argmax(), neurosee.Guard(blind)
    assert guard._foresee(x[row], 0 * x[row], u[row])
    assert check_plan(blind, guard._plan) is None
    assert "the path from step 0" in check_plan(data, guard._plan)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a wall, on cells", "a wall with no trace", "a spring, on cells with noise"])
def test_the_checker_refuses_cells_that_hold_at_their_samples_alone(name, runs, monkeypatch):
    zone = runs(name)._zone
    monkeypatch.setattr("neurosee.synthesis.prover.is_continuous", lambda problem: False)
    config = CertifiedConfig(cells=zone.certificate.choice.shape)
    certificate = Prover(zone.system, config).prove(zone.sets.data)
    if zone.system.n == 1:
        certificate.choice[certificate.cells.locate(np.array([[0.5]]))] = certificate.actions.argmax()
    assert CertifiedZone(replace(certificate, between_samples=False), zone.sets.data).fault() is None
    assert "between two samples" in CertifiedZone(certificate, zone.sets.data).fault()


@pytest.mark.parametrize("constraint", [None, lambda x: x[:, 0] + 0.5 * x[:, 1] - 0.6])
def test_the_backup_keeps_the_limits_between_samples_from_all_of_its_set(constraint):
    problem = stated(spring, constraint=constraint)
    start, x = find_start(lowered(problem)), problem.probe(4000)[0]
    x = start.centre + (x - start.centre) / (1 + start.depth(x))[:, None]
    assert start.proved and np.abs(x).max() > (0.05 if constraint else 0.3)
    for _ in range(6):
        path = plant_path(problem, x, u := start.action(x), np.sign(x))
        assert not broken(problem, path, u).any()
        x = path[-1]


def test_a_model_in_discrete_time_promises_its_samples(tmp_path):
    def model(x, u, gain):
        return Ode(slide, DT)(x, u, gain=gain)

    problem = stated(slide, 1, constraint=wall).replace(prior=ParametricPrior(model, {"gain": (0.95, GAIN)}, 1e-3))
    x, u = np.zeros((3, 1)), np.ones((3, 1))
    run = neurosee.explore(problem, None, tmp_path, log=(x, u, x + DT * u), **BY_CELLS | {"certified.cells": [400]})
    assert "is about the samples" in run.promise and "covers" not in run.promise
    assert path_bounds(lowered(problem)) is None and run.proves([0.5], [1.0])


@pytest.mark.slow
def test_a_measured_bound_on_the_paths_is_named(runs, tmp_path):
    problem = stated(servo, half_width=0.01)
    x, u = np.zeros((3, 2)), np.zeros((3, 1))
    run = neurosee.explore(problem, None, tmp_path, log=(x, u, x), **BY_CELLS | {"certified.cells": [70, 70]})
    assert "the measured bound on the path between samples" in run.promise
    assert "bound on the path" not in runs("a rail").promise


def test_a_pair_constraint_that_jumps_is_named():
    problem = stated(roll, pair_constraint=lambda x, u: np.where(x[:, 0] > 0.5, u[:, 0] - 0.2, -0.1))
    assert "not jump with the state" in unbounded_error(lowered(problem))


@pytest.mark.parametrize("name", ["format-2/certified", "format-3/certified", "format-2/learned", "format-3/learned"])
def test_a_stored_runs_guard_holds_between_samples(name):
    run, t = neurosee.load(ROOT / "tests/data" / name), 0.2 * SHARES[:, 0]
    x, u = np.split(np.random.default_rng(0).uniform([1.45, 0, -1], [1.5, 0.3, -0.5], (2000, 3)), [2], 1)
    peak = (x[:, 0] + x[:, 1] * t + 1.75 / 2 * u[:, 0] * t**2).max(0)
    assert ("it is proved" in run.promise) == ("The guard and `proves` cover that time too" in run.promise)
    assert (peak[run.proves(x, u)] <= 1.5).all() and run.proves(x, u).any()


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", ["a wall with no trace", "a wall, on cells", "a post in a scene", "an encoder"])
def test_the_exported_c_agrees(name, runs, tmp_path):
    problem, run = CASES[name][0], runs(name)
    (library, memory), guard = loaded(run.export_c(tmp_path)[1]), run.guard()
    x, wanted, action = np.zeros(problem.n), np.ones(problem.m), np.empty(problem.m)
    assert library.guard_reset(memory, x.ctypes) and guard.reset(x[: problem.reading_size])
    for _ in range(20):
        u = guard.step(x[: problem.reading_size], wanted)
        assert library.guard_step(memory, x.ctypes, wanted.ctypes, action.ctypes) == guard.status
        assert np.array_equal(action, u)
        x = model_path(problem, x[None], u[None])[-1, 0]
    assert guard.status.name != "PASSED"


@pytest.mark.slow
@needs_emulator
@pytest.mark.parametrize("name", ["a wall with no trace", "a wall, on cells", "a slanted limit", "an encoder"])
def test_paths_keep_the_budget_on_the_board(name, runs, tmp_path):
    holds_on_the_board(runs(name).export_c, tmp_path)
