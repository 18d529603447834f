"""What the user says of a log's columns."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from neurosee.errors import InputError, unknown
from neurosee.logs.options import option
from neurosee.logs.table import matches, spelling
from neurosee.logs.units import SECONDS_IN

_SPLIT_STAMP = re.compile(
    r"(?P<seconds>\d+|[^+,]*(?:sec(?:ond)?s?|[\W_]s[\])]?))\s*[+,]\s*"
    r"(?P<rest>\d+|[^+,]*?(?:(?P<ns>nano|nsec|(?<![a-z])ns)|(?P<us>micro|usec|(?<![a-z])us)"
    r"|(?P<ms>milli|msec|(?<![a-z])ms))[a-z]*[\])]?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class SplitStamp:
    """A stamp in two columns, as `sec+nanosec`."""

    seconds: str
    rest: str
    nanoseconds: int  # in a unit of `rest`


@dataclass(frozen=True)
class Layout:
    """With `time` or `interval` the rows are a series; otherwise each holds (x, u, x').

    A column is given by its name, or by its number from 1. An action takes effect `delay` steps after its row. A
    sensor's columns are given as `reading`, in place of `state`. Those of each `signal` follow them, as further states.
    """

    state: Sequence[str] = ()
    action: Sequence[str] = ()
    time: str | None = None
    step: float | None = None
    next: Sequence[str] = ()
    angle: Sequence[str] = ()
    episode: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    interval: float | None = None
    skip_bad_rows: bool = False
    delay: int = 0
    reading: Sequence[str] = ()
    signal: Sequence[str] = ()
    sheet: str | None = None

    def __post_init__(self) -> None:
        self._require_timing()
        if self.reading and (self.state or not self.series):
            raise InputError(
                f"{option('reading')} takes the place of {option('state')}, and needs a series: "
                f"give {option('time')} or {option('interval')}"
            )
        if bool(self.observed) != bool(self.action) or (self.next and len(self.next) != len(self.state)):
            raise InputError("name the state and action columns together, and as many next-state columns as states")
        if repeated := [name for name, count in Counter(map(spelling, self.columns)).items() if count > 1]:
            raise InputError(f"the column {repeated[0]!r} is named twice")
        for name in self.angle:
            if len(matches(self.observed, name)) != 1:
                raise unknown("state among the angles", name, self.observed)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")

    def _require_timing(self) -> None:
        if self.interval is not None and not (0 < self.interval < math.inf and not self.time):
            raise InputError(
                f"interval must be a positive number of seconds, in place of a time column; got {self.interval}"
            )
        if self.step is not None and not (0 < self.step < math.inf and self.series):
            raise InputError(
                f"step must be a positive number of seconds, and needs a time column or an interval; got {self.step}"
            )
        if (self.time and self.step is None) or (self.series and self.next):
            raise InputError("a time column goes with a step, and a series without next-state columns")
        if self.time_unit is not None and (self.time_unit not in SECONDS_IN or not self.time):
            raise InputError(
                f"{option('time_unit')} needs a time column, and one of ns, us, ms, s, min, h or d; "
                f"got {self.time_unit!r}"
            )
        if self.delay < 0:
            raise InputError(f"delay must be zero or more steps, got {self.delay}")

    @property
    def observed(self) -> Sequence[str]:
        return self.state or self.reading

    @property
    def series(self) -> bool:
        return bool(self.time or self.interval)

    @property
    def seconds(self) -> float | None:
        """In a step of a series."""
        return self.step or self.interval

    @cached_property
    def split_stamp(self) -> SplitStamp | None:
        """Only names of seconds and of a part of one, or two numbers, make a pair: `Time, ms` is one column."""
        if (pair := _SPLIT_STAMP.fullmatch(self.time or "")) is None:
            return None
        unit = self.time_unit or next((unit for unit in ("us", "ms") if pair[unit]), "ns")
        return SplitStamp(pair["seconds"], pair["rest"], round(SECONDS_IN[unit] * 1e9))

    @property
    def clock(self) -> list[str]:
        """The columns of the stamp."""
        split = self.split_stamp
        return [*filter(None, [self.time])] if split is None else [split.seconds, split.rest]

    @property
    def values(self) -> list[str]:
        return [*self.observed, *self.signal, *self.action, *self.next]

    @property
    def named(self) -> list[str]:
        """The columns that a topic has to be found for."""
        return [*self.values, *filter(None, [self.episode])]

    @property
    def columns(self) -> list[str]:
        return [*self.values, *self.clock]


def signal_columns(names: Sequence[str], given: Sequence[str]) -> list[str]:
    """The column of each of these signals: the one that is `given` as NAME=COLUMN, or else that of its own name.

    Bare columns are in the signals' order.
    """
    if given and not names:
        raise InputError(f"the signal {given[0]!r} is unknown: the problem declares no measured signal")
    if len(given) == len(names) and not any("=" in each or each in names for each in given):
        return list(given)
    columns = dict(zip(names, names, strict=True))
    for name, _, column in (map(str.strip, each.partition("=")) for each in given):
        if name not in columns:
            raise unknown("measured signal", name, names)
        columns[name] = column or name
    return list(columns.values())
