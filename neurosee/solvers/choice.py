"""The solver for a problem, on a safe start that is checked or found."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from neurosee.base.archive import Arrays
from neurosee.base.config import Config
from neurosee.errors import InputError, NoFeasibleZoneError, PromiseWarning
from neurosee.paper.recipes import RECIPES
from neurosee.paper.recovery.solver import RecoverySolver
from neurosee.paper.solver import BellmanSolver
from neurosee.proof.cells import obstacle_to_proof
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.sensing import can_observe, obstacle_to_observer, require_initial, through_sensor
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import FEW_STATES, Certificate
from neurosee.safety.nearest_equilibrium import with_safe_start
from neurosee.safety.solver import Solver
from neurosee.solvers.certified import CertifiedSolver
from neurosee.solvers.unproved import expects_guard, refusal
from neurosee.synthesis.candidates import Candidate, first_that, results
from neurosee.synthesis.prover import Prover
from neurosee.synthesis.settings import USUAL, Heuristic, Settings
from neurosee.synthesis.terminal.falsification import check_safe_start
from neurosee.synthesis.terminal.finder import NotFoundError, find_start, proved_for_backup
from neurosee.synthesis.terminal.own_set import verdict_on, why_unproved
from neurosee.system.checks import blaming_the_form, check_functions
from neurosee.system.lowering import lowered
from neurosee.system.problem import Problem
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

Start = Certificate | TerminalSet


def check_problem(problem: Problem) -> None:
    """Raise an InputError that says what is wrong with `problem`, as a run would before its first step.

    Where a run would go on only from a log, or under a setting that gives up a proof, a PromiseWarning says so.
    """
    check_functions(problem)
    system = lowered(problem)
    require_sensor_usable(system, Config())
    if system.by_parameters or system.backup is not None or system.operating_point is not None:
        with _with_remarks(system), blaming_the_form(system):
            start = choose_start(system, Config())
        if isinstance(start, TerminalSet):
            try:
                require_initial(system, start.centre, ". Without it, a run can only learn from a log")
            except InputError as error:
                warnings.warn(str(error), PromiseWarning, stacklevel=2)
        if reason := refusal(system, start, Config()):
            warnings.warn(reason, PromiseWarning, stacklevel=2)


def require_sensor_usable(system: System, config: Config) -> None:
    """With a sensor there is no measured shield to fall back on, since that needs the state."""
    if system.sensor is not None and (reason := _obstacle_in(config) or obstacle_to_observer(system)):
        raise InputError(f"with a sensor every step has to be proved from its readings, and {reason}")


def _obstacle_in(config: Config) -> str | None:
    learned, recipe = config.learned, RECIPES[config.learned.recipe]
    if config.solver != "learned" or config.safe_start == "certified":
        return "only the learned solver has an observer: cells and lattices need the state"
    if config.prior.kind in ("gp", "ensemble"):
        return "a fitted prior needs the state"
    if not (learned.guard and learned.rollout and recipe.uses_sets):
        return "learned.guard, learned.rollout or learned.recipe turns the guard off"
    return None


def make_solver(system: System, config: Config, weights: Arrays | None) -> tuple[Solver, Start | None]:
    """The solver, and the safe start if it is not the user's."""
    with _with_remarks(system), blaming_the_form(system):
        if config.solver == "certified":
            return CertifiedSolver(system, config.certified), None
        start = choose_start(system, config)
    recovery = (system.by_parameters or isinstance(start, TerminalSet)) and RECIPES[config.learned.recipe].recovers
    system = system if start is None else with_safe_start(start)
    return (RecoverySolver if recovery else BellmanSolver)(system, config.learned, config.seed, weights), start


@contextmanager
def _with_remarks(system: System) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if remarks := remarks_on(system):
            raise type(error)(str(error).rstrip(".") + remarks) from None
        raise


