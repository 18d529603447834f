"""A log that refutes the assumptions is told where."""

import pytest

import neurosee
from neurosee import RefutedError
from neurosee.storage.migrations.runs import read_saved_log
from tests.helpers import QUICK
from tests.logs.test_every_step import as_csv, attached, keys_of, sensed, series


def test_a_knock_in_the_second_file_of_a_sensors_log_is_given_its_line(tmp_path):
    calm, knocked = as_csv(tmp_path / "a.csv", *series(50)), as_csv(tmp_path / "b.csv", *series(300, {70: 0.03}))
    log = keys_of(calm, "reading") | {"files": [str(calm), str(knocked)]}
    with pytest.raises(RefutedError, match=r"first 120 steps.*first ruled out in the step from \S*b\.csv, line 72\."):
        neurosee.explore(sensed(), None, tmp_path / "run", log=log, **QUICK)


def test_a_saved_log_keeps_its_places(tmp_path):
    attached(tmp_path, sensed(), series(50)).write(tmp_path / "log.npz")
    assert read_saved_log(tmp_path / "log.npz").places.of(7) == "the log's y[7]"
