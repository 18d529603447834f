"""One contract for the result of every solver."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import neurosee
from benchmarks.learned import full_throttle
from tests.helpers import SMALL, TINY, flags

TASK = neurosee.get_task("pendulum")


@pytest.fixture(params=list(SMALL))
def solver(request):
    return request.param


def test_the_summary_meets_the_interface(finished, solver):
    run = finished(solver)
    summary = json.loads((run.folder / "summary.json").read_text())
    assert summary["violations"] == 0 and summary["steps"] == len(run.transitions) > 0
    assert summary["recall"] > 0.85 and summary["false_safe_rate"] == 0
    assert summary["iterations"] == len(summary["rounds"]) > 1 and summary["seconds"] > 0
    assert ("zone_sizes" in summary) == (solver == "exact")
    assert "proved" in run.promise and ("are not proved" in run.promise) == (solver == "learned")


def test_the_filter_keeps_what_the_zone_holds_and_mends_the_rest(finished, solver):
    run = finished(solver)
    x, u = run._zone.grid.pairs if solver == "exact" else run.problem.probe(1500)
    inside, viable = run.contains(x, u), run.contains(x, run.policy(x))
    filtered = run.filter(x, u, guard=False)
    assert inside.dtype == bool and filtered.shape == run.policy(x).shape == u.shape
    assert np.array_equal(filtered[inside], u[inside])
    assert (viable & ~inside).any() and run.contains(x, filtered)[viable].all()
    assert (np.abs(filtered - u) <= np.abs(run.policy(x) - u) + 1e-6)[viable].all()


@pytest.mark.parametrize("solver", ["learned", "certified"])
def test_full_throttle_through_the_filter_breaks_nothing(finished, solver):
    broken, changed = full_throttle(finished(solver), TASK, 200, 40)
    assert broken == 0 and changed > 0.01


def test_odd_input_is_refused_or_answered_safely(finished, solver):
    run, origin = finished(solver), np.zeros((1, 2))
    assert run.contains([0, 0], [0]).tolist() == [True]
    assert not run.contains([[np.nan, 0], [0.51, 0], [1e300, 0], [0, 0]], [[0], [0], [0], [0.8]]).any()
    for action in (np.nan, np.inf, 50):
        assert run.contains(origin, run.filter(origin, [[action]])).all()
    assert run.filter(np.empty((0, 2)), np.empty((0, 1))).shape == (0, 1)
    assert np.abs(run.filter([[3, 9]], [[0]])) <= 0.75
    with pytest.raises(neurosee.InputError, match=r"x must have shape \(batch, 2\)"):
        run.policy(np.zeros((4, 3)))
    with pytest.raises(neurosee.InputError, match="x has 2, u has 3"):
        run.contains(np.zeros((2, 2)), np.zeros((3, 1)))
    with pytest.raises(neurosee.InputError, match="NaN"):
        run.filter([[np.nan, 0]], [[0]])


def test_a_moved_run_is_the_zone_that_was_measured(finished, solver, tmp_path):
    run = neurosee.load(shutil.copytree(finished(solver).folder, tmp_path / "moved"))
    rng = np.random.default_rng(20_240_229)
    x, u = (
        run._zone.grid.pairs
        if solver == "exact"
        else (run.problem.sample_states(rng, 3000), run.problem.sample_actions(rng, 3000))
    )
    assert run.contains(x, u).mean() == run.summary["volume"]


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result(solver, tmp_path):
    settings = {"task": "pendulum", **(TINY if solver == "learned" else SMALL[solver])}
    first, other = (neurosee.train(out=tmp_path / f"{seed}", seed=seed, **settings) for seed in (3, 4))
    again = neurosee.train(first.folder / "config.yaml", out=tmp_path / "again")
    x, u = first.problem.probe(300)
    assert {**first.summary, "seconds": 0} == {**again.summary, "seconds": 0}
    assert np.array_equal(first.filter(x, u), again.filter(x, u))
    assert np.array_equal(first.transitions.x, other.transitions.x) == (solver == "exact")


@pytest.mark.slow
def test_an_exact_run_and_a_loaded_filter_never_import_torch(finished, tmp_path):
    arguments = ["train", "--task=pendulum", "--solver=exact", f"--out={tmp_path}", *flags({"quiet": True})]
    code = (
        f"import sys, neurosee.api.cli; assert neurosee.api.cli.main({arguments}) == 0;"
        f"neurosee.load({str(finished('learned').folder)!r}).filter([0.3, 1.5], [0.7]); print('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("solver", ["learned", "certified"])
def test_the_policy_is_the_backup_inside_the_safe_start(finished, solver):
    x = np.random.default_rng(0).uniform(-1, 1, (50, 2)) * [0.05, 0.2]
    assert np.array_equal(finished(solver).policy(x), TASK.problem.backup(x))


def test_p_accepts_the_truth_and_rejects_what_is_ruled_out(finished):
    from benchmarks.learned import membership

    shares = membership(finished("learned"), TASK, 10_000)
    assert shares["accepts"] >= 0.999 and shares["rejects"] >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("onnx", [False, True])
def test_exported_networks_agree_with_the_run(finished, tmp_path, onnx):
    import torch

    run = finished("learned")
    shield, with_p, (x, u) = run._zone, run._with_membership, run.problem.probe(77)
    successor, features = TASK.successor(x, u), shield.geometry.encode(x)
    inputs = {"x": x, "u": u, "offset": successor - run.problem.prior.nominal(x, u)}
    expected = {
        "policy": (1, shield.bellman.decode(shield.networks.policy(features))),
        "feasibility": (2, shield.networks.feasibility(features, shield.geometry.encode_action(u))[:, 0] + 0.01),
        "membership": (3, with_p.membership(x, u, successor) - with_p.threshold),
    }
    runtime = pytest.importorskip("onnxruntime") if onnx else None
    paths = run.export(tmp_path, onnx=onnx)
    assert {path.stem for path in paths} == set(expected)
    for path in paths:
        count, values = expected[path.stem]
        given = {name: np.float32(array) for name, array in list(inputs.items())[:count]}
        if onnx:
            result = runtime.InferenceSession(path).run(None, given)[0]
        else:
            result = torch.export.load(path).module()(*map(torch.tensor, given.values())).numpy()
        assert np.allclose(result, values, atol=1e-4)
    with pytest.raises(neurosee.StorageError, match="exists"):
        run.export(tmp_path, onnx=onnx)


def test_any_slice_can_be_drawn_later(finished, cli, tmp_path):
    assert cli("plot", finished("certified").folder, "--axes", "1,0", "--out", tmp_path / "slice.png")[0] == 0
    assert (tmp_path / "slice.png").stat().st_size > 5000
    assert finished("certified").plot([1, 0]).axes[0].get_xlabel() == "rate [rad/s]"
