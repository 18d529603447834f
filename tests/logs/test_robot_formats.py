"""Bags, ULog and Parquet give the steps that were recorded, or say why they cannot."""

import sqlite3
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas
import pyarrow
import pytest
from google.protobuf.duration_pb2 import Duration
from google.protobuf.wrappers_pb2 import DoubleValue
from mcap.writer import IndexType
from mcap_protobuf.writer import Writer as ProtobufWriter
from pyarrow import parquet

from neurosee.errors import InputError, TooLargeError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from tests.logs import recorded
from tests.logs.recorded import ELBOW, STAMPS, TICKS, WRIST, U, assert_the_run, ros_messages, write_bag, write_mcap

JOINTS = ["/joint_states/elbow/position", "/joint_states/position[wrist]"]
ROS = Layout(JOINTS, ["/arm/command/effort[0]"], "header.stamp", 0.01)
PX4 = Layout(["joints/q[0]", "joints_0.q[1]"], ["motor_1/torque"], "timestamp", 0.01)
TABLE = Layout(["elbow", "wrist"], ["u"], "t", 0.01)
UNINDEXED = {"index_types": IndexType.NONE, "repeat_channels": False, "repeat_schemas": False, "use_statistics": False}


def write_parquet(path, **columns):
    parquet.write_table(pyarrow.table(columns or {"t": TICKS / 100, "elbow": ELBOW, "wrist": WRIST, "u": U}), path)
    return path


BAGS = {
    "mcap": lambda at: write_mcap(at / "a.mcap", ros_messages()),
    "mcap of ROS 1": lambda at: write_mcap(at / "a.mcap", ros_messages(1), 1, "LZ4"),
    "mcap with no index": lambda at: write_mcap(at / "a.log", ros_messages(), **UNINDEXED),
    "bag": lambda at: write_bag(at / "a.bag", ros_messages(1), 1),
    "folder": lambda at: write_bag(at / "a", ros_messages(), compressed="FILE"),
    "folder of mcap": lambda at: write_bag(at / "a", ros_messages(), storage="MCAP"),
    "db3": lambda at: write_bag(at / "a", ros_messages()) / "a.db3",
}
FILES = {
    "mcap": (BAGS["mcap"], ROS, "mcap recover"),
    "rosbags": (BAGS["bag"], ROS, "rosbag reindex"),
    "pyarrow": (lambda at: write_parquet(at / "a.parquet"), TABLE, "close its writer"),
    "pyulog": (lambda at: recorded.write_ulog(at / "a.ulg"), PX4, "download it"),
}


@pytest.mark.parametrize("kind", BAGS)
def test_a_bag_gives_the_run(kind, tmp_path):
    assert_the_run(read_log(BAGS[kind](tmp_path), ROS))


