"""`neurosee fit` on logs of readings: the half-width and the noise that they need."""

import copy
import inspect
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.arrays import show
from neurosee.base.importing import resolve
from neurosee.errors import DataWarning, InputError, ShiftWarning
from neurosee.fitting import wrong_readings
from neurosee.fitting.half_widths import MARGIN, WIDENED, in_summary, in_words
from neurosee.fitting.output import require_free, save_fit
from neurosee.fitting.suspects import suspects_in
from neurosee.fitting.sway import SWAYS, in_a_bound, without
from neurosee.guard.series import ends_along
from neurosee.logs import jumps
from neurosee.logs.conversion import Units
from neurosee.logs.layout import Layout
from neurosee.logs.reader import Log, read_log, require_few_enough
from neurosee.logs.recordings import Recording, recordings
from neurosee.logs.selection import within_limits
from neurosee.proof.estimator import unseen_beyond
from neurosee.proof.sensing import anywhere, lacks_initial, obstacle_to_observer
from neurosee.sets.parallelotope import ParameterSet
from neurosee.solvers.choice import check_problem
from neurosee.synthesis import refutation
from neurosee.synthesis.identification import narrowed_by_readings
from neurosee.synthesis.trajectory import Trajectory
from neurosee.system.half_width import HalfWidth
from neurosee.system.lowering import physical_system
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions, evenly
from neurosee.tasks import Task

_MOST, _STRETCH = 3000, 250  # steps that the linear programs begin with, and how many of them are kept together
_ROUNDS, _JOINING, _AROUND = 3, 6, 40  # each time the worst few of the other steps join, with so many on either side
_GROWTHS = np.append(0, np.geomspace(0.02, 1e9, 111))  # of the half-width, in its likely size
_SENSOR_COST = 3  # beside the model's: its noise is the likelier of the two to be stated rightly
_EVEN = 0.5  # of the states' mean share: the least that each is given, since a log seldom shows whose error it is


