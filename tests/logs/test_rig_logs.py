"""Logs as rigs write them: no clock, no header, MATLAB's, damaged, and long."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from neurosee import InputError
from neurosee.logs.delimited import TextTable
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from tests.logs.test_logs import FORMS, LINES, ROWS, SERIES, TEXT, changed, clocked, table

NUMBERED = Layout(["2", "3"], ["4"], "1", 0.02, angle=["2"])
LENIENT = replace(SERIES, skip_bad_rows=True)
BODY = LINES[1:]


def assert_whole(log):
    data = log.transitions
    assert np.allclose(data.x, ROWS[:-1:4, 1:3]) and np.allclose(data.successor, ROWS[4::4, 1:3])
    assert np.allclose(data.u[:, 0], ROWS[:-1, 3].reshape(-1, 4).mean(1), atol=1e-6)


def test_a_fixed_rate_stands_in_for_a_clock(read):
    layout, rows = replace(SERIES, time=None, interval=0.005), [line.partition(",")[2] for line in LINES]
    assert_whole(read(rows, layout))
    assert len(read(rows, replace(layout, step=None)).transitions) == 200
    with pytest.raises(InputError, match="in place of a time column"):
        replace(SERIES, interval=0.005)


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        LINES,
        ["Run 7, 200 Hz", "", *BODY],
        ["# time position velocity torque", *(line.replace(",", " ") for line in BODY)],
        [line.replace(",", ";").replace(".", ",") for line in BODY],
        [line.replace(",", "\t") + "\t" for line in BODY],
        [LINES[0], "s,rad,rad/s,N m", *BODY],
        ["0,1,2,3", *BODY],
        ["1,2,3,4", *BODY],
        clocked("%Y-%m-%d %H:%M:%S.%f")[1:],
    ],
)
def test_columns_go_by_number_from_one(read, content):
    assert_whole(read(content, NUMBERED))


def test_a_number_is_a_name_where_the_header_has_it_and_a_row_is_never_taken_for_one(read):
    assert_whole(read(["time,3,2,1", *BODY], Layout(["3", "2"], ["1"], "time", 0.02)))
    data = read(["7,5,9", "3,1,2", "4,4,4"], Layout(["1"], ["2"], next=["3"])).transitions
    assert data.x.ravel().tolist() == [7, 3, 4]
    assert read(["t,1,2,3", "0,7,5,9"], Layout(["1"], ["2"], next=["3"])).transitions.pairs.tolist() == [[7, 5]]
    with pytest.raises(InputError, match="line 1, column '2': 'n/a'"):
        read(["0,n/a,0,1", *BODY[1:]], NUMBERED)
    with pytest.raises(InputError, match="numbered from 1 to 4"):
        read(BODY, replace(NUMBERED, action=["5"]))
    with pytest.raises(InputError, match="with no header, give numbers"):
        read(BODY)


@pytest.mark.parametrize(
    ("name", "unit", "each", "first"), [("timestamp", "us", 5000, 0), ("%time", "ns", 5 * 10**6, 17 * 10**17)]
)
def test_stamps_with_no_unit_get_a_hint_that_names_it(read, name, unit, each, first):
    lines = [f"{first + each * k},{line.partition(',')[2]}" for k, line in enumerate(BODY)]
    lines, layout = [LINES[0].replace("time", name), *lines], replace(SERIES, time=name)
    with pytest.raises(InputError, match=f"give --time-unit {unit}$"):
        read(lines, layout)
    assert np.allclose(read(lines, replace(layout, time_unit=unit)).transitions.successor, ROWS[4::4, 1:3], atol=1e-5)


@pytest.mark.parametrize(
    "rows", [["-,-,-,-"], ["[-],[rad],[-],[-]"], ["----,--------,--,-"], ["-" * 30], ["s,rad,,", "==,==,==,=="]]
)
@pytest.mark.filterwarnings("error")
def test_rows_of_dashes_under_the_header(read, rows):
    assert_whole(read([LINES[0], *rows, *BODY]))


@pytest.mark.parametrize("end", ["1.005,6.0", "1.005,6.0\n", "1.005,6.025,0.8,", "1.005,6.025,0.8,-9.9e-", "1.0\0\0\0"])
def test_a_cut_off_last_row_is_left_out_and_counted(read, end):
    assert_whole(log := read(TEXT + end))
    assert log.notes["cut-off last rows"] == 1 and log.rows == 201


def test_a_last_number_that_lost_digits_is_cut_off_too(read):
    text = "\n".join([LINES[0], *(",".join(f"{value:.6e}" for value in row) for row in ROWS)])
    assert read(text).rows == 201 and read(text[:-4]).rows == 200
    assert read(text.encode("utf-16")[:-3]).rows == 200


@pytest.mark.parametrize(
    "bad", ["0.025,nan,0,1", "0.025,1.1,,1", "x,1.1,0,1", "0.025,1.1", "0.025,1,2,3,4,5", "0.02,9,9,9"]
)
def test_bad_rows_are_skipped_and_counted_only_if_asked(read, bad):
    with pytest.raises(InputError, match="line 7"):
        read(changed(7, bad))
    log = read(changed(7, bad), LENIENT)
    assert log.notes == {"rows with a repeated stamp" if bad.startswith("0.02,") else "bad rows": 1}
    assert np.allclose(log.transitions.successor, ROWS[4::4, 1:3])


def test_a_skipped_row_keeps_its_time_and_its_end_of_an_episode(read):
    rows = np.c_[ROWS, np.arange(201) == 102]
    rows[[5, 102], 2] = np.nan
    log = read(table(rows, LINES[0] + ",done"), replace(LENIENT, time=None, interval=0.005))
    assert log.notes["bad rows"] == 2 and log.notes["episode ends"] == 1
    assert np.allclose((log.transitions.successor - log.transitions.x)[:, 0], 0.1)
    with pytest.raises(InputError, match="every row"):
        read(table(ROWS * [1, 1, np.nan, 1]), LENIENT)
    with pytest.raises(InputError, match="ambiguous"):
        read(changed(7, '0.025,"1,5",0,1'), LENIENT)


COLUMNS = dict(zip(LINES[0].split(","), ROWS.T, strict=True))


@pytest.mark.parametrize(
    ("content", "layout", "options"),
    [
        (COLUMNS, SERIES, {}),
        (COLUMNS | {"note": "rig 2", "rate": 200}, SERIES, {"oned_as": "column", "do_compression": True}),
        (COLUMNS, SERIES, {"format": "4"}),
        ({"log": COLUMNS}, SERIES, {}),
        ({"log": ROWS}, NUMBERED, {}),
        ({"ans": ROWS.T}, NUMBERED, {}),
        ({"t": ROWS[:, 0], "y": ROWS[:, 1:3], "u": ROWS[:, 3]}, Layout(["y"], ["u"], "t", 0.02), {}),
        (
            {"out": {"time": ROWS[:, 0], "signals": {"values": ROWS[:, 1:]}}},
            Layout(["out.signals.values:1", "2"], ["3"], "time", 0.02),
            {},
        ),
    ],
)
def test_matlab_files(tmp_path, content, layout, options):
    scipy.io.savemat(tmp_path / "log.mat", content, **options)
    assert_whole(read_log(tmp_path / "log.mat", layout))


def test_a_matlab_file_that_cannot_be_read_says_why(tmp_path):
    scipy.io.savemat(path := tmp_path / "log.mat", COLUMNS)
    whole = path.read_bytes()
    hdf5 = whole[:124] + b"\0\2IM" + bytes(400)
    for content, cause in ((hdf5, "-v7"), (whole[:300], "damaged"), (TEXT.encode(), "damaged"), (b"", "damaged")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_log(path, SERIES)
    scipy.io.savemat(path, {"a": ROWS, "b": ROWS})
    with pytest.raises(InputError, match="as NAME:2"):
        read_log(path, NUMBERED)


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_file_of_many_blocks_reads_as_one_of_a_single_block(read, content, monkeypatch):
    whole, frames, original = read(content), [], TextTable._frame
    monkeypatch.setattr("neurosee.logs.delimited.BLOCK", 600)
    monkeypatch.setattr(TextTable, "_frame", lambda *given: frames.append(original(*given)) or frames[-1])
    parts = read(content)
    assert len(frames) > 5 and parts.notes == whole.notes and np.array_equal(parts.places, whole.places)
    assert np.array_equal(parts.transitions.pairs, whole.transitions.pairs)
    assert content != FORMS["decimal commas"] or all((frame.dtypes == "float64").all() for frame in frames)


@pytest.mark.parametrize(
    "bad", ["0.5,1,Ture,1", "0.5,1,2", "0,5,1,2,3", '0.5,"1,5",2,3', "0.5,1,inf,1", "0.5,1,1_0,1", "0.5,1,0x1,1"]
)
@pytest.mark.parametrize("block", [20, 600])
def test_a_fault_in_a_later_block_has_its_line(read, bad, block, monkeypatch):
    monkeypatch.setattr("neurosee.logs.delimited.BLOCK", block)
    with pytest.raises(InputError, match="line 102"):
        read(changed(102, bad))


def test_a_delay_pairs_each_step_with_an_earlier_action(read):
    data = read(TEXT, replace(SERIES, delay=2)).transitions
    assert np.allclose(data.x, ROWS[8:-1:4, 1:3])
    assert np.allclose(data.u[:, 0], ROWS[:-9, 3].reshape(-1, 4).mean(1), atol=1e-6)
    rows = ["x,u,next_x", "0,10,1", "1,11,2", "2,12,3", "7,13,8", "8,14,9"]
    data = read(rows, Layout(["x"], ["u"], delay=1)).transitions
    assert data.pairs.tolist() == [[1, 10], [2, 11], [8, 13]]


def test_a_row_may_lack_its_last_flag_in_any_block(read, monkeypatch):
    monkeypatch.setattr("neurosee.logs.delimited.BLOCK", 600)
    lines = [LINES[0] + ",done", *(line + ",false" * (k % 7 != 3) + "\n" * (k == 200) for k, line in enumerate(BODY))]
    assert_whole(read(lines))


@pytest.mark.parametrize("sign", ["", "# "])
def test_damage_is_counted_alike_in_any_block(read, monkeypatch, sign):
    lines = [sign + LINES[0], *(line + "\n" * (k % 9 == 0) for k, line in enumerate(BODY))]
    for row, line in {
        20: "# paused",
        50: "0.245,nan,1,1",
        80: ",,,",
        110: lines[0],
        140: "0.695,#N/A,,",
        170: " #",
    }.items():
        lines[row] = line
    whole = read(lines, LENIENT)
    monkeypatch.setattr("neurosee.logs.delimited.BLOCK", 600)
    parts = read(lines, LENIENT)
    assert parts.notes == whole.notes and np.array_equal(parts.places, whole.places)
    assert [whole.notes[what] for what in ("comments", "bad rows", "repeated headers", "empty rows")] == [2, 2, 1, 24]
