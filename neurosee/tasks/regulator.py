"""A linear-quadratic regulator as the backup, and one of its ellipsoids as the safe start."""

import numpy as np
from scipy.linalg import solve_discrete_are

from neurosee.base.arrays import Model, slopes


class Regulator:
    """The LQR of `model` at the origin, with state weights 1 / limit². Every mode shrinks by `decay` or more."""

    def __init__(self, model: Model, limits: np.ndarray, action_weights: np.ndarray, decay: float = 1.0) -> None:
        n, m = len(limits), len(action_weights)
        jacobian = slopes(lambda z: model(z[:, :n], z[:, n:]), np.zeros((1, n + m)), np.full(n + m, 1e-6))[0]
        a, b, r = jacobian[:, :n] / decay, jacobian[:, n:] / decay, np.diag(action_weights)
        cost = solve_discrete_are(a, b, np.diag(1 / limits**2), r)
        self._gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a).T
        self._root = np.linalg.cholesky(cost / (limits**2 / np.diag(np.linalg.inv(cost))).min())

    def size(self, x: np.ndarray) -> np.ndarray:
        """1 on the largest ellipsoid inside the limits, and in proportion to it elsewhere."""
        return np.sqrt(((x @ self._root) ** 2).sum(1))

    def action(self, x: np.ndarray) -> np.ndarray:
        return -x @ self._gain
