"""A resumed run takes what is stored for what it was, and a resume that takes no step costs nothing."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import neurosee
from neurosee import InputError, ParametricPrior, Problem, RefutedError, Sensor, Signal, StorageError
from neurosee.base.parsing import make_config
from neurosee.exploration.coverage import Coverage, as_read
from neurosee.exploration.recall import recalled
from neurosee.exploration.run_record import RunRecord
from neurosee.storage.fingerprint import fingerprint
from neurosee.storage.folder import RunFolder, SharedFolder
from neurosee.storage.journal import Journal
from neurosee.storage.log import SavedLog
from neurosee.storage.opening import Opening, read_opening
from neurosee.storage.premises import FIRST_COVERED, FIRST_PROVED, read_premises, write_premises
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation
from tests.exploration.test_between_episodes import Hardware, Killed, cart, encoder, in_real_time, keys, oven
from tests.exploration.test_coverage import ENCODER, STEPS, journal_of, stated

pytestmark = pytest.mark.searches("brief")

NARROW = {"state_limits": [(-1, 1), (-0.4, 0.4)]}


def stored_run(problem, folder):
    """Its premises and its steps, with no round."""
    record = opened(problem, folder, resume=False)
    record.keep_premises()
    record.folder.release()
    journal_of(problem, folder / "transitions.bin", STEPS)


def opened(problem, folder, resume=True):
    translation = Translation(lowered(problem))
    record = RunRecord(translation.system, RunFolder(make_config(keys(1) | {"out": str(folder)}), resume), None, 1)
    record.restore(translation)
    return record


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def left_by(problem, folder):
    """The ends of the box in which a resumed run takes the plant to be."""
    record, translation = opened(problem, folder), Translation(lowered(problem))
    journal, coverage = record.journal, record.coverage
    left = recalled(translation, coverage.monitor(translation, journal), journal, coverage, record.opening)
    record.folder.release()
    return left.middle - left.half, left.middle + left.half


def killed_at_first_command(problem, folder, opening=True):
    record = opened(problem, folder)
    record.journal.expect()
    if opening:
        record.open_episode(Opening(len(record.journal), np.array([-0.7]), np.array([-0.7, 0]), np.array([0, 0.01])))
    record.folder.release()


def test_an_unread_first_step_goes_on_from_where_its_episode_began(tmp_path):
    stored_run(problem := stated(**ENCODER), tmp_path)
    killed_at_first_command(problem, tmp_path)
    low, high = left_by(problem, tmp_path)
    assert low == pytest.approx([-0.7011, -0.252], abs=1e-4)
    assert high == pytest.approx([-0.6989, 0.252], abs=1e-4)


@pytest.mark.parametrize("void", [False, True], ids=["other assumptions", "a retraction"])
def test_a_box_that_depended_on_something_else_gives_way_to_its_reading(void, tmp_path):
    stored_run(problem := stated(**ENCODER), tmp_path)
    killed_at_first_command(problem, tmp_path)
    if void:
        (record := opened(problem, tmp_path)).void_proofs()
        record.folder.release()
    low, high = left_by(problem if void else problem.replace(initial=[(-1, 1), (-0.5, 0.5)]), tmp_path)
    assert (low <= [-0.89, -2]).all()
    assert (high >= [-0.51, 2]).all()
    assert high[0] < 0


def test_where_no_opening_is_stored_an_unread_step_may_have_followed_a_reset(tmp_path):
    stored_run(problem := stated(**ENCODER), tmp_path)
    killed_at_first_command(problem, tmp_path, opening=False)
    low, high = left_by(problem, tmp_path)
    assert (low <= [-1, -0.25]).all()
    assert (high >= [1, 1]).all()


def test_a_damaged_opening_is_reported(tmp_path):
    Opening(3, np.zeros(1), np.zeros(2), np.ones(2)).write(path := tmp_path / "opening.bin")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(StorageError, match="damaged"):
        read_opening(path)


@pytest.mark.slow
def test_the_estimate_holds_the_state_after_any_number_of_kills_at_a_first_command(tmp_path):
    in_real_time(hardware := Hardware(encoder(), cart, [0, 0]), tmp_path, 3)
    hardware.x = np.array([[0.4, 0.0]])
    with suppress(Killed), neurosee.Explorer(hardware.problem, tmp_path, resume=True, **keys(3, 3)) as explorer:
        while explorer.update() and (u := explorer.ask(hardware.read())) is None:
            pass
        hardware.step(u)
        raise Killed
    assert abs(hardware.x[0, 1]) > 0.01  # which is beyond `initial`
    widths = []
    for _ in range(2):
        in_real_time(hardware, tmp_path, 1, resume=True)
        widths.append(read_opening(tmp_path / "opening.bin").half[1])
    assert widths[1] > widths[0] + 0.2


def windy(x, u, gain, wind=0.0, slope=0.0):
    return cart(x, u, gain, wind + 2 * slope)


def under(*signals):
    prior = ParametricPrior(windy, {"gain": (1.5, 2.4)}, [1e-4, 2e-3])
    return stated().replace(prior=prior, signals=dict.fromkeys(signals, Signal(-0.2, 0.2)))


CHANGES = {
    "`signals` or their order": (under("wind", "slope"), under("slope", "wind")),
    "`action_change`": (stated(delay=1, action_change=1.0), stated(delay=1)),
    "`delay`": (stated(action_change=1.0), stated(delay=1)),
    "what the `sensor` reads": (stated(**ENCODER), stated(**ENCODER | {"sensor": Sensor([1], noise=5e-4)})),
    "whether there is a `sensor`": (stated(), stated(sensor=Sensor([1, 0], noise=5e-4))),
    "state_names": (stated(state_names=["a", "b"]), stated(state_names=["b", "a"])),
}


@pytest.mark.parametrize("cause", CHANGES)
def test_a_resume_that_would_misread_the_journal_is_refused_and_changes_nothing(cause, tmp_path):
    before, now = CHANGES[cause]
    (record := opened(before, tmp_path, resume=False)).keep_premises()
    record.journal.append(row := np.zeros(record.system.reading_size), np.zeros(1), row, False)
    record.folder.release()
    files = contents(tmp_path)
    with pytest.raises(StorageError, match=cause):
        neurosee.Explorer(now, tmp_path, resume=True)
    assert contents(tmp_path) == files


def test_so_is_one_that_would_misread_the_log_and_so_is_a_load(tmp_path):
    x, u, signals = np.zeros((2, 2)), np.array([[1.0], [-1]]), {"wind": np.full(2, 0.1), "slope": np.zeros(2)}
    log = x, u, windy(x, u, 2.0, 0.1), signals
    neurosee.explore(under("wind", "slope"), None, tmp_path, log=log, **keys(1))
    files = contents(tmp_path)
    for again in (None, log):
        with pytest.raises(StorageError, match=r"log was stored.*`signals` or their order"):
            neurosee.explore(under("slope", "wind"), None, tmp_path, resume=True, log=again)
    assert contents(tmp_path) == files
    (journal := Journal(tmp_path / "transitions.bin", 4, 1)).append(np.zeros(4), np.zeros(1), np.zeros(4), False)
    journal.close()
    write_premises(tmp_path, fingerprint(under("slope", "wind")))  # as if that step were of another problem
    with pytest.raises(StorageError, match=r"steps were stored.*`signals` or their order"):
        neurosee.load(tmp_path, under("wind", "slope"))


def test_other_errors_of_the_same_sensor_are_no_change_of_columns(tmp_path):
    stored_run(stated(**ENCODER), tmp_path)
    assert opened(stated(**ENCODER | {"sensor": Sensor([0], noise=1e-3)}), tmp_path).coverage.stored.tolist() == [1] * 8


def dial(low, high, angles=(0,), **more):
    prior = ParametricPrior(lambda x, u, gain: x + 0.1 * gain * u, {"gain": (1.5, 2.4)}, 1e-3)
    return Problem(state_limits=[(low, high)], angles=list(angles), action_limits=[(-1, 1)], prior=prior, **more)


TURNED = Transitions(np.array([[-1.5], [0.5]]), np.ones((2, 1)), np.array([[-1.3], [0.7]]))


@pytest.mark.parametrize(
    ("now", "x"),
    [
        (dial(0, 4), [2.5, 0.5]),
        (dial(0, 2), [0.5, 0.5]),
        (dial(-4, 4), []),
        (dial(-1.5, 1.5), []),
        (dial(-2, 2, angles=()), []),
    ],
)
def test_an_angle_is_wrapped_anew_where_the_plant_is_the_same_after_a_turn(now, x, tmp_path):
    journal, premises = Journal(tmp_path / "steps", 1, 1), fingerprint(dial(-2, 2))
    for step in zip(TURNED.x, TURNED.u, TURNED.successor, strict=True):
        journal.append(*step, False)
    journal.close()
    translation, log = Translation(lowered(now)), SavedLog(TURNED, {}, 0, np.full(2, np.nan), premises=premises)
    coverage = Coverage.of(translation, log, journal, premises)
    assert coverage.steps(translation, journal).x[:, 0] == pytest.approx(x)
    assert coverage.readings(translation, journal).transitions().x[:, 0] == pytest.approx(2 * x)
    places = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    assert coverage.steps_at(translation, journal, places).successor[:, 0] - 0.2 == pytest.approx(2 * x)


def test_a_reading_is_put_at_a_new_stop_only_from_within_its_error():
    steps = Transitions(np.zeros((2, 1)), np.ones((2, 1)), np.array([[1.005], [1.2]]))
    assert as_read(dial(-1, 1, angles=(), clamped=[0], noise=0.01), steps).successor[:, 0].tolist() == [1, 1.2]


def test_a_log_that_is_added_brings_back_no_step_that_was_struck_out(tmp_path):
    translation = Translation(lowered(problem := stated(**ENCODER)))
    journal, premises = journal_of(problem, tmp_path / "steps", STEPS), fingerprint(problem)
    log = SavedLog(journal.transitions[:5], {}, 0, np.zeros(5), premises=premises)
    coverage = Coverage.of(translation, log, journal, premises | {FIRST_COVERED: np.array(6)})
    assert coverage.places(np.arange(7)).tolist() == [*([0, row] for row in range(5)), [1, 6], [1, 7]]


def test_a_log_is_held_to_the_hidden_limits_that_it_was_given_for(tmp_path):
    steps, narrow = journal_of(stated(**ENCODER), tmp_path / "steps", STEPS).transitions, stated(**ENCODER | NARROW)
    log = SavedLog(steps, {}, 0, np.zeros(8), premises=fingerprint(stated(**ENCODER)))
    assert Coverage.of(Translation(lowered(narrow)), log, None, fingerprint(narrow)).log is None
    log = replace(log, premises=fingerprint(narrow))
    assert Coverage.of(Translation(lowered(narrow)), log, None, fingerprint(stated(**ENCODER))).logged.all()


@pytest.mark.slow
def test_a_true_log_is_not_blamed_for_the_runs_own_steps(tmp_path):
    problem, commands = stated(**ENCODER), np.repeat([1.0, -1, -1, 1], 5)
    stored_run(problem, tmp_path / "run")
    hardware = Hardware(problem, cart, [0, 0])  # whose gain is not the journal's
    log = np.array([hardware.read(), *(hardware.step(u[None]) for u in commands)]), commands
    before = contents(tmp_path / "run")
    with pytest.raises(RefutedError, match="The log was not added") as refuted:
        neurosee.explore(problem, None, tmp_path / "run", resume=True, log=log, **keys(1))
    assert contents(tmp_path / "run") == before
    assert "by the log" not in str(refuted.value)


def test_narrower_hidden_limits_strike_steps_out_for_good_only_once_a_step_is_taken_under_them(tmp_path):
    stored_run(wide := stated(**ENCODER), tmp_path)
    for steps, covered in ((False, 8), (True, 0)):
        (record := opened(stated(**ENCODER | NARROW), tmp_path)).keep_premises()
        if steps:
            record.open_episode(None)
        record.folder.release()
        assert opened(wide, tmp_path).coverage.stored.sum() == covered


@pytest.mark.slow
@pytest.mark.parametrize("premises", [True, False], ids=["premises", "a checkpoint alone"])
def test_so_a_round_under_them_costs_no_data(premises, tmp_path):
    stored_run(wide := stated(**ENCODER), tmp_path)
    for problem in (wide, stated(**ENCODER, state_limits=[(-1, 1), (-1.5, 1.5)])):
        if problem is not wide and not premises:
            (tmp_path / "premises.npz").unlink()
        with suppress(Killed), neurosee.Explorer(problem, tmp_path, resume=True, **keys(4)) as explorer:
            explorer.update()
            raise Killed
    assert opened(wide, tmp_path).coverage.stored.all()


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stopped", "cannot go on"])
def test_proofs_are_void_on_disk_however_a_run_ends_after_a_retraction(ending, tmp_path):
    stored_run(stated(), tmp_path)
    explorer = neurosee.Explorer(stated(), tmp_path, resume=True, **keys(2))
    explorer._rounds.monitor.retracted = True

    def assemble(*arguments, **keywords):
        assert read_premises(tmp_path, {})[FIRST_PROVED] == 8  # a kill may come at any time
        raise InputError("no safe start")

    explorer._assemble = assemble
    if ending == "stopped":
        explorer.stop()
    with pytest.raises(RefutedError if ending == "stopped" else InputError):
        explorer.update()
    assert opened(stated(), tmp_path).coverage.first_proved == 8


def test_a_retraction_in_the_training_process_voids_the_steps_that_the_rig_takes_meanwhile(tmp_path):
    stored_run(problem := stated(), tmp_path)
    translation, folder = Translation(lowered(problem)), SharedFolder(make_config(keys(1)), tmp_path, True, None, [], 3)
    (record := RunRecord(translation.system, folder, None, 1)).restore(translation)
    record.void_proofs()
    assert opened(problem, tmp_path).coverage.first_proved == 8


def test_an_unread_command_from_under_other_action_limits_may_have_led_anywhere(tmp_path):
    stored_run(problem := stated(**ENCODER), tmp_path)
    killed_at_first_command(problem, tmp_path)
    low, high = left_by(problem.replace(action_limits=[(-0.1, 0.1)]), tmp_path)
    assert (low <= problem.state_low).all()
    assert (high >= problem.state_high).all()


def test_a_rig_that_rests_beyond_new_limits_does_the_run_no_harm(tmp_path):
    def explored(problem, start, rounds, **more):
        plant = neurosee.SimulatedPlant(problem, lambda x, u: cart(x, u, 1.7), start=start)
        return neurosee.explore(problem, plant, tmp_path, **keys(rounds), **more)

    explored(problem := stated(), [0, 0], 1)
    with pytest.raises(InputError, match="beyond the new limits"):
        explored(problem.replace(state_limits=[(-1, 0.5), (-2, 2)]), [0.6, 0], 3, resume=True)
    run = explored(problem, [0, 0], 2, resume=True)
    assert run.summary["violations"] == 0
    assert run.guard().reset([0, 0])


def test_a_change_that_a_limit_cut_short_is_read_as_it_was_made(tmp_path):
    journal = Journal(tmp_path / "steps", 2, 1)
    journal.append(np.array([0.7, 0.7]), np.array([0.25]), np.array([0.7, 0.8]), False)
    for top, change in ((0.8, 0.25), (1, 0.1)):
        translation = Translation(lowered(oven(action_change=0.25).replace(action_limits=[(0, top)])))
        steps = Coverage.of(translation, None, journal, {}).steps(translation, journal)
        assert steps.u.tolist() == [[pytest.approx(change)]]
