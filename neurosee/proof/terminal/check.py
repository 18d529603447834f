"""The one place where a terminal set is called proved. What it is given has been searched for, and is not trusted."""

from dataclasses import dataclass, replace

import numpy as np

from neurosee.proof.terminal.closed_loop import ClosedLoops, Form
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.proof.terminal.tube import tube_of
from neurosee.sets.tiles import tiles

CHUNK = 8  # pieces of the parameters' region that share a tube


@dataclass(frozen=True)
class Hint:
    """How a tube can be found."""

    half: np.ndarray  # its box, for the states and then the actions
    scale: np.ndarray  # of each piece of the parameters' region, along each generator: one over a power of two
    form: Form


def pieces(scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles and the half-width of pieces that fill the region."""
    return tiles(1 / scale, round(1 / scale.prod()))


def checked(start: TerminalSet, loops: ClosedLoops, hint: Hint) -> TerminalSet:
    """`start`, with `proved` set to whether its backup keeps the constraints for ever from all of it."""
    return replace(start, proved=np.array(loops.proves and reach(start, loops, hint) <= 1))


def reach(start: TerminalSet, loops: ClosedLoops, hint: Hint) -> float:
    """The largest share of a tube's face that `start` takes, over every piece. Infinite if a tube does not hold."""
    about_rest = np.array_equal(start.centre, loops.x) and np.array_equal(start.rest_action, loops.u)
    if not about_rest or not (hint.half <= loops.room).all():
        return np.inf
    gain, (offsets, scale) = start.gain if loops.problem.backup is None else None, pieces(hint.scale)
    axes, largest = np.linalg.inv(start.root).T, 0.0  # a state is centre + axes @ z, with |z| <= 1 in each group
    for chunk in np.array_split(offsets, -(-len(offsets) // CHUNK)):
        tube = tube_of(loops.loop(gain, hint.half, chunk, scale, hint.form))
        if tube is None or not tube.excess < 1:
            return np.inf
        largest = np.maximum(largest, np.sqrt((tube.normals @ axes) ** 2 @ start.groups).sum(1).max())
    return float(largest)
