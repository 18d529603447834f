"""Checks each observation against the prior and against every earlier observation."""

from collections.abc import Callable

import numpy as np
from scipy.special import bdtrc

from exact.compilation import compiled
from neurosee.base.arrays import show
from neurosee.errors import RefutedError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.sensing import can_observe, through_sensor
from neurosee.proof.transition_sets import residual_intervals, separation
from neurosee.synthesis.diagnosis import ReadingsRefutation
from neurosee.synthesis.identification import narrowed, narrowed_by_readings
from neurosee.synthesis.refutation import Refutation, refutation
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Prior
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings
from neurosee.system.signals import measured
from neurosee.system.transitions import Transitions

_SIGNIFICANCE = 1e-4


class Monitor:
    """A hard prior is refuted by its first miss. A statistical one is refuted by more misses than it allows for.

    `readings` gives all that has been read so far, of the user's own states. Where readings have errors, they say more
    together than step by step. With a sensor they are all that there is to go by.
    """

    def __init__(self, problem: Problem, readings: Callable[[], Readings] | None = None) -> None:
        self.problem, self._readings = problem, readings if can_observe(problem) else None
        self.seen = self.misses = self._narrowed_at = 0
        self._count, self._steps = 0, list[Transitions]()
        self._pairs = np.empty((problem.n + problem.m, 1024))
        self._intervals = np.empty((problem.n, 2, 1024))
        self._rounding = error_bounds(problem).rounding

    def narrow(self) -> Problem:
        """The problem with the parameters that the observations leave together. Later ones are held to those."""
        if self.seen > self._narrowed_at:
            self._steps, self._narrowed_at = [Transitions.join(*self._steps)], self.seen
            try:
                self.problem = self.problem if self.problem.sensor else narrowed(self.problem, self._steps[0])
            except RefutedError as error:
                raise self._of_readings("") or error from None
            self._narrow_by_readings()
        return self.problem

    def _narrow_by_readings(self) -> None:
        if self._readings is None:
            return
        problem, prior, outer = self.problem, self.problem.prior, self.outer()
        if (found := narrowed_by_readings(outer, self._readings())) is None:
            raise ReadingsRefutation("", outer, self._readings)
        if isinstance(prior, ParametricPrior) and isinstance(found.prior, ParametricPrior) and found is not outer:
            self.problem = problem.replace(prior=prior.within(found.prior.region))

    def outer(self) -> Problem:
        """The user's problem, through a sensor and with the parameters that are left."""
        outer, prior = self.problem.outer, self.problem.prior
        if isinstance(prior, ParametricPrior) and isinstance(outer.prior, ParametricPrior):
            outer = outer.replace(prior=outer.prior.within(prior.region))
        return through_sensor(outer)

    def _of_readings(self, last: str) -> Refutation | None:
        return None if self._readings is None else ReadingsRefutation(last, self.outer(), self._readings)

    def blame(self, step: Transitions, surprise: str) -> RefutedError:
        """The error for the last step, if it lies outside a set that is tighter than the ones checked here."""
        if error := self._of_readings(surprise):
            return error
        if isinstance(self.problem.prior, ParametricPrior) and self.problem.lipschitz is None:
            return refutation(self.problem, Transitions.join(*self._steps), _words(self.problem, step, 0))
        self.narrow()  # which can say more, if the parameters are to blame
        return RefutedError(f"the assumptions are refuted: {_words(self.problem, step, 0)}, and {surprise}")

    def observe(self, data: Transitions) -> None:
        """Take in `data`, or raise RefutedError at the first row that contradicts the assumptions."""
        if not len(data):
            return
        problem, pairs = self.problem, data.pairs
        self._steps.append(data)
        if problem.sensor is not None:
            self.seen += len(data)
            return
        predicted = _, low, high = problem.prior.predict(data.x, data.u)
        intervals, excess = residual_intervals(problem, data, predicted), beyond(problem, low, high, data.successor)
        missed = np.any(excess > self._rounding, axis=1)
        for row in range(len(data)):
            self.seen += 1
            self.misses += bool(missed[row])
            if missed[row]:
                self._judge_miss(data[row : row + 1], excess[row], (high - low)[row] / 2)
            if problem.lipschitz is None:
                continue
            self._judge_slope(data, row, pairs[row], intervals[row])
            if self._count == self._pairs.shape[1]:
                self._pairs, self._intervals = np.tile(self._pairs, 2), np.tile(self._intervals, 2)
            self._pairs[:, self._count], self._intervals[..., self._count] = pairs[row], intervals[row]
            self._count += 1

    def _judge_miss(self, step: Transitions, excess: np.ndarray, half_width: np.ndarray) -> None:
        if error := self._of_readings(_words(self.problem, step, 0)):
            raise error
        if isinstance(self.problem.prior, ParametricPrior):
            raise refutation(self.problem, Transitions.join(*self._steps), _words(self.problem, step, 0))
        coverage, output = self.problem.prior.coverage, (excess / self._rounding).argmax()
        if not too_many_misses(self.problem.prior, self.misses, self.seen):
            return
        rate = "" if coverage is None else f" That is miss {self.misses} in {self.seen}, at a coverage of {coverage:g}."
        raise Refutation(
            f"the prior is refuted: {_words(self.problem, step, 0)}, where {self.problem.state_names[output]} would "
            f"need a half-width of {half_width[output] + excess[output]:.6g}, not {half_width[output]:.6g}.{rate}",
            half_width,
            half_width + np.where(excess > self._rounding, excess, 0),
        )

    def _judge_slope(self, data: Transitions, row: int, pair: np.ndarray, interval: np.ndarray) -> None:
        problem, earlier = self.problem, self._pairs[:, : self._count]
        if _breaks(self._pairs, self._intervals, self._count, pair, interval, problem.weights, self._rounding):
            apart = self._apart(interval)
            reach = np.sqrt((earlier.T - pair) ** 2 @ problem.weights.T**2)
            with np.errstate(divide="ignore", invalid="ignore"):
                factor = np.where(apart > reach + self._rounding / 2, apart / reach, 0)
            other, output = np.unravel_index(factor.argmax(), factor.shape)
            needed = f"weights of {show(problem.weights[output] * factor.max())}" if reach[other, output] else ""
            self._refute(data, row, earlier[:, other], problem.state_names[output], factor.max(), needed)
        if problem.lipschitz and (balls := problem.lipschitz.balls) is not None and self._count:
            gap = (earlier.T - pair) ** 2
            reach = balls.reach(gap[:, : problem.n].sum(1), gap[:, problem.n :].sum(1))
            apart = np.linalg.norm(self._apart(interval), axis=1)
            if (broken := apart > reach + np.linalg.norm(self._rounding)).any():
                other = np.where(broken, apart / np.maximum(reach, 1e-300), 0).argmax()
                needed = f"a slope of {apart[other] / np.sqrt(gap[other].sum()):.6g}" if reach[other] else ""
                self._refute(
                    data, row, earlier[:, other], "the state", apart[other] / max(reach[other], 1e-300), needed
                )

    def _apart(self, interval: np.ndarray) -> np.ndarray:
        return separation(self._intervals[..., : self._count].transpose(2, 0, 1), interval)

    def _refute(self, data: Transitions, row: int, other: np.ndarray, name: str, factor: float, needed: str) -> None:
        n = self.problem.n
        remedy = f"{needed}, {factor:.6g} times the bound" if needed else "a noise bound, or a weight that is now zero"
        raise Refutation(
            f"the Lipschitz bound is refuted: {_words(self.problem, data, row)}. Beside the observation at "
            f"x={show(other[:n])}, u={show(other[n:])}, {name} would need {remedy}.",
            factor=factor if needed else np.inf,
        )


