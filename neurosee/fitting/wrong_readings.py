"""Which readings a parametric fit does without: those that a run's checks find plainly wrong, under the rest's bounds.

A fit sets the bounds that a run only checks, so it asks for more than a run does. The readings before a wrong one and
those after it must each rule it out, under bounds that are `PLAINLY` wider than they need. A state that forgets a knock
within a step never passes that. Masks are over the steps, and mark those that end at such a reading.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.ndimage import binary_dilation

from neurosee.fitting.calibration import covered
from neurosee.fitting.parametric import ParametricFit
from neurosee.fitting.suspects import suspects_in
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.bad_readings.bridges import bridged, lags_of
from neurosee.synthesis.bad_readings.gaps import LONGEST, clear_ones, most_wrong, rows_of
from neurosee.synthesis.bad_readings.walk import Walk, reach_of
from neurosee.system.constrained import TRIAL_ROWS
from neurosee.system.lowering import lowered
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

PLAINLY = 2  # times the bounds: the tail of an ordinary noise stays within that
_TURNS = 6
_NEAR, _BEHIND, _AHEAD = 4, 40, 12  # rows between suspects that are judged together, and before and after those
_FAR = 10  # ranges beyond the workspace
_NAMED = 20
Fit = TypeVar("Fit")


def settled(
    suspects: np.ndarray, fit: Callable[[np.ndarray], Fit], plain: Callable[[Fit, np.ndarray], np.ndarray]
) -> tuple[Fit, np.ndarray]:
    """A fit without some of the `suspects`, under which all of those are `plain`; and which they are."""
    aside = suspects
    for _ in range(_TURNS):
        if not aside.any():
            break
        wrong = aside & plain(found := fit(aside), aside)
        if (wrong == aside).all():
            if wrong.sum() <= most_wrong(len(wrong)):
                return found, wrong
            break
        aside = wrong
    return fit(none := np.zeros_like(suspects)), none


def fitted_to_states(
    refit: Callable[[Sequence[Transitions]], ParametricFit],
    logs: Sequence[Transitions],
    follows: Sequence[np.ndarray],
    angles: np.ndarray,
    signals: int,
) -> tuple[ParametricFit, list[np.ndarray]]:
    """The fit to `logs` of whole states, and a mask for each. Their last states are so many `signals`."""
    steps, cuts = Transitions.join(*logs), np.cumsum([len(log) for log in logs])[:-1]

    def fit(aside: np.ndarray) -> ParametricFit:
        return refit([log[~own] for log, own in zip(logs, np.split(spoiled_by(aside), cuts), strict=True)])

    suspects = suspects_in(Readings.of(steps, np.concatenate(follows)), 2 * np.pi * angles, len(angles) - signals)
    found, wrong = settled(suspects, fit, lambda found, aside: _plain_states(found.best, steps, angles, aside))
    return found, np.split(wrong, cuts)


def spoiled_by(wrong: np.ndarray) -> np.ndarray:
    """The steps into those readings, and out of them."""
    return wrong | np.roll(wrong, 1)


def _plain_states(best: ParametricPrior, steps: Transitions, angles: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Where the whole state is read. `best` has one value of each parameter, and holds the other steps."""
    spoiled, wrong = spoiled_by(suspects), np.zeros(len(steps), bool)
    some, missed = steps[~spoiled].thinned(TRIAL_ROWS), np.zeros(len(steps), bool)
    width = best.width.changed(lambda half_width: PLAINLY * half_width)
    prior = ParametricPrior(best.model.given, best.model.ranges, width).over(some.x, some.u)
    missed[spoiled] = ~covered(prior, steps[spoiled])
    if not missed.any():
        return wrong
    first = missed & ~np.any([np.roll(missed, by) for by in range(1, LONGEST + 1)], 0)  # each begins at a true reading
    system = _spanned(prior, steps[~spoiled | first], angles)
    for gap in clear_ones(bridged(TransitionSets(system, steps[:0]), steps, missed, lags_of(system, steps))):
        wrong[gap.first : gap.stop - 1] = missed[gap.first] and missed[gap.stop - 1]
    return wrong


def _spanned(prior: ParametricPrior, steps: Transitions, angles: np.ndarray) -> System:
    """A problem whose limits are those of these steps."""
    low, high, n = steps.pairs.min(0), steps.pairs.max(0), len(angles)
    box = np.column_stack([low, np.where(high > low, high, low + 1e-3 * (1 + np.abs(low)))])
    box[:n][angles] = -np.pi, np.pi
    wrapping = np.flatnonzero(angles).tolist()
    return lowered(Problem(state_limits=box[:n], action_limits=box[n:], prior=prior, angles=wrapping))


def plain_readings(system: System, readings: Readings, suspects: np.ndarray) -> np.ndarray:
    """Through a sensor. `system` has the wider bounds. Suspects are judged in groups, so a knock hides no others."""
    reach, own, ends = reach_of(system), system.own_reading_size, readings.steps + 1
    rows, wrong = np.zeros(len(readings), bool), np.zeros(len(readings), bool)
    rows[ends[suspects]] = True
    calm, grouped = readings.without(rows, own), binary_dilation(rows, iterations=_NEAR)
    for begin, end in np.flatnonzero(np.diff(grouped, prepend=False, append=False)).reshape(-1, 2).tolist():
        first = max(begin - _BEHIND, 0)
        part = calm.between(first, end + _AHEAD)
        part = Readings(part.y.copy(), part.u, part.follows).supposed()
        part.y[begin - first : end - first] = readings.y[begin:end]
        found = rows_of(gaps := Walk(system, reach, part).gaps, len(part))
        for gap in clear_ones(gaps):
            after = part.without(found, own).between(gap.stop - 1, gap.stop + _AHEAD).supposed()
            after.y[0] = _within_reach(system, part.y[gap.stop - 1])
            wrong[first + gap.first : first + gap.stop] = len(reach(after)) < len(after)
    return (wrong & np.isfinite(readings.y[:, :own]).any(1))[ends]


def _within_reach(system: System, y: np.ndarray) -> np.ndarray:
    """Nothing is assumed of a step from beyond the limits, so a reading there is tried from the nearest within them."""
    state, far = system.readout.state, _FAR * system.state_range
    low = np.maximum(system.covered[0], system.state_low - far)[state]
    high = np.minimum(system.covered[1], system.state_high + far)[state]
    return np.where((state >= 0) & ~system.angles[state], y.clip(low, high), y)


def in_words(places: Sequence[str]) -> list[str]:
    """A remark on the readings that were set aside, if there are any."""
    more = f"; and {len(places) - _NAMED} more" * (len(places) > _NAMED)
    return [
        f"{len(places)} reading(s) are wrong by those on both sides, and are set aside as faults of the sensor: "
        f"{'; '.join(places[:_NAMED])}{more}"
    ] * bool(places)
