"""Re-checks a tube's plan. It shares no code with the search, only the tables: read it on its own.

A set is a matrix: its first column is the centre, and the others are generators. Rounding is left to the margin that
the tables hold in `push`.
"""

from typing import Any

import numpy as np

from neurosee.safety.guard.tables import Program, Tables
from neurosee.system.tracing import tape as op

_TURNS: dict[int, tuple[Any, Any]] = {  # where each function has the slope s
    op.INVERSE: (np.reciprocal, lambda s: np.sqrt(-1 / s)),
    op.EXP: (np.exp, np.log),
    op.LOG: (np.log, np.reciprocal),
    op.TANH: (np.tanh, lambda s: np.arctanh(np.sqrt(1 - s))),
    op.ATAN: (np.arctan, lambda s: np.sqrt(1 / s - 1)),
}
Form = tuple[np.ndarray, float]  # a row of a set, and an error beside it


@np.errstate(all="ignore")
def check_plan(tables: Tables, plan: np.ndarray) -> str | None:
    """None if the plant stays allowed and ends in the safe start, from the plan's first state; else the fault."""
    limits, dynamics = tables.limits, tables.dynamics
    n, m, q = len(limits.low), len(limits.action_low), dynamics.spans.shape[1]
    states = np.column_stack([plan[0, :n], np.zeros((n, q))])
    for number, row in enumerate(plan):
        if not _allowed(tables, states):
            return f"the set at step {number} may break a constraint"
        offsets = np.column_stack([_within_half_a_turn(states[:, 0] - row[:n], limits.period), states[:, 1:]])
        actions = row[n + m : -1, None] * tables.ways.gains[int(row[-1])] @ offsets
        actions[:, 0] += row[n : n + m]
        room = 1e-9 * (limits.action_high - limits.action_low) - _radius(actions)
        exists = not len(limits.actions) or (
            (limits.actions == actions[:, 0]).all(1).any() and not actions[:, 1:].any()
        )
        if not (
            exists
            and (actions[:, 0] - room <= limits.action_high).all()
            and (actions[:, 0] + room >= limits.action_low).all()
        ):
            return f"the action at step {number} may not exist"
        states = _step(tables, np.vstack([states, actions]))
    if not _allowed(tables, states):
        return "the last set may break a constraint"
    return None if _at_home(tables, states) else "the last set may lie outside the safe start"


def _radius(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows[..., 1:]).sum(-1)


def _within_half_a_turn(offset: np.ndarray, period: np.ndarray) -> np.ndarray:
    return np.where(period > 0, (offset + period / 2) % period - period / 2, offset)


