"""Which readings of a series are set aside, and which refute the assumptions."""

import numpy as np
import pytest

import neurosee
from neurosee import Lipschitz, RefutedError
from neurosee.exploration.monitor import Monitor
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.lowering import lowered
from neurosee.system.readings import Readings
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation
from tests.systems import cart, ring, short_cart, slider

ENCODER = {"sensor": neurosee.Sensor([0], noise=1e-3), "initial": [(0.4, 0.6), (-0.02, 0.02)]}
WAYS = {"whole": {}, "noise": {"noise": [1e-3, 2e-3]}, "sensor": ENCODER}


def series(problem, count=150, error=0.5, knocks=None, seed=0):
    """Readings and actions of the cart. Its errors take up to this share of their bounds."""
    rng, x, u = np.random.default_rng(seed), [np.array([0.5, 0.0])], []
    for step in range(count):
        u.append(np.clip(0.25 - 0.5 * x[-1][:1] - 0.5 * x[-1][1:] + 0.6 * rng.uniform(-1, 1, 1), -1, 1))
        moved = cart(x[-1][None], u[-1][None], 1.75)[0] + error * 1e-3 * rng.uniform(-1, 1, 2)
        x.append(moved + (knocks or {}).get(step, 0))
    y, noise = (np.array(x)[:, :1], 1e-3) if problem.sensor else (np.array(x), problem.noise)
    return y + 0.5 * noise * rng.uniform(-1, 1, y.shape), np.array(u)


def sifted(problem, y, u, watched=False):
    steps = Transitions(y[:-1], u, y[1:])
    monitor = Monitor(lowered(problem), lambda: Readings.of(steps, np.arange(len(u)) > 0))
    monitor.observe(Translation(lowered(problem)).steady(steps), watched)
    monitor.narrow()
    return monitor


def keeps_the_gain(monitor):
    low, high = monitor.system.parameters["gain"]
    return low <= 1.75 <= high < low + 0.12


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("by", [0.02, -0.1, 3.0, 1e30])
def test_one_wrong_reading_is_set_aside(way, by):
    y, u = series(problem := short_cart(**WAYS[way]))
    y[70, -1] += by
    monitor = sifted(problem, y, u)
    assert monitor.bad_readings == (1, 0)
    assert keeps_the_gain(monitor)


def test_a_reading_that_is_just_outside_is_set_aside_at_every_timing():
    (y, u), problem = series(short_cart(), 40), short_cart()
    for row in range(1, 40):
        wrong = y + 2.2e-3 * np.outer(np.arange(41) == row, np.eye(2)[0])
        assert sifted(problem, wrong, u).bad_readings == (1, 0), row


@pytest.mark.parametrize("way", WAYS)
def test_zeros_repeats_and_pairs_in_a_hundredth_of_the_readings(way):
    y, u = series(problem := short_cart(**WAYS[way]), 600)
    fast = 200 + np.abs(np.diff(y[200:250, 0])).argmax()
    y[50], y[fast + 1] = 0, y[fast]
    y[300:302] += 0.3
    y[500:502] = 1e9
    y[400], y[402] = 9, -9
    monitor = sifted(problem, y, u)
    assert monitor.bad_readings[0] in (8, 9)  # the true reading between two wrong ones may go with them
    assert keeps_the_gain(monitor)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("knock", [[0.03, 0], [0, 0.1], [0.3, 0]], ids=str)
def test_a_knock_refutes_beside_a_wrong_reading(way, knock):
    y, u = series(problem := short_cart(**WAYS[way]), 100, knocks={60: knock})
    y[20] += 0.2
    with pytest.raises(RefutedError):
        sifted(problem, y, u)


def test_a_knock_of_two_half_widths_refutes_where_the_other_steps_are_exact():
    y, u = series(problem := short_cart(), error=0, knocks={60: [1.9e-3, 0]})
    with pytest.raises(RefutedError, match=r"half_width=\[0.0019"):
        sifted(problem, y, u)


