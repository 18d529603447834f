"""All that a guard rests on and works in, as plain arrays. The kernels read them, and the C export writes them out."""

from typing import NamedTuple

import numpy as np

from neurosee.sets.tape import ADD, CONSTANT, INPUT, SCALE, SUBTRACT, Tape

CENTRE, ERROR, RADIUS, GENERATORS = 0, 1, 2, 4  # the columns of an affine form
LANES = 4  # generators are padded with zeros to a multiple of this, so that loops over them vectorise


class Program(NamedTuple):
    """A `Tape`. It may be empty."""

    code: np.ndarray
    numbers: np.ndarray
    outputs: np.ndarray
    tight: np.ndarray  # for each instruction, whether its result's radius matters beyond the rounding

    @classmethod
    def of(cls, tape: Tape | None) -> "Program":
        if tape is None:
            return cls(np.empty((0, 5), np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0, bool))
        wanted, tight = set(tape.outputs.tolist()), []
        for operation, out, *operands in tape.code.tolist()[::-1]:
            tight.append(out in wanted)
            wanted |= set() if operation in (INPUT, CONSTANT, ADD, SUBTRACT, SCALE) else set(operands)
            wanted.discard(out)
        return cls(tape.code.astype(np.int64), tape.numbers, tape.outputs.astype(np.int64), np.array(tight[::-1]))

    @property
    def slots(self) -> int:
        return 1 + int(self.code[:, 1].max(initial=0))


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


class Witnesses(NamedTuple):
    """Observations of the residual. For each output, a k-d tree leads from a pair to a few that are likely to be best.

    Node k has the children 2k + 1 and 2k + 2. Any observation gives a valid bound, so no proof rests on the trees.
    """

    pairs: np.ndarray  # float32 (rows, n + m)
    ends: np.ndarray  # float32 (rows, n, 2): bounds on the residual at those very pairs
    first: np.ndarray  # (n + 1,): where each output's tree begins, in the three arrays below
    axis: np.ndarray  # int8: a tree with 2^d leaves has 2^d - 1 nodes, and one entry to spare
    split: np.ndarray  # float32
    rows: np.ndarray  # uint16 (leaves, few)


class Channels(NamedTuple):
    """Directions in which an error moves the states together, which a box would forget. There may be none.

    At d = pair - equilibrium a channel's error is at most level + mean slope · |d|. The mean is over the segment
    from 0 to d, on which `slopes[k]` holds for as long as max(|d| / room) is within `shares[k]`.
    """

    axes: np.ndarray  # (r, n)
    equilibrium: np.ndarray
    room: np.ndarray
    shares: np.ndarray  # the last is infinite
    slopes: np.ndarray  # (shares, r, n + m), and they never fall from one share to the next
    level: np.ndarray

    @classmethod
    def none(cls, n: int) -> "Channels":
        return cls(np.empty((0, n)), np.empty(0), np.empty(0), np.empty(0), np.empty((0, 0, 0)), np.empty(0))


class Dynamics(NamedTuple):
    """The next state is model + residual + channels @ axes ± lumped, before its stops.

    Under a Lipschitz bound the residual is within `offsets` and within reach of every observation. Without one it is
    within `offsets` alone.
    """

    model: Program  # of (x, u, parameters): n states, then r channels
    parameters: np.ndarray  # (p,): they are these plus `spans` times a constant vector in [-1, 1]^q
    spans: np.ndarray  # (p, q)
    channels: Channels
    offsets: Program  # of (x, u): n lower bounds, then n upper ones. Empty where the prior cannot be traced
    lumped: np.ndarray
    lipschitz: bool
    weights: np.ndarray  # (n, n + m)
    witnesses: Witnesses


class TerminalData(NamedTuple):
    """The safe start: where `start` is at most zero, or without that program, a product of ellipsoids."""

    start: Program  # of x
    centre: np.ndarray
    root: np.ndarray  # (n, n): (x - centre) @ root has a length of at most 1 in each group
    group: np.ndarray  # (n,)
    backup: Program  # of x, before it is taken to the nearest action


