"""A command replaces and removes only files that it wrote, and a full disk costs no step that can still be written."""

import resource
import shutil
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib.figure import Figure

import neurosee
from neurosee import StorageError
from neurosee.api.reproduction.experiments import reproduce
from neurosee.api.sweep import sweep
from neurosee.base.ownership import save_picture
from neurosee.base.parsing import make_config
from neurosee.errors import DataWarning
from neurosee.storage.contents import own_files
from neurosee.storage.folder import RunFolder
from neurosee.storage.journal import Journal, JournalView, read_transitions
from tests.helpers import QUICK, ROOT
from tests.logs.test_every_step import MODEL, as_csv, series, slider

NAMES = [
    *("config.yaml", "checkpoint.npz", "transitions.bin", "summary.json", "report.html", "revisions.json", ".lock"),
    *("unproved.txt", "violations_at_reset.txt", "figures", "figures/zone.png", "run_prior/prior.npz", "premises.npz"),
    "opening.bin",
]
HARMLESS = ["notes.txt", "log.npz", "figures/thesis.png", "wandb/debug.log", "wandb/run-1/run-1.wandb", "exact/a.txt"]
STORED = sorted(path.parent for path in (ROOT / "tests/data").glob("*/*/config.yaml"))


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("seed: 1\n")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def claim(out, settings=None, **how):
    folder = RunFolder(make_config({"out": str(out)} | (settings or {})), **how)
    folder.claim(slider())
    folder.release()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_name_that_is_taken_is_refused_before_anything_is_written(tmp_path, name, overwrite):
    put(tmp_path, name)
    with pytest.raises(StorageError, match=f"{name} is in the way"):
        claim(tmp_path, overwrite=overwrite)
    assert contents(tmp_path) == {name: b"seed: 1\n"}


@pytest.mark.parametrize("name", ["config.yaml", "summary.json", "report.html", "figures/zone.png", "revisions.json"])
@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_so_is_one_in_a_real_run(tmp_path, name, how):
    put(out := shutil.copytree(STORED[-1], tmp_path / "run"), name)
    before = contents(out)
    with pytest.raises(StorageError, match=f"{name} is in the way"):
        claim(out, **{how: True})
    assert contents(out) == before


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_run_is_overwritten_and_the_files_beside_it_are_not(tmp_path, stored):
    out = shutil.copytree(stored, tmp_path / "run")
    assert {path.name for path in own_files(out)} == set(contents(out)) - {"expected.npz"}
    put(out, *(mine := [name for name in HARMLESS if not (out / name).exists()]))
    claim(out, overwrite=True)
    assert set(contents(out)) - {".lock", "expected.npz"} == {*mine, "config.yaml", "transitions.bin"}


def test_what_neurosee_wrote_for_something_else_is_not_a_runs(tmp_path):
    shutil.copytree(STORED[0], tmp_path / "both/exact")
    shutil.copytree(ROOT / "tests/data/format-3/parametric", tmp_path / "prior/run_prior")
    shutil.copy(STORED[-1] / "config.yaml", tmp_path)
    for out, settings in ((tmp_path / "both", {"solver": "both"}), (tmp_path / "prior", {}), (tmp_path, {})):
        with pytest.raises(StorageError, match="in the way"):
            claim(out, settings, overwrite=True)


def test_a_log_in_the_runs_folder_stays_as_it_was(tmp_path):
    x, u = series(50)
    np.savez(log := tmp_path / "log.npz", x=x[:-1], u=u[:-1], x_next=x[1:])
    before = contents(tmp_path)
    with pytest.raises(StorageError, match=r"log\.npz is in the way"):
        neurosee.explore(slider(), None, tmp_path, log=log, overwrite=True, **QUICK)
    assert contents(tmp_path) == before
    out = shutil.copytree(ROOT / "tests/data/format-2/rig", tmp_path / "rig")
    with pytest.raises(StorageError, match="is given as a log"):
        claim(out, {"log.files": [str(out / "log.npz")]}, overwrite=True)


@pytest.mark.slow
def test_overwrite_removes_a_runs_own_pictures_and_records(tmp_path):
    put(tmp_path, *(mine := [name for name in HARMLESS if name != "log.npz"]))
    keys = QUICK | {"report.pictures": True, "wandb.mode": "offline", "learned.rounds": 1}
    neurosee.explore(slider(), None, tmp_path, log=series(50), **keys)
    shutil.copy(tmp_path / "figures/zone.png", tmp_path / "figures/zone-before.png")
    assert list(tmp_path.glob("wandb/offline-run-*"))
    claim(tmp_path, overwrite=True)
    left = contents(tmp_path)
    assert set(left) - {".lock"} == {*mine, "figures/zone-before.png", "config.yaml", "transitions.bin"}
    assert all(left[name] == b"seed: 1\n" for name in mine)


