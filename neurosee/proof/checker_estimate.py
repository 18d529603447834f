"""Re-checks one update of the estimate: that it holds every state which the last one, the action and the reading allow.

An update is a chain of sets, as in `checker`. The C gives each link, and none is believed: the checker works out from
one link a set that the next must hold. Where two sets share their generators' ξ, one holds the other if, in each row,
their difference is within what that row's own generators have to spare.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurosee.proof.checker import read, span_of, spread, stepped, within_half_a_turn
from neurosee.proof.checker_rules import radius_of
from neurosee.proof.guard_data import GuardData

# What may stick out: of a state's range, where `lumped` has ten times that to spare; and of a set's own size.
_OF_RANGE, _OF_SIZE = 1e-7, 4e-9


class Motion(NamedTuple):
    """From the `last` estimate to the set that is predicted, by the links that follow it."""

    last: np.ndarray
    action: np.ndarray
    held: bool  # whether a plan proved this step, and so kept it among the states that the model covers
    merges: np.ndarray  # rows of a generator's place, that of the one which it is merged into, and their ratio
    reduced: np.ndarray
    widened: np.ndarray


class Update(NamedTuple):
    origin: Motion | np.ndarray  # or the ends, shape (2, n), within which the estimate begins anew
    reading: np.ndarray  # NaN where it is lost or set aside
    links: list[np.ndarray]  # before the readings, and after each
    estimate: np.ndarray
    bounds: np.ndarray  # (2, n)


@np.errstate(all="ignore")
def check_update(guard_data: GuardData, update: Update) -> str | None:
    """None if the estimate and its bounds hold those states; else the fault."""
    return next(_faults(guard_data, update), None)


def _faults(data: GuardData, update: Update) -> Iterator[str]:
    links, estimate = update.links, update.estimate
    if isinstance(update.origin, Motion):
        yield from _faults_of_motion(data, update.origin, links[0])
    elif not _holds(data, links[0], _box(data, _within_limits(data, _read(data, update.origin, update.reading)))):
        yield "it begins without a state that the reading allows"
    for j, value in enumerate(update.reading.tolist()):
        if not (_holds(data, links[j + 1], links[j]) or _takes_in(data, links[j], links[j + 1], j, value)):
            yield f"reading {j} may have removed a state that could give it"
    if not _holds(data, estimate, links[-1]):
        yield "it may have lost a state that the last estimate, the action and the reading allow"
    low, high = _read(data, _ends(estimate), update.reading).clip(data.limits.stop_low, data.limits.stop_high)
    slack = _slack(data, estimate)
    if not ((update.bounds[0] <= low + slack) & (high - slack <= update.bounds[1])).all():
        yield "its bounds do not hold it"


def _faults_of_motion(data: GuardData, motion: Motion, predicted: np.ndarray) -> Iterator[str]:
    limits = data.limits
    if not _holds(data, motion.reduced, _merged(data, motion.last, motion.merges)):
        yield "it may have lost a state when its generators were reduced"
    if not (motion.held or _is_covered(data, motion.reduced).all()):
        yield "the step may have begun where the model has no bounds"
    covered = np.array([limits.covered_low, limits.covered_high])
    if not _holds(data, motion.widened, motion.reduced, covered):
        yield "it may have lost a state when it was cut down to the limits"
    actions = np.pad(motion.action[:, None], ((0, 0), (0, motion.widened.shape[1] - 1)))
    moved = stepped(data, np.vstack([motion.widened, actions]))
    if not _holds(data, predicted, moved, np.where(motion.held | _is_covered(data, moved), covered, np.nan)):
        yield "its prediction may miss a state that the model allows"


def _ends(states: np.ndarray) -> np.ndarray:
    return states[:, 0] + np.outer([-1, 1], radius_of(states))


def _slack(data: GuardData, states: np.ndarray) -> np.ndarray:
    return _OF_RANGE * (data.limits.high - data.limits.low) + _OF_SIZE * radius_of(states)


def _is_covered(data: GuardData, states: np.ndarray) -> np.ndarray:
    """For each row, whether the model covers those of its values that keep the limits."""
    limits, (low, high) = data.limits, _ends(states)
    above = np.fmax(low, limits.possible_low) >= limits.covered_low
    return above & (np.fmin(high, limits.possible_high) <= limits.covered_high)


def _by_generator(data: GuardData, states: np.ndarray, width: int) -> np.ndarray:
    """Shape (n, generators, span), with zeros up to so many columns."""
    return np.pad(states, ((0, 0), (0, width - states.shape[1])))[:, 1:].reshape(len(states), -1, span_of(data))


def _own(data: GuardData, entries: np.ndarray) -> np.ndarray:
    """The entries that are the only one of a generator which is no parameter's. Each moves its row alone."""
    own = (entries != 0) & (np.count_nonzero(entries, (0, 2)) == 1)[:, None]
    own[:, : data.dynamics.spans.shape[1]] = own[..., 1:] = False
    return own


