"""Noise, slack, disturbance and saturation, with every error at its bound."""

from dataclasses import replace

import numpy as np
import pytest

import neurosee
from neurosee import Lipschitz, NominalPrior, Problem
from neurosee.base.archive import read_archive, write_archive
from neurosee.base.config import CertifiedConfig
from neurosee.errors import PromiseWarning
from neurosee.exploration.monitor import Monitor
from neurosee.proof import error_bounds as error_module
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.cells import CertifiedZone
from neurosee.synthesis.prover import Prover
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.generator import System, trial
from tests.helpers import CELLS

NOTHING = Transitions.empty(1, 1)


def line(model, half_width=0, slope=None, **changes):
    prior = NominalPrior(model, half_width, slope=slope)
    return Problem(**{"state_limits": [(-1, 1)], "action_limits": [(-1, 1)], "prior": prior} | changes)


def proved(problem, cells=200):
    return CertifiedZone(Prover(lowered(problem), CertifiedConfig([cells])).prove(NOTHING), NOTHING)


@pytest.mark.slow
def test_nothing_that_is_proved_of_random_systems_fails(tmp_path):
    found = {seed: trial(seed, tmp_path) for seed in (*range(36), 422, 506, 1724)}
    assert not {seed: faults for seed, faults in found.items() if faults}
    assert sum(faults is not None for faults in found.values()) >= 24


@pytest.mark.parametrize("seed", range(60))
def test_sets_hold_every_reading_of_a_random_system(seed):
    system, rng = System(seed), np.random.default_rng(seed)
    problem = system.problem
    x, u = problem.sample_states(rng, 2000), problem.sample_actions(rng, 2000)
    before, push, after = rng.choice([-1, 1], (3, *x.shape))
    data = Transitions(system.read(x, before), u, system.read(system.step(x, u, push), after))
    (monitor := Monitor(lowered(problem))).observe(data[:500])
    assert TransitionSets(monitor.narrow(), data[:500]).contains(data.x, data.u, data.successor).all()


def test_the_error_bounds_add_up_and_saturation_does_not_swallow_the_noise():
    bound = Lipschitz([[0.5, 0]], slack=0.03)
    problem = line(lambda x, u: 2 * x, 0.1, [[2, 0]], lipschitz=bound, noise=0.01, disturbance=0.004, clamped=[0])
    box = TransitionSets(lowered(problem), NOTHING).predict(np.array([[0], [0.9]]), np.zeros((2, 1)))
    reach = 0.1 + 2 * 0.03 + 2.5 * 0.01 + 0.004 + 0.01
    assert np.allclose([box.low, box.high], [[[-reach], [0.99]], [[reach], [1]]])


@pytest.mark.parametrize("bounds", [{"noise": 0.03}, {"disturbance": 0.1}, {"lipschitz": Lipschitz(0.0, slack=0.06)}])
def test_the_checker_refuses_what_a_search_with_no_error_bounds_proves(monkeypatch, bounds):
    problem = line(lambda x, u: 2 * x + u, 0.1, [[2, 1]], **{"lipschitz": Lipschitz(0.0)} | bounds)
    assert proved(problem).fault() is None
    work_out, zero = error_module._work_out, np.zeros(1)
    monkeypatch.setattr(error_module, "_work_out", lambda given: replace(work_out(given), lumped=zero, slack=zero))
    monkeypatch.setattr("neurosee.synthesis.prover.prior_drift", lambda problem: None)
    monkeypatch.setattr("neurosee.safety.cells.prior_drift", lambda problem: None)
    assert "may le" in proved(problem.replace()).fault()


def test_noise_reaches_an_obstacle_across_the_wrap_around_of_an_angle():
    problem = line(lambda x, u: x + 0.2 * u, angles=[0], noise=0.02, constraint=lambda x: x[:, 0] - 0.99)
    zone = proved(problem)
    assert zone.region(np.array([[-0.995], [-0.96]])).tolist() == [False, True] and zone.fault() is None
    assert (
        "constraint"
        in CertifiedZone(
            replace(proved(problem.replace(noise=0)).certificate, system=lowered(problem)), NOTHING
        ).fault()
    )


def test_a_model_that_jumps_at_a_noisy_wrap_around_proves_nothing():
    with pytest.raises(neurosee.InputError, match="jumps where a noisy angle wraps"):
        proved(line(lambda x, u: 0.5 * x + u, angles=[0], noise=0.01))


def test_an_angle_that_may_have_gone_round_says_nothing():
    problem = line(lambda x, u: x, 1.5, [[1, 0]], angles=[0], lipschitz=Lipschitz(0.0))
    x = u = np.zeros((1, 1))
    box = TransitionSets(lowered(problem), Transitions(x, u, problem.wrap(x + 1.4))).predict(x, u)
    assert (box.low, box.high) == (-1.5, 1.5)


def test_a_steep_model_is_not_taken_to_stay_at_its_stop():
    def steep(x, u):
        return 5000 * (x - 0.992)

    problem = line(steep, clamped=[0], constraint=lambda x: 0.5 - x[:, 0])
    with pytest.raises(neurosee.InputError, match="no feasible zone"):
        proved(problem)


def test_a_false_proof_of_format_1_loses_its_promise(tmp_path):
    problem = line(lambda x, u: 2 * x + u, 0.1, [[2, 1]], lipschitz=Lipschitz(0.0))
    keys = CELLS | {"certified.cells": [100], "certified.rounds": 1}
    neurosee.explore(problem, neurosee.SimulatedPlant(problem, problem.prior.nominal), tmp_path, **keys)
    meta, arrays = read_archive(tmp_path / "checkpoint.npz")
    x, u = arrays["probe_x"], arrays["probe_u"]

    def as_format_1(noise):
        flat = [[-1, 1, -1, 1], problem.weights, [noise, 0, 0], *problem.prior.predict(x, u)]
        arrays["fingerprint"] = np.concatenate([np.ravel(part) for part in flat])
        write_archive(tmp_path / "checkpoint.npz", meta | {"format_version": 1}, arrays)
        return neurosee.load(tmp_path, problem.replace(noise=noise))

    assert "proved" in as_format_1(0).promise
    with pytest.warns(PromiseWarning, match="its proof does not hold"):
        as_format_1(0.03)