@pytest.mark.parametrize("seed", range(3))
def test_a_half_width_that_is_a_little_too_small_is_not_masked(seed):
    y, u = series(problem := short_cart(), 400, error=1.03, seed=seed)
    y[20] += 0.2
    with pytest.raises(RefutedError, match=r"half_width=\[0.0010"):
        sifted(problem, y, u)


@pytest.mark.parametrize("way", WAYS)
def test_too_many_wrong_readings_refute(way):
    y, u = series(problem := short_cart(**WAYS[way]))
    y[5::7] += 0.3
    with pytest.raises(RefutedError):
        sifted(problem, y, u)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("row", [0, -1])
def test_a_reading_at_an_end_is_taken_for_a_knock_unless_others_are_wrong_too(way, row):
    y, u = series(problem := short_cart(**WAYS[way]))
    y[row] += 0.2
    with pytest.raises(RefutedError):
        sifted(problem, y, u)
    y[70] += 0.2
    assert sifted(problem, y, u).bad_readings == (2, 0)


def test_a_wrong_reading_that_was_learned_from_is_retracted():
    y, u = series(problem := short_cart(), error=0)
    row = 1 + np.abs(u[:20, 0]).argmax()
    y[row, 1] += 0.01 * np.sign(u[row - 1, 0])
    steps, monitor = Transitions(y[:-1], u, y[1:]), Monitor(lowered(problem))
    monitor.observe(steps[row - 1 : row], watched=True)
    assert monitor.narrow().parameters["gain"][0] > 1.75
    monitor.observe(steps[row:], watched=True)
    assert monitor.retracted
    assert keeps_the_gain(monitor)


def test_a_wrong_reading_under_a_pair_constraint_and_a_delay():
    y, u = series(problem := short_cart(delay=1, pair_constraint=lambda x, u: x[:, 1] * u[:, 0] - 1))
    y[70], y[90] = 5, np.nan
    monitor = sifted(problem, y, u)
    assert monitor.bad_readings == (1, 0)
    assert keeps_the_gain(monitor)


@pytest.mark.parametrize("row", [2, 100])
@pytest.mark.parametrize("by", [0.02, 1.0])
@pytest.mark.parametrize("system", [slider, ring])
def test_a_wrong_reading_does_not_narrow_a_lipschitz_envelope(system, by, row):
    task, rng = system(), np.random.default_rng(0)
    problem, x, u = task.problem, [np.array([2.0, 0])], []
    for _ in range(400):
        u.append(problem.nearest_action(rng.uniform(-1, 1, (1, 1)) - x[-1][1] - 0.3 * (x[-1][0] - 1))[0])
        x.append(problem.wrap(task.dynamics(x[-1][None], u[-1][None]))[0])
    x, u = np.array(x), np.array(u)
    monitor = sifted(problem, x + by * np.outer(np.arange(401) == row, [0, 1]), u)
    assert monitor.bad_readings == (1, 0)
    assert TransitionSets(lowered(problem), monitor.steps[monitor.learned]).contains(x[:-1], u, x[1:]).all()


def test_a_statistical_prior_does_not_learn_from_a_spike_or_count_it_as_a_miss():
    prior = neurosee.NominalPrior(lambda x, u: cart(x, u, 1.75), 1e-3)
    y, u = series(problem := short_cart(prior=prior, lipschitz=Lipschitz(0.1, slack=1e-3)))
    problem.prior.coverage = 0.99
    y[70] += 0.3
    monitor = sifted(problem, y, u)
    assert (monitor.bad_readings, monitor.misses) == ((1, 0), 0)


def test_every_step_of_a_long_series_is_checked_and_few_are_learned_from():
    y, u = series(problem := short_cart(), 12_000)
    y[101::100][:-1] += 0.05
    monitor = sifted(problem, y, u)
    assert monitor.bad_readings == (118, 0)
    assert keeps_the_gain(monitor) and len(monitor.learned) <= 6000
    step = next(
        row for row in range(5050, 6000) if abs(u[row, 0]) > 0.4 and row not in monitor.learned and row % 100 > 9
    )
    with pytest.raises(RefutedError):  # it fits the stated range, and not the other steps
        sifted(problem, *series(problem, 12_000, knocks={step: [0, 0.01]}))
