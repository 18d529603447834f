"""Where the whole state is read: whether the readings on both sides of a wrong one explain each other across it.

A wrong reading spoils the step into it and the step out of it. A knock spoils one step, and the state stays displaced.
"""

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.bad_readings.gaps import LONGEST, Gap, Kind
from neurosee.system.prior import Ends
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions

_CHUNK = 20_000  # rows
_CURVED = 1.05  # on a set that is followed through several steps by its secants
_BACK = 0.5  # of its jumps: a state that ends nearer than this to where it was expected has come back
_UNUSUAL = 0.25  # of a set's radius, beyond the largest share of it that the other steps take
_USUAL_ROWS = 2000


def beyond(problem: Problem, low: np.ndarray, high: np.ndarray, successor: np.ndarray) -> np.ndarray:
    """How far each next reading lies outside those that a prior with these ends allows; at most zero inside."""
    least, most = error_bounds(problem).under_prior(low, high)
    successor = problem.wrap(problem.clamp(successor), (least + most) / 2)
    return np.maximum(least - successor, successor - most)


def outside_prior(problem: Problem, steps: Transitions, rows: np.ndarray) -> np.ndarray:
    """Which of the steps in the mask `rows` miss the prior."""
    missed, rounding = np.zeros(len(steps), bool), error_bounds(problem).rounding
    for chunk in in_chunks(rows):
        part = steps[chunk]
        missed[chunk] = (beyond(problem, *problem.prior.predict(part.x, part.u)[1:], part.successor) > rounding).any(1)
    return missed


def in_chunks(rows: np.ndarray) -> list[np.ndarray]:
    indices = np.flatnonzero(rows)
    return [indices[first : first + _CHUNK] for first in range(0, len(indices), _CHUNK)]


def assumed(problem: Problem, steps: Transitions) -> np.ndarray:
    """Nothing is assumed of a step with a lost reading, or of one from beyond the states that proofs cover."""
    errors, (low, high) = error_bounds(problem), problem.covered
    room = errors.noise + errors.rounding
    outside = ((steps.x < low - room) | (steps.x > high + room)) & problem.walled
    read = np.isfinite(steps.x).all(1) & np.isfinite(steps.successor).all(1)
    return read & ~outside[:, : problem.stated.n].any(1)


@np.errstate(invalid="ignore")
def linked(problem: Problem, steps: Transitions) -> np.ndarray:
    """Whether each step begins at the reading at which the one before it ended."""
    own, rounding = problem.stated.n, error_bounds(problem).rounding
    x, last = steps.x[1:], steps.successor[:-1]
    same = (np.abs(problem.wrap(x, last) - last) <= rounding) | ~(np.isfinite(x) | np.isfinite(last))
    return np.append(False, same[:, :own].all(1))[: len(steps)]


def across(sets: TransitionSets, steps: Transitions, first: np.ndarray, skipped: int) -> Ends:
    """From the steps `first`, over so many readings: the next one's offset from where it is expected, and its bound.

    Both are of the user's own states. The others are commands and signals, which are taken as they were recorded.
    """
    problem, own = sets.problem, sets.problem.stated.n
    middle, half = steps.x[first], np.zeros((len(first), own))
    for row in (first + step for step in range(skipped + 1)):
        x = np.hstack([middle[:, :own], np.nan_to_num(steps.x[row, own:], posinf=0, neginf=0)])
        low, high = _reached(sets, problem.wrap(x), steps.u[row], half)
        middle, half = (low + high) / 2, (high - low)[:, :own] / 2
    offset = problem.wrap(problem.clamp(steps.successor[first + skipped]), middle) - middle
    return offset[:, :own], (_CURVED if skipped else 1) * half + (skipped + 1) * error_bounds(problem).rounding[:own]


