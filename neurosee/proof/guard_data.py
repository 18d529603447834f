"""All that a guard depends on, as plain arrays. Its kernel and the checker both read them. A tape may be empty."""

from typing import NamedTuple

import numpy as np

from neurosee.sets.tape import Tape, Tapes

USUAL_MEMORY = 48


class Limits(NamedTuple):
    """Arrays have shape (n,) or (m,)."""

    low: np.ndarray  # of the workspace
    high: np.ndarray
    covered_low: np.ndarray  # as in `System.covered`
    covered_high: np.ndarray
    possible_low: np.ndarray  # as in `System.possible`
    possible_high: np.ndarray
    period: np.ndarray  # zero but for an angle
    stop_low: np.ndarray
    stop_high: np.ndarray
    wall_low: np.ndarray  # for readings
    wall_high: np.ndarray
    noise: np.ndarray
    margin: np.ndarray  # as in `ErrorBounds`
    constraint: tuple[Tape, ...]  # of x and then the scene. With a scene or many terms, each is one term
    action_low: np.ndarray
    action_high: np.ndarray
    actions: np.ndarray  # (k, m), and none unless they are discrete
    scene: np.ndarray = np.empty(0)  # the numbers that a guard begins with
    vicinity: np.ndarray = np.empty(0)  # with those: parts that are further from a tube than this are passed over
    # In continuous time, the `PathBounds` by the user's own states. The last two have a column more.
    lean: np.ndarray = np.empty((0, 0))
    bow: np.ndarray = np.empty((0, 1))
    overshoot: np.ndarray = np.empty((0, 1))
    untraced: bool = False  # whether the paths must keep a constraint that has no program
    rates: Tape = Tape.empty()  # as `between.rates_in_a_step` gives them


class Witnesses(NamedTuple):
    """Observations of the residual. For each output, a k-d tree leads from a pair to a few that are likely to be best.

    Node k has the children 2k + 1 and 2k + 2. Any observation gives a valid bound, so no proof depends on the trees.
    """

    pairs: np.ndarray  # float32 (rows, n + m)
    ends: np.ndarray  # float32 (rows, n, 2): bounds on the residual at those very pairs
    first: np.ndarray  # (n + 1,): where each output's tree begins, in the three arrays below
    axis: np.ndarray  # int8: a tree with 2^d leaves has 2^d - 1 nodes, and one entry to spare
    split: np.ndarray  # float32
    rows: np.ndarray  # uint16 (leaves, few)

    @classmethod
    def none(cls, n: int, m: int) -> "Witnesses":
        nothing = np.zeros((0, n + m), np.float32), np.zeros((0, n, 2), np.float32), np.zeros(n + 1, np.int64)
        return cls(*nothing, np.zeros(0, np.int8), np.zeros(0, np.float32), np.zeros((0, 0), np.uint16))


class Channels(NamedTuple):
    """Directions in which an error moves the states together, which a box would forget. There may be none.

    A channel is the polynomial's output for it. Where there are `shares`, that is to within a further mean slope · |d|,
    at d = pair - equilibrium. The mean is over the segment from 0 to d, on which `slopes[k]` holds for as long as
    max(|d| / room) is within `shares[k]`.
    """

    axes: np.ndarray  # (r, n)
    equilibrium: np.ndarray = np.empty(0)
    room: np.ndarray = np.empty(0)
    shares: np.ndarray = np.empty(0)  # the last is infinite
    slopes: np.ndarray = np.empty((0, 0, 0))  # (shares, r, n + m), and they never fall from one share to the next


class Polynomial(NamedTuple):
    """A polynomial for each state and channel, on each of some nested boxes of pairs. There may be no box.

    The last box holds every pair within the limits. The variables are z = (pair - middle) / half, then ξ, then the
    unknowns. Each polynomial is a tree, as in Horner's rule: a node is a variable's power times the sum of its children
    and of a number, which is known to within its radius. A node's row comes after its children's.
    """

    middles: np.ndarray = np.empty((0, 0))  # (boxes, n + m)
    halves: np.ndarray = np.empty((0, 0))
    firsts: np.ndarray = np.zeros(1, int)  # where each box's and output's rows begin, and where the last end
    # The depth, from 1; the variable; its power; and the range of the variables below it, which is empty at a leaf.
    nodes: np.ndarray = np.empty((0, 5), int)
    numbers: np.ndarray = np.empty((0, 2))  # and radii
    unknowns: int = 0

    def highest_powers(self, variables: int) -> np.ndarray:
        np.maximum.at(highest := np.zeros(variables, int), self.nodes[:, 1], self.nodes[:, 2])
        return highest


class Enclosure(NamedTuple):
    """The next state is model + polynomial + residual + channels @ axes ± lumped, before its stops.

    Under a Lipschitz bound the residual is within `offsets` and within reach of every observation. Without one it is
    within `offsets` alone.
    """

    model: Tape  # of (x, u, parameters) and its unknowns. It is empty where the polynomial stands for it all
    parameters: np.ndarray  # (p,): they are these plus `spans` times a constant vector in [-1, 1]^q
    spans: np.ndarray  # (p, q)
    channels: Channels
    offsets: Tape  # of (x, u): n lower bounds, then n upper ones. Empty where the prior cannot be traced
    lumped: np.ndarray
    lipschitz: bool
    weights: np.ndarray  # (n, n + m)
    witnesses: Witnesses
    polynomial: Polynomial = Polynomial()

    @property
    def unknowns(self) -> int:
        """The model and the polynomial never both have any."""
        return len(self.model.unknowns) + self.polynomial.unknowns


