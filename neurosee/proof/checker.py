"""Re-checks a tube's plan. It shares no code with the search, only the guard's data: read it on its own.

A set is a matrix: its first column is the centre, and the others are generators. Rounding is left to the margin that
the data hold in `lumped`.
"""

from itertools import product
from typing import Any

import numpy as np

from neurosee.proof.guard_data import GuardData, Witnesses
from neurosee.sets import operations as op
from neurosee.sets.tape import Tape

_TURNS: dict[int, tuple[Any, Any]] = {  # where each function has the slope s
    op.INVERSE: (np.reciprocal, lambda s: np.sqrt(-1 / s)),
    op.EXP: (np.exp, np.log),
    op.LOG: (np.log, np.reciprocal),
    op.TANH: (np.tanh, lambda s: np.arccosh(s**-0.5)),
    op.ATAN: (np.arctan, lambda s: np.sqrt(1 / s - 1)),
}
Form = tuple[np.ndarray, float]  # a row of a set, and an error beside it


@np.errstate(all="ignore")
def check_plan(guard_data: GuardData, plan: np.ndarray) -> str | None:
    """None if the plant stays allowed and ends in the safe start, from the plan's first state; else the fault."""
    limits, dynamics = guard_data.limits, guard_data.dynamics
    n, m, q = len(limits.low), len(limits.action_low), dynamics.spans.shape[1]
    states = np.column_stack([plan[0, :n], np.zeros((n, q))])
    for number, row in enumerate(plan):
        if not _allowed(guard_data, states):
            return f"the set at step {number} may break a constraint"
        offsets = np.column_stack([_within_half_a_turn(states[:, 0] - row[:n], limits.period), states[:, 1:]])
        actions = row[n + m : -1, None] * guard_data.policies.gains[int(row[-1])] @ offsets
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
        states = _step(guard_data, np.vstack([states, actions]))
    if not _allowed(guard_data, states):
        return "the last set may break a constraint"
    return None if _in_terminal_set(guard_data, states) else "the last set may lie outside the safe start"


def _radius(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows[..., 1:]).sum(-1)


def _within_half_a_turn(offset: np.ndarray, period: np.ndarray) -> np.ndarray:
    return np.where(period > 0, (offset + period / 2) % period - period / 2, offset)


def _shifts(guard_data: GuardData, centre: np.ndarray, half: np.ndarray) -> list[np.ndarray]:
    """Shifts of a set that, between them, bring each of its points within the angles' limits."""
    limits, n = guard_data.limits, len(guard_data.limits.low)
    under, over = centre[:n] - half[:n] < limits.low, centre[:n] + half[:n] > limits.high
    turns = [
        {0, period * below, -period * above} for period, below, above in zip(limits.period, under, over, strict=True)
    ]
    return [np.pad(shift, (0, len(centre) - n)) for shift in product(*turns)]


def _at_most_zero(guard_data: GuardData, program: Tape, states: np.ndarray, noise: np.ndarray) -> bool:
    """On the set itself, or else on its box."""
    centre, half = states[:, 0], _radius(states) + noise
    return any(
        all(
            row[0] + _radius(row) + error <= 0
            for shift in _shifts(guard_data, centre, half)
            for row, error in _run(program, np.column_stack([centre + shift, generators]))
        )
        for generators in (np.hstack([states[:, 1:], np.diag(noise)]), np.diag(half))
    )


def _allowed(guard_data: GuardData, states: np.ndarray) -> bool:
    limits, centre, half = guard_data.limits, states[:, 0], _radius(states) + guard_data.limits.noise
    within = np.where(
        limits.period > 0, half < limits.period / 2, (centre - half >= limits.low) & (centre + half <= limits.high)
    )
    return bool((within | np.isfinite(limits.stop_low)).all()) and _at_most_zero(
        guard_data, limits.constraint, states, limits.noise
    )


def _in_terminal_set(guard_data: GuardData, states: np.ndarray) -> bool:
    terminal = guard_data.terminal
    if len(terminal.start.outputs):
        return _at_most_zero(guard_data, terminal.start, states, np.zeros(len(states)))
    terms = terminal.root.T @ np.column_stack(
        [_within_half_a_turn(states[:, 0] - terminal.centre, guard_data.limits.period), states[:, 1:]]
    )
    for part in (terms[terminal.group == group] for group in set(terminal.group.tolist())):
        lengths = np.linalg.norm(part, axis=0) + 1e-300
        by_lengths = lengths.sum() * np.linalg.norm(part / np.sqrt(lengths), 2) ** 2
        if not min(by_lengths, (np.abs(part).sum(1) ** 2).sum()) <= 1:
            return False
    return True


