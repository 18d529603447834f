"""Transition sets hold the truth, only shrink, and are refuted by what contradicts them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neurosee
from neurosee import Lipschitz, RefutedError
from neurosee.exploration.monitor import Monitor
from neurosee.proof.envelope import Envelope
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions


def observations(task, count, seed, noise=0.0):
    problem, rng = task.problem, np.random.default_rng(seed)
    x, u = problem.sample_states(rng, count), problem.sample_actions(rng, count)
    before, after = (problem.clamp(state + noise * rng.choice([-1, 1], x.shape)) for state in (x, task.successor(x, u)))
    return Transitions(before, u, after)


@given(st.integers(0, 10_000))
def test_the_envelope_matches_brute_force(seed):
    rng, d, count = np.random.default_rng(seed), seed % 4 + 1, [1, 63, 64, 65, 700][seed % 5]
    pairs, queries, weights = rng.normal(5, 2, (count, d)), rng.normal(5, 3, (50, d)), rng.integers(0, 3, d) * 0.7
    value = np.sin(pairs @ weights / d)
    low, high = value - 0.01, np.where(rng.random(count) < 0.2, np.inf, value + 0.01)
    interval, witness = np.tile([-3.0, 3.0], (50, 1)), np.full((50, 2), -1, np.int32)
    Envelope(pairs, low, high, weights).tighten(queries, interval, witness)
    distance = np.linalg.norm((queries[:, None] - pairs) * weights, axis=2)
    tightest = np.stack([(low - distance).max(1).clip(-3), (high + distance).min(1).clip(None, 3)], 1)
    assert np.allclose(interval, tightest, atol=1e-4)
    assert ((interval - tightest) * [-1, 1] >= -1e-12).all()
    named = witness[:, 0] >= 0
    assert np.allclose(interval[named, 0], (low - distance)[named, witness[named, 0]])


@pytest.mark.parametrize("noise", [0.0, 0.004])
@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "unicycle", "quadrotor", "tests.systems:ring"])
def test_sets_hold_unseen_truth_and_only_shrink(name, noise):
    task = neurosee.get_task(name)
    noise = noise * task.problem.state_range
    problem, data, unseen = (
        task.problem.replace(noise=noise),
        observations(task, 1500, 0, noise),
        observations(task, 2000, 1, noise),
    )
    Monitor(lowered(problem)).observe(data)
    widths = []
    for count in (0, 100, 1500):
        sets = TransitionSets(lowered(problem), data[:count])
        assert sets.contains(unseen.x, unseen.u, unseen.successor).all()
        widths.append(sets.width(sets.predict(unseen.x, unseen.u)))
    assert (np.diff(widths, axis=0) <= 1e-6).all() and widths[2].mean() < 0.7 * widths[0].mean()


def test_euclidean_constants_cut_the_corners_off_a_box():
    task = neurosee.get_task("double_integrator")
    problem = task.problem.replace(lipschitz=Lipschitz(of="dynamics", joint=3**0.5, state=1.62, action=1))
    sets = TransitionSets(lowered(problem), Transitions(np.array([[9.0, 0]]), np.zeros((1, 1)), np.array([[9.0, 0]])))
    x, u = np.tile([9.0, 0], (3, 1)), np.full((3, 1), 0.5)
    assert sets.contains(x, u, np.array([[9, 0.5], [9.45, 0.45], [9, 0.6]])).tolist() == [True, False, False]
    data, unseen = observations(task, 500, 0), observations(task, 500, 1)
    assert TransitionSets(lowered(problem), data).contains(unseen.x, unseen.u, unseen.successor).all()


@pytest.mark.parametrize(
    ("lipschitz", "needed"),
    [
        (Lipschitz(0.5, "dynamics"), r"weights of \[1, 1, 1\], 2 times"),
        (Lipschitz(of="dynamics", joint=0.5), r"weights of \[1, 1, 1\]"),
        (Lipschitz(9, "dynamics", joint=0.5), "a slope of 1, 2 times"),
        (Lipschitz([[0, 9, 9], [9, 9, 9]], "dynamics"), "a weight that is now zero"),
    ],
)
def test_a_refuted_constant_is_told_what_it_would_need(lipschitz, needed):
    problem = neurosee.get_task("double_integrator").problem.replace(lipschitz=lipschitz)
    x = np.array([[8.0, 0], [9.0, 0]])
    with pytest.raises(RefutedError, match=rf"x=\[9, 0\].*x=\[8, 0\].*{needed}"):
        Monitor(lowered(problem)).observe(Transitions(x, np.zeros((2, 1)), x))


def test_a_statistical_prior_is_allowed_its_share_of_misses_and_no_more():
    problem = neurosee.get_task("double_integrator").problem.replace(lipschitz=Lipschitz(1e6))
    problem.prior.coverage = 0.99
    x, u = problem.probe(300)
    inside, monitor = np.mean(problem.prior.bounds(x, u), 0), Monitor(lowered(problem))
    monitor.observe(Transitions(x, u, inside + 9 * (np.arange(300) % 100 == 50)[:, None])[:200])
    assert monitor.misses == 2
    with pytest.raises(RefutedError, match=r"coverage of 0\.99"):
        monitor.observe(Transitions(x, u, inside + 9)[200:212])
