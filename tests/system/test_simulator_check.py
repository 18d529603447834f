"""A simulator's box is of samples, so it is searched for what they miss."""

import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Problem, SimulatorPrior
from neurosee.system.checks import check_functions


def resonant(x, u, k, gain=1.0):
    return x + 0.1 * gain * u * (1 + 5 * np.exp(-(((k - 0.3) / 0.02) ** 2)))


def slider(prior):
    return Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior)


@pytest.mark.parametrize("more", [{}, {"gain": (0.9, 1.1)}])
def test_a_peak_between_the_samples_is_refused_before_any_step(more, tmp_path):
    problem = slider(SimulatorPrior(resonant, {"k": (0, 1)} | more))
    plant = neurosee.SimulatedPlant(problem, lambda x, u: resonant(x, u, 0.3), start=[0])
    with pytest.raises(neurosee.InputError, match=r"not monotone.* k=0\.(29|3)"):
        neurosee.explore(problem, plant, tmp_path)
    assert plant.steps == 0


@pytest.mark.parametrize(
    "prior", [ParametricPrior(resonant, {"k": (0, 1)}), SimulatorPrior(resonant, {"k": (0, 1)}, samples=200)]
)
def test_the_advice_gives_a_prior_that_holds_the_peak(prior):
    check_functions(problem := slider(prior))
    assert problem.prior.bounds([0], [1])[1] >= resonant(0, 1, 0.3)
