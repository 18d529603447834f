"""Where the whole state is read: whether the readings on both sides of a wrong one explain each other across it.

A wrong reading spoils the step into it and the step out of it. A knock spoils one step, and the state stays displaced.
"""

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.transition_sets import TransitionSets
from neurosee.synthesis.bad_readings.gaps import LONGEST, Gap, Kind, is_gross, leaves_no_trace
from neurosee.synthesis.bad_readings.suspects import misfit
from neurosee.system.prior import Ends
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_CHUNK = 20_000  # rows
_CURVED = 1.05  # on a set that is followed through several steps by its secants
_BACK = 0.5  # of its jumps: a state that ends nearer than this to where it was expected has come back
_UNUSUAL = 0.25  # of a set's radius, beyond the largest share of it that the other steps take
_USUAL_ROWS = 2000


def beyond(system: System, low: np.ndarray, high: np.ndarray, successor: np.ndarray) -> np.ndarray:
    """How far each next reading lies outside those that a prior with these ends allows; at most zero inside."""
    least, most = error_bounds(system).under_prior(low, high)
    successor = system.wrap(system.clamp_reading(successor), (least + most) / 2)
    return np.maximum(least - successor, successor - most)


def outside_prior(system: System, steps: Transitions, rows: np.ndarray) -> np.ndarray:
    """Which of the steps in the mask `rows` miss the prior."""
    missed, rounding = np.zeros(len(steps), bool), error_bounds(system).rounding
    for chunk in in_chunks(rows):
        part = steps[chunk]
        missed[chunk] = (beyond(system, *system.prior.predict(part.x, part.u)[1:], part.successor) > rounding).any(1)
    return missed


def in_chunks(rows: np.ndarray) -> list[np.ndarray]:
    indices = np.flatnonzero(rows)
    return [indices[first : first + _CHUNK] for first in range(0, len(indices), _CHUNK)]


def assumed(system: System, steps: Transitions) -> np.ndarray:
    """Nothing is assumed of a step with a lost reading, or of one from beyond the states that proofs cover."""
    errors, (low, high) = error_bounds(system), system.covered
    room = errors.noise + errors.rounding
    outside = ((steps.x < low - room) | (steps.x > high + room)) & system.walled
    outside |= system.uncovered(steps.x - errors.noise + errors.rounding, steps.x + errors.noise - errors.rounding)
    read = np.isfinite(steps.x).all(1) & np.isfinite(steps.successor).all(1)
    return read & ~outside[:, : system.own_n].any(1)


@np.errstate(invalid="ignore")
def linked(system: System, steps: Transitions) -> np.ndarray:
    """Whether each step begins at the reading at which the one before it ended."""
    own, rounding = system.own_n, error_bounds(system).rounding
    x, last = steps.x[1:], steps.successor[:-1]
    same = (np.abs(system.wrap(x, last) - last) <= rounding) | ~(np.isfinite(x) | np.isfinite(last))
    return np.append(False, same[:, :own].all(1))[: len(steps)]


def across(
    sets: TransitionSets, steps: Transitions, first: np.ndarray, skipped: int, lags: np.ndarray | None = None
) -> Ends:
    """From the steps `first`, over so many readings: the next one's offset from where it is expected, and its bound.

    Both are of the user's own states. The others are commands and signals, which are taken as they were recorded.
    The plant also moves in the `lags`, the shares of a step that lie between one step's end and the next one's start.
    """
    system, own = sets.system, sets.system.own_n
    middle, half = steps.x[first], np.zeros((len(first), own))
    x = middle
    for step in range(skipped + 1):
        row, before = first + step, x
        x = system.wrap(np.hstack([middle[:, :own], np.nan_to_num(steps.x[row, own:], posinf=0, neginf=0)]))
        if step and lags is not None and (lag := np.nan_to_num(np.abs(lags[row, None]))).any():
            ends = np.stack([before, system.prior.nominal(x, steps.u[row])])
            half = half + lag * np.abs(system.wrap(ends, x) - x).max(0)[:, :own]
        low, high = _reached(sets, x, steps.u[row], half)
        middle, half = (low + high) / 2, (high - low)[:, :own] / 2
    offset = system.wrap(system.clamp_reading(steps.successor[first + skipped]), middle) - middle
    return offset[:, :own], (_CURVED if skipped else 1) * half + (skipped + 1) * error_bounds(system).rounding[:own]


