"""What proofs do about parameters that stay wide: products with them, and a terminal set that moves with them."""

from dataclasses import replace

import numpy as np
import pytest

import neurosee
from neurosee.base.config import LearnedConfig
from neurosee.guard.kernel import Kernel
from neurosee.paper.recovery.solver import RecoverySolver
from neurosee.proof import checker
from neurosee.proof.approximation import Approximation
from neurosee.proof.estimator import estimator_of
from neurosee.proof.terminal.check import reach
from neurosee.synthesis.approximations import Approximations
from neurosee.synthesis.guard import by_tubes
from neurosee.synthesis.settings import USUAL
from neurosee.synthesis.terminal import descent
from neurosee.synthesis.terminal.finder import find_start
from neurosee.system.lowering import lowered
from tests.helpers import SENSED

HALF_WIDTH = np.array([1e-4, 1e-3])


def lift(x, u, thrust, drag):
    height, speed = x.T
    force = thrust * (1 + u[:, 0]) * np.cos(0.3 * height) - 1 - drag * thrust * speed
    return x + 0.1 * np.stack([speed + 0.05 * force, 5 * force], 1)


def stated(**changes):
    prior = neurosee.ParametricPrior(lift, {"thrust": (0.9, 1.1), "drag": (0, 0.3)}, HALF_WIDTH)
    keys = {"state_limits": [(-1, 1), (-2, 2)], "action_limits": [(-0.5, 0.5)], "initial": [(-0.01, 0.01)] * 2}
    return neurosee.Problem(prior=prior, sensor=neurosee.Sensor([0], 1e-3), **keys | changes)


def at(columns, own, xi):
    """The point of a set with products at which its first generators take the values `own`."""
    values = np.outer(own, np.append(1, xi)).ravel()
    return columns[:, 0] + columns[:, 1 : 1 + len(values)] @ values, np.abs(columns[:, 1 + len(values) :]).sum(1)


@pytest.mark.parametrize("clamped", [[], [1]])
@pytest.mark.parametrize("how", [None, Approximation(), Approximation(True, 1)], ids=str)
@pytest.mark.parametrize("by", ["kernel", "checker"])
def test_a_step_keeps_the_meaning_of_each_product(by, how, clamped):
    problem, rng = stated(clamped=clamped), np.random.default_rng(0)
    data, region = estimator_of(lowered(problem)), problem.prior.region
    others = Approximations(lowered(problem), data.dynamics, np.zeros(3), np.diag(1 / np.array(HALF_WIDTH)))
    data = data._replace(
        dynamics=data.dynamics if how is None else others.dynamics(how, products=True),
        policies=data.policies._replace(products=True),
    )
    used = 0
    for x, u in zip(*problem.probe(30), strict=True):
        sizes = np.append(1, np.tile([1, 0.2, 0.2], 5)) * 0.02
        before = np.column_stack([x * [0.7, 1 if clamped else 0.7], (sizes * rng.standard_normal((2, 16)))[:, 1:]])
        if by == "kernel":
            kernel = Kernel(data)
            kernel.estimate = before
            kernel.impose(u)
            kernel.observe(np.full(1, np.nan))
            after = kernel.estimate
        else:
            with np.errstate(invalid="ignore"):
                after = checker.stepped(data, np.vstack([before, u * np.eye(1, 16)]))
        for own in rng.choice([-1.0, 1.0, 0.0], (100, 5)):
            state, values = at(before, own, own[:2])[0], region.centre + region.generators @ own[:2]
            if abs(state[1]) <= 2:
                side, (middle, error) = rng.choice([-1, 1], 2), at(after, own, own[:2])
                truth = problem.clamp(lift(state[None], u[None], *values) + side * HALF_WIDTH)[0]
                used = max(used, (np.abs(truth - middle) / error).max())
    assert 0.7 < used <= 1


@pytest.mark.slow
def test_a_terminal_set_that_moves_holds_at_each_end_of_a_range(monkeypatch, tmp_path):
    checks, check = [], descent.checked
    monkeypatch.setitem(vars(USUAL.pieces), "better", np.inf)
    monkeypatch.setattr(descent, "checked", lambda *arguments: checks.append(arguments) or check(*arguments))
    run = neurosee.explore(stated(), None, tmp_path, log=([0.0, 0.0], [0.0]), **SENSED)
    start, loops, hint = checks[0]
    assert reach(start, loops, hint) <= 1 < reach(replace(start, shift=-start.shift), loops, hint)

    data, rng = run._guard_data, np.random.default_rng(0)
    assert np.abs(data.terminal.shift[0, 1:]).sum() > 0.01
    for thrust, drag, side in [(0.9, 0, -1), (1.1, 0, 1), (0.9, 0.3, 1), (1.1, 0.3, -1)]:
        walls, x, statuses = data.limits.wall_high.copy(), np.zeros((1, 2)), set()
        guard = neurosee.Guard(data._replace(limits=data.limits._replace(wall_high=walls)))
        assert guard.reset(x[0, :1])
        for step in range(200):
            u = guard.step(x[0, :1] + 1e-3 * rng.choice([-1, 1]), [0.5 * side])
            statuses.add(guard.status)
            if step == 12:
                guard.verify()
                walls[:] = -9  # from here on, the kept plan and then the backup must do
            x = lift(x, u[None], thrust, drag) + side * HALF_WIDTH
            assert not run.problem.violated(x)[0]
        assert max(statuses) == neurosee.Status.FELL_BACK


def test_a_set_that_moves_with_the_parameters_follows_a_slanted_region(monkeypatch):
    monkeypatch.setitem(vars(USUAL.pieces), "better", np.inf)
    problem = stated()
    start, slanted = (
        find_start(lowered(problem)),
        replace(problem.prior.region, generators=np.array([[0.1, 0.1], [0.15, -0.15]])),
    )
    narrowed = start.as_safe_start().replace(prior=problem.prior.within(slanted))
    data = by_tubes(RecoverySolver(narrowed, LearnedConfig(width=16), 0).zone, start)[0]
    corners = np.array([[1.0, 1, 1], [1, 1, -1]])
    values = slanted.centre + corners[:, 1:] @ data.dynamics.spans.T
    assert start.shift.any()
    assert np.allclose(corners @ data.terminal.shift.T, np.insert(values, 0, 1, 1) @ start.shift.T)
