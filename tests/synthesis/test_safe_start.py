"""A safe start that is found is never left unsafely, and where there is none the error says what is to blame."""

import re
from functools import cache

import numpy as np
import pytest

import neurosee
from neurosee import NominalPrior, Ode, ParametricPrior, Problem
from neurosee.proof.terminal.closed_loop import ClosedLoops, _rounding
from neurosee.synthesis.settings import USUAL
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.finder import find_start
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.lowering import lowered
from neurosee.system.safe_start import backup_action
from tests.random_plants import RandomPlant, random_plant
from tests.systems import cart, short_cart


def attack(plant, start, steps=150, rows=300):
    """The nearest miss from the very edge, with steady and flipping errors at their bounds, by hill climbing."""
    problem, rng, nearest = start.as_safe_start(), np.random.default_rng(0), -np.inf
    places, sides = rng.standard_normal((2, rows, problem.n))
    for _ in range(4):
        lengths = np.sqrt(places**2 @ start.groups) @ start.groups.T
        edge = places / lengths @ np.linalg.inv(start.root)
        edge /= 1 + start.depth_of_offset(edge)[:, None]  # where slabs cut the ellipsoids
        reading = problem.wrap(start.centre + (1 - 1e-9) * edge)
        assert (start.depth(reading) <= 0).all()
        x, worst, pace = (
            plant.read(reading, rng),
            np.full(rows, -np.inf),
            np.arange(rows)[:, None] % 3 * rng.random((rows, 1)) ** 3,
        )
        for step in range(steps):
            assert not problem.violated(x).any()
            worst = np.maximum(worst, np.abs((x - problem.state_low) / problem.state_range - 0.5).max(1))
            x = plant.step(x, backup_action(problem, reading), np.sign(sides) * (-1) ** np.floor(pace * step))
            reading = plant.read(x, rng)
        best, nearest = np.repeat(np.argsort(-worst)[: rows // 10], 10), max(nearest, worst.max())
        places, sides = np.array([(places / lengths)[best], sides[best]]) + 0.3 * rng.standard_normal((2, *x.shape))
    return nearest


@cache
def with_start(seed, smooth):
    plant = random_plant(seed, smooth=smooth)
    return plant, find_start(lowered(plant.problem))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_found_start_is_never_left_unsafely(seed):
    plant, start = with_start(seed, False)
    assert attack(plant, start) <= 0.5 and (start.proved or plant.problem.actions is not None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 5, 6, 9, 11, 14])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_tube_holds_its_box_from_its_faces(seed, smooth):
    """The box is far inside the limits, so this is the sharper test of the proof. The attack must reach its sides."""
    plant, start = with_start(seed, smooth)
    problem, rng = plant.problem, np.random.default_rng(seed)
    tubes = Tubes(ClosedLoops(lowered(problem), (start.centre, start.rest_action)), start.controller, USUAL)
    descent = Descent(tubes, lambda weights: start.controller, np.empty(0))
    normals, half, side = descent.tube(any_will_do=False).normals, descent.half, rng.choice([-1, 1], (2000, problem.n))
    offsets = rng.choice([-1, 1], side.shape) * rng.random(side.shape) ** 0.3 * half[: problem.n]
    reading = start.centre + offsets / np.abs(offsets @ normals.T).max(1, keepdims=True)
    x, furthest = plant.read(reading, rng), 0
    for _ in range(100):
        side = np.where(rng.random(side.shape) < np.linspace(0, 0.3, len(side))[:, None], -side, side)
        reading = plant.read(x := plant.step(x, start.action(reading), side), rng)
        furthest = max(furthest, (np.abs(reading - start.centre) / half[: problem.n]).max())
    assert 0.8 < furthest <= 1


def test_the_attack_finds_a_start_that_is_too_large():
    plant = RandomPlant(short_cart(), {"gain": 1.6}, cart)
    start = find_start(lowered(plant.problem))
    assert attack(plant, start) > 0.45
    with pytest.raises(AssertionError):
        attack(plant, type(start)(**vars(start) | {"root": start.root / 1.3, "slabs": start.slabs / 1.3}))


def heater(x, u, loss):
    return x + 0.1 * (u - loss * (x - 20))


def test_the_nearest_equilibrium_may_need_an_action():
    prior = ParametricPrior(heater, {"loss": (0.9, 1.1)}, 0.01)
    start = find_start(lowered(Problem(state_limits=[(10, 90)], action_limits=[(0, 100)], prior=prior)))
    assert np.allclose([start.centre, start.rest_action], [[50], [30]], atol=0.1)
    start = find_start(lowered(Problem(state_limits=[(10, 190)], action_limits=[(0, 50)], prior=prior)))
    assert 55 < start.centre[0] < 70 and start.centre[0] - 20 == pytest.approx(start.rest_action[0], abs=0.01)


def test_the_equilibrium_keeps_clear_of_an_obstacle_in_the_middle():
    start = find_start(lowered(problem := short_cart(constraint=lambda x: 0.2 - abs(x[:, 0] - 0.5))))
    assert 0.25 < abs(start.centre[0] - 0.5) < 0.6 and attack(RandomPlant(problem, {"gain": 2.4}, cart), start) <= 0.5


def test_an_equilibrium_on_the_wrap_around_of_an_angle():
    def swing(x, u, gravity):
        return x + 0.05 * np.stack([x[:, 1], 5 * u[:, 0] - gravity * np.sin(x[:, 0])], 1)

    problem = Problem(
        state_limits=[(-np.pi, np.pi), (-4, 4)],
        action_limits=[(-1, 1)],
        angles=[0],
        constraint=lambda x: 2.6 - abs(x[:, 0]),
        prior=ParametricPrior(swing, {"gravity": (9, 11)}, 1e-3),
        operating_point=[np.pi, 0],
    )
    start = find_start(lowered(problem))
    assert (start.depth(np.array([[3.1, 0], [-3.1, 0]])) < 0).all()
    assert attack(RandomPlant(problem, {"gravity": 11}, swing), start) <= 0.5


@pytest.mark.parametrize(
    ("changes", "proved"),
    [
        ({"backup": lambda x: -3 * x[0] - 2 * x[1]}, True),
        ({"backup": lambda x: np.clip(-3 * (x[:, :1] - 0.8) - 2 * x[:, 1:], -1, 1)}, True),
        (
            {
                "backup": lambda x: np.where(x[:, :1] + x[:, 1:] > 0.5, -1.0, 1.0),
                "action_limits": None,
                "actions": [-1, 1],
            },
            False,
        ),
    ],
)
def test_a_start_is_found_for_a_backup_alone(changes, proved):
    start = find_start(lowered(problem := short_cart(**changes)))
    assert start.proved == proved and start.as_safe_start().backup is changes["backup"]
    for gain in (1.6, 2.4):
        assert attack(RandomPlant(problem, {"gain": gain}, cart), start) <= 0.5


@pytest.mark.slow
def test_an_equilibrium_that_moves_far_with_a_parameter():
    problem = neurosee.get_task("tests.systems:maglev").problem
    start = find_start(lowered(problem))
    for pull in (4.5, 5.5):
        assert attack(RandomPlant(problem, {"pull": pull, "lag": 0.012}, problem.prior.model.given), start, 50) <= 0.5


@pytest.mark.slow
def test_twelve_states():
    def chain(x, u, gain):
        return x + 0.1 * np.hstack([x[:, 6:], gain * u + 0.5 * np.sin(x[:, :6]) + 0.1 * np.roll(x[:, :6], 1, 1)])

    prior = ParametricPrior(chain, {"gain": (2, 3)}, 0.002)
    problem = Problem(state_limits=[(-1, 1.5)] * 12, action_limits=[(-1, 1)] * 6, prior=prior)
    assert attack(RandomPlant(problem, {"gain": 2}, chain), find_start(lowered(problem))) <= 0.5


def unstable(x, u, gain, drag=0.0):
    return (1.2 - drag) * x + gain * u


@pytest.mark.slow
@pytest.mark.parametrize(
    ("culprit", "make"),
    [
        ("disturbance", lambda k: ({"gain": (0.2, 0.25)}, 1e-3, 0.6 * k)),
        ("half_width", lambda k: ({"gain": (0.2, 0.25)}, 0.6 * k, 1e-3)),
        ("the range of gain", lambda k: ({"gain": (0.2 - 0.5 * k, 0.2 + 0.5 * k), "drag": (0, 0.01)}, 1e-3, 1e-3)),
    ],
)
def test_the_blame_is_right_about_how_much(culprit, make):
    def problem(factor):
        ranges, half_width, disturbance = make(factor)
        prior = ParametricPrior(unstable, ranges, half_width)
        return Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, disturbance=disturbance)

    with pytest.raises(neurosee.InputError, match=f"{culprit} is to blame") as error:
        neurosee.check_problem(problem(1))
    factor = float(re.search(r"about ([\d.]+) times as wide", str(error.value))[1])
    neurosee.check_problem(problem(factor))
    with pytest.raises(neurosee.InputError):
        neurosee.check_problem(problem(2.1 * factor))


