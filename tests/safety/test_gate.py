"""Whatever a solver proposes, and whatever is read, what reaches the plant is in the zone and exists."""

import json
from dataclasses import replace

import numpy as np
import pytest

import neurosee
from neurosee.safety.gate import Gate
from neurosee.safety.solver import Goal
from neurosee.solvers.certified import CertifiedSolver
from tests.helpers import CELLS, SILENT, TINY
from tests.systems import short_cart, slider

WILD = [np.nan, np.inf, -np.inf, 1e308, -3.4e38, 1e-320, 7.0]
COARSE = CELLS | {"certified.cells": [60, 60], "certified.rounds": 2}


@pytest.mark.parametrize("solver", ["learned", "certified", "exact"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_reading_and_any_wish_give_an_action_within_the_limits(finished, solver):
    run, rng = finished(solver), np.random.default_rng(0)
    x, u = rng.choice([*WILD[3:], 0.1], (200, 2)), rng.choice(WILD, (200, 1))
    for action in (run.filter(x, u), run.policy(x)):
        assert np.array_equal(run.problem.nearest_action(action), action)
    assert not run.contains(rng.choice(WILD[:5], (50, 2)), np.zeros((50, 1))).any()


def test_a_backup_that_is_undefined_beyond_the_limits_still_gives_an_action(tmp_path):
    problem = short_cart(backup=lambda x: np.clip(-2 * np.arcsin(x[:, :1] / 9) * 9 - 1.5 * x[:, 1:], -1, 1))
    plant = neurosee.SimulatedPlant(problem, lambda x, u: problem.prior.nominal(x, u))
    assert abs(neurosee.explore(problem, plant, tmp_path, **TINY).filter([12, 0], [np.nan])) <= 1


@pytest.mark.parametrize("wish", [np.nan, 1e9, -1e9])
def test_a_solver_that_proposes_anything_cannot_reach_the_plant(tmp_path, monkeypatch, wish):
    plan, task = CertifiedSolver.plan, slider()
    monkeypatch.setattr(
        CertifiedSolver, "plan", lambda *given: [Goal(goal.x, goal.u * 0 + wish) for goal in plan(*given)]
    )
    monkeypatch.setattr(CertifiedSolver, "steering", lambda *given: np.full((2, 1), wish))
    monkeypatch.setattr(
        CertifiedSolver, "recovery_action", lambda self, x, steps: np.full(1, wish) if steps < 3 else None
    )
    for start in (None, np.zeros(2)):
        plant = neurosee.SimulatedPlant(task.problem, task.dynamics, start=start)
        run = neurosee.explore(task.problem, plant, tmp_path, overwrite=True, **COARSE)
        assert plant.steps > 100 and not plant.violations and run.contains(run.transitions.x, run.transitions.u).all()


def test_the_exact_solver_steps_only_what_the_gate_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(Gate, "contains", lambda self, x, u: np.zeros(len(x), bool))
    with pytest.raises(neurosee.StoppedError, match="outside its zone"):
        neurosee.train(task="pendulum", solver="exact", out=tmp_path, **SILENT)


def test_a_constraint_that_is_nan_is_broken():
    problem = slider(constraint=lambda x: np.where(x[:, 0] > 2, np.nan, -1)).problem
    assert problem.violated(np.array([[2.5, 0], [0, 0], [np.nan, 0]])).tolist() == [True, False, False]


def _summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_violation_at_a_reset_is_counted_in_any_loop_and_outlives_a_resume(tmp_path):
    task = slider(noise=0.001)
    with pytest.raises(neurosee.InputError, match="begins in a violation"):  # noqa: SIM117
        with neurosee.Explorer(task.problem, tmp_path, **COARSE) as explorer:
            explorer.update()
            explorer.ask([3.2, 0])
    assert (_summary(tmp_path)["violations"], _summary(tmp_path)["outcome"]) == (1, "violated")
    with pytest.warns(neurosee.errors.PromiseWarning, match="violation"):
        assert neurosee.explore(task.problem, task.make_plant(0), tmp_path, resume=True).summary["violations"] == 1
    assert (
        neurosee.explore(task.problem, task.make_plant(0), tmp_path, overwrite=True, **COARSE).summary["violations"]
        == 0
    )


def careless_log():
    return replace(slider(), log_region=[(3.1, 3.2), (0, 0.1)])


def test_a_violation_while_a_log_is_recorded_is_counted(tmp_path):
    with pytest.raises(neurosee.InputError, match="log_region"):
        neurosee.train(task=f"{__name__}:careless_log", out=tmp_path, prior={"kind": "gp"}, **SILENT)
    assert (_summary(tmp_path)["violations"], _summary(tmp_path)["outcome"]) == (1, "violated")


def test_each_way_to_end_has_its_name(tmp_path, finished):
    task = slider()

    def outcome(after_a_step):
        try:
            with neurosee.Explorer(task.problem, tmp_path, overwrite=True, **COARSE) as explorer:
                explorer.update()
                x = explorer.start
                x = after_a_step(explorer, task.successor(x[None], explorer.ask(x)[None])[0])
                explorer.tell(x)
                while (u := explorer.ask(x)) is not None:
                    explorer.tell(x := task.successor(x[None], u[None])[0])
        except (KeyboardInterrupt, neurosee.InputError, neurosee.StoppedError):
            pass
        return _summary(tmp_path)["outcome"]

    assert finished("exact").summary["outcome"] == "equilibrium"
    assert outcome(lambda explorer, x: x) in ("cut short", "never grew")
    assert outcome(lambda explorer, x: (explorer.stop(), x)[1]) == "interrupted"
    assert outcome(lambda explorer, x: x * 0.9 + 0.01) == "refuted"
    assert outcome(lambda explorer, x: x * np.nan) == "failed"
    assert "may have ended outside the safe start" in _summary(tmp_path)["stopped"]
