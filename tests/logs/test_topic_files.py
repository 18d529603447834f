"""One file for each topic is joined by time, and is never confused with one file for each episode."""

import json
from dataclasses import replace

import numpy as np
import pandas
import pytest
from pyulog.ulog2csv import convert_ulog2csv

import neurosee
from neurosee.base.config import LogConfig
from neurosee.errors import InputError
from neurosee.exploration.logged import _from_files
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from neurosee.logs.recordings import recordings
from neurosee.system.lowering import physical_system
from tests.logs.recorded import ELBOW, STAMPS, TICKS, WRIST, U, assert_the_run, write_ulog

LAYOUT, T = Layout(["elbow", "wrist"], ["u"], "t", 0.01), TICKS / 100


def write(path, **columns):
    path.parent.mkdir(exist_ok=True)
    pandas.DataFrame(columns).to_csv(path, index=False)
    return path


def topics(folder, clock=None, **more):
    """The commands begin earlier, so each file's own first stamp would misplace them."""
    clock = clock or (lambda ticks: {"t": ticks / 100})
    arm = write(folder / "arm.csv", **clock(TICKS), elbow=ELBOW, wrist=WRIST, **more)
    return [arm, write(folder / "motor.csv", **clock(np.arange(-3, 60)), u=np.append([9, 9, 9], U))]


def logs(paths, layout=LAYOUT):
    return [read_log(each, layout) for each in recordings(paths, layout)]


def nanoseconds(ticks):
    return STAMPS[0] + 10_000_000 * ticks


@pytest.mark.parametrize(
    ("clock", "change"),
    [
        (None, {}),
        (None, {"state": ["arm/elbow", "/arm/wrist"]}),
        (lambda k: {"%time": nanoseconds(k)}, {"time": "%time", "time_unit": "ns"}),
        (lambda k: {"t": pandas.to_datetime(nanoseconds(k))}, {}),
        (lambda k: {"sec": nanoseconds(k) // 10**9, "nanosec": nanoseconds(k) % 10**9}, {"time": "sec+nanosec"}),
        (lambda k: {"tv_sec": 7 + k // 100, "tv_usec": k % 100 * 10_000}, {"time": "tv_sec,tv_usec"}),
        (lambda k: {"Time, ms": 10 * k}, {"time": "Time, ms", "time_unit": "ms"}),
    ],
)
def test_files_are_joined_by_their_stamps(clock, change, tmp_path):
    (log,) = logs(topics(tmp_path, clock), replace(LAYOUT, **change))
    assert_the_run(log)
    assert log.where(0) == f"{tmp_path / 'arm.csv'}, line 2"


def test_nanoseconds_in_one_file_are_exact(tmp_path):
    path = write(tmp_path / "a.csv", t=STAMPS, elbow=ELBOW, wrist=WRIST, u=U)
    assert_the_run(read_log(path, replace(LAYOUT, time_unit="ns")))


def test_the_folder_of_ulog2csv_takes_the_names_of_its_ulog(tmp_path):
    convert_ulog2csv(str(write_ulog(tmp_path / "flight.ulg")), None, None, ",", None, None)
    layout = Layout(["joints/q[0]", "q[1]"], ["motor_1/torque"], "timestamp", 0.01, time_unit="us")
    assert_the_run(*logs([tmp_path], layout), within=1e-7)  # it writes single precision in its fewest digits
    with pytest.raises(InputError, match="both have 'motor/torque'"):
        logs([tmp_path], replace(layout, action=["motor/torque"]))
    with pytest.raises(InputError, match="--time-unit us"):
        logs([tmp_path], replace(layout, time_unit=None))


def test_rostopic_may_not_change_its_order_of_joints(tmp_path):
    states, commands = topics(tmp_path)
    layout = replace(LAYOUT, state=["field.position0", "field.position1"])
    columns = {"t": T, "field.name0": "elbow", "field.position0": ELBOW, "field.position1": WRIST}
    assert_the_run(*logs([write(states, **columns), commands], layout))
    write(states, **columns | {"field.name0": np.where(TICKS == 7, "wrist", "elbow")})
    with pytest.raises(InputError, match=r"line 9.*mix two joints"):
        logs([states, commands], layout)


def test_a_mark_in_one_file_ends_the_episode_in_all(tmp_path):
    assert_the_run(*logs(topics(tmp_path, done=TICKS == 20)), np.delete(TICKS[:-1], 20))


def test_files_with_every_column_are_episodes(tmp_path):
    paths = [write(tmp_path / name, t=T, elbow=ELBOW, wrist=WRIST, u=U) for name in ("a.csv", "b.csv")]
    assert recordings(paths, LAYOUT) == recordings([tmp_path], LAYOUT) == paths
    with pytest.raises(InputError, match=r"a\.csv.*no column 'wirst'"):
        logs(paths, replace(LAYOUT, state=["elbow", "wirst"]))


def test_a_topic_is_not_joined_to_a_whole_episode(tmp_path):
    with pytest.raises(InputError, match=r"arm\.csv.*no column 'u'"):
        logs([*topics(tmp_path), write(tmp_path / "whole.csv", t=T, elbow=ELBOW, wrist=WRIST, u=U)])


def test_two_recordings_need_a_folder_each(tmp_path):
    with pytest.raises(InputError, match="put the files of each in a folder"):
        logs(topics(tmp_path / "a") + topics(tmp_path / "b"))
    assert [len(log.transitions) for log in logs([tmp_path / "a", tmp_path / "b"])] == [59, 59]


@pytest.mark.parametrize(
    ("motor", "words"),
    [
        ({"t": T - 100, "u": U}, "not one clock"),
        ({"t [ms]": 1000 * T, "u": U}, "different forms or units"),
        ({"stamp": T, "u": U}, r"motor\.csv.*no column 't'"),
        ({"t": T, "uu": U}, "the nearest are .*motor/uu"),
    ],
)
def test_files_that_do_not_go_together_are_refused(motor, words, tmp_path):
    arm, other = topics(tmp_path)
    with pytest.raises(InputError, match=words):
        logs([arm, write(other, **motor)])


def arm(x, u, gain):
    return x + 0.01 * gain * u


def test_fit_joins_the_fitted_and_the_checked_apart(cli, tmp_path):
    files = *topics(tmp_path / "a"), "--check", *topics(tmp_path / "b")
    flags = "--state=elbow", "--action=u", "--time=t", "--step=0.01", f"--model={__name__}:arm", "--range=gain=0,2"
    cli("fit", *files, *flags, f"--out={tmp_path / 'prior'}")
    summary = json.loads((tmp_path / "prior" / "summary.json").read_text())
    assert [(file["transitions"], file["fitted"]) for file in summary["files"]] == [(59, True), (59, False)]


def cart(x, u, gain):
    return np.stack([x[:, 1], gain * u[:, 0]], 1)


def test_a_run_refuses_commands_whose_mean_misplaces_them(tmp_path):
    """They change in the middle of each step, which moves the cart otherwise than their mean does."""
    prior = neurosee.ParametricPrior(neurosee.Ode(cart, 0.01), {"gain": (50, 150)}, 1e-5)
    system = physical_system(neurosee.Problem(state_limits=[(-9, 9)] * 2, action_limits=[(-1, 1)], prior=prior))
    states, commands = topics(tmp_path)
    config = LogConfig([str(states), str(commands)], ["elbow", "wrist"], ["u"], time="t")
    assert len(_from_files(system, config)[0]) == 59
    write(commands, t=T - 0.005, u=U)
    with pytest.raises(InputError, match="averaging the actions"):
        _from_files(system, config)
