"""The checker's own affine arithmetic. A form is a row: its centre, and then its generators."""

from typing import Any

import numpy as np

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


def radius_of(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows[..., 1:]).sum(-1)


def run(
    program: Tape, inputs: np.ndarray, parameters: int = 0, errors: np.ndarray | None = None, unknowns: int = 0
) -> list[Form]:
    """With `parameters`, so many plain generators are last, and each plain one's products with them follow.

    The generators of so many `unknowns` come after those. `errors` are those of the first inputs.
    """
    errors = np.zeros(len(inputs)) if errors is None else np.pad(errors, (0, len(inputs) - len(errors)))
    values, one = dict[int, Form](), np.eye(1, inputs.shape[1])[0]
    for (operation, out, *operands), number, defined in zip(
        program.code.tolist(), program.numbers, program.defined, strict=True
    ):
        if operation in (op.INPUT, op.CONSTANT):
            values[out] = (inputs[int(number)], errors[int(number)]) if operation == op.INPUT else (number * one, 0.0)
        else:
            forms = [values[slot] for slot in operands]
            bounded = operation == op.SELECT or all(np.isfinite(row).all() and np.isfinite(own) for row, own in forms)
            if not bounded or operation == op.TABLE_SLOPE:  # no guard's program has a table's slope
                values[out] = one, np.inf
            elif operation == op.TABLE:
                values[out] = _looked_up(forms[0], *program.tables[int(number)])
            else:
                values[out] = _apply(operation, number, 0 if defined else -np.inf, one, *forms)
            if operation == op.MULTIPLY and parameters and bounded:
                values[out] = _with_products(values[out], forms[0][0], forms[1][0], parameters, unknowns)
    return [values[slot] for slot in program.outputs.tolist()]


def _with_products(product: Form, a: np.ndarray, b: np.ndarray, parameters: int, unknowns: int) -> Form:
    """The error of a times b holds the product of every two generators. Those with a parameter's are taken out."""
    plain = (len(a) - 1 - unknowns) // (1 + parameters)
    a, b, row = a[1 : 1 + plain], b[1 : 1 + plain], product[0].copy()
    one_way, other_way = np.outer(a, b[-parameters:]), np.outer(b, a[-parameters:])
    other_way[-parameters:] = 0  # two parameters' generators meet in `one_way`
    row[1 + plain : len(row) - unknowns] += (one_way + other_way).ravel()
    return row, product[1] - np.abs(one_way).sum() - np.abs(other_way).sum()


def _apply(
    operation: int, number: float, least: float, one: np.ndarray, first: Form, second: Form, third: Form
) -> Form:
    """`least` is a bound under the first operand that is known beforehand."""
    (a, error_a), (b, error_b) = first, second
    reach, apart = float(radius_of(a)) + error_a, float(radius_of(a - b)) + error_a + error_b
    match operation:
        case op.ADD | op.SUBTRACT:
            return a + b if operation == op.ADD else a - b, error_a + error_b
        case op.SCALE:
            return number * a, abs(number) * error_a
        case op.MULTIPLY:
            error = abs(b[0]) * error_a + abs(a[0]) * error_b + reach * (radius_of(b) + error_b)
            return b[0] * a + a[0] * b - a[0] * b[0] * one, error
        case op.SQUARE if len(a) == 1:
            return _between(np.square([max(abs(a[0]) - reach, 0), abs(a[0]) + reach]), one)
        case op.SQUARE:
            return by_chord(first, np.square, lambda slope: [slope / 2])
        case op.MAXIMUM if abs(a[0] - b[0]) >= apart:
            return first if a[0] > b[0] else second
        case op.MAXIMUM:
            share = (1 + (a[0] - b[0]) / apart) / 2
            lift = share * (1 - share) * apart
            return share * a + (1 - share) * b + lift * one, share * error_a + (1 - share) * error_b + lift
        case op.SELECT if radius_of(third[0]) + third[1] < 0.25:
            return first if third[0][0] > 0.5 else second
        case op.SELECT:
            return (a + b) / 2, (error_a + error_b + abs(a[0] - b[0]) + apart) / 2
        case op.STEP | op.SIGN_BIT | op.FLOOR:
            reach += 1e-13 * abs(a[0])  # a quotient may be rounded to either side of a whole number
            low, high = a[0] - reach, a[0] + reach
            ends = {op.STEP: (low > 0, high > 0), op.SIGN_BIT: (high < 0, low <= 0), op.FLOOR: np.floor([low, high])}
            return _between(np.array(ends[operation], float), one)
        case op.RAISE if a[0] > reach:
            return _by_mean_value(first, second, one)
        case op.RAISE:
            return _by_corners(first, second, least, one)
        case op.SIN | op.COS:  # by Taylor: cos d is in [1 - d²/2, 1], and sin d within |d|³/6 of d
            value, slope = (np.sin(a[0]), np.cos(a[0])) if operation == op.SIN else (np.cos(a[0]), -np.sin(a[0]))
            error = abs(value) * reach**2 / 4 + abs(slope) * reach**3 / 6
            line = slope * a + (value * (1 - reach**2 / 4) - slope * a[0]) * one
            return (line, error + abs(slope) * error_a) if error < 1 else (0 * one, 1.0)
        case op.POWER:
            return by_chord(first, lambda x: x**number, lambda slope: [(slope / number) ** (1 / (number - 1))], least)
    function, turn = _TURNS[operation]
    if operation == op.INVERSE and abs(a[0]) <= reach:
        return 0 * one, np.inf
    return by_chord(first, function, lambda slope: [turn(slope), -turn(slope)])


