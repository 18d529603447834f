"""Filters that the guard is timed beside. Each gets the same states and wanted actions, and gives microseconds."""

import time
from collections.abc import Callable

import casadi
import numpy as np

import neurosee

_HORIZON, _NEAR_REST, _SLACK_WEIGHT = 20, 0.05, 100


def timed(call: Callable[[np.ndarray], object], pairs: np.ndarray) -> np.ndarray:
    times = []
    for pair in pairs:
        began = time.thread_time()
        call(pair)
        times.append(1e6 * (time.thread_time() - began))
    return np.array(times)


def predictive(problem: neurosee.Problem, rest: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """A predictive safety filter on IPOPT, warm-started from its last solution and multipliers.

    It is given an easy job: the nominal model with no uncertainty, and soft constraints, the last a box about the rest.
    """
    n, m, unit = problem.n, problem.m, problem.state_range
    pair, slack = casadi.SX.sym("pair", n + m), casadi.SX.sym("slack")
    step = problem.prior.step.function.expression(casadi.vertcat(pair, problem.prior.values))
    step = casadi.Function("step", [pair], [step])
    stages = casadi.SX.sym("stages", m + n, _HORIZON)
    x, gaps, limits = pair[:n], [], []
    for stage in casadi.horzsplit(stages):
        gaps.append((step(casadi.vertcat(x, stage[:m])) - (x := stage[m:])) / unit)
        limits += [(x - problem.state_high) / unit, (problem.state_low - x) / unit]
        limits += [casadi.vec(problem.function("constraint").expression(x))] if problem.constraint else []
    limits += [(x - rest) / unit - _NEAR_REST, (rest - x) / unit - _NEAR_REST]
    gaps, limits = casadi.vertcat(*gaps), casadi.vertcat(*limits) - slack
    scale = casadi.diag(casadi.DM(1 / problem.action_range))
    change, effort = scale @ (stages[:m, 0] - pair[n:]), scale @ stages[:m, :]
    cost = casadi.sumsqr(change) + 1e-4 * casadi.sumsqr(effort) + _SLACK_WEIGHT * slack
    options = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-4, "tol": 1e-4}
    solver = casadi.nlpsol(
        "filter",
        "ipopt",
        {"x": casadi.vertcat(casadi.vec(stages), slack), "p": pair, "f": cost, "g": casadi.vertcat(gaps, limits)},
        {"ipopt": options | {"max_iter": 100}, "print_time": False},
    )
    free = np.full(n, np.inf)
    given = {
        "lbx": np.append(np.tile(np.append(problem.action_low, -free), _HORIZON), 0),
        "ubx": np.append(np.tile(np.append(problem.action_high, free), _HORIZON), np.inf),
        "lbg": np.repeat([0, -np.inf], [gaps.numel(), limits.numel()]),
        "ubg": 0,
        "x0": np.append(np.tile(np.append(np.zeros(m), rest), _HORIZON), 0),
    }
    given = {name: casadi.DM(value) for name, value in given.items()}

    def solve(pair: np.ndarray) -> None:
        found = solver(p=pair, **given)
        given.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])

    return timed(solve, pairs)
