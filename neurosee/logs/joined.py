"""The topics of one recording as one table, with a row for each message in the order of time."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from neurosee.errors import InputError
from neurosee.logs.clocks import on_the_same_day
from neurosee.logs.layout import Layout
from neurosee.logs.options import option, skipping
from neurosee.logs.stamps import Stamps
from neurosee.logs.table import Table
from neurosee.logs.topics import GAP

_SAME_SPAN = 0.1  # in powers of ten: how nearly two topics of one recording last equally long
_FEWEST = 5  # messages, from which a topic's span says how long the recording lasts


@dataclass(frozen=True)
class Field:
    title: str  # from which a unit is read
    values: np.ndarray
    given: np.ndarray | bool = True  # whether each message has it


@dataclass
class Topic:
    source: str  # the words before one of its `places`
    places: np.ndarray  # of its messages
    stamps: Stamps | None
    fields: dict[str, Field]  # by the user's names
    begins: list[int] = field(default_factory=list)  # the messages at which an episode begins
    dropouts: np.ndarray | int = 0  # of the recorder, before each message
    cut: bool = False  # whether a further message was cut off

    def where(self, message: int) -> str:
        return f"{self.source} {self.places[message]}"


class JoinedTable(Table):
    """A column is NaN in the rows of other topics.

    Attributes:
        time: Of each row, in seconds; None if the layout names no clock.
    """

    def __init__(self, path: Path, topics: Sequence[Topic], layout: Layout, notes: Counter[str]) -> None:
        fields = {name: (k, each) for k, topic in enumerate(topics) for name, each in topic.fields.items()}
        super().__init__(path, [each.title for _, each in fields.values()], lenient=True)
        self._topics, self._named, self.skipped = topics, list(fields), notes
        self._stamps = topics[0].stamps
        edges = np.cumsum([0, *(len(topic.places) for topic in topics)])
        begins, order, self.time = np.zeros(edges[-1], bool), np.arange(edges[-1]), None
        before_loss = np.zeros(edges[-1], bool)
        for first, topic in zip(edges, topics, strict=False):
            begins[first + np.array(topic.begins, int)] = True
            begins[first] |= not topic.fields  # it holds only labels, and what came before the first has none
            before_loss[first + len(topic.places) - 1] = topic.cut
            _require_numbers(topic, layout)
        if layout.time is not None:
            time, parts = _on_one_clock(path, topics, layout)
            before_loss[:-1] |= np.isnan(time[1:]) & ~np.isin(np.arange(1, len(time)), edges)
            order = np.lexsort((time, parts))
            order = order[np.isfinite(time[order])]
            self.skipped["messages with no stamp"] = len(time) - len(order)
            self.time, parts = time[order], parts[order]
            # An episode begins with all the messages that have the stamp of its first.
            new_part = np.diff(parts, prepend=parts[0]) != 0
            instants = np.flatnonzero(new_part | (np.diff(self.time, prepend=np.nan) != 0))
            rows = np.flatnonzero(begins[order] | _between_episodes(topics, order, self.time, parts))
            marked = instants[np.searchsorted(instants, rows, "right") - 1]
            begins = new_part | np.isin(np.arange(len(order)), marked)
        elif len(topics) > 1:
            raise InputError(f"{path}: several topics can be joined only by their stamps: give {option('time')}")
        self.restarts, self._owners = np.flatnonzero(begins).tolist(), np.searchsorted(edges, order, "right") - 1
        self.lines, self._given = np.concatenate([topic.places for topic in topics])[order], dict[str, np.ndarray]()
        for column, (name, (k, each)) in enumerate(fields.items()):
            values, given = np.full((edges[-1], *each.values.shape[1:]), np.nan), np.zeros(edges[-1], bool)
            values[edges[k] : edges[k + 1]], given[edges[k] : edges[k + 1]] = each.values, each.given
            if name not in layout.observed:  # nothing says for how long it held
                values[before_loss] = np.nan
            self.columns[column], self._given[name] = values[order], given[order]

    def load(self, numbers: Sequence[str], labels: Sequence[str], time: str | None) -> None:
        """They are all in memory."""

    def find(self, name: str) -> int | None:
        return self._named.index(name) if name in self._named else None

    def time_unit(self, name: str) -> str | None:
        assert self._stamps is not None
        return self._stamps.unit if self._stamps.column.dtype.kind in "fiu" else "s"

    def given(self, names: Sequence[str]) -> np.ndarray:
        """For each value of each row, whether its message has it."""
        return np.column_stack([self._given[name] for name in names for _ in range(self.width(name))])

    def source(self, row: int) -> str:
        """The words before the row's place in its own topic."""
        return self._topics[self._owners[row]].source

    def where(self, row: int, name: str | None = None) -> str:
        assert self.lines is not None
        return f"{self.source(row)} {self.lines[row]}" + (f", column {name!r}" if name else "")


def source_of(table: Table, row: int = 0) -> str:
    """The words before a row's place in its file, or in its topic."""
    if isinstance(table, JoinedTable):
        return table.source(row)
    return f"{table.path}, {'row' if table.lines is None else 'line'}"


