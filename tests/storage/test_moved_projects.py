"""A run and a prior use the files of the project that they lie in, wherever that has gone."""

import shutil
import sys

import numpy as np
import pytest

import neurosee
from neurosee.api import sweep
from neurosee.errors import DataWarning
from neurosee.storage.places import Place
from tests.helpers import CELLS, as_format

KEYS = CELLS | {"certified.cells": [40], "certified.rounds": 1, "certified.steps": 10, "report.samples": 100}
MODEL = """
def model(x, u):
    return x + {gain} * u

def plant(x, u):
    return model(x, u)
"""
TASK = """
import neurosee
import rig_model

prior = neurosee.NominalPrior(rig_model.model, 0.01)
task = neurosee.Task(neurosee.Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior), rig_model.plant)
"""
LOG = {"log.files": "data/log.csv", "log.state": "x", "log.action": "u", "log.next": "y"}
PRIORS = {
    "the task's": {},
    "a model": {"prior.kind": "nominal", "prior.model": "rig_model.py:model", "prior.half_width": [0.02]},
    "a saved prior and a log": {"prior.path": "priors/one"} | LOG,
}
pytestmark = pytest.mark.filterwarnings("error::neurosee.errors.DataWarning")


@pytest.fixture
def project(tmp_path, monkeypatch):
    (folder := tmp_path / "cart").mkdir()
    (folder / "rig_model.py").write_text(MODEL.format(gain=0.1))
    (folder / "rig.py").write_text(TASK)
    (folder / "data").mkdir()
    (folder / "data/log.csv").write_text("x,u,y\n0,1,0.1\n0.1,-1,0\n0,0.5,0.05\n")
    monkeypatch.setattr(sys, "path", [str(folder), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(folder)
    neurosee.get_task("rig.py:task").problem.prior.save("priors/one")
    yield folder
    sys.modules.pop("rig_model", None)


def trained(project, version, out="runs/a", **keys):
    neurosee.train(task="rig.py:task", out=out, **KEYS | keys)
    if version < 4:
        as_format(version, project)


def source_of(prior):
    return prior.model.function.__code__.co_filename


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
@pytest.mark.parametrize("prior", PRIORS)
def test_a_run_opens_and_resumes_with_its_own_projects_code(prior, carry, version, project, tmp_path, monkeypatch):
    trained(project, version, **PRIORS[prior])
    if carry is shutil.move:
        monkeypatch.chdir(tmp_path)
    carry(project, new := tmp_path / "deeper/still/wagon")
    before = neurosee.load(new / "runs/a")
    assert source_of(before.problem.prior) == str(new / "rig_model.py")
    run = neurosee.train(out=new / "runs/a", resume=True, certified={"rounds": 3})
    assert run.summary["task"] == f"{new / 'rig.py'}:task" and "revisions" not in run.summary
    assert neurosee.get_task(run.summary["task"]).dynamics.__code__.co_filename == str(new / "rig_model.py")
    assert str(project) not in (new / "runs/a/config.yaml").read_text()


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("place", ["copy", "cart/backup"])
def test_a_copy_whose_code_was_changed_does_not_fall_back_on_the_original(place, whole, version, project, tmp_path):
    trained(project, version, project / "runs/a" if whole else "runs/a")
    shutil.move(shutil.copytree(project, tmp_path / "draft"), copy := tmp_path / place)
    (copy / "rig_model.py").write_text(MODEL.format(gain=0.2))
    (copy / "rig.py").write_text(f"{TASK}# edited")
    with pytest.raises(neurosee.StorageError, match="another problem"):
        neurosee.load(copy / "runs/a")
    assert neurosee.load_prior(copy / "priors/one").bounds([0], [1])[1] == pytest.approx(0.21)
    assert source_of(neurosee.load(project / "runs/a").problem.prior) == str(project / "rig_model.py")
    assert neurosee.load_prior(project / "priors/one").bounds([0], [1])[1] == pytest.approx(0.11)


@pytest.mark.parametrize("version", [3, 4])
def test_a_run_that_is_moved_alone_keeps_its_code(version, project, tmp_path):
    trained(project, version)
    shutil.move(project / "runs/a", tmp_path / "kept")
    assert source_of(neurosee.load(tmp_path / "kept").problem.prior) == str(project / "rig_model.py")


def test_a_copy_without_its_task_says_whose_it_takes(project, tmp_path):
    trained(project, 4)
    (shutil.copytree(project, tmp_path / "copy") / "rig.py").unlink()
    with pytest.warns(DataWarning, match="is opened with .*cart/rig.py"):
        neurosee.load(tmp_path / "copy/runs/a")


def test_a_script_resumes_in_its_moved_project_whose_log_is_gone(project, tmp_path, monkeypatch):
    task = neurosee.get_task("rig.py:task")
    keys = KEYS | PRIORS["a model"] | LOG
    neurosee.explore(task.problem, task.make_plant(0), "runs/a", **keys)
    shutil.move(project, new := tmp_path / "wagon")
    shutil.rmtree(new / "data")
    monkeypatch.chdir(tmp_path)
    assert source_of(neurosee.load(new / "runs/a", task.problem).problem.prior) == str(new / "rig_model.py")
    monkeypatch.chdir(new)
    run = neurosee.explore(task.problem, task.make_plant(0), "runs/a", resume=True, **keys)
    assert run.summary["log"]["transitions"] == 3


def test_a_copied_runs_config_trains_the_copys_task(project, tmp_path):
    trained(project, 4)
    copy = shutil.copytree(project, tmp_path / "copy")
    assert neurosee.train(copy / "runs/a/config.yaml", out=copy / "runs/b").summary["task"] == f"{copy}/rig.py:task"


def test_a_moved_sweep_skips_its_finished_runs(project, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "_run", lambda folder, given: neurosee.train(out=folder, **given) and None)
    [first] = sweep.sweep([KEYS | {"task": "rig.py:task"}], project / "sweep", jobs=1)
    monkeypatch.chdir(new := shutil.move(project, tmp_path / "wagon"))
    monkeypatch.setattr(sweep, "_run", lambda folder, given: "it was run again")
    assert sweep.sweep([KEYS | {"task": "rig.py:task"}], new / "sweep", jobs=1) == [first]


def files(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(name)


def test_a_namesake_does_not_replace_a_file_that_has_stayed(tmp_path):
    files(tmp_path, "library/rig.py", "work/rig.py", "work/runs/rig.py", "work/runs/a/config.yaml")
    stored, folder = tmp_path / "library/rig.py", tmp_path / "work/runs/a"
    assert Place(folder, str(folder)).file(str(stored)) == stored
    with pytest.warns(DataWarning, match=r"not .*work/rig\.py"):
        assert Place(folder, "runs/a").file(str(stored)) == stored


def test_the_nearest_project_is_taken_and_not_one_with_the_old_name(tmp_path):
    files(tmp_path, "cart/rig.py", "wagon/rig.py", "wagon/runs/a/config.yaml")
    assert Place(tmp_path / "wagon/runs/a", "runs/a").file("/gone/cart/rig.py") == tmp_path / "wagon/rig.py"


def test_two_files_that_may_be_meant_are_named(tmp_path):
    files(tmp_path, "rig.py", "cart/rig.py", "runs/a/config.yaml")
    with pytest.raises(neurosee.StorageError, match=r"may now be .*cart/rig\.py or .*rig\.py"):
        Place(tmp_path / "runs/a", "runs/a").file("/gone/cart/rig.py")


def test_no_code_is_taken_from_a_folder_that_all_users_share(tmp_path):
    files(tmp_path, "rig.py", "prior/prior.npz")
    tmp_path.chmod(0o1777)
    assert str(Place(tmp_path / "prior", None).file("/gone/rig.py")) == "/gone/rig.py"


def test_a_robots_file_moves_with_its_prior(tmp_path):
    pytest.importorskip("mujoco")
    (tmp_path / "one").mkdir()
    body = '<body name="b"><joint name="j" axis="0 1 0"/><geom size="0.1" pos="0.3 0 0" contype="0"/></body>'
    motor = '<actuator><motor name="m" joint="j"/></actuator>'
    (tmp_path / "one/arm.xml").write_text(f"<mujoco><worldbody>{body}</worldbody>{motor}</mujoco>")
    (prior := neurosee.NominalPrior(neurosee.Robot(tmp_path / "one/arm.xml", 0.01), 0.01)).save(tmp_path / "one/prior")
    shutil.move(tmp_path / "one", tmp_path / "two")
    assert np.allclose(neurosee.load_prior(tmp_path / "two/prior").bounds([0, 0], [1]), prior.bounds([0, 0], [1]))


@pytest.mark.parametrize("wrap", [lambda rates: rates, lambda rates: neurosee.Ode(rates, 0.1)])
def test_a_priors_own_model_stands_in_for_the_saved_one(wrap, tmp_path):
    prior = neurosee.ParametricPrior(wrap(lambda x, u, gain: gain * u - x), {"gain": (1, 2)}, 0.01)
    problem = neurosee.Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior)
    prior.save(tmp_path)
    again = neurosee.load_prior(tmp_path, model=problem.prior.model)
    assert np.array_equal(again.bounds([0.5], [1]), prior.bounds([0.5], [1]))


def test_a_model_with_another_step_is_refused(tmp_path):
    neurosee.NominalPrior(neurosee.Ode(lambda x, u: u, 0.1), 0.01).save(tmp_path)
    with pytest.raises(neurosee.InputError, match=r"saved for a step of 0\.1 s"):
        neurosee.load_prior(tmp_path, model=neurosee.Ode(lambda x, u: u, 0.2))