def _upper(program: Program, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
    forms = _run(program, np.column_stack([centre, np.diag(half)]))
    return np.array([row[0] + _radius(row) + error for row, error in forms])


def _allowed(tables: Tables, states: np.ndarray) -> bool:
    limits, centre, half = tables.limits, states[:, 0], _radius(states) + tables.limits.noise
    within = (centre - half >= limits.low) & (centre + half <= limits.high)
    return bool((within | np.isfinite(limits.stop_low)).all() and (_upper(limits.constraint, centre, half) <= 0).all())


def _at_home(tables: Tables, states: np.ndarray) -> bool:
    home = tables.home
    if len(home.start.outputs):
        return bool((_upper(home.start, states[:, 0], _radius(states)) <= 0).all())
    terms = home.root.T @ np.column_stack(
        [_within_half_a_turn(states[:, 0] - home.centre, tables.limits.period), states[:, 1:]]
    )
    for part in (terms[home.group == group] for group in set(home.group.tolist())):
        lengths = np.linalg.norm(part, axis=0) + 1e-300
        by_lengths = lengths.sum() * np.linalg.norm(part / np.sqrt(lengths), 2) ** 2
        if not min(by_lengths, (np.abs(part).sum(1) ** 2).sum()) <= 1:
            return False
    return True


def _step(tables: Tables, pairs: np.ndarray) -> np.ndarray:
    limits, dynamics, (d, width) = tables.limits, tables.dynamics, pairs.shape
    n, q, centre, half = len(limits.low), dynamics.spans.shape[1], pairs[:, 0], _radius(pairs)
    box = np.column_stack([centre, np.diag(half), np.zeros((d, q))])
    parameters = np.column_stack([dynamics.parameters, np.zeros((len(dynamics.spans), d)), dynamics.spans])
    forms = _run(dynamics.model, np.vstack([box, parameters]))
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    for k, (row, error) in enumerate(_run(dynamics.offsets, box[:, :1] if dynamics.lipschitz else box)):
        (low if k < n else high)[k % n] = row[0] + (_radius(row) + error) * (-1 if k < n else 1)
    result = np.zeros((n, width + n))
    for i, (row, error) in enumerate(forms):
        seen, weights = dynamics.seen[i, :, : dynamics.counts[i]], dynamics.weights[i]
        distance, growth = np.linalg.norm((seen[:d].T - centre) * weights, axis=1), np.linalg.norm(weights * half)
        least, most = sorted([(seen[d] - distance).max(initial=low[i]), (seen[d + 1] + distance).min(initial=high[i])])
        form = (
            row + (least + most) / 2 * (np.arange(len(row)) == 0),
            error + (most - least) / 2 + growth + dynamics.push[i],
        )
        if np.isfinite(limits.stop_low[i]):
            stops = limits.stop_low[i], limits.stop_high[i]
            form = _by_chord(form, lambda x, stops=stops: np.clip(x, *stops), lambda slope, stops=stops: stops)
        result[i, 1:width] = np.where(half > 0, form[0][1 : 1 + d] / half, 0) @ pairs[:, 1:]
        result[i, 1 : 1 + q] += form[0][1 + d :]
        result[i, 0], result[i, width + i] = form[0][0], form[1] + limits.noise[i]
    middle = (limits.low + limits.high) / 2
    result[:, 0] = middle + _within_half_a_turn(result[:, 0] - middle, limits.period)
    return result


def _run(program: Program, inputs: np.ndarray) -> list[Form]:
    values, one = dict[int, Form](), np.eye(1, inputs.shape[1])[0]
    for (operation, out, *operands), number in zip(program.code.tolist(), program.numbers, strict=True):
        if operation in (op.INPUT, op.CONSTANT):
            values[out] = inputs[int(number)] if operation == op.INPUT else number * one, 0.0
        else:
            values[out] = _apply(operation, number, one, *(values.get(slot, (one, 0.0)) for slot in operands))
    return [values[slot] for slot in program.outputs.tolist()]


def _apply(operation: int, number: float, one: np.ndarray, first: Form, second: Form, third: Form) -> Form:
    (a, error_a), (b, error_b) = first, second
    reach, apart = float(_radius(a)) + error_a, float(_radius(a - b)) + error_a + error_b
    match operation:
        case op.ADD | op.SUBTRACT:
            return a + b if operation == op.ADD else a - b, error_a + error_b
        case op.SCALE:
            return number * a, abs(number) * error_a
        case op.MULTIPLY:
            error = abs(b[0]) * error_a + abs(a[0]) * error_b + reach * (_radius(b) + error_b)
            return b[0] * a + a[0] * b - a[0] * b[0] * one, error
        case op.SQUARE:
            return _by_chord(first, np.square, lambda slope: [slope / 2])
        case op.MAXIMUM if abs(a[0] - b[0]) >= apart:
            return first if a[0] > b[0] else second
        case op.MAXIMUM:
            share = (1 + (a[0] - b[0]) / apart) / 2
            lift = share * (1 - share) * apart
            return share * a + (1 - share) * b + lift * one, share * error_a + (1 - share) * error_b + lift
        case op.SELECT if _radius(third[0]) + third[1] < 0.25:
            return first if third[0][0] > 0.5 else second
        case op.SELECT:
            return (a + b) / 2, (error_a + error_b + abs(a[0] - b[0]) + apart) / 2
        case op.STEP | op.FLOOR:
            ends = a[0] + np.array([-reach, reach])
            low, high = np.floor(ends) if operation == op.FLOOR else np.array([ends[0] > 0, not ends[1] <= 0], float)
            return (low + high) / 2 * one, (high - low) / 2
        case op.SIN | op.COS:  # by Taylor: cos d is in [1 - d²/2, 1], and sin d within |d|³/6 of d
            value, slope = (np.sin(a[0]), np.cos(a[0])) if operation == op.SIN else (np.cos(a[0]), -np.sin(a[0]))
            error = abs(value) * reach**2 / 4 + abs(slope) * reach**3 / 6
            line = slope * a + (value * (1 - reach**2 / 4) - slope * a[0]) * one
            return (line, error + abs(slope) * error_a) if error < 1 else (0 * one, 1.0)
        case op.POWER:
            return _by_chord(first, lambda x: x**number, lambda slope: [(slope / number) ** (1 / (number - 1))], 0)
    function, turn = _TURNS[operation]
    if operation == op.INVERSE and abs(a[0]) <= reach:
        return 0 * one, np.inf
    return _by_chord(first, function, lambda slope: [turn(slope), -turn(slope)])


def _by_chord(form: Form, function: Any, turns: Any, least: float = -np.inf) -> Form:
    """A function is furthest from its chord at its `turns`: its kinks, or where it is parallel to the chord."""
    (row, error), reach = form, _radius(form[0]) + form[1]
    low, high = np.maximum(row[0] - reach, least), row[0] + reach
    slope = (function(high) - function(low)) / (high - low) if high > low else 0.0
    points = np.array([low, high, *(turn for turn in turns(np.float64(slope)) if low < turn < high)])
    gaps = function(points) - slope * points
    line = slope * row + (gaps.max() + gaps.min()) / 2 * (np.arange(len(row)) == 0)
    return line, abs(slope) * error + np.ptp(gaps) / 2
