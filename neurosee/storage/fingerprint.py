"""Numbers that change when a problem does, so that a zone is never opened with another problem's functions."""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.errors import DataWarning, InputError, StorageError
from neurosee.proof.error_bounds import slack_of
from neurosee.storage.traces import Likeness, compared, saved_traces
from neurosee.system.prior import Prior
from neurosee.system.problem import Problem
from neurosee.system.safe_start import sample_safe_start

_PAIRS, _FROM_TERMINAL_SET = 192, 64
_LABELS = ("state_names", "action_names")  # the zone does not depend on these, so a change is only warned of
_Print = Callable[[Problem, np.ndarray, np.ndarray], list]


def _attributes(*names: str) -> _Print:
    return lambda problem, x, u: [getattr(problem, name) for name in names]


def _function(name: str) -> _Print:
    return lambda problem, x, u: [getattr(problem, name) and problem.function(name).plain(x.copy())]


def _text(name: str) -> _Print:
    return lambda problem, x, u: [list(json.dumps(getattr(problem, name)).encode())]


def _prior(prior: Prior | None, x: np.ndarray, u: np.ndarray) -> list:
    return [None] if prior is None else [prior.slope, prior.coverage, *prior.signature(x, u)]


def _lipschitz(problem: Problem, x: np.ndarray, u: np.ndarray) -> list:
    if (bound := problem.lipschitz) is None:
        return [None]
    baseline = _prior(problem.residual_of if bound.baseline else None, x, u)
    return [
        problem.weights,
        slack_of(problem),
        [bound.of == "dynamics", bound.joint, bound.state, bound.action],
        *baseline,
    ]


def _sensor(problem: Problem, x: np.ndarray, u: np.ndarray) -> list:
    if problem.sensor is None:
        return [None]
    readout = problem.readout
    return [readout.function.plain(x.copy()), readout.noise, readout.sigma, readout.deviations * readout.sigma]


def _signals(problem: Problem, x: np.ndarray, u: np.ndarray) -> list:
    return [[each.low, each.high, each._step, each.measured, *name.encode()] for name, each in problem.signals.items()]


_PRINTS: dict[str, _Print] = {
    "state_limits": _attributes("state_low", "state_high"),
    "action_limits": _attributes("action_low", "action_high"),
    **{name: _attributes(name) for name in ("actions", "angles", "clamped", "noise", "disturbance")},
    **{name: _attributes(name) for name in ("operating_point", "constraint_slope")},
    **{name: _function(name) for name in ("constraint", "safe_start", "backup")},
    "prior": lambda problem, x, u: _prior(problem.prior, x, u),
    "lipschitz": _lipschitz,
    "delay": lambda problem, x, u: [problem.actuator.delay or None],
    "action_change": lambda problem, x, u: [problem.actuator.change],
    "pair_constraint": lambda problem, x, u: [problem.pair_function and problem.pair_constraints(x, u)],
    "sensor": _sensor,
    "initial": _attributes("initial"),
    "signals": _signals,
    "scene": lambda problem, x, u: [*problem.scene.values(), list(",".join(problem.scene).encode()) or None],
    "workspace": lambda problem, x, u: [
        None if np.array_equal(problem.limits, problem.workspace.T) else problem.limits
    ],
    **{name: _text(name) for name in _LABELS},
}


def fingerprint(problem: Problem) -> Arrays:
    """For a checkpoint: arrays for each argument, the pairs that its functions were given, and their traces."""
    x, u = problem.probe(_PAIRS)
    if problem.safe_start is not None:
        with suppress(InputError):  # a solver that needs no safe start takes an empty one
            x[:_FROM_TERMINAL_SET] = sample_safe_start(problem, _FROM_TERMINAL_SET, np.random.default_rng(0))
    return fingerprint_at(problem, x, u) | prefixed("trace", saved_traces(problem))


def fingerprint_at(problem: Problem, x: np.ndarray, u: np.ndarray) -> Arrays:
    """Without the traces."""
    arrays = {"probe_x": x, "probe_u": u}
    for name in _PRINTS:
        arrays |= prefixed(f"fingerprint.{name}", _parts(problem, name, x, u))
    return arrays


