"""Slopes in scattered data: between pairs of points, and of planes fitted to neighbourhoods."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

_BUDGET = 1_000_000  # neighbours gathered at once


@dataclass(frozen=True)
class Planes:
    """A least-squares plane through each of many neighbourhoods."""

    gradient: np.ndarray  # (planes, inputs, outputs)
    covariance: np.ndarray  # (planes, inputs, inputs): of a gradient, for noise of unit variance
    radius: np.ndarray  # (planes,), in standardised inputs
    residual: np.ndarray  # (planes, outputs): the centre's own distance from the plane through the others
    flat: np.ndarray  # (planes,): the neighbourhood does not span every input


class Cloud:
    """Slopes are in the units given. Neighbours are found in standardised inputs, unless these come `weighted`."""

    def __init__(
        self, inputs: np.ndarray, outputs: np.ndarray, rng: np.random.Generator, weighted: bool = False
    ) -> None:
        self.inputs, self.outputs, self.weighted = inputs, outputs, weighted
        self._scale = np.ones(inputs.shape[1]) if weighted else inputs.std(0)
        self._points = (inputs - inputs.mean(0)) / self._scale
        self._tree, self._order = KDTree(self._points), rng.permutation(len(inputs))

    def _neighbours(self, count: int) -> np.ndarray:
        centres = self._order[: max(_BUDGET // count, 200)]
        return self._tree.query(self._points[centres], min(count, len(self.inputs)))[1]

    def steepest_pair(self, noise: np.ndarray) -> float:
        """A slope that the function certainly has somewhere, given the noise."""
        rows = self._neighbours(24)
        rows = np.concatenate([rows, np.roll(rows[:, 1:9], 1, 0)], 1)  # far pairs too, which noise spoils least
        run = np.linalg.norm(self.inputs[rows[:, 1:]] - self.inputs[rows[:, :1]], axis=2)
        rise = np.maximum(np.abs(self.outputs[rows[:, 1:]] - self.outputs[rows[:, :1]]) - 2 * noise, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(rise.any(2), np.linalg.norm(rise, axis=2) / run, 0).max())

    def planes(self, count: int) -> Planes:
        rows = self._neighbours(count + 1)
        points, values = self._points[rows[:, 1:]], self.outputs[rows[:, 1:]]
        middle, level = points.mean(1, keepdims=True), values.mean(1, keepdims=True)
        points = points - middle
        spread, axes = np.linalg.eigh(points.transpose(0, 2, 1) @ points)
        thick = spread > 2e-3 * spread[:, -1:] + 1e-300  # a slope across a thin direction would be mostly error
        inverse = (axes * np.divide(1, spread, where=thick, out=np.zeros_like(spread))[:, None]) @ axes.transpose(
            0, 2, 1
        )
        gradient = inverse @ (points.transpose(0, 2, 1) @ (values - level))
        residual = self.outputs[rows[:, 0]] - (level + (self._points[rows[:, :1]] - middle) @ gradient)[:, 0]
        radius = np.sqrt(spread.sum(1).clip(0) / points.shape[1])
        covariance = inverse / np.outer(self._scale, self._scale)
        return Planes(gradient / self._scale[:, None], covariance, radius, residual, ~thick.all(1))
