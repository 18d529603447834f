"""The choices that decide how much tubes prove, and a search for good ones. No proof rests on them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.guard.guard import plan_lengths
from neurosee.proof.guard_data import GuardData
from neurosee.safety.shield import Shield
from neurosee.synthesis.gains import Lqr
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.safe_start import Equilibrium

_PAIRS, _HEATS, _BEHIND = 150, 6, 2.5
_GOOD = 0.85  # below this merit, the model is also tried as linear in its parameters
_PROGRESS = 0.003  # the search ends when a third of its tries in a row bring less
_SECOND_PATH = 0.01  # the merit for which the backup's path is worth its time
_EFFORTS = (0.0, -2.5, 2.5, -5.0)  # log weights on the actions
_TOGETHER = ([0, 1], [1], [2], [0], [1, 2])  # the gains that a try changes


@dataclass(frozen=True)
class Tuning:
    gains: np.ndarray  # as in `Policies`, but the last is the path's whole gain, which outlasts a change of backup
    weights: np.ndarray  # (3, n + m): of the LQRs that the gains came from
    linearised: bool
    paths: int

    @classmethod
    def first(cls, own: np.ndarray) -> Self:
        """From the backup's own gain."""
        return cls(np.array([own] * 3), np.zeros((3, sum(own.shape))), False, 2)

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


def _curved_in_parameters(problem: Problem) -> bool:
    """Whether the remainder that they cause is a large part of a step's bound."""
    if not isinstance(prior := problem.prior, ParametricPrior) or problem.lipschitz is not None:
        return False
    image = prior.image(*problem.probe(64))
    return not (image.error.mean(0) <= 0.1 * (image.radius.mean(0) + prior.half_width + problem.disturbance)).all()


def tuned(
    best: Tuning,
    guard_data: Callable[[Tuning], GuardData],
    shield: Shield,
    equilibrium: Equilibrium,
    own: np.ndarray,
    tries: int,
) -> Tuning:
    """By a random search, for the share of the shield's pairs that are proved, less a little for long plans."""
    problem, rng, lqr = (
        shield.problem,
        np.random.default_rng(len(shield.bellman.sets.data)),
        Lqr(shield.problem, equilibrium),
    )
    x, u = pairs_in(shield, equilibrium[0], _PAIRS, rng)

    def merits(tried: Tuning, rival: np.ndarray | None = None) -> np.ndarray:
        """For each pair. It is given up, with zeros for the rest, once it is clearly behind its `rival`."""
        found, scores = guard_data(tried), np.zeros(len(x))
        for rows in np.array_split(np.arange(len(x)), _HEATS):
            lengths = plan_lengths(found, x[rows], u[rows])
            scores[rows], done = (lengths > 0) * (1 - 0.2 * lengths / found.policies.horizon), rows.max(initial=0) + 1
            if rival is not None and (scores - rival)[:done].sum() < -_BEHIND:
                break
        return scores

    def best_of(leader: Tuning, scores: np.ndarray, others: Iterable[Tuning]) -> tuple[Tuning, np.ndarray]:
        for tried in others:
            if (found := merits(tried, scores)).sum() >= scores.sum():
                leader, scores = tried, found
        return leader, scores

    def regulated(tuning: Tuning, which: list[int], weights: np.ndarray) -> Tuning:
        if problem.actions is not None or (gain := lqr.gain(weights)) is None:
            return tuning
        gains, every = tuning.gains.copy(), tuning.weights.copy()
        gains[which], every[which] = gain, weights
        return replace(tuning, gains=gains, weights=every)

    def changed(tuning: Tuning, which: list[int]) -> Tuning:
        """Another LQR; or the same gains, with what they make of each state scaled."""
        change = rng.standard_normal(problem.n + problem.m) * (rng.random(problem.n + problem.m) < 0.5)
        if rng.random() < 0.6:
            return regulated(tuning, which, tuning.weights[which[0]] + rng.uniform(0.5, 2.5) * change)
        return scaled(tuning, which, np.exp(rng.uniform(0.1, 0.5) * change[: problem.n]))

    def scaled(tuning: Tuning, which: list[int], factors: np.ndarray | float) -> Tuning:
        gains = tuning.gains.copy()
        gains[which] *= factors
        return replace(tuning, gains=gains)

    best = replace(best, paths=2)
    plain = replace(Tuning.first(own), linearised=best.linearised)
    first = [replace(plain, gains=np.array([best.gains[0], own, own])), plain]
    first += [regulated(plain, [0, 1], lqr.weights(effort)) for effort in _EFFORTS]
    best, scores = best_of(best, merits(best), first)
    if scores.mean() < _GOOD and _curved_in_parameters(problem):
        best, scores = best_of(best, scores, [replace(each, linearised=not each.linearised) for each in (best, *first)])
    if (alone := merits(replace(best, paths=1))).mean() > scores.mean() - _SECOND_PATH:
        best, scores = replace(best, paths=1), alone
    if problem.actions is None:
        for step, state in product((-0.4, 0.5), np.eye(problem.n)):
            best, scores = best_of(best, scores, [scaled(best, [0], 1 + step * state)])
        idle = 0
        for number in range(tries):
            before = scores.mean()
            best, scores = best_of(best, scores, [changed(best, _TOGETHER[number % len(_TOGETHER)])])
            if (idle := 0 if scores.mean() > before + _PROGRESS else idle + 1) > tries / 3:
                break
    both = replace(best, paths=2)
    return both if merits(both).mean() > scores.mean() + _SECOND_PATH else best
