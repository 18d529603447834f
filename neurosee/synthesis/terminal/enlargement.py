"""Other terminal sets about the same equilibrium, for a problem whose parameters have changed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from neurosee.proof.terminal.check import checked
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.observed_loop import ObservedLoops
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.sets.ellipsoids import Product
from neurosee.synthesis.equilibrium import equilibrium_near
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.terminal import observed
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.joint_set import joint_set, known_states, settled_set
from neurosee.synthesis.terminal.search import attempt, best_regulator, by_descent, holding_its_ultimate_bound
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.system import System

_MOST_STEPS = 512  # an enlarged start must settle within so many steps, or as quickly as the first
_SEARCH_WORK, _CLIMB_WORK = 2e9, 2e8  # in `Tubes.work`
_FINER = 4  # times the usual pieces of the parameters' region, for a loop with an observer
_BOXES = 4  # that are tried for one gain
_CLIMBS, _CLIMB_STEPS = 5, 12  # the steps are for each state and action


def proved_again(start: TerminalSet, system: System) -> TerminalSet | None:
    """A proved start, found quickly if its backup still serves."""
    if isinstance(start, ObservedSet):
        return observed.enlarged(start, system)
    if (found := _tubes_of(start, system)) is None:
        return None
    other = attempt(*found, -np.inf).result(found[0].loops) or enlarged(start, system)
    return other if other is not None and other.proved else None


def refitted(start: TerminalSet) -> TerminalSet | None:
    """A proved set for the same backup and observer, so that a guard's gains still suit it. It has no family."""
    if isinstance(start, ObservedSet):
        return _refitted_with_estimates(start)
    if (found := recut(start, start.system)) is not None and found.proved:
        return found
    if (tubes := _tubes_of(start, start.system)) is None:
        return None
    descent = _for_box(tubes[0], tubes[1], np.arange(len(tubes[0].room)))
    found = None if descent.tube(any_will_do=False) is None else _with_slabs(tubes[0], start, descent.half)
    return found if found is not None and found.proved else None


def _refitted_with_estimates(start: ObservedSet) -> TerminalSet | None:
    loops, n = ObservedLoops(start.system, (start.centre, start.rest_action)), start.system.n
    if loops.room.min() <= 0 or not loops.proves:
        return None
    tubes = Tubes(loops, controller := loops.controller(start), _FINER)
    tubes.see_worst_corners(controller, 0.05 * loops.room)
    sides = np.delete(np.arange(len(tubes.room)), np.s_[n : 2 * n] if start.system.backup is None else [])
    descent = _for_box(tubes, controller, sides)
    if (tube := descent.tube(any_will_do=False)) is None or (settled := descent.settled(tube)) is None:
        return None
    other = replace(start, joint=joint_set(tube.normals, settled, loops.unit))
    if not len(start.shift):
        root, groups = known_states(tube.normals, settled, start.system.state_range, None)
        other = replace(other, root=root, groups=groups)
    return found if (found := checked(other, loops, tubes.hint(descent.half))).proved else None


def _for_box(tubes: Tubes, controller: Any, sides: np.ndarray) -> Descent:
    return Descent(tubes, lambda weights: controller, np.empty(0), sides)


def recentred(start: TerminalSet, system: System) -> TerminalSet:
    """Only for another search to begin at: a narrowed model may rest under another action."""
    if system.backup is not None or system.actions is not None:
        return start
    centre, action = equilibrium_near(system, (start.centre, start.rest_action))
    return replace(start, centre=centre, rest_action=action, proved=np.array(False))


def recut(start: TerminalSet, system: System) -> TerminalSet | None:
    """For the same gain, with slabs."""
    if (found := _tubes_of(start, system)) is None:
        return None
    tubes, gain = found
    for _ in range(_BOXES):  # each failure of the whole tube adds a piece to those that the guesses see
        if (half := tubes.best_box(gain)[0]) is None:
            return None
        if (other := _with_slabs(tubes, replace(start, system=system), half)) is not None:
            return other
    return None


def descended(start: TerminalSet, system: System) -> TerminalSet | None:
    """For another LQR, with slabs. It serves where a tube settles too wide for any ellipsoid."""
    if system.backup is not None or system.actions is not None or (found := _tubes_of(start, system)) is None:
        return None
    return by_descent(found[0], Lqr(system, (start.centre, start.rest_action)), False).result(found[0].loops)


