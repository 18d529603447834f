"""Bad input gets a short message that names the cause."""

import numpy as np
import pytest

import neurosee
from neurosee import Lipschitz, NominalPrior
from tests.helpers import ROOT, SILENT, flags
from tests.systems import slider

EXACT = "--task=double_integrator --solver=exact"


def drifting():
    return slider(backup=lambda x: np.zeros((len(x), 1)))


def vague():
    return slider(prior=NominalPrior(slider().problem.prior.nominal, 2, slope=1), safe_start=None, backup=None)


def vague_lattice():
    task = vague()
    return neurosee.Task(task.problem, task.dynamics, lattice=neurosee.LatticeView([0.5, 0.5], [0.5], 3))


def vast():
    task = slider()
    return neurosee.Task(task.problem, task.dynamics, lattice=neurosee.LatticeView([1e-5, 1e-5], [0.1], 2))


@pytest.mark.parametrize(
    ("arguments", "causes"),
    [
        ("--task=pendulm", ["unknown task", "'pendulum'"]),
        ("--task=pendulum --sead=1", ["unknown key", "'seed'"]),
        ("--task=pendulum --exact.prior_radios 4", ["'exact.prior_radius'"]),
        ("--task=pendulum --witnesses all", ["'exact.witnesses'"]),
        ("--seed=1", ["give a task"]),
        ("--task=pendulum --exact.prior_radius=4", ["exact.prior_radius", "ignored", "learned"]),
        ("--task=pendulum --exact.witnesses=all", ["ignored"]),
        (f"{EXACT} --learned.rounds=2", ["learned.rounds", "ignored", "exact"]),
        ("--task=pendulum --prior.coverage=0.9", ["prior.coverage", "ignored"]),
        ("--task=pendulum --solver=magic", ["solver", "magic"]),
        ("--task=pendulum --seed=one", ["seed", "one"]),
        ("--task=pendulum --seed=-1", ["seed must be"]),
        ("--task=pendulum --learned.strategy=psychic", ["Lightning", "psychic"]),
        ("--task=pendulum --report.axes=[0,5]", ["report.axes"]),
        ("--task=pendulum --noise=[1,2,3]", ["noise must have shape"]),
        ("--task=pendulum --noise=[0.05,0.2]", ["not invariant"]),
        ("--task=pendulum --prior.path=nowhere", ["nowhere", "does not exist"]),
        ("--task=pendulum --resume", ["no run to resume"]),
        ("--task=nowhere.py:task", ["cannot import", "nowhere.py"]),
        ("--config=nowhere.yaml", ["nowhere.yaml", "does not exist"]),
        ("--task=pendulum_full_torque", ["solver: exact"]),
        ("--task=quadrotor --solver=exact", ["no lattice"]),
        (f"{EXACT} --exact.lipschitz=-1", ["exact.lipschitz must be"]),
        (f"{EXACT} --exact.lipschitz=.nan", ["exact.lipschitz"]),
        (f"{EXACT} --exact.prior_radius=100000", ["too large", "GB"]),
        (f"{EXACT} --exact.lipschitz=1.73", ["refuted", "slope of 1.73205", ") leads to [", "and (x=["]),
        ("--task=pendulum_full_torque --solver=exact --exact.lipschitz=3 --exact.lipschitz_action=2", ["refuted"]),
        (f"--task={__name__}:vague_lattice --solver=exact", ["no feasible zone"]),
        (f"--task={__name__}:vast --solver=exact", ["too large", "GB"]),
        ("--task=pendulum --solver=certified --certified.cells=[99999,99999]", ["too large"]),
        (f"--task={__name__}:drifting", ["safe start is not invariant", "from x=["]),
        (f"--task={__name__}:vague --certified.cells=[30,30]", ["no feasible zone"]),
    ],
)
def test_the_command_names_the_cause(cli, tmp_path, arguments, causes):
    status, _, error = cli("train", *arguments.split(), "--out", tmp_path / "run", *flags(SILENT))
    assert status == 2 and len(error) < 450 and error.count("\n") == 1
    assert all(cause in error for cause in causes), error
    assert "refuted" in error or not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("task: pendulum\nlearned:\n  round: 3\n", "'learned.rounds'"),
        ("task: pendulum\nseed: 1\nseed: 2\n", "line 3 repeats"),
        ("task: [", "not valid YAML"),
        ("- task\n", "keys and values"),
        ("task: pendulum\nlearned: 3\n", "learned"),
    ],
)
def test_a_bad_config_file(cli, tmp_path, text, cause):
    (tmp_path / "config.yaml").write_text(text, "utf-16")
    status, _, error = cli("train", "--config", tmp_path / "config.yaml")
    assert status == 2 and cause in error