def _step(guard_data: GuardData, pairs: np.ndarray) -> np.ndarray:
    limits, (d, width), q = guard_data.limits, pairs.shape, guard_data.dynamics.spans.shape[1]
    n, centre, half = len(limits.low), pairs[:, 0], _radius(pairs)
    rows, errors = map(
        np.array,
        zip(*(_image(guard_data, centre + shift, half) for shift in _shifts(guard_data, centre, half)), strict=True),
    )
    rows[..., 0] = rows[0, :, 0] + _within_half_a_turn(rows[..., 0] - rows[0, :, 0], limits.period)
    mean = rows.mean(0)
    result, channels = np.zeros((n, width + n)), np.zeros_like(mean[:, 1 + d + q :])
    for i, form in enumerate(zip(mean, (errors + np.abs(rows - mean).sum(2)).max(0), strict=True)):
        if np.isfinite(limits.stop_low[i]):
            stops = limits.stop_low[i], limits.stop_high[i]
            form = _by_chord(form, lambda x, stops=stops: np.clip(x, *stops), lambda slope, stops=stops: stops)
        by_pair, by_parameter, channels[i] = np.split(form[0][1:], [d, d + q])
        result[i, 1:width] = np.where(half > 0, by_pair / half, 0) @ pairs[:, 1:]
        result[i, 1 : 1 + q] += by_parameter
        result[i, 0], result[i, width + i] = form[0][0], form[1] + limits.noise[i]
    middle = (limits.low + limits.high) / 2
    result[:, 0] = middle + _within_half_a_turn(result[:, 0] - middle, limits.period)
    return np.hstack([result, channels])


