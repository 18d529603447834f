"""Sifts steps between states that are read exactly, or to within a noise that no observer deals with.

Steps are suspects if they miss the stated prior, if the parameters that explain the most steps do not explain them,
or if they are too steep beside the others. What the rest teach then decides whether wrong readings explain them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.parameter_bounds import allowed_outputs
from neurosee.proof.transition_sets import TransitionSets, residual_intervals, separation
from neurosee.synthesis.bad_readings.bridges import assumed, bridged, in_chunks, lags_of, outside_prior
from neurosee.synthesis.bad_readings.gaps import Gap, Kind, clear_ones, credible, most_wrong, recurs, rows_of
from neurosee.synthesis.bad_readings.slopes import Slopes
from neurosee.synthesis.identification import narrowed_by_steps
from neurosee.system.model import beside
from neurosee.system.system import System
from neurosee.system.transitions import Transitions, evenly

_MOST, _MOST_FOR_PARAMETERS = 20_000, 5000  # logged steps that are learned from, but for those that disagree
_TURNS = 24
_JOINS, _JOINING = 4, 250  # how often the other logged steps may join them, and how many at a time
_SOFT = 1.0, 0.02  # in units of a step's error: the fit takes a larger excess by its size, and not by its square
_WORST = 0.25  # of the largest excess: a true step may be outside by less, since a wrong one pulls the fit


@dataclass(frozen=True)
class Sifted:
    """Masks are over the steps. Unless they are `explained`, they refute the assumptions."""

    system: System  # with the parameters that are left
    learned: np.ndarray
    missed: np.ndarray
    gaps: list[Gap]
    slopes: Slopes  # of the steps that are learned from
    explained: bool


def most_learned(system: System) -> int:
    return _MOST_FOR_PARAMETERS if system.lipschitz is None else _MOST


def spread(rows: np.ndarray, logged: int, most: int) -> np.ndarray:
    """The mask `rows`, with at most so many of the first `logged`."""
    if len(early := np.flatnonzero(rows[:logged])) <= most:
        return rows.copy()
    chosen = rows & (np.arange(len(rows)) >= logged)
    chosen[early[evenly(len(early), most)]] = True
    return chosen


def sifted_steps(stated: System, steps: Transitions, logged: int, logged_lags: np.ndarray | None) -> Sifted:
    """The first `logged` steps are a log's. The others were watched as they were taken."""
    lags = lags_of(stated, steps, logged_lags)
    usable, follows, most = assumed(stated, steps), np.isfinite(lags), 2 * most_wrong(len(steps))
    missed = outside = outside_prior(stated, steps, usable)
    if statistical := stated.prior.coverage is not None:  # whose other misses are for its own rule to judge
        gaps = clear_ones(bridged(TransitionSets(stated, steps[:0]), steps, outside, lags))
        missed = outside & rows_of(gaps, len(steps))
    chosen, joins, slopes = spread(usable, logged, most_learned(stated)), 0, Slopes(stated)
    for _ in range(_TURNS):
        if missed.sum() > most:
            break
        # Either reading of a step may be the wrong one, so the steps beside it are checked and not learned from.
        learned, more = chosen & ~_with_neighbours(missed, follows), np.zeros(len(steps), bool)
        if (system := narrowed_by_steps(stated, steps[learned])) is None:
            more[learned] = _misfits(stated, steps[learned])
            if not more.any():
                break
        else:
            more[learned] = (slopes := Slopes(system)).sift(steps[learned], most)
        if system is None or more.any():
            missed = missed | more
            continue
        sets = TransitionSets(system, steps[learned & (system.lipschitz is not None)])
        for chunk in in_chunks(usable & ~learned & ~missed):
            part = steps[chunk]
            more[chunk] = _too_steep(sets, part) if statistical else ~sets.contains(part.x, part.u, part.successor)
        missed = missed | more
        near = _with_neighbours(missed, follows)
        joining = _disagreeing(system, steps, usable & ~chosen & ~near) if joins < _JOINS else np.empty(0, int)
        if len(joining) or (learned & near).any():
            chosen[joining], joins = True, joins + bool(len(joining))
            continue
        if missed.sum() > most:
            break
        gaps = [_watched(gap, logged, outside) for gap in bridged(sets, steps, missed, lags)]
        explained = credible(gaps, len(steps)) and not (missed & ~rows_of(gaps, len(steps))).any()
        explained &= not recurs(gaps, steps.pairs / stated.pair_range)
        return Sifted(system, learned, missed, gaps, slopes, explained)
    return Sifted(stated, chosen, missed, [], slopes, False)


def _with_neighbours(rows: np.ndarray, follows: np.ndarray) -> np.ndarray:
    return rows | (np.roll(rows, 1) & follows) | np.roll(rows & follows, -1)


def _watched(gap: Gap, logged: int, outside: np.ndarray) -> Gap:
    """An episode goes on past a reading that is ruled out. One that it ended on was at most a little off."""
    slight = gap.kind is Kind.AT_END and gap.first >= logged and not outside[gap.first]
    return replace(gap, kind=Kind.SLIGHT) if slight else gap


def _too_steep(sets: TransitionSets, steps: Transitions) -> np.ndarray:
    """Whether the Lipschitz bound alone rules each out."""
    own = residual_intervals(sets.system, steps).transpose(1, 0, 2)
    allowed = np.ascontiguousarray(np.broadcast_to([-1e15, 1e15], own.shape))
    sets.narrow(steps.pairs, allowed)
    return np.any(separation(own, allowed) > error_bounds(sets.system).rounding[:, None], axis=0)


class _Excess:
    """How far each step is from what some parameters allow, in units of its error; shape (steps, n)."""

    def __init__(self, system: System, steps: Transitions) -> None:
        prior = system.parametric
        self._function, self._pairs = prior.step.function, steps.pairs
        low, high = allowed_outputs(system, prior, steps, prior.nominal(steps.x, steps.u))
        by_signals = prior.by_signals(self._pairs)
        self._low, self._high = low - by_signals, high + by_signals
        self._unit = prior.width.usual + error_bounds(system).scatter + 1e-4 * system.state_range

    def __call__(self, values: np.ndarray) -> np.ndarray:
        output = self._function(beside(self._pairs, values))
        return np.nan_to_num(np.maximum(self._low - output, output - self._high).clip(0) / self._unit, nan=1e6)


def _misfits(system: System, steps: Transitions) -> np.ndarray:
    """The steps that lie furthest out under the parameters that leave the least sum of such distances."""
    excess, model = _Excess(system, steps), system.parametric.model
    low, span = model.low, model.high - model.low
    shares = np.full(len(span), 0.5)
    for scale in _SOFT if span.any() else ():
        fit = least_squares(
            lambda at: excess(low + at * span).ravel(),
            shares,
            bounds=(0, 1),
            loss="soft_l1",
            f_scale=scale,
            max_nfev=40,
        )
        shares = fit.x
    worst = excess(low + shares * span).max(1)
    return worst > min(_WORST * worst.max(), 1)


def _disagreeing(system: System, steps: Transitions, rows: np.ndarray) -> np.ndarray:
    """Of the mask `rows`, those that the middle of the parameters' region explains least, if it does not explain them.

    Each may fit some of the region, and yet no parameters fit them together.
    """
    worst = np.zeros(len(steps))
    if system.prior.learns:
        for chunk in in_chunks(rows):
            worst[chunk] = _Excess(system, steps[chunk])(system.parametric.values).max(1)
    found = np.flatnonzero(worst)
    return found[np.argsort(-worst[found])[:_JOINING]]
