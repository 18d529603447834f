"""The guard's C, called from Python."""

from enum import IntEnum
from functools import cache
from pathlib import Path

import numpy as np

from neurosee.base.native import library
from neurosee.guard import layout
from neurosee.proof.guard_data import GuardData

SOURCES = Path(__file__).with_name("c")
COUNTERS: tuple[str, ...] = "kept", "length", "next", "proved", "expecting", "terms", "lost", "ready", "scene"
COUNTERS += "pending", "weighing", "count", "reached", "arrived", "by_backup", "from_box", "unfinished", "refused"
COUNTERS += "holding", "hurried", "sustained", "turn", "looks"
COUNTERS += "verdict", "doubts", "suspicion", "believed", "calm", "unsure", "astray", "rival_astray"


class Verdict(IntEnum):
    """On a reading, as in `c/doubt.h`."""

    BELIEVED = 0
    MISSING = 1
    IMPOSSIBLE = 2  # no state could give it
    DOUBTED = 3  # it is outside the predicted set
    BORNE_OUT = 4  # so was the last, and the two agree
    REFUTING = 5

    @property
    def is_set_aside(self) -> bool:
        return Verdict.MISSING < self < Verdict.REFUTING


class Stage(IntEnum):
    """Of the estimate's update, as in `c/library.c`."""

    FROM_INITIAL = 0
    FROM_ANYWHERE = 1
    REDUCE = 2
    WIDEN = 3
    MOVE = 4
    TAKE = 5  # the first reading. Those of the others follow