def _reached(sets: TransitionSets, x: np.ndarray, u: np.ndarray, half: np.ndarray) -> Ends:
    """About the ends of the next reading from x ± half: each axis adds what it moves them by."""
    system, box = sets.system, sets.predict(x, u)
    low, high, middle = box.low.copy(), box.high.copy(), (box.low + box.high) / 2
    least, most = np.minimum(system.covered[0], x), np.maximum(system.covered[1], x)
    for axis in np.flatnonzero(half.any(0)).tolist():
        move = half[:, axis, None] * np.eye(system.n)[axis]
        probes = np.stack([x - move, x + move])
        probes = system.wrap(np.where(system.angles, probes, probes.clip(least, most)))
        moved = sets.predict(probes.reshape(-1, system.n), np.tile(u, (2, 1)))
        lows, highs = moved.low.reshape(probes.shape), moved.high.reshape(probes.shape)
        turns = system.wrap((lows + highs) / 2, middle) - (lows + highs) / 2
        low -= (box.low - lows - turns).max(0).clip(0)
        high += (highs + turns - box.high).max(0).clip(0)
    return low, high


def lags_of(system: System, steps: Transitions, logged: np.ndarray | None = None) -> np.ndarray:
    """From the end of the step before each to its start, in steps; NaN after a break. A log gives the first ones."""
    lags = np.full(len(steps), np.nan)
    if logged is not None:
        lags[: len(logged)] = logged
    return np.where(linked(system, steps), 0, lags)


