"""The search for a terminal set about one equilibrium. It is the same with an observer, and with the user's backup."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product, starmap

import numpy as np

from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.observed_loop import loops_of
from neurosee.proof.terminal.terminal_set import Controller, TerminalSet
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.settings import USUAL, Heuristic, Settings
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.trials import by_trial
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

Controllers = tuple[Callable[[np.ndarray], Controller | None], list[np.ndarray]]  # by weights, and those to begin at


def search_start(
    system: System, equilibrium: Equilibrium, settings: Settings = USUAL, any_will_do: bool = False
) -> TerminalSet | None:
    """One that is proved; or failing that, where the whole state is read, one that trials support."""

    def candidates() -> Iterator[Candidate[TerminalSet]]:
        yield Candidate(None, True, partial(by_descent, system, equilibrium, settings, any_will_do))
        # A tube takes a switch, or the rounding to a discrete action, for a worst-case disturbance.
        if system.sensor is None and (loops := loops_of(system, equilibrium)).room.min() > 0:
            controller_of, starts = _controllers(loops, settings)
            for controller in filter(None, map(controller_of, starts)):
                applies = system.actions is not None or controller.gain is None
                yield Candidate(Heuristic.TRIALS, applies, partial(by_trial, loops, controller.gain, settings.trials))

    return next(results(candidates(), settings), None)


def by_descent(
    system: System,
    equilibrium: Equilibrium,
    settings: Settings,
    any_will_do: bool = False,
    for_guard: bool = False,
    keeping: Controller | None = None,
) -> TerminalSet | None:
    """Among all controllers, or for the one that it is `keeping`. See `Descent.terminal_set` for `any_will_do`.

    Under `noise` users are handed the set as one of states, so it may move with the parameters only `for_guard`.
    """
    loops, observed = loops_of(system, equilibrium), system.sensor is not None
    if loops.room.min() <= 0 or (observed and (not loops.proves or _lost_at_reset(loops))):
        return None
    controller_of, starts = _controllers(loops, settings) if keeping is None else _only(keeping)
    if (first := next(filter(None, map(controller_of, starts)), None)) is None:
        return None
    tubes = Tubes(loops, first, settings)
    # Where each piece has a box of actions of its own, no one set of states suits them all.
    if tubes.recentred and keeping is None and (for_guard or system.stated.sensor is not None):
        controller_of = Compensators(system, equilibrium).shifted
    found = (descent.terminal_set(any_will_do) for descent in Descent.from_best(tubes, controller_of, starts))
    return next(filter(None, found), None)


def _controllers(loops: ClosedLoops, settings: Settings) -> Controllers:
    system, equilibrium, how = loops.system, (loops.x, loops.u), settings.descent
    if system.sensor is not None:
        compensators = Compensators(system, equilibrium)
        controller_of = compensators.compensator
        starts = list(starmap(compensators.weights, product(how.efforts, how.trusts)))
    elif system.backup is None:
        lqr = Lqr(system, equilibrium)
        controller_of, starts = lqr.controller, list(map(lqr.weights, how.efforts))
    else:
        return _only(Controller(None))
    # The weights are in units of the room to the limits, and a constraint may be far nearer.
    stiffer = np.pad(how.stiffness * system.constrained, (0, len(starts[0]) - system.n))
    return controller_of, starts + [weights + stiffer for weights in starts if stiffer.any()]


def _only(controller: Controller) -> Controllers:
    return lambda weights: controller, [np.empty(0)]


def _lost_at_reset(loops: ClosedLoops) -> bool:
    """Whether the first reading of a plant at rest can leave a state uncertain beyond its limits."""
    system, readout = loops.system, loops.system.readout
    uncertainty = np.full(system.n, np.inf)
    np.minimum.at(uncertainty, readout.state[readout.state >= 0], 2 * readout.bound[readout.state >= 0])
    stated = np.inf if system.initial is None else np.ptp(system.initial, axis=1)
    return bool(
        (np.isfinite(uncertainty) & system.walled & (np.minimum(uncertainty, stated) >= loops.room[: system.n])).any()
    )
