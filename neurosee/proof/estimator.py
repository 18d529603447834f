"""What the estimate along a series of readings begins from: the data of a guard that only estimates, and what is known.

The model has bounds only for the states that proofs cover, and a plant that keeps its limits may be beyond those. A
series is known to stay among them only where a guard proved its steps, or where the estimate itself shows so.
"""

from contextlib import suppress

import numpy as np

from neurosee.errors import InputError
from neurosee.proof.dynamics import enclosure_of, limits_of, sensing_of
from neurosee.proof.guard_data import Cells, GuardData, Policies, Sensing, TerminalData, Witnesses
from neurosee.proof.sensing import anywhere
from neurosee.sets.tape import Tape
from neurosee.system.system import System

_WIDEST = 10  # workspaces, over which the model is bounded anew. The margins for rounding grow with that


def estimator_of(system: System, initial: np.ndarray | None = None) -> GuardData:
    """A guard that can only estimate, from the states in `initial` or else from any. `system` has a sensor."""
    n, m = system.n, system.m
    return GuardData(
        limits_of(system, with_constraint=False),
        enclosure_of(system, Witnesses.none(n, m)),
        TerminalData(Tape.empty(), np.zeros(n), np.eye(2 * n), np.zeros(2 * n, np.int64), Tape.empty()),
        Policies.none(n, m),
        Cells.none(m),
        sensing=sensing_of(system, anywhere(system) if initial is None else initial),
    )


def stepper_of(system: System) -> GuardData:
    """A guard that can only bound one step, from a box of true states and actions."""
    return estimator_of(system)._replace(sensing=Sensing())


def unseen_beyond(system: System) -> np.ndarray:
    """The states that may be beyond what proofs cover, with no reading that gives them as they are."""
    unread = ~np.isin(np.arange(system.n), system.readout.state)
    return unread & system.uncovered(*system.possible)


def over_its_limits(system: System) -> System:
    """With the limits of those states as their workspace, if the model can be bounded over that."""
    (low, high), stated = system.possible, system.stated
    wider = unseen_beyond(system) & (high - low <= _WIDEST * system.state_range)
    # With signals, an ODE's error is fixed when the problem is lowered.
    if wider.any() and not (stated.signals and (made := stated.prior._integration()) and made.error.any()):
        ends = {"state_low": np.where(wider, low, system.state_low)}
        wide = system.replace(**ends, state_high=np.where(wider, high, system.state_high))
        with suppress(InputError):
            estimator_of(wide)
            return wide
    return system
