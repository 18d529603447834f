"""Format 1 kept its fingerprint as one array, which only a problem can divide among its arguments."""

import numpy as np

from neurosee.base.archive import Arrays, prefixed
from neurosee.storage.fingerprint import fingerprint_at
from neurosee.system.problem import Problem

_FLAT = "fingerprint"


def state_limits(arrays: Arrays) -> Arrays:
    """The part that needs no problem."""
    n, flat = arrays["probe_x"].shape[1], arrays[_FLAT]
    return prefixed("fingerprint.state_limits", {"0": flat[:n], "1": flat[n : 2 * n]})


def divided(arrays: Arrays, problem: Problem) -> Arrays:
    """With the fingerprint that `problem` has today, but for a part that matches nothing where it is not as it was."""
    x, u = arrays["probe_x"], arrays["probe_u"]
    if _FLAT not in arrays or (x.shape[1], u.shape[1]) != (problem.n, problem.m):
        return arrays
    today = fingerprint_at(problem, x, u)
    if changed := _came_later(problem) or _first_change(problem, x, u, arrays[_FLAT]):
        today[f"fingerprint.{changed}.other"] = np.empty(0)
    return {name: array for name, array in arrays.items() if name != _FLAT} | today


def _came_later(problem: Problem) -> str | None:
    """An argument that the format did not have, or the bound that it could not do without."""
    given = {
        "sensor": problem.sensor is not None,  # first, since it alone may change a column's meaning and no size
        "lipschitz": problem.lipschitz is None,
        "disturbance": problem.disturbance.any(),
        "operating_point": problem.operating_point is not None,
        "delay": problem.actuator.delay,
        "action_change": problem.actuator.change is not None,
        "pair_constraint": problem.pair_function is not None,
        "signals": problem.signals,
        "scene": problem.scene,
        "workspace": not np.array_equal(problem.limits, problem.workspace.T),
    }
    return next((name for name, so in given.items() if so), None)


def _first_change(problem: Problem, x: np.ndarray, u: np.ndarray, flat: np.ndarray) -> str | None:
    start = [name for name in ("safe_start", "backup") if getattr(problem, name)][:1]
    parts = {
        "state_limits": [problem.state_low, problem.state_high],
        "action_limits": [problem.action_low, problem.action_high],
        "lipschitz": [problem.weights],
        **{name: [getattr(problem, name)] for name in ("noise", "angles", "clamped")},
        "constraint": [problem.constraints(x)],
        "prior": problem.prior.signature(x, u),
        **{name: [problem.evaluate(name, x)] for name in start},
    }
    now = {name: np.concatenate([np.ravel(each) for each in part]).astype(float) for name, part in parts.items()}
    if sum(map(len, now.values())) != len(flat):
        return "constraint"  # whose number of entries is the likeliest to differ
    then = np.split(flat, np.cumsum([len(part) for part in now.values()])[:-1])
    tolerance = 1e-7 * problem.state_range.min()
    changed = (name for name, was in zip(now, then, strict=True) if not np.allclose(now[name], was, 1e-5, tolerance))
    return next(changed, None)
