"""All that a guard rests on and works in, as plain arrays. The kernels read them, and the C export writes them out."""

from typing import NamedTuple

import numpy as np

from neurosee.system.tracing.tape import Tape

CENTRE, ERROR, RADIUS, GENERATORS = range(4)  # the columns of an affine form


class Program(NamedTuple):
    """A `Tape`. It may be empty."""

    code: np.ndarray
    numbers: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, tape: Tape | None) -> "Program":
        if tape is None:
            return cls(np.empty((0, 5), np.int64), np.empty(0), np.empty(0, np.int64))
        return cls(tape.code.astype(np.int64), tape.numbers, tape.outputs.astype(np.int64))


class Limits(NamedTuple):
    """Arrays have shape (n,) or (m,)."""

    low: np.ndarray
    high: np.ndarray
    period: np.ndarray  # zero but for an angle
    stop_low: np.ndarray
    stop_high: np.ndarray
    wall_low: np.ndarray  # for readings
    wall_high: np.ndarray
    noise: np.ndarray
    constraint: Program  # of x
    action_low: np.ndarray
    action_high: np.ndarray
    actions: np.ndarray  # (k, m), and none unless they are discrete


class Dynamics(NamedTuple):
    """The next state is model + residual ± push, before its stops.

    Under a Lipschitz bound the residual is within `offsets` and within reach of every observation. Without one it is
    within `offsets` alone.
    """

    model: Program  # of (x, u, parameters)
    parameters: np.ndarray  # (p,): they are these plus `spans` times a constant vector in [-1, 1]^q
    spans: np.ndarray  # (p, q)
    offsets: Program  # of (x, u): n lower bounds, then n upper ones. Empty where the prior cannot be traced
    push: np.ndarray
    lipschitz: bool
    weights: np.ndarray  # (n, n + m)
    seen: np.ndarray  # (n, n + m + 2, rows): for each output, pairs and the residual's two ends there
    counts: np.ndarray  # (n,): how many of those rows are used


class Home(NamedTuple):
    """The safe start: where `start` is at most zero, or without that program, a product of ellipsoids."""

    start: Program  # of x
    centre: np.ndarray
    root: np.ndarray  # (n, n): (x - centre) @ root has a length of at most 1 in each group
    group: np.ndarray  # (n,)
    backup: Program  # of x, before it is taken to the nearest action


class Ways(NamedTuple):
    """What proposes a tube's path and keeps the plant near it. No proof rests on any of it."""

    sizes: np.ndarray  # of π's layers
    weights: np.ndarray  # float32: each layer's matrix, then its bias
    linear: np.ndarray  # float32, (features + 1, outputs); zero if π has no such part
    scores: bool  # whether π gives a score for each discrete action
    gains: np.ndarray  # (3, m, n): on the way; once the path is in the safe start; what that path adds to the backup
    horizon: int


class Cells(NamedTuple):
    """A certificate. With no cells, the guard proves by tubes."""

    shape: np.ndarray
    choice: np.ndarray  # int16: a certified cell's row in `actions`; for any other, -1 less the nearest one's
    actions: np.ndarray


class Tables(NamedTuple):
    limits: Limits
    dynamics: Dynamics
    home: Home
    ways: Ways
    cells: Cells


class Work(NamedTuple):
    """Room to work in. The kernels allocate nothing, like their twins in C."""

    inputs: np.ndarray  # affine forms, for (x, u, parameters)
    slots: np.ndarray  # and for a program's values
    pair: np.ndarray  # the middle of a box of pairs
    reach: np.ndarray  # and its half-width
    image: np.ndarray  # (n, columns): the forms of that box's next state
    distance: np.ndarray
    generators: np.ndarray  # (q + memory n, n): of a tube's present set
    matrix: np.ndarray  # (n, n): the closed loop
    vectors: np.ndarray  # (4, n)
    hidden: np.ndarray  # float32 (3, widest layer)
    actions: np.ndarray  # (4, m)
    places: np.ndarray  # (3, n), among the cells


class Memory(NamedTuple):
    """What one plant's guard keeps from step to step.

    Step t of a plan is the row (centre, action, share of the gain for each action, which gain).
    """

    plans: np.ndarray  # (2, horizon, n + 2 m + 1): the kept one, and one on trial
    counters: np.ndarray  # by the indices below
    expected: np.ndarray  # (2, n): the middle and half-width of the next reading's box


KEPT, LENGTH, NEXT, PROVED, EXPECTING = range(5)
_MEMORY = 48  # steps whose errors a tube keeps apart. Older ones are put in a box


def memory_of(tables: Tables) -> int:
    return min(tables.ways.horizon, _MEMORY)


def programs(tables: Tables) -> dict[str, Program]:
    dynamics, home = tables.dynamics, tables.home
    found = {"model": dynamics.model, "offsets": dynamics.offsets, "constraint": tables.limits.constraint}
    return found | {"start": home.start, "backup": home.backup}


def new_work(tables: Tables) -> Work:
    n, m, (p, q) = len(tables.limits.low), len(tables.limits.action_low), tables.dynamics.spans.shape
    slots = 1 + max(int(program.code[:, 1].max(initial=0)) for program in programs(tables).values())
    columns = GENERATORS + n + m + q
    return Work(
        inputs=np.zeros((n + m + p, columns)),
        slots=np.zeros((slots, columns)),
        pair=np.zeros(n + m),
        reach=np.zeros(n + m),
        image=np.zeros((n, columns)),
        distance=np.zeros(tables.dynamics.seen.shape[2]),
        generators=np.zeros((q + memory_of(tables) * n, n)),
        matrix=np.zeros((n, n)),
        vectors=np.zeros((4, n)),
        hidden=np.zeros((3, tables.ways.sizes.max(initial=1)), np.float32),
        actions=np.zeros((4, m)),
        places=np.zeros((3, n), np.int64),
    )


def new_memory(tables: Tables) -> Memory:
    n, m = len(tables.limits.low), len(tables.limits.action_low)
    return Memory(np.zeros((2, tables.ways.horizon, n + 2 * m + 1)), np.zeros(5, np.int64), np.zeros((2, n)))
