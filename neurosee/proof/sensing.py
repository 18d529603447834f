"""Which problems an observer can be proved for.

With a sensor, proofs are about the true state. A reading's error does not move the plant, and only misleads a guard.
"""

import numpy as np

from neurosee.errors import InputError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.obstacles import unbounded_error
from neurosee.system.given import NominalPrior
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.sensor import Sensor


def through_sensor(problem: Problem) -> Problem:
    """`problem` with its `noise` stated as a sensor that reads every state, from wherever the plant may begin.

    Such readings are taken for states when violations are counted, so they are to keep the constraints too.
    """
    if problem.sensor is not None:
        return problem
    outer = problem.outer
    read = min(outer.n + outer.actuator.kept * outer.m, problem.n)  # the values of pair constraints are not read
    sensor = Sensor(range(read), problem.noise[:read])
    changed = problem.replace(prior=problem.prior, noise=0, sensor=sensor, initial=anywhere(problem))
    changed._outer, changed._margin = outer, problem.noise.copy()
    if read < problem.n:
        changed._margin[read:] = error_bounds(problem).lumped[read:]
    return changed


def anywhere(problem: Problem) -> np.ndarray:
    """As `initial`. A state that is not read is still taken to be within its limits."""
    return np.tile([-np.inf, np.inf], (problem.n, 1))


def hidden_states(problem: Problem) -> np.ndarray:
    """Those that one reading does not fix. It only decides whether to ask: with no `initial`, nothing is assumed."""
    if problem.sensor is None:
        return np.zeros(problem.n, bool)
    slopes = np.nan_to_num(problem.readout.function.jacobian(problem.probe(16)[0]), posinf=0, neginf=0)
    slopes = slopes * problem.state_range
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300
    unseen = np.eye(problem.n) - np.linalg.pinv(slopes, 1e-9) @ slopes  # it projects on what changes no reading
    return np.median(np.diagonal(unseen, axis1=1, axis2=2), axis=0) > 1e-9


def lacks_initial(problem: Problem) -> bool:
    """Whether a reset leaves states unknown, and the user has not said where they are."""
    return problem.stated.initial is None and bool(hidden_states(problem.stated).any())


def require_initial(problem: Problem, centre: np.ndarray, more: str = "") -> None:
    """Ask for it, with one for a plant that rests at `centre`."""
    if not lacks_initial(problem):
        return
    stated = problem.stated
    hidden, at_rest = hidden_states(stated), centre[: stated.n].round(9) + 0
    pairs = [f"({x:.6g}, {x:.6g})" if lost else "(-np.inf, np.inf)" for x, lost in zip(at_rest, hidden, strict=True)]
    raise InputError(
        f"one reading does not fix {', '.join(np.array(stated.state_names)[hidden])}, so a proof needs `initial`: a "
        "(low, high) pair for each state, within which the plant is at every reset. For a plant that is then at rest, "
        f"give the Problem initial=[{', '.join(pairs)}], and widen each pair by as much as you are unsure{more}"
    )


def can_observe(problem: Problem) -> bool:
    """Whether its readings have an error that an observer could deal with."""
    return problem.sensor is not None or bool(problem.noise.any() and not obstacle_to_observer(through_sensor(problem)))


def obstacle_to_observer(problem: Problem) -> str | None:
    """Why nothing can be proved from this problem's readings, if so. It has a sensor."""
    prior = problem.prior
    if not (isinstance(prior, ParametricPrior) or (isinstance(prior, NominalPrior) and prior.even)):
        return "it needs a ParametricPrior, or a NominalPrior whose half_width is the same everywhere"
    if problem.lipschitz is not None:
        return "a Lipschitz bound is of no use without the states at which it was observed: leave it out"
    if problem.safe_start is not None:
        return "your safe_start is for a backup that knows the state: give the backup alone, and `initial`"
    functions = prior.functions() | {"the sensor": problem.readout.function}
    functions |= {f"the {name}": problem.function(name) for name in ("constraint", "backup") if getattr(problem, name)}
    for name, function in functions.items():
        if function.untraced:
            return f"{name} cannot be traced ({function.untraced})"
    return unbounded_error(problem)
