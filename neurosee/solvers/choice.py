"""The solver for a problem, on a safe start that is checked or found."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from neurosee.base.archive import Arrays
from neurosee.base.config import Config
from neurosee.errors import InputError, NoFeasibleZoneError, PromiseWarning
from neurosee.proof.cells import obstacle_to_proof
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.sensing import can_observe, obstacle_to_observer, require_initial, through_sensor
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import FEW_STATES, Certificate
from neurosee.safety.nearest_equilibrium import with_safe_start
from neurosee.safety.recipes import RECIPES
from neurosee.solvers.bellman.solver import BellmanSolver
from neurosee.solvers.certified.prover import Prover
from neurosee.solvers.certified.solver import CertifiedSolver
from neurosee.solvers.recovery.solver import RecoverySolver
from neurosee.solvers.solver import Solver
from neurosee.solvers.unproved import expects_guard, refusal
from neurosee.synthesis.terminal.falsification import check_safe_start
from neurosee.synthesis.terminal.finder import find_start, proved_for_backup
from neurosee.synthesis.terminal.own_set import verdict_on, why_unproved
from neurosee.system.augmented import Augmented
from neurosee.system.checks import blaming_the_form, check_functions
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions

Start = Certificate | TerminalSet


def check_problem(problem: Problem) -> None:
    """Raise an InputError that says what is wrong with `problem`, as a run would before its first step.

    Where a run would go on only under a setting that gives up a proof, a PromiseWarning says which.
    """
    check_functions(problem)
    problem = Augmented(problem).inner
    require_sensor_usable(problem, Config())
    if problem.by_parameters or problem.backup is not None or problem.operating_point is not None:
        with _with_remarks(problem), blaming_the_form(problem):
            start = _start(problem, Config())
        if isinstance(start, TerminalSet):
            require_initial(problem, start.centre)
        if reason := refusal(problem, start, Config()):
            warnings.warn(reason, PromiseWarning, stacklevel=2)


def require_sensor_usable(problem: Problem, config: Config) -> None:
    """With a sensor there is no measured shield to fall back on, since that needs the state."""
    if problem.sensor is not None and (reason := _obstacle_in(config) or obstacle_to_observer(problem)):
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


def make_solver(problem: Problem, config: Config, weights: Arrays | None) -> tuple[Solver, Start | None]:
    """The solver, and the safe start if it is not the user's."""
    with _with_remarks(problem), blaming_the_form(problem):
        if config.solver == "certified":
            return CertifiedSolver(problem, config.certified), None
        start = _start(problem, config)
    recovery = (problem.by_parameters or isinstance(start, TerminalSet)) and RECIPES[config.learned.recipe].recovers
    problem = problem if start is None else with_safe_start(start)
    return (RecoverySolver if recovery else BellmanSolver)(problem, config.learned, config.seed, weights), start


@contextmanager
def _with_remarks(problem: Problem) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if remarks := remarks_on(problem):
            raise type(error)(str(error).rstrip(".") + remarks) from None
        raise


def _start(problem: Problem, config: Config) -> Start | None:
    def cells() -> Certificate:
        return Prover(problem, config.certified).prove(Transitions.empty(problem.n, problem.m))

    if config.safe_start == "certified":
        try:
            return cells()
        except InputError as error:
            raise type(error)(f"a safe start must be given or certified, and {error}") from None
    if problem.safe_start is not None:
        return _own_or_proved(problem, config)
    if config.safe_start == "assumed":
        raise InputError("safe_start: assumed is for a safe_start and backup of your own, and this problem has none")
    start = _found(problem, config, cells)
    wanting = isinstance(start, TerminalSet) and not start.proved and expects_guard(problem, config)
    if wanting and problem.n <= FEW_STATES and _may_use_cells(problem):
        with suppress(NoFeasibleZoneError):
            return cells()
    return start


def _own_or_proved(problem: Problem, config: Config) -> TerminalSet | None:
    """None for the user's own. Where that is neither refuted nor proved, a proved one for their backup, if any."""
    check_safe_start(problem)
    if config.safe_start == "assumed" or not expects_guard(problem, config):
        return None
    verdict = None
    with suppress(NoGuardError):  # an untraced safe start can still give way
        if (verdict := verdict_on(problem)).proved:
            return None
        if len(verdict.suspects):
            check_safe_start(problem, verdict.suspects)
    if (found := proved_for_backup(problem)) is not None:
        replaced = "your safe start is replaced by one that is proved for your backup"
        warnings.warn(f"{replaced}. Yours is not: {why_unproved(problem, verdict)}", PromiseWarning, stacklevel=2)
    return found


def _found(problem: Problem, config: Config, cells: Callable[[], Certificate]) -> Start:
    if problem.sensor is not None:
        return find_start(problem)
    if _obstacle_in(config) or not can_observe(problem):
        return _read_whole(problem, cells, blame=True)
    with suppress(NoFeasibleZoneError):
        return find_start(through_sensor(problem), blame=False)
    try:  # a reading's error is then taken for a disturbance, which is all that trials and cells can do
        return _read_whole(problem, cells, blame=problem.actions is not None)
    except NoFeasibleZoneError:
        if problem.actions is not None:
            raise
    return find_start(through_sensor(problem))


def _may_use_cells(problem: Problem) -> bool:
    return problem.backup is None and problem.operating_point is None and not obstacle_to_proof(problem)


def _read_whole(problem: Problem, cells: Callable[[], Certificate], blame: bool) -> Start:
    may_use_cells = _may_use_cells(problem)
    slopes_given = problem.baseline_slope is not None and (
        problem.constraint is None or problem.constraint_slope is not None
    )
    if may_use_cells and slopes_given and not problem.by_parameters:
        try:
            return cells()
        except NoFeasibleZoneError as first:
            try:
                return find_start(problem)
            except NoFeasibleZoneError as error:
                raise NoFeasibleZoneError(f"{first}. There is also {error}") from None
    try:
        return find_start(problem, blame)
    except NoFeasibleZoneError:
        if may_use_cells and problem.n <= FEW_STATES:  # a system that cannot rest can still circle
            with suppress(NoFeasibleZoneError):
                return cells()
        raise


def remarks_on(problem: Problem) -> str:
    """What the fit of its prior found wanting, to follow a sentence."""
    return "".join(f". The prior's fit found that {remark}" for remark in problem.outer.prior.remarks)
