"""The paper's theorems, on random small systems."""

from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from exact import Box, Continuity, Lattice, UncertainModel, explore, feasible_zone, is_pessimistic
from exact.lattice import truncate
from tests.exact.random_systems import random_system, sets

seeds, witnesses = st.integers(0, 10_000), st.sampled_from(["all", "observed"])


def leads_into(model, region):
    region = np.append(region, False)
    stays = [region[model.lattice.states.index(model.successors(pair))].all() for pair in range(model.lattice.size)]
    return np.reshape(stays, model.lattice.shape)


@given(seeds)
def test_the_zone_is_invariant_and_holds_every_feasible_zone(seed):
    system = random_system(seed)
    zone = feasible_zone(system.prior, system.violating)
    assert np.array_equal(zone, leads_into(system.prior, zone.any(1)) & ~system.violating[:, None])
    other = (np.random.default_rng(seed).random(zone.shape) < 0.8) & ~system.violating[:, None]
    while (other & ~(stays := leads_into(system.prior, other.any(1)))).any():
        other &= stays
    assert (other <= zone).all()


@given(seeds, witnesses)
def test_exploration_is_safe_and_monotone_and_keeps_the_truth(seed, witnesses):
    system, visited = random_system(seed), []

    def step(x, u):
        visited.append(system.step(x, u))
        return visited[-1]

    rounds = list(explore(system.prior, system.violating, step, system.continuity, witnesses))
    assert not np.append(system.violating, True)[system.prior.lattice.states.index(np.array(visited))].any()
    assert len(visited) == rounds[-1].zone.sum()
    assert all(item.model.holds(system.truth).all() for item in rounds)
    for before, after in pairwise(rounds):
        assert (before.zone <= after.zone).all() and before.zone.sum() < after.zone.sum()
        assert all(new <= old for new, old in zip(sets(after.model), sets(before.model), strict=True))
    assert np.array_equal(feasible_zone(rounds[-1].model, system.violating), rounds[-1].zone)


@given(seeds)
def test_all_witnesses_find_at_least_as_much(seed):
    system = random_system(seed)
    weak, strong = (
        list(explore(system.prior, system.violating, system.step, system.continuity, choice))[-1].zone
        for choice in ("observed", "all")
    )
    assert (weak <= strong).all()


def test_swapping_two_axes_swaps_the_result():
    def solve(order):
        lattice = Lattice(Box(np.array([-8, -4])[order], np.array([6, 5])[order]), Box([-2], [2]))

        def step(x, u):
            p, v = x[..., order].T
            return np.stack([p + v, v + u[..., 0]], -1)[..., order]

        prior = UncertainModel.balls(lattice, step(lattice.x, lattice.u), 2, np.abs(lattice.x).max(1) <= 2)
        last = list(explore(prior, np.zeros(lattice.states.size, bool), step, Continuity(3**0.5)))[-1]
        return [table.reshape(*lattice.states.shape, -1) for table in (last.zone, last.model.uncertainty)]

    for plain, swapped in zip(solve([0, 1]), solve([1, 0]), strict=True):
        assert plain.any() and np.array_equal(plain, swapped.swapaxes(0, 1))


def _drift():
    lattice = Lattice(Box([-10], [10]), Box([-2], [2]))
    return lattice, truncate(1.3 * lattice.x + lattice.u), np.zeros(21, bool)


def test_a_prior_that_misses_the_truth_is_safe_if_pessimistic():
    lattice, truth, violating = _drift()
    gloomy = UncertainModel.balls(lattice, truth + np.sign(truth), 0)
    assert gloomy.holds(truth).mean() < 0.1 and is_pessimistic(gloomy, truth, violating).all()
    zone = feasible_zone(gloomy, violating)
    assert zone.any() and zone.any(1)[lattice.states.index(truth[zone.ravel()])].all()


def test_an_optimistic_prior_fails_the_condition_and_is_unsafe():
    lattice, truth, violating = _drift()
    rosy = UncertainModel.balls(lattice, lattice.x + lattice.u, 0)
    assert not is_pessimistic(rosy, truth, violating).all()
    assert (feasible_zone(rosy, violating) & ~feasible_zone(UncertainModel.balls(lattice, truth, 0), violating)).any()


def test_whenever_the_condition_holds_the_zone_is_truly_invariant():
    held = 0
    for seed in range(0, 1500, 5):
        system = random_system(seed)
        lattice, shift = system.prior.lattice, np.random.default_rng(seed).integers(0, 2, system.truth.shape)
        wrong = UncertainModel.balls(lattice, system.truth + shift * np.sign(system.truth), 0)
        if is_pessimistic(wrong, system.truth, system.violating).all():
            held += 1
            zone = feasible_zone(wrong, system.violating)
            assert leads_into(UncertainModel.balls(lattice, system.truth, 0), zone.any(1))[zone].all()
    assert held >= 5
