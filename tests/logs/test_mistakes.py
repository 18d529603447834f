"""An ordinary slip in a file's name or in a config is passed over, or gets its true cause."""

import gzip
import tarfile
from dataclasses import replace

import numpy as np
import pandas
import pytest
from scipy.io import savemat

from neurosee.base.yaml_files import parse_yaml
from neurosee.errors import InputError
from tests.logs.recorded import ELBOW, TICKS, WRIST, U, assert_the_run, ros_messages, write_bag, write_mcap
from tests.logs.test_topic_files import LAYOUT, T, logs, topics, write

RUN = {"t": T, "elbow": ELBOW, "wrist": WRIST, "u": U}
WRITERS = {
    "xlsx": lambda path: pandas.DataFrame(RUN).to_excel(path),
    "npz": lambda path: np.savez(path, **RUN),
    "mat": lambda path: savemat(path, RUN),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_is_known_by_its_content(kind, tmp_path):
    WRITERS[kind](path := tmp_path / f"a.{kind}")
    assert_the_run(*logs([path.rename(tmp_path / "a.dat")]))
    with pytest.raises(InputError, match=r"is text.*ending \.csv"):
        logs([write(path, **RUN)])


def test_what_is_packed_gets_the_command_that_unpacks_it(tmp_path):
    (packed := tmp_path / "a.mcap.gz").write_bytes(gzip.compress(write_mcap(tmp_path / "a.mcap", []).read_bytes()))
    with pytest.raises(InputError, match=r"an MCAP file.*gzip -d"):
        logs([packed])
    with tarfile.open(packed := tmp_path / "a.tgz", "w:gz") as archive:
        archive.add(write(tmp_path / "a.csv", **RUN), "a.csv")
    with pytest.raises(InputError, match="tar -xf"):
        logs([packed])


def test_the_index_of_a_bag_is_not_taken_for_text(tmp_path):
    with pytest.raises(InputError, match="give the bag's folder"):
        logs([write_bag(tmp_path / "a", ros_messages()) / "metadata.yaml"])


def test_a_renamed_bag_is_not_called_damaged(tmp_path):
    with pytest.raises(InputError, match=r"give it the ending \.db3"):
        logs([(write_bag(tmp_path / "a", ros_messages()) / "a.db3").rename(tmp_path / "a.sqlite")])


def test_a_folder_may_hold_a_silent_topic_and_the_lock_of_a_workbook(tmp_path):
    _, motor = topics(tmp_path)
    (tmp_path / "silent.csv").touch()
    (tmp_path / "~$notes.xlsx").write_bytes(bytes(165))
    assert_the_run(*logs([tmp_path]))
    motor.write_text("")
    with pytest.raises(InputError, match=r"motor\.csv is empty"):
        logs([tmp_path])


def test_a_wrong_file_or_clock_is_not_blamed_on_a_column(tmp_path):
    arm, motor = topics(tmp_path)
    with pytest.raises(InputError, match=r"moter\.csv does not exist"):
        logs([arm, tmp_path / "moter.csv"])
    with pytest.raises(InputError, match="no column 'time'"):
        logs([arm, motor], replace(LAYOUT, time="time"))


def test_whole_seconds_are_not_taken_for_another_unit(tmp_path):
    with pytest.raises(InputError, match=r"name a finer clock, as in --time sec\+nanosec"):
        logs([write(tmp_path / "a.csv", **RUN | {"t": TICKS // 20})])


@pytest.mark.parametrize("blank", ["\u00a0", "\u202f", "\u3000"])
def test_what_looks_like_a_space_in_a_config_is_one(blank):
    text = "log:\n  step: 0.02 # s\n  state: [a, b] \n  sheet: first try \n".replace(" ", blank)
    assert parse_yaml(text, "it") == {"log": {"step": 0.02, "state": ["a", "b"], "sheet": f"first{blank}try"}}


def test_a_tab_may_part_words_but_not_indent():
    assert parse_yaml("step:\t0.02\t# s", "it") == {"step": 0.02}
    with pytest.raises(InputError, match="not valid YAML"):
        parse_yaml("log:\n\tstep: 0.02", "it")


@pytest.mark.parametrize("name", ["%time", "q[0]", r'"C:\temp\new.csv"', r'"C:\Users\a.csv"'])
def test_a_name_that_needs_single_quotes_is_told_so(name):
    with pytest.raises(InputError, match="single quotes"):
        parse_yaml(f"names: [{name}]", "it")
    assert parse_yaml("names: ['" + (bare := name.strip('"')) + "']", "it") == {"names": [bare]}
