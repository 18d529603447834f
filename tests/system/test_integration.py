"""An `Ode`'s error holds the true next state, above all where a few probes would miss it."""

import numpy as np
import pytest

import neurosee
from neurosee.proof.dynamics import enclosure_of
from neurosee.sets.slopes import Mode, variation
from neurosee.system.batched import Batched
from neurosee.system.function import Function
from neurosee.system.integration.bound import error_bounds
from neurosee.system.integration.runge_kutta import stepped
from neurosee.system.lowering import lowered
from tests.expressions import JUMPING, KINKED, PARTIAL, SMOOTH, expression, function_of

pytestmark = pytest.mark.filterwarnings("ignore")
LEAVES = ["x[:, 0]", "x[:, 1]", "(0.5 * x[:, 0] + 0.1)", "(x[:, 1] - 0.3)"]
PROBE = np.random.default_rng(0).uniform(-1, 1, (64, 2))
FORCES = {  # with whether the error must be bounded, and how large it may be
    "viscous": (lambda p, v: 0.2 * v, True, 1e-8),
    "dry": (lambda p, v: 0.5 * np.sign(v), True, 2.5e-3),
    "very steep": (lambda p, v: 0.5 * np.tanh(v / 1e-7), True, 2.5e-3),
    "a wall": (lambda p, v: 100 * np.maximum(p - 1.5, 0), True, 2e-4),
    "a wall by where": (lambda p, v: np.where(p > 1.5, 100 * (p - 1.5), 0), True, 2e-4),
    "smoothed": (lambda p, v: 0.5 * np.tanh(v / 0.002), False, 1e-4),
    "a narrow bump": (lambda p, v: 3 * np.exp(-(((p - 0.77) / 0.002) ** 2)), False, 1e-4),
}


def cart(force, dt=0.01):
    ode = neurosee.Ode(lambda x, u, gain: np.stack([x[:, 1], gain * u[:, 0] - force(*x.T)], 1), dt)
    prior = neurosee.ParametricPrior(ode, {"gain": (1.5, 2.5)}, [1e-5, 1e-4])
    return neurosee.Problem(state_limits=[(-2, 2)] * 2, action_limits=[(-1, 1)], prior=prior)


@pytest.mark.parametrize("name", FORCES)
def test_the_error_holds_the_truth_near_every_feature(name):
    (force, bounded, most), rng = FORCES[name], np.random.default_rng(0)
    step = cart(force).prior.step
    z = rng.uniform([-2, -2, -1, 1.5], [2, 2, 1, 2.5], (3000, 4))
    z[:, 0] = rng.choice([0.77, 1.5], len(z)) + 0.02 * rng.standard_normal(len(z))
    z[::2, 1] *= 10 ** rng.uniform(-5, -1, 1500)
    missed = np.abs(step.function(z) - stepped(step.written, 0.01, 2, 1000).plain(z)).max(0)
    assert (missed <= step.error + 1e-13).all() and step.error[1] < most
    assert step.integration.bounded >= bounded and not step.integration.obstacle


def test_a_jump_with_no_useful_bound_allows_no_proof():
    problem = cart(lambda p, v: np.where(p > 1.5, 100 * (p - 1.5) + 2 * v, 0), dt=0.02)
    with pytest.raises(neurosee.InputError, match=r"kinks and jumps: shorten dt"):
        enclosure_of(lowered(problem), None)
    assert cart(lambda p, v: np.where(p > 1.5, 100 * (p - 1.5) + 2 * v, 0), dt=0.002).prior.step.integration.bounded


def test_a_direct_call_is_not_fooled_by_stages_that_cancel():
    assert abs(neurosee.Ode(lambda x, u: -np.sign(x), 1.0)([0.01], [0.0])[0]) < 2e-3


def drawn(rng, count):
    sources = [expression(rng, LEAVES, 2, SMOOTH + PARTIAL + 2 * KINKED + JUMPING) for _ in range(count)]
    return Function.of(Batched(function_of("x", f"1.0 * np.stack([{', '.join(sources)}], 1)")), PROBE), sources


@pytest.mark.parametrize("mode", Mode)
def test_slopes_and_jumps_hold_every_difference_of_generated_expressions(mode):
    rng, held = np.random.default_rng(mode), 0
    for _ in range(150):
        function, source = drawn(rng, 1)
        if function.untraced:
            continue
        middle, half = rng.uniform(-1, 1, (40, 2)) * (rng.random((40, 2)) < 0.7), 10 ** rng.uniform(-3, 0, (40, 2))
        found = variation(function.tape, middle - half, middle + half, 2, mode)
        p, q = middle + half * np.clip(rng.uniform(-1.3, 1.3, (2, 30, 40, 2)), -1, 1)
        q = np.where(rng.integers(2, size=(30, 40, 1)) == [0, 1], p, q) if mode is Mode.SIGNED else q
        at_p, at_q = (function(each.reshape(-1, 2)).reshape(30, 40) for each in (p, q))
        terms = np.where(p == q, 0, np.array([found.least[:, 0], found.most[:, 0]])[:, None] * (p - q))
        room = found.jump[:, 0] + 1e-9 * (np.abs(at_p) + 1)
        least, most = terms.min(0).sum(2) - room, terms.max(0).sum(2) + room
        defined = np.isfinite(found.high - found.low)[:, 0]
        assert ((found.low[:, 0] <= at_p) & (at_p <= found.high[:, 0]))[:, defined].all(), source
        assert not ((at_p - at_q < least) | (at_p - at_q > most))[:, defined].any(), source
        held += np.isfinite(most - least).sum()
    assert held > 80_000


@pytest.mark.parametrize("substeps", [1, 4])
def test_the_bound_holds_for_generated_rates(substeps):
    rng, bounded = np.random.default_rng(substeps), 0
    for _ in range(60):
        rates, source = drawn(rng, 2)
        if rates.untraced:
            continue
        middle, half = rng.uniform(-1, 1, (30, 2)) * (rng.random((30, 2)) < 0.6), 10 ** rng.uniform(-3, -1, (30, 2))
        error = error_bounds(rates.tape, middle - half, middle + half, 0.05, substeps).error
        z = (middle + half * rng.uniform(-1, 1, (8, 30, 2))).reshape(-1, 2)
        coarse, fine = (stepped(rates, 0.05, 2, count).plain(z).reshape(8, 30, 2) for count in (substeps, 200))
        assert not (np.abs(coarse - fine) > 1.03 * error + 1e-12).any(), source
        bounded += np.isfinite(error).all(1).sum()
    assert bounded > 600


@pytest.mark.parametrize("name", ["viscous", "dry", "smoothed"])
def test_an_ode_inside_a_model_is_traced_only_if_it_is_smooth(name):
    ode = neurosee.Ode(lambda x, u: np.stack([x[:, 1], np.clip(u[:, 0], 0, 1) - FORCES[name][0](*x.T)], 1), 0.01)
    function = Function.of(Batched(lambda x, u: ode(x, 2 * u)), 2 * PROBE, PROBE[:, :1])
    assert function.untraced is None if name == "viscous" else "give the prior that Ode" in function.untraced