class Kernel:
    """One guard's data and memory. The C checks no shape, so each method does.

    Attributes:
        state: The C's struct, with the `COUNTERS`.
        memory: The arrays that it works in.
    """

    def __init__(self, data: GuardData) -> None:
        self.data, sizes = data, layout.sizes(data, adopting=True)
        self.memory: dict[str, np.ndarray] = {
            name: np.zeros(shape, kind) for name, (kind, shape) in layout.memory(data, sizes).items()
        }
        self._arrays = layout.tables(data, sizes) | {name: tape.instructions for name, tape in data.programs.items()}
        compiled = library("guard")
        self._c, self._pointer = compiled.functions, compiled.pointer
        fields = sizes | {name: self._pointer(array) for name, array in (self._arrays | self.memory).items()}
        self.state = compiled.ffi.new("Self *", fields)
        # cffi refuses a name that is no field, so this shows that none but `merges` is left null.
        assert len(fields) + len(COUNTERS) + 1 == _count_of_fields()
        self._x = np.zeros(sizes["OWN"] - sizes["SIGNALS"])
        self._wanted, self._u = np.zeros(sizes["M"]), np.zeros(sizes["M"])
        self._places = tuple(map(self._pointer, (self._x, self._wanted, self._u)))
        self.memory["bounds"][:], self.memory["left"][:] = [[-np.inf], [np.inf]], np.inf
        self._c.guard_ready(self.state)
        if not sizes["Y"]:  # with a sensor, zeros are the state before a reset
            self.reset(np.full(len(self._x), np.nan))

    def set_gains(self, gains: np.ndarray, corrections: np.ndarray) -> None:
        """Those of `Policies`, in the shapes of the present ones. It costs far less than another kernel."""
        self.data = self.data._replace(policies=self.data.policies._replace(gains=gains, corrections=corrections))
        for name, array in (("GAINS", gains), ("CORRECTIONS", corrections)):
            self._arrays[name] = np.ascontiguousarray(array, float).reshape(self._arrays[name].shape)
            setattr(self.state, name, self._pointer(self._arrays[name]))

    def set_scene(self, numbers: np.ndarray) -> None:
        numbers = _rows(numbers, 1, self.state.SCENERY)
        self._c.guard_scene(self.state, self._pointer(numbers))

    @property
    def scene(self) -> np.ndarray:
        """The numbers of the one in force."""
        return self.memory["scenes"][self.state.scene, : self.state.SCENERY].copy()

    def reset(self, x: np.ndarray, recent: np.ndarray | None = None) -> bool:
        self._x[:] = x
        commands = None if recent is None else _rows(recent, self.state.DELAYED, self.state.M)
        return bool(self._c.guard_reset(self.state, self._places[0], self._pointer(commands)))

    def step(self, x: np.ndarray, wanted: np.ndarray) -> tuple[int, np.ndarray]:
        """The status and the action."""
        self._x[:], self._wanted[:] = x, wanted
        return self._c.guard_step(self.state, *self._places), self._u.copy()

    def prove(self, x: np.ndarray, u: np.ndarray, half: np.ndarray | None = None) -> np.ndarray:
        """For each inner pair, the steps of its backup trajectory from x ± half, or 0. The actions must exist.

        With a sensor it begins at the settled estimate about x, as `begins` does.
        """
        x, u, lengths = _rows(x, len(x), self.state.N), _rows(u, len(x), self.state.M), np.zeros(len(x), np.int64)
        half = _rows(half, 1, self.state.N) if half is not None and half.any() and not self.state.Y else None
        self._take_settled()
        self._c.guard_prove(self.state, *map(self._pointer, (x, half, u)), len(x), self._pointer(lengths))
        return lengths

    def begins(self, x: np.ndarray) -> np.ndarray:
        """Whether a reset finds a plan from each inner state."""
        x, found = _rows(x, len(x), self.state.N), np.zeros(len(x), np.int64)
        self._take_settled()
        self._c.guard_begin(self.state, self._pointer(x), len(x), self._pointer(found))
        return found > 0

    def nearest(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each inner pair, the status and the action of a first step from there. It begins as `begins` does."""
        x, u = _rows(x, len(x), self.state.N), _rows(u, len(x), self.state.M).copy()
        statuses = np.zeros(len(x), np.int64)
        self._take_settled()
        self._c.guard_nearest(self.state, self._pointer(x), self._pointer(u), len(x), self._pointer(statuses))
        return statuses, u

    def judge(self, x: np.ndarray) -> Verdict:
        """Without a sensor, what the next step would make of this inner reading."""
        x = _rows(x, 1, self.state.N)
        return Verdict(self._c.guard_judge(self.state, self._pointer(x)))

    @property
    def verdict(self) -> Verdict:
        """On the last reading."""
        return Verdict(self.state.verdict)

    def observe(self, y: np.ndarray) -> bool:
        """The first half of a step with a sensor, on an inner reading. False if it refutes the assumptions."""
        y = _rows(y, 1, self.state.Y)
        return bool(self._c.guard_observe(self.state, self._pointer(y)))

    def act(self, wanted: np.ndarray) -> tuple[int, np.ndarray]:
        """The second half."""
        self._wanted[:] = wanted
        return self._c.guard_act(self.state, *self._places[1:]), self._u.copy()

    @property
    def estimate(self) -> np.ndarray:
        """With a sensor, the set that holds the state: its centre, and then its generators' entries, as columns."""
        rows = self.memory["estimate"]
        return np.hstack([rows[:, :1], rows[:, layout.GENERATORS : layout.GENERATORS + self.state.terms]])

    @estimate.setter
    def estimate(self, columns: np.ndarray) -> None:
        rows, count = self.memory["estimate"], columns.shape[1] - 1
        assert count % self.state.SPAN == 0 and count // self.state.SPAN >= self.state.Q
        rows[:], self.state.terms = 0, count
        rows[:, 0], rows[:, layout.GENERATORS : layout.GENERATORS + count] = columns[:, 0], columns[:, 1:]

    @property
    def zonotope(self) -> np.ndarray:
        """The same for any other guard, whose parameters need not be these. Products with them go into a box."""
        if self.state.astray:
            low, high = self.memory["bounds"]
            return np.column_stack([(low + high) / 2, np.diag((high - low) / 2 * (1 + 1e-9))])
        centre, entries = np.split(self.estimate, [1], 1)
        own, products = np.split(entries.reshape(len(entries), -1, self.state.SPAN), [1], 2)
        return np.hstack([centre, own[..., 0], np.diag(np.abs(products).sum((1, 2)) * (1 + 1e-9))])

    def adopt(self, columns: np.ndarray, y: np.ndarray) -> bool:
        """Go on from another guard's `zonotope`, narrowed by y. False if that rules y out."""
        generators = np.pad(columns[:, 1:], ((0, 0), (self.state.Q, 0)))
        self.estimate = np.hstack([columns[:, :1], np.kron(generators, np.eye(1, self.state.SPAN))])
        y = _rows(y, 1, self.state.Y)
        return bool(self._c.guard_adopt(self.state, self._pointer(y)))

    def plan(self) -> bool:
        """Whether there is a plan from the estimate. One is looked for if none is kept."""
        return bool(self._c.guard_plan(self.state))

    def impose(self, u: np.ndarray) -> None:
        """The second half of a step whose action was chosen elsewhere. No plan outlasts that."""
        self.memory["applied"][:] = u
        self.state.expecting, self.state.proved, self.state.length, self.state.next = 1, 0, 0, 0

    def estimates(self, y: np.ndarray, u: np.ndarray, follows: np.ndarray, guarded: np.ndarray) -> np.ndarray:
        """Ends of the state, shape (rows, 2, n), at each inner reading before the first that is ruled out.

        The step into a row that is `guarded` is known to have stayed among the states that the model covers.
        """
        y, u = _rows(y, len(y), self.state.Y), _rows(u, len(y), self.state.M)
        bounds = np.empty((len(y), 2, self.state.N))
        follows, guarded = (np.ascontiguousarray(mask, bool).reshape(len(y)) for mask in (follows, guarded))
        assert not follows[:1].any()
        series = map(self._pointer, (y, u, follows, guarded))
        count = self._c.guard_estimate(self.state, *series, len(y), self._pointer(bounds))
        return bounds[:count]

    def stage(self, stage: int, y: np.ndarray) -> np.ndarray:
        """Take the estimate through one `Stage` at this inner reading, and return it."""
        assert 0 <= stage < Stage.TAKE + self.state.Y
        y = _rows(y, 1, self.state.Y)
        self._c.guard_stage(self.state, int(stage), self._pointer(y))
        return self.estimate

    def reduce(self) -> np.ndarray:
        """Make room in the estimate for a step. It returns the merges, as `checker_estimate.Motion` has them."""
        merges = np.zeros((1 + self.state.terms, 3))
        self.state.merges = self._pointer(merges)
        self.stage(Stage.REDUCE, np.zeros(self.state.Y))
        self.state.merges = self._pointer(None)
        return merges[1 : 1 + int(merges[0, 0])]

    def settle(self, steps: int) -> None:
        """Make the estimate what it is after so many steps at the equilibrium."""
        self._c.guard_settle(self.state, steps)

    def reachable(self, pair: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The affine forms of the next reading, from the inner pairs in pair ± half."""
        assert not self.state.Y, "with a sensor a step is taken from a zonotope, and not from a box"
        self.memory["pair"][:], self.memory["half"][:] = pair, half
        self._c.guard_advance(self.state)
        return self.memory["image"].copy()

    def first_state(self) -> np.ndarray:
        """This and the next two are those of `c/closed_loop.h`."""
        self._c.guard_first(self.state, self._pointer(x := np.empty(self.state.N)))
        return x

    def read(self, x: np.ndarray) -> np.ndarray:
        x, y = _rows(x, 1, self.state.N), np.empty(self.state.OWN)
        self._c.guard_read(self.state, self._pointer(x), self._pointer(y))
        return y

    def moved(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        x, u = _rows(x, 1, self.state.N).copy(), _rows(u, 1, self.state.M)
        self._c.guard_move(self.state, self._pointer(x), self._pointer(u))
        return x[0]

    def _take_settled(self) -> None:
        if self.state.Y:
            self.estimate = np.insert(self.data.sensing.settled, 0, 0, 1)

    def __getstate__(self) -> tuple[GuardData, dict[str, np.ndarray], list[int]]:
        """A copy must not keep this one's addresses."""
        return self.data, self.memory, [getattr(self.state, name) for name in COUNTERS]

    def __setstate__(self, saved: tuple[GuardData, dict[str, np.ndarray], list[int]]) -> None:
        data, memory, counters = saved
        Kernel.__init__(self, data)
        for name, array in memory.items():
            self.memory[name][:] = array
        for name, count in zip(COUNTERS, counters, strict=True):
            setattr(self.state, name, count)


@cache
def _count_of_fields() -> int:
    return len(library("guard").ffi.typeof("Self").fields)


def _rows(array: np.ndarray, count: int, size: int) -> np.ndarray:
    return np.ascontiguousarray(array, float).reshape(count, size)
