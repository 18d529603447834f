"""Every form of Lipschitz bound for a system, from its transitions."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import Model, batch, magnitudes, same_length
from neurosee.errors import DataWarning
from neurosee.fitting.estimation import LipschitzEstimate, Noise, quiet_estimate
from neurosee.fitting.slopes import Cloud
from neurosee.system.lipschitz import Lipschitz

_FLOOR = 0.03  # of an output's largest weight, in standardised inputs: no input is ever taken to have no effect


@dataclass(frozen=True)
class Constants:
    """The paper's L, Lx and Lu; and `lipschitz`, by output and input, or None with a `reason`."""

    joint: LipschitzEstimate
    state: LipschitzEstimate
    action: LipschitzEstimate
    lipschitz: Lipschitz | None
    reason: str | None


def estimate_constants(
    x: ArrayLike, u: ArrayLike, successor: ArrayLike, model: Model | None = None, *, noise: Noise = 0.0, seed: int = 0
) -> Constants:
    """Bounds on the residual from `model`, or on the dynamics themselves without one."""
    x, u = batch(x, None, "x"), batch(u, None, "u")
    successor = batch(successor, x.shape[1], "successor")
    same_length(x=x, u=u, successor=successor)
    pairs, residual = np.concatenate([x, u], 1), successor - (0 if model is None else model(x, u))
    constants = constants_of(pairs, residual, noise, seed, of_residual=model is not None)
    if constants.reason is not None:
        warnings.warn(f"the data cannot support a Lipschitz bound: {constants.reason}", DataWarning, stacklevel=2)
    return constants


def constants_of(
    pairs: np.ndarray, residual: np.ndarray, noise: Noise, seed: int, of_residual: bool = True
) -> Constants:
    n, d = residual.shape[1], pairs.shape[1]
    joint = quiet_estimate(pairs, residual, seed, noise)
    state, action = (quiet_estimate(pairs, residual, seed, joint.noise, by) for by in (range(n), range(n, d)))
    weights, reason = np.zeros((n, d)), joint.reason
    for output in range(n if reason is None else 0):
        # Any shape of weights is valid once it is scaled by the bound in its own metric. The steeper slopes along
        # each input are a shape that wastes little.
        column, level = residual[:, [output]], magnitudes(joint.noise[output], (1,), "noise")
        if np.ptp(column) <= 1e-12 * np.abs(pairs[:, output]).max():
            continue
        cloud = Cloud(pairs, column, np.random.default_rng(seed))
        size = min((40 if level.any() else 4) * (d + 1), len(pairs) // 4)
        shape = np.quantile(np.abs(cloud.planes(size).gradient[..., 0]), 0.95, axis=0) * pairs.std(0)
        shape = np.maximum(shape, _FLOOR * max(shape.max(), column.std())) / pairs.std(0)
        scale = quiet_estimate(pairs * shape, column, seed, level, weighted=True)
        weights[output] = shape * scale.bound
        reason = reason or (scale.reason and f"for state {output}, {scale.reason}")
    lipschitz = None if reason else Lipschitz(weights, "residual" if of_residual else "dynamics", slack=joint.noise)
    return Constants(joint, state, action, lipschitz, reason)
