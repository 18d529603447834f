"""Small systems that obey all that is stated of them, each built about one way in which a proof could be false."""

import numpy as np
import pytest

import neurosee
from neurosee import NominalPrior, Ode, ParametricPrior, Problem
from neurosee.errors import PromiseWarning
from neurosee.guard.guard import plan_lengths
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.terminal.check import Hint, checked
from neurosee.proof.terminal.closed_loop import ClosedLoops, Form
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.sets import polytope
from neurosee.synthesis.identification import narrowed
from neurosee.synthesis.terminal.finder import find_start
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests import drawn_sensors, drawn_worlds
from tests.drawn_systems import SETTINGS, attack
from tests.helpers import as_format_2

LINE = {"state_limits": [(-1, 1)], "action_limits": [(-1, 1)]}
PLANE = {"state_limits": [(-1, 1)] * 2, "action_limits": [(-1, 1)] * 2}


def slide(x, u, gain=1.0):
    return x + 0.1 * gain * u


def sliding(**keys):
    return Problem(**LINE | keys, prior=ParametricPrior(slide, {"gain": (0.9, 1.1)}, half_width=1e-5))


def from_log(problem, truth, folder):
    x, u = problem.probe(20)
    settings = SETTINGS | {"learned.horizon": 40, "certified.cells": [60] * problem.n}
    return neurosee.explore(problem, None, folder, log=(x, u, problem.wrap(truth(x, u))), **settings)


def pushed(run, truth, x, wanted, steps=25, misread=0.0):
    """The states that the guard leads to, all by proved steps. None of them may be a violation."""
    guard, states = run.guard(), [np.array(x, float)]
    assert guard.reset(states[0] + misread)
    for _ in range(steps):
        u = guard.step(states[-1] + misread, wanted)
        assert guard.status <= neurosee.Status.FELL_BACK
        states.append(run.problem.wrap(truth(states[-1][None], u[None]))[0])
    assert not run.problem.violated(np.array(states)).any()
    return np.array(states)


def turntable(load=lambda angle: 0 * angle, **keys):
    def model(x, u, gain):
        return np.stack([x[:, 0] + 0.1 * x[:, 1], x[:, 1] + 0.1 * (gain * u[:, 0] + load(x[:, 0]))], 1)

    prior = ParametricPrior(model, {"gain": (2.8, 3.2)}, half_width=[1e-5, 1e-4])
    return Problem(state_limits=[(0, 2 * np.pi), (-1, 1)], action_limits=[(-1, 1)], angles=[0], prior=prior, **keys)


WRAPS = {
    "a backup that jumps there": turntable(backup=lambda x: np.clip(-0.8 * (x[:, :1] - 0.15) - 1.2 * x[:, 1:], -1, 1)),
    "a load just past it": turntable(
        lambda angle: np.interp(angle, [6, 6.1, 6.2], [0, -9, 0]), operating_point=[0.15, 0]
    ),
    "a load that is not periodic": turntable(lambda angle: 0.8 * (angle - 6.1), operating_point=[6.1, 0]),
    "a constraint just past it": turntable(constraint=lambda x: 0.1 - abs(x[:, 0] - 6.1), operating_point=[0.15, 0]),
}


@pytest.mark.parametrize("name", WRAPS)
def test_a_terminal_set_holds_on_both_sides_of_a_wrap_around(name):
    problem, rng = WRAPS[name], np.random.default_rng(0)
    start, places = find_start(lowered(problem)), rng.standard_normal((500, 2))
    assert start.proved
    edge = places / (1 + start.depth(start.centre + 1e-3 * places))[:, None] * 1e-3
    for gain in (2.8, 3.2):
        x, safe = problem.wrap(start.centre + edge), start.as_safe_start()
        for _ in range(200):
            x = problem.wrap(problem.prior.model(x, safe.backup(x), [gain]))
            assert not problem.violated(x).any()
        assert (start.depth(x) < 0).all()


def test_a_periodic_model_loses_nothing_at_a_wrap_around():
    starts = [
        find_start(lowered(turntable(lambda angle, at=at: np.sin(angle - at), operating_point=[at, 0])))
        for at in (0.1, 3)
    ]
    assert np.allclose(starts[0].root, starts[1].root, 0.05, 0.05)


