"""A power cut or a full disk may lose many steps, so a resumed run must not go by the last one that it has."""

import numpy as np
import pytest

from neurosee import Sensor
from neurosee.errors import DataWarning, InputError, StorageError
from neurosee.exploration.resets import Home, Left, Reset, UnknownCommandsError
from neurosee.storage import unsynced
from neurosee.storage.journal import Journal, JournalView
from neurosee.storage.opening import is_opening, read_opening
from neurosee.system.lowering import lowered
from neurosee.system.translation import Translation
from tests.exploration.test_between_episodes import LATE, Hardware, cart, encoder, heater, in_real_time, oven
from tests.storage.test_users_files import disk_full_at, take

pytestmark = pytest.mark.searches("brief")


def restart_machine(monkeypatch):
    monkeypatch.setattr(unsynced, "_boot", lambda: "another")


def driven(path):
    (journal := Journal(path, 1, 1)).unsynced.begin()
    take(journal, 3)
    return journal


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("restarted", [False, True])
def test_steps_are_lost_only_if_the_machine_stopped_under_the_run(closed, restarted, tmp_path, monkeypatch):
    journal = driven(tmp_path / "steps")
    if closed:
        journal.close()
    if restarted:
        restart_machine(monkeypatch)
    for _ in range(2):  # a resume that takes no step changes nothing
        (resumed := Journal(tmp_path / "steps", 1, 1)).close()
        assert resumed.lost == (restarted and not closed)
    (tmp_path / "steps").unlink()
    assert not Journal(tmp_path / "steps", 1, 1).lost


@pytest.mark.filterwarnings("ignore:.*half-written")
def test_or_if_they_never_found_room(tmp_path):
    journal = driven(tmp_path / "steps")
    with disk_full_at(400):
        take(journal, 20)
    assert Journal(tmp_path / "steps", 1, 1).lost  # as after a kill
    journal.close()
    assert not Journal(tmp_path / "steps", 1, 1).lost
    journal = driven(tmp_path / "others")
    with pytest.warns(DataWarning, match="lacks its last"), disk_full_at(400):
        take(journal, 20)
        journal.close()
    assert Journal(tmp_path / "others", 1, 1).lost


@pytest.mark.parametrize("restarted", [False, True])
def test_a_page_that_never_reached_the_disk_ends_the_journal(restarted, tmp_path, monkeypatch):
    take(driven(path := tmp_path / "steps"), 60)
    content = path.read_bytes()
    path.write_bytes(content[: 20 + 36 * 10] + bytes(1024 - 380) + content[1024:])
    if not restarted:
        with pytest.raises(StorageError, match="damaged at transition 11"):
            JournalView(path)
        return
    restart_machine(monkeypatch)
    with pytest.warns(DataWarning, match="power cut lost the steps in .* after 10"):
        journal = Journal(path, 1, 1)
    journal.unsynced.begin()
    take(journal, 2)
    assert len(JournalView(path)) == 12


def test_an_opening_of_zeros_is_none(tmp_path):
    (path := tmp_path / "opening.bin").write_bytes(bytes(64))
    assert is_opening(path) and read_opening(path) is None


def test_a_curved_sensor_does_not_show_that_a_plant_was_moved_which_may_be_anywhere():
    problem = encoder(sensor=Sensor(lambda x: x[:, :1] ** 3 + 0.1 * x[:, :1], noise=1e-3), delay=1)
    left = Left(np.zeros(2), np.array([1.0, 2.0]), None, Home(), stored=True, lost=True)
    with pytest.raises(UnknownCommandsError):
        left.after(Translation(lowered(problem)), np.array([0.6]), Reset(clears=True))


def cut_power(hardware, folder, monkeypatch, commands):
    """The journal then ends as if at rest, and lacks these commands."""
    with monkeypatch.context() as patch:
        patch.setattr(unsynced.Unsynced, "end", lambda self: None)
        patch.setattr(Journal, "expect", lambda self: None)
        in_real_time(hardware, folder, 2)
    for command in commands:
        hardware.step(np.array([command]))
    restart_machine(monkeypatch)


@pytest.mark.slow
def test_after_a_power_cut_the_estimate_begins_from_initial_once_the_user_is_told(tmp_path, monkeypatch):
    hardware = Hardware(encoder(), cart, [0, 0])
    cut_power(hardware, tmp_path, monkeypatch, [-1, -1, 1, 1, 1, 1, 1])
    assert abs(hardware.x[0, 0]) < 0.03 and hardware.x[0, 1] > 0.4  # it passes the last reading at speed
    with pytest.raises(InputError, match=r"last steps may be missing.*within `initial`"):
        in_real_time(hardware, tmp_path, 1, resume=True)
    assert len(hardware.commands) == 10
    hardware.x = np.zeros((1, 2))
    in_real_time(hardware, tmp_path, 2, resume=True)


@pytest.mark.slow
def test_and_the_last_commands_are_asked_for(tmp_path, monkeypatch):
    hardware = Hardware(oven(**LATE), heater, [0.8])
    cut_power(hardware, tmp_path, monkeypatch, [0.1])
    for _ in range(2):
        with pytest.raises(InputError, match=r"last steps may be missing.*recent="):
            in_real_time(hardware, tmp_path, 1, resume=True)
    in_real_time(hardware, tmp_path, 2, hardware.recent, resume=True)
