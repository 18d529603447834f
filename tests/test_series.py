"""Taylor models, and the safe start's use of them."""

import casadi
import numpy as np
import pytest

from neurosee.system.tracing.tape import Tape
from neurosee.system.tracing.taylor import polynomials
from neurosee.uncertainty.start.finder import find_start
from neurosee.uncertainty.start.loop import Loops
from tests.random_plants import random_plant

Z = casadi.SX.sym("z", 2)
A, B = Z[0], Z[1]


@pytest.mark.parametrize("work", [40, 130, 10_000])  # orders 3, 5 and 7
def test_every_smooth_operation_is_enclosed_and_not_by_far(work):
    curves = casadi.sin(A), casadi.cos(A * B), casadi.exp(A) * casadi.log(4 + B), casadi.atan(A - B)
    tape = Tape.of(Z, casadi.vertcat(*curves, A / (B - 4), 1 / (3 + A), (3 + A) ** 1.5, (3 + B) ** -0.5, (A * B) ** 4))
    rng, used = np.random.default_rng(0), 0
    for centre, half in zip(rng.uniform(-1.5, 1.5, (100, 2)), 10 ** rng.uniform(-2, 0, (100, 2)), strict=True):
        found, z = polynomials(tape, centre, half, work), np.clip(rng.uniform(-1.5, 1.5, (200, 2)), -1, 1)
        missed = np.abs(tape(centre + half * z) - (z[:, None] ** found.powers).prod(2) @ found.terms.T).max(0)
        assert (missed <= found.error).all()
        used = np.maximum(used, missed / found.error)
    assert (used > 0.3).all()


@pytest.mark.parametrize("value", [1 / A, casadi.fabs(A), casadi.sqrt(A), casadi.log(A - 5), casadi.floor(A)])
def test_a_pole_or_a_kink_has_no_series(value):
    assert polynomials(Tape.of(Z, value), np.array([0.5, 0]), np.ones(2)) is None


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_a_series_holds_the_step_from_a_box_for_each_piece_of_the_parameters(seed):
    problem, rng = random_plant(seed, 2 + seed % 3, smooth=True).problem, np.random.default_rng(seed)
    start, prior = find_start(problem), problem.prior
    loops, used = Loops(problem, (start.centre, start.rest_action)), 0
    for _ in range(10):
        half, scale = loops.room * 10 ** rng.uniform(-2, -0.3, len(loops.room)), rng.choice([1, 0.5, 0.1], 3)
        offsets, size = (1 - scale) * rng.uniform(-1, 1, (2, 3)), len(half) + 3
        image = loops._series.image(half, offsets, scale)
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