def test_a_terminal_set_is_proved_only_if_its_tube_holds_it():
    problem = sliding()
    loops, hint = (
        ClosedLoops(lowered(problem), (np.zeros(1), np.zeros(1))),
        Hint(np.array([0.5, 0.9]), np.ones(1), Form.EXPANDED),
    )

    def proved(radius, gain, hint=hint):
        parts = np.zeros(1), np.array([[1 / radius]]), np.ones((1, 1)), np.zeros(1), np.array([[gain]])
        return bool(checked(TerminalSet(lowered(problem), *parts), loops, hint).proved)

    assert proved(0.4, -1.0) and not proved(0.6, -1.0) and not proved(0.4, 1.0)
    assert not proved(0.4, -1.0, Hint(np.array([1.5, 0.9]), np.ones(1), Form.EXPANDED))


def test_a_write_through_out_is_in_the_constraint(tmp_path):
    def constraint(x):
        hit = np.zeros(len(x), bool)
        np.logical_or(hit, np.hypot(x[:, 0] - 0.7, x[:, 1]) < 0.06, out=hit)
        return np.where(hit, 1.0, -1.0)

    problem = Problem(**PLANE, constraint=constraint, prior=ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-4))
    assert pushed(from_log(problem, slide, tmp_path), slide, [0.4, 0], [1, 0])[:, 0].max() > 0.6


def test_masks_that_overlap_add_up_to_one(tmp_path):
    def model(x, u, gain=1.0):
        return slide(x, u, gain) - 0.05 * (((x > 0.6) & (x < 0.9701)) + (x > 0.9699))

    run = from_log(Problem(**LINE, prior=ParametricPrior(model, {"gain": (0.9, 1.1)}, 1e-4)), model, tmp_path)
    assert 0.99 < pushed(run, model, [0.97], [1.0], steps=1)[1, 0] <= 1


