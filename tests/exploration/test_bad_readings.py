"""A run survives an isolated wrong reading, however it is driven, and still ends at a knock."""

import json

import numpy as np
import pytest

import neurosee
from neurosee import RefutedError, SimulatedPlant, StoppedError
from tests.exploration.test_sifting import ENCODER, WAYS, series
from tests.helpers import CELLS, SENSED
from tests.systems import real, short_cart, slider

pytestmark = pytest.mark.searches("brief")

KEYS = SENSED | {"learned.rounds": 3, "learned.audit_episodes": 0}
COARSE = CELLS | {"certified.cells": [50, 50], "certified.rounds": 3, "certified.steps": 100}


class Glitching(SimulatedPlant):
    """`faults` gives the error of a reading by its number. Those at resets are counted too."""

    def __init__(self, problem, dynamics, faults, **keys):
        super().__init__(problem, dynamics, **keys)
        self.faults, self.read = faults, 0

    def _read(self, state):
        self.read += 1
        return super()._read(state) + self.faults.get(self.read - 1, 0)


class Unknowing(neurosee.Plant):
    """It has readings alone, as a rig has. `knocks` move its state after the step with that number."""

    def __init__(self, problem, faults, knocks=None):
        super().__init__(problem)
        self.faults, self.knocks, self.x = faults, knocks or {}, np.array([0.5, 0.0])

    def _reset(self, state):
        return self.x

    def _step(self, action):
        self.x = real(self.x[None], action[None])[0] + self.knocks.get(self.steps, 0)
        return self.x + self.faults.get(self.steps, 0)


def keeps_the_gain(run):
    return run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.9


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_a_run_goes_through_and_resumes(way, tmp_path):
    faults = {0: 0.1, 9: 0.3, 30: -5.0, 31: 7.0, 50: np.nan, 70: 0.05}
    plant = Glitching(problem := short_cart(**WAYS[way]), real, faults, start=[0.5, 0])
    run = neurosee.explore(problem, plant, tmp_path, **KEYS)
    assert plant.read > 70 and plant.violations == run.summary["violations"] == 0
    assert 1 <= run.summary["bad_readings"] <= 6
    assert keeps_the_gain(run) and run.guard().reset([0.5, 0][: problem.reading_size])
    again = neurosee.explore(problem, plant, tmp_path, resume=True, **{"learned.rounds": 4})
    assert again.summary["bad_readings"] == run.summary["bad_readings"] and keeps_the_gain(again)


@pytest.mark.parametrize("seed", range(2))
def test_a_certified_run_with_two_in_a_hundred_wrong_keeps_a_true_proof(seed, tmp_path):
    task, rng = slider(), np.random.default_rng(seed)
    faults = {int(at): rng.choice([-1, 1], 2) * 10 ** rng.uniform(-2, 1) for at in rng.choice(250, 5)}
    plant = Glitching(task.problem, task.dynamics, faults)
    run = neurosee.explore(task.problem, plant, tmp_path, **COARSE)
    run.verify()
    x, u = task.problem.probe(2000)
    assert run._zone.sets.contains(x, u, task.dynamics(x, u)).all()
    assert run.summary["bad_readings"] > 0 == plant.violations
    assert f"the {run.summary['bad_readings']} reading(s) that were set aside" in run.promise
    assert "taken without a reading" in run.promise


def test_a_wrong_reading_past_a_limit_is_no_violation(tmp_path):
    plant = Unknowing(problem := short_cart(), {5: 9.0, 25: 9.0, 26: 9.0})
    run = neurosee.explore(problem, plant, tmp_path, **KEYS)
    assert (plant.violations, run.summary["violations"], run.summary["bad_readings"]) == (0, 0, 3)


def test_a_knock_past_a_limit_is_counted_and_ends_the_run(tmp_path):
    plant = Unknowing(problem := short_cart(), {}, {5: np.array([3.0, 0])})
    with pytest.raises((RefutedError, StoppedError)):
        neurosee.explore(problem, plant, tmp_path, **KEYS)
    assert plant.violations > 0 and plant.steps <= 8
    assert json.loads((tmp_path / "summary.json").read_text())["violations"] == 1


