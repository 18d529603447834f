"""Each tuned kernel against its literal twin."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from exact import Box, Continuity, Lattice, UncertainModel, decay_function, feasible_zone
from exact.cells import Cells, Region, invariant_pairs
from exact.pruning import Pruner
from exact.viability import Field
from tests.exact import literal
from tests.exact.random_systems import random_system, sets

seeds = st.integers(0, 10_000)


@given(seeds)
def test_zone_iteration_solves_the_risky_bellman_equation(seed):
    system = random_system(seed)
    expected = literal.decay_function(system.prior, system.violating, 0.9)
    assert np.allclose(decay_function(system.prior, system.violating, 0.9), expected)
    assert np.array_equal(feasible_zone(system.prior, system.violating), expected == 0)


@pytest.mark.slow
@given(seeds, st.booleans())
def test_pruning_matches_algorithm_3_as_data_arrive(seed, everyone):
    system, rng = random_system(seed), np.random.default_rng(seed)
    fast, slow = system.prior.copy(), system.prior.copy()
    pruner, explored = Pruner(fast, system.continuity), np.zeros(len(system.truth), bool)
    for _ in range(2):
        explored |= rng.random(len(explored)) < 0.1
        for pair, model in product(np.flatnonzero(explored), (fast, slow)):
            assert model.observe(pair, system.truth[pair])
        pruner.prune(explored | everyone)
        literal.prune(slow, system.continuity, explored, explored | everyone)
        assert sets(fast) == sets(slow)


@pytest.mark.parametrize("seed", range(12))
def test_pruning_matches_algorithm_3_on_large_sets_with_holes(seed):
    rng, n = np.random.default_rng(seed), seed % 3 + 1
    lattice = Lattice(Box([0] * n, [[9], [2, 2], [1, 1, 1]][n - 1]), Box([0], [1]))
    truth, offsets = 2 * lattice.x, Box([-(12, 7, 4)[n - 1]] * n, [(12, 7, 4)[n - 1]] * n).points
    keep = np.linalg.norm(offsets, axis=1) <= rng.uniform(0, offsets.max(), (lattice.size, 1))
    keep &= (rng.random(keep.shape) > 0.02 * (seed % 2)) | ~offsets.any(1)
    fast = UncertainModel.packed(lattice, (truth[:, None] + offsets)[keep], keep.sum(1))
    slow, everyone = fast.copy(), np.ones(lattice.size, bool)
    Pruner(fast, Continuity(2.0)).prune(everyone)
    literal.prune(slow, Continuity(2.0), ~everyone, everyone)
    assert sets(fast) == sets(slow) and fast.count.sum() < keep.sum()


def _touched(cells, low, high):
    """The cells that a box touches, one by one; None if it leaves the grid."""
    axes = []
    for axis, side in enumerate(cells.shape):
        ends = np.floor((np.array([low[axis], high[axis]]) - cells.low[axis]) / cells.width[axis]).astype(int)
        index = np.arange(ends[0], ends[1] + 1)
        axes.append(index % side if cells.periodic[axis] else index.clip(0, side - 1) if cells.clamped[axis] else index)
        if axes[-1].min() < 0 or axes[-1].max() >= side:
            return None
    return [np.ravel_multi_index(index, cells.shape) for index in product(*axes)]


@given(seeds)
def test_the_invariant_cells_match_a_cell_by_cell_iteration(seed):
    rng, n = np.random.default_rng(seed), seed % 3 + 1
    kind = rng.integers(3, size=n)
    cells = Cells(np.zeros(n), np.arange(1.0, n + 1), tuple(rng.integers(3, 7, n)), kind == 1, kind == 2)
    middle = rng.uniform(-0.1, 1.1, (cells.size * 3, n)) * cells.high
    low, high = (middle + sign * rng.uniform(0, 0.15, middle.shape) * cells.high for sign in (-1, 1))
    touched, allowed = [_touched(cells, *box) for box in zip(low, high, strict=True)], rng.random(cells.size) < 0.95

    def inside(mask):
        return np.array([cover is not None and mask[cover].all() for cover in touched])

    assert np.array_equal(Region(cells, allowed).holds(cells.cover(low, high)), inside(allowed))
    zone = np.repeat(allowed, 3)
    while (zone & ~(stays := inside(zone.reshape(-1, 3).any(1)))).any():
        zone &= stays
    covers = cells.cover(low, high).reshape(cells.size, 3, 2, n)
    assert np.array_equal(invariant_pairs(cells, allowed, covers, np.zeros((cells.size, 3), bool)).ravel(), zone)


def test_a_box_that_only_touches_a_cell_enters_it():
    cells = Cells(np.zeros(1), np.ones(1), (4,), np.zeros(1, bool), np.zeros(1, bool))
    assert cells.cover(np.array([[0.25]]), np.array([[0.5]])).ravel().tolist() == [0, 2]


@pytest.mark.parametrize("shape", [(5,), (4, 6), (3, 4, 5)])
def test_interpolation_matches_scipy(shape):
    rng = np.random.default_rng(0)
    field = Field(-np.ones(len(shape)), np.full(len(shape), 2.0), rng.random(shape, np.float32))
    x = rng.uniform(-1, 2, (100, len(shape)))
    expected = RegularGridInterpolator([np.linspace(-1, 2, side) for side in shape], field.values)(x)
    assert np.allclose(field(x), expected, atol=1e-5)
