"""Taylor models, and the safe start's use of them."""

import casadi
import numpy as np
import pytest

import neurosee
from neurosee.proof.linearised import linearised
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tape import Tape
from neurosee.sets.taylor import polynomials
from neurosee.synthesis.terminal.finder import find_start
from tests.random_plants import random_plant

Z = casadi.SX.sym("z", 2)
A, B = Z[0], Z[1]


@pytest.mark.parametrize("work", [40, 130, 10_000])  # orders 3, 5 and 8
def test_every_smooth_operation_is_enclosed_and_not_by_far(work):
    curves = casadi.sin(A), casadi.cos(A * B), casadi.exp(A) * casadi.log(4 + B), casadi.atan(A - B)
    tape = Tape.of(Z, casadi.vertcat(*curves, A / (B - 4), 1 / (3 + A), (3 + A) ** 1.5, (3 + B) ** -0.5, (A * B) ** 5))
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
    loops, used = ClosedLoops(problem, (start.centre, start.rest_action)), 0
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


def test_the_linear_model_holds_all_of_a_region_that_is_within_the_ranges():
    def model(x, u, mass, arm):
        return x + 0.1 * np.stack([x[:, 1], (u[:, 0] + arm * np.sin(x[:, 0])) / (mass + arm**2)], axis=1)

    prior = neurosee.ParametricPrior(model, {"mass": (1, 1.6), "arm": (0.5, 0.9)}, half_width=1e-4)
    problem = neurosee.Problem(state_limits=[(-1, 0.7), (-2, 2)], action_limits=[(-1, 2)], prior=prior)
    low, high, rng = prior.region.low, prior.region.high, np.random.default_rng(0)
    region = ParameterSet(low, high, (low + high) / 2, np.array([[0.25, 0.2], [-0.2, 0.15]]))  # its corners stick out
    problem = problem.replace(prior=problem.prior.within(region))
    pair, xi = casadi.SX.sym("pair", 3), casadi.SX.sym("xi", 2)
    linear, channels = linearised(problem, np.zeros(3), pair, xi, np.full(2, 1e-3))
    places = np.clip(rng.uniform(-1.3, 1.3, (40_000, 2)), -1, 1)
    values = region.centre + places @ region.generators.T
    inside = ((low <= values) & (values <= high)).all(1)
    pairs = np.clip(rng.uniform(-3, 3, (len(places), 3)), [-1, -2, -1], [0.7, 2, 2]) * rng.choice([0.1, 1], (40_000, 1))
    outputs = Tape.of(casadi.vertcat(pair, xi), linear)(np.hstack([pairs, places]))
    truth = problem.prior.step.function(np.hstack([pairs, values]))
    modelled = outputs[:, 2:] + np.einsum("cqd,kq,kd->kc", channels.coupling, places, pairs)
    missed = np.abs((truth - outputs[:, :2]) @ np.linalg.inv(channels.axes) - modelled)
    shares = np.diff(np.minimum(channels.shares, np.abs(pairs / channels.room).max(1)[:, None]), prepend=0)
    slopes = np.einsum("ks,scj,kj->kc", shares / shares.sum(1)[:, None], channels.slopes, np.abs(pairs))
    used = (missed / (channels.level + slopes + 1e-9)).max(1)
    assert 0.3 < used[inside].max() <= 1
