"""A log's stamps, which stay whole numbers until the first is subtracted: a double rounds today's to 256 ns."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurosee.errors import InputError
from neurosee.logs.arrays import ArrayTable
from neurosee.logs.delimited import TextTable
from neurosee.logs.layout import Layout
from neurosee.logs.table import Table

_WHOLE = 2.0**53  # up to which a double holds every whole number


@dataclass(frozen=True)
class Stamps:
    column: np.ndarray  # of numbers, NumPy's times, or a clock's text
    unit: str | None = None

    def seconds(self, path: Path, layout: Layout) -> np.ndarray:
        """From the first. A bad one is NaN."""
        assert layout.time is not None and layout.step is not None
        whole = self.column.dtype.kind in "iu"
        column = self.column.astype(np.int64) - self.column[:1].astype(np.int64) if whole else self.column
        return ArrayTable(path, {"time": column}, (), lenient=True).times("time", layout.step, self.unit)


def load(table: Table, numbers: list[str], labels: list[str], layout: Layout) -> None:
    """These columns and the stamps."""
    if layout.split_stamp is not None:
        table.load([*numbers, *layout.clock], labels, None)
        return
    unread = deepcopy(table) if isinstance(table, TextTable) else None
    table.load(numbers, labels, time := layout.time)
    if unread and time and table.column(time).dtype.kind == "f" and (table.column(time) > _WHOLE).any():
        unread.load(numbers, [time], None)  # as text
        with suppress(ValueError, OverflowError):  # the file does not have them as whole numbers
            if len(whole := unread.column(time).astype(np.int64)) == len(table.column(time)):
                table.columns[table.index(time)] = whole


def stamps_of(table: Table, layout: Layout) -> Stamps:
    if layout.split_stamp is None:
        return Stamps(table.column(layout.clock[0]), layout.time_unit or table.time_unit(layout.clock[0]))
    (seconds, rest), size = table.numbers(layout.clock).T, layout.split_stamp.nanoseconds
    good = np.isfinite(seconds + rest)
    if (wrong := good & ((seconds != seconds.round()) | (np.abs(rest) * size >= 1e9))).any():
        raise InputError(f"{table.where(int(wrong.argmax()))}: {layout.time} is not whole seconds and a part of one")
    seconds, rest = (np.where(good, part, 0).round().astype(np.int64) for part in (seconds, rest * size))
    return Stamps(np.where(good, (seconds * 10**9 + rest).astype("m8[ns]"), np.timedelta64("NaT", "ns")))


def times_of(table: Table, layout: Layout) -> np.ndarray:
    """Seconds from the first row."""
    assert layout.time is not None and layout.step is not None
    if layout.split_stamp is None and table.column(layout.time).dtype.kind not in "iu":
        return table.times(layout.time, layout.step, layout.time_unit)
    if layout.split_stamp is None:  # for its checks, whose messages name the column
        table.times(layout.time, layout.step, layout.time_unit)
    return stamps_of(table, layout).seconds(table.path, layout)
