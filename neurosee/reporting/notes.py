"""What a run has to tell in words: where its safe start came from, what could not be traced, why it did not grow."""

from typing import Any

import numpy as np

from neurosee.paper.shield import Shield
from neurosee.proof.sensing import anywhere, lacks_initial
from neurosee.proof.terminal.family import Role
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import Certificate
from neurosee.safety.zone import Zone
from neurosee.solvers.choice import remarks_on
from neurosee.synthesis.terminal.own_set import why_unproved
from neurosee.system.safe_start import sample_safe_start
from neurosee.system.system import System

_GROWN = 0.005  # of the pairs tried outside the safe start
_COSTS = {
    "the model": "its bounds over sets of states and parameters are sampled, with a margin, and prove nothing",
    "the constraint": "its bounds over sets of states are sampled, with a margin, and prove nothing",
    "the backup": "the safe start depends on samples of it",
}


def start_facts(system: System, start: Certificate | TerminalSet | None) -> dict[str, Any]:
    """The summary's `stated_parameters`, `safe_start` and `notes`, where there is something to say."""
    facts: dict[str, Any] = {"stated_parameters": system.parameters} if system.parameters else {}
    if isinstance(start, TerminalSet):
        backup = "your backup" if system.backup is not None else "an LQR"
        backup += " on an observer's estimate" * (start.observer is not None)
        grounds = (
            "its backup controller is proved safe for ever" if start.proved else "supported by samples, not proved"
        )
        place = f"about x={system.shown(start.centre.round(6) + 0)}{_anywhere(start)}"
        facts["safe_start"] = f"found {place}, for {backup}; {grounds}"
        if system.safe_start is not None:
            facts["safe_start"] += f". It replaces your own, which is not proved: {why_unproved(system)}"
        if system.sensor is not None:
            ends = (anywhere(system) if system.initial is None else system.initial)[: system.own_n].tolist()
            said = (
                f"{name} {'anywhere' if high - low == np.inf else f'{low:.4g} to {high:.4g}'}"
                for name, (low, high) in zip(system.state_names, ends, strict=False)
            )
            facts["initial"] = ", ".join(said)
        if lacks_initial(system):
            facts["lacks_initial"] = True
    elif start is not None:
        facts["safe_start"] = "found on cells; proved"
    if not np.array_equal(system.stated.limits, system.stated.workspace.T):
        facts["workspace"] = system.stated.workspace.tolist()
    if system.lipschitz is None and system.physical.prior.remarks:
        facts["notes"] = [f"the prior's fit found that {remark}" for remark in system.physical.prior.remarks]
    functions = system.prior.functions()
    for name in ("constraint", "safe_start", "backup"):
        functions |= {f"the {name}": system.function(name)} if getattr(system, name) else {}
    needs_bounds = isinstance(start, TerminalSet) or system.by_parameters
    for name, function in functions.items():
        bounded = needs_bounds and name in _COSTS and (name != "the backup" or isinstance(start, TerminalSet))
        if (bounded or function.row_wise) and function.untraced:
            costs = [_COSTS[name]] if bounded else []
            costs += ["it is called for one row at a time, which can be a hundred times slower"] * function.row_wise
            facts.setdefault("notes", []).append(f"{name} cannot be traced ({function.untraced}): {'; '.join(costs)}")
        elif function.row_wise:
            facts.setdefault("notes", []).append(
                f"{name} takes one row at a time. Its trace runs in its place, at no cost"
            )
    return facts


def _anywhere(start: TerminalSet) -> str:
    """The other equilibria of its family."""
    if (family := start.family) is None:
        return ""
    names, (low, high) = np.array(start.system.state_names), start.system.workspace.T
    places = [
        f"any {name}"
        if first <= least and most <= last
        else f"{name} from {max(first, least):.4g} to {min(last, most):.4g}"
        for name, role, first, last, least, most in zip(
            names, family.role, family.low, family.high, low, high, strict=True
        )
        if role in (Role.FREE, Role.HELD) and first < last
    ]
    return f" and at {', '.join(places)}" * bool(places) + ", under the brakes" * bool(family.braking.any())


def why_it_never_grew(zone: Zone, history: list[dict[str, Any]], logged: bool) -> str | None:
    """None if it did: beyond the safe start, or for cells, beyond what the prior alone proves."""
    if not history or (logged and zone.is_proof):  # the first round's cells depend on the log already
        return None
    if isinstance(zone, Shield):
        reason = _why_no_recovery(zone)
    else:
        alike = "the prior alone proves as many cells" if zone.is_proof else "the first round's zone was as large"
        reason = None if history[-1]["volume"] > history[0]["volume"] else alike
    if reason is None:
        return None
    if history[-1]["steps"]:
        left = float(np.prod([1 - row.get("taught", 0) for row in history]))
        reason += f". The {history[-1]['steps']} steps left {100 * min(left, 1):.0f}% of the sets' width"
    elif not logged:
        reason += ". No step was taken: to learn takes a safe pair, and a ParametricPrior or a true `lipschitz`"
    return reason + remarks_on(zone.system)


def _why_no_recovery(shield: Shield) -> str | None:
    system, rng = shield.system, np.random.default_rng(0)
    terminal = sample_safe_start(system, 1000, rng)
    x = terminal + rng.random((len(terminal), 1)) * (system.sample_states(rng, len(terminal)) - terminal)
    x = x[~shield.in_terminal_set(x) & ~system.violated(x)]
    if len(x) < 50 or shield.contains(x, shield.policy(x)).mean() > _GROWN:
        return None
    arrived, safe = np.zeros(len(x), bool), np.ones(len(x), bool)
    for _ in range(shield.config.horizon or 0):  # the same policy, with no error at all
        action = shield.bellman.decode(shield.networks.policy(shield.geometry.encode(x)))
        moved = system.wrap(system.clamp(system.prior.nominal(x, action)))
        safe &= arrived | (shield.geometry.constraint(moved) <= 0)
        x = np.where((safe & ~arrived)[:, None], moved, x)
        arrived |= safe & shield.in_terminal_set(x)
    if arrived.mean() > 10 * _GROWN:
        return "the policy reaches the safe start on the nominal model, but not against the errors that the sets allow"
    if safe.mean() > 10 * _GROWN:
        return (
            f"the policy stays inside, but does not reach the safe start in {shield.config.horizon} steps: "
            "raise learned.horizon, or leave the safe start to be found"
        )
    return "no policy was found that gets from outside the safe start into it without a violation, even with no error"
