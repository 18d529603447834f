"""Which of a problem's ranges and bounds leaves it no safe start."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import UNTRUE_BOUND, NoFeasibleZoneError
from neurosee.proof.sensing import through_sensor
from neurosee.system.augmented import Augmented
from neurosee.system.modelled import ModelledPrior
from neurosee.system.problem import Problem
from neurosee.system.signal_states import signal_states

_FACTORS = (0.8, 0.6, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001)
_BETTER_SENSOR = "The sensor has to be {} times better"
_ALL_BETTER = "The model, and all else that they bound, has to be {} times better"
Shrink = Callable[[Problem, float], Problem]


@dataclass(frozen=True)
class _Suspect:
    """`remedy` says what has to change in the world, and not in the problem, by the factor in its braces."""

    name: str
    remedy: str
    shrink: Shrink
    overlaps: bool = False  # whether, when all shrink together, it has been shrunk with another


def blamed(problem: Problem, centre: np.ndarray, has_start: Callable[[Problem], bool]) -> NoFeasibleZoneError:
    """Shrink each range and bound alone, and name the one that has to shrink least; else shrink them all."""
    suspects = _suspects(problem)

    def helps(shrink: Shrink, factor: float) -> bool:
        smaller = shrink(problem, factor)
        with suppress(NoFeasibleZoneError):
            return has_start(smaller)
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
        problem = _calmer(list(problem.stated.signals), problem, factor)  # it begins anew, so it comes first
        for suspect in suspects:
            problem = problem if suspect.overlaps else suspect.shrink(problem, factor)
        return problem

    who = "the backup" if problem.backup is not None else "no LQR"
    opening = f"no safe start: about x={show(centre[: problem.stated.n].round(6) + 0)}, {who} "
    opening += "may break a constraint" if problem.backup is not None else "is sure to keep the constraints"
    if (together := least(all_of, len(_FACTORS) - 1)) is None:
        coarse = "the discrete actions may be too coarse for the step, or " if problem.actions is not None else ""
        return NoFeasibleZoneError(
            f"{opening}, even if the model were exact: {coarse}that state is too near a limit, or the model not smooth "
            "there. Give another operating_point, or a safe_start and backup."
        )
    culprit, remedy, index = "the ranges and bounds are to blame together", _ALL_BETTER, len(_FACTORS)
    for suspect in suspects:
        alone = together if len(suspects) == 1 else least(suspect.shrink, index - 1)
        if alone is not None:
            culprit, remedy, index = f"{suspect.name} is to blame", suspect.remedy, alone
    factor = _FACTORS[together if index == len(_FACTORS) else index]
    return NoFeasibleZoneError(
        f"{opening}; {culprit}. {remedy.format(f'{1 / factor:.3g}')}, so that a bound about {factor:g} times as wide "
        f"is true. {UNTRUE_BOUND}"
    )


def _finer(which: np.ndarray, problem: Problem, factor: float) -> Problem:
    assert problem.sensor is not None
    readout, factors = problem.readout, np.where(which, factor, 1)
    sensor = problem.sensor._restated(factors * readout.noise, factors * readout.sigma)
    return problem.replace(prior=problem.prior, sensor=sensor)


def _calmer(names: list[str], problem: Problem, factor: float) -> Problem:
    """With these signals' ranges and changes scaled."""
    if not names:
        return problem
    signals = dict(problem.stated.signals)
    for name in names:
        middle, half, change = signals[name]._middle, factor * signals[name]._half, signals[name].change
        signals[name] = replace(signals[name], low=middle - half, high=middle + half, change=change and factor * change)
    inner = Augmented(problem.stated.replace(signals=signals)).inner
    return inner if problem.sensor is None else through_sensor(inner)


def _suspects(problem: Problem) -> list[_Suspect]:
    own = ~np.isin(np.arange(problem.n), signal_states(problem))

    def bound(name: str, problem: Problem, factor: float) -> Problem:
        return problem.replace(**{name: np.where(own, factor, 1) * getattr(problem, name)})

    def part(name: str | None, problem: Problem, factor: float) -> Problem:
        assert isinstance(problem.prior, ModelledPrior)
        return problem.replace(prior=problem.prior.shrunk(name, factor))

    remedies = {"disturbance": "The disturbance itself has to be {} times weaker", "noise": _BETTER_SENSOR}
    suspects = [
        _Suspect(name, remedy, partial(bound, name))
        for name, remedy in remedies.items()
        if getattr(problem, name)[own].any()
    ]
    calmer = "The signal itself has to vary {} times less"
    suspects += [
        _Suspect(f"the range of the signal {name}", calmer, partial(_calmer, [name]), overlaps=True)
        for name in problem.stated.signals
    ]
    if problem.sensor is not None:
        coarse = problem.readout.noise + problem.readout.sigma > 0
        if problem.outer.sensor is None:
            suspects.append(_Suspect("noise", _BETTER_SENSOR, partial(_finer, coarse)))
        else:
            for index in np.flatnonzero(coarse).tolist():
                name = f"the sensor is too coarse: the error of reading {index}, {problem.readout.names[index]},"
                suspects.append(_Suspect(name, _BETTER_SENSOR, partial(_finer, np.arange(len(coarse)) == index)))
            if coarse.sum() > 1:
                name = "the sensor is too coarse: the error of every reading"
                suspects.append(_Suspect(name, _BETTER_SENSOR, partial(_finer, coarse), overlaps=True))
    if isinstance(prior := problem.prior, ModelledPrior):
        suspects.append(_Suspect("half_width", "The model has to be {} times better", partial(part, None)))
        known = "The parameter has to be known {} times better, as from a measurement or a log"
        suspects += [
            _Suspect(f"the range of {name}", known, partial(part, name))
            for name, (low, high) in prior.model.ranges.items()
            if low < high
        ]
    return suspects