def _reached(sets: TransitionSets, x: np.ndarray, u: np.ndarray, half: np.ndarray) -> Ends:
    """About the ends of the next reading from x ± half: each axis adds what it moves them by."""
    problem, box = sets.problem, sets.predict(x, u)
    low, high, middle = box.low.copy(), box.high.copy(), (box.low + box.high) / 2
    least, most = np.minimum(problem.covered[0], x), np.maximum(problem.covered[1], x)
    for axis in np.flatnonzero(half.any(0)).tolist():
        move = half[:, axis, None] * np.eye(problem.n)[axis]
        probes = np.stack([x - move, x + move])
        probes = problem.wrap(np.where(problem.angles, probes, probes.clip(least, most)))
        moved = sets.predict(probes.reshape(-1, problem.n), np.tile(u, (2, 1)))
        lows, highs = moved.low.reshape(probes.shape), moved.high.reshape(probes.shape)
        turns = problem.wrap((lows + highs) / 2, middle) - (lows + highs) / 2
        low -= (box.low - lows - turns).max(0).clip(0)
        high += (highs + turns - box.high).max(0).clip(0)
    return low, high


def bridged(sets: TransitionSets, steps: Transitions, missed: np.ndarray) -> list[Gap]:
    """Gaps for as many of the `missed` steps as wrong readings can explain. `sets` must not depend on those steps."""
    if not missed.any():
        return []
    problem, rows = sets.problem, np.flatnonzero(missed)
    follows, usable = np.append(linked(problem, steps), False), assumed(problem, steps)
    spoiled, read = missed | ~usable, np.isfinite(steps.successor[:, : problem.stated.n]).all(1)
    stretch, options = np.cumsum(~follows), list[dict[int, tuple[float, Kind]]]()
    for skipped in range(1, LONGEST + 1):
        first = np.unique(rows[:, None] - np.arange(skipped + 1))
        first = first[(first >= 0) & (first + skipped < len(steps))]
        first = first[(stretch[first] == stretch[first + skipped]) & read[first + skipped]]
        first = first[assumed(problem, Transitions(steps.x[first], steps.u[first], steps.x[first]))]
        first = first if skipped == 1 else first[spoiled[first] & spoiled[first + skipped]]
        options.append(_bridges(sets, steps, first, skipped, spoiled) if len(first) else {})
    gaps, free = list[Gap](), 0  # the first step that no gap holds
    for row in rows.tolist():
        if row < free:
            continue
        found = [
            (skipped, option[first][0], first)
            for skipped, option in enumerate(options, 1)
            for first in range(max(row - skipped, free), row + 1)
            if first in option
        ]
        if found:
            skipped, _, at = min(found)
            gaps.append(Gap(at, at + skipped + 1, int(read[at : at + skipped].sum()), options[skipped - 1][at][1]))
        elif not (follows[row] and follows[row + 1]):
            gaps.append(Gap(row, row + 1, 1, Kind.AT_END))
        free = gaps[-1].stop if gaps else 0
    return gaps


def _bridges(
    sets: TransitionSets, steps: Transitions, first: np.ndarray, skipped: int, spoiled: np.ndarray
) -> dict[int, tuple[float, Kind]]:
    """For those of the steps `first` from which a bridge holds: the share of its bound that it takes, and its kind."""
    offset, bound = across(sets, steps, first, skipped)
    shares, clear = np.abs(offset) / bound, spoiled[first] & spoiled[first + skipped]
    holds = shares.max(1) <= 1
    if len(alone := np.flatnonzero(holds & ~clear)):  # one step of the two is ruled out, as by a knock
        (into, into_bound), (out, out_bound) = (across(sets, steps, first[alone] + step, 0) for step in (0, 1))
        state = np.maximum(np.abs(into) / into_bound, np.abs(out) / out_bound).argmax(1)
        jump = np.minimum(np.abs(into), np.abs(out))[np.arange(len(alone)), state]
        clear[alone] = np.abs(offset[alone, state]) < _BACK * jump
        holds[alone] = clear[alone] | (shares[alone, state] <= _usual(sets, steps, ~spoiled)[state] + _UNUSUAL)
    return {
        row: (share, Kind.CLEAR if is_clear else Kind.SLIGHT)
        for row, share, is_clear in zip(first[holds].tolist(), shares.max(1)[holds], clear[holds], strict=True)
    }


def _usual(sets: TransitionSets, steps: Transitions, rows: np.ndarray) -> np.ndarray:
    """The largest share of its bound that each state's error takes. Under a Lipschitz bound, sets hug their data."""
    if sets.problem.lipschitz is not None or not rows.any():
        return np.ones(sets.problem.stated.n)
    sample = steps[rows].thinned(_USUAL_ROWS)
    offset, bound = across(sets, sample, np.arange(len(sample)), 0)
    return (np.abs(offset) / bound).max(0)
