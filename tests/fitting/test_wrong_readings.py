"""A parametric fit sets plain spikes aside, and holds whatever the plant could really have done."""

import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Problem, Sensor
from neurosee.errors import DataWarning
from tests.exploration.test_sifting import sifted
from tests.logs.test_every_step import MODEL, READ, as_csv, fitted, sensed, series, slide, slider

WAYS = pytest.mark.parametrize("model", [MODEL, READ], ids=["state", "reading"])
SPIKES = {40: 0.05, 120: -0.01, 200: 30.0, 201: 30.0}


def settling(x, u, gain=1.0):
    return gain * u + 0 * x


def sensed_settling():
    prior = ParametricPrior(settling, {"gain": (0.9, 1.1)}, 1e-3)
    sensor = Sensor([0], noise=2e-4)
    return Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, sensor=sensor, initial=[(-0.1, 0.1)])


def spiked(spikes, kicks=()):
    x, u = series(300, kicks)
    x[list(spikes)] += list(spikes.values())
    return x, u


def lines(summary):
    return [int(place.rpartition("line ")[2]) for place in summary["bad_readings_at"]]


def reach(summary):
    return summary["half_width"][0] + 2 * summary.get("noise", [0])[0]


@WAYS
def test_spikes_are_set_aside_and_a_run_then_accepts_the_log(tmp_path, cli, model):
    x, u = spiked(SPIKES)
    summary, warned = fitted(cli, tmp_path, as_csv(tmp_path / "log.csv", x, u), *model)
    assert summary["bad_readings"] == 4 and lines(summary) == [row + 2 for row in SPIKES]
    assert "log.csv, line 42" in warned and not summary["jumps"]
    assert reach(summary) < 6e-4
    problem = (slider if model is MODEL else sensed)().replace(prior=neurosee.load_prior(tmp_path / "prior"))
    assert sifted(problem, x[:, None], u[:-1, None]).bad_readings == (4, 0)


@WAYS
def test_a_knock_beside_a_spike_sets_the_bound(tmp_path, cli, model):
    summary, _ = fitted(cli, tmp_path, as_csv(tmp_path / "log.csv", *spiked({200: 0.5}, {100: 0.03})), *model)
    assert lines(summary) == [202]
    assert 0.028 < reach(summary) < 0.04
    assert "line 102" in summary["jumps"][0] and "wrong reading" in summary["jumps"][0]


@pytest.mark.parametrize("by", [0.05, 0.5])
@pytest.mark.parametrize(
    "model",
    [
        (f"--model={__name__}:settling", "--range=gain=0.9,1.1", "--state=x"),
        (f"--model={__name__}:sensed_settling", "--reading=x"),
    ],
    ids=["state", "reading"],
)
def test_an_excursion_that_the_state_forgets_sets_the_bound(tmp_path, cli, model, by):
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.1, 0.1, 300)
    x = np.append(0, u[:-1]) + rng.uniform(-1e-4, 1e-4, 300)
    x[150] += by
    summary, _ = fitted(cli, tmp_path, as_csv(tmp_path / "log.csv", x, u), *model)
    assert summary["bad_readings"] == 0
    assert reach(summary) > 0.8 * by


@WAYS
def test_spikes_in_three_percent_of_the_rows_are_set_aside(tmp_path, cli, model):
    log = as_csv(tmp_path / "log.csv", *spiked(dict.fromkeys(range(10, 290, 32), 0.05)))
    assert fitted(cli, tmp_path, log, *model)[0]["bad_readings"] == 9


@WAYS
def test_too_many_spikes_set_the_bound(tmp_path, cli, model):
    log = as_csv(tmp_path / "log.csv", *spiked(dict.fromkeys(range(10, 290, 14), 0.05)))
    summary, _ = fitted(cli, tmp_path, log, *model)
    assert summary["bad_readings"] == 0
    assert reach(summary) > 0.04


@WAYS
def test_a_spike_in_a_checked_file_does_not_break_the_bound(tmp_path, cli, model):
    calm, checked = as_csv(tmp_path / "a.csv", *series(300)), as_csv(tmp_path / "b.csv", *spiked({40: 0.05}))
    summary, _ = fitted(cli, tmp_path, calm, f"--check={checked}", *model)
    assert summary["bad_readings_at"] == [f"{checked}, line 42"]
    assert not summary["warnings"]


def test_a_spike_at_the_highest_state_of_a_log_is_set_aside():
    x, u = (part[:, None] for part in series(300))
    x[x.argmax() + 1] += 0.05
    with pytest.warns(DataWarning, match="1 reading"):
        prior = neurosee.fit_prior(x[:-1], u[:-1], x[1:], model=slide, ranges={"gain": (0.9, 1.1)})
    assert prior.half_width[0] < 2e-4


def test_the_tail_of_a_heavy_noise_is_no_spike():
    x, u = (part[:, None] for part in series(3000))
    x += np.random.default_rng(0).laplace(0, 1e-3, x.shape)
    prior = neurosee.fit_prior(x[:-1], u[:-1], x[1:], model=slide, ranges={"gain": (0.9, 1.1)})
    assert prior.half_width[0] > np.abs(x[1:] - slide(x, u)[:-1]).max()


def test_a_spike_in_an_angle_that_wraps_is_set_aside():
    u = 3 + np.random.default_rng(0).uniform(-1, 1, (300, 1))
    x = np.cumsum(np.append(0, 0.1 * u[:-1]) + np.random.default_rng(1).uniform(-1e-4, 1e-4, 300))[:, None]
    x[150] += 3
    x = (x + np.pi) % (2 * np.pi) - np.pi
    with pytest.warns(DataWarning, match=r"1 reading.*x\[150\]"):
        prior = neurosee.fit_prior(x[:-1], u[:-1], x[1:], model=slide, ranges={"gain": (0.9, 1.1)}, angles=[0])
    assert prior.half_width[0] < 2e-4
