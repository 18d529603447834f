"""Fit a calibrated prior, and a Lipschitz bound on its residual, to transitions."""

import importlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from neurosee.base.arrays import Model, batch, same_length, slopes, wrap
from neurosee.errors import DataWarning, InputError, unknown
from neurosee.fitting import calibration, wrong_readings
from neurosee.fitting.constants import Constants, constants_of
from neurosee.fitting.estimation import Noise
from neurosee.fitting.parametric import fit_parametric
from neurosee.fitting.sway import of_fitted, of_parametric
from neurosee.logs.jumps import IN_ARRAYS, jumps_in
from neurosee.logs.reader import following_on, require_few_enough
from neurosee.proof.transition_sets import residual_intervals
from neurosee.system.fitted import REGRESSIONS, FittedPrior, LinearPrior, features
from neurosee.system.given import NominalPrior
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.lowering import physical_system
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Prior
from neurosee.system.problem import Problem
from neurosee.system.signals import Signal, values_of
from neurosee.system.transitions import Transitions

_ANCHORS = 64
_REGRESSION_ROWS, _SLOPE_ROWS = 100_000, 20_000
_JOINING, _ROUNDS, _NEIGHBOURS = 2000, 3, 4  # of the steps that break a Lipschitz bound, so many join those it is from


@dataclass(frozen=True)
class Fit:
    prior: FittedPrior
    held_out: list[np.ndarray]  # for each log, whether each transition kept from fit and calibration is covered
    constants: Constants


def fit_prior(
    x: ArrayLike,
    u: ArrayLike,
    successor: ArrayLike,
    kind: str = "gp",
    *,
    coverage: float = 0.99,
    model: Model | None = None,
    slope: ArrayLike | None = None,
    angles: Sequence[int] = (),
    noise: Noise | None = None,
    seed: int = 0,
    ranges: Mapping[str, Sequence[float]] | None = None,
    half_width: Model | None = None,
    signals: Mapping[str, ArrayLike] | None = None,
) -> Prior:
    """A "gp" or "ensemble" prior from transitions in the order of time, with `.lipschitz` if they support a bound.

    It sits on top of `model`, whose derivatives `slope` bounds, or else of a linear fit. `angles` are in radians.
    `noise` bounds the error of an observed residual; by default it is estimated if the data show any.
    With `ranges` for the parameters of `model`, it is a `ParametricPrior` with the half-width that the data need: a
    constant, or for each state a multiple of `half_width(x, u)`. That model may take `signals`, a value for each row.
    """
    x, u = batch(x, None, "x"), batch(u, None, "u")
    successor = batch(successor, x.shape[1], "successor")
    same_length(x=x, u=u, successor=successor)
    if not set(angles) <= set(range(x.shape[1])):
        raise InputError(f"angles must list indices of states, 0 to {x.shape[1] - 1}, got {list(angles)}")
    mask = np.isin(np.arange(x.shape[1]), angles)
    data = Transitions(x, u, np.where(mask, x + wrap(successor - x), successor))
    require_few_enough(len(data))
    periods = 2 * np.pi * mask
    follows = following_on(data, periods)
    if ranges is not None or kind == "parametric":
        if ranges is None or model is None or kind == "ensemble" or slope is not None or noise is not None:
            raise InputError("a parametric prior takes a model and its ranges, and no other kind, slope or noise")
        if half_width is not None and not callable(half_width):
            raise InputError("half_width must be a function of (x, u) here: the data give its size")
        given, names = ParametricPrior(model, ranges, half_width or 0.0), list(signals or {})
        values = values_of(dict.fromkeys(names, Signal(0, 1)), signals, len(x))
        whole = Transitions(np.hstack([x, values]), u, np.hstack([data.successor, values]))
        turning = np.pad(mask, (0, len(names)))
        fit = partial(fit_parametric, given=given, angles=turning, seed=seed, signals=names)
        found, (wrong,) = wrong_readings.fitted_to_states(fit, [whole], [follows], turning, len(names))
        rows = np.flatnonzero(~wrong_readings.spoiled_by(wrong))
        jumps = jumps_in(data[rows], following_on(data[rows], periods), periods, 0, lambda step: f"x[{rows[step]}]")
        aside = wrong_readings.in_words([f"x[{step + 1}]" for step in np.flatnonzero(wrong)])
        return _warned(found.prior, aside + of_parametric(found, fit, [whole[rows]], [jumps], IN_ARRAYS))
    if half_width is not None or signals:
        raise InputError("half_width and signals are for a parametric prior: give a model and its ranges")
    jumps = jumps_in(data, follows, periods, 0, lambda step: f"x[{step}]")
    base = None if model is None else NominalPrior(model, 0.0, slope=slope)
    return _warned(fit_logs([data], kind, coverage, base, mask, noise, seed).prior, of_fitted(jumps, IN_ARRAYS))


