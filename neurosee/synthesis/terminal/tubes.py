"""Chooses how the parameters' region is cut for the terminal set's check, and guesses that check's result quickly."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from neurosee.base.memo import remembered
from neurosee.proof.terminal.check import in_chunks, pieces
from neurosee.proof.terminal.closed_loop import ClosedLoops, Form, Hint
from neurosee.proof.terminal.linear_loops import ClosedLoop
from neurosee.proof.terminal.series import FINE
from neurosee.proof.terminal.tube import Tube, tube_of
from neurosee.sets.ellipsoids import Product
from neurosee.synthesis.settings import Heuristic, Settings
from neurosee.system.parametric import ParametricPrior
from neurosee.system.transitions import evenly


class Tubes:
    """Tubes over all the pieces of the parameters' region; and over a few telling ones, to search with.

    The pieces, and the form of the remainder, are those under which the first `controller` drifts least.

    Attributes:
        most_steps: A tube that takes longer to settle is refused.
        work: The numbers that have gone into tubes so far, by which a search can limit its time.
    """

    def __init__(self, loops: ClosedLoops, controller: Any, settings: Settings, finer: bool = False) -> None:
        self.loops, self.system, self.settings, self.first = loops, loops.system, settings, controller
        self.room, self.most_steps, self.work = loops.room, np.inf, 0
        small = np.full(loops.region.generators.shape[1], 0.05)
        self._middle, self._parts = np.zeros((1, len(small))), _parts_for_series(loops, settings)
        first = tube_of(loops.loop(controller, Hint(1e-3 * self.room, small, Form.EXPANDED), self._middle))
        self._half = self.room * 0.1 if first is None else np.minimum(2 * first.drift + 0.02 * self.room, self.room)
        for _ in range(4):
            self._half *= 0.4 if self._drift(self._half, small, Form.EXPANDED) == np.inf else 1
        self.cut(finer)

    def cut(self, finer: bool) -> None:
        """Choose the pieces and the form anew."""
        settings, half, size = self.settings, self._half, self._middle.size
        most = min(settings.pieces.each**size, settings.pieces.most)
        if finer and size and settings.tries(Heuristic.FINER_PIECES):
            settings.keep(Heuristic.FINER_PIECES)
            most *= settings.pieces.finer

        def scale_for(form: Form) -> np.ndarray:
            scale = np.ones(size)
            while 2 / scale.prod() <= most:
                halved = scale * (1 - np.eye(size) / 2)
                scale = min(halved, key=lambda each: (self._drift(half, each, form), each.sum()))
            return scale

        usual = scale_for(Form.EXPANDED)
        ways = [(usual, form) for form in (Form.EXPANDED, Form.PLAIN) if settings.tries(Heuristic[form.name])]
        if self._parts is not None:
            ways.append((scale_for(Form.SERIES), Form.SERIES))
        self._scale, self._form = min(ways, key=lambda way: self._drift(half, *way))
        settings.keep(Heuristic[self._form.name])
        self._offsets = pieces(self._scale)[0]
        self._few = np.unique([0, len(self._offsets) - 1])
        # Without an observer the terminal set cannot move with each piece's actions, and would be left no room.
        if size and self.system.sensor is not None:
            self.try_form(Form.RECENTRED, self.first, half)

    def try_form(self, form: Form, controller: Any, half: np.ndarray) -> None:
        """Take it, if the few pieces then drift less in this box."""
        if isinstance(self.system.prior, ParametricPrior) and self.settings.tries(Heuristic[form.name]):
            hints, few = (self.hint(half), self.hint(half)._replace(form=form)), self._offsets[self._few]
            here, there = (self._share(controller, hint, few) for hint in hints)
            if there < self.settings.pieces.better * here:
                self._form = form
                self.settings.keep(Heuristic[form.name])

    @remembered
    def _drift(self, half: np.ndarray, scale: np.ndarray, form: Form) -> float:
        """For the first controller, and a piece in the middle."""
        return self._share(self.first, self._hint(half, scale, form), self._middle)

    def _share(self, controller: Any, hint: Hint, offsets: np.ndarray) -> float:
        """Of the box, that the drift takes."""
        tube = tube_of(self.loops.loop(controller, hint, offsets))
        return np.inf if tube is None else float((tube.drift / hint.half).sum())

    @cached_property
    def _free_room(self) -> np.ndarray:
        """How far each side of the box can grow before remainders grow with it. A position's is often all its room."""
        first = self.guess(controller := self.first, 1e-3 * self.room)
        half, free = np.clip(0 if first is None else 1.3 * first.drift, 0.1 * self.room, self.room), 0 * self.room
        if (base := self.guess(controller, half)) is not None:
            for share, axis in product((1, 0.5, 0.25), range(len(half))):
                wider = np.maximum(free, share * self.room * (np.arange(len(half)) == axis))
                tube = self.guess(controller, np.maximum(half, wider)) if share * self.room[axis] > half[axis] else None
                if tube is not None and (tube.drift <= 1.03 * base.drift + 1e-4 * self.room).all():
                    free = wider
        return free

    def _over(self, rows: np.ndarray, controller: Any, half: np.ndarray) -> Tube | None:
        loop = self.loops.loop(controller, self.hint(half), self._offsets[rows])
        if loop is None or (tube := tube_of(loop, self.most_steps)) is None:
            return None
        self.work += tube.steps * len(loop.bounded.outputs) * loop.varying[:, 0].size
        return tube

    def best_box(self, controller: Any) -> tuple[np.ndarray | None, float]:
        """Grow the box for as long as the ellipsoid grows with it: a larger box has larger remainders."""
        room, free = self.room, self._free_room
        drift = least = 0 * room
        best, merit = None, -np.inf
        for of_room, of_drift in self.settings.pieces.spare:
            spare, early = of_room * room + of_drift * least, []
            for turn in range(12):
                half = np.minimum(1.05 * drift + spare, room)
                half = half if best is None else np.maximum(half, free)
                if (tube := self.guess(controller, half)) is None:
                    return best, max(merit, -1e5)
                settled, drift = (tube.drift <= 1.03 * drift + 0.5 * spare).all(), tube.drift
                early += [(drift / room).max()] * (turn < 4)
                if (settled and tube.excess < 1) or ((drift >= room).any() and (best is not None or turn >= 3)):
                    break
            if tube is None or tube.excess >= 1:
                return best, max(merit, -1e3 - min(early[-1], 1e3))
            volume = merit if best is not None and np.array_equal(half, best) else self.size(tube)
            if volume < merit:
                break
            best, merit, least = half, volume, drift if best is None else least
        return best, merit

    def size(self, tube: Tube) -> float:
        """The mean log of the axes of the ellipsoids inside its faces."""
        return Product.inside(tube.normals * self.loops.unit).size

    def at_middle(self, controller: Any, half: np.ndarray) -> ClosedLoop | None:
        """The loop for one piece, in the middle of the region. None unless it settles."""
        loop = self.loops.loop(controller, self.hint(half), self._middle)
        return None if loop is None or np.abs(np.linalg.eigvals(loop.a)).max() >= 1 else loop

    def see_worst_corners(self, controller: Any, half: np.ndarray) -> None:
        """Make the few those corners of the region that drift furthest, each along some side of the box."""
        corners = np.flatnonzero((np.abs(self._offsets) >= 1 - 1.5 * self._scale).all(1))
        corners = np.union1d(corners[evenly(len(corners), min(len(corners), self.settings.pieces.corners))], self._few)
        tubes = [self._over(corner, controller, half) for corner in corners[:, None]]
        drifts = np.array([np.inf * half if tube is None else tube.drift for tube in tubes])
        rows, counts = np.unique(drifts.argmax(0), return_counts=True)
        self._few = np.unique(corners[rows[np.argsort(-counts)[: self.settings.pieces.few]]])

    @property
    def recentred(self) -> bool:
        return self._form is Form.RECENTRED

    def hint(self, half: np.ndarray) -> Hint:
        return self._hint(half, self._scale, self._form)

    def _hint(self, half: np.ndarray, scale: np.ndarray, form: Form) -> Hint:
        return Hint(half, scale, form, 1.0 if self._parts is None else self._parts)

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


def _parts_for_series(loops: ClosedLoops, settings: Settings) -> np.ndarray | None:
    """A series' error falls with a high power of their size. None where there is to be no series."""
    if loops.series is None or not settings.tries(Heuristic.SERIES):
        return None
    parts = np.ones(loops.region.generators.shape[1])
    least = loops.series.coarseness(parts) if len(parts) else 0
    for _ in range(settings.pieces.halvings):
        halved = parts * (1 - np.eye(len(parts)) / 2)
        if least <= FINE or not min(errors := list(map(loops.series.coarseness, halved))) < 0.7 * least:
            break
        parts, least = halved[np.argmin(errors)], min(errors)
    return parts


def _excess(tube: Tube | None) -> float:
    return np.inf if tube is None else tube.excess
