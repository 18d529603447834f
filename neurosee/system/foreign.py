"""Models from CasADi, SymPy and python-control, as Python functions of one row and of parameters by name.

Such a function may have three attributes. `parameter_names` lists what it takes. `tie(name, shape)` says how one range
would stand for several of its values. `names_in(sizes, parameters)` gives its own names for the states and actions.
"""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

import casadi
import numpy as np

from neurosee.errors import InputError
from neurosee.system.arguments import Inputs, Role, casadi_arguments, role_of, sympy_arguments
from neurosee.system.io_systems import IoSystem, is_from, labels_of, require_sizes
from neurosee.system.tracing.stand_ins import is_lambdified


def adapted(model: Any) -> Callable[..., Any]:
    """The model itself, if it is from none of these."""
    if isinstance(model, casadi.Function):
        return Inputs(tuple(casadi_arguments(model)), f"the CasADi function {model.name()}").around(model)
    if is_lambdified(model):  # a copy in another process has no source to read
        arguments = vars(model).setdefault("_arguments", vars(model).get("_arguments") or sympy_arguments(model))
        return Inputs(tuple(arguments), "the lambdified function").around(model) if arguments else model
    if is_from("control", "StateSpace", model) or is_from("scipy.signal", "StateSpace", model):
        return _linear(model)
    if is_from("control", "NonlinearIOSystem", model):
        return IoSystem(model)
    if is_from("control", "LTI", model):
        raise InputError(f"a {type(model).__name__} has no states to set limits on: give control.ss(A, B, C, D)")
    return model


def require_model(model: Any, name: str) -> None:
    if isinstance(model, casadi.SX | casadi.MX):
        raise InputError(f"{name} is a CasADi expression: give casadi.Function('f', [x, u, *parameters], [expression])")
    if type(model).__module__.partition(".")[0] == "sympy":
        raise InputError(
            f"{name} is a SymPy expression: give sympy.lambdify([states, actions, *parameters], expression)"
        )
    if not callable(function := adapted(model)):
        raise InputError(f"{name} must be a function of (x, u), not {type(model).__name__}")
    first = [each.name for each in arguments_of(function) or ()][:2]
    if [*map(role_of, first)] in ([Role.ACTION, Role.STATE], [Role.TIME, Role.STATE]):
        raise InputError(f"{name} takes ({', '.join(first)}), and must take the states and then the actions")


def require_one_step(model: Any, name: str) -> None:
    """python-control simulates a system with no time base as continuous in one place, and as discrete in another."""
    if time_base(model) == 0:
        raise InputError(f"{name} is in continuous time: give it as neurosee.Ode(system, dt)")
    if is_from("control", "InputOutputSystem", model) and model.dt is None:
        raise InputError(
            f"{name} has dt=None, so it may give rates or the next state: give it as neurosee.Ode(system, dt), or "
            "give the system its dt"
        )


def require_order(model: Any, name: str, stated: Sequence[Sequence[str]], parameters: Collection[str]) -> None:
    """A name that the model shares with the problem must be in the same place. `stated` has the names of each row."""
    names_in, theirs = getattr(adapted(model), "names_in", None), [each for row in stated for each in row]
    own = [] if names_in is None else names_in([len(row) for row in stated], parameters)
    for ours, other in zip(own, theirs, strict=False):
        # Numbered names may be counted from 0 in one and from 1 in the other, so they count only if both have them all.
        stem = ours.rstrip("0123456789]")
        alike = [{each for each in names if each.rstrip("0123456789]") == stem} for names in (own, theirs)]
        if ours and ours != other and ours in theirs and (stem == ours or alike[0] == alike[1]):
            raise InputError(
                f"{name} takes {ours} where the problem has {other or 'another value'}: give its inputs, "
                f"({', '.join(filter(None, own))}), the order of the problem's names"
            )


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter] | None:
    """None if it has no signature to read."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None


def time_base(model: Any) -> float | None:
    """A system's step: 0 in continuous time, NaN if it is discrete with no stated step, and None if it does not say."""
    if is_from("scipy.signal", "StateSpace", model) and model.dt is None:
        return 0.0
    if not (is_from("control", "InputOutputSystem", model) or is_from("scipy.signal", "StateSpace", model)):
        return None
    return None if model.dt is None else np.nan if model.dt is True else float(model.dt)


def _linear(system: Any) -> Callable[..., Any]:
    if np.imag(system.A).any() or np.imag(system.B).any():
        raise InputError("the system's A and B must be real: take the real and imaginary parts as states of their own")
    a, b = np.array(system.A, float), np.array(system.B, float)

    def call(x: np.ndarray, u: np.ndarray, A: Any = a, B: Any = b) -> Any:
        require_sizes(x, u, *b.shape)
        for name, matrix, own in (("A", A, a), ("B", B, b)):
            if np.shape(matrix) != own.shape:
                raise InputError(f"the range of {name} must have shape {(*own.shape, 2)}: a pair for each entry")
        return A @ x + B @ u

    vars(call)["names_in"] = labels_of(system)
    return call
