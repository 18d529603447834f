"""The search for a terminal set about every equilibrium of a family, with as little room as will do."""

from dataclasses import replace
from itertools import product

import numpy as np

from neurosee.proof.terminal.family import Family
from neurosee.proof.terminal.offset_problem import OffsetProblem
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.safety.nearest_equilibrium import NearestEquilibrium
from neurosee.synthesis.terminal import enlargement, search
from neurosee.synthesis.terminal.feedforward import holding_actions, with_feedforward
from neurosee.synthesis.terminal.layouts import Layouts, aimed
from neurosee.system.system import System

_FIRST, _LEAST = 1 / 8, 1 / 32  # shares of a state's scale: the room that is tried first, and the least
_SPARE = 1.6  # times the least room that will do: a tube is wider than the loop's ultimate bound
_WIDER = 3  # times the scale, as a last try: coarse actions can need far more room than it takes to stop
_SINGLY = 3  # states that the constraint reads, whose room is then lowered one by one


def search_family(layouts: Layouts, any_will_do: bool = False) -> TerminalSet | None:
    """It is proved, unless no proved one is found and the whole state is read."""
    system, unproved = layouts.system, None
    for span, following in product(layouts.spans, layouts.followings):
        for room in _rooms(layouts, span, following, any_will_do):
            family = layouts.family(room, span, following)
            found = _about(system, family, any_will_do) if _has_a_clear_equilibrium(system, family) else None
            if found is not None and (found.proved or any_will_do):
                return found
            unproved = unproved or found
    return unproved


def enlarged(start: TerminalSet, system: System) -> TerminalSet | None:
    """A proved terminal set for a narrowed `system`, searched for with more care: tubes need room to end in."""
    if (family := start.family) is None:
        return enlargement.enlarged(start, system)
    if not family.regulated.any():
        return OffsetProblem(system, family).terminal_set(None)
    if system.backup is None and system.actions is None:
        family = with_feedforward(
            system, replace(family, action=holding_actions(system, family, family.centre[None])[0])
        )
    found = _about(system, family) if isinstance(start, ObservedSet) else _with_care(system, family, start)
    return found if found is not None and found.proved else None


def proved_again(start: TerminalSet, system: System) -> TerminalSet | None:
    """A proved one about the same equilibria."""
    return enlargement.proved_again(start, system) if start.family is None else enlarged(start, system)


def _with_care(system: System, family: Family, start: TerminalSet) -> TerminalSet | None:
    """The search begins with the gain of `start`."""
    if (about := OffsetProblem(system, family)).system is None:
        return None
    (x, u), gain = about.equilibrium, start.gain[:, family.regulated]
    own = enlargement.enlarged(replace(start, centre=x, rest_action=u, gain=gain), about.system)
    return own and replace(about.terminal_set(own), family=aimed(family, own))


def _about(system: System, family: Family, any_will_do: bool = False) -> TerminalSet | None:
    about = OffsetProblem(system, family)
    if not family.regulated.any():
        return about.terminal_set(None)
    if about.system is None or (own := search.search_start(about.system, about.equilibrium, any_will_do)) is None:
        return None
    return replace(about.terminal_set(own), family=aimed(family, own))


def _rooms(layouts: Layouts, span: float, following: bool, any_will_do: bool) -> list[np.ndarray]:
    """Those to try in turn. The first is a little more than the least in which a quick search finds a set."""
    system, scale, narrow = layouts.system, layouts.scale, layouts.narrow(span)

    least = _LEAST

    def will_do(shares: np.ndarray) -> bool:
        nonlocal least
        found = _about(system, layouts.family(shares * scale, span, following), any_will_do=True)
        if found is not None and len(found.slabs):  # it has so little to spare that few tubes would end in less
            least = _FIRST
        return found is not None and (bool(found.proved) or isinstance(found, ObservedSet))

    wider = [_WIDER * scale] * bool((scale < system.state_range)[narrow].any())
    if any_will_do or not narrow.any():
        return [scale / 2, _FIRST * scale, *wider] if narrow.any() else [scale]
    shares = np.full(system.n, _FIRST)
    while not will_do(shares):
        if (shares := 2 * shares).max() > 1 / 2:
            return [] if span else [scale / 2, *wider]
    read = np.flatnonzero(narrow & system.constrained)
    singly = np.eye(system.n, dtype=bool)[read[: len(read) * (len(read) <= _SINGLY and narrow.sum() > 1)]]
    for group in (*[narrow] * bool(len(read) and shares.max() == _FIRST), *singly):
        while shares[group].min() > least and will_do(halved := np.where(group, shares / 2, shares)):
            shares = halved
    return [np.minimum(factor * shares, 1 / 2) * scale for factor in (_SPARE, 1, 2 * _SPARE)]


def _has_a_clear_equilibrium(system: System, family: Family) -> bool:
    nearest, x = NearestEquilibrium(system, family), np.vstack([family.centre, system.probe(256)[0]])
    return bool((nearest.blocking(nearest.anchor(x)) < 0).any())
