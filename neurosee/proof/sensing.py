"""Which problems an observer can be proved for.

With a sensor, proofs are about the true state. A reading's error does not move the plant, and only misleads a guard.
"""

import numpy as np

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