def _warned(prior: Prior, sway: list[str]) -> Prior:
    for message in sway:
        prior.remarks += (message,)
        warnings.warn(message, DataWarning, stacklevel=3)
    return prior


def fit_transitions(data: Transitions, problem: Problem, kind: str, coverage: float, seed: int) -> Prior:
    """A prior on top of the problem's nominal model. A reading at a stop hides the dynamics, and is left out."""
    data = data[np.isfinite(residual_intervals(physical_system(problem), data)).all((1, 2))]
    data = Transitions(data.x, data.u, problem.wrap(data.successor, problem.prior.nominal(data.x, data.u)))
    turning = problem.angles & np.isclose(problem.state_range, 2 * np.pi)
    return fit_logs(
        [data], kind, coverage, problem.prior, turning, "estimate" if problem.noise.any() else None, seed
    ).prior


def linear_model(data: Transitions, angles: np.ndarray) -> LinearPrior:
    z, change = features(data.x, data.u, angles), data.successor - data.x
    spread = _spread(z)
    matrix = np.linalg.lstsq((z - z.mean(0)) / spread, change - change.mean(0))[0] / spread[:, None]
    return LinearPrior(angles, matrix, change.mean(0) - z.mean(0) @ matrix)


def fit_logs(
    logs: Sequence[Transitions],
    kind: str,
    coverage: float,
    base: Prior | None,
    angles: np.ndarray,
    noise: Noise | None,
    seed: int,
) -> Fit:
    if kind not in REGRESSIONS:
        raise unknown("kind of prior", kind, REGRESSIONS)
    rng, data = np.random.default_rng(seed), Transitions.join(*logs)
    roles = [calibration.split(len(log), rng) for log in logs]
    training, tuning = (data[np.concatenate(roles) == role] for role in (calibration.FIT, calibration.CALIBRATE))
    calibration.require_enough(len(tuning), len(data), coverage)
    training = training.thinned(_REGRESSION_ROWS)
    base = base or linear_model(training, angles)

    def residual(rows: Transitions) -> np.ndarray:
        difference = rows.successor - base.nominal(rows.x, rows.u)
        if not np.isfinite(difference).all():
            raise InputError("the nominal model gives NaN or infinity on these transitions")
        return np.where(angles, wrap(difference), difference)

    prior = _regress(kind, base, training, residual(training), angles, coverage, rng)
    mean, deviation, widening = prior.regress(tuning.x, tuning.u)
    scores = ((np.abs(residual(tuning) - mean) - widening) / deviation).max(1)
    prior.frame["factor"] = np.array(max(calibration.conformal_factor(scores, coverage), 1.0))
    pairs, errors = np.concatenate([np.where(angles, wrap(data.x), data.x), data.u], 1), residual(data)
    rounding = 1e-11 * np.abs(data.successor).max(0)
    constants = _constants(pairs, np.where(np.abs(errors).max(0) > rounding, errors, 0), rounding, noise, rng, seed)
    if constants.reason is not None:
        prior.remarks = (f"the data cannot support a Lipschitz bound: {constants.reason}",)
        warnings.warn(prior.remarks[0], DataWarning, stacklevel=3)
    prior.lipschitz = constants.lipschitz
    tests = [log[role == calibration.TEST] for log, role in zip(logs, roles, strict=True)]
    return Fit(prior, [calibration.covered(prior, rows) for rows in tests], constants)


