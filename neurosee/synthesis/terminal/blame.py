"""Which of a problem's ranges and bounds leaves it no safe start."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from neurosee.errors import UNTRUE_BOUND, InputError, NoFeasibleZoneError
from neurosee.proof.sensing import through_sensor
from neurosee.system.lowering import lowered
from neurosee.system.modelled import ModelledPrior
from neurosee.system.ode import Ode
from neurosee.system.problem import Problem
from neurosee.system.system import System

_FACTORS = (0.8, 0.6, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001)
_SHORTER = (1 / 4, 1 / 10, 1 / 20, 1 / 50)  # of a step
_BETTER_SENSOR = "The sensor has to be {} times better"
_ALL_BETTER = "The model, and all else that they bound, has to be {} times better"
Shrink = Callable[[System, float], System]


@dataclass(frozen=True)
class _Suspect:
    """`remedy` says what has to change in the world, and not in the problem, by the factor in its braces."""

    name: str
    remedy: str
    shrink: Shrink
    overlaps: bool = False  # whether, when all shrink together, it has been shrunk with another


def blamed(system: System, centre: np.ndarray, has_start: Callable[[System], bool]) -> NoFeasibleZoneError:
    """Shrink each range and bound alone, and name the one that has to shrink least; else shrink them all."""
    suspects = _suspects(system)

    def helps(shrink: Shrink, factor: float) -> bool:
        smaller = shrink(system, factor)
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

    def all_of(system: System, factor: float) -> System:
        system = _calmer(list(system.stated.signals), system, factor)  # it begins anew, so it comes first
        for suspect in suspects:
            system = system if suspect.overlaps else suspect.shrink(system, factor)
        return system

    who = "the backup" if system.backup is not None else "no LQR"
    opening = f"no safe start: about x={system.shown(centre.round(6) + 0)}, {who} "
    opening += "may break a constraint" if system.backup is not None else "is sure to keep the constraints"
    if (together := least(all_of, len(_FACTORS) - 1)) is None:
        if (dt := _shorter_step(system, has_start)) is not None:
            return NoFeasibleZoneError(
                f"{opening}; the step dt={system.modelled.model.dt:g} is too long for so stiff or abrupt an ODE. "
                f"There is a safe start at dt={dt:g}, if a step's errors shrink in proportion: "
                "run the plant at that step."
            )
        coarse = "the discrete actions may be too coarse for the step, or " if system.actions is not None else ""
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


def _finer(which: np.ndarray, system: System, factor: float) -> System:
    assert system.sensor is not None
    readout, factors = system.readout, np.where(which, factor, 1)
    sensor = system.sensor._restated(factors * readout.noise, factors * readout.sigma)
    return system.replace(sensor=sensor)


def _calmer(names: list[str], system: System, factor: float) -> System:
    """With these signals' ranges and changes scaled."""
    if not names:
        return system
    signals = dict(system.stated.signals)
    for name in names:
        middle, half, change = signals[name]._middle, factor * signals[name]._half, signals[name].change
        signals[name] = replace(signals[name], low=middle - half, high=middle + half, change=change and factor * change)
    return _like(system, system.stated.replace(signals=signals))


def _like(system: System, problem: Problem) -> System:
    return lowered(problem) if system.sensor is None else through_sensor(lowered(problem))


def _shorter_step(system: System, has_start: Callable[[System], bool]) -> float | None:
    """One that has a safe start. No bound of the user's holds the error of integration, so shrinking them leaves it."""
    problem, prior = system.stated, system.stated.prior
    if not isinstance(prior, ModelledPrior) or (ode := prior.model.ode) is None or prior.step.integration.substeps == 1:
        return None
    for factor in _SHORTER:
        with suppress(InputError, NoFeasibleZoneError):
            narrower = prior.shrunk(None, factor)
            shorter = narrower.restated(prior.model.ranges, narrower.width, Ode(ode.rates, factor * ode.dt))
            if has_start(_like(system, problem.replace(prior=shorter, disturbance=factor * problem.disturbance))):
                return factor * ode.dt
    return None


def _suspects(system: System) -> list[_Suspect]:
    own = ~np.isin(np.arange(system.n), system.signal_states)

    def bound(name: str, system: System, factor: float) -> System:
        return system.replace(**{name: np.where(own, factor, 1) * getattr(system, name)})

    def part(name: str | None, system: System, factor: float) -> System:
        return system.replace(prior=system.modelled.shrunk(name, factor))

    remedies = {"disturbance": "The disturbance itself has to be {} times weaker", "noise": _BETTER_SENSOR}
    suspects = [
        _Suspect(name, remedy, partial(bound, name))
        for name, remedy in remedies.items()
        if getattr(system, name)[own].any()
    ]
    calmer = "The signal itself has to vary {} times less"
    suspects += [
        _Suspect(f"the range of the signal {name}", calmer, partial(_calmer, [name]), overlaps=True)
        for name in system.stated.signals
    ]
    if system.sensor is not None:
        coarse = system.readout.noise + system.readout.sigma > 0
        if system.stated.sensor is None:
            suspects.append(_Suspect("noise", _BETTER_SENSOR, partial(_finer, coarse)))
        else:
            for index in np.flatnonzero(coarse).tolist():
                name = f"the sensor is too coarse: the error of reading {index}, {system.readout.names[index]},"
                suspects.append(_Suspect(name, _BETTER_SENSOR, partial(_finer, np.arange(len(coarse)) == index)))
            if coarse.sum() > 1:
                name = "the sensor is too coarse: the error of every reading"
                suspects.append(_Suspect(name, _BETTER_SENSOR, partial(_finer, coarse), overlaps=True))
    if isinstance(prior := system.prior, ModelledPrior):
        suspects.append(_Suspect("half_width", "The model has to be {} times better", partial(part, None)))
        known = "The parameter has to be known {} times better, as from a measurement or a log"
        suspects += [
            _Suspect(f"the range of {name}", known, partial(part, name))
            for name, (low, high) in prior.model.ranges.items()
            if low < high
        ]
    return suspects