def fingerprint_in(arrays: Arrays) -> Arrays:
    """The part of a checkpoint's arrays that is one."""
    return {name: each for name, each in arrays.items() if name.startswith(("probe_", "fingerprint.", "trace."))}


def _parts(problem: Problem, name: str, x: np.ndarray, u: np.ndarray) -> Arrays:
    parts = enumerate(_PRINTS[name](problem, x, u))
    return {str(index): np.array(part, float) for index, part in parts if part is not None}


def in_saved_workspace(problem: Problem, arrays: Arrays) -> Problem:
    """Where neurosee chose the workspace, the one that the run was made in."""
    ends = [arrays[f"fingerprint.state_limits.{end}"] for end in range(2)]
    if problem.workspace_is_found:
        with suppress(InputError):  # it is not of this problem, which is then refused for that
            return problem.replace(workspace=np.column_stack(ends))
    return problem


def require_same(problem: Problem, arrays: Arrays, folder: Path) -> None:
    """Raise a StorageError that names an argument which is not what it was when `arrays` were saved.

    An `initial` may be stated where none was: only a guard's resets depend on it, and those are proved as they come.
    """
    if problem.sensor is not None and not section("fingerprint.initial", arrays):
        arrays = arrays | prefixed(
            "fingerprint.initial", _parts(problem, "initial", arrays["probe_x"], arrays["probe_u"])
        )
    if what := change_in(problem, arrays):
        raise StorageError(
            f"the run in {folder} was made for another problem: there is a change in its {what}. "
            "Restore that, or resume the run to learn a zone for the new problem."
        )
    for name in _LABELS:
        if _differs(problem, name, arrays):
            warnings.warn(f"the run in {folder} was made with other {name}: is their order the same?", DataWarning, 3)


def change_in(problem: Problem, arrays: Arrays) -> str | None:
    """What a zone depends on and has changed, if anything."""
    if not has_same_sizes(problem, arrays):
        return "number of states or actions"
    if name := next((name for name in _PRINTS if name not in _LABELS and _differs(problem, name, arrays)), None):
        return f"`{name}`" + " or `workspace`" * (name == "state_limits" and _differs(problem, "workspace", arrays))
    traces = compared(problem, saved) if (saved := section("trace", arrays)) else {}
    return next((f"`{name.partition('.')[0]}`" for name, each in traces.items() if each is Likeness.CHANGED), None)


def has_other(problem: Problem, arrays: Arrays, *names: str) -> bool:
    """Whether any of these arguments has changed. With no fingerprint, none has."""
    if "probe_x" not in arrays or not has_same_sizes(problem, arrays):
        return False
    return any(_differs(problem, name, arrays) for name in names)


def has_same_sizes(problem: Problem, arrays: Arrays) -> bool:
    return (arrays["probe_x"].shape[1], arrays["probe_u"].shape[1]) == (problem.n, problem.m)


def has_same_traces(problem: Problem, arrays: Arrays) -> bool:
    """If not, the run's proofs may not be of this problem."""
    saved = section("trace", arrays)
    return bool(saved) and all(each is Likeness.SAME for each in compared(problem, saved).values())


def _differs(problem: Problem, name: str, arrays: Arrays) -> bool:
    x, u = arrays["probe_x"], arrays["probe_u"]
    now, then = _parts(problem, name, x, u), section(f"fingerprint.{name}", arrays)
    return now.keys() != then.keys() or not all(alike(now[key], then[key], len(x)) for key in now)


def alike(now: np.ndarray, then: np.ndarray, rows: int) -> bool:
    """A function's outputs may differ by another machine's rounding, even in single precision. Numbers may not."""
    if now.shape != then.shape:
        return False
    finite = np.where(np.isfinite(then), then, 0)
    spread = np.ptp(finite, axis=0) if then.shape[:1] == (rows,) else 0
    return bool(np.isclose(now, then, 1e-9, 2e-6 * spread, equal_nan=True).all())
