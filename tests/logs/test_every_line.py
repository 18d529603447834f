"""Every line of a log is used or counted, and none is taken for what it is not."""

import io
import struct
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from neurosee import InputError
from neurosee.errors import TooLargeError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log

T, U = np.arange(120) / 100, np.random.default_rng(0).uniform(-1, 1, 120).round(4)
X = (np.arange(120) / 10 + np.sin(np.arange(120)) / 20).round(5)
NAMED, NUMBERED = Layout(["speed"], ["drive"], "time", 0.01), Layout(["3"], ["4"], interval=0.01)


def assert_whole(log, u=U):
    assert np.allclose(np.hstack(log.transitions[:].x), X[:-1]) and np.allclose(log.transitions.u[:, 0], u[:-1])


def noted(notes, place):
    rows = [["time", "speed", "drive"], *([str(each) for each in row] for row in zip(T, X, U, strict=True))]
    every = ["note", *(notes.get(k, "ok") for k in range(len(T)))]
    return [",".join([*row[:place], note, *row[place:]]) for row, note in zip(rows, every, strict=True)] + [""]


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    ("notes", "strays"),
    [
        ({40: '"bumped'}, 1),
        ({0: '"bumped'}, 1),
        ({119: '"bumped'}, 1),
        ({40: '"bumped', 41: '"again'}, 2),
        ({40: '"bumped', 60: '"again'}, 2),
        ({40: '"bumped', 43: 'by 2"'}, 1),
        ({40: '"bumped', 45: '"fine, now"'}, 1),
    ],
)
def test_a_stray_quote_takes_in_no_row(read, notes, strays, place):
    assert_whole(log := read(noted(notes, place), NAMED))
    assert log.notes["rows with a stray quote, which is ignored"] == strays


@pytest.mark.parametrize("place", range(4))
def test_a_note_may_have_several_lines(read, place):
    assert_whole(log := read(noted({40: '"bumped,\ntwice, and\nit held"'}, place), NAMED))
    assert log.notes["further lines of quoted cells"] == 2


def labview(clock, rows):
    head = "Channels\t3\t\t\t\nSamples\t60\t60\t60\t\nTime\t10:11:12.5\t10:11:12.5\t10:11:12.5\t\n"
    head += "Y_Unit_Label\tA\trad/s\tV\t\nX0\t0.0E+0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.01\t0.01\t0.01\t\n"
    head += "***End_of_Header***\t\t\t\t\nX_Value\tcurrent\tspeed\tdrive\tComment\n"
    return head + "".join(f"{T[k] if clock else ''}\t7\t{X[k]}\t{U[k]}\n" for k in rows)


@pytest.mark.parametrize("clock", [True, False])
@pytest.mark.parametrize("skip", [True, False])
@pytest.mark.parametrize("layout", [NUMBERED, replace(NUMBERED, state=["speed"], action=["drive"])])
def test_a_labview_preamble_is_neither_header_nor_readings(read, clock, skip, layout):
    opening, layout = "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\n", replace(layout, skip_bad_rows=skip)
    assert_whole(read(opening + labview(clock, range(120)), layout))
    log = read(opening + labview(clock, range(60)) + "\t\n" + labview(clock, range(60, 120)), layout)
    assert log.rows == 120 and np.allclose(log.transitions.x[:, 0], np.delete(X[:-1], 59))
    passed_over = "lines above the header", "repeated lines from above the header", "repeated headers", "empty rows"
    assert 1 + log.rows + sum(log.notes[what] for what in passed_over) == 3 + 2 * 68 + 1


def test_settings_beside_an_oscilloscopes_first_rows_do_not_hide_them(read):
    settings = {0: "Record Length,120", 1: "Sample Interval,0.01", 3: "Source,CH1"}
    assert_whole(read([f"{settings.get(k, ',')},{X[k]},{U[k]}" for k in range(120)] + [""], NUMBERED))


@pytest.mark.parametrize("units", [["s,V,V"], ["Second,Volt,Volt"], ["(s),(mA),(mA)"], ["TS,deg,deg", ",Avg,Avg"]])
def test_channels_may_share_a_unit(read, units):
    rows = [f"{t},{x},{u}" for t, x, u in zip(T, X, U, strict=True)]
    log = read(["time,speed,drive", *units, *rows, ""], replace(NAMED, time=None, step=None, interval=0.01))
    assert_whole(log)
    assert log.notes["rows of units"] == len(units)


@pytest.mark.parametrize(
    "form",
    [
        lambda t: f"{t:g} sec",
        lambda t: f"{t:e} sec",
        lambda t: f"{t - 0.5:.2f}s",
        lambda t: f"{1000 * t:.0f} ms",
        lambda t: f"{t / 60:.12f} min",
        lambda t: f"{int((t + 59.5) // 60)}m{(t + 59.5) % 60:.2f}s",
        lambda t: f"1 days 00:00:{t:09.6f}",
        lambda t: f"PT{t:.2f}S",
    ],
)
def test_times_may_be_durations(read, form):
    lines = ["time,speed,drive", *(f"{form(t)},{x},{u}" for t, x, u in zip(T, X, U, strict=True)), ""]
    assert_whole(read(lines, NAMED))
    with pytest.raises(InputError, match=r"line 3.*not a duration"):
        read([*lines[:2], "2 furlongs,0,0", *lines[3:]], NAMED)


