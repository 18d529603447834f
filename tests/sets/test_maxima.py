"""A constraint that is split into terms is still the largest of them."""

import casadi
import numpy as np
import pytest

from neurosee.sets.maxima import terms_of_maximum

Z = casadi.SX.sym("z", 3)
A, B, C = casadi.vertsplit(Z)
POINTS = np.random.default_rng(0).uniform(-2, 2, (3, 300))


@pytest.mark.parametrize(
    ("value", "count"),
    [
        (casadi.fmax(casadi.fmax(A, B), C) - 1, 3),
        (3 * casadi.fmax(A, B), 2),
        (-3 * casadi.fmax(A, B), 1),
        (-casadi.fmax(A, B), 1),
        (C - casadi.fmax(A, B), 1),
        (C - -3 * casadi.fmax(A, B), 2),
        (-(-3 * casadi.fmax(A, B) + C), 2),
        (casadi.sqrt(casadi.fmax(A**2, B**2)), 2),
        (casadi.sqrt(casadi.fmax(A**2 + B**2, 1)), 2),
        (casadi.sqrt(casadi.fmax(1 - A**2, 0)) - C, 1),
        (casadi.sqrt(casadi.fabs(A)), 1),
        (C - casadi.sqrt(-casadi.fmax(A - 3, B - 3)), 2),
        (casadi.fmax(A, B) + casadi.fmax(B, C), 2),
        (casadi.fabs(A) - C, 2),
        (C - casadi.fabs(A), 1),
        (casadi.fabs(casadi.fmax(A, B)), 3),
        (C * casadi.fmax(A, B), 1),
    ],
    ids=str,
)
def test_the_largest_term_is_the_value(value, count):
    terms = terms_of_maximum(value)
    whole, parts = casadi.Function("f", [Z], [value, casadi.vertcat(*terms)])(POINTS)
    assert len(terms) == count and np.allclose(np.max(np.array(parts), 0), np.array(whole)[0])