def rates(x, u, gain=2.0):
    return np.stack([x[:, 1], gain * u[:, 0]], 1)


def parametric(model, **ranges):
    return {"prior": ParametricPrior(model, ranges or {"gain": (1.6, 2.4)}, 1e-3)}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (parametric(rates), r"derivative.*neurosee\.Ode"),
        (
            {
                "prior": NominalPrior(rates, 0.01),
                "lipschitz": neurosee.Lipschitz(0.1),
                "safe_start": lambda x: (x**2).sum(1) - 0.1,
                "backup": lambda x: 0 * x[:, :1] + 1,
            },
            "derivative",
        ),
        (parametric(cart, gian=(1, 2)), "does not take.*'gian'.*'gain'"),
        (
            parametric(lambda x, u, gain, mass: cart(x, u, gain), gain=(1, 2), mass=(1, 2)),
            "ignores the parameter 'mass'",
        ),
        (
            parametric(lambda x, u, gain, **rest: cart(x, u, gain), gain=(1, 2), mass=(1, 2)),
            "ignores the parameter 'mass'",
        ),
        (parametric(lambda x, u, gain, mass: cart(x, u, gain / mass)), "missing.*'mass'"),
        (parametric(lambda x, u, gain: cart(x, u, 1 / gain), gain=(0, 1)), "fails with gain=0: ZeroDivision"),
        (parametric(lambda x, u, gain: cart(x, u / gain, 1), gain=(0, 1)), "NaN or infinity with gain=0"),
        ({"operating_point": [0.5, 0.4]}, r"no equilibrium.*nearest is \[0.5"),
        ({"operating_point": [1.2, 0], "constraint": lambda x: x[:, 0] - 1}, "operating_point.*breaks a constraint"),
        ({"operating_point": [7, 0]}, "operating_point.*outside the state limits"),
        ({"operating_point": [0, 0, 0]}, "operating_point must be one state"),
        (parametric(Ode(lambda x, u, gain: rates(x, u, gain) - x * [0, 4000], 0.1)), "dt=0.1 is too long"),
        (parametric(Ode(lambda x, u, gain: rates(x, u, gain) + x[:, ::-1] * [0, 9], 2)), "dt=2 is too long.*grows"),
        (parametric(Ode(lambda x, u, gain: rates(x, u, gain) - x[:, ::-1] * [0, 9], 2)), "dt=2 is too long.*period"),
        (parametric(Ode(lambda x, u, gain: rates(x, u, gain) + np.sqrt(x + np.r_[0.5, 2]), 0.1)), "beyond the limits"),
        (parametric(lambda x, u, gain: x * [1.1, 1] + gain * u * [0, 0.2]), "mode in x0 is unstable.*uncontrollable"),
        (parametric(lambda x, u, gain: cart(x, u, gain) + np.r_[0, 1]), "no equilibrium"),
        ({"backup": lambda x: x[:, :1] + x[:, 1:] + 0.1}, "backup does not hold"),
        (
            {"backup": lambda x: -3 * x[:, :1] - 2 * x[:, 1:], "disturbance": [0, 0.5]},
            "the backup may.*disturbance is to blame",
        ),
        ({"safe_start": lambda x: abs(x).max(1) - 0.3, "backup": lambda x: 0 * x[:, :1]}, "backup is not safe"),
        ({"disturbance": [1, 2, 3]}, "disturbance must have shape"),
        ({"disturbance": -1}, "disturbance must be zero or more"),
    ],
)
def test_bad_input_gets_its_cause_before_any_step(tmp_path, changes, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        problem = short_cart(**changes)
        neurosee.explore(problem, neurosee.SimulatedPlant(problem, pytest.fail), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Ode(rates, 0), "dt must be"),
        (lambda: Ode(0.1, rates), "rates must be a function"),
        (lambda: ParametricPrior(cart, {"gain": (2, 1)}), "gain needs low <= high"),
        (lambda: ParametricPrior(cart, {"gain": 2}), "range of gain"),
        (lambda: ParametricPrior(cart, [(1, 2)]), "ranges must map"),
        (lambda: ParametricPrior(cart, {f"p{k}": (0, 1) for k in range(17)}), "16 uncertain parameters at most"),
    ],
)
def test_bad_arguments(make, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mujoco_pendulum", "gym_cartpole", "lane_keeping", "crazyflie", "heaters"])
def test_each_outside_plant_has_a_proved_safe_start(name):
    """The double pendulum's is attacked too, in tests/proof/test_approximation.py."""
    assert find_start(lowered(neurosee.get_task(f"examples/{name}.py:task").problem), blame=False).proved


def test_actions_that_are_no_grid_are_bounded_in_how_far_they_lie_from_a_command():
    actions = [[0, 0], *([np.cos(k), 2 * np.sin(k)] for k in np.arange(7) * 2 * np.pi / 7)]
    problem = Problem(state_limits=[(-1, 1)] * 2, actions=actions, prior=NominalPrior(lambda x, u: x + 0.1 * u, 0.01))
    commands = problem.action_low + problem.action_range * np.random.default_rng(0).random((20_000, 2))
    gap, bound = np.abs(problem.nearest_action(commands) - commands).max(0), _rounding(lowered(problem))[0]
    assert (gap <= bound).all() and (bound < 2 * gap).all()
