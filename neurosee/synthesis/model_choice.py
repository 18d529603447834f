"""Which model a guard's tubes use: the trace, or one of the polynomials that may stand for it. Each is valid."""

from collections.abc import Callable
from itertools import product, starmap

import numpy as np

from neurosee.guard.guard import plan_lengths
from neurosee.guard.layout import sizes
from neurosee.guard.work import Work
from neurosee.proof.approximation import Approximation, can_be_approximated
from neurosee.proof.guard_data import GuardData
from neurosee.synthesis.settings import ModelSettings
from neurosee.system.system import System


def tightest_models(system: System) -> list[Approximation | None]:
    """Those that may prove most, the likeliest first."""
    if not can_be_approximated(system) or system.modelled.step.function.is_long:
        return [None]
    return [Approximation(whole=True), None, *[Approximation()] * _curved_in_parameters(system)]


def cheapest_model(
    present: Approximation | None,
    guard_with: Callable[[Approximation | None], GuardData],
    system: System,
    pairs: tuple[np.ndarray, np.ndarray],
    settings: ModelSettings,
) -> Approximation | None:
    """The one that takes least work, of those that prove about as much of these pairs as any."""
    wholes, counts = (True, present is None or present.whole), [int(k) for k in settings.channels if k < system.n]
    tried = [present, None, Approximation(whole=True), *starmap(Approximation, product(wholes, counts))]
    guards: dict[Approximation | None, GuardData] = {}
    for how in tried:
        made = guard_with(how)
        if not any(made.dynamics is other.dynamics for other in guards.values()):
            guards[how] = made
    merits = {how: scores_of(each, plan_lengths(each, *pairs)).mean() for how, each in guards.items()}
    if not (best := max(merits.values())):
        return present
    good = [how for how, merit in merits.items() if merit >= best * (1 - settings.slightly)]
    return min(good, key=lambda how: Work(guards[how], sizes(guards[how])).typical(settings.typical))


def scores_of(guard_data: GuardData, lengths: np.ndarray) -> np.ndarray:
    """For each pair: whether it is proved, less a little for a long plan."""
    return (lengths > 0) * (1 - 0.2 * lengths / guard_data.policies.horizon)


def _curved_in_parameters(system: System) -> bool:
    """Whether the remainder that they cause is a large part of a step's bound."""
    if not system.prior.learns:
        return False
    prior, (x, u) = system.parametric, system.probe(64)
    image = prior.image(x, u)
    remainder = (image.error - prior.by_signals(np.hstack([x, u]))).mean(0)
    return not (remainder <= 0.1 * (image.radius.mean(0) + prior.width.usual + system.disturbance)).all()
