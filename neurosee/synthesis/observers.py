"""Kalman observers about an equilibrium, each with an LQR on its estimate."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are

from neurosee.base.arrays import slopes
from neurosee.base.memo import remembered
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.terminal.offset_problem import ANCHOR
from neurosee.proof.terminal.terminal_set import Controller, Observer
from neurosee.synthesis.gains import Lqr, lasting_mode
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_ACTION_ERROR = 0.003  # of its room: what the parameters make of an action is first taken for an error of this size
_NEGLIGIBLE = 1e-7  # in units of the room: a smaller entry of a matrix is made zero, which the guard then skips


class Compensators:
    """One for each vector of log weights: the LQR's; then the errors' in the states, the actions and the readings.

    Under hard bounds no one Kalman gain is the best, so the errors' covariances are searched like the LQR's weights.
    """

    def __init__(self, system: System, equilibrium: Equilibrium) -> None:
        prior, readout = system.modelled, system.readout
        self.system, self.lqr = system, Lqr(system, equilibrium)
        self.size = 2 * (system.n + system.m) + readout.size
        self._unit, x, u = self.lqr.unit[: system.n], *(part[None] for part in equilibrium)
        self._reading, c = readout.function(x)[0], readout.function.jacobian(x)[0] * self._unit
        self._reading_unit = np.abs(np.nan_to_num(c, posinf=0, neginf=0)).sum(1) + readout.bound
        self._c = np.nan_to_num(c / self._reading_unit[:, None], posinf=0, neginf=0)
        self._measurement = np.maximum(readout.bound / self._reading_unit, 1e-6)
        self._process = (prior._bound(x, u) + prior.step.error + system.disturbance) / self._unit + 1e-5
        self._values, self._by_parameters = prior.values, np.zeros((system.n, 0))
        if prior.learns:
            at, steps = np.concatenate([*equilibrium, prior.values])[None], 1e-4 * (prior.model.high - prior.model.low)
            steps = np.concatenate([1e-6 * self.lqr.unit, steps + 1e-12])
            by_all = np.nan_to_num(slopes(prior.step.function, at, steps)[0], posinf=0, neginf=0)
            is_anchor = np.array([name.startswith(ANCHOR) for name in prior.model.ranges], bool)
            by_parameters = by_all[:, system.n + system.m :] * ~is_anchor
            matters = np.abs(by_parameters @ prior.region.generators).sum(1) > _NEGLIGIBLE * self._unit
            self._by_parameters = by_parameters * matters[:, None]

    def require_detectable(self) -> None:
        if (mode := lasting_mode(self.lqr.a.T, self._c.T, self.system)) is not None:
            raise NoFeasibleZoneError(f"{mode.words}, and no reading shows it: add a sensor for it")

    def weights(self, effort: float, trust: float) -> np.ndarray:
        """With this log weight on each action, and this one on each reading's error."""
        rest = [self.system.n + self.system.m, self.system.readout.size]
        return np.append(self.lqr.weights(effort), np.repeat([0, trust], rest))

    def compensator(self, weights: np.ndarray) -> Controller | None:
        system, lqr, unit = self.system, self.lqr, self._unit
        n, pair = system.n, system.n + system.m
        gain = lqr.gain(weights[:pair]) if system.backup is None else None
        if (gain is None and system.backup is None) or (correction := self._kalman(weights[pair:])) is None:
            return None
        observer = Observer(
            model=_cleaned(np.hstack([lqr.a, lqr.b])) * unit[:, None] / lqr.unit,
            sensing=self._c * self._reading_unit[:, None] / unit,
            gain=_cleaned(correction) * unit[:, None] / self._reading_unit,
            reading=self._reading,
        )
        scale = lqr.unit[n:, None] / unit
        return Controller(None if gain is None else _cleaned(gain / scale) * scale, observer)

    def shifted(self, weights: np.ndarray) -> Controller | None:
        """With the offsets at which the linear loop settles under each value of the parameters, if they have any."""
        compensator, n = self.compensator(weights), self.system.n
        if compensator is None or compensator.gain is None or not self._by_parameters.any():
            return compensator
        observer = compensator.observer
        assert observer is not None
        (a, b), sensed = np.split(observer.model, [n], 1), observer.gain @ observer.sensing
        # The error of the estimate settles first, and then the state.
        error = np.linalg.solve(np.eye(n) - (np.eye(n) - sensed) @ a, (sensed - np.eye(n)) @ self._by_parameters)
        feedback = b @ compensator.gain
        state = np.linalg.solve(np.eye(n) - a - feedback, feedback @ error + self._by_parameters)
        both = np.vstack([state, state + error])
        return replace(compensator, shift=np.column_stack([-both @ self._values, both]))

    @remembered
    def _kalman(self, weights: np.ndarray) -> np.ndarray | None:
        a, b, c = self.lqr.a, self.lqr.b, self._c
        states, actions, readings = np.split(np.exp(weights), np.cumsum(b.shape))
        process = np.diag(states * self._process**2) + (b * actions * _ACTION_ERROR**2) @ b.T
        measurement, size = np.diag(readings * self._measurement**2), np.trace(process)
        try:
            covariance = solve_discrete_are(a.T, c.T, (process + process.T) / (2 * size), measurement / size)
            return np.linalg.solve(c @ covariance @ c.T + measurement / size, c @ covariance).T
        except (np.linalg.LinAlgError, ValueError):
            return None


def _cleaned(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.abs(matrix) < _NEGLIGIBLE, 0, matrix)
