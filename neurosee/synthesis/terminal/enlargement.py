"""Other terminal sets about the same equilibria, for a problem whose parameters have changed. Each is proved."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from neurosee.proof.terminal.check import checked
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.observed_loop import ObservedLoops
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.equilibrium import equilibrium_near
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.settings import USUAL, Heuristic, Settings
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.families import about_each
from neurosee.synthesis.terminal.feedforward import holding_actions, with_feedforward
from neurosee.synthesis.terminal.observed import with_observer
from neurosee.synthesis.terminal.search import (
    attempt,
    best_regulator,
    by_descent,
    holding_its_ultimate_bound,
    search_start,
)
from neurosee.synthesis.terminal.shapes import cut_set
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System


def enlarged(start: TerminalSet, system: System, settings: Settings = USUAL) -> TerminalSet | None:
    """For a narrowed `system`, searched for with more care: tubes need room to end in."""
    observed, equilibrium = isinstance(start, ObservedSet), (start.centre, start.rest_action)
    if (family := start.family) is None and observed:  # the nominal model may rest under another action
        return with_observer(system, equilibrium_near(system, equilibrium), settings, for_guard=True)
    if family is None:
        return _if_proved(_largest(system, equilibrium, start.gain, settings))
    if family.regulated.any() and system.backup is None and system.actions is None:
        action = holding_actions(system, family, family.centre[None])[0]
        family = with_feedforward(system, replace(family, action=action), settings.family)
    search = search_start if observed else partial(_largest, gain=start.gain[:, family.regulated])
    return _if_proved(about_each(system, family, partial(search, settings=settings)))


def proved_again(start: TerminalSet, system: System, settings: Settings = USUAL) -> TerminalSet | None:
    """It is found quickly if the backup of `start` still serves."""
    tubes = None if start.family or isinstance(start, ObservedSet) else _tubes_of(start, system, settings)
    found = None if tubes is None else attempt(tubes, tubes.first).result(tubes.loops)
    return enlarged(start, system, settings) if found is None else _if_proved(found)


def refitted(start: TerminalSet, settings: Settings = USUAL) -> TerminalSet | None:
    """For the same backup and observer, so that a guard's gains still suit it. It has no family."""
    observed = isinstance(start, ObservedSet)
    if not observed and (found := recut(start, start.system, settings)) is not None:
        return found
    if (tubes := _tubes_of(start, start.system, settings)) is None:
        return None
    if observed:
        tubes.see_worst_corners(tubes.first, 0.05 * tubes.room)
    descent = Descent(tubes, lambda weights: tubes.first, np.empty(0))
    if observed:
        return _if_proved(descent.terminal_set(any_will_do=False))
    return _if_proved(_with_slabs(tubes, tubes.first, descent.half)) if descent.tube(any_will_do=False) else None


def recentred(start: TerminalSet, system: System) -> TerminalSet:
    """Only for another search to begin at: a narrowed model may rest under another action."""
    if system.backup is not None or system.actions is not None:
        return start
    centre, action = equilibrium_near(system, (start.centre, start.rest_action))
    return TerminalSet(system, centre, start.root, start.groups, action, start.gain)


def recut(start: TerminalSet, system: System, settings: Settings = USUAL) -> TerminalSet | None:
    """For the same gain, with slabs."""
    if (tubes := _tubes_of(start, system, settings)) is None:
        return None
    for _ in range(settings.regulator.boxes):
        if (half := tubes.best_box(tubes.first)[0]) is None:
            return None
        if (found := _with_slabs(tubes, tubes.first, half)) is not None:
            return _if_proved(found)
    return None


def climbed(start: TerminalSet, system: System, settings: Settings = USUAL) -> TerminalSet | None:
    """For a gain and a box near the present ones, with slabs."""
    if (tubes := _tubes_of(start, system, settings)) is None:
        return None
    found = (_with_slabs(tubes, gain, half) for gain, half, _ in list(_climb(tubes, tubes.first))[::-1])
    return _if_proved(next(filter(None, found), None))


