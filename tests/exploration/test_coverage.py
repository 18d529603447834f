"""A stored step that the present problem does not cover teaches nothing."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Problem, RefutedError, Sensor, Signal, SimulatedPlant
from neurosee.exploration.coverage import Coverage
from neurosee.storage.fingerprint import fingerprint
from neurosee.storage.journal import Journal, JournalView
from neurosee.storage.premises import FIRST_PROVED
from neurosee.system.lowering import lowered
from neurosee.system.translation import Translation
from tests.exploration.test_between_episodes import Killed, cart, keys

pytestmark = pytest.mark.searches("brief")

ENCODER = {"sensor": Sensor([0], noise=5e-4), "initial": [(-1, 1), (-0.01, 0.01)]}


def stated(most=1.0, **more):
    limits = {"state_limits": [(-1, 1), (-2, 2)], "action_limits": None if "actions" in more else [(-most, most)]}
    return Problem(**limits | more, prior=ParametricPrior(cart, {"gain": (1.5, 2.4)}, [1e-4, 2e-3]))


def saturating(x, u):
    return cart(x, u.clip(-0.8, 0.8), 2.0)


def assert_true_gain(run):
    low, high = run.parameters["gain"]
    assert 1.9 < low <= 2 <= high < 2.1


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"delay": 1}], ids=["at once", "delay"])
def test_steps_beyond_new_action_limits_are_left_out_on_resume_and_on_load(more, tmp_path):
    wide, narrow = stated(**more), stated(0.8, **more)
    with suppress(RefutedError):  # or else the gain is lost
        neurosee.explore(wide, SimulatedPlant(wide, saturating), tmp_path, **keys(2))
    run = neurosee.explore(narrow, SimulatedPlant(narrow, saturating), tmp_path, resume=True, **keys(4))
    assert np.abs(run.transitions.u).max() > 0.9
    assert_true_gain(run)
    (tmp_path / "summary.json").unlink()  # so that all the steps are checked again
    assert neurosee.load(tmp_path, narrow).guard().reset([0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("again", [False, True], ids=["its own copy", "given again"])
def test_so_are_a_logs(again, tmp_path):
    """Under the wide limits, the full action alone fits a gain of 1.6."""
    x, u = np.zeros((4, 2)), np.array([[1.0], [-1], [1], [0]])
    log = x, u, saturating(x, u)
    assert neurosee.explore(stated(), None, tmp_path, log=log, **keys(1)).parameters["gain"][1] < 1.7
    plant = SimulatedPlant(narrow := stated(0.8), saturating)
    assert_true_gain(neurosee.explore(narrow, plant, tmp_path, resume=True, log=log if again else None, **keys(3)))


def journal_of(problem, path, commands, wind=None):
    """One episode from rest, with a gain of 2."""
    translation, x = Translation(lowered(problem)), np.zeros((1, 2))
    journal, winds = Journal(path, translation.system.reading_size, 1), np.reshape(wind or [], (len(commands) + 1, -1))
    reading = translation.readings(
        np.append(x[0, : problem.reading_size], winds[0]), np.zeros((problem.actuator.kept, 1))
    )
    for step, command in enumerate(np.reshape(commands, (-1, 1))):
        recent = translation.commands_in(reading)
        x = cart(x, problem.actuator.applied(recent, command)[None], 2.0, *winds[step])
        after = translation.next_reading(reading, command, np.append(x[0, : problem.reading_size], winds[step + 1]))
        journal.append(reading, problem.actuator.to_action(recent, command), reading := after, False, step > 0)
    journal.close()
    return journal


STEPS = [0.2, 1.0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5]


@pytest.mark.parametrize(
    ("before", "change", "left_out"),
    [
        ({}, {}, []),
        (ENCODER, {"most": 0.8}, [1]),
        (ENCODER | {"delay": 2}, {"most": 0.8}, [1, 2, 3]),
        ({"action_change": 1.0}, {"action_change": 0.6}, [1]),
        ({}, {"actions": [[-0.5], [0.5], [1]]}, [0]),
        ({}, {"state_limits": [(-1, 1), (-0.4, 0.4)]}, [4, 5, 6, 7]),
        (ENCODER, {"state_limits": [(-1, 0.04), (-2, 2)], "initial": [(-1, 0), (0, 0)]}, [4, 5, 6, 7]),
        (ENCODER, {"state_limits": [(-1, 1), (-0.4, 0.4)]}, list(range(8))),
        (ENCODER, {"workspace": [(-1, 1), (-0.4, 0.4)]}, list(range(8))),
        (ENCODER, {"state_limits": [(-1, 1), (-3, 3)]}, []),
        ({"signals": {"wind": Signal(-0.2, 0.2)}}, {"signals": {"wind": Signal(-0.1, 0.1)}}, [2, 3]),
    ],
)
def test_each_limit_leaves_out_the_steps_past_it(before, change, left_out, tmp_path):
    wind = [0, 0, 0, 0.15, 0, 0, 0, 0, 0] if "signals" in before else None
    journal = journal_of(stated(**before), tmp_path / "steps", STEPS, wind)
    translation = Translation(lowered(stated(**before | change)))
    coverage = Coverage.of(translation, None, journal, fingerprint(stated(**before)))
    assert np.flatnonzero(~coverage.stored).tolist() == left_out
    assert len(coverage.readings(translation, journal).steps) == 8 - len(left_out)
    kept = coverage.places(np.arange(8 - len(left_out)))[:, 1]
    assert np.array_equal(coverage.steps(translation, journal).x, journal.transitions.x[kept])


def test_stored_steps_are_held_to_the_present_pair_constraint(tmp_path):
    problems = [stated(pair_constraint=lambda x, u, most=most: x[:, 1] * u[:, 0] - most) for most in (0.9, 0.6)]
    before, now = (journal_of(problem, tmp_path / str(id(problem)), STEPS) for problem in problems)
    translation = Translation(lowered(problems[1]))
    steps = Coverage.of(translation, None, before, {}).steps(translation, before)
    assert np.array_equal(steps.successor, now.transitions.successor)


@pytest.mark.slow
def test_no_estimate_is_taken_up_from_steps_that_may_have_passed_a_new_hidden_limit(tmp_path):
    wide, narrow = stated(**ENCODER), stated(**ENCODER, state_limits=[(-1, 1), (-1.5, 1.5)])
    plant = SimulatedPlant(wide, lambda x, u: cart(x, u, 2.0), start=[0, 0])
    neurosee.explore(wide, plant, tmp_path, **keys(2))
    steps = plant.steps
    with pytest.raises(neurosee.InputError, match="within `initial`"):
        neurosee.explore(narrow, plant, tmp_path, resume=True, **keys(4))
    assert plant.steps == steps
    reset = SimulatedPlant(narrow, lambda x, u: cart(x, u, 2.0), start=[0.5, 0])
    assert_true_gain(neurosee.explore(narrow, reset, tmp_path, resume=True, **keys(5)))


def test_a_surprise_is_put_in_words_where_a_state_is_hidden_and_a_signal_is_measured(tmp_path):
    problem = stated(**ENCODER, signals={"wind": Signal(-0.2, 0.2)})
    journal, translation = journal_of(problem, tmp_path / "steps", STEPS, [0.1] * 9), Translation(lowered(problem))
    monitor = Coverage.of(translation, None, journal, {}).monitor(translation, journal)
    assert "the reading is ruled out" in str(monitor.blame(journal.transitions[-1:], "the reading is ruled out"))


def wheel(x, u, radius):
    return x + np.stack([0.1 * radius * x[:, 1], 0.2 * u[:, 0]], 1)


def wheel_within(speed):
    """Nothing limits its hidden speed."""
    return Problem(
        state_limits=[(-1, 1), (-np.inf, np.inf)],
        workspace=[(-1, 1), (-speed, speed)],
        action_limits=[(-1, 1)],
        prior=ParametricPrior(wheel, {"radius": (0.9, 1.3)}, half_width=[1e-4, 2e-3]),
        sensor=Sensor([0], noise=5e-4),
        initial=[(-1, 1), (-0.01, 0.01)],
    )


def rolling(path, speed, proved):
    journal = Journal(path / "transitions.bin", 1, 1)
    for step, (x, successor) in enumerate(pairwise(0.1 * speed * np.arange(6)[:, None])):
        journal.append(x, np.zeros(1), successor, False, step > 0, proved)
    journal.close()
    return journal


def radius_left(problem, journal, premises):
    translation = Translation(lowered(problem))
    monitor = Coverage.of(translation, None, journal, premises).monitor(translation, journal)
    return monitor.narrow().prior.parameters["radius"]


def test_steps_that_no_guard_proved_are_not_taken_to_have_stayed_in_the_workspace(tmp_path):
    premises = fingerprint(problem := wheel_within(0.5)) | {FIRST_PROVED: np.array(0)}
    low, high = radius_left(problem, rolling(tmp_path, 0.6, proved=False), premises)
    assert low <= 1 <= high


@pytest.mark.parametrize(
    ("before", "first_proved", "count"),
    [({}, 0, 5), ({}, 3, 2), ({"disturbance": 1e-3}, 0, 0), ({"workspace": [(-1, 1), (-0.4, 0.4)]}, 0, 0)],
)
def test_a_proof_counts_only_under_the_assumptions_that_it_was_made_under(before, first_proved, count, tmp_path):
    premises = fingerprint(wheel_within(0.5).replace(**before)) | {FIRST_PROVED: np.array(first_proved)}
    translation, journal = Translation(lowered(wheel_within(0.5))), rolling(tmp_path, 0.3, proved=True)
    coverage = Coverage.of(translation, None, journal, premises)
    assert coverage.readings(translation, journal).guarded.sum() == count


def test_a_checkpoint_alone_vouches_for_no_proof(tmp_path):
    problem = wheel_within(0.5)
    low, high = radius_left(problem, rolling(tmp_path, 0.6, proved=True), fingerprint(problem))
    assert low <= 1 <= high


@pytest.mark.slow
def test_steps_from_before_the_first_checkpoint_are_held_to_their_own_workspace(tmp_path):
    initial = [(-1, 1), (0, 0.7)]
    x, wide = np.array([[-0.5, 0.7]]), wheel_within(1.0).replace(initial=initial)
    with suppress(Killed), neurosee.Explorer(wide, tmp_path, **keys(2)) as explorer:
        for _ in range(8):
            x = wheel(x, explorer.step(x[0, :1])[None], 1.0)
        raise Killed
    assert JournalView(tmp_path / "transitions.bin").proved.tolist() == [True] * 7
    assert not (tmp_path / "checkpoint.npz").exists()
    plant = SimulatedPlant(narrow := wheel_within(0.5), lambda x, u: wheel(x, u, 1.0), start=[0.5, 0])
    run = neurosee.explore(narrow, plant, tmp_path, resume=True, **keys(2))
    assert run.parameters["radius"][0] <= 1 <= run.parameters["radius"][1] < 1.1
    assert [revision["after_step"] for revision in run.summary["revisions"]] == [7]
