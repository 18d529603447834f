"""Rows in the order of time, and the steps of one length that they hold."""

from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from neurosee.base.arrays import wrap
from neurosee.system.transitions import Transitions

_CHUNK = 1 << 18  # steps at a time, to bound the memory
_ON_A_ROW = 1e-4  # of the usual wait: a step that ends so near a row ends at it, and the rest is the stamps' rounding


def usual_wait(wait: np.ndarray) -> float:
    return float(np.median(wait[wait > 0], overwrite_input=True))


def held_integral(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Up to each time, of values that each hold until the next."""
    integral = np.diff(time, prepend=time[0])
    integral[1:] *= values[:-1]
    return np.cumsum(integral, out=integral)


@dataclass(frozen=True)
class Series:
    time: np.ndarray
    x: np.ndarray
    u: np.ndarray
    angles: np.ndarray  # a mask over the states
    episodes: np.ndarray  # a number that changes with each
    places: np.ndarray  # in the file
    signals: int = 0  # the last of the states
    sags: np.ndarray | None = None  # these two are what merging topics into the rows has hidden
    moments: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: np.ndarray | slice) -> "Series":
        by_row = {name: values for name, values in vars(self).items() if name not in ("angles", "signals")}
        return replace(self, **{name: values[rows] for name, values in by_row.items() if values is not None})

    def steps(self, step: float, delay: int, notes: Counter[str]) -> tuple[Transitions, np.ndarray]:
        """Transitions that span no break and do not overlap, and their places. What is passed over goes to `notes`."""
        edges = [0, *(np.flatnonzero(self._breaks(step, notes)) + 1).tolist(), len(self)]
        starts = [np.empty(0, np.int64)]
        for edge, next_edge in pairwise(edges):
            rows, unused = _starts(self.time[edge:next_edge], step, delay)
            starts.append(edge + rows)
            notes["rows too near the end of a stretch for a whole step"] += unused
        rows, ends = np.concatenate(starts), np.array(edges)
        starts.clear()
        # On a clock that never goes back, all the stretches are interpolated at once.
        clock = self.time
        if len(edges) > 2:
            clock = np.diff(clock, prepend=clock[0])
            clock[edges[1:-1]] = step
            np.cumsum(clock, out=clock)

        def spans() -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
            """Some of the steps; when each begins and ends; and when its action began."""
            for part in (slice(k, k + _CHUNK) for k in range(0, len(rows), _CHUNK)):
                begin, stretch = clock[rows[part]], np.searchsorted(ends, rows[part], "right")
                first, last = clock[ends[stretch - 1]], clock[ends[stretch] - 1]
                yield part, begin, np.minimum(begin + step, last), np.maximum(begin - delay * step, first)

        data = Transitions(*(np.empty((len(rows), part.shape[1])) for part in (self.x, self.u, self.x)))
        near = _ON_A_ROW * usual_wait(np.diff(self.time))
        joined = np.flatnonzero(np.abs(np.diff(clock[rows]) - step) <= near)
        joined = joined[np.diff(np.searchsorted(ends, rows, "right"))[joined] == 0]
        for i, column in enumerate(self.x.T):
            column = np.unwrap(column) if self.angles[i] else column.copy()
            for part, _, end, _ in spans():
                data.x[part, i], data.successor[part, i] = column[rows[part]], np.interp(end, clock, column)
            data.successor[joined, i] = data.x[joined + 1, i]
        for a, column in enumerate(self.u.T):  # the mean of those that are held meanwhile
            impulse = held_integral(clock, column)
            for part, begin, end, given in spans():
                total = np.interp(given + (end - begin), clock, impulse) - np.interp(given, clock, impulse)
                data.u[part, a] = total / (end - begin)
            np.clip(data.u[:, a], column.min(), column.max(), out=data.u[:, a])
        return data, self.places[rows]

    def chained(self, step: float, delay: int, notes: Counter[str]) -> tuple[Transitions, np.ndarray, np.ndarray]:
        """Steps of which each begins as the last ends, but after a break; whether each does; and their places."""
        edges = [0, *(np.flatnonzero(self._breaks(step, notes)) + 1).tolist(), len(self)]
        usual, parts, follows, places = usual_wait(np.diff(self.time)), [], [], []
        for stretch in (self[edge:next_edge] for edge, next_edge in pairwise(edges)):
            time = stretch.time
            clock = time[0] + step * np.arange(int((time[-1] - time[0]) / step + 0.02) + 1)
            used = len(clock) > delay + 1
            notes["rows too near the end of a stretch for a whole step"] += (
                int((time > clock[-1] + usual / 2).sum()) if used else len(time)
            )
            if not used:
                continue
            impulses = np.diff([np.interp(clock, time, held_integral(time, column)) for column in stretch.u.T]).T
            u = (impulses / np.diff(np.minimum(clock, time[-1]))[:, None]).clip(stretch.u.min(0), stretch.u.max(0))
            y = stretch._read_at(clock[delay:], usual)
            parts.append(Transitions(y[:-1], u[: len(u) - delay], y[1:]))
            follows.append(np.arange(len(y) - 1) > 0)
            places.append(stretch.places[np.searchsorted(time, clock[delay:-1])])
        nothing = Transitions.empty(self.x.shape[1], self.u.shape[1])
        return (
            Transitions.join(nothing, *parts),
            np.concatenate([np.empty(0, bool), *follows]),
            np.concatenate([self.places[:0], *places]),
        )

    def _read_at(self, clock: np.ndarray, usual: float) -> np.ndarray:
        """Between two rows that are as close as usual, on the line through them. Elsewhere a reading is lost."""
        after = np.searchsorted(self.time, clock).clip(1, len(self) - 1)
        wait = (self.time[after] - self.time[after - 1])[:, None]
        share, change = (clock - self.time[after - 1])[:, None] / wait, self.x[after] - self.x[after - 1]
        between = np.where(
            wait <= 1.5 * usual, self.x[after - 1] + share * np.where(self.angles, wrap(change), change), np.nan
        )
        nearest = np.where(share < 0.5, self.x[after - 1], self.x[after])
        return np.where(np.minimum(share, 1 - share) * wait <= 1e-3 * usual, nearest, between)

    def differenced(self, position: int, speed: int, step: float) -> "Series":
        """With the state `speed` taken from the change of `position` over the last `step`, as a controller could."""
        x, clock = self.x.copy(), np.cumsum(np.abs(np.diff(self.time, prepend=self.time[0])))
        path = np.unwrap(x[:, position]) if self.angles[position] else x[:, position]
        x[:, speed] = (path - np.interp(clock - step, clock, path)) / step
        return replace(self, x=x)

    def stretches(self, step: float) -> np.ndarray:
        """A number for each row, which changes at each break."""
        return np.cumsum(np.append(False, self._breaks(step, Counter())))

    def _breaks(self, step: float, notes: Counter[str]) -> np.ndarray:
        """Between each row and the next. Only the log can say so: a jump in the state may be a knock."""
        usual = usual_wait(wait := np.diff(self.time))
        causes = {
            "episode ends": np.diff(self.episodes) != 0,
            "restarts of the clock": wait < 0,
            "gaps in time": wait > min(max(1.5 * step, 1.5 * usual), 5 * usual),
        }
        broken = np.zeros(len(wait), bool)
        for cause, at in causes.items():
            notes[cause] = int((at & ~broken).sum())
            broken |= at
        return broken


def _starts(time: np.ndarray, step: float, delay: int) -> tuple[np.ndarray, int]:
    """The rows of one stretch at which steps begin, each the nearest to the last one's end; and the rows left over."""
    nearest = memoryview(np.searchsorted((time[:-1] + time[1:]) / 2, time + step * (1 + 1e-3)))
    row, starts = int(np.searchsorted(time, time[0] + (delay - 0.02) * step)), array("q")
    before, stop = row, int(np.searchsorted(time + 0.98 * step, time[-1], "right"))
    while row < stop:
        starts.append(row)
        row = max(nearest[row], row + 1)
    return np.array(starts, np.int64), len(time) - (row - before + 1 if starts else 0)
