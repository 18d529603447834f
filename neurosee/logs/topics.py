"""A series whose columns have rows or rates of their own, as ROS topics do, on the rows of its slowest state."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurosee.base.arrays import wrap
from neurosee.errors import InputError
from neurosee.logs.series import usual_wait

_SPARSE, _FEWEST = 0.15, 5  # a topic leaves this share of the rows empty, and at least so many
GAP = 2.5  # usual waits of a state, over which it is not interpolated; or steps, by which a clock goes back to restart
_SCATTERED = 0.1  # the share of a state's waits that may be long
_LOSSY = 1 / 3  # the share of a steady action's waits that may be unusual
_JITTER = 0.5  # of the usual wait: one that is longer by this much may have lost a message
_LONG_BEFORE = 60  # seconds
_LATE = 1e-2  # of the usual wait, for which a value is still trusted after the next was due


@dataclass(frozen=True)
class Aligned:
    """The rows that are kept, in the order of time, and what merging the others into them has hidden."""

    rows: np.ndarray
    episodes: np.ndarray  # a number that changes with each, and wherever an action was unknown
    sags: np.ndarray  # how far each interpolated value is off, for a second derivative of one
    moments: np.ndarray  # of each action until the next row, about the middle of that wait


def are_topics(time: np.ndarray, values: np.ndarray, states: int) -> bool:
    """Whether columns are empty as topics leave them, and not as faults do. A command may be sent only on a change."""
    empty = np.isnan(values[timed := np.isfinite(time)])
    sparse = np.flatnonzero(empty.sum(0) >= max(_SPARSE * len(empty), _FEWEST))
    if not len(sparse) or (~empty).sum(0)[:states].min() < _FEWEST or empty.all(0).any():
        return False
    for column in sparse.tolist():
        rows = np.flatnonzero(~empty[:, column])
        if np.count_nonzero(np.diff(rows) == 1) > (1 - _SPARSE) * len(rows):  # it was only lost for a while
            return False
        waits = np.diff(time[timed][rows])
        if column < states and not ((waits > 0).any() and np.mean(waits > GAP * usual_wait(waits)) <= _SCATTERED):
            return False
    return True


def aligned(
    time: np.ndarray,
    values: np.ndarray,
    given: np.ndarray,
    episodes: np.ndarray,
    angles: np.ndarray,
    actions: int,
    step: float,
    notes: Counter[str],
) -> Aligned:
    """The `values` of the kept rows are filled in from those that are `given`, of which NaN is one that is unknown.

    The first columns are the states, for which `angles` is a mask. They are interpolated. The last are the actions:
    each holds until its next value, and a row gets its mean until the next. Those between are signals, which hold too.
    """
    import pandas

    timed, states, first_action = np.flatnonzero(np.isfinite(time)), len(angles), values.shape[1] - actions
    breaks = (np.diff(episodes[timed]) != 0) | (np.diff(time[timed]) < -GAP * step)
    frame = pandas.DataFrame({"part": np.cumsum(np.append(0, breaks)), "time": time[timed], "row": timed})
    frame = frame.sort_values(["part", "time", "row"])
    topics = [frame[given[frame.row, column]] for column in range(values.shape[1])]
    topics = [topic.assign(value=values[topic.row, k], stamp=topic.time) for k, topic in enumerate(topics)]
    own = min(topics[:states], key=len)[["part", "time", "row"]]
    _require_one_clock(own, topics[first_action:])
    filled, sags = np.empty((len(own), values.shape[1])), np.zeros((len(own), first_action))
    for k, topic in enumerate(topics):
        if k < states:
            filled[:, k], sags[:, k] = _between(own, topic, angles[k])
        else:
            topics[k] = _with_integrals(topic, step)
            last = _nearest(own, topics[k], "backward")
            filled[:, k] = last.held if k >= first_action else last.value.where(last.time - last.stamp <= last.known)
    whole = np.isfinite(filled).all(1)
    notes["rows of other topics, merged into those of the slowest state"] += len(timed) - len(own)
    notes["rows at which another topic has no value"] += int((~whole).sum())
    own, filled, sags = own[whole], filled[whole], sags[whole]
    moments, unknown = np.zeros((len(own), actions)), np.zeros(len(own), bool)  # until the next row
    for k in range(first_action, values.shape[1]):
        filled[:, k], moments[:, k - first_action], doubted = _means(own, topics[k])
        unknown |= doubted
    rows, used = own.row.to_numpy(), ~(unknown & np.append(True, unknown[:-1]))
    notes["rows at which an action is unknown, since its topic has a gap"] += int(unknown.sum())
    notes["empty cells, filled from their topic's own rows"] += int((~given[rows[used]]).sum())
    values[rows] = filled
    return Aligned(rows[used], (episodes[rows] + np.cumsum(unknown) - unknown)[used], sags[used], moments[used])


def _require_one_clock(own: Any, actions: list[Any]) -> None:
    """An action that was last sent long before the first state would be held throughout."""
    first, last = own.time.min(), own.time.max()
    for topic in actions:
        if (lead := first - topic.time.max()) > max(last - first, _LONG_BEFORE):
            raise InputError(
                f"an action's last message is {lead:.6g} s before the log's first state, so its topic seems to have "
                "another clock: stamp all topics by one"
            )


def _nearest(own: Any, topic: Any, direction: str) -> Any:
    """For each of the rows `own`, the topic's last message up to it or its first from it on, in the same part."""
    import pandas

    left = own.assign(place=np.arange(len(own))).sort_values("time", kind="stable")
    right = topic.drop(columns="row").sort_values("time", kind="stable")
    return pandas.merge_asof(left, right, on="time", by="part", direction=direction).set_index("place").sort_index()


