"""Which problems an observer can be proved for.

With a sensor, proofs are about the true state. A reading's error does not move the plant, and only misleads a guard.
"""

import numpy as np

from neurosee.errors import InputError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.obstacles import unbounded_error
from neurosee.system.constrained import Constrained
from neurosee.system.sensor import Sensor
from neurosee.system.system import System


def through_sensor(system: System) -> System:
    """`system` with its `noise` stated as a sensor that reads every state, from wherever the plant may begin.

    Such readings are taken for states when violations are counted, so they are to keep the constraints too.
    """
    if system.sensor is not None:
        return system
    read = system.load_states.start  # the values of pair constraints are not read
    return system.replace(
        noise=np.zeros(system.n),
        sensor=Sensor(range(read), system.noise[:read]),
        initial=anywhere(system),
        before_actuator=system.physical,
        margin=np.append(system.noise[:read], error_bounds(system).lumped[read:]),
    )


def anywhere(system: Constrained) -> np.ndarray:
    """As `initial`. A state that is not read is still taken to be within its limits."""
    return np.tile([-np.inf, np.inf], (system.n, 1))


def hidden_states(system: Constrained) -> np.ndarray:
    """Those that one reading does not fix. It only decides whether to ask: with no `initial`, nothing is assumed."""
    slopes = np.nan_to_num(system.readout.function.jacobian(system.probe(16)[0]), posinf=0, neginf=0)
    slopes = slopes * system.state_range
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300
    unseen = np.eye(system.n) - np.linalg.pinv(slopes, 1e-9) @ slopes  # it projects on what changes no reading
    return np.median(np.diagonal(unseen, axis1=1, axis2=2), axis=0) > 1e-9


def lacks_initial(system: System) -> bool:
    """Whether a reset leaves states unknown, and the user has not said where they are."""
    return system.stated.initial is None and bool(hidden_states(system.stated).any())


def require_initial(system: System, centre: np.ndarray, more: str = "") -> None:
    """Ask for it, with one for a plant that rests at `centre`."""
    if not lacks_initial(system):
        return
    stated = system.stated
    hidden, at_rest = hidden_states(stated), centre[: system.own_n].round(9) + 0
    pairs = [f"({x:.6g}, {x:.6g})" if lost else "(-np.inf, np.inf)" for x, lost in zip(at_rest, hidden, strict=True)]
    raise InputError(
        f"one reading does not fix {', '.join(np.array(stated.state_names)[hidden])}, so a proof needs `initial`: a "
        "(low, high) pair for each state, within which the plant is at every reset. For a plant that is then at rest, "
        f"give the Problem initial=[{', '.join(pairs)}], and widen each pair by as much as you are unsure{more}"
    )


def can_observe(system: System) -> bool:
    """Whether its readings have an error that an observer could deal with."""
    return system.sensor is not None or bool(system.noise.any() and not obstacle_to_observer(through_sensor(system)))


def obstacle_to_observer(system: System) -> str | None:
    """Why nothing can be proved from this problem's readings, if so. It has a sensor."""
    prior = system.prior
    if not prior.is_one_model:
        return "it needs a ParametricPrior, or a NominalPrior with no known region"
    if system.lipschitz is not None:
        return "a Lipschitz bound is of no use without the states at which it was observed: leave it out"
    if system.safe_start is not None:
        return "your safe_start is for a backup that knows the state: give the backup alone, and `initial`"
    functions = prior.functions() | {"the sensor": system.readout.function}
    functions |= {f"the {name}": system.function(name) for name in ("constraint", "backup") if getattr(system, name)}
    for name, function in functions.items():
        if function.untraced:
            return f"{name} cannot be traced ({function.untraced})"
    return unbounded_error(system)
