"""What can be said of a finished zone beyond its recall."""

from scipy.special import betaincinv

from exact import explore
from neurosee.base.config import CertifiedConfig, ExactConfig
from neurosee.errors import InputError, NoFeasibleZoneError
from neurosee.reporting.reference import TrueLatticeZone
from neurosee.safety.cells import FEW_STATES, CertifiedZone, obstacle_to_proof
from neurosee.solvers.lattice import LatticePlant, LatticeTask
from neurosee.solvers.prover import Prover
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.tasks.task import Task

_PROOF_CELLS = 100_000
_EQUILIBRIUM_PAIRS = 50_000


def failure_bound(failures: int, episodes: int, confidence: float = 0.95) -> float:
    """The one-sided Clopper-Pearson bound on an episode's chance of a violation."""
    return 1.0 if failures >= episodes else float(betaincinv(failures + 1, episodes - failures, confidence))


def proved_zone(problem: Problem, data: Transitions, config: CertifiedConfig) -> CertifiedZone | str:
    """The zone that `data` prove, or the reason why there is none."""
    reason = f"it is worked out for up to {FEW_STATES} states" if problem.n > FEW_STATES else obstacle_to_proof(problem)
    try:
        return reason or CertifiedZone(Prover(problem, config, _PROOF_CELLS).prove(data), data)
    except NoFeasibleZoneError:
        return "no cell could be proved from these data"


def lattice_equilibrium(task: Task) -> float | None:
    """The exact solver's recall on the task's lattice, with the paper's witnesses; None if it cannot say quickly."""
    try:
        lattice_task = LatticeTask(task, ExactConfig())
        grid = lattice_task.grid
        if grid.lattice.size > _EQUILIBRIUM_PAIRS:
            return None
        step = LatticePlant(lattice_task).step_from
        zones = [
            item.zone for item in explore(lattice_task.prior, grid.violating, step, lattice_task.continuity, "observed")
        ]
    except InputError:
        return None
    return float(zones[-1][TrueLatticeZone(lattice_task).mask].mean())