@pytest.mark.parametrize(
    "outside",
    [lambda x: np.sqrt(x - 2e-4) - 9, lambda x: np.sqrt(x - 2e-4) ** 2 - 9, lambda x: 0 * np.log(x - 2e-4) - 1],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_constraint_is_not_kept_where_it_is_undefined(outside, tmp_path):
    run = from_log(sliding(state_limits=[(0, 1)], constraint=lambda x: outside(x[:, 0])), slide, tmp_path)
    assert pushed(run, slide, [0.0501], [-0.5], steps=4).min() < 0.01


def test_noise_at_the_edge_of_the_known_region(tmp_path):
    def truth(x, u):
        return slide(x, u) + 0.08 * (x >= 0.93)

    prior = NominalPrior(slide, 0.08, known=lambda x: x[:, 0] < 0.93, known_model=slide)
    start = {"safe_start": lambda x: np.abs(x[:, 0]) - 0.6, "backup": lambda x: -4 * x}
    problem = Problem(**LINE | {"action_limits": [(-3, 3)]}, noise=0.005, prior=prior, **start)
    assert 0.08 < error_bounds(lowered(problem)).lumped[0] < 0.11
    pushed(from_log(problem, truth, tmp_path), truth, [0.932], [1.0], steps=1, misread=-0.004)


def test_noise_beside_dry_friction_keeps_the_truth_and_still_teaches():
    def model(x, u, gain, friction):
        return x + 0.1 * (gain * u - friction * np.sign(x))

    prior = ParametricPrior(model, {"gain": (1.5, 2.5), "friction": (0.05, 0.3)}, half_width=1e-4)
    problem = Problem(**LINE, noise=0.002, prior=prior)
    x, u = (np.vstack(parts) for parts in zip(problem.probe(40), ([[-0.0005]], [[1.0]]), strict=True))
    left = narrowed(lowered(problem), Transitions(x + 0.0015, u, model(x, u, 2.0, 0.2))).prior.parameters
    assert left["gain"][0] < 2 < left["gain"][1] and 0.15 < left["friction"][0] < 0.2 < left["friction"][1] < 0.25
    assert 0.06 <= error_bounds(lowered(problem)).lumped[0] < 0.07


def test_a_jump_at_a_wrap_around_is_bounded_however_narrow():
    def model(x, u):
        return x + 0.1 * u + 0.05 * x[:, :1] * (np.abs(x[:, 1:] - 0.3) < 1e-4) * [0, 1]

    problem = Problem(**PLANE, angles=[0], noise=[1e-3, 0], prior=NominalPrior(model, 1e-4))
    assert error_bounds(lowered(problem)).carried.at_wraps[1] >= 0.1
    assert not error_bounds(lowered(turntable(np.sin, noise=1e-3))).carried.at_wraps.any()


@pytest.mark.parametrize("steep", [np.tanh, np.arctan, lambda d: np.clip(d, -1, 1)])
def test_a_very_steep_function_keeps_the_truth(steep):
    def model(x, u, edge):
        return slide(x, u) + 0.02 * steep(1e18 * (x - edge))

    problem, x, u = (
        Problem(**LINE, prior=ParametricPrior(model, {"edge": (0.2, 0.6)}, 1e-4)),
        np.array([[0.4]]),
        np.zeros((1, 1)),
    )
    low, high = narrowed(lowered(problem), Transitions(x, u, model(x, u, 0.3))).prior.parameters["edge"]
    assert low == pytest.approx(0.2) and high >= 0.4


def test_a_solvers_word_that_a_polytope_is_empty_is_not_taken(monkeypatch):
    solve = polytope.linprog

    def wrong(cost, *arguments, **options):
        solution = solve(cost, *arguments, **options)
        solution.status = 2 if len(cost) == 2 else solution.status
        return solution

    monkeypatch.setattr(polytope, "linprog", wrong)
    for gap, empty in ((0.1, False), (0.0, False), (-0.1, True)):
        slab = polytope.Polytope(np.array([[1.0, 1.0], [-1.0, -1.0]]), np.array([0.5, gap - 0.5]))
        assert (slab.support(np.ones(2)) >= 0.5) != empty and slab.empty == empty


def test_an_unknown_exponent_is_learned_and_guarded(tmp_path):
    def model(x, u, gain=2.0, k=0.8):
        speed = x[:, 1]
        return np.stack([x[:, 0] + 0.1 * speed, speed + 0.1 * (gain * u[:, 0] - 0.2 * speed * np.abs(speed) ** k)], 1)

    prior = ParametricPrior(model, {"gain": (1.6, 2.4), "k": (0.7, 1.0)}, half_width=[1e-4, 5e-4])
    run = from_log(Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior), model, tmp_path)
    assert 0.75 < run.parameters["k"][0] < 0.8 < run.parameters["k"][1] < 0.85
    assert pushed(run, model, [0, 0], [1.0])[:, 0].max() > 0.8


@pytest.fixture(scope="module")
def windy(tmp_path_factory):
    return from_log(sliding(disturbance=0.01), slide, tmp_path_factory.mktemp("windy"))


@pytest.mark.parametrize(("before", "lost"), [(1, 1), (1, 4), (0, 1)])
def test_a_lost_reading_widens_the_prediction_by_what_it_must(windy, before, lost):
    for extra, refuted in ((0, False), (0.003, bool(before))):
        guard, x = windy.guard(), np.zeros(1)
        assert guard.reset(x)
        for number in range(before + lost):
            if number < before:
                guard.step(x, [0.0])
            else:
                guard._step([np.nan], [0.0])
                assert guard.status == neurosee.Status.NO_READING
            x = slide(x, guard.action) + 0.01
        guard._step(x + extra, [0.0])
        assert guard.status == (neurosee.Status.BAD_READING if refuted else neurosee.Status.PASSED)


@pytest.mark.parametrize("actions", [{"actions": [-1, -0.5, 0, 0.2, 1]}, {"action_limits": [(-1, 1)]}])
def test_reset_finds_a_plan_wherever_a_pair_is_proved(actions, tmp_path):
    def model(x, u, gain=1.7):
        return np.stack([x[:, 0] + 0.1 * x[:, 1], x[:, 1] + 0.1 * (gain * u[:, 0] - 0.3 * x[:, 1])], 1)

    prior, post = ParametricPrior(model, {"gain": (1.6, 2.4)}, [1e-4, 2e-3]), lambda x: 0.2 - np.hypot(*(x - 0.6).T)
    run = from_log(Problem(state_limits=[(-1, 1), (-2, 2)], constraint=post, prior=prior, **actions), model, tmp_path)
    (x, u), guard = run.problem.probe(3000), run.guard()
    with_plan = plan_lengths(run._guard_data, x, u) > 0
    assert all(map(guard.reset, x[run.proves(x, u)])) and run.proves(x, u)[with_plan].mean() > 0.995


