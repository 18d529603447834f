"""The parameters narrow, and the truth is never lost."""

import re

import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Problem
from neurosee.exploration.monitor import Monitor
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.identification import narrowed
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.random_plants import random_plant


def holds(region, values):
    place = np.linalg.solve(region.generators, values - region.centre)
    return (np.abs(place) <= 1 + 1e-9).all() and (region.low <= values).all() and (values <= region.high).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_truth_is_never_lost(seed):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    problem, monitor = plant.problem, Monitor(lowered(plant.problem))
    for count in (1, 4, 60):
        x, u = problem.sample_states(rng, count), problem.sample_actions(rng, count)
        side = rng.choice([-1, 1], (1 if seed % 2 else count, problem.n))  # a steady error misleads a least-squares fit
        monitor.observe(Transitions(plant.read(x, rng), u, plant.read(plant.step(x, u, side), rng)))
        assert holds(monitor.narrow().prior.region, np.array([*plant.truth.values()]))
    low, high = monitor.system.parameters["mass"]
    assert high - low < 0.1
    x, u = problem.probe(1000)
    successor = plant.read(plant.step(x, u, rng.choice([-1, 1], x.shape)), rng)
    assert (
        TransitionSets(monitor.system, Transitions.empty(problem.n, problem.m))
        .contains(plant.read(x, rng), u, successor)
        .all()
    )


def test_the_region_is_turned_to_fit_what_the_data_leave():
    """The data leave a diamond. A frame along the parameters would make its corners twice as far out."""

    def model(x, u, a, b):
        return (a + b) * x + (a - b) * u

    problem, x, u = scalar(model, {"a": (0, 1), "b": (0, 1)}, 0.01), np.array([[1.0], [0]]), np.array([[0.0], [1]])
    prior = narrowed(lowered(problem), Transitions(x, u, model(x, u, 0.5, 0.3))).prior
    assert np.ptp(prior.model_ends(x, u), axis=0) == pytest.approx(0.02, rel=0.15)


def scalar(model, ranges, half_width, **more):
    return Problem(
        state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=ParametricPrior(model, ranges, half_width), **more
    )


def observed(problem, dynamics, count=100):
    x, u = problem.probe(count)
    return Transitions(x, u, dynamics(x, u))


def test_what_the_data_tie_together_is_kept():
    problem = scalar(
        lambda x, u, force, mass: 0.5 * x + force / mass * u, {"force": (0.9, 1.1), "mass": (1.8, 2.2)}, 1e-4
    )
    left = narrowed(lowered(problem), observed(problem, lambda x, u: 0.5 * x + 0.5 * u))
    assert np.allclose(left.parameters["mass"], (1.8, 2.2), atol=0.01)
    assert np.ptp(left.prior.bounds([0], [1])) < 0.1 * np.ptp(problem.prior.bounds([0], [1]))


def test_a_range_over_two_decades_narrows():
    problem = scalar(lambda x, u, mass: 0.5 * x + 0.1 * u / (mass * mass - 0.5 * mass), {"mass": (0.6, 60)}, 1e-4)
    assert np.isfinite(problem.prior.bounds([0], [1])).all()
    low, high = narrowed(lowered(problem), observed(problem, lambda x, u: 0.5 * x + 0.2 * u)).parameters["mass"]
    assert 0.99 < low <= 1 <= high < 1.01


def test_two_values_that_explain_the_data_are_both_kept():
    problem = scalar(lambda x, u, gain: 0.5 * x + gain**2 * u, {"gain": (-1, 1)}, 1e-3)
    low, high = narrowed(lowered(problem), observed(problem, lambda x, u: 0.5 * x + 0.25 * u)).parameters["gain"]
    assert -0.55 < low <= -0.5 and 0.5 <= high < 0.55


def test_an_angle_that_wraps_in_a_step():
    prior = ParametricPrior(lambda x, u, rate: x + rate * u, {"rate": (0.5, 1.5)}, 1e-3)
    problem = Problem(state_limits=[(-np.pi, np.pi)], action_limits=[(-1, 1)], angles=[0], prior=prior)
    low, high = narrowed(lowered(problem), observed(problem, lambda x, u: problem.wrap(x + 1.4 * u))).parameters["rate"]
    assert 1.39 < low <= 1.4 <= high < 1.41


def test_steps_that_each_fit_but_not_together_refute_the_prior_with_a_half_width_that_does():
    def model(x, u, gain):
        return 0.5 * x + gain * u

    problem = scalar(model, {"gain": (0.1, 0.5)}, 0.001)
    data = observed(problem, lambda x, u: model(x, u, 0.3) + 0.1 * u * np.abs(u))
    (monitor := Monitor(lowered(problem))).observe(data)
    with pytest.raises(neurosee.RefutedError, match="no parameters within their ranges") as error:
        monitor.narrow()
    needed = float(re.search(r"half_width=\[(.*?)\]", str(error.value))[1])
    assert needed == pytest.approx(0.1 * (3 - 2 * np.sqrt(2)), rel=0.05)  # the best line through u |u|
    assert narrowed(lowered(scalar(model, {"gain": (0.1, 0.5)}, needed)), data).parameters


def test_a_lipschitz_bound_narrows_the_half_width_and_never_the_disturbance():
    def real(x, u):
        return 0.5 * x + 0.31 * u + 0.05 * np.sin(2 * x)

    bound = neurosee.Lipschitz([[0.1, 0]])
    problem = scalar(
        lambda x, u, gain: 0.5 * x + gain * u, {"gain": (0.29, 0.31)}, 0.05, lipschitz=bound, disturbance=0.004
    )
    data, (x, u) = observed(problem, lambda x, u: real(x, u) - 0.004, 400), problem.probe(2000)
    box = TransitionSets(narrowed(lowered(problem), data), data).predict(x, u)
    assert (box.low <= real(x, u) - 0.004 + 1e-12).all() and (real(x, u) + 0.004 <= box.high + 1e-12).all()
    assert (box.high - box.low).mean() < 0.05


def test_a_simulators_ranges_are_never_narrowed():
    prior = neurosee.SimulatorPrior(lambda x, u, gain: gain * u, {"gain": (0.1, 0.5)})
    problem = Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior)
    system = lowered(problem)
    assert narrowed(system, observed(problem, lambda x, u: 0.3 * u)) is system and system.parameters == {}
