"""The proof covers whole cells, and its checker notices corruption."""

import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

import neurosee
from neurosee import Lipschitz, NominalPrior, Problem
from neurosee.base.archive import read_archive, write_archive
from neurosee.base.config import CertifiedConfig
from neurosee.safety.cells import CertifiedZone
from neurosee.synthesis.prover import Prover
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.helpers import CELLS
from tests.systems import ring, slider


def random_system(seed):
    """A linear system with a kinked ripple that uses up its whole Lipschitz bound, and a small round obstacle."""
    rng = np.random.default_rng(seed)
    matrix = np.vstack([0.7 * np.eye(2) + rng.uniform(-0.25, 0.25, (2, 2)), rng.uniform(-0.3, 0.3, (1, 2))])
    waves, centre = rng.normal(0, 3, (3, 2)), rng.choice([-1, 1], 2) * rng.uniform(0.6, 0.9, 2)

    def nominal(x, u):
        return np.hstack([x, u]) @ matrix

    problem = Problem(
        state_limits=[(-1, 1.2), (-1.1, 1)],
        action_limits=[(-1, 1)],
        clamped=[[], [1]][seed % 2],
        noise=0.004 * (seed % 3 == 0),
        constraint=lambda x: 0.03 - np.linalg.norm(x - centre, axis=1),
        constraint_slope=[1, 1],
        prior=NominalPrior(nominal, 0.05, slope=np.abs(matrix.T)),
        lipschitz=Lipschitz(0.03 * np.linalg.norm(waves, axis=0)),
    )
    return neurosee.Task(problem, lambda x, u: nominal(x, u) + 0.03 * np.arcsin(np.sin(np.hstack([x, u]) @ waves)))


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_corners_and_edges_of_certified_cells_stay_certified(seed):
    task, rng = random_system(seed), np.random.default_rng(seed)
    problem = task.problem

    def read(x):
        return problem.clamp(x + problem.noise * rng.choice([-1, 1], x.shape))

    x, u = problem.probe(1500)
    data, prover = (
        Transitions(read(x), u, read(task.successor(x, u))),
        Prover(lowered(problem), CertifiedConfig([40, 36])),
    )
    first = prover.prove(data[:300])
    zone = CertifiedZone(prover.prove(data), data)
    assert zone.fault() is None and (first.region.mask <= zone.certificate.region.mask).all()
    cells = zone.certificate.cells
    centres = cells.centres(np.flatnonzero(zone.certificate.region.mask))
    places = [*product((-1, 0, 1), repeat=2), *rng.uniform(-1, 1, (3, 2))]
    reading = np.concatenate([centres + np.multiply(place, cells.width * (0.5 - 1e-12)) for place in places])
    state = read(reading)
    for step in range(5):
        assert zone.region(reading).all() and not problem.violated(state).any()
        u = zone.filter(reading, problem.sample_actions(rng, len(state))) if step % 2 else zone.policy(reading)
        state = task.successor(state, u)
        reading = read(state)


def test_an_obstacle_between_cell_centres_is_not_missed():
    problem = slider(
        constraint=lambda x: 0.001 - np.linalg.norm(x - [2.03, 0.02], axis=1), constraint_slope=[1, 1]
    ).problem
    certificate = Prover(lowered(problem), CertifiedConfig([60, 60])).prove(Transitions.empty(2, 1))
    assert (certificate.margin(np.array([[2.03, 0.02], [1.7, 0.02]])) < 0).tolist() == [False, True]


def test_an_action_between_two_tested_ones_needs_its_own_bound():
    def spiked(x, u):
        return 0.5 * x + 3 * np.maximum(1 - np.abs(u - 0.25) / 0.1, 0)

    prior = NominalPrior(spiked, 0.01, slope=[[0.5, 30]])
    problem = Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, lipschitz=Lipschitz(0.1))
    nothing = Transitions.empty(1, 1)
    zone = CertifiedZone(Prover(lowered(problem), CertifiedConfig([50])).prove(nothing), nothing)
    assert zone.contains(np.zeros((4, 1)), np.array([[0], [0.25], [0.5], [0.7]])).tolist() == [True, False, True, True]


