"""The checker's verdict on the estimate's updates: it accepts the guard's own, and catches one that is corrupted."""

from contextlib import suppress

import numpy as np
import pytest

import neurosee
from neurosee import Guard, ParametricPrior, Problem, Sensor
from neurosee.guard import updates
from neurosee.guard.kernel import Kernel, Stage
from neurosee.guard.layout import CENTRE, GENERATORS
from neurosee.guard.updates import Before, fault_of_estimate
from neurosee.proof.approximation import Approximation
from neurosee.proof.checker import read, spread
from neurosee.proof.checker_estimate import _ends, check_update
from neurosee.proof.estimator import estimator_of
from neurosee.synthesis.approximations import Approximations
from neurosee.system.lowering import physical_system
from tests.drawn_sensors import Sensed
from tests.guard.carts import guard_data, moved


def driven(steps, misread=lambda step, y: y):
    """Yields the cart's guard after its reset and after each step."""
    guard, x = Guard(guard_data("encoder")), np.zeros(2)
    assert guard.reset(x[:1])
    yield guard
    for step in range(steps):
        with suppress(neurosee.RefutedError):
            guard.step(misread(step, x[:1].round(3)), [np.sin(step / 5)])
        x = moved(x, guard.action)
        yield guard


def test_every_update_of_an_episode_is_verified_with_lost_and_wrong_readings():
    errors, verdicts = {5: np.nan, 12: 0.3, 20: 0.002, 21: -0.002, 40: 0.05, 41: 0.05, 42: 0.05}, set()
    for guard in driven(60, lambda step, y: y + errors.get(step, 0)):
        assert fault_of_estimate(guard._kernel, guard._before) is None
        verdicts.add(guard._kernel.verdict.name)
    assert {"BELIEVED", "MISSING", "DOUBTED", "REFUTING"} <= verdicts
    guard.verify()


@pytest.mark.parametrize("steps", [0, 1, 30])
@pytest.mark.parametrize("corruption", ["moved", "shrunk", "turned", "bounds"])
def test_a_corrupted_estimate_is_caught(steps, corruption):
    *_, guard = driven(steps)
    guard.verify()
    rows = guard._kernel.memory["estimate"]
    if corruption == "moved":
        rows[1, CENTRE] += 1e-4
    elif corruption == "shrunk":
        rows[1, GENERATORS:] *= 0.99
    elif corruption == "turned":  # about the same box, but another set
        rows[1, GENERATORS:] = np.roll(rows[1, GENERATORS:], -1)
    else:
        guard._kernel.memory["bounds"][1, 1] -= 1e-4
    with pytest.raises(neurosee.InputError, match="the guard's estimate is not valid"):
        guard.verify()


@pytest.mark.parametrize(
    ("stage", "fault"),
    [(Stage.REDUCE, "reduced"), (Stage.WIDEN, "cut down"), (Stage.MOVE, "prediction"), (Stage.TAKE, "reading 0")],
)
def test_no_link_that_the_c_gives_is_believed(stage, fault, monkeypatch):
    class Faulty(Kernel):
        def stage(self, number, y):
            super().stage(number, y)
            self.memory["estimate"][1, GENERATORS:] *= 0.99 if number == stage else 1
            return self.estimate

    *_, guard = driven(30)
    monkeypatch.setattr(updates, "Kernel", Faulty)
    assert fault in fault_of_estimate(guard._kernel, guard._before)


def checked_along(data, step, read, x, rng, steps=40):
    """The faults that are found, and how many of the updates reduced the generators."""
    kernel, faults, reductions = Kernel(data), set(), 0
    for _ in range(steps):
        before, terms = Before.of(kernel), kernel.state.terms
        kernel.observe(read(x)[0])
        faults.add(fault_of_estimate(kernel, before))
        reductions += kernel.state.terms < terms
        kernel.impose(u := rng.uniform(-0.3, 0.3, 1))
        x = step(x, u[None])
    return faults - {None}, reductions


@pytest.mark.parametrize("seed", range(12))
def test_the_updates_of_a_drawn_system_are_accepted(seed):
    drawn = Sensed(seed)
    data = estimator_of(physical_system(drawn.problem), drawn.initial)
    with np.errstate(all="ignore"):
        assert not checked_along(data, drawn.step, drawn.read, drawn.centre[None], drawn.rng)[0]


@pytest.mark.parametrize("how", [None, Approximation(), Approximation(True, 1)], ids=str)
@pytest.mark.parametrize("products", [False, True])
def test_so_are_those_with_an_unknown_exponent_in_each_form_of_the_model(how, products):
    def model(x, u, gain, power):
        return x + 0.1 * np.stack([x[:, 1], gain * u[:, 0] - (3 + x[:, 0]) ** power + 3**power - x[:, 1]], 1)

    prior = ParametricPrior(model, {"gain": (1.5, 2.5), "power": (0.8, 1.2)}, half_width=1e-4)
    limits = {"state_limits": [(-1, 1), (-2, 2)], "action_limits": [(-1, 1)]}
    system = physical_system(Problem(prior=prior, sensor=Sensor([0], noise=0.01), **limits))
    data = estimator_of(system)
    others = Approximations(system, data.dynamics, np.zeros(3), np.eye(2) * 1e3)
    dynamics = data.dynamics if how is None else others.dynamics(how, products)
    data = data._replace(dynamics=dynamics, policies=data.policies._replace(products=products))
    step, rng = lambda x, u: model(x, u, 1.5, 1.2), np.random.default_rng(0)
    faults, reductions = checked_along(data, step, lambda x: x[:, :1], np.zeros((1, 2)), rng)
    assert not faults and reductions > 0


@np.errstate(invalid="ignore")
def test_a_lost_reading_narrows_nothing():
    *_, guard = driven(11, lambda step, y: y * (np.nan if step == 10 else 1))
    data, update = guard._kernel.data, next(updates._updates(guard._kernel, guard._before))
    seen = read(data, before := update.links[0])[0][0, 1:]
    gain = before[:, 1:] @ seen / (seen @ seen)
    after = np.hstack([before + np.outer(gain, np.append(0.2, -seen)), spread(data, gain[:, None] * 1e-6)])
    assert check_update(data, update) is None
    assert check_update(data, update._replace(links=[before, after], estimate=after, bounds=_ends(after)))
