"""States and parameters that explain readings with the least error beyond what is stated. It proves nothing."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from neurosee.base.arrays import slopes
from neurosee.guard.series import ends_along
from neurosee.proof.estimator import unseen_beyond
from neurosee.synthesis.minimax import Linearised, minimax
from neurosee.system.half_width import HalfWidth
from neurosee.system.model import beside
from neurosee.system.modelled import ModelledPrior
from neurosee.system.readings import Readings
from neurosee.system.system import System

_TURNS = 8  # linear programs
_LEAST_GROWTH = 1e-3  # where a shape is zero
_STRICT, _KEPT = 2, 0.05  # for each row, the cost of widening a step's bound; and the growth that is overlooked


@dataclass(frozen=True)
class Trajectory:
    """For a problem with a sensor, whose prior depends on a model."""

    system: System
    readings: Readings
    x: np.ndarray
    values: np.ndarray  # of the parameters
    likely: np.ndarray | float = 0.0  # the size of each error, where that is more than is stated
    shape: HalfWidth | None = None  # that a step's bound grows by, in place of a constant

    @classmethod
    def guessed(cls, system: System, readings: Readings) -> Self:
        """The middle of the estimate, under the least disturbance of a few that does not rule the readings out."""
        middle = np.tile(system.state_low + system.state_range / 2, (len(readings), 1))
        for share in np.geomspace(1e-5, 1, 11):
            wider = system.replace(disturbance=system.disturbance + share * system.state_range)
            if len(ends := ends_along(wider, readings.supposed())) == len(readings):
                break
        middle[: len(ends)] = np.where(np.isfinite(ends).all(1), ends.clip(-1e300, 1e300).mean(1), middle[: len(ends)])
        middle = np.where(unseen_beyond(system), middle.clip(*system.covered), middle)
        return cls(system, readings, system.wrap(middle), system.modelled.values)

    @property
    def prior(self) -> ModelledPrior:
        return self.system.modelled

    @property
    def constant(self) -> np.ndarray:
        """The part of the half-width that no step is without."""
        return self.prior.width.constant + np.zeros(self.system.n)

    @property
    def allowed(self) -> tuple[np.ndarray, np.ndarray]:
        """What is stated of the `errors`."""
        system, prior, (x, u) = self.system, self.prior, self._pairs
        stated = prior.width(x, u) + (prior.by_signals(np.hstack([x, u]), self.values) if len(x) else 0.0)
        return stated + prior.step.error + system.disturbance, np.tile(system.readout.bound, (len(self.x), 1))

    @property
    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """How much of its `excess` each bound on the `errors` grows by."""
        (x, u), of_readings = self._pairs, np.ones(self.readings.y.shape)
        if self.shape is None:
            return np.ones(x.shape), of_readings
        shares = self.shape(x, u) / (self.shape.usual + 1e-300)
        return np.where(self.shape.usual > 0, np.maximum(shares, _LEAST_GROWTH), 1), of_readings

    @cached_property
    def unit(self) -> np.ndarray:
        """What is usually allowed of each state's error and then of each reading's, or is likely. It is never zero."""
        system, prior = self.system, self.prior
        usual = prior._bound(*system.probe(64))
        allowed = np.append(usual + prior.step.error + system.disturbance, system.readout.bound)
        return np.maximum(allowed, self.likely) + np.append(1e-4 * system.state_range, 10 * system.readout.rounding)

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x[self.readings.steps], self.readings.u[self.readings.steps]

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's, and each reading's. That of a lost reading is zero."""
        system, readings, steps = self.system, self.readings, self.readings.steps
        following = self.x[steps + 1]
        moved = system.clamp(self._moved(self.values))
        misread = system.readout.offset(readings.y, system.readout.function(self.x))
        return following - system.wrap(moved, following), np.where(np.isfinite(readings.y), misread, 0)

    def excess(self) -> np.ndarray:
        """Of the largest errors, beyond what is `allowed`."""
        parts = zip(self.errors(), self.allowed, self.growth, strict=True)
        beyond = [((np.abs(errors) - allowed) / growth).max(0, initial=0) for errors, allowed, growth in parts]
        return np.nan_to_num(np.concatenate(beyond), nan=np.inf, posinf=np.inf)

    def jacobians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each step by the state, and by each parameter's share of its range; and of each reading by the state."""
        system, steps, span = self.system, self.readings.steps, self.prior.model.high - self.prior.model.low
        pairs, moved = np.hstack([self.x, self.readings.u])[steps], self._moved(self.values)
        free = (system.clamp(moved) == moved)[..., None]
        by_state = self.prior.step.function.jacobian(beside(pairs, self.values))[..., : system.n] * free
        by_parameter = np.zeros((*moved.shape, 0))
        if len(span):
            by_share = slopes(lambda at: self._moved(self.values + at[0] * span)[None], 0 * span[None], 1e-5 + 0 * span)
            by_parameter = by_share.reshape(*moved.shape, len(span)) * free
        by_reading = system.readout.function.jacobian(self.x) * np.isfinite(self.readings.y)[..., None]
        return _finite(by_state), _finite(by_parameter), _finite(by_reading)

    def closest(self, costs: np.ndarray) -> "Trajectory":
        """That with the least cost of the bounds' growth, each in its unit."""
        return minimax(self, lambda fit: fit.excess() / self.unit, Trajectory._linearised, costs, _TURNS, stall=0.01)

    def misread(self) -> np.ndarray:
        """Each row's excess error in its unit, where the steps keep their bounds and the sum of those is least.

        All are zero if no errors of the readings will do.
        """
        n = self.system.n
        costs = np.append(np.full(n, _STRICT * len(self.x)), np.ones(self.readings.y.size))

        def excess(fit: Trajectory) -> np.ndarray:
            of_readings = (np.abs(fit.errors()[1]) - fit.allowed[1]).clip(0) / self.unit[n:]
            return np.append(fit.excess()[:n] / self.unit[:n], of_readings)

        best = minimax(self, excess, partial(Trajectory._linearised, singly=True), costs, _TURNS, stall=0.1)
        of_steps, of_readings = np.split(excess(best), [n])
        return of_readings.reshape(len(self.x), -1).max(1) * (of_steps <= _KEPT).all()

    def _moved(self, values: np.ndarray) -> np.ndarray:
        return self.prior.step.function(beside(np.hstack([self.x, self.readings.u])[self.readings.steps], values))

    def _linearised(self, singly: bool = False) -> Linearised["Trajectory"]:
        """The variables are each state's change in its unit, and each parameter's in its range.

        With `singly`, each reading has a bound of its own.
        """
        system, model, steps, (rows, n) = self.system, self.prior.model, self.readings.steps, self.x.shape
        by_state, by_parameter, by_reading = self.jacobians()
        picks, size = sparse.identity(rows, format="csr"), len(self.unit)
        stepping = sparse.kron(picks[steps + 1], np.eye(n))
        if len(steps):
            stepping -= sparse.block_diag(by_state) @ sparse.kron(picks[steps], np.eye(n))
        which = np.append(np.tile(np.arange(n), len(steps)), np.tile(np.arange(n, size), rows))  # each row's bound
        units = sparse.diags(np.tile(self.unit[:n], rows))
        by_change = sparse.vstack([stepping, -sparse.block_diag(by_reading)]) @ units
        by_share = np.pad(-by_parameter.reshape(n * len(steps), len(model.low)), ((0, rows * (size - n)), (0, 0)))
        slope = sparse.diags(1 / self.unit[which]) @ sparse.hstack([by_change, by_share])
        errors, allowed = (
            _finite(_flat(self.errors())) / self.unit[which],
            0.999 * _flat(self.allowed) / self.unit[which],
        )
        grows = np.append(which[: n * len(steps)], n + np.arange(rows * (size - n))) if singly else which
        growth = sparse.csr_matrix((_flat(self.growth), (np.arange(len(grows)), grows)))
        limits, span = np.where(system.angles, [[-np.inf], [np.inf]], system.possible), model.high - model.low
        of_states = ((limits[:, None] - self.x) / self.unit[:n]).reshape(2, -1)
        of_parameters = (np.stack([model.low, model.high]) - self.values) / (span + 1e-300)

        def after(step: np.ndarray) -> Trajectory:
            change, share = np.split(step, [self.x.size])
            x = system.wrap(self.x + change.reshape(rows, n) * self.unit[:n])
            return replace(self, x=x, values=np.clip(self.values + share * span, model.low, model.high))

        return Linearised(
            excess=np.append(errors - allowed, -errors - allowed),
            slopes=sparse.vstack([slope, -slope]),
            growth=sparse.vstack([growth, growth]),
            room=np.hstack([of_states, of_parameters]),
            trusted=np.append(np.tile(system.state_range / self.unit[:n], rows), np.full(len(span), 0.5)),
            after=after,
        )


def _flat(parts: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)