@np.errstate(all="ignore")
def _after_suspects(system: System, steps: Transitions, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For each of the steps `rows`, the `misfit` of its end to the reading at which the step before it ended."""
    part, lag = steps[rows], np.abs(lags[rows, None])
    moved = np.nan_to_num(np.abs(system.wrap(part.successor, part.x) - part.x)).clip(max=system.state_range)
    return misfit(system, steps.successor[rows - 1], lag * moved, part.u[None], part.successor)


def bridged(sets: TransitionSets, steps: Transitions, missed: np.ndarray, lags: np.ndarray) -> list[Gap]:
    """Gaps for as many of the `missed` steps as wrong readings can explain. `sets` must not depend on those steps."""
    if not missed.any():
        return []
    system, rows = sets.system, np.flatnonzero(missed)
    follows, usable = np.append(np.isfinite(lags), False), assumed(system, steps)
    read = np.isfinite(steps.successor[:, : system.own_n]).all(1)
    spoiled = missed | ~read
    # A step that was not held to the reading before it is spoiled only if it contradicts that reading.
    unheld = np.flatnonzero(follows[:-1] & ~spoiled & (~usable | (np.roll(missed | ~usable, 1) & (lags != 0))))
    spoiled[unheld] = _after_suspects(system, steps, unheld, lags) > 1
    stretch, options = np.cumsum(~follows), list[dict[int, tuple[float, Kind]]]()
    for skipped in range(1, LONGEST + 1):
        first = np.unique(rows[:, None] - np.arange(skipped + 1))
        first = first[(first >= 0) & (first + skipped < len(steps))]
        first = first[(stretch[first] == stretch[first + skipped]) & read[first + skipped]]
        first = first[assumed(system, Transitions(steps.x[first], steps.u[first], steps.x[first]))]
        first = first if skipped == 1 else first[_is_clear(spoiled, lags, first, skipped)]
        options.append(_bridges(sets, steps, first, skipped, spoiled, lags) if len(first) else {})
    gaps, free = list[Gap](), 0  # the first step that no gap holds
    for row in rows.tolist():
        if row < free:
            continue
        # Interpolation smears a spike into the end of the step before it, which is then no knock of its own.
        found = [
            (
                option[first][1] is not Kind.CLEAR and missed[first + skipped + 1 :][:1].any(),
                skipped,
                option[first][0],
                first,
            )
            for skipped, option in enumerate(options, 1)
            for first in range(max(row - skipped, free), row + 1)
            if first in option
        ]
        if found:
            _, skipped, _, at = min(found)
            last = at + skipped
            before = skipped > 1 and lags[at + 1] != 0 and at + 1 in options[skipped - 2]
            after = skipped > 1 + before and lags[last] != 0 and usable[last] and not missed[last]
            count = int(read[at + before : last - after].sum())  # not those that are only smeared
            gaps.append(Gap(at, at + skipped + 1, count, options[skipped - 1][at][1]))
        elif not (follows[row] and follows[row + 1]):
            gaps.append(Gap(row, row + 1, 1, Kind.AT_END))
        free = gaps[-1].stop if gaps else 0
    return gaps


def _is_clear(spoiled: np.ndarray, lags: np.ndarray, first: np.ndarray, skipped: int) -> np.ndarray:
    """Whether the steps into and out of the readings are spoiled. One more may close them, if their end is smeared."""
    last = first + skipped
    return spoiled[first] & (spoiled[last] | (spoiled[last - 1] & (lags[last] != 0) & (skipped > 1)))


def _bridges(
    sets: TransitionSets, steps: Transitions, first: np.ndarray, skipped: int, spoiled: np.ndarray, lags: np.ndarray
) -> dict[int, tuple[float, Kind]]:
    """For those of the steps `first` from which a bridge holds: the share of its bound that it takes, and its kind."""
    system, (offset, bound) = sets.system, across(sets, steps, first, skipped, lags)
    shares, clear = np.abs(offset) / bound, _is_clear(spoiled, lags, first, skipped)
    holds, forgotten = shares.max(1) <= 1, np.zeros(len(first), bool)
    if len(alone := np.flatnonzero(holds & ~clear)):  # one step of the two is ruled out, as by a knock
        rows, suspects = first[alone], steps.successor[first[alone]]
        into, into_bound = across(sets, steps, rows, 0)
        inside = assumed(system, steps)[rows + 1]
        out, out_bound = np.zeros_like(into), np.ones_like(into)
        if inside.any():
            out[inside], out_bound[inside] = across(sets, steps, rows[inside] + 1, 0)
        into_share, out_share = np.abs(into) / into_bound, np.abs(out) / out_bound
        state = np.maximum(into_share, out_share).argmax(1)
        jump = np.minimum(np.abs(into), np.abs(out))[np.arange(len(alone)), state]
        faded = leaves_no_trace(into_share.max(1), out_share.max(1))
        clear[alone] = (np.abs(offset[alone, state]) < _BACK * jump) & ~faded
        forgotten[alone] = faded & is_gross(into_share.max(1))
        usual = _usual(sets, steps, ~spoiled & assumed(system, steps))
        holds[alone] = clear[alone] | (shares[alone, state] <= usual[state] + _UNUSUAL)
        holds[alone] &= ~(forgotten[alone] & system.violated(suspects))  # the violation counts
    kinds = [
        Kind.CLEAR if each else Kind.FORGOTTEN if lost else Kind.SLIGHT
        for each, lost in zip(clear, forgotten, strict=True)
    ]
    return {int(first[at]): (float(shares[at].max()), kinds[at]) for at in np.flatnonzero(holds)}


def _usual(sets: TransitionSets, steps: Transitions, rows: np.ndarray) -> np.ndarray:
    """The largest share of its bound that each state's error takes. Under a Lipschitz bound, sets hug their data."""
    if sets.system.lipschitz is not None or not rows.any():
        return np.ones(sets.system.own_n)
    sample = steps[rows].thinned(_USUAL_ROWS)
    offset, bound = across(sets, sample, np.arange(len(sample)), 0)
    return (np.abs(offset) / bound).max(0)
