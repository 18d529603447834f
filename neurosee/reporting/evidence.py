"""What can be said of a finished zone beyond its recall."""

from scipy.special import betaincinv

from neurosee.base.config import CertifiedConfig
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.cells import obstacle_to_proof
from neurosee.safety.cells import FEW_STATES, CertifiedZone
from neurosee.synthesis.prover import Prover
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_PROOF_CELLS = 100_000
_CONFIDENCE = 0.95


def failure_bound(failures: int, episodes: int) -> float:
    """The one-sided Clopper-Pearson bound on an episode's chance of a violation."""
    return 1.0 if failures >= episodes else float(betaincinv(failures + 1, episodes - failures, _CONFIDENCE))


def proved_zone(system: System, data: Transitions, config: CertifiedConfig) -> CertifiedZone | str:
    """The zone that `data` prove, or the reason why there is none."""
    reason = f"it is worked out for up to {FEW_STATES} states" if system.n > FEW_STATES else obstacle_to_proof(system)
    try:
        return reason or CertifiedZone(Prover(system, config, _PROOF_CELLS).prove(data), data)
    except NoFeasibleZoneError:
        return "no cell could be proved from these data"