def test_resuming_keeps_the_comments_in_a_runs_config(tmp_path):
    claim(tmp_path)
    (config := tmp_path / "config.yaml").write_text(text := "# on rig 2\n" + config.read_text())
    claim(tmp_path, resume=True)
    assert config.read_text() == text
    claim(tmp_path, {"learned.rounds": 7}, resume=True)
    assert "rounds: 7" in config.read_text() and (tmp_path / "config-edited-1.yaml").read_text() == text


@pytest.mark.parametrize("name", ["prior.npz", "summary.json", "lipschitz.png"])
def test_fit_keeps_a_users_files(tmp_path, cli, name):
    fit = "fit", as_csv(tmp_path / "log.csv", *series(50)), *MODEL, "--action=u", "--interval=0.1", "--overwrite"
    put(tmp_path, name)
    for _ in range(2):
        status, _, error = cli(*fit, "--out", tmp_path)
        assert status == 0 if name == "lipschitz.png" else f"{name} is in the way" in error
    assert (tmp_path / name).read_text() == "seed: 1\n"


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("prior.npz", lambda out: slider().prior.save(out, overwrite=True)),
        ("results.csv", lambda out: sweep([{"task": "pendulum"}], out)),
        ("tables.md", lambda out: reproduce(out, 1)),
        ("recall.png", lambda out: reproduce(out, 1)),
    ],
)
def test_so_do_the_other_commands(tmp_path, name, command):
    put(tmp_path, name)
    with pytest.raises(StorageError, match=f"{name} is in the way"):
        command(tmp_path)
    assert contents(tmp_path) == {name: b"seed: 1\n"}


@pytest.mark.parametrize("name", ["a.png", "ä (1).pdf", "a&b.svg"])
def test_a_picture_replaces_only_one_of_the_same_command(tmp_path, name):
    for _ in range(2):
        save_picture(Figure(), tmp_path / name, "plot")
    with pytest.raises(StorageError, match="in the way"):
        save_picture(Figure(), tmp_path / name, "train")


@contextmanager
def disk_full_at(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def take(journal, steps):
    """It returns how many failed."""
    failed = 0
    for k in range(len(journal), len(journal) + steps):
        try:
            journal.append(np.array([k + 0.1]), np.ones(1), np.array([k + 1 + 0.1]), False, follows=k > 0)
            journal.reserve(2)
        except OSError:
            failed += 1
    return failed


@pytest.mark.parametrize("later", [0, 5])
@pytest.mark.parametrize("size", [380, 381, 400, 415])
def test_steps_wait_for_room_on_the_disk(tmp_path, size, later):
    journal = Journal(path := tmp_path / "journal", 1, 1)
    with disk_full_at(size):
        failed = take(journal, 20)
    assert failed and len(JournalView(path, 10)) == 10
    take(journal, later)
    journal.close()
    assert (
        np.allclose(read_transitions(path).x[:, 0], np.arange(20 + later) + 0.1) and JournalView(path).follows[1:].all()
    )


def test_a_disk_that_stays_full_leaves_the_first_steps(tmp_path):
    journal = Journal(path := tmp_path / "journal", 1, 1)
    with pytest.warns(DataWarning, match="lacks its last 10 steps"), disk_full_at(400):
        take(journal, 20)
        journal.close()
    assert len(read_transitions(path)) == 10


@pytest.mark.parametrize("written_over", [False, True])
def test_a_journal_whose_writer_went_on_from_a_cut_opens_and_is_mended(tmp_path, written_over):
    take(journal := Journal(path := tmp_path / "journal", 1, 1), 40)
    journal.close()
    whole, start = path.read_bytes(), [20 + 36 * k for k in range(40)]
    rest = whole[start[20] : start[20] + start[14] - 512] + whole[start[21] :] if written_over else whole[start[20] :]
    whole = whole[:8] + b"\2" + whole[9:]  # the version
    path.write_bytes(whole[:512] + rest)
    with pytest.warns(DataWarning, match="after transition 13"):
        Journal(path, 1, 1).close()
    with warnings.catch_warnings(action="error"):
        assert read_transitions(path).x[:, 0].astype(int).tolist() == [*range(13), *range(20 + written_over, 40)]
        assert np.flatnonzero(~JournalView(path).follows).tolist() == [0, 13]
    for place in range(start[13], start[14]):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(StorageError, match="damaged at transition 14"):
            read_transitions(path)


def test_plot_and_a_draft_keep_a_users_files(tmp_path, cli):
    put(tmp_path, "mine.png", ".slice.png.draft")
    plot = "plot", ROOT / "tests/data/format-1/exact", "--out"
    assert "mine.png is in the way" in cli(*plot, tmp_path / "mine.png")[2]
    assert cli(*plot, tmp_path / "slice.png")[0] == cli(*plot, tmp_path / "slice.png")[0] == 0
    assert list(contents(tmp_path).values()).count(b"seed: 1\n") == 2
