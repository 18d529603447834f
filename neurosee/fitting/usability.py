"""Whether a prior's error is small beside what the actions can do, and if not, what would help."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from neurosee.base.arrays import wrap
from neurosee.fitting.fit import linear_model
from neurosee.logs.layout import Layout
from neurosee.logs.reader import Log
from neurosee.logs.series import Series, usual_wait
from neurosee.system.prior import Prior
from neurosee.system.transitions import Transitions

_USABLE = 0.5  # of what can be done in a step: the rest is left to hold the plant against its own motion
_HELPS = 0.75  # a change is named if it leaves no more than this of the error's share
_STEPS, _DELAYS = (0.5, 2, 5, 10), (1, 2, 3)
_ROWS, _FEWEST, _TINY = 2000, 50, 1e-200
_OUTLIER = 3  # times the error that nine steps in ten stay within
_ONLY_IF_TRUE = "a prior for another step, delay or speed holds only for a rig that is run and read that way"
_ONLY_IF_WRONG = "leave those out only if the log is wrong there: what the plant really did, the bound has to hold"


@dataclass(frozen=True)
class Usability:
    usable: bool
    comparison: str  # for the state that fares worst
    advice: list[str]


def usability(prior: Prior, logs: Sequence[Log], names: Sequence[str], layout: Layout, coverage: float) -> Usability:
    data, angles = Transitions.join(*(log.transitions.thinned(_ROWS) for log in logs)), logs[0].angles
    low, high = prior.bounds(data.x, data.u)
    half, (reach, driven) = np.median(high - low, 0) / 2, _reach(prior, data, angles)
    worst = int((half / (reach + _TINY)).argmax())
    mover = "the logged actions" if driven[worst] else "the other states"
    comparison = f"the prior is ±{half[worst]:.2g} wide in {names[worst]}, where {mover} move it by ±{reach[worst]:.2g}"
    if half[worst] <= _USABLE * reach[worst]:
        return Usability(True, comparison, [])
    changes = sorted(_changes(logs, names, layout, coverage))
    advice = [
        f"{words} leaves a linear model an error of {share:.2g} times what can be done" for share, words in changes
    ]
    advice += [_ONLY_IF_TRUE] * bool(changes)
    advice += (outliers := list(_outliers(prior, logs, worst, names[worst]))) + [_ONLY_IF_WRONG] * bool(outliers)
    if min([_share([data], angles, coverage), *(share for share, _ in changes)]) > _USABLE:
        advice.append(
            f"no change that was tried brings that under {_USABLE}: it takes better readings or a better model"
        )
    return Usability(False, comparison, advice)


def _reach(prior: Prior, data: Transitions, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each state can be moved in a step, and whether that is by the actions.

    Each action drives the state that it moves most. Any other state, such as a position, is moved through those.
    """
    some, n = data.thinned(200), data.x.shape[1]
    low, high = np.quantile(data.pairs, [0.005, 0.995], axis=0)
    turning = np.pad(angles, (0, len(low) - n)) & (high - low > np.pi)
    low, high = np.where(turning, -np.pi / 2, low), np.where(turning, np.pi / 2, high)
    effects = np.empty((len(low), n))
    for axis in range(len(low)):
        ends = [np.where(np.arange(len(low)) == axis, end, some.pairs) for end in (low, high)]
        least, most = (prior.nominal(end[:, :n], end[:, n:]) - end[:, :n] for end in ends)
        effects[axis] = np.median(np.abs(most - least), 0) / 2
    driven = np.isin(np.arange(n), (effects[n:] / ((high - low)[:n] + _TINY)).argmax(1))
    return np.where(driven, effects[n:].sum(0), effects.sum(0)), driven


def _share(parts: Sequence[Transitions], angles: np.ndarray, coverage: float) -> float:
    """The largest error of a linear model, as a share of the reach."""
    if len(data := Transitions.join(*parts).thinned(10 * _ROWS)) < _FEWEST:
        return np.inf
    model = linear_model(data, angles)
    error = np.quantile(np.abs(data.successor - model.nominal(data.x, data.u)), coverage, axis=0)
    return float((error / (_reach(model, data, angles)[0] + _TINY)).max())


def _changes(logs: Sequence[Log], names: Sequence[str], layout: Layout, coverage: float) -> Iterator[tuple[float, str]]:
    """Other ways to read the logs that help, with the share that each leaves."""
    recorded = [log.series for log in logs if log.series is not None]
    if not recorded or (step := layout.seconds) is None:
        return

    def share(series: Sequence[Series], step: float, delay: int = layout.delay) -> float:
        parts = [each.steps(step, delay, Counter())[0].holding(each.signals) for each in series]
        return _share(parts, series[0].angles, coverage)

    now, finest = share(recorded, step), max(usual_wait(np.diff(each.time)) for each in recorded)
    steps = [step * factor for factor in _STEPS if step * factor > 0.99 * finest]
    tried = [
        min((share(recorded, other), f"a step of {other:g} s") for other in steps),
        min((share(recorded, step, layout.delay + more), f"--delay {layout.delay + more}") for more in _DELAYS),
    ]
    for position, speed in _speeds(recorded):
        words = f"{names[speed]} taken from the change of {names[position]} over the last step"
        options = (
            (share([each.differenced(position, speed, other) for each in recorded], other), other)
            for other in (step, *steps)
        )
        left, other = min(options)
        tried.append((left, words + f", at a step of {other:g} s," * (other != step)))
    yield from (change for change in tried if change[0] <= _HELPS * now)


def _speeds(recorded: Sequence[Series]) -> Iterator[tuple[int, int]]:
    """The states that are a position and its speed."""
    longest = max(recorded, key=len)
    data = longest.steps(4 * usual_wait(np.diff(longest.time)), 0, Counter())[0]
    for position, speed in permutations(range(longest.x.shape[1]) if len(data) >= _FEWEST else (), 2):
        moved, mean = (data.successor - data.x)[:, position], (data.successor + data.x)[:, speed]
        if moved.std() and mean.std() and np.corrcoef(moved, mean)[0, 1] > 0.95:
            yield position, speed


def _outliers(prior: Prior, logs: Sequence[Log], state: int, name: str) -> Iterator[str]:
    for log in logs[:8]:
        data = log.transitions[: 50 * _ROWS]
        error = data.successor[:, state] - np.mean(prior.bounds(data.x, data.u), 0)[:, state]
        error = np.abs(wrap(error) if log.angles[state] else error)
        usual, rows = np.quantile(error, 0.9), np.argsort(-error)[:5]
        if len(rows := np.sort(rows[error[rows] > _OUTLIER * usual])):
            places = ", ".join(map(str, log.places[rows]))
            yield f"look at {log.source}s {places}: {name} is off by up to {error.max():.2g}, not the usual {usual:.2g}"
