"""The half-width that a model with parameters needs, to hold every step of a log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import casadi
import numpy as np
from scipy.optimize import least_squares

from neurosee.base.arrays import wrap
from neurosee.errors import InputError
from neurosee.fitting.half_widths import MARGIN, least_half_width
from neurosee.synthesis.minimax import closest_parameters
from neurosee.system.expression import Expression
from neurosee.system.half_width import HalfWidth
from neurosee.system.model import Model, beside
from neurosee.system.named_values import names_taken
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import TRIAL_ROWS
from neurosee.system.signal_states import traced
from neurosee.system.transitions import Transitions, evenly

_FIRST_PART = 0.7  # of each log: a fit to it alone is measured on the rest
_FITTED_ROWS, _STARTS, _FEWEST = 5000, 3, 10
_WORKING_ROWS, _WORST_ROWS, _EXCHANGES = 50_000, 300, 4  # of a longer log, the worst of the rest join, so many times
_ROUNDING = 1e-12  # of a state: an error that a problem allows for anyway
_LEAST_WEIGHT = 0.05  # of a shape's largest value: what is added to it, to weigh the errors by
_SIDES = np.reshape([1, -1], (2, 1, 1))
_Errors = Callable[[Transitions, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ParametricFit:
    prior: ParametricPrior  # with the ranges as they were given
    best: ParametricPrior  # with each at the value whose largest errors are least, and the signals as states
    held_out: list[np.ndarray]  # for each log, whether each step of its last part is held by a fit to the first parts


def fit_parametric(
    logs: Sequence[Transitions],
    given: ParametricPrior,
    angles: np.ndarray,
    seed: int,
    signals: Sequence[str] = (),
    checked: Sequence[Transitions] = (),
) -> ParametricFit:
    """A half-width of `given` that is a function keeps its shape. The logs' last states are the `signals`.

    The steps that are only `checked` have no say in the parameters, but the half-width holds them too.
    """
    data, ranges, shape = Transitions.join(*logs), given.model.ranges, given.width.shape
    if len(data) < (needed := _FEWEST + 3 * len(ranges)):
        raise InputError(f"{len(ranges)} parameters take {needed} transitions or more, and there are {len(data)}")
    some, n = data.thinned(TRIAL_ROWS), data.x.shape[1] - len(signals)
    model = _taking_signals(given, signals, some) if signals else given.model.given
    stated = ParametricPrior(model, ranges).over(some.x, some.u)
    unit = None if shape is None else HalfWidth(shape=shape.function).over(some.x[:, :n], some.u)
    probed = np.ones((1, n)) if unit is None else unit(some.x[:, :n], some.u)
    rounding = _ROUNDING * np.abs(data.successor[:, :n]).max(0) * (unit is not None)

    def errors(rows: Transitions, values: np.ndarray) -> np.ndarray:
        difference = rows.successor - stated.step.function(beside(rows.pairs, values))
        return np.where(angles, wrap(difference), difference)[:, :n]

    def weighed(rows: Transitions, values: np.ndarray) -> np.ndarray:
        if unit is None:
            return errors(rows, values)
        return errors(rows, values) / (unit(rows.x[:, :n], rows.u) / (probed.max(0) + 1e-300) + _LEAST_WEIGHT)

    def fitted(rows: Transitions, *further: Transitions) -> tuple[np.ndarray, HalfWidth]:
        values = _least_squares(weighed, rows.thinned(_FITTED_ROWS), stated.model.low, stated.model.high, seed)
        values = _least_largest_of_all(weighed, rows, values, stated.model.low, stated.model.high)
        rows = Transitions.join(rows, *further) if further else rows
        if not np.isfinite(left := errors(rows, values)).all():
            raise InputError("the model gives NaN or infinity on these transitions")
        shapes = None if unit is None else unit(rows.x[:, :n], rows.u)
        constant, factor = least_half_width((np.abs(left) - rounding).clip(0), shapes)
        return values, HalfWidth(MARGIN * constant, shape and shape.function, MARGIN * factor)

    def holds(rows: Transitions, values: np.ndarray, width: HalfWidth) -> np.ndarray:
        return (np.abs(errors(rows, values)) <= width(rows.x[:, :n], rows.u) + rounding).all(1)

    cuts = [int(np.ceil(_FIRST_PART * len(log))) for log in logs]
    first = fitted(Transitions.join(*(log[:cut] for log, cut in zip(logs, cuts, strict=True))))
    held = [holds(log[cut:], *first) for log, cut in zip(logs, cuts, strict=True)]
    values, width = fitted(data, *checked)
    points = {name: (value, value) for name, value in zip(ranges, values.tolist(), strict=True)}
    prior = ParametricPrior(given.model.given, ranges, width)
    prior.remarks = tuple(
        f"{name} fits best at an end of its range, {value:.4g}: the range may be wrong"
        for name, value, low, high in zip(ranges, values, prior.model.low, prior.model.high, strict=True)
        if min(value - low, high - value) < 1e-3 * (high - low)
    )
    if (kept := (width.constant > 0) & (probed.min(0) == 0)).any():
        prior.remarks += (
            f"its logs show errors where half_width(x, u) is zero, in the states {np.flatnonzero(kept).tolist()}",
        )
    width = width.changed(lambda half_width: half_width + rounding)
    if signals:
        z, u = casadi.SX.sym("z", data.x.shape[1]), casadi.SX.sym("u", data.u.shape[1])
        width = width.over(some.x[:, :n], some.u).padded(z, u, casadi.vertcat(z[:n], u))
    return ParametricFit(prior, ParametricPrior(model, points, width).over(some.x, some.u), held)


def _taking_signals(given: ParametricPrior, signals: Sequence[str], some: Transitions) -> Expression:
    """The model with the signals as its last states, which it keeps as they are."""
    ranges, n = given.model.ranges, some.x.shape[1] - len(signals)
    for name in signals:
        if name in ranges:
            raise InputError(f"{name!r} is both a signal and a parameter: a parameter never changes, so choose one")
        if not names_taken(given.model.function, 2, [name], by_keywords=True):
            raise InputError(f"no function takes the signal {name!r}: give the model an argument of that name")
    logged = {name: (column.min(), column.max()) for name, column in zip(signals, some.x[:, n:].T, strict=True)}
    step = Model(given.model.given, ranges | logged, "the model").over(some.x[:, :n], some.u, np.zeros(n))
    z, u, values = (casadi.SX.sym("z", size) for size in (some.x.shape[1], some.u.shape[1], len(ranges)))
    following = traced(step.function, "the model", casadi.vertcat(z[:n], u, values, z[n:]))
    integration = replace(step.integration, error=np.pad(step.error, (0, len(signals))))
    return Expression(casadi.vertcat(z, u, values), casadi.vertcat(following, z[n:]), list(ranges), integration)


def _least_squares(errors: _Errors, data: Transitions, low: np.ndarray, high: np.ndarray, seed: int) -> np.ndarray:
    """From a few starts. Each state is weighed by its own scatter, which is found on the way."""
    if not (high > low).any():
        return low
    floor = 1e-9 * np.abs(data.successor).max(0)[: errors(data[:1], low).shape[1]] + 1e-300

    def scaled(shares: np.ndarray, unit: np.ndarray | float) -> np.ndarray:
        return np.nan_to_num(errors(data, low + shares * (high - low)) / unit, nan=1e9).clip(-1e9, 1e9)

    def scatter(shares: np.ndarray) -> np.ndarray:
        return np.sqrt((scaled(shares, 1.0) ** 2).mean(0)) + floor

    found = []
    for shares in [np.full(len(low), 0.5), *np.random.default_rng(seed).uniform(0.1, 0.9, (_STARTS - 1, len(low)))]:
        for _ in range(2):
            unit = scatter(shares)
            shares = least_squares(lambda at, unit=unit: scaled(at, unit).ravel(), shares, bounds=(0, 1), max_nfev=40).x
        found.append(shares)
    return low + min(found, key=lambda shares: np.log(scatter(shares)).sum()) * (high - low)


def _least_largest_of_all(
    errors: _Errors, data: Transitions, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """As `_least_largest`, with the model run only a few times on the whole of a long log."""
    if len(data) <= _WORKING_ROWS:
        return _least_largest(errors, data, values, low, high)
    rows = evenly(len(data), _WORKING_ROWS)
    for exchange in range(_EXCHANGES):
        sizes = np.abs(errors(data, values))
        if exchange and (sizes.max(0) <= sizes[rows].max(0)).all():
            break
        rows = np.union1d(rows, np.argpartition(-sizes, _WORST_ROWS, 0)[:_WORST_ROWS])
        values = _least_largest(errors, data[rows], values, low, high)
    return values


def _least_largest(
    errors: _Errors, data: Transitions, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """From `values`: the least sum of the states' largest errors, each in its own size."""
    if not np.isfinite(here := errors(data, values)).all():
        return values
    unit = np.abs(here).max(0) + 1e-9 * np.abs(data.successor[:, : here.shape[1]]).max(0) + 1e-300
    return closest_parameters(lambda at, rows: _SIDES * errors(data[rows], at) / unit, values, low, high)
