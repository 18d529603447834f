"""Polynomials in place of a model: the kernel's step and the checker's hold every true one."""

import casadi
import numpy as np
import pytest
from scipy.optimize import linprog

import neurosee
from neurosee.guard.kernel import Kernel
from neurosee.guard.layout import CENTRE, ERROR, GENERATORS
from neurosee.proof import checker
from neurosee.proof.approximation import Approximation
from neurosee.proof.dynamics import enclosure_of, limits_of
from neurosee.proof.guard_data import Cells, GuardData, Policies, TerminalData
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tape import Tape
from neurosee.synthesis.approximations import Approximations
from neurosee.synthesis.settings import USUAL, ModelSettings
from neurosee.synthesis.terminal.finder import find_start
from neurosee.synthesis.witnesses import witnesses_of
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.helpers import ROOT

HALF_WIDTH = 1e-4
KINDS = [Approximation(True, 0), Approximation(True, 1), Approximation(True), Approximation(False, 1), Approximation()]


def smooth(x, u, mass, arm, load=0.0):
    push = (u[:, 0] * np.cos(x[:, 0]) + arm * np.sin(2 * x[:, 0]) - 0.3 * x[:, 1] ** 3) / (mass + load + arm**2)
    return x + 0.1 * np.stack([x[:, 1] + 0.05 * push, push], axis=1)


def kinked(x, u, mass, arm):
    return smooth(x, u, mass, arm) - 0.02 * arm * np.abs(x[:, ::-1]) * x


def stated(model, **more):
    """Its limits are off centre, and the corners of its parameters' region stick out of their ranges."""
    prior = neurosee.ParametricPrior(model, {"mass": (1, 1.6), "arm": (0.5, 0.9)}, HALF_WIDTH)
    problem = neurosee.Problem(state_limits=[(-1, 0.7), (-2, 2)], action_limits=[(-1, 2)], prior=prior, **more)
    problem = lowered(problem)
    low, high = problem.prior.region.low, problem.prior.region.high
    region = ParameterSet(low, high, (low + high) / 2, np.array([[0.25, 0.2], [-0.2, 0.15]]) / 2)
    return problem.replace(prior=problem.prior.within(region))


def approximated(problem, how, harm=None, sizes=USUAL.model):
    n, m, nothing = problem.n, problem.m, Tape.empty()
    traced = enclosure_of(problem, witnesses_of(problem, Transitions.empty(n, m)))
    harm = np.array([[3, 1], [-0.2, 1]]) / HALF_WIDTH if harm is None else harm
    dynamics = Approximations(problem, traced, np.zeros(n + m), harm, sizes).dynamics(how, products=False)
    terminal = TerminalData(nothing, np.zeros(n), np.eye(n), np.zeros(n, int), nothing)
    return GuardData(limits_of(problem, False), dynamics, terminal, Policies.none(n, m), Cells.none(m))


def used(point, generators):
    """The least factor on a zonotope for which it holds the point."""
    generators = generators / np.abs(point).max()
    count, unit = generators.shape[1], np.eye(generators.shape[1])
    rows = np.column_stack([np.vstack([unit, -unit]), -np.ones(2 * count)])
    equal = np.pad(generators, ((0, 0), (0, 1))), point / np.abs(point).max()
    return linprog(np.eye(count + 1)[-1], rows, np.zeros(2 * count), *equal, bounds=(None, None)).fun


