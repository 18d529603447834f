"""The columns that the user names, from the messages of a bag, and all on one clock."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.errors import InputError, TooLargeError
from neurosee.logs.bags import Bag
from neurosee.logs.joined import Field, JoinedTable, Topic, no_such, unnamed
from neurosee.logs.layout import Layout
from neurosee.logs.messages import is_number, nanoseconds, paths_in, pick, steps_of
from neurosee.logs.options import option
from neurosee.logs.stamps import Stamps

MAX_MESSAGES = 5_000_000  # of the named topics together
RECEIPT = "receipt"
_APART = 1.0  # seconds: the stamps of messages that were received together differ by less, if they are of one clock
_EXAMPLES = 20  # messages of a topic whose fields are offered for a wrong name


def bag_table(path: Path, bag: Bag, layout: Layout) -> JoinedTable:
    if not layout.observed:
        raise unnamed(path, bag.counts)
    named = layout.named
    owners = {name: _topic_of(path, name, bag.counts) for name in named}
    collectors = {
        topic: _Collector(path, topic, [name for name in named if owners[name] == topic], layout)
        for topic in owners.values()
    }
    if (count := sum(bag.counts[topic] for topic in collectors)) > MAX_MESSAGES:
        raise TooLargeError(
            f"{path}: the named topics have {count:,} messages, and {MAX_MESSAGES:,} are the most: cut out a part "
            "with `mcap filter`, `rosbag filter` or `ros2 bag convert`"
        )
    if layout.time is None and (len(collectors) > 1 or not (layout.series or layout.next)):
        raise InputError(
            f"{path}: give {option('step')} and a clock: {option('time')} header.stamp for the messages' own stamps, "
            f"or {option('time')} {RECEIPT} for the times at which they were recorded"
        )
    for topic, receipt, message in bag.messages(collectors):
        collectors[topic].add(receipt, message)
    received = [each for collector in collectors.values() for each in collector.topics()]
    if layout.time not in (None, RECEIPT):
        _unset_zero_stamps(path, received, layout)
        _require_one_clock(path, received)
    clock = "their times of receipt" if layout.time == RECEIPT else f"their own {layout.time}"
    count = sum(len(collector.receipts) for collector in collectors.values())
    notes = Counter({f"messages, timed by {clock}": count * bool(layout.time)})
    return JoinedTable(path, [each.topic for each in received], layout, notes)


def _topic_of(path: Path, name: str, counts: Counter[str]) -> str:
    """The longest that the name begins with. A leading slash may be left out of either."""
    steps = steps_of(name)
    found = [topic for topic in counts if steps[: len(steps_of(topic))] == steps_of(topic)]
    if not found:
        raise no_such(path, "topic for", name, counts)
    if not counts[topic := max(found, key=lambda topic: (len(steps_of(topic)), name.startswith(topic)))]:
        raise InputError(f"{path} has no message of {topic}")
    return topic


@dataclass
class _Column:
    """One name's values, with the places and the stamps of the messages that have it."""

    places: list[int] = field(default_factory=list)
    stamps: list[Any] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class _Received:
    name: str
    topic: Topic
    receipts: np.ndarray

    @property
    def stamps(self) -> np.ndarray:
        """In nanoseconds. There are none if they are plain numbers, whose unit may be any."""
        assert self.topic.stamps is not None
        return column if (column := self.topic.stamps.column).dtype.kind == "m" else np.empty(0, "m8[ns]")


