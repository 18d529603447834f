"""Logs as people save them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from neurosee import InputError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log

SERIES = Layout(["position", "velocity"], ["torque"], "time", 0.02, angle=["position"])
TIME = np.arange(201) * 0.005
ROWS = np.stack([TIME, 5 * TIME + 1, np.sin(TIME), np.cos(3 * TIME)], 1).round(6)
LINES = ["time,position,velocity,torque", *(",".join(map(str, row)) for row in ROWS)]
TEXT = "\n".join(LINES) + "\n"


def clocked(form, start=datetime(2024, 1, 31, 23, 59, 59, 500_000)):
    times = (start + timedelta(seconds=seconds) for seconds in TIME)
    return [LINES[0], *(f"{time:{form}},{line.partition(',')[2]}" for time, line in zip(times, LINES[1:], strict=True))]


FORMS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "a code page": ("Prüfstand 2, 20 °C\n" + TEXT).encode("cp1252"),
    "Windows lines": TEXT.replace("\n", "\r\n"),
    "old Mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": [
        '"' + line.replace(",", '";"').replace(".", ",").replace(";", ",") + '"' for line in LINES
    ],
    "tabs": TEXT.replace(",", "\t"),
    "spaces": "# " + TEXT.replace(",", "   "),
    "a loose header": [" Time , POSITION (rad),Velocity [rad/s] , torque", *LINES[1:]],
    "a row of units": [LINES[0], "s,rad,rad/s,N m", *LINES[1:]],
    "a title": "Rig log: time position velocity torque\nexported,today\n\n" + TEXT,
    "empty rows": [*LINES[:9], "", ",,,", *LINES[9:], "", " "],
    "an index": [f"{k - 1 if k else ''},{line}," for k, line in enumerate(LINES)],
    "repeated rows": [*LINES[:9], LINES[8], *LINES[9:]],
    "typographic minus": TEXT.replace("-", "\u2212"),
    "milliseconds": [
        "time (ms),position,velocity,torque",
        *(f"{5 * k},{line.partition(',')[2]}" for k, line in enumerate(LINES[1:])),
    ],
    **{
        form: clocked(form)
        for form in ("%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "%d.%m.%Y %H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p")
    },
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_transitions(read, content):
    data = read(content).transitions
    assert np.allclose(data.x, ROWS[:-1:4, 1:3]) and np.allclose(data.successor, ROWS[4::4, 1:3])
    assert np.allclose(data.u[:, 0], ROWS[:-1, 3].reshape(-1, 4).mean(1), atol=1e-6)


def test_every_row_is_accounted_for(read):
    log = read(["title", *LINES[:9], "", LINES[8], "# paused", *LINES[9:-1]])
    assert log.rows == 201 and log.notes == {
        "lines above the header": 1,
        "empty rows": 1,
        "comments": 1,
        "repeated rows": 1,
        "rows too near the end of a stretch for a whole step": 3,
    }


def table(rows, header=LINES[0]):
    return [header, *(",".join(map(str, row)) for row in rows)]


LATER = np.arange(201)[:, None] > 102


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (table(ROWS + LATER * [0.5, 0.02, 0, 0]), "gaps in time"),
        (table(ROWS + LATER * [-0.4, 0.02, 0, 0]), "restarts of the clock"),
        (table(np.hstack([ROWS + LATER * [0, 0.02, 0, 0], LATER]), LINES[0] + ",Episode"), "episode ends"),
        (table(np.c_[ROWS + LATER * [0, 0.02, 0, 0], np.arange(201) == 102], LINES[0] + ",done"), "episode ends"),
    ],
)
def test_no_transition_spans_a_break(read, content, note):
    log = read(content)
    assert log.notes[note] == 1 and len(log.transitions) == 49
    assert np.allclose((log.transitions.successor - log.transitions.x)[:, 0], 0.1)


def test_uneven_steps_and_wrapped_angles(read):
    time = np.cumsum(np.random.default_rng(0).uniform(0.003, 0.009, 400))
    data = read(
        table(np.stack([time, (5 * time + np.pi) % (2 * np.pi) - np.pi, 2 * time, 0 * time + 1], 1))
    ).transitions
    assert len(data) > 100 and np.allclose(data.successor - data.x, [0.1, 0.04], atol=2e-3) and np.allclose(data.u, 1)


def changed(line, text):
    return [*LINES[: line - 1], text, *LINES[line:]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (changed(1, "time,position,speed,torque"), "line 1: no column 'velocity'"),
        (changed(1, "time,POSITION,Position,velocity,torque"), "columns 2 and 3 could both be"),
        (changed(7, "0.025,1.1,oops,1"), "line 7, column 'velocity': 'oops' is not"),
        (changed(7, "0.025,1.1,,1"), "line 7, column 'velocity': the cell is empty"),
        (changed(2, "0,nan,nan,nan"), "line 2, column 'position': 'nan' is not"),
        (changed(2, "ERR,ERR,ERR,ERR"), "line 2"),
        (changed(7, "0.025,1.1"), "line 7: 2 cells"),
        (changed(7, "0,025,1,1,0,2,1"), "line 7: 7 cells.*decimal commas"),
        (changed(7, '0.025,"1,5",0,1'), "line 7, column 'position': '1,5' is ambiguous"),
        (changed(7, '0.025,"1,125",0,1'), "line 7, column 'position': '1,125' is ambiguous"),
        (changed(7, "0.02,1.1,0.3,1"), "line 7: other readings at the same time"),
        (["time\tposition\tvelocity\ttorque", "0\t1,234\t1\t1"], "line 2, column 'position'.*--decimal"),
        (clocked("%d/%m/%Y %H:%M:%S.%f", datetime(2024, 2, 1, 23, 59, 59, 500_000)), "line 102.*ambiguous"),
        (table(ROWS * [1000, 1, 1, 1]), "5 s apart"),
        (LINES[:1], "no rows"),
        (LINES[:3], "no unbroken stretch"),
        ("", "is empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, content, cause):
    with pytest.raises(InputError, match=rf"log\.csv.*{cause}"):
        read(content)


def test_rows_of_transitions_and_npz(read, tmp_path):
    x, u, successor = ROWS[:-1, 1:3], ROWS[:-1, 3:], ROWS[1:, 1:3]
    rows = np.hstack([x, u, successor])
    np.savez(tmp_path / "rows.npz", x=x, u=u, x_next=successor)
    np.savez(tmp_path / "series.npz", **dict(zip(LINES[0].split(","), ROWS.T, strict=True)))
    logs = [
        read(table(rows, "a,b,u,next_a,b'"), Layout(["a", "b"], ["u"])),
        read(table(rows, "a,b,u,c,d"), Layout(["a", "b"], ["u"], next=["c", "d"])),
        read_log(tmp_path / "rows.npz", Layout()),
    ]
    assert all(np.array_equal(np.hstack([log.transitions.pairs, log.transitions.successor]), rows) for log in logs)
    assert np.allclose(read_log(tmp_path / "series.npz", SERIES).transitions.u, read(TEXT).transitions.u)
    np.savez(tmp_path / "pickled.npz", x=np.array([{}]))
    with pytest.raises(InputError, match="plain arrays"):
        read_log(tmp_path / "pickled.npz", Layout())


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(1 << 30)
    with pytest.raises(InputError, match="over the limit"):
        read_log(tmp_path / "huge.csv", SERIES)


def _series(header, stamp, angle=lambda turned: turned, rows=90):
    return [header, *(f"{stamp(k)},{angle(0.1 * k)},{k % 3}" for k in range(rows))]


@pytest.mark.parametrize(
    ("name", "stamp", "unit"),
    [
        ("time", lambda k: f"2024-01-31 {k // 60 + 9:02}:{k % 60:02}", None),
        ("time", lambda k: f"{datetime(2024, 1, 31, 23) + timedelta(minutes=k):%d.%m.%Y %H:%M}", None),
        ("time", lambda k: f"{datetime(2024, 1, 31, 11) + timedelta(minutes=k):%I:%M %p}", None),
        ("time", lambda k: f"{(k // 60 + 23) % 24}:{k % 60:02}", "min"),
        ("time", lambda k: f"{k}:00", "s"),
        ("time (hh:mm)", lambda k: f"{k // 60}:{k % 60:02}", None),
        ("time (minutes)", str, None),
        ("time [h]", lambda k: k / 60, None),
        ("time (in days)", lambda k: k / 1440, None),
        ("time_msec", lambda k: 60_000 * k, None),
        ("timeUs", lambda k: 60_000_000 * k, None),
        ("time [µs]", lambda k: 60_000_000 * k, None),
        ("%time", lambda k: 1_700_000_000 * 10**9 + 60 * 10**9 * k, "ns"),
    ],
)
def test_one_row_a_minute_however_it_is_stamped(read, name, stamp, unit):
    layout = Layout(["x"], ["u"], name.split()[0], 60, time_unit=unit)
    data = read(_series(f"{name},x,u", stamp), layout).transitions
    assert len(data) == 89 and np.allclose(data.successor - data.x, 0.1)


def test_a_stamp_or_a_unit_that_would_be_a_guess_is_not_read_in_silence(read):
    layout = Layout(["x"], ["u"], "time", 60)
    with pytest.raises(InputError, match="hours and minutes, or minutes and seconds"):
        read(_series("time,x,u", lambda k: f"{k // 60}:{k % 60:02}"), layout)
    with pytest.raises(InputError, match="'ticks' is no unit of time"):
        read(_series("time (ticks),x,u", lambda k: 60 * k), layout)


@pytest.mark.parametrize(
    ("name", "angle"),
    [
        ("a (deg)", np.degrees),
        ("a [°]", lambda turned: np.degrees(turned) % 360),
        ("a_degrees", np.degrees),
        ("a (rev)", lambda turned: turned / 2 / np.pi),
        ("a", lambda turned: np.degrees(turned) % 360 - 180),
    ],
)
def test_an_angle_becomes_radians_and_the_log_says_so(read, name, angle):
    column = name.split()[0]
    log = read(_series(f"t,{name},u", str, angle), Layout([column], ["u"], "t", 1, angle=[column]))
    assert len(log.transitions) == 89 and np.allclose(log.transitions.successor - log.transitions.x, 0.1)
    assert any("to radians" in note for note in log.notes)


def test_a_next_angle_has_the_unit_of_its_state(read):
    data = read(["a (deg),u,next_a", "350,0,10", "20,1,30"], Layout(["a"], ["u"], angle=["a"])).transitions
    assert np.allclose(np.degrees(data.successor), [[370], [30]])


def test_names_that_differ_in_case_alone_are_told_apart(read):
    data = read(_series("t (s),T,u", str), Layout(["T"], ["u"], "t", 1)).transitions
    assert len(data) == 89 and np.allclose(data.successor - data.x, 0.1)
    with pytest.raises(InputError, match="named twice"):
        read(_series("t,x,u", str), Layout(["T"], ["u"], "t", 1))


def test_only_a_reading_may_be_lost(read):
    layout, rows = Layout(reading=["y"], action=["u"], time="t", step=1), ["t,y,u", "0,1,5", "1,,6", "1,,6", "2,3,7"]
    log = read(rows, layout)
    assert np.array_equal(log.transitions.x.ravel(), [1, np.nan], equal_nan=True) and log.notes["lost readings"] == 2
    assert log.transitions.u.ravel().tolist() == [5, 6] and log.follows.tolist() == [False, True]
    with pytest.raises(InputError, match=r"line 6.*'u'.*only a reading may be lost"):
        read([*rows, "3,4,", "4,5,1"], layout)


def test_a_jump_across_a_lost_reading_is_no_break(read):
    readings = [*(0.01 * np.arange(40)), "", *(9 + 0.01 * np.arange(40))]
    rows = ["t,y,u", *(f"{t},{y},0" for t, y in enumerate(readings))]
    log = read(rows, Layout(reading=["y"], action=["u"], time="t", step=1))
    assert log.follows[1:].all() and len(log.transitions) == 80
