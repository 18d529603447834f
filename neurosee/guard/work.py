"""Bounds on the instructions that each piece of a guard's work takes on a Cortex-M7, at -O2 and with newlib.

Each is the count of its loops' turns, which the sizes fix, times a bound on the instructions in one turn. Those of the
operations were measured on an emulator, and the others estimated with a margin. The tests hold the count to the board's
timer at every step of every tube. `c/work.h` spends them.

A cost is an array: a fixed part, and a part for each generator.
"""

from functools import cached_property

import numpy as np

from neurosee.proof.between import PIECES
from neurosee.proof.guard_data import GuardData, Polynomial
from neurosee.sets import operations as op
from neurosee.sets.tape import Tape

_TRIES, _RETREATS, _ROUNDS, _CLEARING_TURNS, _REDUCTION_PASSES = 9, 2, 3, 3, 10  # as in the C
_BACKOFFS, _ADVANCES = 5, 3
_SINE = 170  # of an angle within 8e5
_LIBM = {op.EXP: 110, op.LOG: 110, op.TANH: 160, op.ATAN: 110, op.POWER: 260, op.RAISE: 260, op.SIN: 3000, op.COS: 3000}
_ON_FORMS = {  # each operation on affine forms
    op.INPUT: (60, 4.5),
    op.CONSTANT: (80, 4.3),
    op.ADD: (50, 6),
    op.SUBTRACT: (50, 6),
    op.MULTIPLY: (62, 7),
    op.MAXIMUM: (125, 15),
    op.RAISE: (2400, 9),
    op.SELECT: (125, 15),
    op.SCALE: (45, 4.6),
}
_OF_ONE = {op.SQUARE: 85, op.INVERSE: 250, op.POWER: 1000, op.EXP: 620, op.LOG: 520, op.TANH: 900, op.ATAN: 560}
_OF_ONE |= {op.SIN: 460, op.COS: 460, op.STEP: 160, op.SIGN_BIT: 160, op.FLOOR: 160}
_OF_ONE |= dict.fromkeys(op.TABLES, 260)
_TABLE_POINT = 45
_ON_FORMS |= {operation: (fixed, 5.8) for operation, fixed in _OF_ONE.items()}
_WEIGHT = 3.3  # for one of π's, within a block
_LEAF, _BRANCH, _BELOW = 52, 30, 11  # a polynomial's node; more if it has children; and for each variable of theirs
_EXTENT = 85  # one end of a path's box
_RADIUS = 8, 4.4  # what a tight one adds


def _cost(fixed: float = 0, each: float = 0) -> np.ndarray:
    return np.array([fixed, each], float)


def _at(cost: np.ndarray, count: float) -> np.ndarray:
    """For so many generators, and their padding."""
    return _cost(cost @ [1, count + -count % 4])


def _with_more(cost: np.ndarray, count: float) -> np.ndarray:
    """For so many generators more than are counted."""
    return cost + _cost(cost[1] * (count + 3))


def _on_forms(program: Tape) -> np.ndarray:
    total = _cost(40 + sum(6 * _lookup(size) + _TABLE_POINT * size for size in _table_sizes(program)))
    for operation, count in zip(*np.unique(program.code[:, 0], return_counts=True), strict=True):
        total += count * _cost(*_ON_FORMS[operation])
    return total + sum(program.tight) * _cost(*_RADIUS)


def _table_sizes(program: Tape) -> list[int]:
    """For each row that looks one up. A set may span all its points."""
    return [program.tables[int(number)].shape[1] for number in program.numbers[np.isin(program.code[:, 0], op.TABLES)]]


def _lookup(size: int) -> int:
    return 80 + 22 * size.bit_length()


def _at_a_point(program: Tape) -> np.ndarray:
    operations, counts = np.unique(program.code[:, 0], return_counts=True)
    own = sum(count * (40 + _LIBM.get(each, 0)) for each, count in zip(operations, counts, strict=True))
    return _cost(20 + own + sum(map(_lookup, _table_sizes(program))))