def _constants(
    pairs: np.ndarray,
    errors: np.ndarray,
    rounding: np.ndarray,
    noise: Noise | None,
    rng: np.random.Generator,
    seed: int,
) -> Constants:
    """From some of the steps. The rest are held to the bound, and those that break it join them."""
    rows = np.sort(rng.permutation(len(pairs))[:_SLOPE_ROWS])
    for _ in range(_ROUNDS):
        constants = constants_of(pairs[rows], errors[rows], 0.0 if noise is None else noise, seed)
        if noise is None and constants.lipschitz is None:
            constants = constants_of(pairs[rows], errors[rows], "estimate", seed)
        if (bound := constants.lipschitz) is None or len(pairs) <= _SLOPE_ROWS:
            return constants
        excess = _beyond(bound, pairs, errors, rows) - rounding
        if not len(broken := np.flatnonzero((excess > 0).any(1))):
            return constants
        worst = np.argsort(-(excess[broken] / (np.ptp(errors, axis=0) + 1e-300)).max(1))
        rows = np.union1d(rows, broken[worst[:_JOINING]])
    if not (noise is None or isinstance(noise, str)):
        return replace(constants, lipschitz=None, reason=f"{len(broken)} steps break the bound that the others give")
    assert bound is not None
    slack = np.asarray(bound.slack) + excess.max(0).clip(0) / 2  # the noise was estimated, and is that much larger
    joint = replace(constants.joint, noise=slack)
    return replace(constants, joint=joint, lipschitz=replace(bound, slack=slack))


def _beyond(bound: Lipschitz, pairs: np.ndarray, errors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How much further each error lies from those of its nearest among `rows` than the bound allows."""
    excess = np.empty_like(errors)
    for output, weights in enumerate(np.asarray(bound.weights)):
        column = errors[:, output]
        if not weights.any():
            excess[:, output] = np.abs(column - column[rows[0]])
            continue
        apart, nearest = KDTree(pairs[rows] * weights).query(pairs * weights, _NEIGHBOURS)
        excess[:, output] = (np.abs(column[rows[nearest]] - column[:, None]) - apart).max(1)
    return excess - 2 * np.asarray(bound.slack)


def _regress(
    kind: str,
    base: Prior,
    data: Transitions,
    residual: np.ndarray,
    angles: np.ndarray,
    coverage: float,
    rng: np.random.Generator,
) -> FittedPrior:
    z = features(data.x, data.u, angles)
    frame = {"angles": angles, "middle": z.mean(0), "spread": _spread(z), "level": residual.mean(0)}
    frame["scale"] = np.maximum(residual.std(0), 1e-9 * _spread(data.x))
    z, y = (z - frame["middle"]) / frame["spread"], (residual - frame["level"]) / frame["scale"]
    model = importlib.import_module(f"neurosee.fitting.{kind}").fit_regression(z, y, int(rng.integers(2**31)))
    if not all(np.isfinite(array).all() for array in model.values()):
        raise InputError(f"fitting the {kind} gave NaN")
    some = z[rng.permutation(len(z))[:2000]]
    anchors, mesh = calibration.farthest_points(some, _ANCHORS)
    # Beyond the data, the truth and the regression may part at twice the steepest slope seen along each input.
    steepest = np.abs(slopes(lambda z: REGRESSIONS[kind](model, z)[0], some, np.full(z.shape[1], 0.05))).max(0).T
    frame |= {"low": z.min(0), "high": z.max(0), "anchors": anchors, "mesh": np.array(mesh)}
    frame["growth"] = 2 * np.maximum(steepest, np.where(np.ptp(z, axis=0) > 0, 0.05, 1.0)[:, None])
    return FittedPrior(base, kind, model, frame, coverage)


def _spread(values: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)
