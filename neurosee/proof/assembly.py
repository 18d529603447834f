"""A guard's data, put together from a terminal set or from cells. The C and the checker both trust what is built here.

The arguments that a search has chosen say so. Any value of those gives a valid guard.
"""

import casadi
import numpy as np

from neurosee.proof.dynamics import (
    NoGuardError,
    enclosure_of,
    equilibria_of,
    limits_of,
    program_of,
    sensing_of,
    under_any_scene,
    within_safe_start,
)
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import (
    Cells,
    Enclosure,
    Equilibria,
    GuardData,
    Policies,
    Sensing,
    TerminalData,
    Witnesses,
)
from neurosee.proof.sensing import anywhere
from neurosee.proof.terminal.given import Verdict
from neurosee.proof.terminal.terminal_set import Observer, TerminalSet
from neurosee.sets.tape import Tape
from neurosee.system.system import System


def cell_guard(
    system: System, choice: np.ndarray, actions: np.ndarray, nearest: np.ndarray, centre: np.ndarray, seen: Witnesses
) -> GuardData:
    """`choice` and `actions` are a certificate's. The `nearest` cells and the `centre` are for best efforts."""
    n, m, rows, nothing = system.n, system.m, choice.ravel(), Tape.empty()
    table = np.where(rows >= 0, rows, -1 - rows[nearest].clip(0)).astype(np.int16)
    return GuardData(
        limits_of(system, with_constraint=False),
        enclosure_of(system, seen),
        TerminalData(nothing, centre, np.eye(n), np.zeros(n, np.int64), nothing),
        Policies.none(n, m),
        Cells(np.array(choice.shape, np.int64), table, np.ascontiguousarray(actions)),
    )


class TubeGuards:
    """Those that end in `terminal`, which is that of `found` or else the user's own. They differ in what is chosen."""

    def __init__(self, system: System, terminal: TerminalData, found: TerminalSet | None) -> None:
        self._system, self._terminal = system, terminal
        limits = limits_of(system, with_constraint=True)
        # Only a family's excursion is checked against the scene as a plan is made.
        self._limits = under_any_scene(limits, system) if len(terminal.family.role) else limits
        self.sensing = _sensing(system, found, found.observer) if found and found.observer else Sensing()

    def guard(self, dynamics: Enclosure, policies: Policies) -> GuardData:
        cells = Cells.none(self._system.m)
        return GuardData(self._limits, dynamics, self._terminal, policies, cells, sensing=self.sensing)


def given_terminal(system: System, centre: np.ndarray, invariance: Verdict | None) -> TerminalData:
    """The user's own set and backup, with any `centre`.

    Under another scene only a box about the set is known to be clear. So it takes one only with a proof of its
    `invariance`: that the backup never leaves it.
    """
    start, backup, n = program_of(system, "safe_start"), program_of(system, "backup"), system.n
    terminal = TerminalData(start, centre, np.eye(n), np.zeros(n, np.int64), backup)
    if invariance is None or not invariance.proved:
        return terminal
    family = within_safe_start(system, start, centre)
    return terminal._replace(family=family) if _is_clear(system, family) else terminal


def _is_clear(system: System, family: Equilibria) -> bool:
    """Whether the excursion keeps the constraint in the exploration's scene. If not, no plan could end."""
    middle, half = family.program(family.low[None])[:, -system.n :], family.excursion + error_bounds(system).margin
    within_a_turn = (half < system.state_range / 4)[system.angles].all()
    return bool(within_a_turn and (system.constraints_risen(middle, half) < 0).all())


def found_terminal(system: System, found: TerminalSet, strides: np.ndarray) -> TerminalData:
    """With a family, any `strides` will do. Raises NoGuardError unless the set is proved."""
    if not found.proved:
        raise NoGuardError("the safe start is supported by samples, and not proved")
    backup = _regulator(system, found) if found.system.backup is None else program_of(found.system, "backup")
    held = found.of_loop
    root, group = np.ascontiguousarray(held.root), held.groups.argmax(1).astype(np.int64)
    shift = found.shift_within(system.prior.region)
    terminal = TerminalData(Tape.empty(), np.array(found.centre), root, group, backup, held.slabs, shift)
    return terminal if found.family is None else terminal._replace(family=equilibria_of(system, found.family, strides))


def _regulator(system: System, found: TerminalSet) -> Tape:
    """`found.action`, before it is taken to the nearest action."""
    x = casadi.SX.sym("x", system.n)
    offset, period = x - found.centre, casadi.DM(system.state_range)
    offset -= casadi.DM(system.angles * 1.0) * period * casadi.floor(offset / period + 0.5)
    return Tape.of(x, found.rest_action + casadi.DM(found.gain) @ offset)


def _sensing(system: System, found: TerminalSet, observer: Observer) -> Sensing:
    loads = system.load_states
    initial = anywhere(system) if system.initial is None else system.initial.copy()
    initial[loads] = found.centre[loads, None]  # pair constraints have no value before the first step
    return sensing_of(system, initial)._replace(
        rest_reading=observer.reading,
        rest_action=found.rest_action,
        model=observer.model,
        sensing=observer.sensing,
        gain=observer.gain,
    )