def test_a_knock_refutes_after_a_wrong_reading(tmp_path):
    plant = Unknowing(problem := short_cart(), {5: 0.5}, {20: np.array([-0.03, 0])})
    with pytest.raises(RefutedError, match=r"half_width=\[0.030"):
        neurosee.explore(problem, plant, tmp_path, **KEYS)
    assert plant.violations == 0 and plant.steps < 60


@pytest.mark.parametrize(
    "keys", [KEYS | {"learned.rounds": 4}, COARSE | {"certified.rounds": 4}], ids=["learned", "cells"]
)
def test_a_run_learns_anew_once_a_reading_that_it_learned_from_turns_out_wrong(keys, tmp_path):
    """One reading of the first round fits too low a gain, as the next step's error hides it. Later errors push."""
    x, misread = np.array([0.5, 0.0]), False
    with neurosee.Explorer(short_cart(), tmp_path, **keys) as explorer:
        while explorer.update():
            y, later = x, len(explorer._run_record.recorder.history) > 1
            while (u := explorer.ask(y)) is not None:
                y = x = real(x[None], u[None])[0] + np.array([0, 9e-4]) * u * later + 0.4 * (y - x)
                if not misread and abs(u[0]) == 1:
                    y, misread = x - np.array([0, 1.2e-3]) * u, True
                explorer.tell(y)
    run = explorer.finish()
    assert run.summary["rounds"][1]["parameters"]["gain"][1] < 1.75
    assert keeps_the_gain(run) and run.problem.prior.parameters["gain"][1] >= 1.75
    assert run.summary["bad_readings"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_a_log_counts_its_own(way, tmp_path):
    y, u = series(problem := short_cart(**WAYS[way]))
    y[40], y[90] = 0, y[90] + 0.05
    run = neurosee.explore(problem, None, tmp_path, log=(y, u), **KEYS | {"learned.rounds": 1})
    assert (run.summary["log"]["bad_readings"], run.summary["bad_readings"]) == (2, 0)
    assert keeps_the_gain(run)
    clean = series(problem, seed=1)
    (low, high), wrong = run.estimate(*clean), clean[0] + 0.2 * (np.arange(151) == 60)[:, None]
    lower, higher = run.estimate(wrong, clean[1])
    assert (lower[60] <= low[60] + 1e-3).all() and (higher[60] >= high[60] - 1e-3).all()
    assert np.allclose(lower[100:], low[100:], atol=5e-3)


def test_a_repeated_sample_at_a_reset_is_not_taken_for_a_plant_that_stood_still(tmp_path):
    class Stale(SimulatedPlant):
        last, resets = None, 0

        def reset(self, state=None):
            reading, self.resets = super().reset(state), self.resets + 1
            return self.last if self.resets == 4 else reading

        def step(self, action):
            self.last = super().step(action)
            return self.last

    task = slider()
    run = neurosee.explore(task.problem, plant := Stale(task.problem, task.dynamics), tmp_path, **COARSE)
    assert plant.resets > 4 and np.allclose(
        task.dynamics(run.transitions.x, run.transitions.u), run.transitions.successor
    )


@pytest.mark.slow
def test_a_first_reading_that_is_wrong_is_taken_again(tmp_path):
    problem, x, resets = short_cart(**ENCODER), np.array([0.5, 0.0]), 0
    with neurosee.Explorer(problem, tmp_path, **KEYS) as explorer:
        while explorer.update():
            y, resets = x[:1] + 9 * (resets == 1), resets + 1
            while (u := explorer.ask(y)) is not None:
                explorer.tell(y := (x := real(x[None], u[None])[0])[:1])
    run = explorer.finish()
    assert resets > 2 and run.summary["violations"] == 0 and keeps_the_gain(run)
