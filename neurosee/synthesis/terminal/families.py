"""The search for a terminal set about every equilibrium of a family, with as little room as will do."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from neurosee.proof.terminal.check import checked_family
from neurosee.proof.terminal.family import Family
from neurosee.proof.terminal.offset_problem import OffsetProblem
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.nearest_equilibrium import NearestEquilibrium
from neurosee.synthesis.candidates import Candidate, first_that, results
from neurosee.synthesis.settings import Heuristic
from neurosee.synthesis.terminal.layouts import Layouts, aimed
from neurosee.synthesis.terminal.search import search_start
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

Search = Callable[[System, Equilibrium], TerminalSet | None]


def search_family(layouts: Layouts, any_will_do: bool) -> TerminalSet | None:
    """It is proved, unless no proved one is found and the whole state is read."""
    found = results(_candidates(layouts, any_will_do), layouts.settings)
    return first_that(lambda each: each.proved or any_will_do, found)


def about_each(system: System, family: Family, search: Search) -> TerminalSet | None:
    """The family's, by a `search` about the one equilibrium of the offsets from it."""
    about = OffsetProblem(system, family)
    if not family.regulated.any():
        return checked_family(about, None)
    if about.system is None or (own := search(about.system, about.equilibrium)) is None:
        return None
    return replace(checked_family(about, own), family=aimed(family, own))


def _candidates(layouts: Layouts, any_will_do: bool) -> Iterator[Candidate[TerminalSet]]:
    system, settings = layouts.system, layouts.settings

    def attempt(family: Family, *names: Heuristic) -> TerminalSet | None:
        found = about_each(system, family, partial(search_start, settings=settings, any_will_do=any_will_do))
        for name in names if found is not None else ():
            settings.keep(name)
        return found

    for span, following in product(layouts.spans, layouts.followings):
        names = [Heuristic.VARIED_POSITIONS] * bool(span) + [Heuristic.FOLLOWING] * following
        for number, room in enumerate(_rooms(layouts, span, following, any_will_do)):
            family, name = layouts.family(room, span, following), Heuristic.OTHER_ROOMS if number else None
            yield Candidate(name, _has_a_clear_equilibrium(system, family), partial(attempt, family, *names))


def _rooms(layouts: Layouts, span: float, following: bool, any_will_do: bool) -> list[np.ndarray]:
    """Those to try in turn. The first is a little more than the least in which a quick search finds a set."""
    system, settings, scale, narrow = layouts.system, layouts.settings, layouts.scale, layouts.narrow(span)
    how, quickly = settings.family, partial(search_start, settings=settings, any_will_do=True)

    def will_do(shares: np.ndarray) -> bool:
        found = about_each(system, layouts.family(shares * scale, span, following), quickly)
        return found is not None and (bool(found.proved) or found.observer is not None)

    wider = [how.wider * scale] * bool((scale < system.state_range)[narrow].any())
    if any_will_do or not narrow.any():
        return [scale / 2, how.first_room * scale, *wider] if narrow.any() else [scale]
    shares = np.full(system.n, how.first_room)
    while not will_do(shares):
        if (shares := 2 * shares).max() > 1 / 2:
            return [] if span else [scale / 2, *wider]
    read = np.flatnonzero(narrow & system.constrained)
    singly = np.eye(system.n, dtype=bool)[read[: len(read) * (len(read) <= how.singly and narrow.sum() > 1)]]
    for group in (*[narrow] * bool(len(read) and shares.max() == how.first_room), *singly):
        while shares[group].min() > how.least_room and settings.tries(Heuristic.LEAST_ROOM):
            halved = np.where(group, shares / 2, shares)
            # Room costs most where the constraint reads it, so the other states may make up for less there.
            eased = np.where(narrow & ~system.constrained & ~group, 1 / 2, halved)
            if (less := next(filter(will_do, [halved, eased][: 1 + (eased != halved).any()]), None)) is None:
                break
            shares = less
            settings.keep(Heuristic.LEAST_ROOM)
    return [np.minimum(factor * shares, 1 / 2) * scale for factor in (how.spare, 1, 2 * how.spare)]


def _has_a_clear_equilibrium(system: System, family: Family) -> bool:
    nearest, x = NearestEquilibrium(system, family), np.vstack([family.centre, system.probe(256)[0]])
    return bool((nearest.blocking(nearest.anchor(x)) < 0).any())
