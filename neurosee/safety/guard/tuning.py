"""The choices that decide how much tubes prove, and a search for good ones. No proof rests on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.safety.guard.guard import plan_lengths
from neurosee.safety.guard.tables import Tables
from neurosee.safety.shield import Shield
from neurosee.uncertainty.parameters import parameters_of
from neurosee.uncertainty.start.equilibrium import Rest
from neurosee.uncertainty.start.regulator import Regulators

_PAIRS = 150
_GOOD = 0.85  # below this merit, the model is also tried as linear in its parameters
_PROGRESS = 0.003  # the search ends when a third of its tries in a row bring less
_SECOND_PATH = 0.01  # the merit for which the backup's path is worth its time
_EFFORTS = (0.0, -2.5, 2.5, -5.0)  # log weights on the actions
_TOGETHER = ([0, 1], [1], [2], [0], [1, 2])  # the gains that a try changes


@dataclass(frozen=True)
class Tuning:
    gains: np.ndarray  # as in `Ways`
    weights: np.ndarray  # (3, n + m): of the regulators that the gains came from
    linearised: bool
    paths: int

    @classmethod
    def first(cls, own: np.ndarray) -> Self:
        """From the backup's own gain."""
        return cls(np.array([own, own, 0 * own]), np.zeros((3, sum(own.shape))), False, 2)

    def arrays(self) -> Arrays:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def restore(cls, arrays: Arrays) -> Self:
        return cls(np.array(arrays["gains"]), arrays["weights"], bool(arrays["linearised"]), int(arrays["paths"]))


def pairs_in(shield: Shield, centre: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of the zone, or as many as are found. A third are drawn toward `centre`, in case it is small."""
    x, u = shield.problem.sample_states(rng, 3 * count), shield.problem.sample_actions(rng, 3 * count)
    x = centre + np.minimum(rng.uniform(0, 3, (len(x), 1)), 1) * (x - centre)
    inside = shield.contains(x, u)
    rows = np.argsort(~inside, kind="stable")[: np.clip(inside.sum(), 1, count)]
    return x[rows], u[rows]


def tuned(
    best: Tuning, tables: Callable[[Tuning], Tables], shield: Shield, rest: Rest, own: np.ndarray, tries: int
) -> Tuning:
    """By a random search, for the share of the shield's pairs that are proved, less a little for long plans."""
    problem, rng, regulators = (
        shield.problem,
        np.random.default_rng(len(shield.game.sets.data)),
        Regulators(shield.problem, rest),
    )
    x, u = pairs_in(shield, rest[0], _PAIRS, rng)

    def merit(tried: Tuning) -> float:
        lengths = plan_lengths(found := tables(tried), x, u)
        return float(((lengths > 0) * (1 - 0.2 * lengths / found.ways.horizon)).mean())

    def regulated(tuning: Tuning, which: list[int], weights: np.ndarray) -> Tuning:
        if problem.actions is not None or (gain := regulators.gain(weights)) is None:
            return tuning
        gains, every = tuning.gains.copy(), tuning.weights.copy()
        gains[which], every[which] = gain, weights
        gains[2] -= own * (2 in which)
        return replace(tuning, gains=gains, weights=every)

    def changed(tuning: Tuning, which: list[int]) -> Tuning:
        """Another regulator; or the same gains, with what they make of each state scaled."""
        change = rng.standard_normal(problem.n + problem.m) * (rng.random(problem.n + problem.m) < 0.5)
        if rng.random() < 0.6:
            return regulated(tuning, which, tuning.weights[which[0]] + rng.uniform(0.5, 2.5) * change)
        gains = tuning.gains + np.multiply.outer([0, 0, 1], own)
        gains[which] *= np.exp(rng.uniform(0.1, 0.5) * change[: problem.n])
        return replace(tuning, gains=gains - np.multiply.outer([0, 0, 1], own))

    best = replace(best, paths=2)
    first = [best, *(regulated(best, [0, 1], np.repeat([0, effort], [problem.n, problem.m])) for effort in _EFFORTS)]
    best = max(first, key=merit)
    if parameters_of(problem) and problem.lipschitz is None and merit(best) < _GOOD:
        best = max([best, *(replace(tried, linearised=not tried.linearised) for tried in first)], key=merit)
    most, alone = merit(best), replace(best, paths=1)
    if (found := merit(alone)) > most - _SECOND_PATH:
        most, best = found, alone
    idle = 0
    for number in range(tries * (problem.actions is None)):
        found = merit(tried := changed(best, _TOGETHER[number % len(_TOGETHER)]))
        idle = 0 if found > most + _PROGRESS else idle + 1
        most, best = (found, tried) if found >= most else (most, best)
        if idle > tries / 3:
            break
    return replace(best, paths=2) if merit(replace(best, paths=2)) > most + _SECOND_PATH else best
