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

from dataclasses import dataclass, replace
from functools import cached_property

import casadi
import numpy as np
from scipy.linalg import block_diag

from neurosee.proof.guard_data import Channels, Dynamics
from neurosee.proof.horner import horner
from neurosee.proof.linearised import linearised
from neurosee.sets.chebyshev import chebyshev_model
from neurosee.sets.polynomials import Polynomials, distinct
from neurosee.sets.tape import Tape
from neurosee.system.parametric import ParametricPrior
from neurosee.system.system import System

# These are shares of a step's other errors.
_WANTED, _USELESS = 0.005, 30  # a Chebyshev model's own error: what is asked of it, and what is too much
_TRIMMED, _LEAST = 0.01, 0.003  # the terms that go into an output's error together, and one that is worth a node
_CURVED = 2  # an axis with less in its curved terms is whole in every box

_SHARES = (0.6, 0.35)  # of the way from the equilibrium to the limits, for smaller boxes
_MANY_TERMS, _MOST_TERMS = 200, 1500  # for an output. With many, a smaller box is worth a polynomial of its own
_ROUNDING = 2.0**-40
Box = tuple[np.ndarray, np.ndarray]  # its middle and half-width


@dataclass(frozen=True)
class Approximation:
    """Each is valid."""

    whole: bool = False  # whether the polynomial stands for all of the model, and not only for the parameters' effect
    channels: int | None = None  # by default, one for each state


class Approximations:
    """Of the `traced` dynamics of a problem.

    Args:
        system: With a parametric prior.
        traced: Its dynamics.
        equilibrium: A pair.
        harm: Any invertible matrix will do. It should take an error of the next state to a vector that is as long as a
            tube is wide for it, and the other errors' columns to lengths that sum to n.
    """

    def __init__(self, system: System, traced: Dynamics, equilibrium: np.ndarray, harm: np.ndarray) -> None:
        prior = system.prior
        assert isinstance(prior, ParametricPrior) and system.lipschitz is None
        self._system, self._prior, self._traced, self._equilibrium = system, prior, traced, equilibrium
        self._size, self._q, self._harm = len(equilibrium), traced.spans.shape[1], harm
        self._unit = 1 / np.linalg.norm(harm, axis=0)  # the error of each state that does a usual share of the harm
        self._low = np.append(system.covered[0], system.action_low)
        self._high = np.append(system.covered[1], system.action_high)

    def dynamics(self, how: Approximation, products: bool) -> Dynamics:
        """With `products`, those of two ξs are kept. It is the trace itself if there is no such polynomial."""
        if not self._models:
            return self._traced if how.whole else self._without_a_model
        boxes, models = zip(*self._models, strict=True)
        if not how.whole:
            models = tuple(map(self._by_parameters, models))
        to_channels = self._to_channels(models[-1])
        axes, to_channels = np.linalg.inv(to_channels).T[: how.channels], to_channels[: how.channels]
        units = np.pad(self._unit, (0, len(axes)), constant_values=1)
        parts = [self._in_channels(model, to_channels, axes).trimmed(_TRIMMED * units, _MOST_TERMS) for model in models]
        polynomial = horner(boxes, parts, self._q, 1 + products, _LEAST * units)
        tape = Tape.empty() if how.whole else self._nominal
        return self._in_xi._replace(model=tape, channels=Channels(np.ascontiguousarray(axes)), polynomial=polynomial)

    @property
    def _in_xi(self) -> Dynamics:
        return self._traced._replace(parameters=np.empty(0), spans=np.empty((0, self._q)))

    @cached_property
    def _nominal(self) -> Tape:
        pair = casadi.SX.sym("pair", self._size)
        model = self._prior.step.function.expression(casadi.vertcat(pair, self._prior.region.centre))
        return Tape.of(pair, model, (self._low, self._high))

    @cached_property
    def _without_a_model(self) -> Dynamics:
        others = self._traced.lumped + self._prior.width.usual
        if (found := linearised(self._system, self._equilibrium, others)) is None:
            return self._traced
        polynomial = horner(
            [(self._equilibrium, np.ones(self._size))], [found[0]], self._q, 1, np.zeros(2 * len(self._unit))
        )
        return self._in_xi._replace(model=self._nominal, channels=found[1], polynomial=polynomial)

    @cached_property
    def _models(self) -> list[tuple[Box, Polynomials]]:
        """On nested boxes, the smallest first. A smaller one needs fewer terms, and leaves less out."""
        outer = None if self._prior.step.function.is_long else self._model(np.ones(self._size))
        if outer is None or not (outer[1].error <= _USELESS * self._unit).all():
            return []
        found, terms, degrees = [outer], np.abs(outer[1].terms).T / self._unit, outer[1].degrees
        curved = (terms.max(1) * (degrees.sum(1) > 1)) @ (degrees[:, : self._size] > 0) > _CURVED
        for share in _SHARES:
            short = found[0][1].trimmed(_TRIMMED * self._unit, _MANY_TERMS)
            will_do = (short.error <= 5 * _TRIMMED * self._unit).all()
            if will_do or (inner := self._model(np.where(curved, share, 1))) is None:
                break
            found.insert(0, inner)
        return found

    def _model(self, shares: np.ndarray) -> tuple[Box, Polynomials] | None:
        region, tape = self._prior.region, self._prior.step.function.tape
        low, high = (end + (1 - shares) * (self._equilibrium - end) for end in (self._low, self._high))
        middle, half = (low + high) / 2, (high - low) / 2 * (1 + 1e-9) + _ROUNDING * np.abs(low + high)
        centre, spans = np.append(middle, region.centre), block_diag(np.diag(half), region.generators)
        model = chebyshev_model(tape, centre, spans, _WANTED * self._unit)
        return None if model is None else ((middle, half), model)

    def _by_parameters(self, model: Polynomials) -> Polynomials:
        """P(pair, ξ) - P(pair, 0). At zero, Chebyshev's polynomials are 1, 0, -1, 0 and so on."""
        of_xi = np.isin(np.arange(model.degrees.shape[1]), self._size + np.arange(self._q))
        at_zero = np.array([1, 0, -1, 0])[model.degrees[:, of_xi] % 4].prod(1)
        degrees, places = distinct(np.vstack([model.degrees, model.degrees * ~of_xi]))
        terms = np.array([np.bincount(places, np.append(row, -at_zero * row)) for row in model.terms])
        error = 2 * model.error + _ROUNDING * np.abs(model.terms).sum(1)
        # The nominal model has the unknowns' generators, so what the parameters add to them is an error.
        return Polynomials(degrees, terms, error).in_first(self._size + self._q)

    def _is_plain(self, model: Polynomials) -> np.ndarray:
        """The constant term, and those that are linear in the pair alone."""
        return (model.degrees.sum(1) <= 1) & ~model.degrees[:, self._size :].any(1)

    def _to_channels(self, model: Polynomials) -> np.ndarray:
        """The most harmful first. Their harms are at right angles, so no two of them cancel."""
        curved = self._harm @ (model.terms * ~self._is_plain(model))
        return np.linalg.eigh(curved @ curved.T)[1].T[::-1] @ self._harm

    def _in_channels(self, model: Polynomials, to_channels: np.ndarray, axes: np.ndarray) -> Polynomials:
        """P - A C, and then C."""
        along = to_channels @ (model.terms * ~self._is_plain(model))
        error = model.error + _ROUNDING * (np.abs(model.terms).sum(1) + np.abs(along).sum(1) @ np.abs(axes))
        terms = np.vstack([model.terms - axes.T @ along, along])
        return replace(model, terms=terms, error=np.pad(error, (0, len(axes))))
