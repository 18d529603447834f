"""Values that the world moves, and that the model or the constraint takes by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurosee.base.arrays import numbers
from neurosee.errors import InputError, TooLargeError, unknown

MAX_SIGNALS = 16
_ROUNDING = 1e-6  # of a signal's range: it may come in single precision


@dataclass(frozen=True)
class Signal:
    """A number that may do anything within its bounds, and is constant within each step.

    Args:
        low: Its least value.
        high: Its largest.
        change: The most that it moves from one step to the next. Without it, it may jump.
        measured: Whether its value is given at each step. If not, every plan is proved for all of its range.
    """

    low: float
    high: float
    change: float | None = None
    measured: bool = True

    def __post_init__(self) -> None:
        for name in ("low", "high", "change")[: 2 + (self.change is not None)]:
            if (value := numbers(getattr(self, name), f"a Signal's {name}")).ndim:
                raise InputError(f"a Signal's {name} must be one number, got {value.tolist()}: declare one for each")
            object.__setattr__(self, name, float(value))
        if not self.low < self.high:
            raise InputError(f"a Signal needs low < high, got {self.low:g} and {self.high:g}")
        if self.change is not None and self.change < 0:
            raise InputError(f"a Signal's change must be zero or more, got {self.change:g}")
        if not isinstance(self.measured, bool | np.bool_):
            raise InputError(f"a Signal's measured must be True or False, got {self.measured!r}")

    @property
    def _middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def _half(self) -> float:
        return (self.high - self.low) / 2

    @property
    def _step(self) -> float:
        """The most that it can move in one."""
        return 2 * self._half if self.change is None else min(self.change, 2 * self._half)


Signals = Mapping[str, Signal]


def checked_signals(given: Signals | None) -> dict[str, Signal]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(signal, Signal) for name, signal in given.items()
    ):
        raise InputError(f"signals must map each name to a Signal, as {{'feed': Signal(345, 355)}}, got {given!r}")
    if len(given) > MAX_SIGNALS:
        raise TooLargeError(f"a problem may have {MAX_SIGNALS} signals at most")
    return dict(given)


def measured(signals: Signals) -> dict[str, Signal]:
    return {name: signal for name, signal in signals.items() if signal.measured}


def values_of(
    signals: Signals, given: Mapping[str, Any] | None, rows: int | None = None, finite: bool = True
) -> np.ndarray:
    """Those of the measured signals, in their order: one for each, or with `rows` shape (rows, signals)."""
    wanted, given = measured(signals), {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"signals must map each measured signal's name to its value, got {given!r}")
    for name in given:
        if not signals:
            raise InputError(f"the signal {name!r} is unknown: the problem declares no signals")
        if name not in signals:
            raise unknown("signal", str(name), signals)
        if name not in wanted:
            raise InputError(f"the signal {name!r} is declared with measured=False, so its value would be ignored")
    values = np.empty((1 if rows is None else rows, len(wanted)))
    for column, name in enumerate(wanted):
        if given.get(name) is None:
            raise InputError(f"the signal {name!r} is missing: give its value, as signals={{{name!r}: ...}}")
        if (value := numbers(given[name], f"the signal {name!r}", finite)).size not in (1, len(values)):
            counts = "one number" if rows is None else f"one number, or one for each of {rows} rows"
            raise InputError(f"the signal {name!r} must be {counts}, got shape {value.shape}")
        values[:, column] = value.ravel()
    return values[0] if rows is None else values


def among(signals: Signals, values: Mapping[str, Any]) -> dict[str, Any]:
    """The measured ones, from a plant's or an environment's own record, which may hold more."""
    return {name: values[name] for name in measured(signals) if name in values}


def breach(signals: Signals, now: np.ndarray, before: np.ndarray | None = None) -> str | None:
    """How these values of the measured signals break their bounds, if they do. `before` are those of the last step."""
    for column, (name, signal) in enumerate(measured(signals).items()):
        value, slack = now[column], _ROUNDING * 2 * signal._half
        if value < signal.low - slack or value > signal.high + slack:
            return f"the signal {name!r} is {value:.9g}, outside its range of {signal.low:g} to {signal.high:g}"
        slack = _ROUNDING * np.clip(max(-signal.low, signal.high), 2 * signal._half, 200 * signal._half)
        if before is not None and abs(value - before[column]) > signal._step + slack:
            return (
                f"the signal {name!r} went from {before[column]:.9g} to {value:.9g} in one step, and its change is "
                f"stated as at most {signal._step:g}"
            )
    return None
