"""Safe exploration of roughly known systems: the largest safe set of state-action pairs, and a safety filter."""

from neurosee import clash  # noqa: F401 (first, since the rest import `exact`)
from neurosee.checks import check_problem
from neurosee.environments import GymPlant, SafetyFilter, register_tasks
from neurosee.errors import InputError, RefutedError, StoppedError, StorageError
from neurosee.explorer import Explorer, explore
from neurosee.fitting.constants import estimate_constants
from neurosee.fitting.estimation import estimate_lipschitz
from neurosee.fitting.fit import fit_prior
from neurosee.plant import Plant, SimulatedPlant
from neurosee.problem import Problem
from neurosee.run import Run, load
from neurosee.tasks import get_task
from neurosee.tasks.task import LatticeView, Task
from neurosee.training import train
from neurosee.uncertainty.given import NominalPrior, SimulatorPrior
from neurosee.uncertainty.lipschitz import Lipschitz
from neurosee.uncertainty.prior import Prior, load_prior

register_tasks()

__all__ = [
    "Explorer",
    "GymPlant",
    "InputError",
    "LatticeView",
    "Lipschitz",
    "NominalPrior",
    "Plant",
    "Prior",
    "Problem",
    "RefutedError",
    "Run",
    "SafetyFilter",
    "SimulatedPlant",
    "SimulatorPrior",
    "StoppedError",
    "StorageError",
    "Task",
    "check_problem",
    "estimate_constants",
    "estimate_lipschitz",
    "explore",
    "fit_prior",
    "get_task",
    "load",
    "load_prior",
    "train",
]
