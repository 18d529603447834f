"""The least half-width that holds some errors."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from neurosee.base.arrays import show
from neurosee.system.half_width import HalfWidth

MARGIN = 1.1  # on the least half-width that holds a log
WIDENED = "So the saved half-width is widened to hold it, with the same parameters. Fitting it too may need less"
_WORTH = 3  # a half-width with no constant is chosen unless it is, on average, this many times wider than one with


def least_half_width(errors: np.ndarray, shapes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """For each state, a constant and a factor with |errors| <= constant + factor * shapes in every row."""
    errors = np.abs(errors)
    if shapes is None:
        return errors.max(0), np.zeros(errors.shape[1])
    constant, factor = np.transpose([_of_one_state(*columns) for columns in zip(errors.T, shapes.T, strict=True)])
    return constant, factor


def _of_one_state(errors: np.ndarray, shape: np.ndarray) -> tuple[float, float]:
    if not errors.any() or not shape.any():
        return errors.max(), 0.0

    def with_constant(constant: float) -> tuple[float, float]:
        constant = max(constant, errors[shape == 0].max(initial=0))
        return constant, max(((errors - constant)[shape > 0] / shape[shape > 0]).max(), 0)

    order = np.lexsort((-errors, shape))
    rows = order[errors[order] == np.maximum.accumulate(errors[order])]  # no other row asks for more with less
    slopes = np.column_stack([np.ones(len(rows)), shape[rows] / shape.mean()])
    solution = linprog([1, 1], -slopes, -errors[rows] / errors.max())
    narrowest, vanishing = with_constant(0 if solution.status else solution.x[0] * errors.max()), with_constant(0)
    means = np.array([narrowest, vanishing]) @ [1, shape.mean()]
    return vanishing if means[1] <= _WORTH * means[0] else narrowest


def in_summary(width: HalfWidth) -> dict[str, Any]:
    factor = {} if width.shape is None else {"half_width_factor": width.factor.tolist()}
    return {"half_width": width.constant.tolist()} | factor


def in_words(summary: dict[str, Any]) -> str:
    factor = summary.get("half_width_factor")
    return show(summary["half_width"]) + ("" if factor is None else f" + {show(factor)} * half_width(x, u)")