def post_at(east, radius=0.01):
    return lambda x: np.where(np.hypot(x[:, 0] - east, x[:, 1]) < radius, 1.0, -1.0)


def test_a_run_is_of_its_traces(tmp_path):
    place = [0.8]

    def moving(x):
        return post_at(place[0])(x)

    problem = Problem(**PLANE, constraint=moving, prior=ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-4))
    run = from_log(problem, slide, tmp_path)
    for other in (post_at(0.5), lambda x: np.maximum(moving(x), post_at(-0.5, 1e-3)(x))):
        with pytest.raises(neurosee.StorageError, match="`constraint`"):
            neurosee.load(tmp_path, problem.replace(constraint=other))
    rewritten = problem.replace(constraint=lambda x: 2.0 * ((x[:, 0] - 0.8) ** 2 + x[:, 1] ** 2 < 1e-4) - 1)
    assert neurosee.load(tmp_path, rewritten).guard().reset([0, 0])
    place[0] = 0.5
    for call in (run.guard, lambda: run.export_c(tmp_path / "c")):
        with pytest.raises(neurosee.InputError, match="constraint gives other values"):
            call()


def test_an_old_run_is_proved_anew_under_the_constraint_that_it_is_given(tmp_path):
    problem = Problem(**PLANE, constraint=post_at(0.8), prior=ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-4))
    from_log(problem, slide, tmp_path)
    as_format_2(tmp_path)
    pushed(neurosee.load(tmp_path, problem.replace(constraint=post_at(0.2))), slide, [0.3, 0], [-1.0, 0])
    with pytest.warns(PromiseWarning, match="its proof does not hold"):
        run = neurosee.load(tmp_path, problem.replace(constraint=post_at(0.0)))
    assert "proved" not in run.promise and run.contains([0.5, 0.5], [0, 0]).shape == (1,)


def test_an_old_run_that_lost_the_truth_gets_it_back(tmp_path):
    problem = sliding()
    from_log(problem, slide, tmp_path)
    as_format_2(tmp_path, gain=(1.05, 1.06))
    with pytest.warns(PromiseWarning, match="too narrow a range of gain"):
        run = neurosee.load(tmp_path, problem)
    assert run.parameters["gain"][0] < 1 < run.parameters["gain"][1]
    pushed(run, slide, [0.5], [1.0])


def test_dry_friction_in_an_ode_keeps_the_truth():
    ode = Ode(lambda x, u, gain=2.0: np.stack([x[:, 1], gain * u[:, 0] - 0.5 * np.tanh(x[:, 1] / 0.002)], 1), dt=0.01)
    prior = ParametricPrior(ode, {"gain": (1.5, 2.5)}, half_width=[1e-5, 1e-4])
    problem, x, u = (
        Problem(state_limits=[(-2, 2)] * 2, action_limits=[(-1, 1)], prior=prior),
        np.array([[0, -0.003]]),
        np.array([[0.5]]),
    )
    low, high = narrowed(lowered(problem), Transitions(x, u, ode(x, u))).prior.parameters["gain"]
    assert low < 2 < high < low + 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(20), range(20, 40)])
def test_nothing_that_is_proved_of_drawn_systems_fails(seeds, tmp_path):
    outcomes, findings = zip(*(attack(seed, tmp_path / str(seed)) for seed in seeds), strict=True)
    assert not any(findings) and outcomes.count("guarded") >= 10


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(8), range(8, 16)])
def test_nothing_that_is_proved_through_drawn_sensors_fails(seeds, tmp_path):
    outcomes, findings = zip(*(drawn_sensors.attack(seed, tmp_path / str(seed)) for seed in seeds), strict=True)
    assert not any(findings) and outcomes.count("guarded") >= 3


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(4), range(4, 8)])
def test_nothing_that_is_proved_in_drawn_worlds_fails(seeds, tmp_path):
    outcomes, findings = zip(*(drawn_worlds.attack(seed, tmp_path / str(seed)) for seed in seeds), strict=True)
    assert not any(findings) and outcomes.count("guarded") >= 2
