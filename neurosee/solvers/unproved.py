"""Why a run may not step on a plant: its steps would be unproved, and nobody has asked for that."""

from neurosee.base.config import Config
from neurosee.paper.recipes import RECIPES
from neurosee.proof.cells import obstacle_to_proof
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.obstacles import unbounded_error
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import Certificate
from neurosee.synthesis.terminal.own_set import require_proved
from neurosee.system.system import System

_MEASURED = "To explore under the measured filter, which proves nothing, set `learned.guard: false`"
_REWRITE = "Write it with operations that are traced (docs/priors.md lists them)"
_OWN_PROOFS = "certified", "exact", "both"  # every other solver only proposes


def asks_for_guard(system: System, config: Config) -> bool:
    """A statistical prior asks for a statistical promise, which the measured filter keeps."""
    return _guard_is_on(config) and system.prior.coverage is None


def expects_guard(system: System, config: Config) -> bool:
    """No proof can be had of a simulator or other compiled model. To give one is to ask for bounds from samples."""
    return asks_for_guard(system, config) and not any(f.untraced for f in system.physical.prior.functions().values())


def refusal(system: System, start: Certificate | TerminalSet | None, config: Config) -> str | None:
    """The cause and the ways on. `start` is None for the user's own."""
    if not _guard_is_on(config) or isinstance(start, Certificate):
        return None
    cause = _untraced_constraint(system) or (expects_guard(system, config) and _obstacle(system, start, config))
    if not cause:
        return None
    on_cells = "" if obstacle_to_proof(system) else " `safe_start: certified` may prove a safe start on cells."
    return f"no step can be proved safe, since {cause}.{on_cells} {_MEASURED}"


def _guard_is_on(config: Config) -> bool:
    learned = config.learned
    return config.solver not in _OWN_PROOFS and learned.guard and learned.rollout and RECIPES[learned.recipe].uses_sets


def _untraced_constraint(system: System) -> str | None:
    """Under any prior: the measured filter tries a few points of a set, and an obstacle can lie between them."""
    if system.constraint is not None and (why := system.function("constraint").untraced):
        slope = "; or, if it has no jumps, give `constraint_slope`" * (system.constraint_slope is None)
        return f"the constraint cannot be traced ({why}). {_REWRITE}{slope}"
    if (pair := system.stated.traced_pair_constraint) is not None and (why := pair.untraced):
        return f"pair_constraint cannot be traced ({why}). {_REWRITE}"
    return None


def _obstacle(system: System, start: TerminalSet | None, config: Config) -> str | None:
    for name in ("backup", "safe_start")[: 1 + (start is None)]:
        if getattr(system, name) is not None and (why := system.function(name).untraced):
            return f"your {name} cannot be traced ({why}). {_REWRITE}, or leave it out so that one is found"
    if reason := unbounded_error(system):
        return reason
    if start is not None:
        return None if start.proved else "the safe start that was found is supported by samples, and not proved"
    try:
        if config.safe_start != "assumed":
            require_proved(system)
    except NoGuardError as reason:
        return str(reason)
    return None
