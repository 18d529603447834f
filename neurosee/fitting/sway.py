"""Warns where a log's jumps decide a fit. It holds them all the same: only the user knows what they were."""

from collections.abc import Callable, Sequence

import numpy as np

from neurosee.errors import InputError
from neurosee.fitting.half_widths import in_summary, in_words
from neurosee.fitting.parametric import ParametricFit
from neurosee.logs import jumps as logged
from neurosee.logs.jumps import Jump
from neurosee.system.problem import TRIAL_ROWS
from neurosee.system.transitions import Transitions

SWAYS = 1.5  # times the bound that the other steps need
_FAR = 3  # ordinary changes


def of_parametric(
    found: ParametricFit,
    refit: Callable[[Sequence[Transitions]], ParametricFit],
    logs: Sequence[Transitions],
    jumps: Sequence[Sequence[Jump]],
    marked: str,
) -> list[str]:
    """`jumps` are those of each of the `logs`."""
    if not any(jumps):
        return []
    rest = [log[without(len(log), own)] for log, own in zip(logs, jumps, strict=True)]
    try:
        calm = refit(rest)
    except InputError:  # too few steps are left to say
        return []
    some = Transitions.join(*rest).thinned(TRIAL_ROWS)
    whole, other = (fit.best.width(some.x, some.u).mean(0) for fit in (found, calm))
    if not (whole > SWAYS * other + 1e-9 * np.abs(some.x).max(0)).any():
        return []
    needed = f"a half_width of {in_words(in_summary(calm.prior.width))}"
    return [in_a_bound(needed, [jump for own in jumps for jump in own], marked)]


def without(steps: int, jumps: Sequence[Jump]) -> np.ndarray:
    """A mask over the steps."""
    return ~np.isin(np.arange(steps), [jump.step for jump in jumps])


def in_a_bound(needed: str, jumps: Sequence[Jump], marked: str) -> str:
    return f"jumps set the bound: the other steps need only {needed}. {logged.in_words(jumps, marked)}"


def of_fitted(jumps: Sequence[Jump], marked: str) -> list[str]:
    """For a prior with a coverage, which a jump either widens or is missed by."""
    far = [jump for jump in jumps if jump.size > _FAR]
    return [f"jumps are among the steps that were fitted. {logged.in_words(far, marked)}"] if far else []
