"""The columns that the user names, from the messages of a bag, and all on one clock."""

from collections import Counter
from collections.abc import Sequence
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
    named = [*layout.values, *filter(None, [layout.episode])]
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
    topics = [collector.topic() for collector in collectors.values()]
    _require_one_clock(path, list(collectors.values()), topics, layout)
    clock = "their times of receipt" if layout.time == RECEIPT else f"their own {layout.time}"
    notes = Counter({f"messages, timed by {clock}": sum(len(topic.places) for topic in topics) * bool(layout.time)})
    return JoinedTable(path, topics, layout, notes)


def _topic_of(path: Path, name: str, counts: Counter[str]) -> str:
    """The longest that the name begins with. A leading slash may be left out of either."""
    steps = steps_of(name)
    found = [topic for topic in counts if steps[: len(steps_of(topic))] == steps_of(topic)]
    if not found:
        raise no_such(path, "topic for", name, counts)
    if not counts[topic := max(found, key=lambda topic: (len(steps_of(topic)), name.startswith(topic)))]:
        raise InputError(f"{path} has no message of {topic}")
    return topic


class _Collector:
    """The named values of one topic's messages, which are not kept themselves."""

    def __init__(self, path: Path, topic: str, names: Sequence[str], layout: Layout) -> None:
        self.name, self._source, self._layout = topic, f"{path}, {topic} message", layout
        self._path, self._steps = path, {name: steps_of(name)[len(steps_of(topic)) :] for name in names}
        self._values: dict[str, list[Any]] = {name: [] for name in names}
        self._labels, self._paths = dict[str, str](), dict[str, None]()
        self._clock = [] if layout.time in (None, RECEIPT) else [steps_of(name) for name in layout.clock]
        self._stamps, self.receipts, self._exact = list[Any](), list[int](), True

    def add(self, receipt: int, message: Any) -> None:
        self.receipts.append(receipt)
        if len(self.receipts) <= _EXAMPLES:
            self._paths |= dict.fromkeys(paths_in(message, self.name))
        self._stamps.append(self._stamp(message) if self._clock else receipt)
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
            self._values[name].append(value)

    def topic(self) -> Topic:
        fields, begins = {}, []
        for name, values in self._values.items():
            given = np.array([value is not None for value in values], bool)
            if name == self._layout.episode and given.any():
                rows = np.flatnonzero(given).tolist()
                begins = [row for before, row in pairwise(rows) if values[before] != values[row]]
            elif np.isnan(numbers := np.array(values, float)).all():
                raise no_such(self._path, "number at", name, self._paths)
            if name in self._layout.values:
                fields[name] = Field(self._title(name), numbers, given)
        column = np.array(self._stamps)
        stamps = Stamps(column.astype("m8[ns]")) if self._exact else Stamps(column, self._layout.time_unit)
        return Topic(self._source, np.arange(1, len(column) + 1), stamps, fields, begins)

    @property
    def _here(self) -> str:
        return f"{self._source} {len(self.receipts)}"

    def _title(self, name: str) -> str:
        """With no joint in brackets, where it would be taken for a unit."""
        bracketed = any(f"[{step}]" in name and not step.isdecimal() for step in self._steps[name])
        return "/".join([self.name, *self._steps[name]]) if bracketed else name

    def _stamp(self, message: Any) -> Any:
        first, *rest = (pick(message, steps)[0] for steps in self._clock)
        if (split := self._layout.split_stamp) is not None and is_number(first) and is_number(rest[0]):
            return int(first) * 10**9 + int(rest[0]) * split.nanoseconds
        if (exact := nanoseconds(first)) is not None:
            return exact
        if rest or not is_number(first):
            own = next((path for path in self._paths if "stamp" in path), "").removeprefix(f"{self.name}/")
            own = own.partition("stamp/")[0] + "stamp" if "stamp/" in own else own
            raise InputError(
                f"{self._here} has no {self._layout.time!r}, and topics are never joined on different clocks: give "
                f"{option('time')} {RECEIPT} for the times at which all were recorded"
                + f", or a field that each has, such as {own}"
                * bool(own)
            )
        self._exact = False
        return first


def _require_one_clock(path: Path, collectors: Sequence[_Collector], topics: Sequence[Topic], layout: Layout) -> None:
    """Two machines, or a simulator and a controller, may each stamp by its own. The recorder's clock shows that."""
    if layout.time in (None, RECEIPT):
        return
    timed = [
        (collector.name, np.array(collector.receipts, float), topic.stamps.column.astype(float) * 1e-9)
        for collector, topic in zip(collectors, topics, strict=True)
        if topic.stamps is not None and topic.stamps.column.dtype.kind == "m" and len(topic.places) > 1
    ]
    for name, _, stamps in timed:
        if not stamps.any():
            raise InputError(f"{path}: {name} leaves {layout.time!r} at zero: give {option('time')} {RECEIPT}")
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
