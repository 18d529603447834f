"""The proof of a terminal set and a backup that the user gives."""

import numpy as np
import pytest

import neurosee
from neurosee import NominalPrior, Ode, ParametricPrior, Problem
from neurosee.synthesis.terminal.own_set import verdict_on
from neurosee.system.lowering import lowered


def slide(x, u, gain=1.0):
    return x + 0.1 * gain * u


def line(**changes):
    arguments = {
        "state_limits": [(-1, 1)],
        "action_limits": [(-1, 1)],
        "prior": ParametricPrior(slide, {"gain": (0.9, 1.1)}, 1e-3),
        "constraint": lambda x: x[:, 0] - 0.52,
        "safe_start": lambda x: np.abs(x[:, 0]) - 0.5,
        "backup": lambda x: np.clip(-2 * x, -1, 1),
    }
    return Problem(**arguments | changes)


def wrong_at(place, width=2e-5):
    return lambda x: np.where(np.abs(x - place) < width, 1.0, np.clip(-2 * x, -1, 1))


DISCRETE = {"action_limits": None, "actions": [-1, 0, 1]}
RING = {"angles": [0], "constraint": lambda x: 0.48 - np.abs(x[:, 0]), "safe_start": lambda x: 0.5 - np.abs(x[:, 0])}


@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "unicycle", "cartpole", "tests.systems:boat"])
def test_the_tasks_own_sets_are_proved(name):
    assert verdict_on(lowered(neurosee.get_task(name).problem)).proved


@pytest.mark.slow
def test_the_quadrotors_is_too():
    assert verdict_on(lowered(neurosee.get_task("quadrotor").problem)).proved


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ({}, {"backup": wrong_at(0.45)}),
        ({"backup": wrong_at(0.3)}, {"backup": wrong_at(0.4321, 1e-11)}),
        ({"disturbance": 0.08}, {"disturbance": 0.1}),
        ({"noise": 0.019}, {"noise": 0.05}),
        ({}, {"prior": ParametricPrior(slide, {"gain": (-0.05, 1.1)}, 1e-3)}),
        ({}, {"prior": NominalPrior(slide, lambda x, u: 0.2 * (np.abs(x - 0.45) < 1e-5))}),
        ({}, {"constraint": lambda x: 1e-6 - np.abs(x[:, 0] - 0.123)}),
        ({}, {"backup": lambda x: -2 * x + 1e-3 * np.sqrt(np.abs(x - 0.45) - 1e-5)}),
        ({"disturbance": 0.05}, {"disturbance": 0.05, "action_limits": [(-0.5, 1)]}),
        (DISCRETE, DISCRETE | {"backup": wrong_at(0.45)}),
        (
            {"clamped": [0], "safe_start": lambda x: x[:, 0] + 0.5, "backup": lambda x: 0 * x - 1},
            {"safe_start": lambda x: x[:, 0] + 0.5, "backup": lambda x: 0 * x - 1},
        ),
        (
            RING | {"backup": lambda x: 0.9 * np.sin(np.pi * x)},
            RING | {"backup": lambda x: 0.9 * np.sin(np.pi * x), "constraint": lambda x: -x[:, 0] - 0.9999},
        ),
    ],
    ids=["backup", "sliver", "gusts", "noise", "gain", "width", "post", "NaN", "clipped", "discrete", "stop", "angle"],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_set_is_proved_only_if_the_backup_is_safe_from_all_of_it(right, wrong):
    assert verdict_on(lowered(line(**right))).proved
    assert not verdict_on(lowered(line(**wrong))).proved


def test_a_set_that_the_backup_leaves_is_proved_but_is_not_invariant():
    problem = line(backup=lambda x: np.maximum(-2 * x, 1 - 100 * np.abs(x - 0.45)), constraint=lambda x: x[:, 0] - 0.6)
    assert verdict_on(lowered(problem)).proved
    assert not verdict_on(lowered(problem), invariant=True).proved


@pytest.mark.parametrize(("post", "proved"), [(0.9, True), (0.45, False)])
def test_an_ode_may_not_pass_through_a_post_between_two_samples(post, proved):
    """The backup takes each of two patches to the middle of the other in one step."""
    changes = {
        "constraint": lambda x: 0.01 - np.abs(x[:, 0] - post),
        "safe_start": lambda x: np.abs(np.abs(x[:, 0] - 0.45) - 0.2) - 0.05,
        "backup": lambda x: 0.45 - 0.2 * np.tanh(100 * (x - 0.45)) - x,
    }
    assert verdict_on(lowered(line(prior=NominalPrior(lambda x, u: x + u, 1e-3), **changes))).proved
    assert verdict_on(lowered(line(prior=NominalPrior(Ode(lambda x, u: u, 1.0), 1e-3), **changes))).proved == proved


@pytest.mark.parametrize("seed", range(6))
def test_a_wall_just_within_the_backups_reach_is_never_proved(seed):
    """The loop is linear, so how far it carries an ellipsoid under the worst gusts is known exactly."""
    rng = np.random.default_rng(seed)
    loop, root, normal = (
        rng.normal(size=(3, 3)),
        np.linalg.qr(rng.normal(size=(3, 3)))[0] * [5, 8, 12],
        rng.normal(size=3),
    )
    loop *= 0.6 / np.abs(np.linalg.eigvals(loop)).max()
    rows = np.array([normal @ np.linalg.matrix_power(loop, step) for step in range(40)])
    gusts = 1e-3 * np.cumsum(np.abs(rows).sum(1))
    reach = (np.linalg.norm(rows @ np.linalg.inv(root).T, axis=1) + np.append(0, gusts[:-1])).max()
    beyond = (np.linalg.norm(rows[1:] @ np.linalg.inv(root).T, axis=1) + gusts[:-1]).max()

    def walled(at):
        return Problem(
            state_limits=[(-3, 3)] * 3,
            action_limits=[(-9, 9)] * 3,
            prior=NominalPrior(lambda x, u: u, 1e-3),
            constraint=lambda x: x @ normal - at,
            safe_start=lambda x: np.linalg.norm(x @ root, axis=1) - 1,
            backup=lambda x: x @ loop.T,
        )

    assert verdict_on(lowered(walled(1.05 * reach))).proved
    assert not verdict_on(lowered(walled(0.999 * beyond))).proved
