"""Saved runs and priors: old ones open, and damaged or newer ones are refused by name."""

import shutil

import numpy as np
import pytest

import neurosee
from neurosee.base.archive import atomic, read_archive, write_archive
from neurosee.errors import DataWarning
from neurosee.storage.journal import Journal, JournalView, read_transitions
from tests.helpers import ROOT, TINY
from tests.systems import slider

SAVED, SECOND, THIRD = (ROOT / f"tests/data/format-{version}" for version in (1, 2, 3))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAVED / "learned", tmp_path / "run")


@pytest.mark.parametrize("solver", ["learned", "certified", "exact"])
def test_a_run_of_format_1_opens_whole(solver):
    run, then = neurosee.load(SAVED / solver), np.load(SAVED / "expected.npz")
    assert len(run.transitions) == run.summary["steps"]
    assert np.array_equal(run.contains(then["x"], then["u"]), then[f"{solver}.contains"])
    assert np.allclose(run.policy(then["x"]), then[f"{solver}.policy"], atol=1e-4)
    if solver == "certified":
        run.verify()


@pytest.mark.parametrize("kind", ["gp", "ensemble"])
def test_a_prior_of_format_1_opens_whole(kind):
    prior, then = neurosee.load_prior(SAVED / kind), np.load(SAVED / "expected.npz")
    assert np.allclose(prior.bounds(then["x"], then["u"]), then[f"{kind}.bounds"], atol=1e-4)
    assert prior.coverage == 0.95 and prior.lipschitz is not None


@pytest.mark.parametrize("solver", ["learned", "certified"])
def test_a_run_of_format_2_opens_whole(solver):
    run, then = neurosee.load(SECOND / solver), np.load(SECOND / "expected.npz")
    assert len(run.transitions) == run.summary["steps"] and run.parameters["gain"] == tuple(then[f"{solver}.gain"])
    assert np.array_equal(run.contains(then["x"], then["u"]), then[f"{solver}.contains"])
    assert np.allclose(run.policy(then["x"]), then[f"{solver}.policy"], atol=1e-4)
    if solver == "certified":
        run.verify()


def test_a_run_of_format_2_with_a_log_a_delay_and_a_revision_opens_whole():
    run, then = neurosee.load(SECOND / "rig"), np.load(SECOND / "rig/expected.npz")
    given = then["x"], then["u"], then["recent"]
    applied = then["recent"].ravel()
    kept_all_along = (then["x"][:, 1] + 0.2 * 1.75 * applied) * applied <= 1  # its pair constraint, as the step ends
    assert np.array_equal(run.contains(*given), then["contains"]) and not run.proves(*given)[~kept_all_along].any()
    assert run.proves(*given)[then["proves"] & kept_all_along].mean() > 0.97
    assert len(run.transitions) == run.summary["steps"] and run.summary["log"]["transitions"] == 39
    assert run.problem.prior.half_width == pytest.approx([1e-3, 1.1e-3]) and len(run.summary["revisions"]) == 1


def test_a_prior_of_format_2_opens_whole():
    prior, then = neurosee.load_prior(SECOND / "parametric"), np.load(SECOND / "expected.npz")
    assert np.allclose(prior.bounds(then["x"], then["u"]), then["parametric.bounds"], atol=1e-4)
    assert prior.parameters == {"gain": (1.6, 2.4)} and prior.model.ode.dt == 0.2


@pytest.mark.parametrize("name", ["learned", "certified"])
@pytest.mark.filterwarnings("error::neurosee.errors.PromiseWarning")
def test_a_run_of_format_3_opens_whole(name):
    run, then = neurosee.load(THIRD / name), np.load(THIRD / "expected.npz")
    assert len(run.transitions) == run.summary["steps"] and run.parameters["gain"] == tuple(then[f"{name}.gain"])
    assert np.array_equal(run.contains(then["x"], then["u"]), then[f"{name}.contains"]) and "proved" in run.promise
    assert run.proves(then["x"], then["u"])[then[f"{name}.proves"]].mean() > 0.97
    assert np.allclose(run.policy(then["x"]), then[f"{name}.policy"], atol=1e-4)


def test_a_prior_of_format_3_opens_whole():
    prior, then = neurosee.load_prior(THIRD / "parametric"), np.load(THIRD / "expected.npz")
    assert np.allclose(prior.bounds(then["x"], then["u"]), then["parametric.bounds"], atol=1e-4)


def test_a_run_with_the_same_traces_is_not_proved_again(finished, monkeypatch):
    monkeypatch.setattr("neurosee.api.loading.prove_again", lambda *arguments: pytest.fail("its proof was not trusted"))
    assert "proved" in neurosee.load(finished("certified").folder).promise


def test_a_run_of_format_1_resumes(folder):
    before = len(read_transitions(folder / "transitions.bin"))
    assert neurosee.train(out=folder, resume=True, learned={"rounds": 6}).summary["steps"] > before


