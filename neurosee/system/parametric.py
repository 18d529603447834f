"""A prior whose parameters are learned."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base import arrays
from neurosee.base.archive import Arrays
from neurosee.base.arrays import show
from neurosee.errors import InputError, TooLargeError
from neurosee.sets.affine import Zonotopes
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tiles import tiles
from neurosee.system.expression import Expression
from neurosee.system.half_width import HalfWidth
from neurosee.system.model import Model, beside
from neurosee.system.modelled import ModelledPrior
from neurosee.system.parameters import Ranges
from neurosee.system.prior import Ends, Functions

MAX_PARAMETERS = 16
_TILES, _SMALL_REMAINDER = 8, 0.15
_PIECES = (4, 16, 64, 256)


class ParametricPrior(ModelledPrior):
    """The plant is `model(x, u, **parameters)` at one unknown, constant value of them, to within `half_width`.

    Args:
        model: The next state, or an `Ode`.
        ranges: (low, high) for each parameter, by name; or an array of such pairs, for a parameter that is an array.
        half_width: A bound on what the model leaves out in one step: one number, one for each state, or a function of
            (x, u) that returns shape (batch, n).
    """

    kind = "parametric"
    learns = True

    def __init__(
        self,
        model: Callable[..., np.ndarray],
        ranges: Mapping[str, ArrayLike],
        half_width: ArrayLike | arrays.Model | HalfWidth = 0.0,
    ) -> None:
        super().__init__(Model(model, ranges, "the prior's model"), half_width)
        if self.model.uncertain > MAX_PARAMETERS:
            raise TooLargeError(f"a parametric prior takes {MAX_PARAMETERS} uncertain parameters at most")

    @property
    def half_width(self) -> Any:
        """Numbers, or a function of (x, u)."""
        return self.width.constant if self.width.shape is None else self.width

    @half_width.setter
    def half_width(self, given: ArrayLike | arrays.Model) -> None:
        self.width = HalfWidth.of(given)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        ends = zip(self.region.low.tolist(), self.region.high.tolist(), strict=True)
        return dict(zip(self.model.ranges, ends, strict=True))

    def within(self, region: ParameterSet) -> Self:
        narrowed = copy.copy(self)
        narrowed.region = region
        for cached in ("_tiling", "_spans"):
            vars(narrowed).pop(cached, None)
        return narrowed

    @property
    def is_one_model(self) -> bool:
        return True

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        ready = super().over(x, u)
        if ready is not self and len(x) >= 64 and not isinstance(self.model.given, Expression):
            ready._require_effects()
        return ready

    def restated(self, ranges: Ranges, width: HalfWidth, model: Callable[..., Any] | None = None) -> Self:
        return type(self)(model or self.model.given, ranges, width)

    @property
    def _slope_advice(self) -> str:
        return "state it as a SimulatorPrior, with the same ranges and with its `slope`"

    def _require_effects(self) -> None:
        model, function = self.model, self.step.function
        for index in np.flatnonzero(model.high > model.low).tolist():
            outputs, name = [], list(model.ranges)[index]
            for value in np.linspace(model.low[index], model.high[index], 3):
                z = function.probe.copy()
                z[:, function.variables + index] = value
                outputs.append(function(z))
                if not (finite := np.isfinite(outputs[-1]).all(1)).all():
                    pair = show(z[finite.argmin(), : function.variables])
                    raise InputError(f"the prior's model gives NaN or infinity with {name}={value:g}, at (x, u)={pair}")
            if not np.ptp(outputs, axis=0).any() and not function.reads(function.variables + index):
                raise InputError(f"the prior's model ignores the parameter {name!r}: use it, or drop its range")

    def most_curved(self, scale: np.ndarray) -> int:
        """The generator to halve, in the part of the region at ξ = ±scale, so that the remainder falls most."""
        function = self.step.function
        pairs, n = function.probe[:32, : function.variables], len(self.step.error)
        errors = [self._part(pairs, scale * halved).error for halved in 1 - np.eye(len(scale)) / 2]
        shares = np.array(errors) / (np.ptp(function.probe[:, :n], axis=0) + 1e-300)
        left = np.nan_to_num(shares, nan=1e6, posinf=1e6).mean((1, 2))
        return int(np.lexsort((-scale, left))[0])

    def image(self, x: np.ndarray, u: np.ndarray, half: np.ndarray | None = None) -> Zonotopes:
        """The model's next state over the region, whose ξ come first, and over the states x ± half."""
        pairs = np.concatenate([x, u], 1)
        generators = (
            self._spans if half is None else np.hstack([self._spans, np.eye(len(self._spans), len(half)) * half])
        )
        image = self.step.function.enclose(beside(pairs, self.region.centre), generators[None])
        for count in _PIECES:  # a wide range can put a pole within reach of the bound on one of its parts
            if not (open_rows := ~np.isfinite(image.error).all(1)).any():
                break
            finer = self._in_pieces(pairs[open_rows], half, count)
            for whole, part in zip(vars(image).values(), vars(finer).values(), strict=True):
                whole[open_rows] = part
        return image

    @cached_property
    def _spans(self) -> np.ndarray:
        """The region's generators, among the model's inputs."""
        return np.pad(self.region.generators, ((self.step.function.variables, 0), (0, 0)))

    def _in_pieces(self, pairs: np.ndarray, half: np.ndarray | None, count: int) -> Zonotopes:
        function, region = self.step.function, self.region
        size = region.generators.shape[1]
        offsets, scale = tiles(np.ones(size), count)
        centres, spans = region.pieces(offsets, scale)
        generators = np.concatenate([np.zeros((pairs.shape[1], size)), spans])
        if half is not None:
            generators = np.hstack([generators, np.eye(len(generators), len(half)) * half])
        parts = [function.enclose(beside(pairs, centre), generators[None]) for centre in centres]
        if len(parts) == 1:
            return parts[0]
        # One linear part for all the pieces, with each one's distance from it put into the error.
        extra = generators.shape[1] - size
        offsets, scale = np.pad(offsets, ((0, 0), (0, extra))), np.pad(scale, (0, extra), constant_values=1)
        with np.errstate(invalid="ignore"):
            linear = np.mean([part.generators for part in parts], 0) / scale
            middle = np.mean([part.centre for part in parts], 0)
            errors = [
                np.abs(part.centre - middle - linear @ offset)
                + np.abs(part.generators - linear * scale).sum(2)
                + part.error
                for part, offset in zip(parts, offsets, strict=True)
            ]
        return Zonotopes(middle, linear, np.max(errors, 0))

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._ready(x, u).step.function(beside(np.concatenate([x, u], 1), self.region.centre))

    def model_ends(self, x: np.ndarray, u: np.ndarray, nominal: np.ndarray | None = None) -> Ends:
        pairs, (centres, generators) = np.concatenate([x, u], 1), self._tiling
        lows, highs = zip(
            *(self.step.function.enclose(beside(pairs, at), generators).ends for at in centres), strict=True
        )
        low, high = np.min(lows, 0), np.max(highs, 0)
        if (open_rows := ~np.isfinite(high - low).all(1)).any():
            low[open_rows], high[open_rows] = self.image(x[open_rows], u[open_rows]).ends
        return low - self.step.error, high + self.step.error

    @cached_property
    def _tiling(self) -> tuple[np.ndarray, np.ndarray]:
        """Centres and generators of pieces of the region, as few as leave the remainder small beside a set."""
        function, region = self.step.function, self.region
        pairs, scale = function.probe[:32, : function.variables], np.ones(region.generators.shape[1])
        by_signals = self.by_signals(pairs)
        while len(scale) and scale.prod() * _TILES > 1 and not function.untraced:
            image = self._part(pairs, scale)
            width = np.abs(image.generators / scale).sum(2) + self.width.usual + by_signals
            if ((image.error - by_signals).mean(0) <= _SMALL_REMAINDER * width.mean(0)).all():
                break
            scale[self.most_curved(scale)] /= 2
        return region.pieces(*tiles(1 / scale, round(1 / scale.prod())))[0], (self._spans * scale)[None]

    def _part(self, pairs: np.ndarray, scale: np.ndarray) -> Zonotopes:
        """The image of the part of the region at ξ = ±scale."""
        return self.step.function.enclose(beside(pairs, self.region.centre), (self._spans * scale)[None])

    def _model_drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray) -> np.ndarray:
        (low, high), (lowest, highest) = self.model_ends(x, u), self.image(x, u, half).ends
        low, high = low + self.step.error, high - self.step.error
        return np.nan_to_num(np.maximum(np.maximum(low - lowest, highest - high), 0), nan=np.inf, posinf=np.inf)

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ready = self._ready(x, u)
        (low, high), half = ready.model_ends(x, u), self.width(x, u)
        return ready.nominal(x, u), low - half, high + half

    def favoured(self, x: np.ndarray, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
        region = self.region
        slopes = self.step.function.by_parameters(beside(np.hstack([x, u]), region.centre), direction)
        if slopes is None:
            pull = (direction[:, None] @ self.image(x, u).generators)[:, 0]
        else:
            pull = slopes @ region.generators
        return np.fmin(np.fmax(region.centre + np.sign(pull) @ region.generators.T, region.low), region.high)

    def ends_at(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> Ends:
        output, error = self.step.function(np.concatenate([x, u, values], 1)), self.width(x, u) + self.step.error
        if self.step.function.has_unknowns:
            error = error + self.by_signals(np.hstack([x, u]), values)
        return output - error, output + error

    def signature(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        model, count = self.model, len(self.model.low)
        shares = np.outer([0, 0.5, 1], np.ones(count)) + np.outer([0, 0.3, 0], np.sin(1 + np.arange(count)))
        outputs = [model.for_fingerprint(x, u, model.low + share * (model.high - model.low)) for share in shares]
        return [model.low, model.high, self._bound(x, u) if self.width.shape is None else self.width(x, u), *outputs]

    def _ready(self, x: np.ndarray, u: np.ndarray) -> Self:
        return self if self._step is not None else ModelledPrior.over(self, x, u)

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        fields, model = self.model.saved()
        numbers, functions = self.width.parts()
        return fields | {"ranges": self.model.ranges}, numbers, model | functions

    @classmethod
    def _assemble(cls, fields: dict[str, Any], arrays: Arrays, functions: Functions) -> Self:
        if "half_width" in functions:
            width = HalfWidth(arrays["constant"], functions["half_width"], arrays["factor"])
            return super()._assemble(fields, {}, functions | {"half_width": width})
        return super()._assemble(fields, arrays, functions)
