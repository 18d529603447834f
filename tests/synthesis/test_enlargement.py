"""Larger terminal sets for the guard, and what else makes it quicker."""

from dataclasses import replace

import numpy as np
import pytest

from neurosee import ParametricPrior, Problem
from neurosee.paper.snapshot import forward, pack, without_idle_units
from neurosee.safety.nearest_equilibrium import with_safe_start
from neurosee.synthesis.identification import narrowed
from neurosee.synthesis.terminal.enlargement import enlarged, refitted
from neurosee.synthesis.terminal.finder import find_start
from neurosee.system.lowering import lowered
from neurosee.system.safe_start import backup_action
from neurosee.system.transitions import Transitions
from tests.random_plants import random_plant
from tests.worlds import cart, rail


@pytest.mark.parametrize("search", [enlarged, lambda start, system: refitted(replace(start, system=system))])
def test_a_larger_set_holds_from_its_edge_with_errors_at_their_bounds(search):
    plant, rng = random_plant(4, 3, smooth=True), np.random.default_rng(0)
    first, (x, u) = find_start(lowered(plant.problem)), plant.problem.probe(40)
    problem = narrowed(lowered(plant.problem), Transitions(x, u, plant.step(x, u, rng.choice([-1, 1], x.shape))))
    found = search(first, problem)
    assert found.proved and len(found.slabs)
    offsets = rng.standard_normal((500, 3)) * problem.state_range
    x = found.centre + offsets / (1 + found.depth_of_offset(offsets))[:, None]
    for _ in range(150):
        x = plant.step(x, found.action(x), np.sign(x - found.centre) * rng.choice([1, 1, 1, -1], x.shape))
        assert not problem.violated(x).any()


def test_the_set_grows_once_a_load_is_known():
    def loaded(x, u, load):
        return x + 0.1 * np.column_stack([x[:, 1], u[:, 0] + load])

    prior = ParametricPrior(loaded, {"load": (-0.5, 0.5)}, 1e-4)
    system = lowered(Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior))
    first, (x, u) = find_start(system), system.probe(2000)
    found = enlarged(first, narrowed(system, Transitions(x[:20], u[:20], loaded(x[:20], u[:20], 0.1))))
    assert (found.depth(x) <= 0).sum() > 1.2 * (first.depth(x) <= 0).sum()


def test_an_enlarged_family_holds_all_along_the_rail():
    stated, rng = rail(constraint=lambda x, wall: x[:, 0] - wall, scene={"wall": 3}), np.random.default_rng(0)
    first, (x, u) = find_start(lowered(stated)), stated.probe(40)
    found = enlarged(first, problem := narrowed(lowered(stated), Transitions(x, u, cart(x, u, 1.7))))
    assert found.proved and found.family.regulated.any()
    problem, x = with_safe_start(found), problem.sample_states(rng, 5000)
    x = x[problem.safe_start(x) <= 0]
    assert np.ptp(x[:, 0]) > 6
    for _ in range(300):
        x = cart(x, backup_action(problem, x), 1.7) + np.sign(x[:, :1]) * [1e-4, 1e-3]
        assert not problem.violated(x).any()


def test_a_network_without_its_idle_units_is_the_same_network():
    rng, sizes, weights = np.random.default_rng(0), [3, 32, 32, 2], {}
    for layer in range(3):
        weights[f"policy.weights.{layer}"] = rng.standard_normal(sizes[layer : layer + 2]).astype(np.float32)
        weights[f"policy.biases.{layer}"] = np.where(np.arange(sizes[layer + 1]) % 3, -99, 0.1).astype(np.float32)
    inputs = rng.uniform(-1, 1, (500, 3)).astype(np.float32)
    whole, lean = pack(weights, "policy"), pack(without_idle_units(weights, "policy", inputs, 8), "policy")
    assert lean[1].tolist() == [3, 16, 16, 2]
    assert np.allclose(forward(inputs, *whole), forward(inputs, *lean), atol=1e-4)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_scenario_takes_the_corner_of_the_parameters_that_its_direction_favours(smooth):
    problem, rng = random_plant(2, 3, smooth).problem, np.random.default_rng(0)
    prior, (x, u), direction = problem.prior, problem.probe(200), rng.standard_normal((200, 3)) / problem.state_range

    def push(values):
        return (prior.step.function(np.hstack([x, u, values + 0 * x])) * direction).sum(1)

    corners = np.stack(np.meshgrid(*zip(prior.region.low, prior.region.high, strict=True)), -1).reshape(-1, 3)
    assert (push(prior.favoured(x, u, direction)) >= np.max([push(each) for each in corners], 0) - 1e-4).mean() > 0.9
    assert (prior.step.function.by_parameters(prior.step.function.probe[:200], direction) is None) != smooth