def most_used(data, problem, truth):
    """Over boxes at every scale, some near the equilibrium and some over a limit, at their points within the limits."""
    kernel, region, rng, most = Kernel(data), problem.prior.region, np.random.default_rng(0), 0
    low, high = np.append(problem.state_low, problem.action_low), np.append(problem.state_high, problem.action_high)
    for _ in range(25):
        pair = rng.choice([0.2, 1]) * rng.uniform(1.2 * low, 1.2 * high).clip(low, high)
        image = kernel.reachable(pair, half := 10 ** rng.uniform(-3, -0.7) * (high - low))
        with np.errstate(invalid="ignore"):
            rows, errors = checker._image(data, pair, half, np.pad(np.diag(half), ((0, 0), (0, 2))))
        assert np.allclose(rows[:, 0], image[:, CENTRE]) and np.allclose(errors, image[:, ERROR], 1e-6, 1e-9)
        assert np.allclose(rows[:, 1:], image[:, GENERATORS:][:, : rows.shape[1] - 1], 1e-6, 1e-9)
        for xi in rng.uniform(-3, 3, (6, 5)).clip(-1, 1):
            z = (pair + half * xi[:3]).clip(low, high)
            xi[:3] = (z - pair) / half
            state = truth(z[None, :2], z[None, 2:], *(region.centre + region.generators @ xi[3:]), rng)[0]
            missed = state + HALF_WIDTH * rng.choice([-1, 1], 2) - rows[:, 0] - rows[:, 1:6] @ xi
            most = max(most, used(missed, np.hstack([rows[:, 6:], np.diag(errors)])))
    return most


@pytest.mark.parametrize("how", KINDS, ids=str)
@pytest.mark.parametrize("coarse", [False, True])
def test_a_polynomial_holds_every_step(how, coarse):
    # If it is coarse, what is left out is most of the error, and there are nested boxes.
    sizes = ModelSettings(trimmed=3, least=5, many_terms=3) if coarse else USUAL.model
    data = approximated(problem := stated(smooth), how, sizes=sizes)
    assert len(data.dynamics.polynomial.middles) >= 1 + 2 * coarse and how.whole != bool(len(data.dynamics.model.code))
    assert 0.5 < most_used(data, problem, lambda x, u, mass, arm, _: smooth(x, u, mass, arm)) <= 1


@pytest.mark.parametrize("whole", [False, True])
def test_a_polynomial_holds_under_a_signal_that_is_not_measured(whole):
    problem = stated(smooth, signals={"load": neurosee.Signal(0, 0.1, measured=False)})
    data = approximated(problem, Approximation(whole))
    assert data.dynamics.unknowns == 1 and data.dynamics.polynomial.unknowns == whole
    assert 0.5 < most_used(data, problem, lambda *given: smooth(*given[:-1], given[-1].choice([0, 0.1]))) <= 1


def test_a_model_with_a_kink_is_made_linear_in_its_parameters():
    data = approximated(problem := stated(kinked), Approximation())
    assert len(data.dynamics.channels.shares) and len(data.dynamics.model.code)
    assert 0.3 < most_used(data, problem, lambda x, u, mass, arm, _: kinked(x, u, mass, arm)) <= 1


def test_a_reading_beyond_the_limits_leads_to_no_surprise():
    data = approximated(stated(smooth), Approximation(whole=True))
    data = data._replace(terminal=data.terminal._replace(backup=_idle()))
    guard, x = neurosee.Guard(data._replace(policies=_no_policy())), np.array([[3.0, -4]])
    assert not guard.reset(x[0])
    for _ in range(3):
        x = smooth(x, guard.step(x[0], [0.0])[None], 1.3, 0.7)
        assert guard.status == neurosee.Status.UNPROVED


def _idle():
    return Tape.of(casadi.SX.sym("x", 2), casadi.SX.zeros(1))


def _no_policy():
    nothing = np.zeros(3, np.float32)
    return Policies.none(2, 1)._replace(sizes=np.array([2, 1]), weights=nothing, linear=nothing[:, None])


@pytest.mark.slow
def test_the_double_pendulum_has_a_proved_safe_start_as_it_is_stated():
    problem = neurosee.get_task(f"{ROOT}/examples/double_pendulum.py:task").problem
    start, rng = find_start(lowered(problem), blame=False), np.random.default_rng(0)
    x = rng.standard_normal((200, 6)) @ np.linalg.inv(start.root)
    x, region = x / (1 + start.depth(x))[:, None], problem.prior.region
    values, sides = np.where(rng.random((200, 3)) < 0.5, region.low, region.high), rng.choice([-1, 1], x.shape)
    for _ in range(400):
        sides = np.where(rng.random((200, 1)) < 0.05, -sides, sides)
        x = problem.prior.step.function(np.hstack([x, start.action(x), values])) + sides * problem.prior.half_width
        assert not problem.violated(x).any()
    assert start.proved
