"""The search for an observer, a backup on its estimate, and a box about the equilibrium that they never leave."""

from itertools import product

import numpy as np

from neurosee.proof.terminal.check import checked
from neurosee.proof.terminal.observed_loop import Compensator, ObservedLoops
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.synthesis.equilibrium import equilibrium_near
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.joint_set import joint_set, known_states
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_EFFORTS, _TRUSTS = (0.0, -2.5, -5.0, 2.5), (0.0, -4.0, 4.0)  # log weights on the actions, and on the readings' errors
_FINER, _QUICK = 4, 1024  # times the usual pieces of the parameters' region, for a loop that settles in so many steps


def search_start(
    system: System, equilibrium: Equilibrium, any_will_do: bool = False, for_guard: bool = False
) -> TerminalSet | None:
    """Only a proved one; but with `any_will_do`, one that a few pieces of the parameters' region support.

    Under `noise` users are handed it as a set of states, unless it is `for_guard`. It then may not move.
    """
    loops, compensators = ObservedLoops(system, equilibrium), Compensators(system, equilibrium)
    if loops.room.min() <= 0 or not loops.proves or _lost_at_reset(loops):
        return None
    if (descent := _descent(loops, compensators, for_guard or system.stated.sensor is not None)) is None:
        return None
    if (tube := descent.tube(any_will_do)) is None or (start := _start(descent, tube)) is None:
        return None
    if any_will_do:
        return start
    found = checked(start, loops, descent.tubes.hint(descent.half))
    return found if found.proved else None


def enlarged(start: ObservedSet, system: System) -> TerminalSet | None:
    """One for a narrowed `system`, whose nominal model may rest under another action."""
    return search_start(system, equilibrium_near(system, (start.centre, start.rest_action)), for_guard=True)


def _lost_at_reset(loops: ObservedLoops) -> bool:
    """Whether the first reading of a plant at rest can leave a state uncertain beyond its limits."""
    system, readout = loops.system, loops.system.readout
    uncertainty = np.full(system.n, np.inf)
    np.minimum.at(uncertainty, readout.state[readout.state >= 0], 2 * readout.bound[readout.state >= 0])
    stated = np.inf if system.initial is None else np.ptp(system.initial, axis=1)
    return bool(
        (np.isfinite(uncertainty) & system.walled & (np.minimum(uncertainty, stated) >= loops.room[: system.n])).any()
    )


def _descent(loops: ObservedLoops, compensators: Compensators, may_move: bool) -> Descent | None:
    tried, n = [compensators.weights(*pair) for pair in product(_EFFORTS, _TRUSTS)], loops.system.n
    if (plain := next(filter(None, map(compensators.compensator, tried)), None)) is None:
        return None
    tubes = Tubes(loops, plain)
    if (tube := tubes.guess(plain, 0.01 * loops.room)) is not None and tube.steps <= _QUICK:
        tubes = Tubes(loops, plain, _FINER)
    tubes.see_worst_corners(plain, 0.05 * loops.room)

    def compensator_of(weights: np.ndarray) -> Compensator | None:
        """Where each piece has a box of actions of its own, no one set of states suits them all."""
        compensator = compensators.compensator(weights)
        return compensators.shifted(compensator) if compensator and may_move and tubes.recentred else compensator

    # Under an LQR, nothing depends on the estimate's box.
    sides = np.delete(np.arange(len(tubes.room)), np.s_[n : 2 * n] if loops.system.backup is None else [])
    return Descent.from_best(tubes, compensator_of, tried, sides)


def _start(descent: Descent, tube: Tube) -> ObservedSet | None:
    """Not yet checked."""
    tubes, loop = descent.tubes, descent.loop
    if loop is None or (settled := descent.settled(tube)) is None:
        return None
    loops, system, gain = tubes.loops, tubes.system, loop.controller.gain
    joint, shift = joint_set(tube.normals, settled, loops.unit), loop.controller.shift
    moved = shift[: system.n, 1:] @ loops.region.generators if len(shift) else None
    root, groups = known_states(tube.normals, settled, system.state_range, moved)
    return ObservedSet(
        system=system,
        centre=loops.x,
        root=root,
        groups=groups,
        rest_action=loops.u,
        gain=np.zeros((system.m, system.n)) if gain is None else gain,
        proved=np.array(False),
        observer=loop.controller.observer,
        joint=joint,
        shift=shift,
    )