def _grow(arrays):
    choice = arrays["certificate.choice"]
    choice[-1, -1] = 0
    arrays["certificate.witness"] = np.concatenate([arrays["certificate.witness"], np.full((1, 2, 2), -1)])


def _punch(arrays):
    choice = arrays["certificate.choice"]
    arrays["certificate.witness"] = np.delete(
        arrays["certificate.witness"], (choice.ravel()[: 45 * 90 + 45] >= 0).sum(), 0
    )
    choice[45, 45] = -1


CORRUPTIONS = {
    "an extra cell": _grow,
    "a missing cell": _punch,
    "other actions": lambda arrays: np.negative(arrays["certificate.actions"], out=arrays["certificate.actions"]),
    "stronger actions": lambda arrays: np.multiply(
        arrays["certificate.actions"], 1.01, out=arrays["certificate.actions"]
    ),
    "other witnesses": lambda arrays: arrays["certificate.witness"].fill(0),
    "unknown witnesses": lambda arrays: arrays["certificate.witness"].fill(10**6),
}


@pytest.mark.parametrize("corrupt", CORRUPTIONS.values(), ids=CORRUPTIONS)
def test_a_corrupted_certificate_fails(finished, tmp_path, corrupt):
    folder = shutil.copytree(finished("certified").folder, tmp_path / "run")
    neurosee.load(folder).verify()
    meta, arrays = read_archive(folder / "checkpoint.npz")
    corrupt(arrays)
    write_archive(folder / "checkpoint.npz", meta, arrays)
    with pytest.raises(neurosee.StorageError, match="not valid"):
        neurosee.load(folder).verify()


def test_a_certificate_does_not_hold_under_a_weaker_bound(finished):
    zone = finished("certified")._zone
    looser = zone.system.replace(lipschitz=zone.system.lipschitz.scaled(3))
    assert "cell" in CertifiedZone(replace(zone.certificate, system=looser), zone.sets.data).fault()


@pytest.mark.parametrize(("task", "cells"), [("tests.systems:ring", [100, 80]), ("unicycle", [40, 30, 16])])
def test_wrapping_and_clamped_systems_are_certified(tmp_path, task, cells):
    run = neurosee.train(task=task, out=tmp_path, **CELLS | {"certified.cells": cells})
    run.verify()
    if task == "unicycle":
        x = np.array([[0.7, 0.4, 0], [0.7, 0.4, 3]])
        assert run.contains(x, run.policy(x)).tolist() == [True, False]
    assert run.summary["recall"] > 0.5 and run.summary["false_safe_rate"] == run.summary["violations"] == 0


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (ring().problem.replace(constraint=lambda x: erf(x[:, 0]) - 0.9, constraint_slope=None), "constraint_slope"),
        (slider(prior=NominalPrior(lambda x, u: erf(x), 0.1)).problem, "`slope`"),
        (slider(prior=NominalPrior(lambda x, u: np.sign(x), 0.1), noise=0.01).problem, "jumps"),
        (neurosee.get_task("quadrotor").problem, "up to 5 states"),
    ],
)
def test_what_holds_only_at_points_is_refused(problem, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        Prover(lowered(problem), CertifiedConfig())


def test_a_certificate_that_is_extended_where_it_is_promising_is_valid_and_no_larger():
    task, rng = neurosee.get_task("double_integrator"), np.random.default_rng(0)
    problem, config = task.problem, CertifiedConfig(cells=[90, 90])
    x, u = problem.probe(9000)
    data, lazy = Transitions(x, u, task.successor(x, u)), Prover(lowered(problem), config)
    sizes = []
    for rows in (1500, 3000, 6000, 9000):  # a cell that is left out for a round must catch up on its data
        found = lazy.extend(data[:rows], lambda x: (rng.random(len(x)) < 0.9) | (np.abs(x).max(1) < 4))
        assert CertifiedZone(found, data[:rows]).fault() is None
        sizes.append(found.region.mask.sum())
    whole = Prover(lowered(problem), config).prove(data).region.mask
    assert sizes == sorted(sizes) and sizes[0] < sizes[-1] and whole[found.region.mask].all()
    assert np.array_equal(lazy.extend(data, lambda x: np.ones(len(x), bool)).region.mask, whole)
