"""Searches for parameters that take a simulator outside its prior's box. Finding none is no proof."""

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.system.constrained import Constrained
from neurosee.system.given import SimulatorPrior

_VALUES, _PAIRS, _EACH = 1024, 512, 32  # each value of the parameters is tried on some of the pairs


def check_simulator(system: Constrained) -> None:
    """The user has stated ranges, and not that the few samples behind the box cover them."""
    prior = system.prior
    if not isinstance(prior, SimulatorPrior) or not prior.model.uncertain:
        return
    from scipy.stats import qmc  # slow to import

    model, (x, u) = prior.model, system.probe(_PAIRS)
    _, low, high = prior.predict(x, u)
    # Drawn at random, so that no pair is left with a narrow part of a range.
    rows = np.random.default_rng(0).integers(len(x), size=(_VALUES, _EACH))
    values = model.low + qmc.Halton(len(model.low), scramble=False).random(_VALUES) * (model.high - model.low)
    successors = np.array([prior._evaluate(x[some], u[some], each) for some, each in zip(rows, values, strict=True)])
    excess = np.nan_to_num(np.maximum(low[rows] - successors, successors - high[rows]), nan=np.inf)
    rounding = 1e-6 * (np.abs(system.state_low) + system.state_range)
    if (excess > rounding).any():
        which, row, state = np.unravel_index((excess / rounding).argmax(), excess.shape)
        named = ", ".join(f"{name}={value:.4g}" for name, value in zip(model.ranges, values[which], strict=True))
        raise InputError(
            f"the simulator is not monotone in its parameters, and its samples miss that: with {named}, at "
            f"x={show(x[rows[which, row]])}, u={show(u[rows[which, row]])}, {system.state_names[state]} is "
            f"{excess[which, row, state]:.3g} outside the prior's box. State it as a ParametricPrior, which bounds "
            "the whole of each range; or if it cannot be traced, give more `samples` or a larger `margin`"
        )
