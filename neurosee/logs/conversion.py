"""A log's columns in the units of the states, signals and actions that they are for."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurosee.errors import DataWarning, InputError
from neurosee.logs.units import SAME, Unit, coherent, has_angle, scale_between, stated_unit, with_angle
from neurosee.system.problem import Problem
from neurosee.system.signals import measured

_RADIAN, _DEGREE = Unit("rad"), Unit("deg")
_TURN_IN = {_RADIAN: 2 * math.pi, _DEGREE: 360.0, Unit("rev"): 1.0}
_NEAR = 0.01  # of a turn: limits may be written as ±3.14


@dataclass(frozen=True)
class _Quantity:
    """What a problem says of one value in a row. `names` is the argument that can give it a unit, if any."""

    name: str
    names: str
    low: float = -math.inf
    high: float = math.inf
    period: float = 0.0

    @property
    def turn_unit(self) -> Unit | None:
        return next((unit for unit, turn in _TURN_IN.items() if abs(self.period - turn) <= _NEAR * turn), None)

    def holds(self, values: np.ndarray) -> bool:
        """Most of them."""
        return bool(np.mean((self.low <= values) & (values <= self.high)) > 0.5)


@dataclass(frozen=True)
class Column:
    path: Path
    name: str  # as the file has it
    values: np.ndarray  # which are converted in place
    angle: bool  # whether the user says so


class Units:
    """One set of units for all the files of a run or a fit.

    They are those of `problem`. Without one, angles are in radians and all else is as in the first file that says.
    """

    def __init__(self, problem: Problem | None = None) -> None:
        self._quantities = None if problem is None else _quantities_of(problem)
        self._first: dict[int, tuple[Unit, str]] = {}  # for each place in a row, and where that was read
        self._angle_unit = None if problem is None else _angle_unit_of(problem)

    def convert(self, columns: Sequence[Column], following: Sequence[Column], notes: Counter[str]) -> np.ndarray:
        """The states or readings, signals and actions; and any next states. It returns each period, or zero."""
        quantities: Sequence[_Quantity | None] = self._quantities or []
        if len(quantities) != len(columns):  # the caller has the words for a log of the wrong size
            quantities = [None] * len(columns)
        if self._quantities is None and any(column.angle for column in columns):
            self._angle_unit = _RADIAN
        periods = np.zeros(len(columns))
        for place, (column, quantity) in enumerate(zip(columns, quantities, strict=True)):
            unit = stated_unit(column.name) or _unit_by_its_wrap(column, quantity)
            wanted = self._wanted(place, column, unit, quantity)
            _convert(column, unit, wanted, quantity, notes)
            if place < len(following):
                own = stated_unit(following[place].name) or unit
                wanted = wanted or unit or self._wanted(place, following[place], own, quantity)
                _convert(following[place], own, wanted, quantity, notes)
            if quantity is not None and quantity.period:
                periods[place] = quantity.period
            elif column.angle:
                periods[place] = 2 * math.pi * (scale_between(_RADIAN, wanted or _RADIAN) or SAME).factor
        return periods

    def _wanted(self, place: int, column: Column, unit: Unit | None, quantity: _Quantity | None) -> Unit | None:
        if quantity is not None and (named := stated_unit(quantity.name)) is not None and named.certain:
            return named
        if unit is None:
            return _RADIAN if column.angle and quantity is None else None
        if quantity is None:
            if column.angle:
                return _RADIAN
            if self._angle_unit is not None and has_angle(unit):
                return with_angle(unit, self._angle_unit)
            return self._first.setdefault(place, (unit, str(column.path)))[0] if unit.certain else None
        if quantity.turn_unit is not None and scale_between(unit, _RADIAN) is not None:
            return quantity.turn_unit
        if (named := stated_unit(quantity.name)) is not None and scale_between(unit, named) is not None:
            return named
        return self._for_no_unit(place, column, unit, quantity) if unit.certain else None

    def _for_no_unit(self, place: int, column: Column, unit: Unit, quantity: _Quantity) -> Unit:
        """The column's own unit, unless the problem gives cause to think of another."""
        values = column.values[np.isfinite(column.values)]
        other = with_angle(unit, self._angle_unit or _RADIAN) if has_angle(unit) else coherent(unit)
        scale = scale_between(unit, other) or SAME
        only_other = scale != SAME and not quantity.holds(values) and quantity.holds(scale.apply(values))
        if only_other and column.angle:
            return other
        remedy = f"name its unit in {quantity.names}, as '{quantity.name} [{unit}]' or '{quantity.name} [{other}]'"
        remedy = remedy if quantity.names else "write the column in the problem's unit, and leave that out of its name"
        words = f"{column.path}: {column.name!r} is in {unit}, and the problem gives {quantity.name!r} no unit"
        if only_other or (scale != SAME and has_angle(unit)):
            raise InputError(f"{words}: {remedy}")
        first, path = self._first.setdefault(place, (unit, str(column.path)))
        if scale_between(unit, first) != SAME:
            raise InputError(f"{words}, while {path} has it in {first}: {remedy}")
        if scale != SAME:
            warnings.warn(f"{words}, so that is taken for its unit too: {remedy}", DataWarning, stacklevel=2)
        return unit