def too_many_misses(prior: Prior, misses: int, seen: int) -> bool:
    return prior.coverage is None or bool(bdtrc(misses - 1, seen, 1 - prior.coverage) <= _SIGNIFICANCE)


def beyond(problem: Problem, low: np.ndarray, high: np.ndarray, successor: np.ndarray) -> np.ndarray:
    """How far each next reading lies outside those that a prior with these ends allows; at most zero inside."""
    least, most = error_bounds(problem).under_prior(low, high)
    successor = problem.wrap(problem.clamp(successor), (least + most) / 2)
    return np.maximum(least - successor, successor - most)


def _words(problem: Problem, data: Transitions, row: int) -> str:
    """In the user's own states, and with the action that had effect."""
    outer, x, u = problem.outer, data.x[row], data.u[row]
    if outer.actuator.kept:
        u = (x if outer.actuator.delay else data.successor[row])[outer.n : outer.n + outer.m]
    n = problem.stated.n
    values = zip(measured(problem.stated.signals), x[n : outer.n].tolist(), strict=True)
    signals = "".join(f", {name}={value:.4g}" for name, value in values)
    return f"x={show(x[:n])}, u={show(u)}{signals} led to {show(data.successor[row, :n])}"


@compiled()
def _breaks(
    pairs: np.ndarray,
    intervals: np.ndarray,
    count: int,
    pair: np.ndarray,
    interval: np.ndarray,
    weights: np.ndarray,
    slack: np.ndarray,
) -> bool:
    broken, reach = 0, np.empty(count)
    for output in range(len(weights)):
        reach[:] = 0
        for axis in np.flatnonzero(weights[output]):
            at, weight = pair[axis], weights[output, axis]
            for k in range(count):
                apart = (pairs[axis, k] - at) * weight
                reach[k] += apart * apart
        low, high = interval[output, 0] - slack[output], interval[output, 1] + slack[output]
        for k in range(count):
            apart = max(low - intervals[output, 1, k], intervals[output, 0, k] - high, 0.0)
            broken += apart * apart > reach[k]
    return broken > 0