def _holds(data: GuardData, outer: np.ndarray, inner: np.ndarray, known: np.ndarray | None = None) -> bool:
    """Whether `outer` holds the states of `inner`, at the same parameters. Only those in the `known` ends matter."""
    width, period, slack = max(outer.shape[1], inner.shape[1]), data.limits.period, _slack(data, outer)
    large, small = _by_generator(data, outer, width), _by_generator(data, inner, width)
    rows = np.ones(len(outer), bool)
    if known is not None:  # a row that reaches all those ends by itself needs no comparison
        reach = np.where(_own(data, large), np.abs(large), -np.abs(large)).sum((1, 2))
        gap = np.abs(within_half_a_turn(outer[:, 0] - known.mean(0), period))
        rows = ~(gap + (known[1] - known[0]) / 2 <= reach + slack)
    large, small = large[rows], small[rows]
    own = _own(data, np.abs(large) + np.abs(small))
    spare = np.where(own, np.abs(large) - np.abs(small), -np.abs(large - small)).sum((1, 2))
    gap = np.abs(within_half_a_turn(outer[:, 0] - inner[:, 0], period))[rows]
    return bool((gap <= spare + slack[rows]).all())


def _merged(data: GuardData, states: np.ndarray, merges: np.ndarray) -> np.ndarray:
    """If v = ratio k + rest, then ξ k + ξ' v lies within (1 + |ratio|) k of the box about `rest`."""
    if not len(merges):
        return states
    generators, box = list(_by_generator(data, states, states.shape[1]).transpose(1, 0, 2)), np.zeros(len(states))
    for place, partner, ratio in merges.tolist():
        assert data.dynamics.spans.shape[1] <= min(place, partner), "a parameter keeps its own generator"
        rest = generators.pop(int(place))
        if ratio:
            rest = rest - ratio * generators[int(partner)]
            generators[int(partner)] = (1 + abs(ratio)) * generators[int(partner)]
        box += np.abs(rest).sum(1)
    return np.hstack([states[:, :1], *generators, spread(data, np.diag(box))])


def _takes_in(data: GuardData, before: np.ndarray, after: np.ndarray, j: int, reading: float) -> bool:
    """For any gain, x = x + gain (middle - seen ξ) + gain half ξ', where the reading puts seen ξ in middle ± half."""
    sensing, known = data.sensing, np.full((2, len(before)), np.nan)
    if not np.isfinite(reading):
        return False
    if (state := sensing.state[j]) >= 0:
        known[:, state] = reading - sensing.error[j], reading + sensing.error[j]
        if _holds(data, after, before, known):
            return True
    forms, errors = read(data, before)
    seen, error, size = forms[j, 1:], errors[j], radius_of(forms[j])
    if sensing.period[j] and not size + error < sensing.period[j] / 2:
        return False
    gap = within_half_a_turn(reading - forms[j, 0], sensing.period[j])
    least, most = np.clip([gap - error, gap + error], -size, size)
    if not least <= most:
        return False
    gain = (before - after[:, : before.shape[1]])[:, 1:] @ seen / (seen @ seen)
    # Any wider interval will do too. The guard has one where it bounds a kink of the sensor by another line.
    row = np.argmax(np.abs(gain) / (data.limits.high - data.limits.low))
    middle = within_half_a_turn(after[:, 0] - before[:, 0], data.limits.period)[row] / gain[row]
    half = np.abs(after[row, before.shape[1] :]).sum() / abs(gain[row])
    least, most = np.fmin(least, middle - half), np.fmax(most, middle + half)
    narrowed = before + np.outer(gain, np.append((least + most) / 2, -seen))
    return _holds(data, after, np.hstack([narrowed, spread(data, gain[:, None] * (most - least) / 2)]))


def _read(data: GuardData, ends: np.ndarray, reading: np.ndarray) -> np.ndarray:
    """The ends that are left by the readings which give a state as it is."""
    ends, sensing = ends.copy(), data.sensing
    for j in np.flatnonzero((sensing.state >= 0) & np.isfinite(reading)).tolist():
        state, value, error = sensing.state[j], reading[j], sensing.error[j]
        (low, high), period = ends[:, state], data.limits.period[state]
        if period and not high - low + 2 * error < period:
            low, high = -np.inf, np.inf
        elif period:
            value = (low + high) / 2 + within_half_a_turn(value - (low + high) / 2, period)
        ends[:, state] = max(low, value - error), min(high, value + error)
    return ends


def _within_limits(data: GuardData, ends: np.ndarray) -> np.ndarray:
    """With the limits in place of ends that say nothing."""
    limits = data.limits
    unknown = np.isinf(ends) | ((limits.period > 0) & (ends[1] - ends[0] >= limits.period))
    return np.where(unknown, [limits.possible_low, limits.possible_high], ends).clip(limits.stop_low, limits.stop_high)


def _box(data: GuardData, ends: np.ndarray) -> np.ndarray:
    sides = np.pad(np.diag((ends[1] - ends[0]) / 2), ((0, 0), (data.dynamics.spans.shape[1], 0)))
    return np.column_stack([ends.mean(0), spread(data, sides)])