def descended(start: TerminalSet, system: System, settings: Settings = USUAL) -> TerminalSet | None:
    """For another LQR, with slabs. It serves where a tube settles too wide for any ellipsoid."""
    if system.backup is not None or system.actions is not None or not (tubes := _tubes_of(start, system, settings)):
        return None
    return _if_proved(by_descent(tubes, Lqr(system, (start.centre, start.rest_action))))


def _if_proved(found: TerminalSet | None) -> TerminalSet | None:
    return found if found is not None and found.proved else None


def _largest(system: System, equilibrium: Equilibrium, gain: np.ndarray, settings: Settings) -> TerminalSet | None:
    """By a search among backups and boxes for the largest ellipsoid, which begins with this `gain`."""
    loops, lqr, how = ClosedLoops(system, equilibrium), Lqr(system, equilibrium), settings.enlargement
    if loops.room.min() <= 0 or not loops.proves:
        return None
    tubes = Tubes(loops, gain if (regulated := system.backup is None) else None, settings)
    best = attempt(tubes, tubes.first)
    tubes.most_steps = max(best.steps, how.most_steps)
    if regulated:
        best = max(best, best_regulator(tubes, lqr, False, tubes.work + how.search_work))

    def after_climbs() -> TerminalSet | None:
        assert best.start is not None
        tried = (holding_its_ultimate_bound(tubes, *each) for each in _climb(tubes, loops.controller(best.start)))
        return None if (found := max([best, *tried])) is best else found.result(loops)

    candidates = (
        Candidate(Heuristic.CLIMBED, best.start is not None, after_climbs),
        Candidate(None, True, partial(best.result, loops)),
        Candidate(Heuristic.DESCENT, regulated, partial(by_descent, tubes, lqr)),
    )
    return next(results(candidates, settings), None)


def _tubes_of(start: TerminalSet, system: System, settings: Settings) -> Tubes | None:
    """Whose first controller is that of `start`. None where they could prove nothing."""
    observed = isinstance(start, ObservedSet)
    loops = (ObservedLoops if observed else ClosedLoops)(system, (start.centre, start.rest_action))
    return Tubes(loops, loops.controller(start), settings, observed) if loops.room.min() > 0 and loops.proves else None


def _with_slabs(tubes: Tubes, gain: Any, half: np.ndarray) -> TerminalSet | None:
    tube, small = tubes.tube(gain, half), tubes.guess(gain, 0.01 * tubes.room)
    start = None if tube is None or small is None else cut_set(tubes, gain, half, tube, small.drift)
    return start and checked(start, tubes.loops, tubes.hint(half))


def _climb(tubes: Tubes, gain: np.ndarray | None) -> Iterator[tuple[np.ndarray | None, np.ndarray, Tube]]:
    """Random changes to the best box and to the gain itself. It yields now and then, if the whole tube holds."""
    how, rng = tubes.settings.enlargement, np.random.default_rng(0)
    if (half := tubes.best_box(gain)[0]) is None:
        return

    def size(gain: np.ndarray | None, half: np.ndarray) -> float:
        if (tube := tubes.guess(gain, half)) is None:
            return -np.inf
        return -1e3 - tube.excess if tube.excess >= 1 else tubes.size(tube)

    def factors(count: int) -> np.ndarray:
        return np.exp(0.18 * rng.standard_normal(count) * (rng.random(count) < 3 / len(tubes.room)))

    for _ in range(how.climbs):
        best, enough = size(gain, half), tubes.work + how.climb_work
        for number in range(how.climb_steps * len(half)):
            other = gain * factors(tubes.system.n) if gain is not None and number % 2 else gain
            box = np.minimum(half * factors(len(half)), tubes.room)
            if (found := size(other, box)) > best:
                best, gain, half = found, other, box
            if tubes.work > enough:
                break
        if (tube := tubes.tube(gain, half)) is not None:
            yield gain, half, tube
