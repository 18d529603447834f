"""Exact removability against the enumeration of all Lipschitz functions."""

from itertools import combinations

import numpy as np
import pytest

from exact import Box, Continuity, Lattice, RefutedError, TooLargeError, UncertainModel, prune_exactly
from exact.pruning import Pruner
from tests.exact.random_systems import random_system, sets

pytest.importorskip("pysat")


def tiny(seed):
    rng, lattice = np.random.default_rng(seed), Lattice(Box([0, 0], [1, 1]), Box([0], [1]))
    points = np.concatenate([rng.permutation(Box([0, 0], [3, 3]).points)[:4] for _ in range(lattice.size)])
    return UncertainModel.packed(lattice, points, np.full(lattice.size, 4)), Continuity(1.5)


def enumerated(model, continuity):
    pairs, choices = model.lattice.pairs, np.indices([4] * model.lattice.size).reshape(model.lattice.size, -1).T
    for one, other in combinations(range(len(pairs)), 2):
        apart = model.successors(one)[choices[:, one]] - model.successors(other)[choices[:, other]]
        choices = choices[(apart**2).sum(1) <= continuity.joint**2 * ((pairs[one] - pairs[other]) ** 2).sum() + 1e-9]
    return [frozenset(map(tuple, model.successors(pair)[choices[:, pair]].tolist())) for pair in range(len(pairs))]


def test_exactly_the_successors_of_some_lipschitz_function_stay():
    beyond_algorithm_3 = 0
    for seed in range(60):
        model, continuity = tiny(seed)
        expected = enumerated(model, continuity)
        if not expected[0]:
            with pytest.raises(RefutedError):
                prune_exactly(model, continuity)
            continue
        verdict = prune_exactly(model, continuity)
        assert sets(model) == expected and verdict.undecided == 0
        beyond_algorithm_3 += verdict.removed
    assert beyond_algorithm_3 > 0


def test_with_no_time_every_doubtful_successor_is_kept():
    system = random_system(2)
    expected, model = system.prior.copy(), system.prior.copy()
    Pruner(expected, system.continuity).prune(np.ones(len(system.truth), bool))
    verdict = prune_exactly(model, system.continuity, seconds=0)
    assert sets(model) == sets(expected) and verdict.removed == 0 and verdict.undecided > 0


def test_a_large_model_is_refused():
    lattice = Lattice(Box([-30, -30], [30, 30]), Box([-1], [1]))
    with pytest.raises(TooLargeError, match="open successors"):
        prune_exactly(UncertainModel.balls(lattice, lattice.x, 1), Continuity(9))
