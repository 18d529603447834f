"""Chooses how the parameters' region is cut for the terminal set's check, and guesses that check's result quickly."""

import numpy as np

from neurosee.base.memo import remembered
from neurosee.proof.terminal.check import in_chunks, pieces
from neurosee.proof.terminal.closed_loop import ClosedLoops, Form, Hint
from neurosee.proof.terminal.linear_loops import ClosedLoop
from neurosee.proof.terminal.series import FINE
from neurosee.proof.terminal.terminal_set import Controller
from neurosee.proof.terminal.tube import Tube, tube_of
from neurosee.synthesis.settings import Heuristic, Settings
from neurosee.system.transitions import evenly


class Tubes:
    """Tubes over all the pieces of the parameters' region; and over a few telling ones, to search with.

    The pieces, and the form of the remainder, are those under which the first `controller` drifts least.
    """

    def __init__(self, loops: ClosedLoops, controller: Controller, settings: Settings) -> None:
        self.loops, self.system, self.settings, self.first = loops, loops.system, settings, controller
        self.room = loops.room
        small = np.full(loops.region.generators.shape[1], 0.05)
        self._middle, self._parts = np.zeros((1, len(small))), _parts_for_series(loops, settings)
        first = tube_of(loops.loop(controller, Hint(1e-3 * self.room, small, Form.EXPANDED), self._middle))
        self._half = self.room * 0.1 if first is None else np.minimum(2 * first.drift + 0.02 * self.room, self.room)
        for _ in range(4):
            self._half *= 0.4 if self._drift(self._half, small, Form.EXPANDED) == np.inf else 1
        self._cut(finer=False)
        if self.system.sensor is not None:
            if (tube := self.guess(controller, 0.01 * self.room)) is not None and tube.steps <= settings.pieces.quick:
                self._cut(finer=True)
            self.see_worst_corners(controller, 0.05 * self.room)

    def _cut(self, finer: bool) -> None:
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

    def try_form(self, form: Form, controller: Controller, half: np.ndarray) -> None:
        """Take it, if the few pieces then drift less in this box."""
        if self.system.prior.is_one_model and self.settings.tries(Heuristic[form.name]):
            hints, few = (self.hint(half), self.hint(half)._replace(form=form)), self._offsets[self._few]
            here, there = (self._share(controller, hint, few) for hint in hints)
            if there < self.settings.pieces.better * here:
                self._form = form
                self.settings.keep(Heuristic[form.name])

    @remembered
    def _drift(self, half: np.ndarray, scale: np.ndarray, form: Form) -> float:
        """For the first controller, and a piece in the middle."""
        return self._share(self.first, self._hint(half, scale, form), self._middle)

    def _share(self, controller: Controller, hint: Hint, offsets: np.ndarray) -> float:
        """Of the box, that the drift takes."""
        tube = tube_of(self.loops.loop(controller, hint, offsets))
        return np.inf if tube is None else float((tube.drift / hint.half).sum())

    def _over(self, rows: np.ndarray, controller: Controller, half: np.ndarray) -> Tube | None:
        return tube_of(self.loops.loop(controller, self.hint(half), self._offsets[rows]))

    def at_middle(self, controller: Controller, half: np.ndarray) -> ClosedLoop | None:
        """The loop for one piece, in the middle of the region. None unless it settles."""
        loop = self.loops.loop(controller, self.hint(half), self._middle)
        return None if loop is None or np.abs(np.linalg.eigvals(loop.a)).max() >= 1 else loop

    def see_worst_corners(self, controller: Controller, half: np.ndarray) -> None:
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

    def guess(self, controller: Controller, half: np.ndarray) -> Tube | None:
        return self._over(self._few, controller, half)

    def tube(self, controller: Controller, half: np.ndarray) -> Tube | None:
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