def _image(guard_data: GuardData, centre: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a box of pairs, before the stops: rows in its sides, the parameters and the channels; and their errors."""
    limits, dynamics, channels = guard_data.limits, guard_data.dynamics, guard_data.dynamics.channels
    n, d, q = len(limits.low), len(centre), dynamics.spans.shape[1]
    box = np.column_stack([centre, np.diag(half), np.zeros((d, q))])
    parameters = np.column_stack([dynamics.parameters, np.zeros((len(dynamics.spans), d)), dynamics.spans])
    rows, errors = map(np.array, zip(*_run(dynamics.model, np.vstack([box, parameters])), strict=True))
    if len(channels.axes):
        size = np.abs(centre - channels.equilibrium) + half
        lengths = np.diff(np.minimum(channels.shares, (size / channels.room).max() + 1e-300), prepend=0)
        errors[n:] += channels.level + np.average(channels.slopes, 0, lengths) @ size
    rows = np.hstack([rows[:n] + channels.axes.T @ rows[n:], channels.axes.T * errors[n:]])
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    nearest = np.append(np.clip(centre[:n], limits.low, limits.high), centre[n:])[:, None]
    for k, (row, error) in enumerate(_run(dynamics.offsets, nearest if dynamics.lipschitz else box)):
        (low if k < n else high)[k % n] = row[0] + (_radius(row) + error) * (-1 if k < n else 1)
    for i, weights in enumerate(dynamics.weights):
        seen = _witnesses(dynamics.witnesses, i, centre)
        ends, distance = (
            dynamics.witnesses.ends[seen, i],
            np.linalg.norm((dynamics.witnesses.pairs[seen] - centre) * weights, axis=1),
        )
        least, most = sorted(
            [(ends[:, 0] - distance).max(initial=low[i]), (ends[:, 1] + distance).min(initial=high[i])]
        )
        rows[i, 0] += (least + most) / 2
        errors[i] += (most - least) / 2 + np.linalg.norm(weights * half) + dynamics.lumped[i]
    return rows, errors[:n]


def _witnesses(trees: Witnesses, output: int, pair: np.ndarray) -> np.ndarray:
    """Any would be valid. These are the ones that the plan was made with."""
    own, place = slice(*trees.first[output : output + 2]), 1
    while place < len(trees.rows[own]):
        place = 2 * place + int(pair[trees.axis[own][place - 1]] > trees.split[own][place - 1])
    return trees.rows[own][place - len(trees.rows[own]) :][:1].ravel()


def _run(program: Tape, inputs: np.ndarray) -> list[Form]:
    values, one = dict[int, Form](), np.eye(1, inputs.shape[1])[0]
    for (operation, out, *operands), number, defined in zip(
        program.code.tolist(), program.numbers, program.defined, strict=True
    ):
        if operation in (op.INPUT, op.CONSTANT):
            values[out] = inputs[int(number)] if operation == op.INPUT else number * one, 0.0
        else:
            forms = [values[slot] for slot in operands]
            bounded = operation == op.SELECT or all(np.isfinite(np.append(*form)).all() for form in forms)
            values[out] = (
                _apply(operation, number, 0 if defined else -np.inf, one, *forms) if bounded else (one, np.inf)
            )
    return [values[slot] for slot in program.outputs.tolist()]


def _apply(
    operation: int, number: float, least: float, one: np.ndarray, first: Form, second: Form, third: Form
) -> Form:
    """`least` is a bound under the first operand that is known beforehand."""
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
        case op.STEP | op.SIGN_BIT | op.FLOOR:
            reach += 1e-13 * abs(a[0])  # a quotient may be rounded to either side of a whole number
            low, high = a[0] - reach, a[0] + reach
            ends = {op.STEP: (low > 0, high > 0), op.SIGN_BIT: (high < 0, low <= 0), op.FLOOR: np.floor([low, high])}
            return _between(np.array(ends[operation], float), one)
        case op.RAISE if a[0] > reach:
            exponent = _apply(op.MULTIPLY, 0, least, one, _apply(op.LOG, 0, least, one, *[first] * 3), second, second)
            composed = _apply(op.EXP, 0, -np.inf, one, *[exponent] * 3)
            return min(composed, _by_corners(first, second, least, one), key=lambda form: form[1])
        case op.RAISE:
            return _by_corners(first, second, least, one)
        case op.SIN | op.COS:  # by Taylor: cos d is in [1 - d²/2, 1], and sin d within |d|³/6 of d
            value, slope = (np.sin(a[0]), np.cos(a[0])) if operation == op.SIN else (np.cos(a[0]), -np.sin(a[0]))
            error = abs(value) * reach**2 / 4 + abs(slope) * reach**3 / 6
            line = slope * a + (value * (1 - reach**2 / 4) - slope * a[0]) * one
            return (line, error + abs(slope) * error_a) if error < 1 else (0 * one, 1.0)
        case op.POWER:
            return _by_chord(first, lambda x: x**number, lambda slope: [(slope / number) ** (1 / (number - 1))], least)
    function, turn = _TURNS[operation]
    if operation == op.INVERSE and abs(a[0]) <= reach:
        return 0 * one, np.inf
    return _by_chord(first, function, lambda slope: [turn(slope), -turn(slope)])


def _between(values: np.ndarray, one: np.ndarray) -> Form:
    return (values.max() + values.min()) / 2 * one, np.ptp(values) / 2


def _by_corners(base: Form, exponent: Form, least: float, one: np.ndarray) -> Form:
    """A power of a base that is not negative is monotone in both."""
    bases, exponents = (row[0] + (_radius(row) + error) * np.array([-1, 1]) for row, error in (base, exponent))
    bases = np.maximum(bases, least)
    return _between(np.power.outer(bases, exponents), one) if bases[0] >= 0 else (one, np.inf)


def _by_chord(form: Form, function: Any, turns: Any, least: float = -np.inf) -> Form:
    """A function is furthest from its chord at its `turns`: its kinks, or where it is parallel to the chord."""
    (row, error), reach = form, _radius(form[0]) + form[1]
    low, high = np.maximum([row[0] - reach, row[0] + reach], least)
    slope = (function(high) - function(low)) / (high - low) if high > low else 0.0
    points = np.array([low, high, *(turn for turn in turns(np.float64(slope)) if low < turn < high)])
    gaps = function(points) - slope * points
    line = slope * row + (gaps.max() + gaps.min()) / 2 * (np.arange(len(row)) == 0)
    return line, abs(slope) * error + np.ptp(gaps) / 2
