"""How far an `Ode`'s paths stray, as its probe shows it, with a margin. It is measured, and is no bound."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from neurosee.system.function import Function
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.integration.runge_kutta import runge_kutta

_LEAST_INSTANTS, _INSTANTS_EACH = 16, 4  # in a step, and for each of its substeps
_LINEAR_MARGIN, _LEAN_MARGIN, _REST_MARGIN = 1.25, 0.1, 2.0


@dataclass(frozen=True)
class Samples:
    """The paths from a probe."""

    states: np.ndarray  # (instants, paths, n), from the start of the step to its end
    jacobians: np.ndarray  # (paths, n, n), at their starts
    dt: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rates: Function, dt: float, n: int, substeps: int) -> "Samples":
        z, count = rates.probe, max(_LEAST_INSTANTS, _INSTANTS_EACH * substeps)
        states = [z[:, :n]]
        for _ in range(count):
            states.append(runge_kutta(lambda x: rates(np.hstack([x, z[:, n:]])), states[-1], dt / count, 1))
        jacobians, real = np.nan_to_num(rates.jacobian(z)[..., :n], posinf=0, neginf=0), np.isfinite(states).all((0, 2))
        return cls(np.array(states)[:, real], jacobians[real], dt)

    @property
    def ranges(self) -> np.ndarray:
        return np.ptp(self.states[0], axis=0)

    @property
    def displacements(self) -> np.ndarray:
        return self.states[-1] - self.states[0]

    @property
    def usual(self) -> np.ndarray:
        """The size of a displacement."""
        return np.abs(self.displacements).mean(0) + 1e-6 * self.ranges

    def bounds(self) -> PathBounds:
        """Those of the linear systems with these Jacobians, and a constant for what the paths themselves add."""
        shares = np.linspace(0, 1, len(self.states))[1:-1, None, None]
        inner, ends, arch = self.states[1:-1], self.states[[0, -1]], 4 * shares * (1 - shares)
        least, most, beyond = self._if_linear()
        lean = (least + most) / 2
        linear = _LINEAR_MARGIN * (most - lean) + _LEAN_MARGIN * np.abs(lean), _LINEAR_MARGIN * beyond
        bows = np.abs((inner - ends[0] - shares * self.displacements) / arch - self.displacements @ lean.T)
        overshoots = np.maximum(inner - ends.max(0), ends.min(0) - inner)
        bow, overshoot = (
            np.column_stack([part, _REST_MARGIN * (seen - np.abs(self.displacements) @ part.T).max((0, 1)).clip(0)])
            for part, seen in zip(linear, (bows, overshoots), strict=True)
        )
        return PathBounds(lean, bow, overshoot, bounded=False)

    @np.errstate(all="ignore")
    def _if_linear(self) -> np.ndarray:
        """The least and the most that such a system leans, and the most that it overshoots.

        It has moved by Γ(t) f at the time t, with Γ the integral of exp(A t). So Γ(t) Γ(dt)⁻¹ takes Δ to its path.
        """
        count, unit, n = len(self.states) - 1, self.ranges, self.states.shape[2]
        blocks = np.zeros((len(self.jacobians), 2 * n, 2 * n))
        blocks[:, :n, :n], blocks[:, :n, n:] = self.jacobians * unit / unit[:, None] * self.dt / count, np.eye(n)
        growth, first = np.split(expm(blocks)[:, :n], 2, 2)
        integrals = [first]
        for _ in range(count - 1):
            integrals.append(first + growth @ integrals[-1])
        real, found = np.isfinite(integrals[-1]).all((1, 2)), []
        inverse = np.linalg.pinv(integrals[-1][real])
        for share, integral in zip(np.arange(1, count) / count, integrals, strict=False):
            moved = integral[real] @ inverse
            lean = (moved - share * np.eye(n)) / (4 * share * (1 - share))
            found.append(np.max([-lean, lean, np.maximum(moved - np.eye(n), -moved).clip(0)], 1, initial=-np.inf))
        return np.max(found, 0) * [[[-1]], [[1]], [[1]]] * unit[:, None] / unit
