"""A safe start for a problem that has none, or what is to blame if there is none."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.offset_problem import OffsetProblem, obstacle_to_family
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.equilibrium import NoEquilibriumError, backup_equilibrium, equilibria
from neurosee.synthesis.gains import Lqr, UnheldModeError
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.settings import USUAL, Heuristic, Settings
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


class NotFoundError(NoFeasibleZoneError):
    """The searches found nothing. `blame` gives an error that names the bound at fault, by many more searches."""

    blame: Callable[[], NoFeasibleZoneError]


def find_start(system: System, blame: bool = True, settings: Settings = USUAL) -> TerminalSet:
    """Raises NoFeasibleZoneError if there is none. Without `blame`, that may be a NotFoundError."""
    if len(system.signal_states) and (reason := obstacle_to_family(system)):
        raise NoFeasibleZoneError(f"no safe start can be found under measured signals, since {reason}")
    families, search = _families(system, settings), partial(_search, system, settings=settings)
    nearest = Candidate(None, True, partial(search, first := next(families)))
    others = (Candidate(Heuristic.OTHER_EQUILIBRIA, True, partial(search, family)) for family in families)
    if (found := next(results(chain([nearest], others), settings), None)) is not None:
        return found
    error = NotFoundError("no safe start")
    error.blame = partial(blamed, system, first.centre, partial(_has_start, first, settings))
    raise error.blame() if blame else error


def proved_for_backup(system: System, settings: Settings) -> TerminalSet | None:
    """In place of the user's own safe start: the one that their backup alone would be given, if that is proved."""
    with suppress(NoFeasibleZoneError):
        if (found := find_start(system.replace(safe_start=None), blame=False, settings=settings)).proved:
            return found
    return None


def _families(system: System, settings: Settings) -> Iterator[Family]:
    """Equilibria that feedback can hold, or else a vehicle's standstill. With neither, it raises the cause."""
    obstacle, found = None, False
    try:
        for equilibrium in equilibria(system, settings) if system.backup is None else [backup_equilibrium(system)]:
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
    if (family := standstill_of(system, settings.family)) is None:
        may_be_vehicle = isinstance(obstacle, UnheldModeError | NoEquilibriumError) and system.own_n > 2
        raise NoFeasibleZoneError(str(obstacle) + _VEHICLES * may_be_vehicle)
    _require_regulable(system, family, settings)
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


def _require_regulable(system: System, family: Family, settings: Settings) -> None:
    if not family.regulated.any():
        return
    layouts = Layouts(system, family, settings)
    about = OffsetProblem(system, layouts.family(layouts.scale / 2, 0, False))
    if about.system is None and system.sensor is not None and not about.readings.any():
        names = ", ".join(name for name, role in zip(system.state_names, family.role, strict=True) if role <= Role.FREE)
        raise NoFeasibleZoneError(f"at a standstill feedback has to hold {names}, and no reading shows only that")
    if about.system is not None and (cause := _obstacle(about.system, about.equilibrium)):
        raise NoFeasibleZoneError(f"at a standstill, {cause}")


def _search(system: System, family: Family, settings: Settings, any_will_do: bool = False) -> TerminalSet | None:
    """A family is needed under signals and at a standstill. It is worth having with a scene, or with much room."""
    layouts = None if obstacle_to_family(system) else Layouts(system, family, settings)
    needed = layouts is not None and not family.regulated.all()
    worth_having = layouts is not None and not needed and bool(system.scene or layouts.roomy)

    def about_all() -> TerminalSet | None:
        found = None if layouts is None else search_family(layouts, any_will_do)
        return found if found is not None and (needed or found.proved or any_will_do) else None

    about_one = partial(search_start, system, (family.centre, family.action), settings, any_will_do)
    candidates = (
        Candidate(None, needed, about_all),
        Candidate(Heuristic.FAMILY, worth_having, about_all),
        Candidate(None, not needed, about_one),
    )
    return next(results(candidates, settings), None)


def _has_start(family: Family, settings: Settings, system: System) -> bool:
    """About the same equilibrium, for a problem whose signals may have other ranges."""
    signals = family.role == Role.SIGNAL
    low, high = np.where(signals, system.workspace.T, [family.low, family.high])
    return _search(system, replace(family, low=low, high=high), settings, any_will_do=True) is not None
