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
from neurosee.system.problem import Problem
from neurosee.system.safe_start import Equilibrium
from neurosee.system.signal_states import signal_states

_VEHICLES = (
    ". A vehicle needs a standstill at which its model does not move it: a speed that is an action, or one that is "
    "clamped at zero and enters the rates as np.maximum(speed, 0). The proof then needs the real one to stop "
    "like that"
)


def find_start(problem: Problem, blame: bool = True) -> TerminalSet:
    """Raises NoFeasibleZoneError if there is none. To `blame` a bound for that takes many more searches."""
    if len(signal_states(problem)) and (reason := obstacle_to_family(problem)):
        raise NoFeasibleZoneError(f"no safe start can be found under measured signals, since {reason}")
    first = None
    for family in _candidates(problem):
        if (start := _search(problem, family)) is not None:
            return start
        first = first or family
    assert first is not None
    if not blame:
        raise NoFeasibleZoneError("no safe start")
    raise blamed(problem, first.centre, partial(_has_start, first))


def proved_for_backup(problem: Problem) -> TerminalSet | None:
    """In place of the user's own safe start: the one that their backup alone would be given, if that is proved."""
    with suppress(NoFeasibleZoneError):
        if (found := find_start(problem.replace(prior=problem.prior, safe_start=None), blame=False)).proved:
            return found
    return None


def _candidates(problem: Problem) -> Iterator[Family]:
    """Equilibria that feedback can hold, or else a vehicle's standstill. With neither, it raises the cause."""
    obstacle, found = None, False
    try:
        for equilibrium in equilibria(problem) if problem.backup is None else [backup_equilibrium(problem)]:
            if (cause := _obstacle(problem, equilibrium)) is None:
                found = True
                yield single_equilibrium(problem, equilibrium)
            obstacle = obstacle or cause
    except NoFeasibleZoneError as error:
        obstacle = error
    if found:
        return
    assert obstacle is not None
    if problem.backup is not None or obstacle_to_family(problem):
        raise obstacle
    if (family := standstill_of(problem)) is None:
        may_be_vehicle = "never decays and is" in str(obstacle) or "no equilibrium" in str(obstacle)
        raise NoFeasibleZoneError(str(obstacle) + _VEHICLES * (may_be_vehicle and problem.stated.n > 2))
    _require_regulable(problem, family)
    yield family


def _obstacle(problem: Problem, equilibrium: Equilibrium) -> NoFeasibleZoneError | None:
    try:
        if problem.backup is None:
            Lqr(problem, equilibrium).require_stabilisable()
        if problem.sensor is not None:
            Compensators(problem, equilibrium).require_detectable()
    except NoFeasibleZoneError as error:
        return error
    return None


def _require_regulable(problem: Problem, family: Family) -> None:
    if not family.regulated.any():
        return
    layouts = Layouts(problem, family)
    about = OffsetProblem(problem, layouts.family(layouts.scale / 2, 0, False))
    if about.problem is None and problem.sensor is not None and not about.readings.any():
        names = ", ".join(
            name for name, role in zip(problem.state_names, family.role, strict=True) if role <= Role.FREE
        )
        raise NoFeasibleZoneError(f"at a standstill feedback has to hold {names}, and no reading shows only that")
    if about.problem is not None and (cause := _obstacle(about.problem, about.equilibrium)):
        raise NoFeasibleZoneError(f"at a standstill, {cause}")


def _search(problem: Problem, family: Family, any_will_do: bool = False) -> TerminalSet | None:
    """A family is needed under signals and at a standstill. It is worth having with a scene, or with much room."""
    if not obstacle_to_family(problem):
        layouts, needed = Layouts(problem, family), not family.regulated.all()
        found = search_family(layouts, any_will_do) if needed or problem.stated.scene or layouts.roomy else None
        if needed or (found is not None and (found.proved or any_will_do)):
            return found
    return search_start(problem, (family.centre, family.action), any_will_do)


def _has_start(family: Family, problem: Problem) -> bool:
    """About the same equilibrium, for a problem whose signals may have other ranges."""
    signals = family.role == Role.SIGNAL
    low, high = np.where(signals, problem.workspace.T, [family.low, family.high])
    return _search(problem, replace(family, low=low, high=high), any_will_do=True) is not None