@dataclass(frozen=True)
class _Steps:
    data: Transitions
    follows: np.ndarray

    def readings(self, rows: np.ndarray | None = None) -> Readings:
        """Of these steps, or of all. A fit that shows them beyond the workspace is refused."""
        rows = np.arange(len(self.data)) if rows is None else rows
        follows = self.follows[rows] & (np.diff(rows, prepend=-2) == 1)
        return Readings.of(self.data[rows], follows).supposed()

    def some(self) -> np.ndarray:
        """Stretches from all along them."""
        if len(self.data) <= _MOST:
            return np.arange(len(self.data))
        return (evenly(len(self.data) // _STRETCH, _MOST // _STRETCH)[:, None] * _STRETCH + np.arange(_STRETCH)).ravel()

    def without(self, wrong: np.ndarray, own: int) -> "_Steps":
        """With the readings lost at which the steps of this mask end."""
        x, successor = self.data.x.copy(), self.data.successor.copy()
        successor[wrong, :own] = x[np.roll(wrong, 1), :own] = np.nan
        return _Steps(Transitions(x, self.data.u, successor), self.follows)

    def around(self, steps: Sequence[int]) -> np.ndarray:
        return np.unique(np.add.outer(steps, np.arange(-_AROUND, _AROUND)).clip(0, len(self.data) - 1)).astype(int)


@dataclass(frozen=True)
class _File:
    log: Log
    signals: int
    account: dict[str, Any]
    wrong: tuple[str, ...] = ()  # where the readings are that have been set aside

    @property
    def steps(self) -> _Steps:
        return _Steps(self.log.transitions, self.log.follows)

    @cached_property
    def jumps(self) -> list[jumps.Jump]:
        return self.log.jumps(self.signals)

    def without(self, wrong: np.ndarray, own: int) -> "_File":
        places = tuple(self.log.where(step + 1) for step in np.flatnonzero(wrong).tolist())
        return replace(self, log=replace(self.log, transitions=self.steps.without(wrong, own).data), wrong=places)


@dataclass(frozen=True)
class _Bounds:
    """Those that `fit` needs of `problem`, with `growth` more in the half-width."""

    problem: Problem
    fit: Trajectory
    growth: float = 0.0

    @property
    def size(self) -> np.ndarray:
        """The half-width's usual one."""
        process, unit = self.fit.excess()[: self.problem.n], self.fit.unit[: self.problem.n]
        size = MARGIN * np.maximum(process, _EVEN * (process / unit).mean() * unit)
        return size + self.growth * np.where(size > 0, size, unit)

    @property
    def noise(self) -> np.ndarray:
        stated, more = self.problem.readout.noise, self.fit.excess()[self.fit.system.n :][: self.problem.reading_size]
        return np.where(more > 0, MARGIN * (stated + more), stated)

    @property
    def prior(self) -> ParametricPrior:
        stated = self.problem.parametric
        width = _scaled(stated.width, self.size, self.fit.shape)
        return ParametricPrior(stated.model.given, self.fit.prior.model.ranges, width)

    @property
    def needed(self) -> System:
        assert self.problem.sensor is not None
        sensor = self.problem.sensor._restated(self.noise, self.problem.readout.sigma)
        return physical_system(self.problem.replace(prior=self.prior, sensor=sensor))

    def at_best(self, times: float = 1.0) -> System:
        """With the best parameters alone, and so many `times` the bounds."""
        assert self.problem.sensor is not None
        prior, sensor = self.prior, self.problem.sensor._restated(times * self.noise, self.problem.readout.sigma)
        prior.width = prior.width.changed(lambda half_width: times * half_width)
        needed = physical_system(self.problem.replace(prior=prior, sensor=sensor))
        return needed.within(ParameterSet.box(self.fit.values, self.fit.values))

    def misses(self, steps: _Steps) -> tuple[list[int], float]:
        """The steps that the best parameters leave unexplained, the worst last; and the growth that holds them all.

        At each, the half-width grows a little, and the estimate begins again some steps before it.
        """
        missed, first = list[int](), 0
        for growth in _GROWTHS.tolist():
            needed = replace(self, growth=growth).at_best()
            readings = steps.readings(np.arange(first, len(steps.data)))
            if (held := len(ends_along(needed, readings))) == len(readings):
                return list(dict.fromkeys(missed[::-1]))[::-1], growth
            missed.append(first + int(readings.follows[:held].sum()))
            first = max(missed[-1] - _STRETCH, first)
        return missed, np.inf


def sensed_problem(name: str | None) -> Problem:
    """What `--model` names."""
    found = resolve(name) if name and ":" in name else None
    if callable(found) and not inspect.signature(found).parameters:  # as a config's task may be
        found = found()
    problem = found.problem if isinstance(found, Task) else found
    if not isinstance(problem, Problem) or problem.sensor is None or not problem.prior.learns:
        raise InputError(
            "--reading needs --model to name a Problem or a Task with a sensor and a ParametricPrior: a log cannot say "
            "which states there are, or what is read of them"
        )
    if reason := obstacle_to_observer(physical_system(problem)):
        raise InputError(f"no state can be estimated from readings, since {reason}")
    return problem


def fit_readings(
    paths: Sequence[Path], layout: Layout, out: Path, problem: Problem, checks: Sequence[Path], overwrite: bool
) -> dict[str, Any]:
    """Fit to `paths`, try the result on each of `checks`, save the prior to `out`, and return the summary."""
    began = time.monotonic()
    require_free(out, overwrite, [*paths, *checks])
    whole, units = physical_system(problem), Units(problem)
    given = recordings(paths, layout)
    read = [_read(each, layout, whole, units) for each in (*given, *recordings(checks, layout))]
    require_few_enough(sum(len(file.steps.data) for file in read))
    bounds, fitted = _sifted(whole, read[: len(given)], partial(_holding, problem))
    files = fitted + [_sifted(whole, [file], lambda _: bounds)[1][0] for file in read[len(given) :]]
    held = [_is_held(bounds, file.steps) for file in files]
    broken = [file for file, holds in zip(files[len(given) :], held[len(given) :], strict=True) if not holds]
    steps, wrong = _joined(fitted), [place for file in files for place in file.wrong]
    aside, sway = wrong_readings.in_words(wrong), _sway(bounds, steps, fitted)
    if broken:  # a bound that they refute must not be saved as a hard one
        bounds = _grown(bounds, bounds.misses(_joined(files))[1])
    fit, found, noise, needed = bounds.fit, bounds.prior, bounds.noise, bounds.needed
    _require_covered(fit)
    if (noise > problem.readout.noise).any():
        found.remarks = (f"its logs need the sensor's noise to be {show(noise)}",)
        as_stated = physical_system(problem.replace(prior=found))
        if narrowed_by_readings(as_stated, steps.readings(steps.some())) is None:
            found.needed_noise = tuple(noise.tolist())
    found.remarks += (*aside, *sway)
    try:
        # Only a guard needs `initial`, so a fit does not ask for it.
        stated = needed.stated
        check_problem(stated.replace(initial=anywhere(stated)) if lacks_initial(needed) else stated)
        refusal = None
    except InputError as error:
        refusal = str(error)
    summary = {
        "prior": "parametric",
        "transitions": len(steps.data),
        "step": layout.seconds,
        "files": [file.account | {"fitted": k < len(fitted), "held": held[k]} for k, file in enumerate(files)],
        **in_summary(found.width),
        "noise": noise.tolist(),
        "parameters": dict(zip(fit.prior.model.ranges, fit.values.tolist(), strict=True)),
        "remarks": [f"best parameters: {refutation.in_words(fit.prior.model, fit.values)}", *found.remarks],
        "bad_readings": len(wrong),
        "bad_readings_at": wrong,
        "jumps": sway,
        "warnings": [
            f"{file.account['file']} breaks the hard bound: no parameters explain its readings. {WIDENED}"
            + f". {jumps.in_words(file.jumps, jumps.IN_FILES)}" * bool(file.jumps)
            for file in broken
        ],
        "usable": refusal is None,
        "advice": [] if refusal is None else [refusal],
        "seconds": round(time.monotonic() - began, 2),
    }
    save_fit(out, overwrite, found, summary, None)
    for message in aside + sway:
        warnings.warn(message, DataWarning, stacklevel=2)
    for message in summary["warnings"]:
        warnings.warn(message, ShiftWarning, stacklevel=2)
    return summary


def _require_covered(fit: Trajectory) -> None:
    """The estimate that checks the bounds takes the states that are not read to be where the model is bounded."""
    system, low, high = fit.system, fit.x.min(0), fit.x.max(0)
    for state in np.flatnonzero(unseen_beyond(system) & system.uncovered(low, high)).tolist():
        raise InputError(
            f"by these readings {system.state_names[state]} goes from {low[state]:.4g} to {high[state]:.4g}, which is "
            "beyond the workspace, where the model has no bounds: give the problem a `workspace` that holds the logs"
        )


def _joined(files: Sequence[_File]) -> _Steps:
    return _Steps(
        Transitions.join(*(file.steps.data for file in files)), np.concatenate([file.steps.follows for file in files])
    )


def _sifted(system: System, files: Sequence[_File], fit: Callable[[_Steps], _Bounds]) -> tuple[_Bounds, list[_File]]:
    """The bounds for these files without their wrong readings; and the files with those lost."""
    steps, own = _joined(files), system.own_reading_size
    bounds, wrong = wrong_readings.settled(
        suspects_in(readings := steps.readings(), system.readout.period, own),
        lambda aside: fit(steps.without(aside, own)),
        lambda found, aside: wrong_readings.plain_readings(found.at_best(wrong_readings.PLAINLY), readings, aside),
    )
    masks = np.split(wrong, np.cumsum([len(file.steps.data) for file in files])[:-1])
    return bounds, [file.without(mask, own) for file, mask in zip(files, masks, strict=True)]


def _holding(problem: Problem, steps: _Steps) -> _Bounds:
    """Bounds that hold every step. They are fitted to some, which those that they miss then join."""
    whole, rows = physical_system(problem), steps.some()
    for _ in range(_ROUNDS):
        bounds = _Bounds(problem, _least(whole, steps.readings(rows)))
        if len(rows) == len(steps.data):
            return bounds
        missed, growth = bounds.misses(steps)
        if growth <= MARGIN - 1:
            break
        rows = np.union1d(rows, steps.around(missed[-_JOINING:]))
    return _grown(bounds, growth)


def _grown(bounds: _Bounds, growth: float) -> _Bounds:
    if np.isinf(growth):
        raise InputError("no half-width explains these readings: check the log's columns and their units")
    return replace(bounds, growth=growth)


def _is_held(bounds: _Bounds, steps: _Steps) -> bool:
    """Whether some parameters are left by some of the steps, and by those that the best parameters miss."""
    rows = steps.some()
    if len(rows) < len(steps.data):
        rows = np.union1d(rows, steps.around(bounds.misses(steps)[0]))
    if (left := narrowed_by_readings(bounds.needed, steps.readings(rows))) is None:
        return False
    return len(rows) == len(steps.data) or len(ends_along(left, readings := steps.readings())) == len(readings)


def _sway(bounds: _Bounds, steps: _Steps, files: Sequence[_File]) -> list[str]:
    """As `sway.of_parametric`."""
    if not (found := [jump for file in files for jump in file.jumps]):
        return []
    rows = np.flatnonzero(np.concatenate([without(len(file.steps.data), file.jumps) for file in files]))
    calm = _holding(bounds.problem, _Steps(steps.data[rows], steps.follows[rows] & (np.diff(rows, prepend=-2) == 1)))
    slight = 0.1 * bounds.fit.unit[: bounds.problem.n]
    if not ((bounds.size > SWAYS * calm.size + slight).any() or (bounds.noise > SWAYS * calm.noise).any()):
        return []
    needed = f"a half_width of {in_words(in_summary(calm.prior.width))}, with a noise of {show(calm.noise)}"
    return [in_a_bound(needed, found, jumps.IN_FILES)]


def _read(recording: Recording, layout: Layout, system: System, units: Units) -> _File:
    log = read_log(recording, layout, units)
    if (sizes := (log.transitions.x.shape[1], log.transitions.u.shape[1])) != (system.reading_size, system.m):
        raise InputError(
            f"{log.path} gives {sizes} readings and actions, and the problem has {system.reading_size, system.m}"
        )
    rows, steps, lags, notes = within_limits(system, log.transitions, log.lags)
    kept = replace(log, transitions=steps, lags=lags, places=log.places[rows])
    notes = {what: count for what, count in (log.notes | notes).items() if count}
    account = {"file": str(log.path), "rows": log.rows, "transitions": len(steps), "notes": notes}
    return _File(kept, len(layout.signal), account)


def _least(system: System, readings: Readings) -> Trajectory:
    """With no half-width to begin with, and the sensor as stated. Each bound's growth costs by its own likely size."""
    prior, readout = system.parametric, system.readout
    (exact := copy.copy(prior)).half_width = np.zeros(system.n)
    guess = Trajectory.guessed(system.replace(prior=exact), readings)
    chained = readings.follows[1:-1] & readings.follows[2:]
    bends = np.nan_to_num(np.diff(readout.offset(readings.y[1:], readings.y[:-1]), axis=0)[chained])
    scatter = np.quantile(np.abs(bends), 0.9, axis=0) / 4 if len(bends) else 0.0
    stated, shape = prior.width.usual + 0 * system.state_range, None if prior.width.shape is None else prior.width
    sizes = np.append(np.where(stated > 0, stated, 3e-3 * system.state_range), np.where(readout.noise > 0, 0, scatter))
    costs = np.append(np.ones(system.n), np.full(readout.size, _SENSOR_COST))
    return replace(guess, likely=sizes, shape=shape).closest(costs)


def _scaled(stated: HalfWidth, needed: np.ndarray, shape: HalfWidth | None) -> HalfWidth:
    """The `stated` one, whose usual size is that of `shape`, at the size that is `needed`."""
    if shape is None or stated.shape is None:
        return HalfWidth(needed)
    usual = shape.usual[: len(needed)]
    share = np.where(usual > 0, needed / (usual + 1e-300), 0)
    return HalfWidth(np.where(usual > 0, share * stated.constant, needed), stated.shape.function, share * stated.factor)


def describe_readings(summary: dict[str, Any], out: Path) -> str:
    lines = []
    for file in summary["files"]:
        verdict = f"{'held' if file['held'] else 'NOT held'} ({'fitted' if file['fitted'] else 'not fitted'})"
        lines.append(f"{file['file']}: {file['rows']} rows, {file['transitions']} steps, {verdict}")
        lines += [f"  {what}: {count}" for what, count in file["notes"].items()]
    lines.append(f"half_width: {in_words(summary)}, with noise: {show(summary['noise'])}")
    lines += [*summary["remarks"], f"usable: {'yes' if summary['usable'] else 'no'}"]
    promise = "promise: hard, if the bounds that the logs need hold everywhere within your limits"
    return "\n".join([*lines, *(f"  {each}" for each in summary["advice"]), promise, f"prior: {out}"])