def _flip(content):
    return content[:500] + bytes([content[500] ^ 0xFF]) + content[501:]


@pytest.mark.parametrize("damage", [lambda content: content[: len(content) // 2], lambda content: b"", _flip])
@pytest.mark.parametrize("name", ["checkpoint.npz", "transitions.bin", "summary.json"])
@pytest.mark.filterwarnings("ignore:.*half-written")
def test_damage_is_refused_by_name(folder, name, damage):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(neurosee.StorageError, match=f"{name} is damaged"):
        neurosee.load(folder)


def test_newer_formats_are_refused_by_name(folder, tmp_path):
    prior = shutil.copytree(SAVED / "gp", tmp_path / "prior")
    journal = (folder / "transitions.bin").read_bytes()
    (folder / "transitions.bin").write_bytes(journal[:8] + b"\4" + journal[9:])
    with pytest.raises(neurosee.StorageError, match=r"transitions.bin has format version 4"):
        neurosee.load(folder)
    for path, load in ((folder / "checkpoint.npz", neurosee.load), (prior / "prior.npz", neurosee.load_prior)):
        meta, arrays = read_archive(path)
        write_archive(path, meta | {"format_version": 5}, arrays)
        with pytest.raises(neurosee.StorageError, match=f"{path.name} has format version 5"):
            load(path.parent)


def test_loading_runs_no_code_from_the_file(folder, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    meta, arrays = read_archive(folder / "checkpoint.npz")
    np.savez(folder / "checkpoint.npz", meta=np.array([Trap()]))
    with pytest.raises(neurosee.StorageError, match="damaged"):
        neurosee.load(folder)
    assert not (tmp_path / "sprung").exists()
    write_archive(folder / "checkpoint.npz", meta | {"settings": meta["settings"] | {"task": "os:getcwd"}}, arrays)
    with pytest.raises(neurosee.InputError, match="standard library"):
        neurosee.load(folder)


def test_a_zone_is_not_opened_with_another_problem(folder):
    problem = neurosee.get_task("pendulum").problem
    assert neurosee.load(folder, problem).contains([0, 0], [0])
    for other in (problem.replace(constraint=lambda x: x[:, 0] - 0.3), problem.replace(noise=0.01), slider().problem):
        with pytest.raises(neurosee.StorageError, match="another problem"):
            neurosee.load(folder, other)


def test_a_half_written_transition_is_reported_and_written_over(tmp_path):
    path, step = tmp_path / "journal", (np.ones(2), np.ones(1), np.ones(2), False)
    journal = Journal(path, 2, 1)
    for _ in range(3):
        journal.append(*step)
    journal.close()
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.warns(DataWarning, match="half-written"):
        journal = Journal(path, 2, 1)
    journal.append(*step)
    journal.close()
    assert len(read_transitions(path)) == 3


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "file") as file:
        file.write(b"new")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_two_runs_cannot_write_to_one_folder(tmp_path):
    with (
        neurosee.Explorer(slider().problem, tmp_path, **TINY),
        pytest.raises(neurosee.StorageError, match="another run"),
    ):
        neurosee.Explorer(slider().problem, tmp_path, resume=True)


@pytest.mark.filterwarnings("error::neurosee.errors.PromiseWarning")
def test_a_run_of_format_3_with_a_sensor_opens_whole():
    run, then = neurosee.load(THIRD / "sensor"), np.load(THIRD / "sensor/expected.npz")
    assert len(run.transitions) == run.summary["steps"] and run.parameters["gain"] == tuple(then["gain"])
    assert run.summary["log"]["transitions"] == 30 and JournalView(THIRD / "sensor/transitions.bin").follows[1:].all()
    assert np.array_equal(run.contains(then["x"], then["u"]), then["contains"]) and "proved" in run.promise
    assert run.proves(then["x"], then["u"])[then["proves"]].mean() > 0.97 and run.guard().reset([0.5])


def _swing(x, u, gain=2.0):
    return np.stack([x[:, 1], gain * u[:, 0] - 9 * np.sin(x[:, 0])], 1)


@pytest.mark.parametrize(
    ("ranges", "low"),
    [
        (None, [0.5930299106289398, -0.08466165774714912]),
        ({"gain": (1.6, 2.2)}, [0.5916843157574396, -0.09778232108526687]),
    ],
)
def test_an_ode_prior_keeps_the_signature_that_format_2_stored(ranges, low):
    model = neurosee.Ode(_swing, 0.2)
    prior = neurosee.SimulatorPrior(model, ranges, half_width=1e-3) if ranges else neurosee.NominalPrior(model, 1e-3)
    problem = neurosee.Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior)
    assert problem.prior.signature(np.array([[0.5, 1]]), np.array([[-0.3]]))[1][0] == pytest.approx(low, abs=1e-12)
