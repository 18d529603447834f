"""A tape over one box, as polynomials with a bound on the remainder (Chebyshev models).

A value is Σ c_k T_k(z) ± error for z in [-1, 1]^v, where T_k is a product of Chebyshev polynomials, one in each
variable. No T_k passes 1 there, so a term that is left out adds its |c_k| to the error. Unlike an affine form it sees
the curved parts of two terms cancel, and unlike a Taylor model it is as good at the box's corners as at its middle.

A sum of k numbers loses at most k units in the last place, and each operation adds that to the error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import factorial

from neurosee.base.native import library
from neurosee.sets import operations as op
from neurosee.sets.polynomials import Polynomials
from neurosee.sets.tape import Tape

_UNIT, _ROUNDING = 2.0**-52, 2.0**-36  # the second covers a sum of `_MOST_TERMS`
_PRECISIONS, _MOST_WORK = 10.0 ** -np.arange(5, 14), 3e6
_MOST_TERMS, _MOST_VARIABLES, _LONGEST_SERIES = 2**15, 32, 24
_CURVES = op.SIN, op.COS, op.EXP, op.LOG, op.ATAN, op.INVERSE, op.POWER
_SMOOTH = {op.INPUT, op.CONSTANT, op.ADD, op.SUBTRACT, op.SCALE, op.MULTIPLY, op.SQUARE, op.RAISE, *_CURVES}
_TERM = np.dtype([("key", np.uint64), ("weight", float)])


@dataclass(frozen=True)
class _Value:
    terms: np.ndarray  # the largest first
    size: float  # the sum of their sizes
    error: float


@np.errstate(all="ignore")
def chebyshev_model(tape: Tape, centre: np.ndarray, spans: np.ndarray, wanted: np.ndarray) -> Polynomials | None:
    """At the inputs centre + spans @ z. None for a tape with a kink or a pole there, or with too many variables.

    The tape's unknowns are further variables, after z. It is worked out ever more precisely until its error is as small
    as `wanted`, or stops falling, or would take too long.
    """
    count = len(tape.unknowns)
    centre, spans = tape.with_unknowns(centre, 0), block_diag(spans, np.eye(count))
    if spans.shape[1] > _MOST_VARIABLES or not _SMOOTH.issuperset(tape.code[:, 0].tolist()):
        return None
    best, excess = None, np.inf
    for precision in _PRECISIONS:
        found = _run(tape, centre, spans, ring := _Ring(spans.shape[1], precision))
        if found is None or not (found.error / wanted).max() < 0.8 * excess:
            break
        best, excess = found, (found.error / wanted).max()
        if excess <= 1 or ring.work > _MOST_WORK:
            break
    return best


def _run(tape: Tape, centre: np.ndarray, spans: np.ndarray, ring: "_Ring") -> Polynomials | None:
    values = dict[int, _Value]()
    for (operation, out, a, b, _), number in zip(tape.code.tolist(), tape.numbers.tolist(), strict=True):
        if operation == op.INPUT:
            value = ring.linear(centre[int(number)], spans[int(number)])
        elif operation == op.CONSTANT:
            value = _constant(number)
        elif operation == op.SCALE:
            value = _scaled(number, values[a])
        elif operation in (op.ADD, op.SUBTRACT):
            value = ring.sum(values[a], _ONE if operation == op.ADD else _MINUS_ONE, values[b])
        elif operation in (op.MULTIPLY, op.SQUARE):
            value = ring.product(values[a], values[a if operation == op.SQUARE else b])
        elif operation == op.RAISE:
            value = ring.curve(op.EXP, 0, ring.product(values[b], ring.curve(op.LOG, 0, values[a])))
        else:
            value = ring.curve(operation, number, values[a])
        if not value.size + value.error < np.inf:
            return None
        values[out] = value
    return ring.polynomials([values[slot] for slot in tape.outputs.tolist()])


def _constant(number: float) -> _Value:
    return _Value(np.array([(0, number)] if number else [], _TERM), abs(number), 0.0)


def _scaled(weight: float, value: _Value) -> _Value:
    terms = value.terms.copy()
    terms["weight"] *= weight
    return _Value(terms, abs(weight) * value.size, abs(weight) * (value.error + _ROUNDING * (value.size + value.error)))


_ZERO, _ONE, _MINUS_ONE = map(_constant, (0.0, 1.0, -1.0))


class _Ring:
    """Terms under `precision` times a value's size are left out. `work` counts the terms that have been formed."""

    def __init__(self, size: int, precision: float) -> None:
        self._size, self._bits, self._precision = size, min(64 // max(size, 1), 5), precision
        self._room, self._left_out, self.work = np.empty(_MOST_TERMS, _TERM), np.zeros(1), 0
        self._shifts = np.arange(size, dtype=np.uint64) * np.uint64(self._bits)

    def linear(self, centre: float, slopes: np.ndarray) -> _Value:
        terms = np.zeros(1 + self._size, _TERM)
        terms["key"][1:], terms["weight"] = np.uint64(1) << self._shifts, np.append(centre, slopes)
        return self._value(terms, 0.0, 0.0)

    def sum(self, a: _Value, sign: _Value, b: _Value) -> _Value:
        """A small step that is added to a large state keeps its own precision."""
        return self.product(sign, b, a, self._precision * min(a.size, b.size))

    def product(self, a: _Value, b: _Value, plus: _Value = _ZERO, least: float | None = None) -> _Value:
        """With `plus` added. Terms under `least` are left out."""
        size = a.size * b.size + plus.size
        least = self._precision * size if least is None else least
        most = min(len(plus.terms) + 4 * len(a.terms) * len(b.terms) + 256, _MOST_TERMS)
        compiled = library("sets")
        operands = [part for each in (a, b, plus) for part in (compiled.pointer(each.terms), len(each.terms))]
        room, left_out = compiled.pointer(self._room), compiled.pointer(self._left_out)
        count = compiled.functions.multiply_add(*operands, self._bits, least, room, most, left_out)
        if count < 0:
            raise MemoryError
        self.work += count
        error = left_out[0] + a.size * b.error + a.error * (b.size + b.error) + plus.error
        # A pair gives one part to each of up to 256 terms, and those parts may all be left out.
        rounding = _ROUNDING + _UNIT * len(a.terms) * len(b.terms)
        return self._value(self._room[:count], error + rounding * (size + 256 * error), least)

    def curve(self, operation: int, number: float, value: _Value) -> _Value:
        """Its Taylor series about the constant term, as far as the precision needs."""
        varies = value.terms["key"] != 0
        offset = self._value(value.terms[varies], 0.0, 0.0)
        at, reach = value.terms["weight"][~varies].sum(), offset.size * (1 + _ROUNDING)
        series, remainders = _series(operation, number, at, reach)
        slope = _series(operation, number, at, reach + value.error)[1][0] / (reach + value.error + 1e-300)
        sizes = np.abs(series) * reach ** np.arange(len(series))
        least = self._precision * sizes.sum()
        order = int(np.argmax(np.append(remainders[:-1] <= least, True)))
        if not remainders[order] + slope + least < np.inf:
            return _Value(_ZERO.terms, 0.0, np.inf)
        result = _constant(series[order])
        for k in reversed(range(order)):  # by Horner's rule: what is left out now is yet to be scaled k times
            result = self.product(result, offset, _constant(series[k]), least / max(reach**k, 1e-100))
        error = result.error + remainders[order] + slope * value.error
        return _Value(result.terms, result.size, error + _ROUNDING * (sizes.sum() + error))

    def polynomials(self, outputs: list[_Value]) -> Polynomials:
        keys = np.unique(np.concatenate([np.zeros(1, np.uint64), *(value.terms["key"] for value in outputs)]))
        terms = np.zeros((len(outputs), len(keys)))
        for row, value in zip(terms, outputs, strict=True):
            row[np.searchsorted(keys, value.terms["key"])] = value.terms["weight"]
        degrees = keys[:, None] >> self._shifts & np.uint64(2**self._bits - 1)
        return Polynomials(degrees.astype(int), terms, np.array([each.error for each in outputs]))

    def _value(self, terms: np.ndarray, error: float, least: float) -> _Value:
        sizes = np.abs(terms["weight"])
        small = sizes <= least
        kept = np.flatnonzero(~small)
        return _Value(terms.take(kept[np.argsort(-sizes[kept])]), sizes[kept].sum(), error + sizes[small].sum())


def _series(operation: int, number: float, at: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Taylor's coefficients; and for each order, a bound on the remainder after it anywhere within `reach` of `at`.

    That is Lagrange's, but for an inverse, whose remainder is known. The first also bounds the slope times `reach`.
    """
    k = np.arange(_LONGEST_SERIES)
    following = reach ** (k + 1.0)
    if operation in (op.SIN, op.COS):
        cycle = np.array([np.sin(at), np.cos(at), -np.sin(at), -np.cos(at)])
        return cycle[(k + (operation == op.COS)) % 4] / factorial(k), following / factorial(k + 1)
    if operation == op.EXP:
        return np.exp(at) / factorial(k), following * np.exp(at + reach) / factorial(k + 1)
    if operation == op.ATAN:
        return np.append(np.arctan(at), -((-1 / (at - 1j)) ** k[1:]).imag / k[1:]), following / (k + 1)
    ends = np.abs(at) + np.array([-reach, reach])
    if not ends[0] > 0 or (at < 0 and operation != op.INVERSE):
        return 0.0 * k, np.full(len(k), np.inf)
    if operation == op.LOG:
        return np.append(np.log(at), -((-1 / at) ** k[1:]) / k[1:]), (reach / ends[0]) ** (k + 1) / (k + 1)
    if operation == op.INVERSE:
        return (-1 / at) ** k / at, np.append(reach / ends[0] ** 2, (reach / abs(at)) ** (k[1:] + 1) / ends[0])
    falling = np.cumprod([1, *((number - k) / (k + 1))])
    largest_next = np.abs(falling[1:]) * (ends[:, None] ** (number - k - 1)).max(0)
    return falling[:-1] * at ** (number - k), following * largest_next