def climbed(start: TerminalSet, system: System) -> TerminalSet | None:
    """For a gain and a box near the present ones, with slabs."""
    if (found := _tubes_of(start, system)) is None or (half := found[0].best_box(found[1])[0]) is None:
        return None
    tubes, tried = found[0], list(_climb(*found, half))
    others = (_with_slabs(tubes, _with_gain(start, system, gain), box) for gain, box, _ in tried[::-1])
    return next(filter(None, others), None)


def _with_gain(start: TerminalSet, system: System, gain: np.ndarray | None) -> TerminalSet:
    return replace(start, system=system, gain=start.gain if gain is None else gain)


def enlarged(start: TerminalSet, system: System) -> TerminalSet | None:
    """By a search among backups and boxes, for the largest ellipsoid."""
    if isinstance(start, ObservedSet):
        return observed.enlarged(start, system)
    if (found := _tubes_of(start, system)) is None:
        return None
    (tubes, gain), lqr = found, Lqr(system, (start.centre, start.rest_action))
    best = attempt(tubes, gain, -np.inf)
    tubes.most_steps = max(best.steps, _MOST_STEPS)
    if gain is not None:
        best = max(best, best_regulator(tubes, lqr, False, tubes.work + _SEARCH_WORK), key=lambda each: each.merit)
    if best.start is None:
        return None if gain is None else by_descent(tubes, lqr, False).result(tubes.loops)
    gain = None if gain is None else best.start.gain
    if (half := tubes.best_box(gain)[0]) is not None:
        for other, box, tube in _climb(tubes, gain, half):
            best = max(best, holding_its_ultimate_bound(tubes, other, box, tube), key=lambda each: each.merit)
    return best.result(tubes.loops)


def _tubes_of(start: TerminalSet, system: System) -> tuple[Tubes, np.ndarray | None] | None:
    """With its gain, unless the backup is the user's. None where they could prove nothing."""
    loops = ClosedLoops(system, (start.centre, start.rest_action))
    gain = start.gain if system.backup is None else None
    return (Tubes(loops, gain), gain) if loops.room.min() > 0 and loops.proves else None


def _with_slabs(tubes: Tubes, start: TerminalSet, half: np.ndarray) -> TerminalSet | None:
    """An ellipsoid inside a tube's faces leaves out their corners, which with many states are most of the room."""
    gain = tubes.loops.controller(start)
    tube, small_tube = tubes.tube(gain, half), tubes.guess(gain, 0.01 * tubes.room)
    middle = (
        None if small_tube is None else tubes.at_middle(gain, np.minimum(small_tube.drift + 0.01 * tubes.room, half))
    )
    if tube is None or middle is None:
        return None
    hint = tubes.hint(half)
    held = joint_set(tube.normals, settled_set(middle, hint.scale, tube.steps), tubes.loops.unit)
    return checked(replace(start, **vars(held)), tubes.loops, hint)


def _climb(
    tubes: Tubes, gain: np.ndarray | None, half: np.ndarray
) -> Iterator[tuple[np.ndarray | None, np.ndarray, Tube]]:
    """Random changes to the box and to the gain itself. It yields now and then, if the whole tube holds."""
    unit, rng = tubes.system.state_range, np.random.default_rng(0)

    def size(gain: np.ndarray | None, half: np.ndarray) -> float:
        tube = tubes.guess(gain, half)
        if tube is None or tube.excess >= 1:
            return -np.inf if tube is None else -1e3 - tube.excess
        return Product.inside(tube.normals * unit).size

    def factors(count: int) -> np.ndarray:
        return np.exp(0.18 * rng.standard_normal(count) * (rng.random(count) < 3 / len(half)))

    for _ in range(_CLIMBS):
        best, enough = size(gain, half), tubes.work + _CLIMB_WORK
        for number in range(_CLIMB_STEPS * len(half)):
            other = gain * factors(len(unit)) if gain is not None and number % 2 else gain
            box = np.minimum(half * factors(len(half)), tubes.room)
            if (found := size(other, box)) > best:
                best, gain, half = found, other, box
            if tubes.work > enough:
                break
        if (tube := tubes.tube(gain, half)) is not None:
            yield gain, half, tube
