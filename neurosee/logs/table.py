"""The columns of one file, and how they are named."""

import difflib
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from neurosee.errors import InputError
from neurosee.logs import cells
from neurosee.logs.clocks import seconds_of
from neurosee.logs.options import option, skipping
from neurosee.logs.units import BRACKETED, SECONDS_IN, unit_of

MAX_BYTES = 256 << 20


def spelling(name: str) -> str:
    """A column's name, less its spacing and comment sign."""
    return re.sub(r"[\s_-]+", "_", cells.tidy(name).lstrip("#% ").strip('"'))


def key(name: str) -> str:
    """The same, less its letter case."""
    return spelling(name).casefold()


def matches(names: Sequence[str], name: str) -> list[int]:
    """Columns called `name`; failing that, called so but for a unit in brackets, and then but for letter case."""
    for form, unit_counts in product((spelling, key), (True, False)):
        bare = (text if unit_counts else BRACKETED.sub("", text) for text in names)
        if found := [column for column, text in enumerate(bare) if form(text) == form(name)]:
            return found
    return []


def columns_for(names: Sequence[str], name: str) -> list[int]:
    """Those that match; failing that, the one with this number."""
    return matches(names, name) or ([int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(names) else [])


def missing(place: str, name: str, names: Sequence[str]) -> InputError:
    if name.isdecimal():
        return InputError(f"{place}: no column {name}: they are numbered from 1 to {len(names)}")
    nearest = difflib.get_close_matches(name, names, 1, 0)
    listed = ", ".join(repr(text[:30]) for text in names[:12])
    if names and all(map(cells.LIKE_A_NUMBER.match, names)):
        return InputError(f"{place}: no column {name!r} among {listed}; with no header, give numbers from 1")
    return InputError(
        f"{place}: no column {name!r} among {listed}" + (f"; the nearest is {nearest[0][:30]!r}" if nearest else "")
    )


def _are_serial_dates(stamps: np.ndarray, step: float) -> bool:
    """Whether they are days of this century, and as seconds would put tens of thousands of rows in each step."""
    dated = len(stamps) > 1 and 36_526 <= stamps[0] < stamps[-1] < 73_051
    return dated and 0 < np.median(np.diff(stamps)) * SECONDS_IN["d"] <= 1.5 * step


class Table(ABC):
    """Its names are known at once, and its columns after `load`. A `lenient` one gives NaN for a bad cell.

    Attributes:
        gaps: Whether to give NaN for a cell that is empty or NaN, even so. It is set before `load`.
        garbled: For each column, the lines at which a cell was skipped that was not empty.
        lines: Each row's line in a text file.
        restarts: The rows that follow a repeated header.
        skipped: What was passed over, and how often.
    """

    def __init__(self, path: Path, names: list[str], lenient: bool) -> None:
        self.path, self.names, self.lenient, self.gaps = path, names, lenient, False
        self.columns: dict[int, np.ndarray] = {}
        self.garbled: dict[int, list[int]] = {}
        self.lines: np.ndarray | None = None
        self.restarts, self.skipped = list[int](), Counter[str]()

    @abstractmethod
    def load(self, numbers: Sequence[str], labels: Sequence[str], time: str | None) -> None:
        """Read these columns. Labels may be text, and times may be a clock's."""

    def find(self, name: str) -> int | None:
        found = columns_for(self.names, name)
        if len(found) > 1:
            raise InputError(f"{self.path}: columns {found[0] + 1} and {found[1] + 1} could both be {name!r}")
        return found[0] if found else None

    def index(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise missing(str(self.path), name, self.names)
        return found

    def where(self, row: int, name: str | None = None) -> str:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.path}, {place}" + (f", column {name!r}" if name else "")

    def column(self, name: str) -> np.ndarray:
        return self.columns[self.index(name)]

    def width(self, name: str) -> int:
        """An array may bring several values for each row."""
        return self.column(name)[:1].size

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Shape (rows, values)."""
        parts = [self._numbers(name) for name in names]
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"{self.path}: the arrays {', '.join(names)} differ in length")
        return np.column_stack(parts)

    def time_unit(self, name: str) -> str | None:
        return unit_of(self.names[self.index(name)], SECONDS_IN)

    def times(self, name: str, step: float, unit: str | None = None) -> np.ndarray:
        """Seconds from the first row. `unit` stands in for the one in the column's name."""
        column, unit = self.column(name), unit or self.time_unit(name)
        if column.dtype.kind in "mM":
            stamps, size = (column - column[np.isnat(column).argmin()]) / np.timedelta64(1, "s"), 1.0
            self._require_finite(stamps, name)
        elif column.dtype.kind == "T":
            stamps, size = seconds_of(column, partial(self.where, name=name), step, unit, self.lenient), 1.0
        else:
            if unit is not None and unit not in SECONDS_IN:
                raise InputError(
                    f"{self.path}: {unit!r} is no unit of time: give that of {name!r} as {option('time_unit')}"
                )
            stamps, size = self._numbers(name).ravel(), SECONDS_IN.get(unit or "s", 1.0)
            if unit is None and _are_serial_dates(stamps[np.isfinite(stamps)], step):
                raise InputError(
                    f"{self.path}: {name!r} looks like a spreadsheet's dates, which count days: "
                    f"give {option('time_unit')} d, or s if it counts seconds"
                )
        return (stamps - stamps[np.isfinite(stamps).argmax()]) * size

    def _numbers(self, name: str) -> np.ndarray:
        column = self.column(name)
        if column.dtype.kind not in "fiub" or column.ndim not in (1, 2) or not column.size:
            raise InputError(f"{self.path}: {name!r} must hold rows of numbers, not {column.dtype} {column.shape}")
        self._require_finite(column, name)
        return np.asarray(column, float)

    def _require_finite(self, column: np.ndarray, name: str) -> None:
        allowed = ~np.isinf(column) if self.gaps else np.isfinite(column)
        if not (self.lenient or (good := allowed.reshape(len(column), -1).all(1)).all()):
            kind = InputError if self.gaps else cells.GapError
            raise kind(f"{self.where(int(good.argmin()), name)}: NaN or infinity{skipping()}")
