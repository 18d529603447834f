"""A tape over one box, as polynomials with a bound on the rest (Taylor models).

A value is Σ c_k z^k ± error for z in [-1, 1]^v, with the error kept as the last entry of c. Unlike an affine form it
sees the curved parts of two terms cancel. Each operation adds `_ROUNDING` times the size of its terms to the error.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.special import factorial

from exact.compilation import compiled
from neurosee.sets import operations as op
from neurosee.sets.tape import Tape

_ROUNDING = 2.0**-40
_ORDERS = range(8, 2, -1)
_CURVES = op.SIN, op.COS, op.EXP, op.LOG, op.ATAN, op.INVERSE, op.POWER
_SMOOTH = {op.INPUT, op.CONSTANT, op.ADD, op.SUBTRACT, op.SCALE, op.MULTIPLY, op.SQUARE, op.RAISE, *_CURVES}


@dataclass(frozen=True)
class Polynomials:
    """Output i is within `error[i]` of the sum over k of `terms[i, k]` times the product of z ** `powers[k]`."""

    powers: np.ndarray
    terms: np.ndarray
    error: np.ndarray


@np.errstate(all="ignore")
def polynomials(tape: Tape, centre: np.ndarray, half: np.ndarray, work: int = 140_000) -> Polynomials | None:
    """At the inputs centre + half z. None for a tape with a kink or a pole in the box, or with too many inputs.

    The order is the highest at which a product of two values has no more than `work` terms. Terms with an unknown
    of the tape are in the error.
    """
    given, centre, half = len(centre), tape.with_unknowns(centre, 0), tape.with_unknowns(half, 1)
    size = len(centre)
    order = next((order for order in _ORDERS if comb(2 * size + order, order) <= work), None)
    if order is None or not _SMOOTH.issuperset(tape.code[:, 0].tolist()):
        return None
    ring, values = _ring(size, order), dict[int, np.ndarray]()
    for (operation, out, a, b, _), number in zip(tape.code.tolist(), tape.numbers.tolist(), strict=True):
        if operation == op.INPUT:
            value = ring.constant(centre[int(number)])
            value[1 + int(number)] = half[int(number)]
        elif operation == op.CONSTANT:
            value = ring.constant(number)
        elif operation == op.SCALE:
            value = _weighted(number, values[a])
        elif operation in (op.ADD, op.SUBTRACT):
            value = _weighted(1, values[a]) + _weighted(1 if operation == op.ADD else -1, values[b])
        elif operation in (op.MULTIPLY, op.SQUARE):
            value = ring.product(values[a], values[a if operation == op.SQUARE else b])
        elif operation == op.RAISE:
            value = ring.curve(op.EXP, 0, ring.product(values[b], ring.curve(op.LOG, 0, values[a])))
        else:
            value = ring.curve(operation, number, values[a])
        if not np.isfinite(value).all():
            return None
        values[out] = value
    outputs = np.array([values[slot] for slot in tape.outputs.tolist()])
    terms, error, unknown = outputs[:, :-1], outputs[:, -1], ring.powers[:, given:].any(1)
    if not unknown.any():
        return Polynomials(ring.powers, terms, error)
    by_unknowns = np.abs(terms[:, unknown]).sum(1) * (1 + 1e-9)
    return Polynomials(ring.powers[~unknown, :given], terms[:, ~unknown], error + by_unknowns)


def _weighted(weight: float, value: np.ndarray) -> np.ndarray:
    result = weight * value
    result[-1] = abs(result[-1]) + _ROUNDING * np.abs(result).sum()
    return result


class _Ring:
    """Polynomials in `size` variables, cut off after the degree `order`. Terms are in the order of their degrees."""

    def __init__(self, size: int, order: int) -> None:
        terms = [term for degree in range(order + 1) for term in combinations_with_replacement(range(size), degree)]
        self.powers, self._order = np.array([np.bincount(np.array(term, int), minlength=size) for term in terms]), order
        self._firsts = np.searchsorted(self.powers.sum(1), range(order + 2))
        self._partners = self._firsts[order + 1 - self.powers.sum(1)]  # each term's are the first so many
        # Every term of a product is another of them with one more factor, so each row of places gives the next.
        places = {term: place for place, term in enumerate(terms)}
        lower = terms[: self._firsts[order]]
        times = np.array([[places[tuple(sorted((*term, axis)))] for term in lower] for axis in range(size)], np.int32)
        rows = [np.arange(len(terms), dtype=np.int32)]
        for term, count in zip(terms[1:], self._partners[1:], strict=True):
            rows.append(times[term[-1], rows[places[term[:-1]]][:count]])
        self._places = np.concatenate(rows)

    def constant(self, number: float) -> np.ndarray:
        return np.pad([float(number)], (0, len(self.powers)))

    def product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = _multiplied(a, b, self._partners, self._places)
        of_a, of_b = (np.add.reduceat(np.abs(each[:-1]), self._firsts[:-1]) for each in (a, b))  # by degree
        cut_off, size_a, size_b = np.convolve(of_a, of_b)[self._order + 1 :].sum(), of_a.sum(), of_b.sum() + b[-1]
        result[-1] = cut_off + size_a * b[-1] + a[-1] * size_b + _ROUNDING * (size_a + a[-1]) * size_b
        return result

    def curve(self, operation: int, number: float, value: np.ndarray) -> np.ndarray:
        """Its series about the constant term, by Horner's rule, with Lagrange's remainder."""
        offset = np.append(0, value[1:])
        reach = np.abs(offset).sum() * (1 + _ROUNDING)
        series, largest_next = _series(operation, number, value[0], reach, self._order)
        result = _weighted(series[-1], offset)
        for term in series[-2:0:-1]:
            result = self.product(result + self.constant(term), offset)
        result[0] += series[0]
        result[-1] += largest_next * reach ** (self._order + 1) + _ROUNDING * np.polyval(
            np.abs(series[::-1]), reach + 1
        )
        return result


_ring = cache(_Ring)


@compiled(nogil=True)
def _multiplied(a: np.ndarray, b: np.ndarray, partners: np.ndarray, places: np.ndarray) -> np.ndarray:
    result, first, filled = np.zeros(len(a)), 0, np.flatnonzero(b[:-1])
    for left in range(len(partners)):
        if a[left]:
            for right in filled:
                if right >= partners[left]:
                    break
                result[places[first + right]] += a[left] * b[right]
        first += partners[left]
    return result


def _series(operation: int, number: float, at: float, reach: float, order: int) -> tuple[np.ndarray, float]:
    """Taylor's coefficients up to `order`, and a bound on the next one anywhere within `reach` of `at`."""
    k, last = np.arange(order + 1), order + 1
    if operation in (op.SIN, op.COS):
        cycle = np.array([np.sin(at), np.cos(at), -np.sin(at), -np.cos(at)])
        return cycle[(k + (operation == op.COS)) % 4] / factorial(k), 1 / factorial(last)
    if operation == op.EXP:
        return np.exp(at) / factorial(k), np.exp(at + reach) / factorial(last)
    if operation == op.ATAN:
        return np.append(np.arctan(at), -((-1 / (at - 1j)) ** k[1:]).imag / k[1:]), 1 / last
    ends = np.abs(at) + np.array([-reach, reach])
    if ends[0] <= 0 or (at < 0 and operation != op.INVERSE):
        return 0.0 * k, np.inf
    if operation == op.LOG:
        return np.append(np.log(at), -((-1 / at) ** k[1:]) / k[1:]), ends[0] ** -last / last
    power = -1.0 if operation == op.INVERSE else number
    falling = np.cumprod([1, *((power - k) / (k + 1))])
    return falling[:-1] * at ** (power - k), abs(falling[-1]) * (ends ** (power - last)).max()
