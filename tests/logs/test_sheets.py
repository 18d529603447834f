"""Logs in Excel workbooks."""

import sys
import zipfile
from dataclasses import replace
from datetime import datetime, timedelta

import openpyxl
import pytest

from neurosee import InputError
from neurosee.errors import TooLargeError
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log
from tests.logs.test_logs import LINES, ROWS, SERIES
from tests.logs.test_rig_logs import LENIENT, NUMBERED, assert_whole

HEADER, BODY = LINES[0].split(","), ROWS.tolist()
START = datetime(2024, 1, 31, 23, 59, 59, 500_000)


@pytest.fixture
def book(tmp_path):
    """Saves sheets, by name. Each of `edits` replaces some bytes in the workbook's parts by others."""

    def book(*edits, **sheets):
        workbook, path = openpyxl.Workbook(write_only=True), tmp_path / "Prüfstand.xlsx"
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        workbook.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                for old, new in edits:
                    part = part.replace(old, new)
                archive.writestr(name, part)
        return path

    return book


def stamped(stamp):
    return [HEADER, *([stamp(timedelta(seconds=row[0])), *row[1:]] for row in BODY)]


@pytest.mark.parametrize(
    ("rows", "layout"),
    [
        ([["Run 7"], [], ["Rate", 200], HEADER, ["s", "rad", "rad/s", "N m"], *BODY, ["Total", "=SUM(B:B)"]], SERIES),
        ([[], *([None, *row] for row in [HEADER, *BODY])], SERIES),
        ([HEADER, *BODY[:9], [*BODY[9], None, 'a "remark\nbeside it'], *BODY[10:]], SERIES),
        ([HEADER, *([str(row[0]).replace(".", ","), *row[1:]] for row in BODY)], replace(SERIES, decimal=",")),
        (BODY, NUMBERED),
        (stamped(lambda since: START + since), SERIES),
        (stamped(lambda since: (START + since).time()), SERIES),
        (stamped(lambda since: since + timedelta(hours=30)), SERIES),
    ],
)
def test_a_sheet_gives_the_transitions_of_its_text(book, rows, layout):
    assert_whole(read_log(book(log=rows), layout))


def test_a_sheet_is_chosen_only_if_no_other_has_the_columns(book):
    log = read_log(book(notes=[["Rig 2"]], run=[HEADER, *BODY]), SERIES)
    assert log.rows == 201 and log.notes == {"sheets other than 'run', which are not read": 1}
    path = book(first=[HEADER, *BODY[:50]], second=[HEADER, *BODY])
    with pytest.raises(InputError, match=r"'first', 'second'.*--sheet"):
        read_log(path, SERIES)
    assert_whole(read_log(path, replace(SERIES, sheet="second")))
    with pytest.raises(InputError, match="secnod"):
        read_log(path, replace(SERIES, sheet="secnod"))
    with pytest.raises(InputError, match="sheet 'second', line 1: no column 'force'"):
        read_log(path, replace(SERIES, action=["force"]))


@pytest.mark.parametrize("bad", ["#DIV/0!", START, "1,5"])
def test_a_bad_cell_has_its_row(book, bad):
    with pytest.raises(InputError, match="line 8, column 'position'"):
        read_log(book(log=[[], HEADER, *BODY[:5], [0.025, bad, 0, 1], *BODY[6:]]), SERIES)


@pytest.mark.parametrize("value", [b"", b"0"])
def test_a_formula_that_was_never_worked_out_is_refused(book, value):
    rows = [HEADER, *BODY[:5], [0.025, "=1+1", 0, 1], *BODY[6:]]
    edits = [(b"</f>" + empty, b"</f><v>" + value + b"</v>") for empty in (b"<v></v>", b"<v />", b"<v/>")]
    with pytest.raises(InputError, match="line 7, column 'position': the formula's value was not saved"):
        read_log(book(*edits, log=rows), LENIENT)


@pytest.mark.parametrize("value", [0, 2])
def test_a_formula_gives_its_saved_value(book, value):
    edits = [(b"</f>" + empty, b"</f><v>%d</v>" % value) for empty in (b"<v></v>", b"<v />", b"<v/>")]
    path = book((b'fullCalcOnLoad="1"', b""), *edits, log=[["x", "u", "next_x"], [1, 5, 3], [3, "=A1", 4], [4, 6, 5]])
    assert read_log(path, Layout(["x"], ["u"])).transitions.u.ravel().tolist() == [5, value, 6]


def test_a_workbook_that_cannot_be_read_says_why(book, monkeypatch):
    with pytest.raises(InputError, match="damaged"):
        read_log(book((b"</sheetData>", b""), log=[HEADER, *BODY]), SERIES)
    (path := book(log=[HEADER, *BODY])).write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        read_log(path, SERIES)
    path = book(log=[HEADER, *BODY])
    monkeypatch.setattr("neurosee.logs.sheets.MAX_BYTES", 20_000)
    with pytest.raises(TooLargeError, match="unpacks"):
        read_log(path, SERIES)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install 'neurosee\[logs\]'"):
        read_log(path, SERIES)
