"""A safe start for a problem that has none, or what is to blame if there is none."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.offset_problem import OffsetProblem, obstacle_to_family
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.synthesis.equilibrium import backup_equilibrium, equilibria
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.terminal.blame import blamed
from neurosee.synthesis.terminal.brakes import standstill_of
from neurosee.synthesis.terminal.families import search_family
from neurosee.synthesis.terminal.layouts import Layouts, single_equilibrium
from neurosee.synthesis.terminal.search import search_start
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_VEHICLES = (
    ". A vehicle needs a standstill at which its model does not move it: a speed that is an action, or one that is "
    "clamped at zero and enters the rates as np.maximum(speed, 0). The proof then needs the real one to stop "
    "like that"
)


def find_start(system: System, blame: bool = True) -> TerminalSet:
    """Raises NoFeasibleZoneError if there is none. To `blame` a bound for that takes many more searches."""
    if len(system.signal_states) and (reason := obstacle_to_family(system)):
        raise NoFeasibleZoneError(f"no safe start can be found under measured signals, since {reason}")
    first = None
    for family in _candidates(system):
        if (start := _search(system, family)) is not None:
            return start
        first = first or family
    assert first is not None
    if not blame:
        raise NoFeasibleZoneError("no safe start")
    raise blamed(system, first.centre, partial(_has_start, first))


def proved_for_backup(system: System) -> TerminalSet | None:
    """In place of the user's own safe start: the one that their backup alone would be given, if that is proved."""
    with suppress(NoFeasibleZoneError):
        if (found := find_start(system.replace(safe_start=None), blame=False)).proved:
            return found
    return None


def _candidates(system: System) -> Iterator[Family]:
    """Equilibria that feedback can hold, or else a vehicle's standstill. With neither, it raises the cause."""
    obstacle, found = None, False
    try:
        for equilibrium in equilibria(system) if system.backup is None else [backup_equilibrium(system)]:
            if (cause := _obstacle(system, equilibrium)) is None:
                found = True
                yield single_equilibrium(system, equilibrium)
            obstacle = obstacle or cause
    except NoFeasibleZoneError as error:
        obstacle = error
    if found:
        return
    assert obstacle is not None
    if system.backup is not None or obstacle_to_family(system):
        raise obstacle
    if (family := standstill_of(system)) is None:
        may_be_vehicle = "never decays and is" in str(obstacle) or "no equilibrium" in str(obstacle)
        raise NoFeasibleZoneError(str(obstacle) + _VEHICLES * (may_be_vehicle and system.stated.n > 2))
    _require_regulable(system, family)
    yield family


def _obstacle(system: System, equilibrium: Equilibrium) -> NoFeasibleZoneError | None:
    try:
        if system.backup is None:
            Lqr(system, equilibrium).require_stabilisable()
        if system.sensor is not None:
            Compensators(system, equilibrium).require_detectable()
    except NoFeasibleZoneError as error:
        return error
    return None


def _require_regulable(system: System, family: Family) -> None:
    if not family.regulated.any():
        return
    layouts = Layouts(system, family)
    about = OffsetProblem(system, layouts.family(layouts.scale / 2, 0, False))
    if about.system is None and system.sensor is not None and not about.readings.any():
        names = ", ".join(name for name, role in zip(system.state_names, family.role, strict=True) if role <= Role.FREE)
        raise NoFeasibleZoneError(f"at a standstill feedback has to hold {names}, and no reading shows only that")
    if about.system is not None and (cause := _obstacle(about.system, about.equilibrium)):
        raise NoFeasibleZoneError(f"at a standstill, {cause}")


def _search(system: System, family: Family, any_will_do: bool = False) -> TerminalSet | None:
    """A family is needed under signals and at a standstill. It is worth having with a scene, or with much room."""
    if not obstacle_to_family(system):
        layouts, needed = Layouts(system, family), not family.regulated.all()
        found = search_family(layouts, any_will_do) if needed or system.scene or layouts.roomy else None
        if needed or (found is not None and (found.proved or any_will_do)):
            return found
    return search_start(system, (family.centre, family.action), any_will_do)


def _has_start(family: Family, system: System) -> bool:
    """About the same equilibrium, for a problem whose signals may have other ranges."""
    signals = family.role == Role.SIGNAL
    low, high = np.where(signals, system.workspace.T, [family.low, family.high])
    return _search(system, replace(family, low=low, high=high), any_will_do=True) is not None
