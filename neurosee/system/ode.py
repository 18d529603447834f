"""A model in continuous time, as a model of one step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from neurosee.base.arrays import is_number
from neurosee.base.pickling import Picklable
from neurosee.errors import InputError
from neurosee.system.batched import Batched
from neurosee.system.foreign import require_model, time_base
from neurosee.system.function import Function, inner_rates
from neurosee.system.integration.runge_kutta import SUBSTEPS, runge_kutta
from neurosee.system.tracing.symbols import is_symbolic
from neurosee.system.tracing.trace import expressions

_FINEST = 1024  # substeps
_MOST_GROWTH = 20.0  # in one step


class Ode(Picklable):
    """The state after `dt` of dx/dt = `rates(x, u, **parameters)`, with the action held.

    A prior takes as few Runge-Kutta substeps as its `half_width` allows, and adds their error to it. A direct call
    takes as many as it needs to converge. As a prior's model, it has the constraints proved between samples too.
    """

    def __init__(self, rates: Callable[..., Any], dt: float) -> None:
        require_model(rates, "rates")
        if time_base(rates) not in (None, 0):
            raise InputError(
                "this system is in discrete time, so it gives the next state: use it with no Ode around it"
            )
        if not is_number(dt) or not 0 < dt < math.inf:
            raise InputError(f"dt must be a number above zero, got {dt!r}")
        self.rates, self.dt = rates, float(dt)
        self.batched = Batched(rates)

    def __call__(self, x: Any, u: Any, **parameters: Any) -> np.ndarray:
        if np.ndim(x) == 1:
            return self(np.asanyarray(x)[None], np.asanyarray(u).reshape(1, -1), **parameters)[0]
        if is_symbolic(x, u):  # within a function of the user's, where no prior can add its error
            inner_rates.get([]).append(expressions(self.batched(x, u, **parameters)))
            return self.stepped(x, u, SUBSTEPS[-1], parameters)
        return self._converged(np.asarray(x, float), np.asarray(u, float), parameters)

    def _converged(self, x: np.ndarray, u: np.ndarray, parameters: dict[str, Any], strict: bool = True) -> np.ndarray:
        """The substeps are doubled until the result stays the same; and if `strict`, until the stages are smooth."""
        stages, chatter = list[np.ndarray](), np.zeros(x.shape)

        def rates(x: np.ndarray) -> np.ndarray:
            if np.shape(value := self.batched(x, u, **parameters)) != x.shape:
                raise InputError(f"rates must return shape (batch, n): it gave {np.shape(value)} for {x.shape}")
            stages.append(np.array(value, float))
            if len(stages) == 4:
                np.maximum(chatter, np.abs(stages[1] - stages[2]), out=chatter)
                del stages[:3]
                return stages.pop()
            return stages[-1]

        with np.errstate(all="ignore"):
            substeps, fine = 2, runge_kutta(rates, x, self.dt, 2)
            while substeps < _FINEST:
                substeps, coarse = 2 * substeps, fine
                chatter[:] = 0
                fine = runge_kutta(rates, x, self.dt, substeps)
                moved, floor = np.abs(fine - x).max(0, initial=0), 1e-12 * np.abs(x)
                # At a jump the stages can cancel, whatever their number. The two at a substep's middle then differ.
                smooth = not strict or (self.dt * chatter <= 0.01 * moved + floor).all()
                if smooth and (np.abs(fine - coarse) <= 1e-7 * moved + floor).all():
                    break
        return fine

    def stepped(self, x: Any, u: Any, substeps: int, parameters: dict[str, Any]) -> np.ndarray:
        return runge_kutta(lambda x: np.reshape(self.batched(x, u, **parameters), x.shape), x, self.dt, substeps)


def require_short_step(rates: Function, dt: float, n: int) -> None:
    """An action is held through a step, so a step must resolve the motion."""
    jacobian = rates.jacobian(rates.probe[:64])[:, :, :n]
    modes = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)) * dt
    growth = np.median(modes.real.max(1)) / math.log(_MOST_GROWTH)
    turn = np.median(np.where(modes.real > -1, np.abs(modes.imag), 0).max(1)) / math.pi
    if max(growth, turn) > 1:
        what = f"grows over {_MOST_GROWTH:g} times" if growth > turn else "swings through over half a period"
        raise InputError(
            f"the step dt={dt:g} is too long for the ODE: a mode {what} in it. "
            f"The plant must be run at a step well under {dt / max(growth, turn):.2g}."
        )
