"""What the libraries that read text would get wrong, were they left to themselves."""

import gzip
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from neurosee import InputError
from neurosee.errors import TooLargeError
from neurosee.logs.layout import Layout
from tests.logs.test_logs import LINES, SERIES, TEXT, changed, clocked
from tests.logs.test_rig_logs import LENIENT, assert_whole


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_may_be_gzipped(read, encoding):
    assert_whole(read(gzip.compress(TEXT.encode(encoding))))


def test_a_gzip_that_is_cut_off_or_unpacks_too_far_is_refused(read, monkeypatch):
    with pytest.raises(InputError, match=r"damaged.*gzip -dc"):
        read(gzip.compress(TEXT.encode())[:-100])
    monkeypatch.setattr("neurosee.logs.delimited.MAX_BYTES", len(TEXT) - 1)
    with pytest.raises(TooLargeError, match="unpacks"):
        read(gzip.compress(TEXT.encode()))


@pytest.mark.parametrize(
    ("name", "encoding", "given"),
    [
        *(("Größe ±1 µm²", encoding, None) for encoding in ("utf-8", "cp1252", "utf-16-be")),
        *(("\x1b[0mθ ✓", encoding, None) for encoding in ("utf-8", "utf-16-le")),
        ("位置", "shift_jis", "shift_jis"),
    ],
)
def test_a_name_stays_as_it_was_written(read, name, encoding, given):
    layout = Layout([name], ["u"], next=["y"], encoding=given)
    assert read(f"{name},u,y\n1,2,3\n".encode(encoding), layout).transitions.pairs.tolist() == [[1, 2]]


def test_a_zero_byte_spoils_only_its_own_cell(read):
    assert_whole(read([LINES[0] + ",note", *(line + ",ok\0\0" for line in LINES[1:]), ""]))
    with pytest.raises(InputError, match="line 7, column 'position'"):
        read(changed(7, "0.025,1.1\0\0\0005,0,1"))


def test_quotes_within_a_cell_hide_no_delimiter(read):
    lines = ["note," + LINES[0], *("ok," + line for line in LINES[1:])]
    with pytest.raises(InputError, match="line 7: 6 cells"):
        read([*lines[:6], 'by "1,2"' + lines[6][2:], *lines[7:]])


@pytest.mark.parametrize("delimiter", ", ")
@pytest.mark.parametrize("stray", ['# set to "low', "row"])
def test_a_stray_quote_is_not_closed_by_a_row_of_quoted_cells(read, delimiter, stray):
    lines = [delimiter.join(f'"{cell}"' for cell in [*line.split(","), "ok"]) for line in LINES]
    lines[9] = lines[9][:-1] if stray == "row" else f"{lines[9]}\n{stray}"
    assert read(lines).rows == 201


def test_a_point_among_decimal_commas_is_not_read(read):
    lines = TEXT.replace(",", ";").replace(".", ",").splitlines()
    with pytest.raises(InputError, match=r"line 7, column 'position': '1\.125' is ambiguous"):
        read([*lines[:6], "0,025;1.125;0;1", *lines[7:]])


@pytest.mark.parametrize(("mark", "values"), [(",", [998, 1002]), (".", [998, 1.002])])
def test_between_semicolons_a_point_may_group_thousands(read, mark, values):
    lines, layout = ["x;u;next_x", "998;1;1.002", "1.002;2;1.006", ""], Layout(["x"], ["u"])
    with pytest.raises(InputError, match=r"line 2.*'1\.002'.*--decimal"):
        read(lines, layout)
    assert read(lines, replace(layout, decimal=mark)).transitions.x.ravel().tolist() == values


def test_a_last_row_of_totals_is_no_reading(read):
    log = read([*LINES, "Total,703.5,92.4,9.4", ""], replace(SERIES, time=None, interval=0.005))
    assert log.rows == 201 and log.notes["rows of totals"] == 1


