"""The traces of a problem's functions, as a run keeps them, and how those of another problem differ from them.

Values at a few points miss a small obstacle. A trace holds every number that its function does.
"""

from enum import Enum, auto

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.sets.operations import JUMPS, MAXIMUM, NAMES, SUBTRACT, TABLES
from neurosee.sets.tape import Tape
from neurosee.system.constrained import TRIAL_ROWS
from neurosee.system.function import Function
from neurosee.system.problem import Problem

_POINTS, _CLIMBS, _FOLLOWERS, _MOST_SWITCHES = 20_000, 30, 24, 128


class Likeness(Enum):
    SAME = auto()
    REWRITTEN = auto()  # the traces differ, but no point was found at which the values do
    CHANGED = auto()


def functions_of(problem: Problem) -> dict[str, Function]:
    """By the problem's argument, and then their part of it."""
    names = [name for name in ("constraint", "safe_start", "backup") if getattr(problem, name)]
    found = {name: problem.function(name) for name in names}
    found |= {f"prior.{name}": function for name, function in problem.prior._written().items()}
    if problem.residual_of is not None and problem.residual_of is not problem.prior:
        found |= {f"lipschitz.{name}": function for name, function in problem.residual_of._written().items()}
    if problem.sensor is not None:
        found["sensor"] = problem.readout.function
    if len(problem.named.constraint_values):
        found["constraint.open"] = problem.open_constraint
    if problem.pair_function is not None:
        found["pair_constraint"] = Function.of(problem.pair_function, *problem.probe(TRIAL_ROWS))
    return found


def saved_traces(problem: Problem) -> Arrays:
    """Operations are kept by their names, since their numbers may change."""
    arrays = {"operations": np.array(NAMES)}
    for name, function in functions_of(problem).items():
        if not function.untraced:
            tape = function.tape
            arrays |= prefixed(name, {"code": tape.code, "numbers": tape.numbers, "outputs": tape.outputs})
            arrays |= prefixed(name, {f"table{place}": table for place, table in enumerate(tape.tables)})
    return arrays


def compared(problem: Problem, arrays: Arrays) -> dict[str, Likeness]:
    """Each function against its saved trace, or against the lack of one."""
    found = {}
    for name, function in functions_of(problem).items():
        saved = section(name, arrays)
        if function.untraced or not saved:
            found[name] = Likeness.SAME if function.untraced and not saved else Likeness.REWRITTEN
        else:
            found[name] = likeness(_restored(saved, arrays["operations"].tolist()), function)
    return found


def _restored(saved: Arrays, names: list[str]) -> Tape:
    code = saved["code"].copy()
    if code.min(initial=0) < 0 or max(code[:, 2:].max(initial=0), saved["outputs"].max(initial=0)) > code[:, 1].max(
        initial=0
    ):
        raise KeyError("a valid trace")
    code[:, 0] = [NAMES.index(names[operation]) for operation in code[:, 0]]
    places = saved["numbers"][np.isin(code[:, 0], TABLES)]
    tables = tuple(saved[f"table{place}"] for place in range(len(set(places))))
    if set(places) != set(range(len(tables))) or any(t.ndim != 2 or len(t) != 2 or not t.size for t in tables):
        raise KeyError("a valid table")
    return Tape(code, saved["numbers"], np.zeros(len(code), bool), saved["outputs"].astype(np.uint16), tables=tables)


def likeness(then: Tape, function: Function) -> Likeness:
    """A number may differ by another machine's rounding, even in single precision."""
    now = function.tape
    if np.array_equal(now.code, then.code) and np.array_equal(now.outputs, then.outputs):
        ours, theirs = (np.concatenate([tape.numbers, *map(np.ravel, tape.tables)]) for tape in (now, then))
        if len(ours) == len(theirs) and np.allclose(ours, theirs, 1e-13, 0, equal_nan=True):
            return Likeness.SAME
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, 1e-6, 1e-12, equal_nan=True):
            return Likeness.CHANGED
    if len(now.outputs) != len(then.outputs) or then.inputs > function.probe.shape[1]:
        return Likeness.CHANGED
    (low, high), rng = (function.probe.min(0), function.probe.max(0)), np.random.default_rng(0)
    z = rng.uniform(low, high, (_POINTS, len(low)))
    z = np.vstack([z, *(_extremes(_switches(tape), z, rng) for tape in (now, then))])
    with np.errstate(all="ignore"):
        values, before = now(z), then(z)
        spread = np.ptp(np.nan_to_num(before, posinf=0, neginf=0), axis=0)
        alike = np.isclose(values, before, 1e-9, 2e-6 * spread, equal_nan=True).all()
    return Likeness.REWRITTEN if alike else Likeness.CHANGED


def _switches(tape: Tape) -> Tape:
    """A tape of what each kink and jump switches on."""
    code, numbers, outputs = [], [], list[int]()
    for (operation, out, a, b, c), number in zip(tape.code.tolist(), tape.numbers.tolist(), strict=True):
        if operation in (MAXIMUM, *JUMPS) and len(outputs) < _MOST_SWITCHES:
            outputs.append(slot := tape.slots + len(outputs))
            code.append([SUBTRACT, slot, a, b, a] if operation == MAXIMUM else [MAXIMUM, slot, a, a, a])
            numbers.append(0.0)
        code.append([operation, out, a, b, c])
        numbers.append(number)
    defined, slots = np.zeros(len(code), bool), np.array(outputs, np.uint16)
    return Tape(np.array(code), np.array(numbers), defined, slots, tables=tape.tables)


def _extremes(tape: Tape, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points near where each output is largest and least, among `z` and by climbing from there."""
    low, high = z.min(0), z.max(0)
    for climb in range(_CLIMBS):
        values = np.nan_to_num(tape(z))
        leaders = z[np.concatenate([values.argmax(0), values.argmin(0)])]
        if not len(leaders):
            break
        moved = np.repeat(leaders, _FOLLOWERS, 0)
        moved += 0.05 * 0.7**climb * (high - low) * rng.standard_normal(moved.shape)
        z = np.vstack([leaders, np.clip(moved, low, high)])
    return z
