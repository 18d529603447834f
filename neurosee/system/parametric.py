"""A prior whose parameters are learned."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.archive import Arrays
from neurosee.base.arrays import magnitudes, show
from neurosee.errors import InputError, TooLargeError
from neurosee.sets.affine import Zonotopes
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tiles import tiles
from neurosee.system.model import Model, Ranges, beside
from neurosee.system.modelled import Change, ModelledPrior
from neurosee.system.prior import Ends, Functions

MAX_PARAMETERS = 16
_TILES, _SMALL_REMAINDER = 8, 0.15
_PIECES = (4, 16, 64, 256)


class ParametricPrior(ModelledPrior):
    """The plant is `model(x, u, **parameters)` at one unknown, constant value of them, to within `half_width`.

    Args:
        model: The next state, or an `Ode`. Each parameter arrives as one number.
        ranges: (low, high) for each parameter, by name.
        half_width: A bound on what the model leaves out in one step: one number, or one for each state.
    """

    kind = "parametric"

    def __init__(
        self, model: Callable[..., np.ndarray], ranges: Mapping[str, Sequence[float]], half_width: ArrayLike = 0.0
    ) -> None:
        self.model = Model(model, ranges, "the prior's model")
        if len(ranges) > MAX_PARAMETERS:
            raise TooLargeError(f"a parametric prior takes {MAX_PARAMETERS} parameters at most")
        self.half_width = magnitudes(half_width, np.shape(half_width), "half_width")
        self.region = ParameterSet.box(self.model.low, self.model.high)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        ends = zip(self.region.low.tolist(), self.region.high.tolist(), strict=True)
        return dict(zip(self.model.ranges, ends, strict=True))

    @property
    def values(self) -> np.ndarray:
        return self.region.centre

    def within(self, region: ParameterSet) -> Self:
        """This prior, with its parameters known to lie in `region`."""
        narrowed = copy.copy(self)
        narrowed.region = region
        for cached in ("_tiling", "_spans"):
            vars(narrowed).pop(cached, None)
        return narrowed

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        ready = super().over(x, u)
        if ready is not self and len(x) >= 64:
            ready._require_effects()
        return ready

    def _bound(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return magnitudes(self.half_width, x.shape[1:], "half_width")

    def restated(self, ranges: Ranges, change: Change, model: Callable[..., Any] | None = None) -> Self:
        return type(self)(model or self.model.given, ranges, change(self.half_width))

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
        while len(scale) and scale.prod() * _TILES > 1 and not function.untraced:
            image = self._part(pairs, scale)
            width = np.abs(image.generators / scale).sum(2) + self.half_width
            if (image.error.mean(0) <= _SMALL_REMAINDER * width.mean(0)).all():
                break
            scale[self.most_curved(scale)] /= 2
        return region.pieces(*tiles(1 / scale, round(1 / scale.prod())))[0], (self._spans * scale)[None]

    def _part(self, pairs: np.ndarray, scale: np.ndarray) -> Zonotopes:
        """The image of the part of the region at ξ = ±scale."""
        return self.step.function.enclose(beside(pairs, self.region.centre), (self._spans * scale)[None])

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray, ends: bool) -> np.ndarray:
        (low, high), (lowest, highest) = self.model_ends(x, u), self.image(x, u, half).ends
        low, high = low + self.step.error, high - self.step.error
        return np.nan_to_num(np.maximum(np.maximum(low - lowest, highest - high), 0), nan=np.inf, posinf=np.inf)

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ready = self._ready(x, u)
        low, high = ready.model_ends(x, u)
        return ready.nominal(x, u), low - self.half_width, high + self.half_width

    def favoured(self, x: np.ndarray, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
        region, pull = self.region, (direction[:, None] @ self.image(x, u).generators)[:, 0]
        return np.fmin(np.fmax(region.centre + np.sign(pull) @ region.generators.T, region.low), region.high)

    def ends_at(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> Ends:
        output, error = self.step.function(np.concatenate([x, u, values], 1)), self.half_width + self.step.error
        return output - error, output + error

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        half = casadi.SX(self.half_width + 0 * self.step.error)
        return -half, half

    def signature(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        model, count = self.model, len(self.model.low)
        shares = np.outer([0, 0.5, 1], np.ones(count)) + np.outer([0, 0.3, 0], np.sin(1 + np.arange(count)))
        outputs = [model.for_fingerprint(x, u, model.low + share * (model.high - model.low)) for share in shares]
        return [model.low, model.high, self._bound(x, u), *outputs]

    def _ready(self, x: np.ndarray, u: np.ndarray) -> Self:
        return self if self._step is not None else ModelledPrior.over(self, x, u)

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        fields, function = self.model.saved()
        return fields | {"ranges": self.model.ranges}, {"half_width": self.half_width}, {"model": function}
