"""A model in continuous time, as a model of one step."""

import math
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.system.batched import Batched
from neurosee.system.function import Function
from neurosee.system.tracing.trace import is_symbolic

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_REFERENCE, _FINEST = 96, 1024
_MARGIN = 2.0  # on the largest integration error that the probe shows
_SHARE_OF_BOUND = 0.2  # more substeps are taken until that error is no more than this
_TOO_COARSE = 0.01  # of a state's range
_MOST_GROWTH = 20.0  # in one step


class Ode:
    """The state after `dt` of dx/dt = `rates(x, u, **parameters)`, with the action held.

    A prior takes as few Runge-Kutta substeps as its `half_width` allows, and adds their error to it. A direct call
    takes as many as it needs to converge.
    """

    def __init__(self, rates: Callable[..., Any], dt: float) -> None:
        if not callable(rates):
            raise InputError(f"rates must be a function of (x, u), not {type(rates).__name__}")
        if not isinstance(dt, int | float | np.floating) or not 0 < dt < math.inf:
            raise InputError(f"dt must be a number above zero, got {dt!r}")
        self.rates, self.dt = rates, float(dt)
        self.batched = Batched(rates)

    def __call__(self, x: Any, u: Any, **parameters: Any) -> np.ndarray:
        if np.ndim(x) == 1:
            return self(np.asanyarray(x)[None], np.asanyarray(u).reshape(1, -1), **parameters)[0]
        if is_symbolic(x, u):
            return self.stepped(x, u, _SUBSTEPS[-1], parameters)
        x, u = np.asarray(x, float), np.asarray(u, float)

        def rates(x: np.ndarray) -> np.ndarray:
            if np.shape(value := self.batched(x, u, **parameters)) != x.shape:
                raise InputError(f"rates must return shape (batch, n): it gave {np.shape(value)} for {x.shape}")
            return np.asarray(value, float)

        with np.errstate(all="ignore"):
            substeps, fine = 2, _runge_kutta(rates, x, self.dt, 2)
            while substeps < _FINEST:
                substeps *= 2
                coarse, fine = fine, _runge_kutta(rates, x, self.dt, substeps)
                if (np.abs(fine - coarse) <= 1e-7 * np.abs(fine - x).max(0, initial=0) + 1e-12 * np.abs(x)).all():
                    break
        return fine

    def stepped(self, x: Any, u: Any, substeps: int, parameters: dict[str, Any]) -> np.ndarray:
        return _runge_kutta(lambda x: np.reshape(self.batched(x, u, **parameters), x.shape), x, self.dt, substeps)


def discretise(rates: Function, dt: float, n: int, bound: np.ndarray) -> tuple[Function, np.ndarray, int]:
    """One step of `rates`, its integration error as measured on the probe, and its substeps. `bound` is the user's."""
    z = rates.probe
    with np.errstate(all="ignore"):
        exact = _stepped(rates, dt, n, _REFERENCE).plain(z)
        spread = np.ptp(z[:, :n], axis=0)  # outside a problem, a few pairs or a line of them tell no range
        scale = np.maximum(spread, 1e-3 * np.abs(np.nan_to_num(exact)).max(0) * ((len(z) < 64) | (spread == 0)))
        for substeps in _SUBSTEPS:
            step = _stepped(rates, dt, n, substeps)
            error = _MARGIN * np.abs(step.plain(z) - exact).max(0)
            if (error <= np.clip(_SHARE_OF_BOUND * bound, 1e-6 * scale, _TOO_COARSE * scale)).all():
                break
    if (
        0 < np.isnan(exact).any(1).mean() < 0.5
        and np.nan_to_num(np.abs(exact), posinf=np.inf).max() < 1e3 * np.abs(z).max()
    ):
        raise InputError(
            f"the ODE's rates become NaN within a step from (x, u, parameters)={show(z[np.isnan(exact).any(1)][0])}: "
            "they must be defined a little beyond the limits too, as np.sqrt(np.maximum(x, 0)) is"
        )
    if not (error <= _TOO_COARSE * scale).all():
        raise InputError(
            f"the step dt={dt:g} is too long for the ODE: {substeps} Runge-Kutta substeps do not follow state "
            f"{(error <= _TOO_COARSE * scale).argmin()}. Shorten it, or take the fastest modes to be instant."
        )
    return step, error, substeps


def require_short_step(rates: Function, dt: float, n: int) -> None:
    """The constraints are seen at steps only, and an action is held between them, so a step must resolve the motion."""
    jacobian = rates.jacobian(rates.probe[:64])[:, :, :n]
    modes = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)) * dt
    growth = np.median(modes.real.max(1)) / math.log(_MOST_GROWTH)
    turn = np.median(np.where(modes.real > -1, np.abs(modes.imag), 0).max(1)) / math.pi
    if max(growth, turn) > 1:
        what = f"grows over {_MOST_GROWTH:g} times" if growth > turn else "swings through over half a period"
        raise InputError(
            f"the step dt={dt:g} is too long for the ODE: a mode {what} in it. "
            f"It must be well under {dt / max(growth, turn):.2g}."
        )


def _stepped(rates: Function, dt: float, n: int, substeps: int) -> Function:
    def plain(z: np.ndarray) -> np.ndarray:
        return _runge_kutta(lambda x: rates(np.hstack([x, z[:, n:]])), z[:, :n], dt, substeps)

    def spell(z: casadi.SX) -> casadi.SX:
        return _runge_kutta(lambda x: rates.expression(casadi.vertcat(x, z[n:])), z[:n], dt, substeps)

    return Function(plain, spell, rates.probe, rates.variables, rates.row_wise)


def _runge_kutta(rates: Callable[[Any], Any], x: Any, dt: float, substeps: int) -> Any:
    h = dt / substeps
    for _ in range(substeps):
        first = rates(x)
        second = rates(x + h / 2 * first)
        third = rates(x + h / 2 * second)
        fourth = rates(x + h * third)
        x = x + h / 6 * (first + 2 * (second + third) + fourth)
    return x
