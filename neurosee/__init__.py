"""Safe exploration of roughly known systems: the largest safe set of state-action pairs, and a safety filter."""

from neurosee.base import clash  # noqa: F401 (first, since the rest import `exact`)

# isort: split
from neurosee.api.environments import GymPlant, SafetyFilter, register_tasks
from neurosee.api.explorer import Explorer, explore
from neurosee.api.loading import load
from neurosee.api.run import Run
from neurosee.api.train import train
from neurosee.errors import InputError, RefutedError, StoppedError, StorageError
from neurosee.fitting.constants import estimate_constants
from neurosee.fitting.estimation import estimate_lipschitz
from neurosee.fitting.fit import fit_prior
from neurosee.guard.guard import Guard, Status
from neurosee.solvers.choice import check_problem
from neurosee.storage.saved_priors import load_prior
from neurosee.system.given import NominalPrior, SimulatorPrior
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.ode import Ode
from neurosee.system.parametric import ParametricPrior
from neurosee.system.plant import Plant, SimulatedPlant
from neurosee.system.prior import Prior
from neurosee.system.problem import Problem
from neurosee.system.robots.robot import Robot
from neurosee.system.sensor import Sensor
from neurosee.system.signals import Signal
from neurosee.tasks import get_task
from neurosee.tasks.task import LatticeView, Task

register_tasks()

__all__ = [
    "Explorer",
    "Guard",
    "GymPlant",
    "InputError",
    "LatticeView",
    "Lipschitz",
    "NominalPrior",
    "Ode",
    "ParametricPrior",
    "Plant",
    "Prior",
    "Problem",
    "RefutedError",
    "Robot",
    "Run",
    "SafetyFilter",
    "Sensor",
    "Signal",
    "SimulatedPlant",
    "SimulatorPrior",
    "Status",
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