@pytest.mark.parametrize(
    ("version", "options"), [(1, {}), (2, {}), (2, {"storage": "MCAP"}), (2, {"compressed": "MESSAGE"})]
)
def test_a_recorder_may_go_by_a_simulator_that_restarts(version, options, tmp_path):
    stamps = STAMPS[TICKS % 30] + TICKS // 30 * 1_000_000
    messages = ros_messages(version, stamps=stamps)
    messages = [(topic, int(stamps[k // 3]), message) for k, (topic, _, message) in enumerate(messages)]
    path = write_bag(tmp_path / "a", messages, version, **options)
    assert_the_run(read_log(path, ROS), np.delete(TICKS[:-1], 29))


@pytest.mark.parametrize("time", ["receipt", "header/stamp/sec+header/stamp/nanosec"])
def test_the_clock_is_said(time, tmp_path):
    assert_the_run(log := read_log(BAGS["mcap"](tmp_path), replace(ROS, time=time)))
    assert any(note.startswith("messages, timed by") and time in note for note in log.notes)


def test_a_place_is_a_message_of_its_topic(tmp_path):
    assert read_log(BAGS["mcap"](tmp_path), ROS).where(4).endswith("a.mcap, /joint_states message 5")


def test_a_bag_with_no_definitions_has_the_standard_types(tmp_path):
    with closing(sqlite3.connect(path := BAGS["db3"](tmp_path))) as database, database:
        database.execute("DELETE FROM message_definitions")
        database.execute("UPDATE topics SET type = 'rig/msg/Own' WHERE name = '/drive'")
    assert_the_run(read_log(path, ROS))
    with pytest.raises(InputError, match=r"does not define rig/msg/Own.*ros2 bag convert"):
        read_log(path, replace(ROS, action=["/drive/data"]))


def test_json_may_have_joints_that_are_sent_apart(tmp_path):
    parts = ("elbow", ELBOW), ("wrist", WRIST), ("motor", U)
    messages = [("arm", int(STAMPS[k]), {"name": [name], "q": [values[k]]}) for k in TICKS for name, values in parts]
    layout = Layout(["arm/elbow/q", "/arm/q[wrist]"], ["arm.motor.q"], "receipt", 0.01)
    assert_the_run(read_log(write_mcap(tmp_path / "a.mcap", messages), layout))


def test_protobuf_keeps_its_zeros(tmp_path):
    with ProtobufWriter(str(path := tmp_path / "a.mcap")) as writer:
        for k in TICKS:
            for topic, values in (("elbow", ELBOW), ("wrist", WRIST), ("u", U)):
                writer.write_message(topic, DoubleValue(value=values[k]), int(STAMPS[k]), int(STAMPS[k]))
            writer.write_message("unused", Duration(), int(STAMPS[k]), int(STAMPS[k]))
    assert_the_run(read_log(path, Layout(["elbow/value", "wrist/value"], ["u/value"], "receipt", 0.01)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"state": ["/joint_states/position[0]"]}, r"message 2.*of 'wrist'.*as /joint_states/position\[elbow\]"),
        ({"state": ["/joint_states/elbo/position"]}, "the nearest are /joint_states/elbow/position"),
        ({"state": ["/joint_states/position"]}, "no single number"),
        ({"state": ["/joint_states/elbow/velocity"]}, "no number at"),
        ({"state": ["/joint_state/position[0]"]}, "the nearest are /joint_states"),
        ({"action": ["/drive/data"]}, "/drive message 1 has no 'header.stamp'.*--time receipt"),
        ({"action": ["/camera/width"]}, "encoded as 'flatbuffer'"),
        ({"time": None, "step": None}, "--time header.stamp.*--time receipt"),
        ({"state": (), "action": ()}, "Its topics are /arm/command, /camera, /drive, /joint_states"),
    ],
)
def test_a_wrong_name_is_refused(change, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_log(BAGS["mcap"](tmp_path), replace(ROS, **change))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"command_stamps": STAMPS - 37 * 10**9}, "different clocks"),
        ({"command_stamps": 0 * STAMPS}, "leaves 'header.stamp' at zero"),
        ({"command_stamps": STAMPS[TICKS % 30]}, "/arm/command message 31: time goes back"),
        ({"efforts": np.where(TICKS == 20, np.nan, U)}, "/arm/command message 21.*no finite number"),
    ],
)
def test_a_topic_that_cannot_be_matched_is_refused(change, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_log(write_mcap(tmp_path / "a.mcap", ros_messages(**change)), ROS)


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        ({"commanded": np.delete(TICKS, [20])}, [20]),
        ({"commanded": np.delete(TICKS, range(20, 30))}, range(20, 30)),
        ({"commanded": TICKS[5:40]}, [*range(5), *range(40, 59)]),
        ({"ticks": np.delete(TICKS, [20, 21])}, [19, 20, 21]),
        ({"efforts": np.where(TICKS == 20, np.nan, U)}, [20]),
        ({"stamps": STAMPS[TICKS % 30]}, [29]),
    ],
)
def test_no_step_spans_what_was_not_recorded(change, lost, tmp_path):
    log = read_log(write_mcap(tmp_path / "a.mcap", ros_messages(**change)), replace(ROS, skip_bad_rows=True))
    assert_the_run(log, np.delete(TICKS[:-1], lost))


def test_too_many_messages_are_refused_before_one_is_decoded(tmp_path, monkeypatch):
    monkeypatch.setattr("neurosee.logs.bag_topics.MAX_MESSAGES", 200)
    assert_the_run(read_log(path := BAGS["mcap"](tmp_path), ROS))
    with pytest.raises(TooLargeError, match="240 messages"):
        read_log(path, replace(ROS, action=["/camera/width"]))


