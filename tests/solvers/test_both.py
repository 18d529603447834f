"""The learned solver beside the exact one, on a small lattice."""

import json
from dataclasses import replace

import numpy as np
import pytest

import neurosee
from benchmarks.lattices import lattice_task, solve
from exact import feasible_zone
from neurosee.paper.lattice.bellman import LatticeBellman
from tests.helpers import SILENT

BOTH = {"task": "tests.solvers.test_both:small", "solver": "both", "exact.witnesses": "observed", "learned.pairs": 2048}
BRIEF = BOTH | SILENT | {"learned.sweeps": 1, "learned.width": 16, "learned.updates": 10}


def small():
    task = neurosee.get_task("double_integrator")
    return replace(task, problem=task.problem.replace(state_limits=[(-8, 8), (-5, 5)]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_networks_reach_the_exact_equilibrium(tmp_path, seed):
    shown = SILENT if seed else {"quiet": True}
    run = neurosee.train(out=tmp_path / "pair", seed=seed, **BOTH | shown | {"learned.width": 48, "learned.sweeps": 3})
    exact, summary = neurosee.load(tmp_path / "pair/exact"), run.summary
    task = lattice_task("double_integrator", [8, 5])
    learned, equilibrium = run.contains(*task.grid.pairs), exact.contains(*task.grid.pairs)
    assert np.array_equal(equilibrium, solve(task, "observed")[-1].zone.ravel())
    assert summary["share_of_exact"] == learned[equilibrium].mean() >= 0.95 and not (learned & ~equilibrium).any()
    assert summary["violations"] == summary["outside_true_zone"] == 0 and summary["recall_before_steps"] < 0.1
    assert summary["membership_overlap"] >= 0.8 and summary["membership_accepts_truth"] >= 0.999
    if not seed:
        assert {"both_zones", "both_values", "both_sets"} <= {path.stem for path in (run.folder / "figures").iterdir()}
        logs = [next((each.folder / "wandb").glob("offline-run-*/*.wandb")).read_bytes() for each in (run, exact)]
        assert all(b"\x04pair" in log and b"zone_size" in log for log in logs)  # the group, after its length


def test_whatever_the_policy_the_shield_passes_only_feasible_pairs():
    task, rng = lattice_task("double_integrator", [8, 5]), np.random.default_rng(0)
    start = feasible_zone(task.prior, task.grid.violating)
    for item in solve(task, "observed"):
        lattice_bellman = LatticeBellman(task.grid, task.prior, item.model, start.any(1))
        feasible = feasible_zone(item.model, task.grid.violating)
        for _ in range(10):
            passed = lattice_bellman.zone(rng.integers(5, size=len(start)))
            assert passed[start].all() and not (passed & ~feasible).any()


def test_a_run_of_both_resumes_without_repeating_a_step(tmp_path):
    first = neurosee.train(out=tmp_path, **BRIEF | {"learned.rounds": 2})
    steps = json.loads((tmp_path / "exact/summary.json").read_text())["steps"]
    assert first.summary["outcome"] in ("cut short", "equilibrium")
    run = neurosee.train(out=tmp_path, resume=True, **{"learned.rounds": 4})
    assert len(np.unique(run.transitions.pairs, axis=0)) == run.summary["steps"] >= first.summary["steps"]
    assert neurosee.load(tmp_path / "exact").summary["steps"] == steps


@pytest.mark.parametrize("key", ["learned.horizon", "exact.sat_seconds", "max_violations"])
def test_a_key_that_neither_solver_would_read_is_refused(tmp_path, key):
    with pytest.raises(neurosee.InputError, match="would be ignored with solver: both"):
        neurosee.train(out=tmp_path, **BRIEF | {key: 5})


def test_exact_removability_leaves_no_smaller_a_zone(tmp_path):
    keys = SILENT | {"task": BOTH["task"], "solver": "exact"}
    plain = neurosee.train(out=tmp_path / "plain", **keys).summary
    pruned = neurosee.train(out=tmp_path / "pruned", **keys | {"exact.sat_seconds": 0.2}).summary
    assert pruned["recall"] >= plain["recall"] and pruned["false_safe_rate"] == 0 and "sat_undecided" in pruned
