"""Terminal sets that fit within a tube's faces and hold where the loop settles, with or without an observer."""

from dataclasses import replace

import numpy as np

from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.linear_loops import ClosedLoop
from neurosee.proof.terminal.terminal_set import Controller, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.sets.cut_ellipsoids import CutEllipsoids
from neurosee.sets.ellipsoids import Product, about_zonotope
from neurosee.synthesis.settings import DescentSettings
from neurosee.synthesis.terminal.tubes import Tubes


def uncut_set(loops: ClosedLoops, gain: np.ndarray | None, product: Product | None = None) -> TerminalSet:
    """`product` is in shares of the states' ranges. Without one, only the set's backup is of any use."""
    system = loops.system
    product = product or Product(np.eye(system.n), np.ones((system.n, 1)))
    gain = np.zeros((system.m, system.n)) if gain is None else gain
    root = (1 + 1e-6) * product.root / system.state_range[:, None]
    return TerminalSet(system, loops.x, root, product.groups, loops.u, gain)


def cut_set(
    tubes: Tubes, controller: Controller, half: np.ndarray, tube: Tube, drift: np.ndarray
) -> TerminalSet | None:
    """An ellipsoid inside a tube's faces leaves out their corners, which with many states are most of the room.

    `half` is the tube's box, and `drift` is how far the loop goes by small errors alone.
    """
    loops, system = tubes.loops, tubes.system
    if (middle := tubes.at_middle(controller, np.minimum(drift + 0.01 * tubes.room, half))) is None:
        return None
    settled = _settled(middle, tubes.hint(half).scale, tube.steps)
    held = _about_settled(tube.normals, settled, loops.unit, tubes.settings.descent)
    if controller.observer is None:
        return replace(uncut_set(loops, controller.gain), **vars(held))
    moved = shift[: system.n, 1:] @ loops.region.generators if len(shift := controller.shift) else None
    known = uncut_set(loops, controller.gain, _known_states(tube.normals, settled, system.state_range, moved))
    return replace(known, observer=controller.observer, joint=held, shift=shift)


def _settled(loop: ClosedLoop, scale: np.ndarray, steps: int) -> np.ndarray:
    """The generators of where the errors can take a loop of one piece, if its parameters were the whole region's."""
    power, generators = loop.a[0], loop.varying[0]
    generators = generators[:, generators.any(0)]
    for _ in range(round(np.log2(steps))):
        generators, power = np.hstack([generators, power @ generators]), power @ power
    steady = np.linalg.solve(np.eye(len(power)) - loop.a[0], loop.constant[0] / np.append(1, scale))
    return np.hstack([generators, steady])


def _about_settled(normals: np.ndarray, settled: np.ndarray, unit: np.ndarray, how: DescentSettings) -> CutEllipsoids:
    """Ellipsoids about the settled set and the roomiest inside the faces together, with slabs where they stick out."""
    normals, roomy = normals * unit, Product.inside(normals * unit)
    held = roomy.about(np.hstack([settled / unit[:, None], 1e-5 * np.eye(len(unit))]))
    for of_held, of_roomy in how.sizes:
        shape = of_held**2 * held.shape + of_roomy**2 * roomy.shape
        whole = CutEllipsoids.uncut(Product(shape, roomy.groups).root, roomy.groups)
        if (found := _cut(whole, normals, how)) is not None:
            break
    else:
        found = replace(whole, root=whole.root * whole.support(normals).max())
    return CutEllipsoids((1 + 1e-6) * found.root / unit[:, None], found.groups, (1 + 1e-6) * found.slabs / unit)


def _cut(ellipsoids: CutEllipsoids, normals: np.ndarray, how: DescentSettings) -> CutEllipsoids | None:
    """Each slab is for the face that is passed furthest, of those that are left."""
    reach, slabs = ellipsoids.support(normals), list[np.ndarray]()
    while (beyond := reach > 1).any():
        if len(slabs) == how.slabs_each * len(ellipsoids.root):
            return None
        normals, reach = normals[beyond], reach[beyond]
        face = normals[reach.argmax()]
        slabs.append(np.where(np.abs(face) > 1e-7 * np.abs(face).max(), face / how.inset, 0))
        reach = np.where(replace(ellipsoids, slabs=slabs[-1][None]).support(normals) > 1, reach, 0)
    return replace(ellipsoids, slabs=np.reshape(slabs, (-1, len(ellipsoids.root))))


def _known_states(normals: np.ndarray, settled: np.ndarray, unit: np.ndarray, moved: np.ndarray | None) -> Product:
    """Ellipsoids of states, for an estimate that is right. `unit` is the states' alone.

    They are widened to hold the generators `moved`, by which the parameters shift the faces.
    """
    spread = about_zonotope(np.hstack([settled[: len(unit)] / unit[:, None], 1e-5 * np.eye(len(unit))]))
    product = Product.inside(np.add(*np.split(normals, 2, 1)) * unit, 0.5 * np.linalg.cholesky(spread).T)
    if moved is not None:
        held = product.about(np.hstack([moved / unit[:, None], 1e-5 * np.eye(len(unit))]))
        product = Product(product.shape + 4 * held.shape, product.groups)
    return product
