"""Data that contradict a bound, and what the bound would have to be."""

import numpy as np

from neurosee.errors import RefutedError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.parameter_bounds import allowed_outputs
from neurosee.synthesis.minimax import closest_parameters
from neurosee.system.model import Model, beside
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_TRIED = 3  # of the steps that set the half-width: each may be the only one that needs it
_FAR = 1e9  # in place of an excess that is not finite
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
    values, needed, worst = _closest(system, data)
    given, alone = prior.width.constant + np.zeros(system.n), ""
    for row in worst.tolist() if len(data) > 1 and (needed > given).any() else ():
        if (_closest(system, data[np.arange(len(data)) != row])[1] <= given).all():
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


def error_unit(system: System) -> np.ndarray:
    """What is usually allowed of each state's error in a step. It is never zero."""
    prior = system.modelled
    return prior.width.usual + prior.step.error + error_bounds(system).scatter + 1e-4 * system.state_range


def _closest(system: System, data: Transitions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parameters under which the half-width has to grow least; its constant; and the steps that lie furthest out."""
    prior, pairs, errors = system.parametric, data.pairs, error_bounds(system)
    given, by_signals = prior.width.constant + np.zeros(system.n), prior.by_signals(pairs) + np.zeros(data.x.shape)
    unit, model = error_unit(system), prior.model

    def excess(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        output = prior.step.function(beside(pairs[rows], values))
        low, high = allowed_outputs(system, prior, data[rows], output)
        beyond = np.stack([low - output, output - high]) - by_signals[rows]
        return np.nan_to_num(beyond / unit, nan=_FAR, posinf=_FAR, neginf=-_FAR)

    values = closest_parameters(excess, np.clip(prior.values, model.low, model.high), model.low, model.high)
    left = excess(values, slice(None))
    extra, worst = left.max((0, 1)) * unit, np.argsort(-left.max((0, 2)))[:_TRIED]
    return values, np.where(extra > 0, 1.01 * (given + extra + errors.rounding), given), worst
