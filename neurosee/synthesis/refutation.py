"""Data that contradict a bound, and what the bound would have to be."""

import numpy as np
from scipy.optimize import linprog

from neurosee.errors import RefutedError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.parameter_bounds import allowed_outputs
from neurosee.system.model import Model, beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_ROWS = 150  # for each state, in the search for the closest parameters
_TRIED = 3  # of the steps that set the half-width: each may be the only one that needs it
_NOTHING = np.zeros(1)
ONLY_SO_FAR = "That is the least for these steps, and the proof needs a bound that holds the plant's worst case."
AS_A_KNOCK = "A knock would do that, and so would a wrong reading, or a bound that is too small but seldom reached."


class Refutation(RefutedError):
    """Half-widths that are `given` would have to be `needed`, or the Lipschitz bound `factor` times as large.

    Attributes:
        step: The index of the step whose reading is the first to be ruled out, if that is known.
    """

    step: int | None = None

    def __init__(
        self, message: str, given: np.ndarray = _NOTHING, needed: np.ndarray = _NOTHING, factor: float = 1.0
    ) -> None:
        super().__init__(message)
        self.given, self.needed, self.factor = given, needed, factor

    def explain(self) -> None:
        """Work out the message and the attributes, if that was put off."""


def refutation(system: System, data: Transitions, last: str = "") -> Refutation:
    """The error for data that no parameters explain. `last` describes the step that showed it."""
    prior = system.parametric
    values, needed, worst = _closest(system, prior, data)
    given, alone = prior.width.constant + np.zeros(system.n), ""
    for row in worst.tolist() if len(data) > 1 and (needed > given).any() else ():
        if (_closest(system, prior, data[np.arange(len(data)) != row])[1] <= given).all():
            alone = f"One step alone needs that, from x={system.shown(data.x[row])}. {AS_A_KNOCK} "
            break
    best = in_words(prior.model, values)
    wanted = prior.width.in_words(needed[: system.own_n]) + (f", with {best}" if best else "")
    return Refutation(
        f"the prior is refuted: {last + ', and ' if last else ''}no parameters within their ranges explain the "
        f"{len(data)} steps so far. They would need {wanted}. {alone}{ONLY_SO_FAR}",
        given,
        needed,
    )


def in_words(model: Model, values: np.ndarray) -> str:
    at_end = np.minimum(values - model.low, model.high - values) < 1e-3 * (model.high - model.low)
    return ", ".join(
        f"{name}={value:.4g}" + " (the end of its range)" * bool(end)
        for name, value, end in zip(model.ranges, values, at_end, strict=True)
    )


def _closest(system: System, prior: ParametricPrior, data: Transitions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parameters under which the half-width has to grow least, by sequential linear programs; its constant; and the
    steps that lie furthest out under them."""
    model, n, pairs = prior.model, system.n, data.pairs
    given, by_signals = prior.width.constant + np.zeros(n), prior.by_signals(pairs)
    unit, span = prior.width.usual + error_bounds(system).scatter + 1e-4 * system.state_range, model.high - model.low

    def excess(values: np.ndarray) -> np.ndarray:
        """Shape (2 observations, n), in units."""
        output = prior.step.function(beside(pairs, values))
        low, high = allowed_outputs(system, prior, data, output)
        return np.nan_to_num(
            np.concatenate([low - output - by_signals, output - high - by_signals]) / unit, nan=1e9, neginf=-1e9
        )

    values, reach = np.clip(prior.region.centre, model.low, model.high), 0.5
    for _ in range(20 * bool(span.any())):
        here = excess(values)
        rows, states = np.argsort(-here, 0)[:_ROWS].ravel(), np.tile(np.arange(n), min(_ROWS, len(here)))
        change = np.stack([(excess(values + 1e-5 * step) - here)[rows, states] / 1e-5 for step in np.diag(span)], 1)
        room = np.clip(
            (np.stack([model.low, model.high], 1) - values[:, None]) / (span + 1e-300)[:, None], -reach, reach
        )
        cost, limits = np.append(0 * span, np.ones(n)), [*room, *[(0, None)] * n]
        solution = linprog(cost, np.hstack([change, -np.eye(n)[states]]), -here[rows, states], bounds=limits)
        moved = values if solution.status else values + span * solution.x[: len(span)]
        if excess(moved).max(0).clip(0).sum() < here.max(0).clip(0).sum():
            values = moved
        else:
            reach /= 3
    extra = (left := excess(values)).max(0) * unit
    worst = np.argsort(-left.reshape(2, len(data), n).max((0, 2)))[:_TRIED]
    return values, np.where(extra > 0, 1.01 * (given + extra + error_bounds(system).rounding), given), worst
