"""Chooses how the parameters' region is cut for the terminal set's check, and guesses that check's result quickly."""

from itertools import product
from typing import Any

import numpy as np

from neurosee.proof.terminal.check import Hint, in_chunks, pieces
from neurosee.proof.terminal.closed_loop import ClosedLoops, Form
from neurosee.proof.terminal.linear_loops import ClosedLoop
from neurosee.proof.terminal.tube import Tube, tube_of
from neurosee.sets.ellipsoids import Product
from neurosee.system.parametric import ParametricPrior
from neurosee.system.system import System
from neurosee.system.transitions import evenly

_PIECES_EACH, _MOST_PIECES = 12, 256
_BETTER = 0.99
_CORNERS, _FEW = 32, 4
# What a box has to spare beside the drift: a share of the room, and a share of the least drift.
_SPARE = ((0.001, 0), (0.006, 0), (0.012, 0.25), (0.025, 0.6), (0.06, 1), (0.15, 1), (0.3, 1), (0.55, 1), (1, 1))


class Tubes:
    """Tubes over all the pieces of the parameters' region; and over a few telling ones, to search with.

    Attributes:
        most_steps: A tube that takes longer to settle is refused.
        work: The numbers that have gone into tubes so far, by which a search can limit its time.
    """

    def __init__(self, loops: ClosedLoops, controller: Any, finer: int = 1) -> None:
        """The pieces, and the form of the remainder, are those under which this `controller` drifts least.

        There are `finer` times the usual number of pieces.
        """
        self.loops, self.room, self.most_steps, self.work = loops, loops.room, np.inf, 0
        self.system: System = loops.system
        size = loops.region.generators.shape[1]
        self._scale = np.ones(size)
        first = tube_of(
            loops.loop(controller, 1e-3 * self.room, np.zeros((1, size)), 0.05 * self._scale, Form.EXPANDED)
        )
        half = self.room * 0.1 if first is None else np.minimum(2 * first.drift + 0.02 * self.room, self.room)

        def drift(scale: np.ndarray, form: Form = Form.EXPANDED) -> float:
            tube = tube_of(loops.loop(controller, half, np.zeros((1, size)), scale, form))
            return np.inf if tube is None else float((tube.drift / half).sum())

        def in_pieces(form: Form) -> tuple[np.ndarray, Form]:
            scale = np.ones(size)
            while 2 / scale.prod() <= min(_PIECES_EACH**size, _MOST_PIECES) * (finer if size else 1):
                scale = min(scale * (1 - np.eye(size) / 2), key=lambda halved: (drift(halved, form), halved.sum()))
            return scale, form

        for _ in range(4):
            half *= 0.4 if drift(0.05 * self._scale) == np.inf else 1
        expanded, series = in_pieces(Form.EXPANDED), in_pieces(Form.SERIES)
        self._scale, self._form = min(expanded, (expanded[0], Form.PLAIN), series, key=lambda way: drift(*way))
        self._offsets = pieces(self._scale)[0]
        self._few = np.unique([0, len(self._offsets) - 1])
        # Without an observer the terminal set cannot move with each piece's actions, and would be left no room.
        if size and self.system.sensor is not None and isinstance(self.system.prior, ParametricPrior):
            here, recentred = (self._share(controller, half, form) for form in (self._form, Form.RECENTRED))
            self._form = Form.RECENTRED if recentred < _BETTER * here else self._form
        self.free = self._free_room(controller)

    def try_leading(self, controller: Any, half: np.ndarray) -> None:
        """Take that form, if it leaves less drift in this box."""
        here, leading = (self._share(controller, half, form) for form in (self._form, Form.LEADING))
        if leading < _BETTER * here and isinstance(self.system.prior, ParametricPrior):
            self._form = Form.LEADING

    def _share(self, controller: Any, half: np.ndarray, form: Form) -> float:
        """Of the box, that the few pieces' drift takes."""
        tube = tube_of(self.loops.loop(controller, half, self._offsets[self._few], self._scale, form))
        return np.inf if tube is None else float((tube.drift / half).sum())

    def _free_room(self, controller: Any) -> np.ndarray:
        """How far each side of the box can grow before remainders grow with it. A position's is often all its room."""
        first = self.guess(controller, 1e-3 * self.room)
        half, free = np.clip(0 if first is None else 1.3 * first.drift, 0.1 * self.room, self.room), 0 * self.room
        if (base := self.guess(controller, half)) is not None:
            for share, axis in product((1, 0.5, 0.25), range(len(half))):
                wider = np.maximum(free, share * self.room * (np.arange(len(half)) == axis))
                tube = self.guess(controller, np.maximum(half, wider)) if share * self.room[axis] > half[axis] else None
                if tube is not None and (tube.drift <= 1.03 * base.drift + 1e-4 * self.room).all():
                    free = wider
        return free

    def _over(self, rows: np.ndarray, controller: Any, half: np.ndarray) -> Tube | None:
        loop = self.loops.loop(controller, half, self._offsets[rows], self._scale, self._form)
        if loop is None or (tube := tube_of(loop, self.most_steps)) is None:
            return None
        self.work += tube.steps * len(loop.bounded.outputs) * loop.varying[:, 0].size
        return tube

    def best_box(self, controller: Any) -> tuple[np.ndarray | None, float]:
        """Grow the box for as long as the ellipsoid grows with it: a larger box has larger remainders."""
        room = self.room
        drift = least = 0 * room
        best, merit = None, -np.inf
        for of_room, of_drift in _SPARE:
            spare, early = of_room * room + of_drift * least, []
            for turn in range(12):
                half = np.minimum(1.05 * drift + spare, room)
                half = half if best is None else np.maximum(half, self.free)
                if (tube := self.guess(controller, half)) is None:
                    return best, max(merit, -1e5)
                settled, drift = (tube.drift <= 1.03 * drift + 0.5 * spare).all(), tube.drift
                early += [(drift / room).max()] * (turn < 4)
                if (settled and tube.excess < 1) or ((drift >= room).any() and (best is not None or turn >= 3)):
                    break
            if tube is None or tube.excess >= 1:
                return best, max(merit, -1e3 - min(early[-1], 1e3))
            volume = Product.inside(tube.normals * self.loops.unit).size
            if volume < merit:
                break
            best, merit, least = half, volume, drift if best is None else least
        return best, merit

    def at_middle(self, controller: Any, half: np.ndarray) -> ClosedLoop | None:
        """The loop for one piece, in the middle of the region. None unless it settles."""
        loop = self.loops.loop(controller, half, np.zeros((1, len(self._scale))), self._scale, self._form)
        return None if loop is None or np.abs(np.linalg.eigvals(loop.a)).max() >= 1 else loop

    def see_worst_corners(self, controller: Any, half: np.ndarray) -> None:
        """Make the few those corners of the region that drift furthest, each along some side of the box."""
        corners = np.flatnonzero((np.abs(self._offsets) >= 1 - 1.5 * self._scale).all(1))
        corners = np.union1d(corners[evenly(len(corners), min(len(corners), _CORNERS))], self._few)
        tubes = [self._over(corner, controller, half) for corner in corners[:, None]]
        drifts = np.array([np.inf * half if tube is None else tube.drift for tube in tubes])
        rows, counts = np.unique(drifts.argmax(0), return_counts=True)
        self._few = np.unique(corners[rows[np.argsort(-counts)[:_FEW]]])

    @property
    def recentred(self) -> bool:
        return self._form is Form.RECENTRED

    def hint(self, half: np.ndarray) -> Hint:
        return Hint(half, self._scale, self._form)

    def guess(self, controller: Any, half: np.ndarray) -> Tube | None:
        return self._over(self._few, controller, half)

    def tube(self, controller: Any, half: np.ndarray) -> Tube | None:
        """None if it fails. The piece that fails worst then joins the few."""
        chunks = in_chunks(np.arange(len(self._offsets)))
        tubes = [self._over(chunk, controller, half) for chunk in chunks]
        held = [tube for tube in tubes if tube is not None and tube.excess < 1]
        if len(held) < len(tubes):
            chunk = chunks[np.argmax([_excess(tube) for tube in tubes])]
            worst = chunk[np.argmax([_excess(self._over(piece, controller, half)) for piece in chunk[:, None]])]
            self._few = np.union1d(self._few, [worst])
            return None
        normals, drift = np.vstack([tube.normals for tube in held]), np.max([tube.drift for tube in held], 0)
        return Tube(normals, drift, max(tube.excess for tube in held), max(tube.steps for tube in held))


def _excess(tube: Tube | None) -> float:
    return np.inf if tube is None else tube.excess