def test_a_ulog_gives_the_run(tmp_path):
    assert_the_run(read_log(recorded.write_ulog(tmp_path / "a.ulg"), PX4))


def test_no_step_spans_a_dropout(tmp_path):
    assert_the_run(read_log(recorded.write_ulog(tmp_path / "a.ulg", dropout_after=20), PX4), np.delete(TICKS[:-1], 20))


@pytest.mark.parametrize(
    ("action", "words"),
    [("motor/torque", "motor_0/torque or motor_1/torque"), ("motor_1/tork", "nearest are motor_1/torque")],
)
def test_a_ulog_names_what_it_has(action, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_log(recorded.write_ulog(tmp_path / "a.ulg"), replace(PX4, action=[action]))


@pytest.mark.parametrize(
    ("columns", "change"),
    [
        ({"t": STAMPS}, {"time_unit": "ns"}),
        ({"t": pandas.to_datetime(STAMPS, utc=True).tz_convert("Asia/Tokyo")}, {}),
        ({"sec": STAMPS // 10**9, "nanosec": STAMPS % 10**9}, {"time": "sec+nanosec"}),
        ({"q": np.column_stack([ELBOW, WRIST]).tolist()}, {"state": ["q"]}),
        ({"q": np.column_stack([WRIST, ELBOW]).tolist()}, {"state": ["q[1]", "q[0]"]}),
        ({"arm": [{"a": a, "b": b} for a, b in zip(ELBOW, WRIST, strict=True)]}, {"state": ["arm.a", "arm.b"]}),
    ],
)
def test_parquet_gives_the_run(columns, change, tmp_path):
    columns = {"t": TICKS / 100, "elbow": ELBOW, "wrist": WRIST, "u": U, "image": [b"pixels"] * 60} | columns
    assert_the_run(read_log(write_parquet(tmp_path / "a.parquet", **columns), replace(TABLE, **change)))


def test_parquet_marks_episodes_by_text(tmp_path):
    trial = pandas.Categorical(np.where(TICKS < 30, "first", "second"))
    path = write_parquet(tmp_path / "a.parquet", t=TICKS / 100, elbow=ELBOW, wrist=WRIST, u=U, trial=trial)
    assert_the_run(read_log(path, replace(TABLE, episode="trial")), np.delete(TICKS[:-1], 29))


@pytest.mark.parametrize("library", FILES)
def test_a_file_that_was_cut_off_gets_its_remedy(library, tmp_path):
    write, layout, remedy = FILES[library]
    content = (path := write(tmp_path)).read_bytes()
    path.write_bytes(content[: 12 if library == "pyulog" else len(content) // 2])
    with pytest.raises(InputError, match=f"damaged or was cut off.*{remedy}"):
        read_log(path, layout)


def test_a_changed_byte_in_an_mcap_file_is_found(tmp_path):
    content = (path := write_mcap(tmp_path / "a.mcap", ros_messages(), compression="NONE")).read_bytes()
    path.write_bytes(content.replace(ELBOW[7].tobytes(), ELBOW[8].tobytes()))
    with pytest.raises(InputError, match="damaged"):
        read_log(path, ROS)


@pytest.mark.parametrize("library", FILES)
def test_a_missing_library_names_the_extra(library, tmp_path, monkeypatch):
    write, layout, _ = FILES[library]
    path = write(tmp_path)
    for name in [name for name in sys.modules if name.partition(".")[0] == library]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=r"pip install 'neurosee\[logs\]'"):
        read_log(path, layout)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.mcap", b"", "is empty"),
        ("a.bag", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.ulg", b"<html>", "does not begin as a ULog file does"),
        ("a.h5", b"\x89HDF\r\n\x1a\n", "HDF5"),
        ("a.bin", np.random.default_rng(0).bytes(5000), "any other kind that is read"),
        ("b.bin", U.tobytes(), "any other kind that is read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_kind_is_called_that(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_log(tmp_path / name, TABLE)
