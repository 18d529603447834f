"""The classical Runge-Kutta method, on numbers and on symbols."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from neurosee.errors import TooLargeError
from neurosee.system.function import Function

SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
MAX_STEP_OPERATIONS = 400_000


def runge_kutta(rates: Callable[[Any], Any], x: Any, dt: float, substeps: int) -> Any:
    h = dt / substeps
    for _ in range(substeps):
        first = rates(x)
        second = rates(x + h / 2 * first)
        third = rates(x + h / 2 * second)
        fourth = rates(x + h * third)
        x = x + h / 6 * (first + 2 * (second + third) + fourth)
    return x


def stepped(rates: Function, dt: float, n: int, substeps: int) -> Function:
    """One step, as a function of the same inputs. The first `n` are the states."""

    def plain(z: np.ndarray) -> np.ndarray:
        return runge_kutta(lambda x: rates(np.hstack([x, z[:, n:]])), z[:, :n], dt, substeps)

    def on_symbols(z: casadi.SX) -> casadi.SX:
        if not rates.untraced and (size := 4 * substeps * len(rates.tape.code)) > MAX_STEP_OPERATIONS:
            raise TooLargeError(
                f"a step may take {MAX_STEP_OPERATIONS:,} operations at most, and the ODE's {substeps} Runge-Kutta "
                f"substeps take {size:,}. Fewer will do with a wider half_width, or if the plant is run at a shorter dt"
            )
        return runge_kutta(lambda x: rates.expression(casadi.vertcat(x, z[n:])), z[:n], dt, substeps)

    return Function(plain, on_symbols, rates.probe, rates.variables, rates.row_wise, checked=False)