def no_such(path: Path, what: str, name: str, names: Iterable[str]) -> InputError:
    nearest = difflib.get_close_matches(name, list(dict.fromkeys(names)), 5, 0)
    return InputError(f"{path}: no {what} {name!r}" + f"; the nearest are {', '.join(nearest)}" * bool(nearest))


def unnamed(path: Path, topics: Iterable[str]) -> InputError:
    return InputError(
        f"{path}: name its columns as TOPIC/FIELD with {option('state')} and {option('action')}. "
        f"Its topics are {', '.join(sorted(topics)) or 'none'}"
    )


def _between_episodes(topics: Sequence[Topic], order: np.ndarray, time: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The rows after a topic's last message of one episode and before its first of the next, which may be of either.

    A label that is sent only when it changes leaves no such doubt, and nor does a clock that restarts there.
    """
    doubted, first = np.zeros(len(order), bool), 0
    for topic in topics:
        rows = np.flatnonzero((first <= order) & (order < first + len(topic.places)))
        if topic.fields or len({0, *topic.begins}) < len(topic.places):
            for k in np.flatnonzero(np.isin(order[rows[1:]] - first, topic.begins)).tolist():
                old, new = rows[k : k + 2]
                doubted[old:new] |= (time[old:new] > time[old]) & (parts[old] == parts[new])
        first += len(topic.places)
    return doubted


def _require_numbers(topic: Topic, layout: Layout) -> None:
    for name, each in topic.fields.items():
        bad = ~np.isfinite(each.values).reshape(len(each.values), -1).all(1) & each.given
        if bad.any() and not (layout.skip_bad_rows or name in layout.reading):
            raise InputError(f"{topic.where(int(bad.argmax()))}, column {name!r}: it is no finite number{skipping()}")


def _on_one_clock(path: Path, topics: Sequence[Topic], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The time of every message, and a number that grows with each restart of the clock and each dropout."""
    assert layout.step is not None
    stamps = [topic.stamps for topic in topics if topic.stamps is not None]
    forms = [(each.unit, each.column.dtype.kind in "fiu" or each.column.dtype.kind) for each in stamps]
    if other := next((topic for topic, form in zip(topics, forms, strict=True) if form != forms[0]), None):
        raise InputError(f"{topics[0].where(0)} and {other.where(0)} give {layout.time!r} in different forms or units")
    columns = [each.column.astype(np.int64) if each.column.dtype.kind == "u" else each.column for each in stamps]
    time = Stamps(np.concatenate(columns), stamps[0].unit).seconds(path, layout)
    times = on_the_same_day(columns[0], np.split(time, np.cumsum(list(map(len, columns)))[:-1]))
    parts, restarts = [], []
    for topic, own in zip(topics, times, strict=True):
        timed = np.flatnonzero(np.isfinite(own))
        if not len(timed) or (len(timed) > 1 and not np.ptp(own[timed])):
            raise InputError(f"{topic.where(0)}: {layout.time!r} never goes forward from there: name another clock")
        restarts.append(timed[1:][np.diff(own[timed]) < -GAP * layout.step])
        parts.append(np.searchsorted(restarts[-1], np.arange(len(own)), "right") + topic.dropouts)
    counts = list(map(len, restarts))
    if min(counts) < max(counts):
        most, least = int(np.argmax(counts)), topics[int(np.argmin(counts))]
        raise InputError(
            f"{topics[most].where(restarts[most][min(counts)])}: time goes back, and it does not from "
            f"{least.where(0)} on, so the topics cannot be matched. Name another clock, or split the recording there"
        )
    _require_overlap(topics, times, layout)
    _require_one_unit(topics, times, layout)
    return np.concatenate(times), np.concatenate(parts)


def _require_one_unit(topics: Sequence[Topic], times: Sequence[np.ndarray], layout: Layout) -> None:
    """Or else a command that is stamped in milliseconds would be held a thousand times too long."""
    spans = [np.nanmax(own) - np.nanmin(own) for own in times]
    state = next(k for k, topic in enumerate(topics) if layout.observed[0] in topic.fields)
    for topic, span in zip(topics, spans, strict=True):
        powers = np.log10(span / spans[state]) if span > spans[state] > 0 and len(topic.places) >= _FEWEST else 0
        if any(abs(powers - power) < _SAME_SPAN for power in (3, 6, 9)):
            raise InputError(
                f"{topic.where(0)} begins a topic that lasts {10**powers:.4g} times as long as that of "
                f"{topics[state].where(0)}, so {layout.time!r} seems to have two units: write both in one"
            )


def _require_overlap(topics: Sequence[Topic], times: Sequence[np.ndarray], layout: Layout) -> None:
    """Or else a command from another recording or another clock would be held all through this one."""
    lasting = [k for k, own in enumerate(times) if len(own) > 1 and topics[k].fields]
    if not lasting:
        return
    early, late = min(lasting, key=lambda k: np.nanmax(times[k])), max(lasting, key=lambda k: np.nanmin(times[k]))
    if np.nanmax(times[early]) < np.nanmin(times[late]):
        raise InputError(
            f"{topics[early].where(-1)} ends its topic before {topics[late].where(0)} begins another, so "
            f"{layout.time!r} is not one clock, or they are not of one recording"
        )