def test_every_shipped_config_is_valid():
    from neurosee.api.train import complete_config, file_settings

    paths = [path for path in (ROOT / "configs").glob("*.yaml") if "sweep" not in path.name]
    assert len(paths) > 10 and all(path.stem.startswith(complete_config(file_settings(path)).task) for path in paths)


def test_a_run_is_overwritten_only_when_asked_and_only_by_a_valid_one(cli, tmp_path):
    command = "train", "--task=pendulum", "--solver=exact", "--out", tmp_path, *flags(SILENT)
    (tmp_path / "notes.txt").write_text("mine")
    assert cli(*command)[0] == 0
    before = (tmp_path / "summary.json").read_bytes()
    assert "already holds a run" in cli(*command)[2]
    assert "refuted" in cli(*command, "--overwrite", "--exact.lipschitz=0.1")[2]
    assert "cannot change on resume" in cli(*command, "--resume", "--task=unicycle")[2]
    assert cli(*command, "--resume")[0] == 0
    assert (tmp_path / "summary.json").read_bytes() == before
    assert cli(*command, "--overwrite", "--exact.prior_radius=4")[0] == 0
    assert (tmp_path / "summary.json").read_bytes() != before and (tmp_path / "notes.txt").exists()


def _in_place(x):
    x -= 9
    return x[:, 0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"state_limits": [(1, 0), (0, 1)]}, "low < high"),
        ({"state_limits": [(0, np.nan), (0, 1)]}, "NaN"),
        ({"state_limits": [0, 1, 2]}, r"\(low, high\) pair"),
        ({"actions": [0, 1]}, "either action_limits"),
        ({"backup": None}, "go together"),
        ({"angles": [2]}, "indices of states"),
        ({"state_names": ["p"]}, "2 names"),
        ({"lipschitz": Lipschitz([1, 2, 3])}, "weights must have shape"),
        ({"lipschitz": Lipschitz(-1)}, "zero or more"),
        ({"prior": NominalPrior(lambda x, u: x[:, :1], 0.1)}, "model must return shape"),
        ({"prior": NominalPrior(lambda x, u: np.where(x > 2, np.nan, x), 0.1)}, "prior gives NaN"),
        ({"prior": NominalPrior(lambda x, u: x, [1, 2, 3])}, "half_width"),
        ({"prior": NominalPrior(lambda x, u: 3 * x, 0.1, slope=1)}, "slope is too small"),
        ({"constraint": lambda x: x[:, 0] > 2}, "numbers, not bool"),
        ({"constraint": lambda x: x[:2, 0] - 2}, r"constraint must return shape \(batch,\)"),
        ({"constraint": lambda x: x[:, 5]}, "constraint fails.*IndexError"),
        ({"constraint": lambda x: x[:, 0] - x[:, 0].max() - 1}, "rows separately"),
        ({"constraint": _in_place}, "in place"),
        ({"constraint": lambda x: 5 * x[:, 0] - 9, "constraint_slope": [1, 1]}, "constraint_slope is too small"),
        ({"constraint": lambda x: x[:, 0]}, "safe start holds a state that breaks"),
        ({"safe_start": lambda x: 1 + x[:, 0] ** 2}, "safe start is empty"),
        ({"backup": lambda x: x[:, 0]}, r"backup must return shape \(batch, 1\)"),
        ({"backup": lambda x: 40 * x[:, :1]}, "outside the action limits"),
        ({"action_limits": None, "actions": [-1, 1]}, "not one of the actions"),
    ],
)
def test_a_problem_is_checked_before_the_first_step(tmp_path, changes, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        task = slider(**changes)
        neurosee.explore(task.problem, neurosee.SimulatedPlant(task.problem, pytest.fail), tmp_path / "run")
    assert not (tmp_path / "run").exists()
