"""What can be found wrong with a problem before the first real step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np

from neurosee.base.arrays import show, slopes
from neurosee.errors import InputError
from neurosee.system.batched import Batched
from neurosee.system.modelled import ModelledPrior
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.sets import TransitionSets
from neurosee.uncertainty.start.sampling import TOLERANCE, depth_of, edge_of_safe_start, sample_safe_start
from neurosee.uncertainty.start.trials import worst_case

_SAMPLES = 4000
_TRIAL_STEPS = 600
_RATES = (
    "the model seems to give a derivative, dx/dt, and not the next state: no state carries over into its own next "
    "value. Give it as neurosee.Ode(model, dt). If it is the next state, give a safe_start and backup that suit it."
)


@contextmanager
def blaming_rates(problem: Problem) -> Iterator[None]:
    """A derivative in place of the next state makes any safe start fail, so it is named first."""
    try:
        yield
    except InputError as error:
        if _looks_like_rates(problem):
            raise InputError(_RATES) from error
        raise


def _looks_like_rates(problem: Problem) -> bool:
    """The Jacobian's diagonal adds up to about n for a short step, and to at most 0 for most derivatives."""
    if isinstance(problem.prior, ModelledPrior) and problem.prior.model.ode is not None:
        return False
    low, ranges = np.append(problem.state_low, problem.action_low), np.append(problem.state_range, problem.action_range)
    middle = (low + ranges / 2)[None]
    jacobian = problem.prior.jacobian(middle[:, : problem.n], middle[:, problem.n :], 1e-5 * ranges)[0]
    return bool(np.trace(jacobian[:, : problem.n]) < 1e-3)


def check_functions(problem: Problem) -> None:
    x, u = problem.probe(509)  # a prime, so that no mix-up of axes gives the right shape by chance
    n, rows = problem.n, len(x)
    low = _called("the prior", lambda x, u: problem.prior.predict(x, u)[1], [(rows, n)], x, u)
    high = _called("the prior", lambda x, u: problem.prior.predict(x, u)[2], [(rows, n)], x, u)
    if (low > high).any():
        raise InputError(f"the prior's low end is above its high end at x={show(x[(low > high).any(1).argmax()])}")
    if problem.constraint is not None:
        _called("constraint", Batched(problem.constraint), [(rows,), (rows, None)], x)
        _check_constraint_slope(problem, x)
    if problem.safe_start is not None:
        _called("safe_start", Batched(problem.safe_start), [(rows,), (rows, 1)], x)
    elif problem.backup is not None:
        _called("backup", Batched(problem.backup), [(rows, problem.m), *[(rows,)] * (problem.m == 1)], x)
    if problem.safe_start is None and problem.by_parameters and _looks_like_rates(problem):
        raise InputError(_RATES)
    _check_baseline_slope(problem, x, u)


def check_safe_start(problem: Problem) -> None:
    """The backup must keep the safe start invariant against the prior's boxes; or, `by_parameters`, be safe from it."""
    assert problem.backup is not None
    rng = np.random.default_rng(0)
    x = sample_safe_start(problem, _SAMPLES, rng)
    depth = -depth_of(problem, x).min()
    x = np.concatenate([x, edge_of_safe_start(problem, x, rng)])
    if (bad := problem.violated(x)).any():
        raise InputError(f"the safe start holds a state that breaks the constraint: x={show(x[bad.argmax()])}")
    (backup := Batched(problem.backup)).decide(x)
    u = _called("backup", backup, [(len(x), problem.m), *[(len(x),)] * bool(backup.row_wise)], x).reshape(len(x), -1)
    if (bad := (np.abs(problem.nearest_action(u) - u) > 1e-6 * problem.action_range).any(1)).any():
        where = "outside the action limits" if problem.actions is None else "not one of the actions"
        raise InputError(f"the backup gives u={show(u[bad.argmax()])} at x={show(x[bad.argmax()])}, which is {where}")
    if problem.by_parameters:
        worst = worst_case(problem, x, _TRIAL_STEPS, rng)[0]
        if worst.max() > 0:
            raise InputError(
                f"the backup is not safe from the safe start: from x={show(x[worst.argmax()])}, errors that the prior "
                "allows make it break a constraint. Change them, or leave both out, so that they are found."
            )
        return
    box = TransitionSets(problem, Transitions.empty(problem.n, problem.m)).predict(x, u)
    corners = product((0, 1), repeat=problem.n) if problem.n <= 6 else rng.integers(2, size=(64, *x.shape))
    for share in (*corners, 0.5, *rng.uniform(size=(8, *x.shape))):
        successor = problem.wrap(box.low + np.asarray(share) * (box.high - box.low))
        outside = np.where(problem.violated(successor), np.inf, depth_of(problem, successor))
        if outside.max() > TOLERANCE * depth:
            row = outside.argmax()
            raise InputError(
                f"the safe start is not invariant: from x={show(x[row])} the backup's u={show(u[row])} may lead to "
                f"{show(successor[row])}, outside it. Change it or the backup, or narrow the prior there."
            )


def _called(name: str, function: Callable, shapes: list[tuple[int | None, ...]], *inputs: np.ndarray) -> np.ndarray:
    """Call a user's function on a batch and on one row, and check what comes back."""
    copies = [array.copy() for array in inputs]
    try:
        result, alone = np.asarray(function(*copies)), np.asarray(function(*(array[:1].copy() for array in inputs)))
    except InputError:
        raise
    except Exception as error:
        given = " and ".join(str(array.shape) for array in inputs)
        raise InputError(f"{name} fails on a batch of shape {given}: {type(error).__name__}: {error}") from error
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


def _check_constraint_slope(problem: Problem, x: np.ndarray) -> None:
    if (weights := problem.constraint_slope) is None:
        return
    here = problem.constraints(x)
    if len(weights) not in (1, here.shape[1]):
        raise InputError(f"constraint_slope must have one row, or one for each of the {here.shape[1]} constraints")
    near = x + 0.01 * (np.roll(x, 1, 0) - x)
    excess = np.abs(problem.constraints(near) - here) - 1.000001 * np.sqrt((near - x) ** 2 @ weights.T**2)
    if excess.max() > 1e-9 * np.abs(here).max():
        raise InputError(f"constraint_slope is too small near x={show(x[excess.max(1).argmax()])}")


def _check_baseline_slope(problem: Problem, x: np.ndarray, u: np.ndarray) -> None:
    if (given := problem.baseline_slope) is None or problem.actions is not None:
        return
    n, ranges = problem.n, np.concatenate([problem.state_range, problem.action_range])
    measured = np.abs(slopes(lambda z: problem.baseline(z[:, :n], z[:, n:]), np.hstack([x, u]), 1e-4 * ranges)).max(0)
    excess = (measured - 1.001 * given) * ranges / problem.state_range[:, None]
    if excess.max() > 1e-3:
        at = tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))
        raise InputError(f"the prior's slope is too small: entry {at} is {given[at]:.6g}, under {measured[at]:.6g}")