@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE"), ("false", "true")])
@pytest.mark.parametrize("layout", [NAMED, Layout(["2"], ["3"], "1", 0.01)])
def test_a_relay_may_be_true_or_false(read, words, layout):
    rows = [f"{t},{x},{words[int(u > 0)]}" for t, x, u in zip(T, X, U, strict=True)]
    assert_whole(read(["time,speed,drive", *rows, ""], layout), U > 0)


@pytest.mark.parametrize("empty", ["", "NaN"])
@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("role", ["state", "reading"])
def test_topics_may_have_rows_of_their_own(read, empty, skip, role):
    rows = [f"{t},{x},{empty},\n{t},{empty},{u},\n{t + 0.004},,,7" for t, x, u in zip(T, X, U, strict=True)]
    layout = replace(NAMED, skip_bad_rows=skip, **{"state": (), role: ["speed"]})
    assert_whole(log := read(["time,speed,drive,battery", *rows, ""], layout))
    assert log.rows == 120 + log.notes["rows of other topics, merged into those of the slowest state"]


def test_topics_at_different_rates_meet_at_the_slowest_state(read):
    """A ramp at 50 Hz, a faster one between its stamps, and a command that is sent only as it changes."""
    rows = [(k / 50, f"{k / 50},,") for k in range(50)] + [(t, f",{2 * t},") for t in np.arange(-1, 300) / 300 + 1e-3]
    rows += [(-0.01, ",,1"), (0.105, ",,-1"), (0.5, ",,0.5")]
    lines = ["time,slow,fast,drive", *(f"{t},{cells}" for t, cells in sorted(rows)), ""]
    data = read(lines, Layout(["fast", "slow"], ["drive"], "time", 0.02)).transitions
    assert np.allclose(data.x, np.outer(np.arange(49) / 50, [2, 1])) and np.allclose(
        data.successor - data.x, [0.04, 0.02]
    )
    assert np.allclose(data.u[:, 0], [1] * 5 + [-0.5] + [-1] * 19 + [0.5] * 24)


@pytest.mark.parametrize("column", [1, 2])
@pytest.mark.parametrize("lost", [[30], range(30, 70)])
def test_a_lost_value_is_no_topic(read, column, lost):
    rows = [[str(each) for each in row] for row in zip(T, X, U, strict=True)]
    for row in lost:
        rows[row][column] = ""
    with pytest.raises(InputError, match=r"line 32.*the cell is empty"):
        read(["time,speed,drive", *map(",".join, rows), ""], NAMED)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + b"\0" * (-len(content) % 8)


def matlab_object(name, kind):
    """A variable of the opaque class, 17, as MATLAB saves a datetime or a string."""
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = element(1, name) + element(1, b"MCOS") + element(1, kind)
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_may_have_dates_and_text_beside_its_arrays(tmp_path, compressed):
    content = {"time": T, "speed": X, "drive": U, "rig": "bench 2", "notes": np.array(["a", 1], object)}
    scipy.io.savemat(saved := io.BytesIO(), content, do_compression=compressed)
    objects = matlab_object(b"started", b"datetime") + matlab_object(b"who", b"string")
    (path := tmp_path / "log.mat").write_bytes(saved.getvalue() + objects)
    assert_whole(read_log(path, NAMED))
    with pytest.raises(InputError, match="A datetime, a duration or a table is not read"):
        read_log(path, replace(NAMED, time="started"))


def test_a_struct_that_inflates_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("neurosee.logs.arrays._MOST_UNPACKED", 1 << 20)
    scipy.io.savemat(tmp_path / "log.mat", {"log": {"text": "a" * 3_000_000, "speed": X}}, do_compression=True)
    with pytest.raises(TooLargeError):
        read_log(tmp_path / "log.mat", NAMED)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("beside", [{"K": [1.0, 2.0, 3.0]}, {"pid": {"gains": [1.0, 2.0, 3.0]}}, {"tout": T}])
def test_no_vector_that_is_not_read_turns_a_matrix(tmp_path, turned, beside):
    matrix = np.column_stack([T, X, U])
    scipy.io.savemat(tmp_path / "log.mat", {"ans": matrix.T if turned else matrix, **beside})
    assert_whole(read_log(tmp_path / "log.mat", Layout(["2"], ["3"], "1", 0.01)))


@pytest.mark.parametrize("kick", [0.0, 0.1])
def test_one_checked_step_beyond_a_hard_bound_is_warned_of(tmp_path, cli, kick):
    for name, kicks in (("first", 1e-3 * (-1.0) ** np.arange(120)), ("later", kick * (np.arange(120) == 7))):
        rows = np.column_stack([X, U, 0.9 * X + 0.5 * U + kicks])
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="x,u,next_x", comments="")
    (tmp_path / "rig.py").write_text("def model(x, u, p):\n    return p[0] * x + p[1] * u\n")
    model = f"--model={tmp_path / 'rig.py'}:model", "--range=p[0]=0,1", "--range=p[1]=0,1"
    files = tmp_path / "first.csv", f"--check={tmp_path / 'later.csv'}", f"--out={tmp_path / 'prior'}"
    status, _, warned = cli("fit", *files, *model, "--state=x", "--action=u")
    assert status == 0 and ("later.csv breaks the hard bound" in warned and "line or row 9" in warned) == bool(kick)