class Equilibria(NamedTuple):
    """A `Family` for the kernel. With no program there is one equilibrium, whose terminal set keeps the constraint."""

    program: Tape = Tape.empty()  # of an anchor: the state, the feedforward, and the middle of the excursion
    role: np.ndarray = np.empty(0, int)
    low: np.ndarray = np.empty(0)
    high: np.ndarray = np.empty(0)
    excursion: np.ndarray = np.empty(0)
    aim: np.ndarray = np.empty((0, 0))  # no proof depends on this
    stride: np.ndarray = np.empty(0)  # or on this: the step in which an anchor is moved clear of the constraint


class TerminalData(NamedTuple):
    """The safe start: where `start` is at most zero, or without that program, a product of ellipsoids.

    With a sensor it is a set of states and their estimates, so that `root` and `group` are twice as large.
    """

    start: Tape  # of x
    centre: np.ndarray
    root: np.ndarray  # (n, n): (x - centre) @ root has a length of at most 1 in each group
    group: np.ndarray  # (n,)
    backup: Tape  # of x, before it is taken to the nearest action
    slabs: np.ndarray = np.empty((0, 0))  # each row times the offset from the centre is at most 1 in size
    shift: np.ndarray = np.empty((0, 0))  # (2 n, 1 + q): the set is moved by this times (1, ξ), if it moves at all
    family: Equilibria = Equilibria()  # with a family, offsets are from the equilibrium that a plan has chosen


class Sensing(NamedTuple):
    """A sensor with p readings, and the observer of `terminal_set.Observer`. With none, the whole state is read."""

    sensor: Tape = Tape.empty()  # of x
    error: np.ndarray = np.empty(0)
    period: np.ndarray = np.empty(0)
    state: np.ndarray = np.empty(0, int)  # the one that each reading gives as it is, or -1
    initial: np.ndarray = np.empty((0, 2))
    rest_reading: np.ndarray = np.empty(0)
    rest_action: np.ndarray = np.empty(0)
    model: np.ndarray = np.empty((0, 0))
    sensing: np.ndarray = np.empty((0, 0))
    gain: np.ndarray = np.empty((0, 0))
    forgiving: bool = False  # whether a step with a lost reading may be proved
    settled: np.ndarray = np.empty((0, 0))  # the generators of the estimate at rest. No proof depends on them


class Policies(NamedTuple):
    """What proposes a tube's path and keeps the plant near it. No proof depends on any of it."""

    sizes: np.ndarray  # of π's layers
    weights: np.ndarray  # float32: each layer's matrix, then its bias
    linear: np.ndarray  # float32, (features + 1, outputs); zero if π has no such part
    scores: bool  # whether π gives a score for each discrete action
    # (3, m, n): on the way; once the path is in the safe start; and what that path adds to the backup. With a family of
    # equilibria a fourth follows, which the backup's own path adds before then.
    gains: np.ndarray
    horizon: int
    paths: int  # 1 for π's alone, or 2 to try the backup's as well
    corrections: np.ndarray = np.empty((2, 0, 0))  # (2, n, p): with a sensor, the observer's gains beside the first two
    products: bool = False  # with a sensor and channels: whether sets keep each generator's product with each ξ
    memory: int = USUAL_MEMORY  # without a sensor: the steps whose errors keep their own generators in a tube

    @classmethod
    def none(cls, n: int, m: int) -> "Policies":
        layers = np.empty(0, np.int64), np.empty(0, np.float32), np.empty((0, 0), np.float32)
        return cls(*layers, False, np.zeros((3, m, n)), 1, 1)


class Cells(NamedTuple):
    """A certificate. With no cells, the guard proves by tubes."""

    shape: np.ndarray
    choice: np.ndarray  # int16: a certified cell's row in `actions`; for any other, -1 less the nearest one's
    actions: np.ndarray

    @classmethod
    def none(cls, m: int) -> "Cells":
        return cls(np.empty(0, np.int64), np.empty(0, np.int16), np.empty((0, m)))


class Commands(NamedTuple):
    """What lies between the user's states and commands and the inner ones. By default, nothing."""

    kept: int = 0  # recent commands
    limited: bool = False  # whether the inner action is a command's change
    idle: np.ndarray = np.empty(0)  # the inner states after the user's own, before the first step
    signals: int = 0  # the last of those own states and readings, which are given apart from the others
    budget: float = np.inf  # instructions for a step or a reset. No proof depends on it


class Smoothing(NamedTuple):
    """After a refusal, an action must be one that could be kept up: see `guard/c/smooth.h`. No proof depends on it."""

    steps: int = 0  # with none, the action is always the nearest that is proved
    gain: np.ndarray = np.empty((0, 0))  # (m, n): on the motion since


class GuardData(NamedTuple):
    limits: Limits
    dynamics: Enclosure
    terminal: TerminalData
    policies: Policies
    cells: Cells
    commands: Commands = Commands()
    sensing: Sensing = Sensing()
    smoothing: Smoothing = Smoothing()

    @property
    def programs(self) -> dict[str, Tape]:
        """By their names in the C."""
        found = {"MODEL": self.dynamics.model, "OFFSETS": self.dynamics.offsets}
        found |= {"CONSTRAINT": Tapes.of_all(self.limits.constraint), "FAMILY_MAP": self.terminal.family.program}
        found["RATES"] = self.limits.rates
        return found | {"START": self.terminal.start, "BACKUP": self.terminal.backup, "SENSOR": self.sensing.sensor}
