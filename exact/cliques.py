"""Exact removability: a successor stays only if a whole Lipschitz function inside the model passes through it.

That is membership of an N-clique in the paper's graph, and is put to a SAT solver (the `sat` extra).
"""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from exact.continuity import Continuity
from exact.errors import InputError, RefutedError, TooLargeError
from exact.model import UncertainModel
from exact.pruning import Pruner

MAX_OPEN_SUCCESSORS = 40_000
MAX_CLAUSES = 20_000_000


@dataclass(frozen=True)
class Verdict:
    """Successors removed beyond Algorithm 3, and those kept only because time ran out."""

    removed: int
    undecided: int


def require_solver() -> type:
    try:
        from pysat.solvers import Glucose4
    except ImportError as error:
        raise InputError("exact removability needs the python-sat package: install neurosee's `sat` extra") from error
    return Glucose4


def prune_exactly(model: UncertainModel, continuity: Continuity, seconds: float = 60.0) -> Verdict:
    """Shrink `model` in place to the least uncertain model. What is undecided after `seconds` is kept."""
    solver_class = require_solver()
    deadline = time.monotonic() + seconds
    Pruner(model, continuity).prune(np.ones(model.lattice.size, bool))
    # After Algorithm 3 a lone successor agrees with every other one, so only larger sets need variables.
    owner, rows = model.live()
    owner, rows = owner[model.count[owner] > 1], rows[model.count[owner] > 1]
    if len(rows) > MAX_OPEN_SUCCESSORS:
        raise TooLargeError(f"exact removability takes {MAX_OPEN_SUCCESSORS:,} open successors, not {len(rows):,}")
    undecided = np.ones(len(rows), bool)
    doomed = np.zeros(len(model.points), bool)
    with solver_class() as solver:
        for clauses in _clauses(model, continuity, owner, rows):
            if time.monotonic() >= deadline:
                return Verdict(0, len(rows))
            solver.append_formula(clauses)
        timer = threading.Timer(min(max(deadline - time.monotonic(), 0), threading.TIMEOUT_MAX), solver.interrupt)
        timer.start()
        try:
            while undecided.any() and time.monotonic() < deadline:
                # Each function found vouches for a successor of every pair, so steer toward those that need it.
                solver.set_phases((np.arange(1, len(rows) + 1) * np.where(undecided, 1, -1)).tolist())
                vertex = int(undecided.argmax())
                found = solver.solve_limited(assumptions=[vertex + 1], expect_interrupt=True)
                if found:
                    undecided &= np.array(solver.get_model()) < 0
                elif found is not None:
                    undecided[vertex], doomed[rows[vertex]] = False, True
                    solver.add_clause([-vertex - 1])
        finally:
            timer.cancel()
            timer.join()
    if (np.bincount(owner, doomed[rows], len(model.count)) == model.count).any():
        raise RefutedError(f"no function with {continuity} lies inside the model")
    removed = int(doomed.sum())
    model.remove(doomed)
    return Verdict(removed, int(undecided.sum()))


def _clauses(model: UncertainModel, continuity: Continuity, owner: np.ndarray, rows: np.ndarray) -> Iterator[list]:
    """Each pair takes a successor, and two successors that lie too far apart are not both taken."""
    lattice, table, points = model.lattice, continuity.table(model.lattice), model.points[rows]
    pairs, first, rank = np.unique(owner, return_index=True, return_inverse=True)
    total = 0
    for pair, begin in zip(pairs, first, strict=True):
        end = begin + model.count[pair]
        gap = (lattice.pairs[pairs] - lattice.pairs[pair]) ** 2
        limit = table[gap[:, : lattice.n].sum(1), gap[:, lattice.n :].sum(1)][rank[end:]]
        distance = sum((points[begin:end, None, axis] - points[end:, axis]) ** 2 for axis in range(lattice.n))
        conflicts = np.argwhere(distance > limit) + np.array([begin + 1, end + 1])
        total += len(conflicts)
        if total > MAX_CLAUSES:
            raise TooLargeError(f"exact removability takes {MAX_CLAUSES:,} clauses, and this model needs more")
        yield [list(range(begin + 1, end + 1)), *(-conflicts).tolist()]