@pytest.mark.parametrize(("sign", "delimiter"), [("", ","), ("# ", " "), ("%", ","), ("", "\t")])
def test_a_repeated_header_is_a_break(read, sign, delimiter):
    header, *rows = (line.replace(",", delimiter) for line in LINES)
    log = read([sign + header, *rows[:103], sign + header.upper(), *rows[103:]])
    assert log.notes["repeated headers"] == 1 and len(log.transitions) == 49


@pytest.mark.parametrize(
    "form", ["%d-%b-%Y %H:%M:%S.%f", "%Y/%m/%d_%H:%M:%S.%f", "%d.%m.%y %H:%M:%S.%f", "%d/%m/%Y %H:%M:%S.%f+01:00"]
)
def test_a_date_that_has_one_meaning_may_pass_the_end_of_a_month(read, form):
    assert_whole(read(clocked(form)))


def test_a_date_with_two_meanings_does_no_harm_within_its_day(read):
    assert_whole(read(clocked("%d/%m/%Y %H:%M:%S.%f", datetime(2024, 2, 1, 10, 59, 59, 500_000))))


def test_a_change_to_summer_time_is_no_break(read):
    stamps = [f"{datetime(2024, 3, 31, 1, 58) + timedelta(minutes=k, hours=k > 1)}+0{1 + (k > 1)}:00" for k in range(5)]
    lines = ["t,x,u", *(f"{stamp},{k},0" for k, stamp in enumerate(stamps))]
    assert len(read(lines, Layout(["x"], ["u"], "t", 60)).transitions) == 4


@pytest.mark.parametrize("bad", ["PT1.5M", "1 2 s", "5", "1 M"])
def test_a_duration_that_pandas_would_misread_is_refused(read, bad):
    with pytest.raises(InputError, match=f"line 4.*{bad}.*not a duration"):
        read(["t,x,u", "0 s,0,0", '"0,5 s",1,0', f"{bad},2,0", ""], Layout(["x"], ["u"], "t", 0.5))


@pytest.mark.parametrize("bad", ["23:59:59.525", "2024-01-32 23:59:59.525", "soon", ""])
def test_a_bad_stamp_among_dates_is_refused_or_counted(read, bad):
    lines = clocked("%Y-%m-%d %H:%M:%S.%f")
    lines[6] = bad + lines[6][26:]
    with pytest.raises(InputError, match=r"line 7.*not a clock time"):
        read(lines)
    log = read(lines, LENIENT)
    assert log.notes == {"bad rows": 1} and np.allclose((log.transitions.successor - log.transitions.x)[:, 0], 0.1)


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d-%b-%Y", "%d.%m.%Y"])
def test_midnight_may_be_a_bare_date(read, form, first):
    times = [datetime(2024, 1, 31) + timedelta(seconds=k - first) for k in range(5)]
    lines = [f"{time:{form} %H:%M:%S}".removesuffix(" 00:00:00") + f",{k},0" for k, time in enumerate(times)]
    assert read(["t,x,u", *lines], Layout(["x"], ["u"], "t", 1)).transitions.x.ravel().tolist() == [0, 1, 2, 3]


def test_a_spreadsheets_count_of_days_is_not_taken_for_seconds(read):
    lines, layout = ["t,x,u", *(f"{45322 + k / 1440},{k},0" for k in range(5))], Layout(["x"], ["u"], "t", 60)
    with pytest.raises(InputError, match="count days: give --time-unit d"):
        read(lines, layout)
    assert len(read(lines, replace(layout, time_unit="d")).transitions) == 4


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("notes", [['""'], ['"two\nlines"'], ['"open', '5"'], ['"a ""b"", c"']])
def test_no_quote_in_a_note_costs_a_row(read, delimiter, notes):
    every = ["note", *["ok"] * 9, *notes, *["ok"] * 200]
    assert_whole(
        read([f"{note}{f',{line},'.replace(',', delimiter)}" for note, line in zip(every, LINES, strict=False)])
    )
