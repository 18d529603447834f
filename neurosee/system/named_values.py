"""Which of the user's functions takes which signal, and which part of the scene."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import casadi
import numpy as np

from neurosee.errors import InputError
from neurosee.system.batched import Batched
from neurosee.system.foreign import adapted
from neurosee.system.function import Function
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parameters import parameter_names
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Prior
from neurosee.system.scene import Scene, as_arguments, flat_scene
from neurosee.system.signals import Signal, measured
from neurosee.system.tracing.trace import expressions, symbols

_PROBED = 64  # rows, each with other values


def names_taken(function: Callable[..., Any] | None, arrays: int, names: Iterable[str], by_keywords: bool) -> list[str]:
    """Those that it has an argument for, after so many arrays. With `by_keywords`, `**values` takes them all."""
    named, takes_any = ([], False) if function is None else parameter_names(function, arrays)
    return [name for name in names if name in named or (by_keywords and takes_any)]


@dataclass(frozen=True)
class NamedValues:
    signals: dict[str, Signal]
    scene: Scene
    in_model: list[str]  # signals
    in_constraint: list[str]

    @classmethod
    def checked(
        cls, signals: dict[str, Signal], scene: Scene, prior: Prior, functions: Mapping[str, tuple[Any, int]]
    ) -> Self:
        """`functions` are the problem's own by their argument, each with the number of arrays that it takes."""
        model = prior.model.function if isinstance(prior, ModelledPrior) else None
        constraint = functions["constraint"][0]
        for name in signals.keys() & scene.keys():
            raise InputError(f"{name!r} names both a signal and a part of the scene")
        for name in names_taken(model, 2, scene, by_keywords=False):
            raise InputError(
                f"the model takes the scene's {name!r}, and a scene is for the constraint alone: declare a value that "
                "moves the plant as a Signal"
            )
        for what, (function, arrays) in functions.items():
            for name in names_taken(function, arrays, [*signals, *scene] * (what != "constraint"), by_keywords=False):
                raise InputError(f"{what} takes {name!r}, and only the model and `constraint` are given such values")
        for name in scene.keys() - names_taken(constraint, 1, scene, by_keywords=True):
            raise InputError(f"no function takes the scene's {name!r}: give `constraint` an argument of that name")
        for name in names_taken(constraint, 1, signals.keys() - measured(signals).keys(), by_keywords=False):
            raise InputError(
                f"the constraint takes the signal {name!r}, which is not measured: write it for the worst value"
            )
        in_model = names_taken(model, 2, signals, by_keywords=True)
        in_constraint = names_taken(constraint, 1, measured(signals), by_keywords=True)
        for name in signals.keys() - {*in_model, *in_constraint}:
            raise InputError(
                f"no function takes the signal {name!r}: give the model or `constraint` an argument of that name"
            )
        return cls(signals, scene, in_model, in_constraint)

    @property
    def constraint_values(self) -> np.ndarray:
        """What the constraint takes: its signals at the middle of their ranges, and then the scene."""
        return np.append([self.signals[name]._middle for name in self.in_constraint], flat_scene(self.scene))

    def bound(self, constraint: Callable[..., Any] | None) -> Callable[..., Any] | None:
        """A function of the state alone, under `constraint_values`."""
        if constraint is None or not len(values := self.constraint_values):
            return constraint
        values.flags.writeable = False
        own = constraint if adapted(constraint) is constraint else Batched(constraint)
        return partial(own, **self._arguments(values))

    def constraint_function(self, constraint: Callable[..., Any], x: np.ndarray, spread: float) -> Function:
        """Of the state and then such values. Its trace is checked at the states `x`, with them moved by `spread`."""
        batched, x, stated, n = Batched(constraint), x[:_PROBED], self.constraint_values, x.shape[1]
        halves = np.full(len(stated), spread)
        halves[: len(self.in_constraint)] = [self.signals[name]._half for name in self.in_constraint]
        values = stated + halves * np.random.default_rng(0).uniform(-1, 1, (len(x), len(stated)))
        batched.decide(x, **self._arguments(stated))

        def plain(z: np.ndarray) -> np.ndarray:
            return np.array([np.ravel(batched(row[None, :n], **self._arguments(row[n:]))) for row in z], float)

        def on_symbols(z: casadi.SX) -> casadi.SX:
            row = symbols(z)
            return casadi.vertcat(*expressions(batched(row[None, :n], **self._arguments(row[n:]))))

        return Function(plain, on_symbols, np.hstack([x, values]), n, row_wise=True)

    def with_ranges(self, prior: Prior) -> Prior:
        """The same with the model's signals as its last parameters, so that its bounds hold for all their values."""
        if not self.signals:
            return prior
        if not (isinstance(prior, ModelledPrior) and prior.is_one_model):
            raise InputError("signals need a ParametricPrior, or a NominalPrior with no known region")
        ranges = prior.model.ranges
        own = {name: (self.signals[name].low, self.signals[name].high) for name in self.in_model}
        if prior.learns and list(ranges.items())[len(ranges) - len(own) :] == list(own.items()):
            return prior
        for name in ranges.keys() & self.signals.keys():
            raise InputError(f"{name!r} is both a signal and a parameter: a parameter never changes, so choose one")
        extended = ParametricPrior(prior.model.given, ranges | own, prior.width)
        extended.remarks = prior.remarks
        return extended

    def _arguments(self, values: np.ndarray) -> dict[str, Any]:
        count = len(self.in_constraint)
        return dict(zip(self.in_constraint, values[:count], strict=True)) | as_arguments(
            self.scene, list(values[count:])
        )