def _convert(
    column: Column, unit: Unit | None, wanted: Unit | None, quantity: _Quantity | None, notes: Counter[str]
) -> None:
    if unit is None or wanted is None or (scale := scale_between(unit, wanted)) == SAME:
        return
    whose = f"the problem's {quantity.name!r}" if quantity else "an angle" if column.angle else "an earlier file's"
    words = f"{column.path}: {column.name!r} is in {unit}, and {whose} is in {wanted}"
    if not (unit.certain and wanted.certain):
        if scale is not None:
            raise InputError(f"{words}, if that part of a name is its unit: write units in brackets, as [m]")
        return
    if scale is None:
        raise InputError(f"{words}, and one cannot be converted to the other: convert the column, or mend its name")
    column.values[:] = scale.apply(column.values)
    spelled = {_DEGREE: "degrees", _RADIAN: "radians"}
    what = f"values of {column.name!r} converted from {spelled.get(unit, unit)} to {spelled.get(wanted, wanted)}"
    notes[what] = int(np.isfinite(column.values).sum())


def _unit_by_its_wrap(column: Column, quantity: _Quantity | None) -> Unit | None:
    """Of a column that names none, for an angle that is or may be in radians."""
    own = None if quantity is None else stated_unit(quantity.name) or quantity.turn_unit
    periodic = quantity is not None and quantity.period > 0
    in_radians = not periodic if own is None else scale_between(own, _RADIAN) == SAME
    if not ((column.angle or periodic) and in_radians) or len(values := column.values[np.isfinite(column.values)]) < 2:
        return None
    moved = np.abs(np.diff(values))
    if np.ptp(values) > 4 * np.pi and (moved > 2.1 * np.pi).mean() > 0.05:
        name = column.name
        raise InputError(
            f"{column.path}: {name!r} leaps by more than a turn. Name its unit, as '{name} (deg)' or (rad)"
        )
    return _DEGREE if 340 < moved.max() <= np.ptp(values) <= 360 else None


def _states_of(problem: Problem) -> list[_Quantity]:
    parts = problem.state_names, problem.state_low, problem.state_high, problem.periods
    return [_Quantity(name, "state_names", *map(float, numbers)) for name, *numbers in zip(*parts, strict=True)]


def _quantities_of(problem: Problem) -> list[_Quantity]:
    states, readout = _states_of(problem), problem.readout
    read = [states[k] if k >= 0 else _Quantity(name, "") for k, name in zip(readout.state, readout.names, strict=True)]
    signals = [_Quantity(name, "", signal.low, signal.high) for name, signal in measured(problem.signals).items()]
    actions = zip(problem.action_names, problem.action_low, problem.action_high, strict=True)
    return [*read, *signals, *(_Quantity(name, "action_names", low, high) for name, low, high in actions)]


def _angle_unit_of(problem: Problem) -> Unit | None:
    """The one that all its angles have, if they agree."""
    states = _states_of(problem)
    units = [stated_unit(state.name) or state.turn_unit for state in states]
    found = {each for each in _TURN_IN for unit in units if unit is not None and scale_between(unit, each) == SAME}
    return found.pop() if len(found) == 1 else None
