"""Polynomials with a bound on what they leave out, in powers or in Chebyshev's basis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, poly2cheb
from scipy.sparse import csr_array

_HIGHEST = 32  # no degree reaches this
_ROUNDING = 2.0**-36


@dataclass(frozen=True)
class Polynomials:
    """For z in [-1, 1]^v, output i is within `error[i]` of the sum over k of `terms[i, k]` times a product.

    That has a factor of the degree `degrees[k, j]` in each z_j: Chebyshev's polynomial, or after `in_powers` a power.
    Neither passes 1 in size.
    """

    degrees: np.ndarray
    terms: np.ndarray
    error: np.ndarray

    def keeping(self, kept: np.ndarray) -> "Polynomials":
        """The other terms go into the error. `kept` is for each product, or for each output and product."""
        terms = np.where(kept, self.terms, 0)
        left_out, used = np.abs(self.terms - terms).sum(1), terms.any(0) | ~self.degrees.any(1)
        return Polynomials(self.degrees[used], terms[:, used], self.error + left_out * (1 + _ROUNDING))

    def trimmed(self, tolerance: np.ndarray, most: int | None = None) -> "Polynomials":
        """Each output loses its smallest terms: as many as sum to its `tolerance`, and all but the `most` largest."""
        order = np.argsort(-np.abs(self.terms), 1, kind="stable")
        tails = np.take_along_axis(np.abs(self.terms), order, 1)[:, ::-1].cumsum(1)[:, ::-1]
        kept = np.zeros(order.shape, bool)
        np.put_along_axis(kept, order[:, :most], tails[:, :most] > tolerance[:, None], 1)
        return self.keeping(kept)

    def in_first(self, count: int) -> "Polynomials":
        """Terms with any later variable go into the error."""
        own = self.keeping(self.degrees[:, count:].sum(1) == 0)
        return Polynomials(own.degrees[:, :count], own.terms, own.error)

    def in_powers(self, variables: np.ndarray | bool = True) -> "Polynomials":
        """Of these variables. The others keep their basis."""
        degrees, matrix = _conversion(self.degrees, cheb2poly, variables)
        rounding = _ROUNDING * (np.abs(self.terms) @ abs(matrix)).sum(1)
        return Polynomials(degrees, self.terms @ matrix, self.error + rounding)

    def by_groups(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The products in the first variables, those in the others, and the terms for each output and two of them."""
        (first, row), (others, column) = map(distinct, np.split(self.degrees, [count], 1))
        terms = np.zeros((len(self.terms), len(first), len(others)))
        terms[:, row, column] = self.terms
        return first, others, terms


def to_chebyshev(powers: np.ndarray) -> tuple[np.ndarray, csr_array]:
    """The degrees of Chebyshev's products, and the matrix that takes terms with these `powers` to theirs."""
    return _conversion(powers, poly2cheb, True)


def distinct(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, of which a row of zeros is the first; and where each row is among them."""
    sides = degrees.max(0, initial=0).astype(np.uint64) + np.uint64(1)
    keys = degrees.astype(np.uint64) @ (np.cumprod(sides) // sides) if sides.prod(dtype=float) < 2.0**63 else None
    _, firsts, places = np.unique(degrees if keys is None else keys, return_index=True, return_inverse=True, axis=0)
    return degrees[firsts], places.ravel()


def _conversion(
    degrees: np.ndarray, of_one: Callable[[np.ndarray], np.ndarray], variables: np.ndarray | bool
) -> tuple[np.ndarray, csr_array]:
    table, rows, weights, new = _table(of_one), np.arange(len(degrees)), np.ones(len(degrees)), degrees
    for variable in np.flatnonzero((degrees > 1).any(0) & variables):
        entries, lower = np.nonzero(table[new[:, variable]])
        rows, new = rows[entries], new[entries]
        weights = weights[entries] * table[new[:, variable], lower]
        new[:, variable] = lower
    new, columns = distinct(new)
    return new, csr_array((weights, (rows, columns)), shape=(len(degrees), len(new)))


@cache
def _table(of_one: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Row p is the function of degree p in the other basis."""
    return np.array([np.pad(of_one(row), (0, _HIGHEST - 1 - degree)) for degree, row in enumerate(np.eye(_HIGHEST))])
