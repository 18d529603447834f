"""How the proof of a safe start that the user gives is tried: along which axes, and for how many steps."""

from weakref import WeakKeyDictionary

import numpy as np

from neurosee.proof.dynamics import NoGuardError, enclosure_of
from neurosee.proof.terminal.given import GivenSet, Verdict
from neurosee.synthesis.settings import USUAL, GivenSettings
from neurosee.synthesis.witnesses import witnesses_of
from neurosee.system.safe_start import edge_of_safe_start, sample_safe_start
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_VERDICTS: WeakKeyDictionary[System, dict[tuple[bool, GivenSettings], Verdict]] = WeakKeyDictionary()


def verdict_on(system: System, invariant: bool = False, how: GivenSettings = USUAL.given) -> Verdict:
    """Whether its backup is safe for ever from its safe start; or even keeps that `invariant`. Raises NoGuardError."""
    known = _VERDICTS.setdefault(system, {})
    if (invariant, how) not in known:
        known[invariant, how] = _tried(system, invariant, how)
    return known[invariant, how]


def require_proved(system: System) -> None:
    """Raise NoGuardError unless a guard's plans may end in the safe start of `system`."""
    if not (verdict := verdict_on(system)).proved:
        raise NoGuardError(
            f"your safe start is not proved: {why_unproved(system, verdict)}. "
            "Change them, or leave them out so that they are found; or vouch for them, with `safe_start: assumed`"
        )


def why_unproved(system: System, verdict: Verdict | None = None) -> str:
    """With the place, if a `verdict` has one."""
    if untraced := system.function("safe_start").untraced:
        return f"it cannot be traced ({untraced})"
    where = ""
    if verdict is not None and len(verdict.suspects):
        where = f" from about x={system.shown(verdict.suspects[0])}"
    return f"the backup could not be shown to lead safely back into it{where}"


def _tried(system: System, invariant: bool, how: GivenSettings) -> Verdict:
    given = GivenSet(system, enclosure_of(system, witnesses_of(system, Transitions.empty(system.n, system.m))))
    rng = np.random.default_rng(0)
    x = sample_safe_start(system, how.samples, rng)
    edge = edge_of_safe_start(system, x[: how.tried], rng)
    steps = given.returns(edge, np.empty((system.n, 0)), 1 if invariant else how.steps)
    if not steps.all():
        return Verdict(False, edge[steps == 0])
    return given.cover(_axes(system, x, how.at_edge), 1 if invariant else 32 + 2 * steps.max())


def _axes(system: System, x: np.ndarray, at_edge: float) -> np.ndarray:
    """In these the samples are round. A state whose limits they reach keeps its own, so that boxes end there too."""
    x = (x - system.state_low) / system.state_range
    inner = (x.min(0) > at_edge) & (x.max(0) < 1 - at_edge)
    spread = np.atleast_2d(np.cov(x.T)) * (np.outer(inner, inner) | np.eye(system.n, dtype=bool))
    # A quadratic form is most often written by its Cholesky factor, and is then bounded best along these.
    root = np.linalg.cholesky(np.linalg.inv(spread + 1e-14 * np.eye(system.n)))
    return system.state_range[:, None] * np.linalg.inv(root).T
