"""Sets of states, or of states and their estimates, that fit within a tube's faces, and hold where the loop settles."""

from dataclasses import replace

import numpy as np

from neurosee.proof.terminal.linear_loops import ClosedLoop
from neurosee.sets.cut_ellipsoids import CutEllipsoids
from neurosee.sets.ellipsoids import Product, about_zonotope

# Factors on the settled set's ellipsoids and on the roomiest. They are tried in turn, until few enough slabs will do.
_SIZES = ((4, 1), (3, 1), (2.2, 1), (1.6, 1), (1.2, 0.9), (0.8, 0.7), (0.5, 0.5))
_SLABS_EACH = 24  # at most, for each of the loop's states
_INSET = 0.93  # a slab lies within its face by this factor, so that it stands for the faces near that one too


def settled_set(loop: ClosedLoop, scale: np.ndarray, steps: int) -> np.ndarray:
    """The generators of where the errors can take a loop of one piece, if its parameters were the whole region's."""
    power, generators = loop.a[0], loop.varying[0]
    generators = generators[:, generators.any(0)]
    for _ in range(round(np.log2(steps))):
        generators, power = np.hstack([generators, power @ generators]), power @ power
    steady = np.linalg.solve(np.eye(len(power)) - loop.a[0], loop.constant[0] / np.append(1, scale))
    return np.hstack([generators, steady])


def joint_set(normals: np.ndarray, settled: np.ndarray, unit: np.ndarray) -> CutEllipsoids:
    """Ellipsoids about the settled set and the roomiest inside the faces together, with slabs where they stick out."""
    normals, roomy = normals * unit, Product.inside(normals * unit)
    held = roomy.about(np.hstack([settled / unit[:, None], 1e-5 * np.eye(len(unit))]))
    for of_held, of_roomy in _SIZES:
        shape = of_held**2 * held.shape + of_roomy**2 * roomy.shape
        whole = CutEllipsoids.uncut(Product(shape, roomy.groups).root, roomy.groups)
        if (found := _cut(whole, normals)) is not None:
            break
    else:
        found = replace(whole, root=whole.root * whole.support(normals).max())
    return CutEllipsoids((1 + 1e-6) * found.root / unit[:, None], found.groups, (1 + 1e-6) * found.slabs / unit)


def _cut(ellipsoids: CutEllipsoids, normals: np.ndarray) -> CutEllipsoids | None:
    """Each slab is for the face that is passed furthest, of those that are left."""
    reach, slabs = ellipsoids.support(normals), list[np.ndarray]()
    while (beyond := reach > 1).any():
        if len(slabs) == _SLABS_EACH * len(ellipsoids.root):
            return None
        normals, reach = normals[beyond], reach[beyond]
        face = normals[reach.argmax()]
        slabs.append(np.where(np.abs(face) > 1e-7 * np.abs(face).max(), face / _INSET, 0))
        reach = np.where(replace(ellipsoids, slabs=slabs[-1][None]).support(normals) > 1, reach, 0)
    return replace(ellipsoids, slabs=np.reshape(slabs, (-1, len(ellipsoids.root))))


def known_states(
    normals: np.ndarray, settled: np.ndarray, unit: np.ndarray, moved: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The root and the groups of ellipsoids of states, for an estimate that is right. `unit` is the states' alone.

    They are widened to hold the generators `moved`, by which the parameters shift the faces.
    """
    spread = about_zonotope(np.hstack([settled[: len(unit)] / unit[:, None], 1e-5 * np.eye(len(unit))]))
    product = Product.inside(np.add(*np.split(normals, 2, 1)) * unit, 0.5 * np.linalg.cholesky(spread).T)
    if moved is not None:
        held = product.about(np.hstack([moved / unit[:, None], 1e-5 * np.eye(len(unit))]))
        product = Product(product.shape + 4 * held.shape, product.groups)
    return (1 + 1e-6) * product.root / unit[:, None], product.groups
