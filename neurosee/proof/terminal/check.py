"""The one place where a terminal set is called proved. What it is given has been searched for, and is not trusted."""

from dataclasses import replace

import numpy as np

from neurosee.proof.terminal.closed_loop import ClosedLoops, Hint
from neurosee.proof.terminal.offset_problem import OffsetProblem
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.proof.terminal.tube import tube_of
from neurosee.sets.tiles import tiles

_CHUNK = 8  # pieces of the parameters' region that share a tube


def pieces(scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles and the half-width of pieces that fill the region."""
    return tiles(1 / scale, round(1 / scale.prod()))


def in_chunks(rows: np.ndarray) -> list[np.ndarray]:
    """Of pieces."""
    return np.array_split(rows, -(-len(rows) // _CHUNK))


def checked(start: TerminalSet, loops: ClosedLoops, hint: Hint) -> TerminalSet:
    """`start`, with `proved` set to whether its backup keeps the constraints for ever from all of it."""
    return _marked(start, loops.proves and reach(start, loops, hint) <= 1)


def checked_family(about: OffsetProblem, own: TerminalSet | None) -> TerminalSet:
    """The same for a family's, from `own`: a checked set of its offsets, or None if no state is regulated."""
    return _marked(about.terminal_set(own), about.follows_from(own))


def _marked(start: TerminalSet, proved: bool) -> TerminalSet:
    return replace(start, proved=np.array(proved))


def reach(start: TerminalSet, loops: ClosedLoops, hint: Hint) -> float:
    """The largest share of a tube's face that `start` takes, over every piece. Infinite if a tube does not hold."""
    centred = np.array_equal(start.centre, loops.x) and np.array_equal(start.rest_action, loops.u)
    if not centred or not (hint.half <= loops.room).all():
        return np.inf
    (offsets, scale), largest = pieces(hint.scale), 0.0
    for chunk in in_chunks(offsets):
        tube = tube_of(loops.loop(start.controller, hint._replace(scale=scale), chunk))
        if tube is None or not tube.excess < 1:
            return np.inf
        largest = np.maximum(largest, start.of_loop.support(tube.normals).max())
        if start.observer is not None and not len(start.shift):
            rightly_estimated = np.add(*np.split(tube.normals, 2, 1))
            largest = np.maximum(largest, start.ellipsoids.support(rightly_estimated).max())
    return float(largest)
