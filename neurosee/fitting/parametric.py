"""The half-width that a model with parameters needs, to hold every step of a log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, linprog

from neurosee.base.arrays import wrap
from neurosee.errors import InputError
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.transitions import Transitions

MARGIN = 1.1  # on the least half-width that holds the log
_FIRST_PART = 0.7  # of each log: a fit to it alone is measured on the rest
_FITTED_ROWS, _PROBED_ROWS, _STARTS, _FEWEST = 5000, 509, 3, 10
_WORST_ROWS, _TURNS = 300, 25
_Errors = Callable[[Transitions, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ParametricFit:
    prior: ParametricPrior  # with the ranges as they were given
    best: ParametricPrior  # with each at the value whose largest errors are least
    held_out: list[np.ndarray]  # for each log, whether each step of its last part is held by a fit to the first parts


def fit_parametric(
    logs: Sequence[Transitions],
    model: Callable[..., np.ndarray],
    ranges: Mapping[str, Sequence[float]],
    angles: np.ndarray,
    seed: int,
) -> ParametricFit:
    data = Transitions.join(*logs)
    if len(data) < (needed := _FEWEST + 3 * len(ranges)):
        raise InputError(f"{len(ranges)} parameters take {needed} transitions or more, and there are {len(data)}")
    some = data.thinned(_PROBED_ROWS)
    stated = ParametricPrior(model, ranges).over(some.x, some.u)

    def errors(rows: Transitions, values: np.ndarray) -> np.ndarray:
        difference = rows.successor - stated.step.function(beside(rows.pairs, values))
        return np.where(angles, wrap(difference), difference)

    def fitted(rows: Transitions) -> tuple[np.ndarray, np.ndarray]:
        values = _least_squares(errors, rows.thinned(_FITTED_ROWS), stated.model.low, stated.model.high, seed)
        values = _least_largest(errors, rows, values, stated.model.low, stated.model.high)
        if not np.isfinite(largest := np.abs(errors(rows, values)).max(0)).all():
            raise InputError("the model gives NaN or infinity on these transitions")
        return values, MARGIN * largest

    cuts = [int(np.ceil(_FIRST_PART * len(log))) for log in logs]
    values, half_width = fitted(Transitions.join(*(log[:cut] for log, cut in zip(logs, cuts, strict=True))))
    held = [(np.abs(errors(log[cut:], values)) <= half_width).all(1) for log, cut in zip(logs, cuts, strict=True)]
    values, half_width = fitted(data)
    points = {name: (value, value) for name, value in zip(ranges, values.tolist(), strict=True)}
    prior = ParametricPrior(model, ranges, half_width)
    prior.remarks = tuple(
        f"{name} fits best at an end of its range, {value:.4g}: the range may be wrong"
        for name, value, low, high in zip(ranges, values, prior.model.low, prior.model.high, strict=True)
        if min(value - low, high - value) < 1e-3 * (high - low)
    )
    return ParametricFit(prior, ParametricPrior(model, points, half_width).over(some.x, some.u), held)


def _least_squares(errors: _Errors, data: Transitions, low: np.ndarray, high: np.ndarray, seed: int) -> np.ndarray:
    """From a few starts. Each state is weighed by its own scatter, which is found on the way."""
    if not (high > low).any():
        return low
    floor = 1e-9 * np.abs(data.successor).max(0) + 1e-300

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


def _least_largest(
    errors: _Errors, data: Transitions, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """From `values`, by linear programs in turn: the least sum of the states' largest errors, each in its own size."""
    span, n, reach = high - low, data.x.shape[1], 0.2
    here = errors(data, values)
    if not np.isfinite(here).all():
        return values
    unit = np.abs(here).max(0) + 1e-9 * np.abs(data.successor).max(0) + 1e-300
    for _ in range(_TURNS * bool(span.any())):
        rows = np.unique(np.argsort(-np.abs(here), 0)[:_WORST_ROWS])
        moved = [errors(data[rows], values + 1e-6 * step) for step in np.diag(span)]
        slopes, offsets = (
            np.stack((moved - here[rows]) / unit / 1e-6, -1).reshape(-1, len(span)),
            (here[rows] / unit).ravel(),
        )
        sizes = np.tile(np.eye(n), (len(rows), 1))
        room = np.clip((np.stack([low, high], 1) - values[:, None]) / (span + 1e-300)[:, None], -reach, reach)
        solution = linprog(
            np.append(0 * span, np.ones(n)),
            np.nan_to_num(np.block([[slopes, -sizes], [-slopes, -sizes]]), posinf=0, neginf=0),
            np.append(-offsets, offsets),
            bounds=[*room, *[(0, None)] * n],
        )
        tried = values if solution.status else np.clip(values + span * solution.x[: len(span)], low, high)
        if np.abs((there := errors(data, tried)) / unit).max(0).sum() < np.abs(here / unit).max(0).sum():
            values, here = tried, there
        else:
            reach /= 3
    return values