def _waits(topic: Any) -> np.ndarray:
    """From each message to the next; NaN for the last of a part."""
    return (topic.groupby("part").time.shift(-1) - topic.time).to_numpy()


def _between(own: Any, topic: Any, angle: bool) -> tuple[np.ndarray, np.ndarray]:
    """On the line through the messages on either side, or NaN if those are far apart; and the line's sag there."""
    if np.array_equal(own.row, topic.row):
        return topic.value.to_numpy(), np.zeros(len(own))
    before, after, waits = _nearest(own, topic, "backward"), _nearest(own, topic, "forward"), _waits(topic)
    since, until, change = before.time - before.stamp, after.stamp - after.time, after.value - before.value
    line = before.value + (wrap(change.to_numpy()) if angle else change) * since / (since + until)
    near = since + until <= GAP * (usual_wait(waits) if (waits > 0).any() else 0)
    return line.where(near).mask(since == 0, before.value).to_numpy(), (since * until / 2).to_numpy()


def _with_integrals(topic: Any, step: float) -> Any:
    """With how long each value is `known` to hold, and up to each message the integrals of u, of t u and of doubt.

    A topic that is sent on a change holds for ever. One that is sent at a steady rate has lost messages in a long
    wait, and those may have had any values. One that mostly comes in every step counts as steady, since taking a hold
    for a loss only leaves steps out.
    """
    waits, known = _waits(topic), np.full(len(topic), np.inf)
    real = waits[waits > 0]
    if len(real) >= _FEWEST or (len(real) and real.max() <= (1 + _JITTER) * step):  # it may have been cut short
        usual = usual_wait(real)
        if usual <= (1 + _JITTER) * step or np.mean(np.abs(real - usual) > _JITTER * usual) <= _LOSSY:
            known[waits > usual + _JITTER * max(usual, step)] = (1 + _LATE) * usual
            known[np.isnan(waits)] = usual + _JITTER * max(usual, step)
    known[np.isnan(topic.value)] = 0
    held, waits = topic.groupby("part").value.ffill(), np.nan_to_num(waits)
    impulses = held.fillna(0) * waits
    parts = {"impulse": impulses, "timed": impulses * (topic.time + waits / 2), "doubt": (waits - known).clip(0)}
    sums = {name: np.append(0, np.cumsum(part))[:-1] for name, part in parts.items()}
    return topic.assign(held=held, known=known, message=np.arange(len(topic)), **sums)


def _means(own: Any, topic: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each row to the next: an action's mean, its moment about the middle, and whether it was ever unknown."""
    last = _nearest(own, topic, "backward")
    since = last.time - last.stamp
    last["impulse"] += last.held * since
    last["timed"] += last.held * since * (last.time + last.stamp) / 2
    last["doubt"] += (since - last.known).clip(lower=0)
    change = last.groupby("part")[["time", "impulse", "timed", "doubt", "message"]].shift(-1) - last
    changes = (change.message > 0) & (change.time > 0)
    means = (change.impulse / change.time).clip(topic.held.min(), topic.held.max()).where(changes, last.held)
    moments = (change.impulse * (last.time + change.time / 2) - change.timed).where(changes, 0)
    return means.to_numpy(), moments.to_numpy(), (change.doubt > 1e-6 * change.time).to_numpy()
