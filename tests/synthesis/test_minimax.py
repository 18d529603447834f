"""Minimax fits of parameters."""

import numpy as np
import pytest

from neurosee.synthesis.minimax import closest_parameters

TIMES = np.linspace(0, 1, 1001)


def closest(errors, start, low, high):
    def excess(values, rows):
        error = errors(values, TIMES[rows])[:, None]
        return np.stack([error, -error])

    return closest_parameters(excess, *(np.array(each, float) for each in (start, low, high)))


def test_the_closest_line_to_a_parabola_is_chebyshevs():
    found = closest(lambda line, t: t**2 - line[0] * t - line[1], [-2, 2], [-3, -3], [3, 3])
    assert found == pytest.approx([1, -1 / 8], abs=1e-4)


def test_a_parameter_stops_at_the_end_of_its_range():
    assert closest(lambda gain, t: (2 - gain[0]) * t, [0.5], [0], [1]) == pytest.approx([1])


def test_a_step_that_overshoots_is_tried_again_shorter():
    """The first step ends where the errors are larger, and nearly flat."""
    found = closest(lambda rate, t: np.arctan(50 * (rate[0] - 1)) * t, [1.1], [-10], [10])
    assert found == pytest.approx([1], abs=1e-4)
