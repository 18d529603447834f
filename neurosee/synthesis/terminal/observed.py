"""The search for an observer, a backup on its estimate, and a box about the equilibrium that they never leave."""

from itertools import product

import numpy as np

from neurosee.proof.terminal.observed_loop import Compensator, ObservedLoops
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.settings import Settings
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System


def with_observer(
    system: System, equilibrium: Equilibrium, settings: Settings, any_will_do: bool = False, for_guard: bool = False
) -> TerminalSet | None:
    """Only a proved one; but with `any_will_do`, one that a few pieces of the parameters' region support.

    Under `noise` users are handed it as a set of states, unless it is `for_guard`. It then may not move.
    """
    loops, compensators = ObservedLoops(system, equilibrium), Compensators(system, equilibrium)
    if loops.room.min() <= 0 or not loops.proves or _lost_at_reset(loops):
        return None
    tried = [compensators.weights(*pair) for pair in product(settings.descent.efforts, settings.descent.trusts)]
    if (plain := next(filter(None, map(compensators.compensator, tried)), None)) is None:
        return None
    tubes, may_move = Tubes(loops, plain, settings), for_guard or system.stated.sensor is not None
    if (tube := tubes.guess(plain, 0.01 * loops.room)) is not None and tube.steps <= settings.pieces.quick:
        tubes.cut(finer=True)
    tubes.see_worst_corners(plain, 0.05 * loops.room)

    def compensator_of(weights: np.ndarray) -> Compensator | None:
        """Where each piece has a box of actions of its own, no one set of states suits them all."""
        compensator = compensators.compensator(weights)
        return compensators.shifted(compensator) if compensator and may_move and tubes.recentred else compensator

    found = Descent.from_best(tubes, compensator_of, tried).terminal_set(any_will_do)
    return found if found is not None and (found.proved or any_will_do) else None


def _lost_at_reset(loops: ObservedLoops) -> bool:
    """Whether the first reading of a plant at rest can leave a state uncertain beyond its limits."""
    system, readout = loops.system, loops.system.readout
    uncertainty = np.full(system.n, np.inf)
    np.minimum.at(uncertainty, readout.state[readout.state >= 0], 2 * readout.bound[readout.state >= 0])
    stated = np.inf if system.initial is None else np.ptp(system.initial, axis=1)
    return bool(
        (np.isfinite(uncertainty) & system.walled & (np.minimum(uncertainty, stated) >= loops.room[: system.n])).any()
    )
