"""Observations that keep a Lipschitz bound among themselves."""

import numpy as np

from exact.compilation import compiled
from neurosee.base.arrays import show
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.transition_sets import TransitionSets, residual_intervals, separation
from neurosee.synthesis.refutation import ONLY_SO_FAR, Refutation
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_SUSPECTS = 2  # a step that is too steep beside no more than these may be the true one


class Slopes:
    """Without a Lipschitz bound it admits every step."""

    def __init__(self, system: System) -> None:
        self._system, self._rounding, self._count = system, error_bounds(system).rounding, 0
        self._balls = None if system.lipschitz is None else system.lipschitz.balls
        self._pairs = np.empty((system.n + system.m, 1024))
        self._intervals = np.empty((system.n, 2, 1024))

    def admit(self, system: System, steps: Transitions) -> int | None:
        """Take in the steps up to the first that is too steep, and return that. `system` may have been narrowed."""
        if system.lipschitz is None or not len(steps):
            return None
        for row, (pair, interval) in enumerate(zip(steps.pairs, residual_intervals(system, steps), strict=True)):
            if self._breaks(pair, interval):
                return row
            self._add(pair, interval)
        return None

    def sift(self, steps: Transitions, most: float) -> np.ndarray:
        """Take in as many of these first steps as agree, and say which do not. It stops once `most` are in doubt.

        Either of two steps that disagree may be the wrong one. Both are taken out, and the one that is nearer to what
        the rest expect is tried again first.
        """
        system, out = self._system, np.zeros(len(steps), bool)
        if system.lipschitz is None or not len(steps):
            return out
        pairs, intervals, rows = steps.pairs, residual_intervals(system, steps), list[int]()
        for row in range(len(steps)):
            if not self._breaks(pairs[row], intervals[row]):
                self._add(pairs[row], intervals[row])
                rows.append(row)
                continue
            out[row] = True
            if len(others := np.flatnonzero(self._factors(pairs[row], intervals[row]).any(1))) <= _SUSPECTS:
                out[[rows[other] for other in others]] = True
                self._intervals[:, 0, others], self._intervals[:, 1, others] = -np.inf, np.inf
            if out.sum() > 2 * most:
                return out
        if out.any():
            doubted = steps[out]
            box = TransitionSets(system, steps[~out]).predict(doubted.x, doubted.u)
            middle = (box.low + box.high) / 2
            shares = np.abs(system.wrap(doubted.successor, middle) - middle) / (box.high - middle + self._rounding)
            for row in np.flatnonzero(out)[np.argsort(shares.max(1), kind="stable")].tolist():
                out[row] = self._breaks(pairs[row], intervals[row])
                if not out[row]:
                    self._add(pairs[row], intervals[row])
        return out

    def refutation(self, step: Transitions, words: str) -> Refutation:
        """For one that is too steep."""
        system, pair, n = self._system, step.pairs[0], self._system.n
        factors = self._factors(pair, residual_intervals(system, step)[0])
        factors = factors[:, :n] if factors[:, :n].any() else factors
        (other, output), factor = np.unravel_index(factors.argmax(), factors.shape), float(factors.max())
        beside = self._pairs[:, other]
        if factor == np.inf:
            remedy = "a noise bound, or a weight that is now zero"
        elif output < n:
            remedy = f"weights of {show(system.weights[output] * factor)}, {factor:.6g} times the bound"
        else:
            slope = factor * self._ball_reach(pair)[other] / np.linalg.norm(beside - pair)
            remedy = f"a slope of {slope:.6g}, {factor:.6g} times the bound"
        return Refutation(
            f"the Lipschitz bound is refuted: {words}. Beside the observation at x={show(beside[:n])}, "
            f"u={show(beside[n:])}, {(*system.state_names, 'the state')[output]} would need {remedy}. {ONLY_SO_FAR}",
            factor=factor,
        )

    def _add(self, pair: np.ndarray, interval: np.ndarray) -> None:
        if self._count == self._pairs.shape[1]:
            self._pairs, self._intervals = np.tile(self._pairs, 2), np.tile(self._intervals, 2)
        self._pairs[:, self._count], self._intervals[..., self._count] = pair, interval
        self._count += 1

    def _breaks(self, pair: np.ndarray, interval: np.ndarray) -> bool:
        if _breaks(self._pairs, self._intervals, self._count, pair, interval, self._system.weights, self._rounding):
            return True
        return self._balls is not None and bool(self._by_balls(pair, self._apart(interval)).any())

    @np.errstate(divide="ignore", invalid="ignore")
    def _factors(self, pair: np.ndarray, interval: np.ndarray) -> np.ndarray:
        """What each output's weights, and then the balls, need beside each observation; zero where they hold."""
        apart = self._apart(interval)
        reach = np.sqrt((self._pairs[:, : self._count].T - pair) ** 2 @ self._system.weights.T**2)
        by_weights = np.where(apart > reach + self._rounding / 2, apart / reach, 0)
        return by_weights if self._balls is None else np.column_stack([by_weights, self._by_balls(pair, apart)])

    @np.errstate(divide="ignore", invalid="ignore")
    def _by_balls(self, pair: np.ndarray, apart: np.ndarray) -> np.ndarray:
        distance, reach = np.linalg.norm(apart, axis=1), self._ball_reach(pair)
        return np.where(distance > reach + np.linalg.norm(self._rounding), distance / reach, 0)

    def _ball_reach(self, pair: np.ndarray) -> np.ndarray:
        assert self._balls is not None
        gap, n = (self._pairs[:, : self._count].T - pair) ** 2, self._system.n
        return self._balls.reach(gap[:, :n].sum(1), gap[:, n:].sum(1))

    def _apart(self, interval: np.ndarray) -> np.ndarray:
        return separation(self._intervals[..., : self._count].transpose(2, 0, 1), interval)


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
