"""Topics are joined by what was recorded, and no step spans a time of which that says nothing."""

from dataclasses import replace

import numpy as np
import pandas
import pytest

from neurosee.errors import InputError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from tests.logs.recorded import ELBOW, STAMPS, TICKS, WRIST, U, assert_the_run, write_mcap
from tests.logs.test_topic_files import LAYOUT, T, logs, topics, write

BAG = Layout(["/arm/elbow/q", "/arm/wrist/q"], ["/command/u"], "header.stamp", 0.01)
CHANGES = np.array([0, 3, 14, 17, 35, 37, 52])


def assert_steps(log, steps, u):
    """They begin at these ticks, each with its entry of `u`."""
    expected = np.column_stack([ELBOW, WRIST, u])[steps]
    np.testing.assert_allclose(np.hstack([log.transitions.x, log.transitions.u]), expected, rtol=0, atol=1e-9)


def held(ticks):
    return U[ticks[np.searchsorted(ticks, TICKS, "right") - 1]]


@pytest.mark.parametrize(("every", "lost"), [(1, [1, 2]), (3, [2])])
def test_a_command_that_is_often_lost_is_not_held_across_its_losses(every, lost, tmp_path):
    arm, motor = topics(tmp_path)
    arrives = ~np.isin(TICKS // every % 5, lost)
    sent = TICKS[arrives & (TICKS % every == 0)]
    (log,) = logs([arm, write(motor, t=T[sent], u=U[sent])])
    assert_steps(log, np.flatnonzero(arrives[:-1]), held(sent))


def test_a_command_that_is_sent_on_a_change_holds(tmp_path):
    arm, motor = topics(tmp_path)
    assert_steps(*logs([arm, write(motor, t=T[CHANGES], u=U[CHANGES])]), TICKS[:-1], held(CHANGES))


def test_a_command_does_not_hold_past_one_with_no_stamp(tmp_path):
    arm, motor = topics(tmp_path)
    write(motor, t=np.where(CHANGES == 17, np.nan, T[CHANGES]), u=U[CHANGES])
    (log,) = logs([arm, motor], replace(LAYOUT, skip_bad_rows=True))
    assert_steps(log, np.delete(TICKS[:-1], range(14, 35)), held(CHANGES))


@pytest.mark.parametrize(("column", "cell", "first_lost"), [("u", "ERR", 17), ("u", "inf", 17), ("t", "ERR", 16)])
def test_a_command_in_one_file_does_not_hold_past_a_bad_cell(column, cell, first_lost, tmp_path):
    columns = {"t": T.astype(str), "u": np.where(np.isin(TICKS, CHANGES), U.astype(str), "")}
    columns[column][17] = cell
    log = read_log(write(tmp_path / "a.csv", elbow=ELBOW, wrist=WRIST, **columns), replace(LAYOUT, skip_bad_rows=True))
    assert_steps(log, np.delete(TICKS[:-1], range(first_lost, 35)), held(CHANGES))


def test_a_command_does_not_hold_past_one_that_was_cut_off(tmp_path):
    arm, motor = topics(tmp_path)
    motor.write_text(write(motor, t=T[CHANGES], u=U[CHANGES]).read_text().rpartition(",")[0])
    assert_steps(*logs([arm, motor]), TICKS[:37], held(CHANGES))


@pytest.mark.parametrize("mark", [{"episode": TICKS[::5] > 20}, {"done": TICKS[::5] == 20}])
def test_an_episode_may_end_anywhere_between_two_messages_of_a_slow_topic(mark, tmp_path):
    arm, motor = topics(tmp_path)
    (log,) = logs([arm, write(motor, t=T[::5], u=U[::5], **mark)])
    assert_steps(log, np.delete(TICKS[:-1], range(20, 25)), held(TICKS[::5]))


def test_the_first_label_of_a_topic_of_labels_begins_an_episode(tmp_path):
    files = [*topics(tmp_path), write(tmp_path / "trials.csv", t=T[[10, 30]], trial=[1, 2])]
    assert_the_run(*logs(files, replace(LAYOUT, episode="trial")), np.delete(TICKS[:-1], [9, 29]))


def test_every_file_may_label_the_episodes(tmp_path):
    arm, motor = topics(tmp_path, trial=TICKS // 30)
    files = [arm, write(motor, t=T, u=U, trial=TICKS // 30)]
    assert_the_run(*logs(files, replace(LAYOUT, episode="trial")), np.delete(TICKS[:-1], 29))


@pytest.mark.parametrize("mark", [{"episode": TICKS // 30}, {"done": 1 * (TICKS == 29)}])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_the_rows_of_commands_need_no_label(mark, kind, tmp_path):
    parts = {"t": T, "elbow": ELBOW, "wrist": WRIST} | mark, {"t": T, "u": U}
    frame = pandas.concat(map(pandas.DataFrame, parts)).sort_values("t", kind="stable")
    getattr(frame, f"to_{kind}")(path := tmp_path / f"a.{kind}", index=False)
    assert_the_run(read_log(path, LAYOUT), np.delete(TICKS[:-1], 29))


@pytest.mark.parametrize("midnight", [-1, 30])
def test_files_may_pass_midnight(midnight, tmp_path):
    def clock(ticks):
        return {"t": pandas.to_datetime(10 * (ticks - midnight), unit="ms").strftime("%H:%M:%S.%f")}

    assert_the_run(*logs(topics(tmp_path, clock)), within=1e-7)  # a double holds a day to 1e-11 s


def test_stamps_in_two_units_are_refused(tmp_path):
    arm, motor = topics(tmp_path)
    with pytest.raises(InputError, match=r"motor\.csv.*1000 times as long.*two units"):
        logs([arm, write(motor, t=1000 * T, u=U)])


def header(stamp):
    return {"header": {"stamp": {"sec": int(stamp) // 10**9, "nanosec": int(stamp) % 10**9}}}


def sent(topic, content, ticks=TICKS, stamps=STAMPS):
    return [(topic, int(STAMPS[k]), header(stamps[k]) | content(k)) for k in ticks]


def joints(stamps=STAMPS, **values):
    return sent("/arm", lambda k: {"name": list(values), "q": [q[k] for q in values.values()]}, stamps=stamps)


def commands(ticks=TICKS, stamps=STAMPS):
    return sent("/command", lambda k: {"u": U[k]}, ticks, stamps)


def bag(folder, messages, layout=BAG):
    return read_log(write_mcap(folder / "a.mcap", sorted(messages, key=lambda each: each[1])), layout)


@pytest.mark.parametrize("stamps", [STAMPS - 50_000_000, 0 * STAMPS])
def test_another_publisher_on_a_topic_is_passed_over(stamps, tmp_path):
    assert_the_run(bag(tmp_path, joints(elbow=ELBOW, wrist=WRIST) + joints(stamps, finger=U) + commands()))


def test_each_publisher_on_a_topic_may_have_its_own_lag(tmp_path):
    late = [(topic, receipt + 50_000_000, message) for topic, receipt, message in joints(wrist=WRIST)]
    assert_the_run(bag(tmp_path, joints(elbow=ELBOW) + late + commands()))


def test_a_stamp_of_zero_does_not_put_a_command_first(tmp_path):
    states = joints(elbow=ELBOW, wrist=WRIST)
    assert_steps(bag(tmp_path, states + commands(CHANGES, STAMPS * (TICKS > 14))), TICKS[17:-1], held(CHANGES))
    with pytest.raises(InputError, match=r"/command leaves 'header\.stamp' at zero"):
        bag(tmp_path, states + commands([20], 0 * STAMPS))


def test_a_simulator_may_begin_at_zero(tmp_path):
    stamps = STAMPS - STAMPS[0]
    assert_the_run(bag(tmp_path, joints(stamps, elbow=ELBOW, wrist=WRIST) + commands(stamps=stamps)))


def test_a_transform_has_its_own_stamp(tmp_path):
    frames = [
        ("/tf", int(STAMPS[k]) + lag, {"transforms": [header(STAMPS[k]) | {"child_frame_id": name, "x": values[k]}]})
        for name, values, lag in (("elbow", ELBOW, 0), ("wrist", WRIST, 40_000_000))
        for k in TICKS
    ]
    layout = replace(BAG, state=["/tf/transforms[elbow]/x", "/tf/transforms[wrist]/x"])
    assert_the_run(bag(tmp_path, frames + commands(), layout))


def test_interfaces_go_by_their_names(tmp_path):
    def content(k):
        order = slice(None, None, 1 - 2 * (k // 30))
        return {"interface_names": ["a", "b"][order], "values": [ELBOW[k], WRIST[k]][order]}

    messages = sent("/arm", content) + commands()
    assert_the_run(bag(tmp_path, messages, replace(BAG, state=["/arm/values[a]", "/arm/values[b]"])))
    with pytest.raises(InputError, match=r"as /arm/values\[a\]"):
        bag(tmp_path, messages, replace(BAG, state=["/arm/values[0]"]))


def test_a_joint_with_a_slash_is_offered_by_a_name_that_works(tmp_path):
    messages = joints(**{"left/elbow": ELBOW, "wrist": WRIST}) + commands()
    with pytest.raises(InputError, match=r"/arm/q\[left/elbow\]"):
        bag(tmp_path, messages, replace(BAG, state=["/arm/left/elbow/q"]))
    assert_the_run(bag(tmp_path, messages, replace(BAG, state=["/arm/q[left/elbow]", "/arm/wrist/q"])))


@pytest.mark.parametrize("count", [2, 4])
def test_a_steady_command_that_ends_after_a_few_messages_is_not_held_for_ever(count, tmp_path):
    arm, motor = topics(tmp_path)
    assert_steps(*logs([arm, write(motor, t=T[:count], u=U[:count])]), TICKS[:count], U)


def test_a_single_command_on_another_clock_is_refused(tmp_path):
    arm, motor = topics(tmp_path)
    with pytest.raises(InputError, match="clock"):
        logs([arm, write(motor, t=T[:1] - 3600, u=U[:1])])
