"""Searches for two points between which a function changes faster than the user has said. Finding none is no proof."""

from collections.abc import Callable

import numpy as np

from neurosee.base.arrays import show, wrap
from neurosee.errors import InputError
from neurosee.system.constrained import Constrained

_SEGMENTS, _HALVINGS = 2048, 18
_Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of a change in the outputs, over a change in the inputs


def check_baseline_slope(system: Constrained) -> None:
    """Along one axis at a time. Between discrete actions the slope claims nothing."""
    if (given := system.baseline_slope) is None or system.residual_of is None:
        return
    n, low, ranges, start = system.n, system.pair_box[0], system.pair_range, np.hstack(system.probe(_SEGMENTS))
    axes = np.random.default_rng(0).integers(len(low) if system.actions is None else n, size=_SEGMENTS)
    along = axes[:, None] == np.arange(len(low))
    # It allows for a model in single precision, and for a slope that was rounded to three digits.
    rounding = 1e-6 * (np.abs(system.state_low) + system.state_range)
    lenient = 1.001 * given + 1e-3 * np.outer(system.state_range, 1 / ranges)

    def model(z: np.ndarray) -> np.ndarray:
        return system.baseline(z[:, :n], z[:, n:])

    def excess(change: np.ndarray, step: np.ndarray) -> np.ndarray:
        change = np.where(system.angles, wrap(change, system.state_range), change)
        return np.abs(change) - np.abs(step) @ lenient.T - rounding

    if found := _too_steep(model, np.where(along, low, start), np.where(along, low + ranges, start), excess):
        one, other, output = found
        axis = int(np.abs(other - one).argmax())
        measured = abs(np.diff(model(np.stack([one, other]))[:, output])[0] / (other - one)[axis])
        raise InputError(
            f"the prior's slope is too small: entry {output, axis} is {given[output, axis]:.6g}, under {measured:.6g} "
            f"near (x, u)={show(one)}. A model that jumps has no slope"
        )


def check_constraint_slope(system: Constrained) -> None:
    if (weights := system.constraint_slope) is None:
        return
    x = system.probe(_SEGMENTS)[0]
    values = system.constraints(x)
    if len(weights) not in (1, values.shape[1]):
        raise InputError(f"constraint_slope must have one row, or one for each of the {values.shape[1]} constraints")

    def excess(change: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.abs(change) - 1.000001 * np.sqrt(step**2 @ weights.T**2) - 1e-6 * np.abs(values).max(0)

    if found := _too_steep(system.constraints, x, np.roll(x, 1, 0), excess):
        raise InputError(f"constraint_slope is too small near x={show(found[0])}")


def _too_steep(
    function: Callable[[np.ndarray], np.ndarray], one: np.ndarray, other: np.ndarray, excess: _Excess
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """Two points and an output. Each segment is halved toward the larger change in one output, which finds jumps."""
    at_one, at_other = function(one), function(other)
    rows = np.arange(len(one))
    followed = rows % at_one.shape[1]
    for _ in range(_HALVINGS):
        if (over := excess(at_other - at_one, other - one) > 0).any():
            row, output = np.argwhere(over)[0]
            return one[row], other[row], int(output)
        at_middle = function(middle := (one + other) / 2)
        first = (np.abs(at_middle - at_one) > np.abs(at_other - at_middle))[rows, followed, None]
        one, at_one = np.where(first, one, middle), np.where(first, at_one, at_middle)
        other, at_other = np.where(first, middle, other), np.where(first, at_middle, at_other)
    return None
