"""From the user's `Problem` to the `System` that solvers, proofs and stored transitions know."""

from dataclasses import fields

from neurosee.system.actuator_states import with_actuator_states
from neurosee.system.constrained import Constrained
from neurosee.system.problem import Problem
from neurosee.system.signal_states import with_signal_states
from neurosee.system.system import System


def lowered(problem: Problem) -> System:
    physical = physical_system(problem)
    return with_actuator_states(physical) if problem.augmented else physical


def physical_system(problem: Problem) -> System:
    """The plant alone, for what deals in the actions that had effect: logs, fits and estimates."""
    if problem.signals:
        return with_signal_states(problem)
    shared = {each.name: getattr(problem, each.name) for each in fields(Constrained)}
    shared["given_prior"] = problem.prior
    return System(stated=problem, **shared)
