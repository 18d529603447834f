"""A safe start for a problem that has none, or what is to blame if there is none."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.synthesis.equilibrium import backup_equilibrium, equilibria
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.terminal.search import search_start
from neurosee.system.modelled import ModelledPrior
from neurosee.system.problem import Problem
from neurosee.system.safe_start import Equilibrium

_FACTORS = (0.8, 0.6, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001)
_EVERY_READING = "the sensor is too coarse: the error of every reading"
Shrink = Callable[[Problem, float], Problem]


def find_start(problem: Problem, blame: bool = True) -> TerminalSet:
    """Raises NoFeasibleZoneError if there is none. To `blame` a bound for that takes many more searches."""
    refusal = _blame if blame else lambda *_: NoFeasibleZoneError("no safe start")
    if problem.backup is not None:
        equilibrium = backup_equilibrium(problem)
        if problem.sensor is not None:
            Compensators(problem, equilibrium).require_detectable()
        if (start := search_start(problem, equilibrium)) is None:
            raise refusal(problem, equilibrium)
        return start
    tried, obstacle = list[Equilibrium](), None
    for equilibrium in equilibria(problem):
        try:
            Lqr(problem, equilibrium).require_stabilisable()
            if problem.sensor is not None:
                Compensators(problem, equilibrium).require_detectable()
        except NoFeasibleZoneError as error:
            obstacle = obstacle or error
            continue
        if (start := search_start(problem, equilibrium)) is not None:
            return start
        tried.append(equilibrium)
    raise refusal(problem, tried[0]) if tried or obstacle is None else obstacle


def _blame(problem: Problem, equilibrium: Equilibrium) -> NoFeasibleZoneError:
    """Shrink each range and bound alone, and name the one that has to shrink least; else shrink them all."""
    suspects = _suspects(problem)

    def helps(shrink: Shrink, factor: float) -> bool:
        smaller = shrink(problem, factor)
        with suppress(NoFeasibleZoneError):
            return search_start(smaller, equilibrium, any_will_do=True) is not None
        return False

    def least(shrink: Shrink, worst: int) -> int | None:
        """The index of the largest factor that helps, by bisection; None if not even that at `worst` does."""
        low, high = -1, worst
        if worst < 0 or not helps(shrink, _FACTORS[worst]):
            return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if helps(shrink, _FACTORS[middle]) else (middle, high)
        return high

    def all_of(problem: Problem, factor: float) -> Problem:
        for name, shrink in suspects.items():
            problem = problem if name == _EVERY_READING else shrink(problem, factor)  # each has its own turn
        return problem

    who = "the backup" if problem.backup is not None else "no regulator"
    opening = f"no safe start: about x={show(equilibrium[0][: problem.outer.n].round(6) + 0)}, {who} "
    opening += "may break a constraint" if problem.backup is not None else "is sure to keep the constraints"
    if (together := least(all_of, len(_FACTORS) - 1)) is None:
        coarse = "the discrete actions may be too coarse for the step, or " if problem.actions is not None else ""
        return NoFeasibleZoneError(
            f"{opening}, even if the model were exact: {coarse}that state is too near a limit, or the model too rough "
            "there. Give another operating_point, or a safe_start and backup."
        )
    culprit, index = "the ranges and bounds are to blame together: all", len(_FACTORS)
    for name, shrink in suspects.items():
        alone = together if len(suspects) == 1 else least(shrink, index - 1)
        if alone is not None:
            culprit, index = f"{name} is to blame: it", alone
    factor = _FACTORS[together if index == len(_FACTORS) else index]
    return NoFeasibleZoneError(
        f"{opening}; {culprit} must be about {factor:g} times as wide, {1 / factor:.3g} times smaller"
    )


def _finer(which: np.ndarray, problem: Problem, factor: float) -> Problem:
    assert problem.sensor is not None
    readout, factors = problem.readout, np.where(which, factor, 1)
    sensor = problem.sensor._restated(factors * readout.noise, factors * readout.sigma)
    return problem.replace(prior=problem.prior, sensor=sensor)


def _suspects(problem: Problem) -> dict[str, Shrink]:
    def bound(name: str, problem: Problem, factor: float) -> Problem:
        return problem.replace(**{name: factor * getattr(problem, name)})

    def part(name: str | None, problem: Problem, factor: float) -> Problem:
        assert isinstance(problem.prior, ModelledPrior)
        return problem.replace(prior=problem.prior.shrunk(name, factor))

    suspects: dict[str, Shrink] = {
        name: partial(bound, name) for name in ("disturbance", "noise") if getattr(problem, name).any()
    }
    if problem.sensor is not None:
        coarse = problem.readout.noise + problem.readout.sigma > 0
        if problem.outer.sensor is not None:
            for index in np.flatnonzero(coarse).tolist():
                name = f"the sensor is too coarse: the error of reading {index}, {problem.readout.names[index]},"
                suspects[name] = partial(_finer, np.arange(len(coarse)) == index)
        if problem.outer.sensor is None or coarse.sum() > 1:
            name = "noise" if problem.outer.sensor is None else _EVERY_READING
            suspects[name] = partial(_finer, coarse)
    if isinstance(prior := problem.prior, ModelledPrior):
        suspects["half_width"] = partial(part, None)
        suspects |= {
            f"the range of {name}": partial(part, name)
            for name, (low, high) in prior.model.ranges.items()
            if low < high
        }
    return suspects
