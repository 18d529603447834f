"""Ellipsoids about zero, as the Q of dᵀ Q⁻¹ d <= 1, and products of them over groups of states."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

_COUPLED = 0.05  # of a face's normal
_BLENDS = (0, 0.25, 0.5, 0.75, 0.95)


def enclosing(points: np.ndarray) -> np.ndarray:
    """A small ellipsoid that holds ±points. Titterington's iteration shapes it, and the last line makes it hold."""
    few = np.vstack([points[:: 1 + len(points) // 2000], points[np.abs(points).argmax(0)]])
    weights, floor = np.full(len(few), 1 / len(few)), 1e-10 * (points**2).max(initial=1e-20) * np.eye(points.shape[1])
    for _ in range(30):
        shape = (few.T * weights) @ few + floor
        weights = weights * _squares(few, np.linalg.inv(shape)) + 1e-300
        weights /= weights.sum()
        few, weights = few[weights > 1e-9], weights[weights > 1e-9]
    return shape * _squares(points, np.linalg.inv(shape)).max(initial=1e-20)


def about_zonotope(generators: np.ndarray) -> np.ndarray:
    """A small ellipsoid that holds the zonotope of these columns, by Cauchy and Schwarz in its own norm."""
    shape = generators @ generators.T
    for _ in range(4):
        lengths = np.sqrt(_squares(generators.T, np.linalg.inv(shape)).clip(1e-300))
        shape = lengths.sum() * (generators / lengths) @ generators.T
    return shape


def _squares(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", points @ matrix, points)


@dataclass(frozen=True)
class Product:
    """One ellipsoid for each group. A single one over k independent axes would miss their corners by a factor √k."""

    shape: np.ndarray  # block-diagonal, by the groups
    groups: np.ndarray  # (n, groups): 1 where the state is in the group

    @classmethod
    def inside(cls, normals: np.ndarray, held: np.ndarray | None = None) -> Self:
        """A large one inside |normals @ d| <= 1, bent toward holding the `held` points."""
        size = np.abs(normals) / np.abs(normals).max(0)
        felt = (size > _COUPLED * size.max(1, keepdims=True)).astype(np.float32)
        count, labels = connected_components(felt.T @ felt > 0)
        groups, shape = np.eye(count)[labels], np.zeros((len(labels), len(labels)))
        for members in groups.T.astype(bool):
            own = normals[:, members]
            block = roomy = np.linalg.inv(
                enclosing(own)
            )  # an ellipsoid is inside the faces if its polar holds the normals
            if held is not None and _squares(held[:, members], np.linalg.inv(roomy)).max() > 1:
                tight = enclosing(held[:, members])
                blends = [(1 - blend) * roomy + blend * tight / _squares(own, tight).max() for blend in _BLENDS]
                block = min(blends, key=lambda block: max(_squares(held[:, members], np.linalg.inv(block)).max(), 1))
            shape[np.ix_(members, members)] = block
        # Whatever the shapes, the product reaches along a normal as far as its ellipsoids do together.
        reach = np.sqrt(np.maximum((normals @ shape * normals) @ groups, 0)).sum(1).max()
        return cls(shape / reach**2, groups)

    def about(self, generators: np.ndarray) -> Self:
        """One with the same groups, that holds the zonotope of these columns."""
        shape = np.zeros_like(self.shape)
        for members in self.groups.T.astype(bool):
            shape[np.ix_(members, members)] = about_zonotope(generators[members])
        return type(self)(shape, self.groups)

    @property
    def root(self) -> np.ndarray:
        """R, such that d @ R has a length of at most 1 in each group."""
        return np.linalg.cholesky(np.linalg.inv(self.shape))

    @property
    def size(self) -> float:
        """The mean log of its half-axes."""
        return float(np.linalg.slogdet(self.shape)[1]) / (2 * len(self.shape))