def _looked_up(form: Form, points: np.ndarray, values: np.ndarray) -> Form:
    return by_chord(form, lambda x: np.interp(x, points, values), lambda slope: points)


def _between(values: np.ndarray, one: np.ndarray) -> Form:
    return (values.max() + values.min()) / 2 * one, np.ptp(values) / 2


def _by_corners(base: Form, exponent: Form, least: float, one: np.ndarray) -> Form:
    """A power of a base that is not negative is monotone in both."""
    bases, exponents = (row[0] + (radius_of(row) + error) * np.array([-1, 1]) for row, error in (base, exponent))
    bases = np.maximum(bases, least)
    return _between(np.power.outer(bases, exponents), one) if bases[0] >= 0 else (one, np.inf)


def _by_mean_value(base: Form, exponent: Form, one: np.ndarray) -> Form:
    """A power of a positive base has the slopes b a^(b - 1) and a^b log a. Its corners may be the tighter bound."""
    (a, error_a), (b, error_b) = base, exponent
    reaches = np.array([radius_of(a) + error_a, radius_of(b) + error_b])
    bases, exponents = np.array([[a[0]], [b[0]]]) + np.outer(reaches, [-1, 1])
    level = _by_corners(base, exponent, 0, one)
    factors = (exponents, np.power.outer(bases, exponents - 1)), (np.power.outer(bases, exponents), np.log(bases))
    (by_a, own_a), (by_b, own_b) = (
        _apply(op.MULTIPLY, 0, 0, one, _between(left, one), _between(right, one), level) for left, right in factors
    )
    if not (own := reaches @ [own_a, own_b]) < level[1]:
        return level
    line = a[0] ** b[0] * one + by_a[0] * (a - a[0] * one) + by_b[0] * (b - b[0] * one)
    return line, own + abs(by_a[0]) * error_a + abs(by_b[0]) * error_b


def by_chord(form: Form, function: Any, turns: Any, least: float = -np.inf) -> Form:
    """A function is furthest from its chord at its `turns`: its kinks, or where it is parallel to the chord."""
    (row, error), reach = form, radius_of(form[0]) + form[1]
    low, high = np.maximum([row[0] - reach, row[0] + reach], least)
    slope = (function(high) - function(low)) / (high - low) if high > low else 0.0
    points = np.array([low, high, *(turn for turn in turns(np.float64(slope)) if low < turn < high)])
    gaps = function(points) - slope * points
    line = slope * row + (gaps.max() + gaps.min()) / 2 * (np.arange(len(row)) == 0)
    return line, abs(slope) * error + np.ptp(gaps) / 2
