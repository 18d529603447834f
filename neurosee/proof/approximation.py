"""Polynomials in place of a parametric model, with a bound on the difference.

Affine arithmetic overestimates where a parameter is in both numerator and denominator, as in the inverse of a mass
matrix. On a wide range or a wide set it then bounds a step far too loosely for a tube, and it pays for every
operation of every Runge-Kutta stage. That work can be done once, and with more care. With θ = centre + generators ξ, a
Chebyshev model gives

    model(pair, θ) = P(pair, ξ) ± error

over the limits and the parameters' region. P stands for the whole model, or P(pair, ξ) - P(pair, 0) for what the
parameters add to it. For any axes A and any polynomials C, that is (P - A C) + A C. The axes are those along which P's
curvature does most harm, and C are its parts along them. A wrong mass moves every speed, but all together, as a force
would, and feedback can undo that. A box about the same error would also move the states independently, which on an
unstable plant does a hundred times the harm. Small terms are then moved into the errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi
import numpy as np
from scipy.linalg import block_diag

from neurosee.proof.guard_data import Channels, Enclosure
from neurosee.proof.horner import horner
from neurosee.sets.chebyshev import chebyshev_model
from neurosee.sets.polynomials import Polynomials, distinct
from neurosee.sets.tape import Tape
from neurosee.system.system import System

_ROUNDING = 2.0**-40
Box = tuple[np.ndarray, np.ndarray]  # its middle and half-width


@dataclass(frozen=True)
class Approximation:
    """Each is valid."""

    whole: bool = False  # whether the polynomial stands for all of the model, and not only for the parameters' effect
    channels: int | None = None  # by default, one for each state


@dataclass(frozen=True)
class Trimming:
    """Which terms are moved into the errors. A channel's unit is 1."""

    unit: np.ndarray  # for each state
    together: float  # units: the terms that go into an output's error together
    least: float  # units: a term that is worth a node
    most_terms: int


def can_be_approximated(system: System) -> bool:
    return system.prior.is_one_model and system.lipschitz is None


class Approximated:
    """Enclosures that hold the `traced` one, whatever the arguments are."""

    def __init__(self, system: System, traced: Enclosure, equilibrium: np.ndarray) -> None:
        assert can_be_approximated(system)
        self.prior, self._equilibrium = system.modelled, equilibrium
        self._size, self._q = len(equilibrium), traced.spans.shape[1]
        self._in_xi = traced._replace(parameters=np.empty(0), spans=np.empty((0, self._q)))
        self._low = np.append(system.covered[0], system.action_low)
        self._high = np.append(system.covered[1], system.action_high)

    def on_box(self, shares: np.ndarray, wanted: np.ndarray) -> tuple[Box, Polynomials] | None:
        """P, for the pairs so far from the equilibrium to the limits, with about the `wanted` error if it can be."""
        region, tape = self.prior.region, self.prior.step.function.tape
        low, high = (end + (1 - shares) * (self._equilibrium - end) for end in (self._low, self._high))
        middle, half = (low + high) / 2, (high - low) / 2 * (1 + 1e-9) + _ROUNDING * np.abs(low + high)
        centre, spans = np.append(middle, region.centre), block_diag(np.diag(half), region.generators)
        model = chebyshev_model(tape, centre, spans, wanted)
        return None if model is None else ((middle, half), model)

    def by_polynomials(
        self,
        models: Sequence[tuple[Box, Polynomials]],
        how: Approximation,
        to_channels: np.ndarray,
        trimming: Trimming,
        products: bool,
    ) -> Enclosure:
        """`models` are from `on_box`, the smallest first. With `products`, those of two ξs are kept."""
        boxes, (middle, half) = [box for box, _ in models], models[-1][0]
        assert ((middle - half <= self._low) & (self._high <= middle + half)).all(), "the last box must hold all pairs"
        axes, to_channels = np.linalg.inv(to_channels).T[: how.channels], to_channels[: how.channels]
        units = np.pad(trimming.unit, (0, len(axes)), constant_values=1)
        parts = [self._in_channels(self.part(model, how), to_channels, axes) for _, model in models]
        parts = [part.trimmed(trimming.together * units, trimming.most_terms) for part in parts]
        polynomial = horner(boxes, parts, self._q, 1 + products, trimming.least * units)
        tape = Tape.empty() if how.whole else self._nominal
        return self._in_xi._replace(model=tape, channels=Channels(np.ascontiguousarray(axes)), polynomial=polynomial)

    def by_line(self, line: Polynomials, channels: Channels) -> Enclosure:
        """From what `linearised.Remainder.bounded` gives."""
        polynomial = horner([(self._equilibrium, np.ones(self._size))], [line], self._q, 1, np.zeros(len(line.error)))
        return self._in_xi._replace(model=self._nominal, channels=channels, polynomial=polynomial)

    def part(self, model: Polynomials, how: Approximation) -> Polynomials:
        """What the polynomial stands for."""
        return model if how.whole else self._by_parameters(model)

    def curved_terms(self, model: Polynomials) -> np.ndarray:
        """All but the constant one, and those that are linear in the pair alone."""
        return model.terms * ((model.degrees.sum(1) > 1) | model.degrees[:, self._size :].any(1))

    @cached_property
    def _nominal(self) -> Tape:
        pair = casadi.SX.sym("pair", self._size)
        model = self.prior.step.function.expression(casadi.vertcat(pair, self.prior.region.centre))
        return Tape.of(pair, model, (self._low, self._high))

    def _by_parameters(self, model: Polynomials) -> Polynomials:
        """P(pair, ξ) - P(pair, 0). At zero, Chebyshev's polynomials are 1, 0, -1, 0 and so on."""
        of_xi = np.isin(np.arange(model.degrees.shape[1]), self._size + np.arange(self._q))
        at_zero = np.array([1, 0, -1, 0])[model.degrees[:, of_xi] % 4].prod(1)
        degrees, places = distinct(np.vstack([model.degrees, model.degrees * ~of_xi]))
        terms = np.array([np.bincount(places, np.append(row, -at_zero * row)) for row in model.terms])
        error = 2 * model.error + _ROUNDING * np.abs(model.terms).sum(1)
        # The nominal model has the unknowns' generators, so what the parameters add to them is an error.
        return Polynomials(degrees, terms, error).in_first(self._size + self._q)

    def _in_channels(self, model: Polynomials, to_channels: np.ndarray, axes: np.ndarray) -> Polynomials:
        """P - A C, and then C."""
        along = to_channels @ self.curved_terms(model)
        error = model.error + _ROUNDING * (np.abs(model.terms).sum(1) + np.abs(along).sum(1) @ np.abs(axes))
        terms = np.vstack([model.terms - axes.T @ along, along])
        return replace(model, terms=terms, error=np.pad(error, (0, len(axes))))
