"""What can be found wrong with a problem before the first real step."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.system.batched import Batched, failing
from neurosee.system.constrained import TRIAL_ROWS, Constrained
from neurosee.system.foreign import require_order
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parameters import array_name
from neurosee.system.problem import Problem
from neurosee.system.simulator_check import check_simulator
from neurosee.system.slope_checks import check_baseline_slope, check_constraint_slope
from neurosee.system.system import System

_RATES = (
    "the model seems to give a derivative, dx/dt, and not the next state: no state carries over into its own next "
    "value. Give it as neurosee.Ode(model, dt). If it is the next state, give a safe_start and backup that suit it."
)
_QUATERNION = (
    "the states {} seem to be a unit quaternion, whose norm no action can change. Keep only its vector part v as "
    "states, with limits that keep |v| under 1, and compute w = np.sqrt(np.maximum(1 - |v|², 0)) in the model."
)


@contextmanager
def blaming_the_form(system: System) -> Iterator[None]:
    """A derivative in place of the next state makes any safe start fail, as a quaternion does, so it is named first."""
    try:
        yield
    except InputError as error:
        if _looks_like_rates(system):
            raise type(error)(f"{_RATES} As it stands, {error}") from error
        if names := _quaternion(system):
            raise type(error)(f"{_QUATERNION.format(', '.join(names))} As it stands, {error}") from error
        raise


def _looks_like_rates(system: Constrained) -> bool:
    """The Jacobian's diagonal adds up to about n for a short step, and to at most 0 for most derivatives."""
    if isinstance(system.prior, ModelledPrior) and system.prior.model.ode is not None:
        return False
    x, u = np.split((system.pair_box[0] + system.pair_range / 2)[None], [system.n], 1)
    jacobian = system.prior.jacobian(x, u, 1e-5 * system.pair_range)[0]
    return bool(np.trace(jacobian[:, : system.n]) < 1e-3)


@np.errstate(all="ignore")
def _quaternion(system: System) -> tuple[str, ...]:
    """Four states side by side that move along the unit sphere, or along its tangent as Euler's method has it."""
    for part in (slice(first, first + 4) for first in range(system.physical.n - 3)):
        x, u = system.probe(32)
        x[:, part] /= np.linalg.norm(x[:, part], axis=1, keepdims=True)
        change = (system.prior.nominal(x, u) - x)[:, part]
        size, outward = np.linalg.norm(change, axis=1), np.abs((change * x[:, part]).sum(1))
        if 0 < np.median(size) < 0.5 and change.any(0).all() and (outward <= size * (0.6 * size + 1e-3)).all():
            return system.state_names[part]
    return ()


def check_functions(problem: Problem) -> None:
    _check_order(problem)
    problem._refuse_large_constraints()
    x, u = problem.probe(TRIAL_ROWS)
    n, rows = problem.n, len(x)
    low = called("the prior", lambda x, u: problem.prior.predict(x, u)[1], [(rows, n)], x, u)
    high = called("the prior", lambda x, u: problem.prior.predict(x, u)[2], [(rows, n)], x, u)
    if (low > high).any():
        raise InputError(f"the prior's low end is above its high end at x={show(x[(low > high).any(1).argmax()])}")
    if problem.constraint is not None:
        called("constraint", Batched(problem.constraint), [(rows,), (rows, None)], x)
        check_constraint_slope(problem)
    if problem.sensor is not None and callable(problem.sensor.reads):
        called("the sensor", Batched(problem.sensor.reads), [(rows,), (rows, None)], x)
    if problem.pair_function is not None:
        called("pair_constraint", problem.pair_function, [(rows,), (rows, None)], x, u)
    if problem.safe_start is not None:
        called("safe_start", Batched(problem.safe_start), [(rows,), (rows, 1)], x)
    elif problem.backup is not None:
        called("backup", Batched(problem.backup), [(rows, problem.m), *[(rows,)] * (problem.m == 1)], x)
    if problem.safe_start is None and problem.by_parameters and _looks_like_rates(problem):
        raise InputError(_RATES)
    check_baseline_slope(problem)
    check_simulator(problem)


def _check_order(problem: Problem) -> None:
    """Of the inputs of functions from other packages, against the names that the user has given."""
    states, actions = _given_names(problem.state_names, "x"), _given_names(problem.action_names, "u")
    if isinstance(prior := problem.prior, ModelledPrior):
        parameters = [*map(array_name, prior.model.ranges)]
        require_order(prior.model.function, prior.model.name, [states, actions], parameters)
    values = [*problem.named.in_constraint, *problem.scene]
    require_order(problem.arguments["constraint"], "the constraint", [states], values)
    for name, function in (("safe_start", problem.safe_start), ("backup", problem.backup)):
        require_order(function, name, [states], ())
    if problem.sensor is not None:
        require_order(problem.sensor.reads, "the sensor", [states], ())
    if problem.pair_function is not None:
        require_order(problem.pair_function.function, "pair_constraint", [states, actions], ())


def _given_names(labels: Sequence[str], letter: str) -> list[str]:
    """Without their units, and empty where they are the defaults."""
    defaults = [f"{letter}{index}" for index in range(len(labels))]
    return [""] * len(labels) if list(labels) == defaults else [re.sub(r"\s+[\[(].*", "", label) for label in labels]


def called(name: str, function: Callable, shapes: list[tuple[int | None, ...]], *inputs: np.ndarray) -> np.ndarray:
    """Call a user's function on a batch and on one row, and check what comes back."""
    copies = [array.copy() for array in inputs]
    with failing(f"{name} fails on a batch of shape {' and '.join(str(array.shape) for array in inputs)}"):
        result, alone = np.asarray(function(*copies)), np.asarray(function(*(array[:1].copy() for array in inputs)))
    if result.dtype.kind not in "fiu":
        raise InputError(f"{name} must return numbers, not {result.dtype}: a set is given by a margin, <= 0 inside it")
    if not any(_fits(result.shape, shape) for shape in shapes):
        wanted = " or ".join(str(("batch", *(side or "k" for side in shape[1:]))).replace("'", "") for shape in shapes)
        raise InputError(f"{name} must return shape {wanted}: it gave {result.shape} for a batch of {len(inputs[0])}")
    if not (finite := np.isfinite(result).reshape(len(result), -1).all(1)).all():
        raise InputError(f"{name} gives NaN or infinity at x={show(inputs[0][finite.argmin()])}")
    if not all(map(np.array_equal, inputs, copies)):
        raise InputError(f"{name} changes its arguments in place: copy them first")
    if alone.size != result[0].size or not np.allclose(alone.ravel(), np.ravel(result[0]), 1e-4, 1e-5 * np.ptp(result)):
        raise InputError(f"{name} gives another result for a row alone than in a batch: it must treat rows separately")
    return result.astype(float)


def _fits(shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    return len(shape) == len(wanted) and all(want in (None, side) for side, want in zip(shape, wanted, strict=True))
