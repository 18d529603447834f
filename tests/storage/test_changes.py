"""A zone is never used with another problem than its own, and false claims about a problem are found."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pytest

import neurosee
from neurosee import Lipschitz, NominalPrior, Problem
from neurosee.errors import DataWarning
from neurosee.storage.fingerprint import fingerprint, require_same
from tests.helpers import CELLS
from tests.systems import slider
from tests.worlds import windy_rail

BASE = slider(constraint=lambda x: x[:, 0] - 2.8).problem
NOMINAL = BASE.prior.nominal
BOUND_CHANGES = {
    "weights": 0.2,
    "of": "dynamics",
    "joint": 5.0,
    "state": 4.0,
    "action": 3.0,
    "slack": [0, 1e-7],
    "baseline": NominalPrior(lambda x, u: x, 0),
}
CHANGES = {
    "state_limits": {"state_limits": [(-1.5, 3), (-2, 1.5000001)]},
    "prior": {"prior": NominalPrior(NOMINAL, lambda x, u: np.abs(u) * [0, 0.2], slope=2 * BASE.prior.slope)},
    "lipschitz": {"lipschitz": None},
    "action_limits": {"action_limits": [(-0.8, 0.9)]},
    "actions": {"actions": [-0.8, 0, 1], "action_limits": None},
    "disturbance": {"disturbance": 1e-9},
    "operating_point": {"operating_point": [0, 0]},
    "safe_start": {"safe_start": lambda x: BASE.safe_start(x) + 0.01},
    "backup": {"backup": lambda x: BASE.backup(x) * np.where(BASE.safe_start(x) <= 0, 0.9, 1)[:, None]},
    "constraint": {"constraint": lambda x: x[:, 0] - 2.799},
    "constraint_slope": {"constraint_slope": [1, 0]},
    "angles": {"angles": [0]},
    "clamped": {"clamped": [1]},
    "noise": {"noise": 1e-9},
    "delay": {"delay": 1},
    "action_change": {"action_change": 0.5},
    "pair_constraint": {"pair_constraint": lambda x, u: u[:, 0] * x[:, 1] - 1},
    "sensor": {"sensor": neurosee.Sensor([0, 1])},
    "initial": {"initial": [(0, 1), (0, 0)]},
    "workspace": {"workspace": [(-1.5, 2.9), (-2, 1.5)]},
    "state_names": {"state_names": ["x1", "x0"]},
    "action_names": {"action_names": ["force"]},
}


@pytest.mark.parametrize("name", sorted(inspect.signature(Problem).parameters.keys() - {"signals", "scene"}))
@pytest.mark.filterwarnings("error::neurosee.errors.DataWarning")
def test_every_argument_of_a_problem_is_in_its_fingerprint(name, tmp_path):
    saved = fingerprint(BASE)
    require_same(BASE.replace(), saved, tmp_path)
    with pytest.raises(DataWarning if name.endswith("_names") else neurosee.StorageError, match=name):
        require_same(BASE.replace(**CHANGES[name]), saved, tmp_path)


@pytest.mark.parametrize(
    "changes",
    [
        {"scene": {"wall": 3.001, "posts": [-3, 40]}},
        {"scene": {"wall": 3, "posts": [-3, 41]}},
        {"signals": {"wind": neurosee.Signal(-0.2, 0.2001, 0.01)}},
        {"signals": {"wind": neurosee.Signal(-0.2, 0.2, 0.02)}},
        {"signals": {"wind": neurosee.Signal(-0.2, 0.2, 0.01, measured=False)}},
    ],
)
def test_signals_and_the_scene_are_in_it(changes, tmp_path):
    saved = fingerprint(problem := windy_rail().problem)
    require_same(problem.replace(), saved, tmp_path)
    with pytest.raises(neurosee.StorageError, match=next(iter(changes))):
        require_same(problem.replace(**changes), saved, tmp_path)


@pytest.mark.parametrize("name", [field.name for field in fields(Lipschitz)])
def test_every_part_of_a_lipschitz_bound_is_in_it(name, tmp_path):
    bound = replace(BASE.lipschitz, state=9.0, action=9.0)
    saved = fingerprint(BASE.replace(lipschitz=bound))
    with pytest.raises(neurosee.StorageError, match="lipschitz"):
        require_same(BASE.replace(lipschitz=replace(bound, **{name: BOUND_CHANGES[name]})), saved, tmp_path)


@pytest.mark.parametrize("name", ["prior", "constraint", "safe_start", "backup"])
def test_a_function_that_changes_in_use_is_named(name, tmp_path):
    shift = dict.fromkeys(["prior", "constraint", "safe_start", "backup"], 0.0)
    problem = BASE.replace(
        prior=NominalPrior(lambda x, u: NOMINAL(x, u) + shift["prior"], [0, 0.1], slope=BASE.prior.slope),
        constraint=lambda x: BASE.constraint(x) + shift["constraint"],
        constraint_slope=[1, 0],
        safe_start=lambda x: BASE.safe_start(x) + shift["safe_start"],
        backup=lambda x: BASE.backup(x) + shift["backup"],
    )
    keys = CELLS | {"certified.cells": [60, 60], "certified.rounds": 1}
    run = neurosee.explore(problem, slider().make_plant(0), tmp_path / "done", **keys)
    explorer = neurosee.Explorer(problem, tmp_path / "going", **keys)
    assert run.contains([0, 0], [0])
    shift[name] = 0.01
    for call in (lambda: run.contains([0, 0], [0]), lambda: run.filter([0, 0], [0]), run.verify, explorer.update):
        with pytest.raises(neurosee.InputError, match=f"{name} gives other values"):
            call()


def _box(n, model, half_width=0, slope=None, **changes):
    arguments = {"state_limits": [(-1, 1)] * n, "action_limits": [(-1, 1)], "lipschitz": Lipschitz(0.0)}
    return Problem(**arguments | changes, prior=NominalPrior(model, half_width, slope=slope))


@pytest.mark.parametrize(
    "problem",
    [
        _box(1, lambda x, u: 0.5 * x + 0.05 * (x > 0.3) + u, slope=[[2, 1]]),
        _box(1, lambda x, u: 0.5 * x + 0.02 * np.tanh(3000 * x) + u, slope=[[2, 1]]),
        _box(2, lambda x, u: x[:, ::-1] + u, slope=[[1, 0, 1], [0, 1, 1]], action_limits=None, actions=[-1, 1]),
        _box(2, lambda x, u: x, constraint=lambda x: x[:, 1] - 2 + 0.1 * (x[:, 0] > 0.2), constraint_slope=[5, 5]),
    ],
)
def test_a_false_slope_is_found_however_short_the_steep_part(problem):
    with pytest.raises(neurosee.InputError, match="slope is too small"):
        neurosee.check_problem(problem)


def _ball(n, matrix, half_width=0, **changes):
    start = {"safe_start": lambda x: np.linalg.norm(x, axis=1) - 0.5, "backup": lambda x: 0 * x[:, :1]}
    return _box(n, lambda x, u: x @ matrix, half_width, **start | changes)


@pytest.mark.slow
@pytest.mark.parametrize("n", [5, 9, 14])
def test_a_leak_in_any_one_direction_is_found_and_a_tight_start_is_not_refused(n):
    along = np.linalg.qr(np.random.default_rng(n).normal(size=(n, 1)))[0]
    for direction in (along, np.eye(n, 1, -2)):
        with pytest.raises(neurosee.InputError, match="not invariant"):
            neurosee.check_problem(_ball(n, 0.5 * np.eye(n) + 0.505 * direction @ direction.T))
        with pytest.raises(neurosee.InputError, match="breaks the constraint"):
            neurosee.check_problem(_ball(n, 0.5 * np.eye(n), constraint=lambda x, d=direction: x @ d - 0.495))
    neurosee.check_problem(_ball(n, 0.5 * np.eye(n) + 0.499 * along @ along.T))
    with pytest.raises(neurosee.InputError, match="not invariant"):  # at one corner of the box, from one side
        neurosee.check_problem(_ball(n, 0.5 * np.eye(n), 0.255 / np.sqrt(n)))
