"""Chebyshev models, and the safe start's use of them."""

import casadi
import numpy as np
import pytest

from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.sets import chebyshev
from neurosee.sets.chebyshev import chebyshev_model
from neurosee.sets.tape import Tape
from neurosee.sets.unknowns import UNKNOWNS
from neurosee.synthesis.settings import USUAL
from neurosee.synthesis.terminal.finder import find_start
from neurosee.synthesis.terminal.tubes import _parts_for_series
from neurosee.system.lowering import lowered
from tests.random_plants import random_plant

Z = casadi.SX.sym("z", 2)
A, B = Z[0], Z[1]
CURVES = casadi.sin(A), casadi.cos(A * B), casadi.exp(A) * casadi.log(4 + B), casadi.atan(A - B), (3 + A) ** (B / 3)
SMOOTH = Tape.of(Z, casadi.vertcat(*CURVES, A / (B - 4), 1 / (3 + A), (3 + A) ** 1.5, (3 + B) ** -0.5, (A * B) ** 5))


def in_chebyshev(found, z):
    return np.cos(found.degrees * np.arccos(z)[:, None]).prod(2) @ found.terms.T


@pytest.mark.parametrize("precision", [3e-2, 1e-3, 1e-6])
def test_every_smooth_operation_is_enclosed_and_not_by_far(precision, monkeypatch):
    monkeypatch.setattr(chebyshev, "_PRECISIONS", [precision])
    rng, used = np.random.default_rng(0), 0
    for centre in rng.uniform(-1.5, 1.5, (100, 2)):
        spans = 10 ** rng.uniform(-2, -0.5, (2, 2)) * rng.choice([-1, 1], (2, 2))
        found, z = chebyshev_model(SMOOTH, centre, spans, np.ones(10)), rng.uniform(-1.5, 1.5, (200, 2)).clip(-1, 1)
        truth, powers = SMOOTH(centre + z @ spans.T), found.in_powers()
        missed = np.abs(truth - in_chebyshev(found, z)).max(0)
        assert (missed <= found.error).all()
        assert (np.abs(truth - (z[:, None] ** powers.degrees).prod(2) @ powers.terms.T) <= powers.error).all()
        used = np.maximum(used, missed / found.error)
    assert (used > 0.3).all()


def test_it_is_made_as_precise_as_is_wanted_and_trimming_keeps_it_true():
    found, z = chebyshev_model(SMOOTH, np.zeros(2), np.eye(2) / 3, np.full(10, 1e-5)), np.mgrid[-1:1:30j, -1:1:30j]
    z, short = z.reshape(2, -1).T, found.trimmed(np.full(10, 1e-4), 6)
    assert (found.error <= 1e-5).all() and (short.terms != 0).sum(1).max() == 6
    assert (np.abs(SMOOTH(z / 3) - in_chebyshev(short, z)) <= short.error).all()


@pytest.mark.parametrize(("size", "most"), [(3, 40), (17, 2**15), (30, 2**15)])
def test_terms_with_no_room_in_the_table_or_in_a_key_go_into_the_error(size, most, monkeypatch):
    """A key has 3 bits for each of 17 variables, and 2 for each of 30."""
    monkeypatch.setattr(chebyshev, "_MOST_TERMS", most)
    x, rng = casadi.SX.sym("x", size), np.random.default_rng(0)
    tape = Tape.of(x, (x[0] + x[1] + x[-1]) ** 10)
    found = chebyshev_model(tape, np.zeros(size), np.eye(size), np.ones(1))
    z = rng.uniform(-2, 2, (500, size)).clip(-1, 1)
    assert 1 < np.abs(tape(z) - in_chebyshev(found, z)).max() <= found.error[0]


def test_unknowns_are_further_variables():
    found = chebyshev_model(Tape.of(Z, A * UNKNOWNS[3] + B), np.zeros(2), np.eye(2), np.ones(1))
    assert [1, 0, 1] in found.degrees.tolist() and found.in_first(2).error == pytest.approx(1)


@pytest.mark.parametrize("value", [1 / A, casadi.fabs(A), casadi.sqrt(A), casadi.log(A - 5), casadi.floor(A)])
def test_a_pole_or_a_kink_has_no_model(value):
    assert chebyshev_model(Tape.of(Z, value), np.array([0.5, 0]), np.eye(2), np.ones(1)) is None


def test_small_angles_are_as_exact_as_libm():
    angles = np.concatenate([np.linspace(-1, 1, 20_001), [0.9, -0.9, 1e-200, 1e9, np.nan]])
    found = Tape.of(Z, casadi.vertcat(casadi.sin(A), casadi.cos(A)))(np.column_stack([angles, angles]))
    np.testing.assert_allclose(found, np.column_stack([np.sin(angles), np.cos(angles)]), rtol=5e-16)


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_a_series_holds_the_step_from_a_box_for_each_piece_of_the_parameters(seed):
    problem, rng = random_plant(seed, 2 + seed % 3, smooth=True).problem, np.random.default_rng(seed)
    start, prior = find_start(lowered(problem)), problem.prior
    loops, used = ClosedLoops(lowered(problem), (start.centre, start.rest_action)), 0
    for _ in range(10):
        half, scale = loops.room * 10 ** rng.uniform(-2, -0.3, len(loops.room)), rng.choice([1, 0.5, 0.1], 3)
        offsets, size = (1 - scale) * rng.uniform(-1, 1, (2, 3)), len(half) + 3
        image = loops.series.image(half, offsets, scale, _parts_for_series(loops, USUAL))
        for piece, offset in enumerate(offsets):
            z = rng.choice([-1, -1, 0.3, 1, 1], (300, size))
            values = prior.region.centre + (offset + scale * z[:, -3:]) @ prior.region.generators.T
            truth = prior.step.function(np.hstack([np.append(loops.x, loops.u) + half * z[:, :-3], values]))
            linear, others = np.split(image.generators[piece], [size], 1)
            directions = np.vstack([np.eye(problem.n), rng.standard_normal((20, problem.n))]) / problem.state_range
            missed = np.abs((truth - image.centre[piece] - z @ linear.T) @ directions.T).max(0)
            allowed = np.abs(directions @ others).sum(1) + np.abs(directions) @ image.error[piece]
            used = max(used, (missed / allowed).max())
    assert 0.8 < used <= 1