_CLEAR, _COPY, _SIZE, _PASS, _DOT = _cost(45, 3.5), _cost(45, 4.5), _cost(25, 4.4), _cost(10, 3.9), _cost(10, 6)


def _added(rows: int) -> np.ndarray:
    """`add_rows`, with no weight that is zero."""
    return _cost(70 + 18 * rows, 3.6) + rows * _PASS


def _mixed(rows: int) -> np.ndarray:
    return _cost(70 + 18 * rows, 2.6) + rows * _PASS


def polynomial_costs(polynomial: Polynomial) -> np.ndarray:
    """Of all the nodes on each box."""
    below = polynomial.nodes[:, 4] - polynomial.nodes[:, 3]
    totals = np.append(0, np.cumsum(_LEAF + (below > 0) * _BRANCH + _BELOW * below))[polynomial.firsts]
    return np.diff(totals[:: (len(totals) - 1) // len(polynomial.middles)]) if len(below) else np.empty(0, int)


class Work:
    """`size` is the guard's `layout.sizes`.

    Attributes:
        table: A cost for each piece, in the order of `c/work.h`.
    """

    def __init__(self, data: GuardData, size: dict[str, int]) -> None:
        self._data, self._size = data, size
        self._n, self._m, self._d, self._q, self._r, self._y = (size[name] for name in "NMDQRY")
        self._sides = 1 + bool(data.limits.period.any())  # of a wrap-around
        self._each_cell, self._start = _cost(40, 25 + 30 * self._n), self._bound(data.terminal.start)
        paid = [self._entry, self._tube_step, self._reduction(size["SET"]), self._policy, self._inclusion]
        paid += [self._clearance, self._candidate, self._choosing, self._screening, self._path_piece]
        paid += [self._control, self._local_bow, self._each_cell]
        refunded = [_PASS, _cost(0, _WEIGHT), (self._sides - 1) * self._one_side]
        refunded += [self._merging(self._n), self._merging(size["SET"]), _cost(0, 1)]
        self.table = np.array([*paid, *refunded, self._start, *self._parts])

    @cached_property
    def set_aside(self) -> float:
        """What a step or a reset takes beside the pieces that it pays for. That includes giving up its search."""
        size, n, m = self._size, self._n, self._m
        fallback = (
            self._policy
            + self._choice_of_equilibrium
            + self._toward_equilibrium
            + self._centre_inside
            + self._nearest_action
        )
        fallback += _cost(300 + 40 * n * m) + (self._cell if size["CELLS"] else 0)
        total = _cost(1500 + 350 * (n + self._y) + 250 * m + 12 * size["SCENERY"]) + 2 * fallback
        total += (size["SCENERY"] > 0) * (
            2 * self._toward_equilibrium + 3 * self._placing + fallback + _cost(2000 + 400 * n)
        )
        total += 6 * self._nearest_action + self._screening + self._smoothing
        predicting = 3 * (self._advance + self._allowing + self._cell) + _cost(400 * n) + 2 * fallback
        return float((total + (self._observing + self._doubting if self._y else predicting))[0])

    @cached_property
    def least(self) -> float:
        """The budget in which a reset finds the terminal set, and a step proves one step that stays in it."""
        size, count = self._size, self._size["TERMS"] if self._y else self._q + self._n + self._r
        if size["CELLS"]:
            return self.set_aside + float((self._entry + self._by_cells(3**self._n))[0])
        checks = 5 * sum(_at(part, 0) for part in self._parts) + self._clearance
        arrival = _at(self._tube_step + self._inclusion + self._start, count + self._n + self._r + self._y)
        return self.set_aside + float((2 * self._entry + self._candidate + checks + arrival)[0])

    @cached_property
    def worst(self) -> float:
        """With no budget: every search fails, each tube at its last step, and every obstacle is near."""
        size, m, full = self._size, self._m, self._size["CAPACITY"]
        tried = size["CHOICES"] or 1 + _ROUNDS * (2 + m * (_TRIES + _RETREATS + (m > 1)))
        tried += 2 + 3 + 5  # from the prediction for a doubted reading, and for its rival
        looks = bool(size["FORESIGHT"]) * (2 + _BACKOFFS * (1 + (m > 1)) + m * _ADVANCES)
        tried += looks * (1 + size["FORESIGHT"] if size["CELLS"] else 2)
        if size["CELLS"]:
            cells = self._by_cells(self._data.cells.shape.prod(dtype=float)) + self._in_pieces(0)
            one = self._entry + cells + self._local_bow + self._choosing + self._screening
            return self.set_aside + tried * float(one[0])
        scenes = 1 + (size["SCENERY"] > 0)
        checks = scenes * sum((_at(part, 0) * 3 + 2 * _at(part, full) for part in self._parts), _cost())
        clearing = size["MOVABLE"] * _CLEARING_TURNS * (1 + np.count_nonzero(self._data.terminal.family.stride))
        step = _at(
            self._tube_step + self._inclusion + 2 * self._start + bool(self._y) * self._reduction(size["SET"]), full
        )
        step += bool(self._y) * size["BETWEEN"] * _at(self._control, full)
        step += self._policy + (2 + clearing) * (checks + self._clearance) + self._in_pieces(full + 4) + self._local_bow
        proof = size["PATHS"] * (self._entry + (1 + size["HORIZON"]) * step) + self._candidate + self._choosing + step
        proof += self._screening
        searches = (size["CANDIDATES"] + 3) * (1 if scenes == 1 else 4)
        return self.set_aside + (searches + tried) * float(proof[0])

    def typical(self, steps: int) -> float:
        """A step of a tube that has come so far, without π: it tells which of two guards is the cheaper."""
        return float(_at(self._tube_step, steps * (self._n + self._r + self._y) * self._size["SPAN"])[0])

    def _by_cells(self, cells: float) -> np.ndarray:
        """A pair's proof, if each of its boxes touches so many cells and the path's whole box keeps the constraint."""
        each_box, constraint = _at(self._each_cell, cells), sum((_at(part, 0) for part in self._parts), _cost())
        return each_box + self._sides * constraint + self._size["UNTRACED"] * PIECES * (self._path_piece + each_box)

    def _in_pieces(self, count: int) -> np.ndarray:
        """The constraint along one path, where no whole box will do."""
        each = (self._path_piece + self._sides * (_at(part, 0) + _at(part, count)) for part in self._parts)
        return bool(self._size["BETWEEN"]) * PIECES * sum(each, _cost())

    @cached_property
    def _path(self) -> np.ndarray:
        """A step's path within the limits, and its whole box."""
        between = self._size["BETWEEN"]
        bounding = _cost(60 + 20 * between + self._n * (150 + 2 * _EXTENT + 22 * between) + self._wrapping)
        bounding += _cost(40 * self._n + bool(self._y) * between * (70 + 18 * between))
        return bool(between) * (bounding + bool(self._size["PARTS"]) * self._box_of_path)

    @cached_property
    def _control(self) -> np.ndarray:
        """One state's, in `bound_controls`."""
        columns, n = self._size["COLUMNS"], self._n
        own = _cost(100 + 14 * columns + self._size["BETWEEN"] * (50 + 9 * (columns + self._d + self._q)))
        return own + _cost(40 + 14 * self._d + 9 * n * self._m) + _mixed(n) + _added(self._m) + _SIZE

    @cached_property
    def _local_bow(self) -> np.ndarray:
        size, between = self._size, self._size["BETWEEN"]
        inputs = size["RATE_INPUTS"] * (_at(_CLEAR, size["COLUMNS"]) + _cost(60)) + _cost(between * 2 * _EXTENT)
        bows = _cost(60 + between * (60 + 2 * _EXTENT + 45 * between))
        rates = _at(_on_forms(self._data.limits.rates), size["RATE_INPUTS"])
        return bool(size["RATES_COUNT"]) * (inputs + rates + bows)

    @property
    def _box_of_path(self) -> np.ndarray:
        return _cost(60 + self._n * (110 + 2 * _EXTENT))

    @cached_property
    def _path_piece(self) -> np.ndarray:
        return self._box_of_path + _cost(200 + 150 * self._n)

    @cached_property
    def _advance(self) -> np.ndarray:
        limits, columns = self._data.limits, self._size["COLUMNS"]
        saturating = np.isfinite([limits.stop_low, limits.stop_high]).any(0).sum() * (150 + 6 * columns)
        ending = self._n * (_at(_SIZE, columns) + _cost(50 + (self._sides - 1) * (70 + 18 * columns)))
        displacement = bool(self._size["BETWEEN"]) * self._n * (45 + bool(self._y) * 12 * (self._d + self._q))
        return self._sides * self._one_side + ending + _cost(self._wrapping + 10 * self._n + saturating + displacement)

    @cached_property
    def _one_side(self) -> np.ndarray:
        """`next_state`."""
        size, programs, n, d, q = self._size, self._data.programs, self._n, self._d, self._q
        columns, channels, products = size["COLUMNS"], size["R"] - size["U"], size["SPAN"] > 1
        total = _at(_on_forms(programs["MODEL"]), columns - 4 if products else d + q + size["U"])
        if products:
            keeping = _cost(60 + q * (30 + 30 * (d + q))) + _at(_SIZE, columns)
            total += _cost(25 * size["MODEL_LENGTH"]) + (programs["MODEL"].code[:, 0] == op.MULTIPLY).sum() * keeping
        total += (self._sides - 1) * _cost(self._wrapping)  # to the other side
        total += (d + size["P"] + size["U"]) * _at(_CLEAR, columns) + _cost(100 + 55 * d + size["P"] * 10 * q)
        total += bool(self._y) * d * (_cost(40 + 14 * self._m + 6 * q) + _at(_SIZE, d + q))
        total += n * (_at(_CLEAR + _COPY, columns) + _cost(45))
        total += _at(_on_forms(programs["OFFSETS"]), d + q * bool(self._y))
        shells = size["SHELLS"] * (35 + 8 * d) + bool(size["SHELLS"]) * 30 * d
        total += channels * (_at(_CLEAR, columns) + _cost(40 + shells + n * (20 + 8 * columns))) + self._polynomials
        return total + _cost(size["LIPSCHITZ"] * (30 * d + n * (600 + 12 * d + size["PER_LEAF"] * (60 + 14 * d))))

    @cached_property
    def _polynomials(self) -> np.ndarray:
        """On the box where they cost most."""
        size, polynomial, d, q = self._size, self._data.dynamics.polynomial, self._d, self._q
        if not size["BOXES"]:
            return _cost()
        variables = d + q + size["U"]
        lines = 60 + 20 * d * size["BOXES"] + 45 * variables + 40 * (polynomial.highest_powers(variables) + 1).sum()
        adding = 30 + 10 * variables + bool(self._y) * d * (20 + 9 * (d + q))
        each = 150 + (5 + 3 * size["DEPTHS"]) * (4 + variables) + adding
        each += (size["SPAN"] > 1) * q * (adding + 40 + 5 * (d + q))
        return _cost(lines + (self._n + size["R"] - size["U"]) * each + polynomial_costs(polynomial).max())

    @property
    def _wrapping(self) -> float:
        return 40 + 35 * self._n + 20 * int(np.count_nonzero(self._data.limits.period))

    @cached_property
    def _sensing(self) -> np.ndarray:
        n, columns, sides = self._n, self._size["COLUMNS"], self._sides
        once = (
            n * _at(_CLEAR, n + 4)
            + _at(_on_forms(self._data.sensing.sensor), n)
            + self._y * _at(_CLEAR + _COPY, columns)
        )
        return sides * once + _cost(
            sides * self._wrapping + 10 * n + self._y * (15 + (sides - 1) * (70 + 18 * columns))
        )

    @cached_property
    def _through_model(self) -> np.ndarray:
        n, m, d, q, span = self._n, self._m, self._d, self._q, self._size["SPAN"]
        by_sides = _cost(40 + 14 * d + 9 * n * m) + _mixed(n) + _added(m)
        products = (span > 1) * q * (_cost(40 + 20 * q + 8 * d, 12 / span) + by_sides + _SIZE)
        errors = _with_more(_COPY + _SIZE + _CLEAR, (n + self._r + self._y) * span) + _cost(90 + 10 * (q + self._r))
        each = _COPY + _added(m) + _SIZE + by_sides + products + errors + _cost(10 * m)
        return self._advance + _cost(d * (15 + 10 * q)) + m * _SIZE + n * each

    @cached_property
    def _tube_step(self) -> np.ndarray:
        """From one set to the next with its action, but for the constraint, π and the inclusion."""
        n, m, y, r = self._n, self._m, self._y, self._r
        if y:
            observer = n * (_CLEAR + _added(n) + _added(m) + _COPY + _added(y) + _cost(20))
            readings = y * (_mixed(n) + _added(n) + _SIZE + _cost(50 + 25 * n))
            moving = m * (_mixed(n) + _cost(15 + 10 * n)) + self._through_model + self._sensing + observer + readings
        else:
            each = _cost(160 + 14 * self._d + m * (15 + 9 * n) + 8 * self._q + 16 * (n + r), 5.5) + _mixed(n)
            moving = self._advance + n * each
        steering = (
            self._toward_equilibrium
            + self._nearest_action
            + m * (_mixed(n) + _SIZE + _cost(90))
            + _cost(60 + 6 * self._d)
            + self._steadying
        )
        total = (
            moving
            + steering
            + 2 * self._allowing
            + self._path
            + self._choice_of_equilibrium
            + self._centre_inside
            + _cost(200 + 45 * n)
        )
        return _with_more(total, (n + r + y) * self._size["SPAN"])

    @cached_property
    def _allowing(self) -> np.ndarray:
        """The limits, and all about the constraint but its parts' bounds."""
        sifted = self._size["SCENERY"] > 0 or self._size["PARTS"] > 1
        return _cost(100 + 25 * self._n + self._wrapping + sifted * (200 + 260 * self._n))

    @cached_property
    def _entry(self) -> np.ndarray:
        n, size = self._n, self._size
        if size["CELLS"]:
            path = self._path + bool(size["BETWEEN"]) * _cost(100 + 50 * n)
            return self._advance + self._cell + path + self._steadying + _cost(300 + 190 * n + 40 * self._m)
        first = (
            self._boxing(size["TERMS"]) + n * _at(_COPY + _CLEAR, size["TERMS"])
            if self._y
            else _cost(n * (15 + 12 * (self._q + 3)))
        )
        return first + self._allowing + _cost(500 + 80 * n + 40 * self._m + 8 * self._y)

    @cached_property
    def _policy(self) -> np.ndarray:
        widths = self._data.policies.sizes.astype(float)
        columns = widths[1:]
        each_row = 16 + _WEIGHT * columns + 0.9 * columns.clip(0, 24) + 7 * (columns % 8)
        layers = (widths[:-1] * each_row + 8 * columns + 150).sum()
        angles = np.count_nonzero(self._data.limits.period)
        linear = (self._n + angles + 1) * (15 + 12 * widths[-1:].sum()) + 12 * self._size["CHOICES"] + 30 * self._m
        return _cost(len(widths) and 100 + 35 * self._n + 2 * angles * _SINE + layers + linear)

    @cached_property
    def _nearest_action(self) -> np.ndarray:
        return _cost(30 + 35 * self._m + self._size["CHOICES"] * (25 + 28 * self._m))

    @cached_property
    def _choosing(self) -> np.ndarray:
        return _cost(150 + self._size["CHOICES"] * (35 + 14 * self._m))

    @cached_property
    def _screening(self) -> np.ndarray:
        """What the search does between two tubes, or to begin a round."""
        margins, noted = 2 * self._n + 1, self._size["NOTED"]
        refusal = 40 + margins * 30 + 14 * noted * margins
        return _cost(500 + self._m * (200 + refusal) + 20 * noted * margins) + self._steadying

    @cached_property
    def _steadying(self) -> np.ndarray:
        """`steady`, and the nearest action to that."""
        return bool(self._size["FORESIGHT"]) * (_cost(40 + self._m * (20 + 32 * self._n)) + self._nearest_action)

    @cached_property
    def _smoothing(self) -> np.ndarray:
        """All of `smooth.h` that is not paid for: each try that the budget refuses, and what comes before and after."""
        m, looks = self._m, bool(self._size["FORESIGHT"])
        tries = looks * (3 + (m > 1) + m * _ADVANCES)
        inward = looks * (m > 1) * (self._toward_equilibrium + self._steadying + _cost(100 + 120 * m))
        return self._steadying + inward + _cost(tries * (250 + 12 * self._d + 40 * m) + 100 + 12 * self._d + 250 * m)

    @cached_property
    def _candidate(self) -> np.ndarray:
        braking = self._choice_of_equilibrium + self._toward_equilibrium + self._centre_inside + 2 * self._allowing
        return (
            self._policy
            + braking
            + self._nearest_action
            + 2 * self._placing
            + _cost(400 + (200 + 8 * self._y) * self._n + 60 * (self._m + self._y))
        )

    @cached_property
    def _placing(self) -> np.ndarray:
        program = self._data.terminal.family.program
        return _at_a_point(program) + _cost(8 * len(program.outputs) + 45 * self._n * bool(len(program.outputs)))

    @cached_property
    def _clearance(self) -> np.ndarray:
        return self._placing + self._allowing + _cost(100 + 30 * self._n)

    @cached_property
    def _choice_of_equilibrium(self) -> np.ndarray:
        n = self._n
        own = 2 * self._placing + _cost(100 + n * (170 + 8 * n) + self._size["MOVABLE"] * _CLEARING_TURNS * 170 * n)
        return own * bool(self._size["FAMILY_MAP_COUNT"])

    @cached_property
    def _toward_equilibrium(self) -> np.ndarray:
        return _at_a_point(self._data.terminal.backup) + _cost(80 + 70 * self._n + self._m * (30 + 9 * self._n))

    @property
    def _along(self) -> float:
        return 30 + self._size["SET"] * (26 + 8 * self._size["SHIFTED"])

    @cached_property
    def _centre_inside(self) -> np.ndarray:
        size = self._size
        if size["START_COUNT"]:
            return _at(_on_forms(self._data.terminal.start), 0) + _cost(60 + 40 * self._n)
        return _cost(
            60 + 45 * self._n + (size["SET"] + size["SLABS"]) * (self._along + 15) + 12 * size["SET"] * size["GROUPS"]
        )

    @cached_property
    def _inclusion(self) -> np.ndarray:
        size = self._size
        rows, groups, mixed = size["SET"], size["GROUPS"], _mixed(size["SET"]) + _SIZE
        sizes = np.bincount(self._data.terminal.group).astype(float)
        directions = groups * (mixed + _cost(80 + rows * (25 + 9 * rows))) + (rows + size["SLABS"]) * (
            mixed + _cost(40)
        )
        matrices = (sizes * (sizes + 1) / 2).sum() * _cost(90, 13) + _cost(8 * (sizes**3).sum() + 15 * (sizes**2).sum())
        shifting = size["SHIFTED"] * rows * (30 + 25 * self._q)
        scales = groups * (_cost(200 + 12 * rows, 25) + _SIZE) + rows * _cost(15, 8)
        return directions + matrices + scales + _cost(100 + (2 * rows + size["SLABS"]) * self._along + shifting)

    def _bound(self, program: Tape) -> np.ndarray:
        """On one side of a wrap-around."""
        scenery = np.count_nonzero((program.code[:, 0] == op.INPUT) & (program.numbers >= self._n))
        own = _cost(
            200 + self._wrapping + 60 * self._n + 25 * len(program.outputs) + 30 * len(program.code) * bool(scenery)
        )
        return _on_forms(program) + own + scenery * _cost(60)

    @cached_property
    def _parts(self) -> list[np.ndarray]:
        return [self._bound(part) for part in self._data.limits.constraint]

    def _merging(self, rows: int) -> np.ndarray:
        """One pass of a reduction."""
        window, height = 2 * (self._n + self._r + self._y), rows * self._size["SPAN"]
        return _cost(40, (70 + window * (32 + 7 * height) + 16 * height) / self._size["SPAN"])

    def _reduction(self, rows: int) -> np.ndarray:
        own = _cost(300 + rows * (200 + self._size["SPAN"] * (25 + 8 * rows)), 52 * rows + 20)
        return own + _REDUCTION_PASSES * self._merging(rows)

    @cached_property
    def _cell(self) -> np.ndarray:
        return _cost(80 + 60 * self._n + 8 * self._m)

    def _boxing(self, terms: int) -> np.ndarray:
        return self._n * (_at(_SIZE, terms) + _cost(60))

    def _foreseeing(self, terms: int) -> np.ndarray:
        """The step of an estimate that grows to so many entries, but for its reductions."""
        widening = 2 * self._boxing(terms) + self._n * (_at(_CLEAR, terms) + _cost(150 + 60 * self._n))
        return _at(self._through_model + self._m * _CLEAR, terms) + 2 * widening

    def _taking(self, terms: int) -> np.ndarray:
        """One reading into such an estimate."""
        n = self._n
        gain = 4 * (n + 1) * _DOT + 3 * _cost(60, 22) + 3 * n * _cost(30, 12) + _COPY
        narrowing = _at(_mixed(n) + _SIZE + gain + n * _cost(110, 19), terms)
        return self._boxing(terms) + self._sensing + narrowing + _cost(300 + 15 * n)

    @cached_property
    def _few_terms(self) -> int:
        """The most entries of an estimate that begins as a box, after a step and its readings."""
        return self._size["SPAN"] * (self._q + 4 * self._n + self._r + self._y)

    @cached_property
    def _restarting(self) -> np.ndarray:
        n, few, indirect = self._n, self._few_terms, np.count_nonzero(self._data.sensing.state < 0)
        return n * (_at(_CLEAR, few) + _cost(self._y * 60 + 80)) + indirect * self._taking(few)

    @cached_property
    def _observing(self) -> np.ndarray:
        """The estimate's step, or its beginning."""
        n, y, terms = self._n, self._y, self._size["TERMS"]
        tracking = (
            self._placing * 2
            + _at_a_point(self._data.sensing.sensor)
            + _cost(n * (300 + 8 * (self._d + 2 * y)) + 80 * y)
        )
        stepping = _at(2 * self._reduction(n), terms) + self._foreseeing(terms) + y * self._taking(terms)
        limits = self._data.limits
        strays = (limits.possible_low < limits.covered_low).any() or (limits.possible_high > limits.covered_high).any()
        returning = strays * (self._restarting + self._boxing(terms) + _cost(n * (y * 60 + 160)))
        ending = 2 * tracking + 6 * self._boxing(terms) + _cost(n * (y * 60 + 90) + 30 * y + 40)
        return stepping + self._restarting + returning + ending

    @cached_property
    def _doubting(self) -> np.ndarray:
        """What a reading that it rules out adds: three steps from boxes, and the commands and signals once more."""
        size, few, terms = self._size, self._few_terms, self._size["TERMS"]
        from_a_box = self._foreseeing(few) + self._y * self._taking(few) + self._restarting + self._boxing(few)
        others = self._y - size["OWN"] + size["SIGNALS"]
        parking = 3 * self._n * _at(_COPY, terms + 4) + self._boxing(terms)
        return 3 * from_a_box + others * self._taking(terms) + parking + _cost(400 + 100 * self._n + 160 * self._y)