def choose_start(system: System, config: Config, settings: Settings = USUAL) -> Start | None:
    """None for the user's own."""
    if config.safe_start == "certified":
        try:
            return _cells(system, config)
        except InputError as error:
            raise type(error)(f"a safe start must be given or certified, and {error}") from None
    if system.safe_start is not None:
        return _own_or_proved(system, config, settings)
    if config.safe_start == "assumed":
        raise InputError("safe_start: assumed is for a safe_start and backup of your own, and this problem has none")
    return _found(system, config, settings)


def _cells(system: System, config: Config) -> Certificate:
    return Prover(system, config.certified).prove(Transitions.empty(system.n, system.m))


def _own_or_proved(system: System, config: Config, settings: Settings) -> TerminalSet | None:
    """None for the user's own. Where that is neither refuted nor proved, a proved one for their backup, if any."""
    check_safe_start(system)
    if config.safe_start == "assumed" or not expects_guard(system, config):
        return None
    verdict = None
    with suppress(NoGuardError):  # an untraced safe start can still give way
        if (verdict := verdict_on(system)).proved:
            return None
        if len(verdict.suspects):
            check_safe_start(system, verdict.suspects)
    if (found := proved_for_backup(system, settings)) is not None:
        replaced = "your safe start is replaced by one that is proved for your backup"
        warnings.warn(f"{replaced}. Yours is not: {why_unproved(system, verdict)}", PromiseWarning, stacklevel=2)
    return found


def _found(system: System, config: Config, settings: Settings) -> Start:
    """The first that is proved, if the run needs one that is."""
    noisy = system.sensor is None and not _obstacle_in(config) and can_observe(system)
    may_use_cells = system.backup is None and system.operating_point is None and not obstacle_to_proof(system)
    has_slopes = system.baseline_slope is not None and (
        system.constraint is None or system.constraint_slope is not None
    )
    cells_first = (
        may_use_cells and has_slopes and not system.by_parameters and Heuristic.CELLS_FIRST not in settings.off
    )
    cells, find = partial(_cells, system, config), partial(find_start, blame=False, settings=settings)
    errors: dict[Heuristic | None, NoFeasibleZoneError] = {}

    def noting_errors(name: Heuristic | None, applies: bool, search: Callable[[], Start]) -> Candidate[Start]:
        def attempt() -> Start | None:
            try:
                return search()
            except NoFeasibleZoneError as error:
                errors[name] = error
                return None

        return Candidate(name, applies, attempt)

    def suffices(start: Start) -> bool:
        return isinstance(start, Certificate) or bool(start.proved) or not expects_guard(system, config)

    # After the first, a reading's error is taken for a disturbance, which is all that trials and cells can do.
    candidates = (
        noting_errors(Heuristic.THROUGH_OBSERVER, noisy, lambda: find(through_sensor(system))),
        noting_errors(Heuristic.CELLS_FIRST, cells_first, cells),
        noting_errors(None, True, partial(find, system)),
        noting_errors(Heuristic.CELLS_LAST, may_use_cells and not cells_first and system.n <= FEW_STATES, cells),
    )
    if (start := first_that(suffices, results(candidates, settings))) is None:
        raise _cause(errors, system)
    return start


def _cause(errors: dict[Heuristic | None, NoFeasibleZoneError], system: System) -> NoFeasibleZoneError:
    """That of the search which asks least of the problem."""
    observed = Heuristic.THROUGH_OBSERVER in errors and system.actions is None
    error = errors[Heuristic.THROUGH_OBSERVER if observed else None]
    error = error.blame() if isinstance(error, NotFoundError) else error
    if Heuristic.CELLS_FIRST in errors and not observed:
        return NoFeasibleZoneError(f"{errors[Heuristic.CELLS_FIRST]}. There is also {error}")
    return error


def remarks_on(system: System) -> str:
    """What the fit of its prior found wanting, to follow a sentence."""
    return "".join(f". The prior's fit found that {remark}" for remark in system.physical.prior.remarks)
