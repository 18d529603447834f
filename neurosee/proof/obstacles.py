"""What keeps any proof from being made of a problem."""

from neurosee.proof.between import path_bounds
from neurosee.proof.error_bounds import error_bounds
from neurosee.system.system import System


def unbounded_error(system: System) -> str | None:
    """Which of a step's errors has no bound that a proof may depend on, if any."""
    for prior in (system.physical.prior, system.physical.residual_of):
        if prior is not None and (integration := prior._integration()) is not None and integration.obstacle:
            return integration.obstacle
    if not error_bounds(system).carried.bounded:
        return "the model has poles or no trace, so its effect on the noise has no bound"
    return None if (paths := path_bounds(system)) is None else paths.obstacle
