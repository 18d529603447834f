"""A solver with a new kind of zone, added as extending.md says, explores under a guard and ends with one."""

import numpy as np
import pytest

import neurosee
from neurosee.api import loading
from neurosee.exploration import assembly
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.nearest_equilibrium import with_safe_start
from neurosee.safety.solver import Goal, Solver
from neurosee.safety.zone import Zone
from neurosee.solvers.restore import restore_start
from neurosee.synthesis.terminal.finder import find_start
from neurosee.system.safe_start import depth_of
from neurosee.system.transitions import Transitions
from tests.helpers import SILENT


def cart(x, u, gain):
    return x + 0.1 * np.stack([x[:, 1], gain * u[:, 0]], 1)


class Everything(Zone):
    """It is reckless: it holds every pair, so only a guard keeps the plant safe."""

    def __init__(self, system):
        self.system = system

    def contains(self, x, u):
        return self.allows(x, u)

    def policy(self, x):
        return np.clip(-2 * x[:, :1] - 4 * x[:, 1:], -1, 1)

    def region(self, x):
        return ~self.system.violated(x)

    def uncertainty(self, x, u):
        return np.zeros(len(x))

    def saved(self):
        return {}, {}


class Reckless(Solver):
    method, rounds, steps, longest_return = "reckless", 3, 60, 300

    def __init__(self, system):
        self.zone, self.sets = Everything(system), TransitionSets(system, Transitions.empty(2, 1))

    def assume(self, prior):
        self.zone = Everything(self.zone.system.replace(prior=prior))

    def improve(self, data, number, final):
        return {"volume": 1.0, "set_width": 0.0, "taught": 1.0}

    def plan(self, rng, proved):
        return [Goal(np.array([side, 2 * side]), np.array([side])) for side in (1.0, -1.0)]

    def recovery_action(self, x, steps):
        return None if depth_of(self.zone.system, x[None])[0] <= 0 else self.zone.policy(x[None])[0]


@pytest.fixture(scope="module")
def explored(tmp_path_factory):
    def make_solver(system, config, weights):
        return Reckless(with_safe_start(start := find_start(system))), start

    def restore_zone(system, config, data, checkpoint):
        return Everything(with_safe_start(restore_start(system, checkpoint.arrays)))

    prior = neurosee.ParametricPrior(cart, {"gain": (1.6, 2.4)}, half_width=[1e-4, 2e-3])
    problem = neurosee.Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior)
    plant = neurosee.SimulatedPlant(problem, lambda x, u: cart(x, u, 1.7), start=[0, 0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "make_solver", make_solver)
        patch.setattr(loading, "restore_zone", restore_zone)
        return neurosee.explore(problem, plant, tmp_path_factory.mktemp("new"), **SILENT), plant


@pytest.mark.slow
def test_its_steps_are_proved(explored):
    run, plant = explored
    assert plant.steps > 20
    assert plant.violations == 0
    assert "it is proved that there is no violation in exploration" in run.promise


@pytest.mark.slow
def test_its_guard_proves_most_pairs_from_which_the_cart_can_stop(explored):
    run = explored[0]
    x, u = run.problem.probe(1000)
    position, speed = cart(x, u, 1.7).T
    stops_at = position + speed * np.abs(speed) / (2 * 1.7) + 0.05 * speed
    can_stop = (np.abs(position) <= 1) & (np.abs(speed) <= 2) & (np.abs(stops_at) <= 1.001)
    proved = run.proves(x, u)
    assert not (proved & ~can_stop).any()
    assert proved[can_stop].mean() > 0.6
