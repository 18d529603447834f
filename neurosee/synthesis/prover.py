"""The search for a certificate: bound the image of every cell, and find the cells that can be kept for ever."""

import math
from collections.abc import Callable

import numpy as np

from exact.cells import invariant_pairs
from exact.resources import require_memory
from neurosee.base.config import CertifiedConfig
from neurosee.errors import UNTRUE_BOUND, InputError, NoFeasibleZoneError, TooLargeError
from neurosee.proof.between import is_continuous, path_allowed
from neurosee.proof.cells import MAX_STATES, obstacle_to_proof, prior_drift
from neurosee.proof.error_bounds import all_allowed, error_bounds
from neurosee.proof.transition_sets import envelopes
from neurosee.safety.cells import Certificate, cell_depth, cells_of
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

DEFAULT_CELLS = 200_000
_CHUNK = 1 << 16


class Prover:
    """Keeps, for each pair of a cell and a tested action, the tightest bound so far on the residual at its centre."""

    def __init__(self, system: System, config: CertifiedConfig, budget: int = DEFAULT_CELLS) -> None:
        if (reason := obstacle_to_proof(system)) is not None:
            raise (TooLargeError if system.n > MAX_STATES else InputError)(f"no zone can be certified: {reason}")
        n, shape = system.n, tuple(config.cells or [min(round(budget ** (1 / system.n)), 4096)] * system.n)
        if len(shape) != n:
            raise InputError(f"certified.cells must give {n} numbers, one for each state, got {list(shape)}")
        self.system, self.cells = system, cells_of(system, shape)
        self.actions = system.action_grid(config.actions)
        pairs = math.prod(shape) * len(self.actions)
        require_memory(pairs * (104 * n + 40), f"a grid of {pairs:,} cell-action pairs")
        self._centres = self.cells.centres(np.arange(self.cells.size))
        self._errors, self._allowed = error_bounds(system), all_allowed(system, self._centres, self.cells.width / 2)
        self._intervals, self._witness = np.empty((n, pairs, 2)), np.full((n, pairs, 2), -1, np.int32)
        self._baseline, self._covers = np.empty((2, pairs, n)), np.empty((pairs, 2, n), np.int32)
        self._spread, drift = np.empty((pairs, n)), prior_drift(system)
        self._by_prior = None if drift is None else np.empty((2, pairs, n))  # a second bound, on the next reading
        self.proved = np.zeros((self.cells.size, len(self.actions)), bool)
        self._seen, self._up_to_date = 0, self._allowed  # rows of the data, and the cells that have had them all
        self._choice = np.full(self.cells.size, -1, np.int16)
        for rows in np.array_split(np.arange(pairs), -(-pairs // _CHUNK)):
            x, u = self._pairs(rows)
            nominal, low, high = system.prior.predict(x, u)
            if not np.isfinite(high - low).all():
                raise InputError("the prior gives NaN or infinity inside the limits")
            least, most = self._baseline[:, rows] = system.baseline_ends(x, u, nominal)
            # In a cell F differs from F at the centre by no more than the drift, so the prior and the data need
            # to hold at the centre alone. Twice the rounding leaves the checker room for its own.
            self._spread[rows] = system.drift(x, u, self.cells.width / 2) + 2 * self._errors.rounding
            if drift is not None and self._by_prior is not None:
                moved = drift(x, u, self.cells.width / 2 + self._errors.noise) + 2 * self._errors.rounding
                self._by_prior[:, rows] = self._errors.from_state(low - moved, high + moved)
            slack = self._errors.slack
            self._store(rows, np.stack([(low - slack - least).T, (high + slack - most).T], -1))

    def _pairs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._centres[rows // len(self.actions)], self.actions[rows % len(self.actions)]

    def _store(self, rows: np.ndarray, intervals: np.ndarray) -> None:
        self._intervals[:, rows] = intervals
        (one, other), spread = intervals.T + self._baseline[:, rows], self._spread[rows]
        least, most = np.minimum(one, other) - spread, np.maximum(one, other) + spread
        low, high = self._errors.next_reading(least, most)
        if self._by_prior is not None:
            low, high = np.maximum(low, self._by_prior[0, rows]), np.minimum(high, self._by_prior[1, rows])
        room = self._errors.rounding * self.system.clamped  # a stop takes away the room that the spread left
        self._covers[rows] = self.cells.cover(low - room, high + room)
        if is_continuous(self.system):
            x, half = self._pairs(rows)[0], self.cells.width / 2
            moved = np.maximum(most - x, x - least) + half + self._errors.lumped
            stray = ~path_allowed(self.system, (x - half, x + half), (low - room, high + room), moved)
            self._covers[rows[stray]] = -1  # as if they left the grid

    def prove(self, data: Transitions) -> Certificate:
        """The largest certificate for `data`, which must begin with the data of every earlier call."""
        self._prove(data, self._allowed)
        return self._certificate(np.any(self.proved, axis=1))

    def extend(self, data: Transitions, promising: Callable[[np.ndarray], np.ndarray]) -> Certificate:
        """A quicker and smaller one: only new cells are tried, and only where their middles are `promising`."""
        tried = self._allowed & (self._choice < 0)
        near = np.flatnonzero(tried)
        tried[near] = promising(self._centres[near])
        self._prove(data, tried)
        tried[tried] = self.proved[tried].any(1)
        return self._certificate(tried)

    def _prove(self, data: Transitions, tried: np.ndarray) -> None:
        """Add those of the `tried` cells that can be kept."""
        current = self._up_to_date & tried
        self._tighten(data, self._seen, current)
        self._tighten(data, 0, tried & ~current)
        self._seen, self._up_to_date = len(data), tried.copy()
        covers = self._covers.reshape(*self.proved.shape, 2, -1)
        self.proved = invariant_pairs(self.cells, tried, covers, self.proved)
        if not self.proved.any():
            raise NoFeasibleZoneError(
                f"the prior has no feasible zone on {' x '.join(map(str, self.cells.shape))} cells: "
                f"raise certified.cells, or improve the model near one safe state. {UNTRUE_BOUND}"
            )

    def _tighten(self, data: Transitions, first: int, cells: np.ndarray) -> None:
        """Take the rows from `first` on into the open pairs of these cells."""
        fresh = envelopes(self.system, data[first:]) if cells.any() else []
        open_pairs = np.flatnonzero(cells[:, None] & ~self.proved) if fresh else np.empty(0, int)
        for begin in range(0, len(open_pairs), _CHUNK):
            rows = open_pairs[begin : begin + _CHUNK]
            pairs, intervals = np.hstack(self._pairs(rows)), self._intervals.take(rows, 1)
            witness = self._witness.take(rows, 1)
            for output, envelope in enumerate(fresh):
                envelope.tighten(pairs, intervals[output], witness[output], first)
            moved = np.flatnonzero((witness != self._witness.take(rows, 1)).any((0, 2)))
            self._witness[:, rows[moved]] = witness[:, moved]
            self._store(rows[moved], intervals[:, moved])

    def _certificate(self, changed: np.ndarray) -> Certificate:
        """In each cell that has `changed`, the proved action that leads deepest into the region."""
        choice, shape = self._choice.copy(), self.cells.shape
        mask, middle = changed | (choice >= 0), self._covers.reshape(*self.proved.shape, 2, -1)[changed].sum(2) // 2
        depth = cell_depth(self.cells, mask)[np.ravel_multi_index(tuple(np.moveaxis(middle, -1, 0)), shape, "wrap")]
        choice[changed] = np.where(self.proved[changed], depth, -1).argmax(1)
        self._choice = choice
        witness = self._witness[:, np.flatnonzero(mask) * len(self.actions) + choice[mask]].transpose(1, 0, 2)
        return Certificate(self.system, choice.reshape(shape), self.actions, witness)