class _Collector:
    """The named values of one topic's messages, which are not kept themselves."""

    def __init__(self, path: Path, topic: str, names: Sequence[str], layout: Layout) -> None:
        self.name, self._source, self._layout = topic, f"{path}, {topic} message", layout
        self._path, self._steps = path, {name: steps_of(name)[len(steps_of(topic)) :] for name in names}
        self._columns = {name: _Column() for name in names}
        self._labels, self._paths = dict[str, str](), dict[str, None]()
        self._clock = [] if layout.time in (None, RECEIPT) else [steps_of(name) for name in layout.clock]
        self.receipts, self._exact = list[int](), True

    def add(self, receipt: int, message: Any) -> None:
        self.receipts.append(receipt)
        if len(self.receipts) <= _EXAMPLES:
            self._paths |= dict.fromkeys(paths_in(message, self.name))
        stamp, place = self._stamp(message) if self._clock else receipt, len(self.receipts)
        for name, steps in self._steps.items():
            value, label = pick(message, steps)
            if label is not None and self._labels.setdefault(name, label) != label:
                by_name = name.replace(f"[{next(filter(str.isdecimal, steps))}]", f"[{self._labels[name]}]")
                raise InputError(
                    f"{self._here}: {name!r} is of {label!r}, and was of {self._labels[name]!r} before: "
                    f"name the one that you mean, as {by_name}"
                )
            if not (value is None or is_number(value) or (name == self._layout.episode and isinstance(value, str))):
                raise no_such(self._path, "single number at", name, self._paths)
            if value is not None or self._layout.time is None:
                column = self._columns[name]
                column.places.append(place)
                column.stamps.append(self._inner_stamp(message, steps) if stamp is None else stamp)
                column.values.append(value)

    def topics(self) -> list[_Received]:
        """One for the names that come in the same messages, since each publisher on a topic has its own lag."""
        found, receipts = dict[tuple[bytes, bytes], _Received](), np.array(self.receipts, float)
        for name, column in self._columns.items():
            given = np.array([value is not None for value in column.values], bool)
            numeric = name in self._layout.values
            if not given.any() or (numeric and np.isnan(numbers := np.array(column.values, float)).all()):
                raise no_such(self._path, "number at", name, self._paths)
            places, times = np.array(column.places), np.array(column.stamps)
            stamps = Stamps(times.astype("m8[ns]")) if self._exact else Stamps(times, self._layout.time_unit)
            new = _Received(self.name, Topic(self._source, places, stamps, {}), receipts[places - 1])
            topic = found.setdefault((places.tobytes(), times.tobytes()), new).topic
            if numeric:
                topic.fields[name] = Field(self._title(name), numbers, given)
            if name == self._layout.episode:
                rows, labels = np.flatnonzero(given).tolist(), column.values
                topic.begins += [row for before, row in pairwise(rows) if labels[before] != labels[row]]
        return list(found.values())

    @property
    def _here(self) -> str:
        return f"{self._source} {len(self.receipts)}"

    def _title(self, name: str) -> str:
        """With no joint in brackets, where it would be taken for a unit."""
        bracketed = any(f"[{step}]" in name and not step.isdecimal() for step in self._steps[name])
        return "/".join([self.name, *self._steps[name]]) if bracketed else name

    def _stamp(self, message: Any) -> Any:
        """None if it has none."""
        first, *rest = (pick(message, steps)[0] for steps in self._clock)
        if (split := self._layout.split_stamp) is not None and is_number(first) and is_number(rest[0]):
            return int(first) * 10**9 + int(rest[0]) * split.nanoseconds
        if (exact := nanoseconds(first)) is not None:
            return exact
        if rest or not is_number(first):
            return None
        self._exact = False
        return first

    def _inner_stamp(self, message: Any, steps: Sequence[str]) -> Any:
        """That of the part of the message which holds a value, as each transform of /tf has its own."""
        for depth in range(1, len(steps)):
            if (stamp := self._stamp(pick(message, steps[:depth])[0])) is not None:
                return stamp
        own = next((path for path in self._paths if "stamp" in path), "").removeprefix(f"{self.name}/")
        own = own.partition("stamp/")[0] + "stamp" if "stamp/" in own else own
        raise InputError(
            f"{self._here} has no {self._layout.time!r}, and topics are never joined on different clocks: give "
            f"{option('time')} {RECEIPT} for the times at which all were recorded"
            + f", or a field that each has, such as {own}"
            * bool(own)
        )


def _unset_zero_stamps(path: Path, received: Sequence[_Received], layout: Layout) -> None:
    """Zero is a time only on a clock that begins there. Elsewhere it would put a message before all the others."""
    zeros = [each.stamps.astype(np.int64) == 0 for each in received]
    others = np.concatenate([each.stamps[~zero] for each, zero in zip(received, zeros, strict=True)])
    begins_later = len(others) > 0 and others.min().astype(float) * 1e-9 > _APART
    for each, zero in zip(received, zeros, strict=True):
        if zero.all() and len(zero) >= (1 if begins_later else 2):
            raise InputError(f"{path}: {each.name} leaves {layout.time!r} at zero: give {option('time')} {RECEIPT}")
        each.stamps[zero & begins_later] = np.timedelta64("NaT", "ns")


def _require_one_clock(path: Path, received: Sequence[_Received]) -> None:
    """Two machines, or a simulator and a controller, may each stamp by its own. The recorder's clock shows that."""
    timed = [
        (each.name, each.receipts[stamped], each.stamps[stamped].astype(float) * 1e-9)
        for each in received
        if (stamped := ~np.isnat(each.stamps)).sum() > 1
    ]
    if not timed:
        return
    densest, its_receipts, its_stamps = max(timed, key=lambda each: len(each[1]))
    if (np.diff(its_receipts) < 0).any():  # the recorder's clock is a simulator's too
        return
    for name, receipts, stamps in timed:
        ahead = stamps - np.interp(receipts, its_receipts, its_stamps, np.nan, np.nan)
        if np.isfinite(ahead).any() and abs(apart := np.nanmedian(ahead)) > _APART:
            raise InputError(
                f"{path}: the stamps of {name} are {apart:+.3g} s from those of {densest} that were received with "
                f"them, so they are of different clocks: give {option('time')} {RECEIPT}"
            )
