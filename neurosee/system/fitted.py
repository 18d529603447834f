"""A prior fitted to data: a base model, a regression of its residual, and a calibrated width. It needs no torch."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.system.function import Function
from neurosee.system.integration.discretisation import Integration
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.prior import KINDS, Functions, Prior

_CHUNK = 2048


def features(x: np.ndarray, u: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The pair, with the sine of each angle in its place and the cosines at the end."""
    if not angles.any():
        return np.concatenate([x, u], 1)
    return np.concatenate([np.where(angles, np.sin(x), x), u, np.cos(x[:, angles])], 1)


def squared_distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.maximum((one * one).sum(-1)[..., None] + (other * other).sum(-1)[..., None, :] - 2 * one @ other.mT, 0)


def gaussian_process(model: Arrays, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and deviation of one RBF process for each output, from its support points."""
    kernel = np.exp(-0.5 * squared_distances(z / model["length"][:, None], model["support"]))
    explained = ((kernel @ model["reduction"]) * kernel).sum(2).T
    variance = np.maximum(model["variance"] - explained, 0) + model["noise"]
    mean = (kernel @ model["weights"][..., None])[..., 0].T
    if "spread_weights" in model:  # a second process gives the log of a factor on the deviation
        kernel = np.exp(-0.5 * squared_distances(z / model["spread_length"][:, None], model["spread_support"]))
        variance *= np.exp(2 * (kernel @ model["spread_weights"][..., None])[..., 0].T.clip(-1, 1))
    return mean, np.sqrt(variance)


def ensemble(model: Arrays, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of a mixture of networks, each of which gives a mean and a log deviation."""
    hidden = z.astype(np.float32)
    for layer in range(2):
        hidden = np.tanh(hidden @ model[f"weights.{layer}"] + model[f"biases.{layer}"])
    mean, log_deviation = np.split((hidden @ model["weights.2"] + model["biases.2"]).astype(float), 2, 2)
    return mean.mean(0), np.sqrt(mean.var(0) + np.exp(2 * log_deviation.clip(-6, 3)).mean(0))


REGRESSIONS: dict[str, Callable[[Arrays, np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "gp": gaussian_process,
    "ensemble": ensemble,
}


class LinearPrior(Prior):
    """The base model where the user has none: x' = x + features @ matrix + offset, with no width of its own."""

    kind = "linear"

    def __init__(self, angles: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> None:
        self._angles, self._matrix, self._offset = angles, matrix, offset
        n, d = len(angles), len(matrix) - angles.sum()
        self.slope = np.abs(matrix[:d].T + np.eye(n, d))
        turning = np.flatnonzero(angles)
        self.slope[:, turning] = np.hypot(matrix[turning], matrix[d:]).T + np.eye(n)[:, turning]

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal = x + features(x, u, self._angles) @ self._matrix + self._offset
        return nominal, nominal, nominal

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        return {}, {"angles": self._angles, "matrix": self._matrix, "offset": self._offset}, {}


class FittedPrior(Prior):
    """base + mean ± (factor x deviation + a term that grows with the distance from the data).

    Its nominal model is the base alone: the regression is good near the data only, so a bound on the residual from
    it would not carry beyond them.
    """

    kind = "fitted"

    def __init__(self, base: Prior, regression: str, model: Arrays, frame: Arrays, coverage: float) -> None:
        self.base, self.regression, self.model, self.frame = base, regression, model, frame
        self.coverage, self.slope = coverage, base.slope
        n = len(frame["angles"])
        self.sizes = n, len(frame["middle"]) - n - int(frame["angles"].sum())

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.base.nominal(x, u)

    @property
    def knows_better(self) -> bool:
        return True

    @property
    def underlying(self) -> Prior:
        return self.base

    @property
    def _slope_advice(self) -> str:
        return "fit it again, with its model's `slope`"

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        ready = copy.copy(self)
        ready.base = self.base.over(x, u)
        return ready

    def _as_probed(self) -> Self:
        probed = copy.copy(self)
        probed.base = self.base._as_probed()
        return probed

    def _integration(self) -> Integration | None:
        return self.base._integration()

    def _written(self) -> dict[str, Function]:
        return self.base._written()

    def widened(self, extra: np.ndarray) -> Self:
        wider = copy.copy(self)
        wider.frame = self.frame | {"extra": self.frame.get("extra", 0) + extra}
        return wider

    def _outputs(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        return self.base._outputs(x, u)

    def regress(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual's mean, its deviation, and the widening for distance, in physical units."""
        if len(x) > _CHUNK:
            parts = [self.regress(x[k : k + _CHUNK], u[k : k + _CHUNK]) for k in range(0, len(x), _CHUNK)]
            mean, deviation, widening = map(np.concatenate, zip(*parts, strict=True))
            return mean, deviation, widening
        frame = self.frame
        z = (features(x, u, frame["angles"]) - frame["middle"]) / frame["spread"]
        mean, deviation = REGRESSIONS[self.regression](self.model, z)
        inside = np.clip(z, frame["low"], frame["high"])
        hole = np.maximum(np.sqrt(squared_distances(inside, frame["anchors"]).min(1, keepdims=True)) - frame["mesh"], 0)
        widening = np.sqrt((z - inside) ** 2 @ frame["growth"] ** 2) + hole
        return frame["level"] + frame["scale"] * mean, frame["scale"] * deviation, frame["scale"] * widening

    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nominal, (mean, deviation, widening) = self.nominal(x, u), self.regress(x, u)
        half = self.frame["factor"] * deviation + widening + self.frame.get("extra", 0)
        return nominal, nominal + mean - half, nominal + mean + half

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        base_fields, base_arrays, functions = self.base._parts()
        fields = {"regression": self.regression, "coverage": self.coverage, "base": [self.base.kind, base_fields]}
        arrays = prefixed("base", base_arrays) | prefixed("model", self.model) | prefixed("frame", self.frame)
        if self.lipschitz is not None:
            arrays |= {"weights": np.asarray(self.lipschitz.weights), "slack": np.asarray(self.lipschitz.slack)}
        return fields, arrays, functions

    @classmethod
    def _assemble(cls, fields: dict[str, Any], arrays: Arrays, functions: Functions) -> Self:
        kind, base_fields = fields["base"]
        base = KINDS[kind]._assemble(base_fields, section("base", arrays), functions)
        prior = cls(base, fields["regression"], section("model", arrays), section("frame", arrays), fields["coverage"])
        if "weights" in arrays:
            prior.lipschitz = Lipschitz(arrays["weights"], slack=arrays["slack"])
        return prior