class Policies(NamedTuple):
    """What proposes a tube's path and keeps the plant near it. No proof rests on any of it."""

    sizes: np.ndarray  # of π's layers
    weights: np.ndarray  # float32: each layer's matrix, then its bias
    linear: np.ndarray  # float32, (features + 1, outputs); zero if π has no such part
    scores: bool  # whether π gives a score for each discrete action
    gains: np.ndarray  # (3, m, n): on the way; once the path is in the safe start; what that path adds to the backup
    horizon: int
    paths: int  # 1 for π's alone, or 2 to try the backup's as well


class Cells(NamedTuple):
    """A certificate. With no cells, the guard proves by tubes."""

    shape: np.ndarray
    choice: np.ndarray  # int16: a certified cell's row in `actions`; for any other, -1 less the nearest one's
    actions: np.ndarray


class GuardData(NamedTuple):
    limits: Limits
    dynamics: Dynamics
    terminal: TerminalData
    policies: Policies
    cells: Cells


class Work(NamedTuple):
    """Room to work in. The kernels allocate nothing, like their twins in C."""

    inputs: np.ndarray  # affine forms, for (x, u, parameters)
    slots: np.ndarray  # and for a program's values
    pair: np.ndarray  # the middle of a box of pairs
    reach: np.ndarray  # and its half-width
    doubt: np.ndarray  # (n,): the half-width of the first reading, which is zero once it has been taken
    image: np.ndarray  # (n, columns): the forms of the box's next state
    lapped: np.ndarray  # the same from the other side of an angle's wrap-around
    states: np.ndarray  # (n, wide): the forms of a tube's present set
    mixed: np.ndarray  # (n + 1, wide): a matrix times them, and a row to spare
    wide_slots: np.ndarray  # for a program on them
    matrix: np.ndarray  # (n, n): the closed loop
    vectors: np.ndarray  # (2, n)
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
MEMORY = 48  # steps whose errors a tube keeps apart. Older ones are put in a box


def memory_of(guard_data: GuardData) -> int:
    return min(guard_data.policies.horizon, MEMORY)


def programs(guard_data: GuardData) -> dict[str, Program]:
    dynamics, terminal = guard_data.dynamics, guard_data.terminal
    found = {"model": dynamics.model, "offsets": dynamics.offsets, "constraint": guard_data.limits.constraint}
    return found | {"start": terminal.start, "backup": terminal.backup}


def new_work(guard_data: GuardData) -> Work:
    (r, n), (p, q), m = (
        guard_data.dynamics.channels.axes.shape,
        guard_data.dynamics.spans.shape,
        len(guard_data.limits.action_low),
    )
    columns, wide = (GENERATORS + k + -k % LANES for k in (n + m + q + r, q + memory_of(guard_data) * (n + r)))
    return Work(
        inputs=np.zeros((n + m + p, columns)),
        slots=np.zeros((max(program.slots for program in programs(guard_data).values()), columns)),
        pair=np.zeros(n + m),
        reach=np.zeros(n + m),
        doubt=np.zeros(n),
        image=np.zeros((n, columns)),
        lapped=np.zeros((n, columns)),
        states=np.zeros((n, wide)),
        mixed=np.zeros((n + 1, wide)),
        wide_slots=np.zeros((max(guard_data.limits.constraint.slots, guard_data.terminal.start.slots), wide)),
        matrix=np.zeros((n, n)),
        vectors=np.zeros((2, n)),
        hidden=np.zeros((3, guard_data.policies.sizes.max(initial=1)), np.float32),
        actions=np.zeros((4, m)),
        places=np.zeros((3, n), np.int64),
    )


def new_memory(guard_data: GuardData) -> Memory:
    n, m = len(guard_data.limits.low), len(guard_data.limits.action_low)
    return Memory(np.zeros((2, guard_data.policies.horizon, n + 2 * m + 1)), np.zeros(5, np.int64), np.zeros((2, n)))
