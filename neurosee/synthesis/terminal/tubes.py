"""Chooses how the parameters' region is cut for the terminal set's check, and guesses that check's result quickly."""

from itertools import product

import numpy as np

from neurosee.proof.terminal.check import CHUNK, Hint, pieces
from neurosee.proof.terminal.closed_loop import ClosedLoops, Form
from neurosee.proof.terminal.tube import Tube, tube_of
from neurosee.system.problem import Problem

_PIECES_EACH, _MOST_PIECES = 12, 256


class Tubes:
    """Tubes over all the pieces of the parameters' region; and over a few telling ones, to search with.

    Attributes:
        most_steps: A tube that takes longer to settle is refused.
        work: The numbers that have gone into tubes so far, by which a search can limit its time.
    """

    def __init__(self, loops: ClosedLoops, gain: np.ndarray | None) -> None:
        """The pieces, and the form of the remainder, are those under which the backup with `gain` drifts least."""
        self.loops, self.room, self.most_steps, self.work = loops, loops.room, np.inf, 0
        self.problem: Problem = loops.problem
        size = loops.region.generators.shape[1]
        self._scale = np.ones(size)
        first = tube_of(loops.loop(gain, 1e-3 * self.room, np.zeros((1, size)), 0.05 * self._scale, Form.EXPANDED))
        half = self.room * 0.1 if first is None else np.minimum(2 * first.drift + 0.02 * self.room, self.room)

        def drift(scale: np.ndarray, form: Form = Form.EXPANDED) -> float:
            tube = tube_of(loops.loop(gain, half, np.zeros((1, size)), scale, form))
            return np.inf if tube is None else float((tube.drift / half).sum())

        def in_pieces(form: Form) -> tuple[np.ndarray, Form]:
            scale = np.ones(size)
            while 2 / scale.prod() <= min(_PIECES_EACH**size, _MOST_PIECES):
                scale = min(scale * (1 - np.eye(size) / 2), key=lambda halved: (drift(halved, form), halved.sum()))
            return scale, form

        for _ in range(4):
            half *= 0.4 if drift(0.05 * self._scale) == np.inf else 1
        expanded, series = in_pieces(Form.EXPANDED), in_pieces(Form.SERIES)
        self._scale, self._form = min(expanded, (expanded[0], Form.PLAIN), series, key=lambda way: drift(*way))
        self._offsets = pieces(self._scale)[0]
        self._few = np.unique([0, len(self._offsets) - 1])
        self.free = self._free_room(gain)

    def _free_room(self, gain: np.ndarray | None) -> np.ndarray:
        """How far each side of the box can grow before remainders grow with it. A position's is often all its room."""
        first = self.guess(gain, 1e-3 * self.room)
        half, free = np.clip(0 if first is None else 1.3 * first.drift, 0.1 * self.room, self.room), 0 * self.room
        if (base := self.guess(gain, half)) is not None:
            for share, axis in product((1, 0.5, 0.25), range(len(half))):
                wider = np.maximum(free, share * self.room * (np.arange(len(half)) == axis))
                tube = self.guess(gain, np.maximum(half, wider)) if share * self.room[axis] > half[axis] else None
                if tube is not None and (tube.drift <= 1.03 * base.drift + 1e-4 * self.room).all():
                    free = wider
        return free

    def _over(self, rows: np.ndarray, gain: np.ndarray | None, half: np.ndarray) -> Tube | None:
        loop = self.loops.loop(gain, half, self._offsets[rows], self._scale, self._form)
        if loop is None or (tube := tube_of(loop, self.most_steps)) is None:
            return None
        self.work += tube.steps * len(loop.outputs) * loop.varying[:, 0].size
        return tube

    def hint(self, half: np.ndarray) -> Hint:
        return Hint(half, self._scale, self._form)

    def guess(self, gain: np.ndarray | None, half: np.ndarray) -> Tube | None:
        return self._over(self._few, gain, half)

    def tube(self, gain: np.ndarray | None, half: np.ndarray) -> Tube | None:
        """None if it fails. The piece that fails worst then joins the few."""
        chunks = np.array_split(np.arange(len(self._offsets)), -(-len(self._offsets) // CHUNK))
        tubes = [self._over(chunk, gain, half) for chunk in chunks]
        held = [tube for tube in tubes if tube is not None and tube.excess < 1]
        if len(held) < len(tubes):
            chunk = chunks[np.argmax([_excess(tube) for tube in tubes])]
            worst = chunk[np.argmax([_excess(self._over(piece, gain, half)) for piece in chunk[:, None]])]
            self._few = np.union1d(self._few, [worst])
            return None
        normals, drift = np.vstack([tube.normals for tube in held]), np.max([tube.drift for tube in held], 0)
        return Tube(normals, drift, max(tube.excess for tube in held), max(tube.steps for tube in held))


def _excess(tube: Tube | None) -> float:
    return np.inf if tube is None else tube.excess
