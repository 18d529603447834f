"""The choices that decide how much tubes prove, and a search for good ones. No proof depends on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.guard.guard import plan_lengths
from neurosee.guard.layout import sizes
from neurosee.proof.approximation import Approximation
from neurosee.proof.guard_data import USUAL_MEMORY, GuardData
from neurosee.safety.zone import Zone
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.model_choice import scores_of, tightest_models
from neurosee.synthesis.narrow_tubes import narrowest
from neurosee.synthesis.observers import Compensators
from neurosee.system.parametric import ParametricPrior
from neurosee.system.safe_start import Equilibrium, backup_action
from neurosee.system.system import System

_PAIRS, _MANY_PAIRS, _HEATS, _BEHIND = 150, 1200, 6, 2.5
_OUTWARD = 1.06
_FEW = 0.3  # of the zone
_GOOD = 0.85  # below this merit, more kinds of model are tried
_LONG_MEMORY = 128  # steps. It costs RAM, so it must be worth as much as products are
_PROGRESS = 0.003  # the search ends when a third of its tries in a row bring less
_MOST_WORK = 8e10  # or at this sum of steps times generators times states squared: about a minute
_FAILING = 15  # steps that a tube is taken to have run before it failed
_SECOND_PATH = 0.01  # the merit for which the backup's path is worth its time
_PRODUCTS, _MOST_PRODUCTS = 0.015, 6  # the same for products with the parameters, and the most parameters
_EFFORTS = (0.0, -2.5, 2.5, -5.0)  # log weights on the actions
_NARROW = ((24, 1.0), (14, 0.3))  # strides of a tube that is to be narrow, and the weight on its actions
_TOGETHER = ([0, 1], [1], [2], [0], [1, 2])  # the gains that a try changes


@dataclass(frozen=True)
class Tuning:
    gains: np.ndarray  # as in `Policies`, but a path's is its whole gain, which outlasts a change of backup
    weights: np.ndarray  # (gains, n + m): of the LQRs that the gains came from
    approximation: Approximation | None  # of the model by polynomials
    paths: int
    corrections: np.ndarray  # as in `Policies`
    products: bool = False
    boxed: bool = False  # whether the parameters' box stands in for their parallelotope, whose corners stick out of it
    memory: int = USUAL_MEMORY  # as in `Policies`

    @classmethod
    def first(cls, own: np.ndarray, correction: np.ndarray, family: bool) -> Self:
        """From the backup's own gain, and its observer's."""
        count = 3 + family
        return cls(np.array([own] * count), np.zeros((count, sum(own.shape))), None, 2, np.array([correction] * 2))

    def ending_with(self, own: np.ndarray) -> Self:
        """For another safe start, whose backup has this gain."""
        return replace(self, gains=np.array([self.gains[0], *[own] * (len(self.gains) - 1)]))

    def arrays(self) -> Arrays:
        how = self.approximation or Approximation()
        named = vars(self) | {
            "linearised": self.approximation is not None,
            "whole": how.whole,
            "channels": how.channels,
        }
        return {
            name: np.asarray(value) for name, value in named.items() if name != "approximation" and value is not None
        }

    @classmethod
    def restore(cls, arrays: Arrays) -> Self:
        how = Approximation(bool(arrays["whole"]), int(arrays["channels"]) if "channels" in arrays else None)
        choices = (how if arrays["linearised"] else None, int(arrays["paths"]), arrays["corrections"])
        costly = bool(arrays["products"]), bool(arrays["boxed"]), int(arrays["memory"])
        return cls(np.array(arrays["gains"]), arrays["weights"], *choices, *costly)


def pairs_in(
    zone: Zone, centre: np.ndarray, count: int, rng: np.random.Generator, gentle: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of the zone, or as many as are found. A third are drawn toward `centre`, in case it is small.

    If `gentle`, two thirds are, and their actions toward the backup's. Otherwise, with a sensor, the states are then
    moved a little outward: its zone is only an estimate, beyond which a guard may prove more.
    """
    system = zone.system
    x, u = system.sample_states(rng, 3 * count), system.sample_actions(rng, 3 * count)
    pull = np.minimum(rng.uniform(0, 1.5 if gentle else 3, (len(x), 1)), 1)
    x = centre + pull * (x - centre)
    if gentle:
        rest = backup_action(system, centre[None])
        u = system.nearest_action(rest + pull * (u - rest))
    inside = zone.contains(x, u)
    rows = np.argsort(~inside, kind="stable")[: np.clip(inside.sum(), 1, count)]
    if system.sensor is not None and not gentle:
        x = np.clip(centre + _OUTWARD * (x - centre), system.state_low, system.state_high)
    return x[rows], u[rows]


def _telling_pairs(
    zone: Zone, guard_data: GuardData, tries: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """With a sensor a guard may prove next to nothing at first, and at the last there is more to gain from care."""
    centre = guard_data.terminal.centre
    if zone.system.sensor is None:
        return pairs_in(zone, centre, _PAIRS, rng) if tries <= _PAIRS else _at_the_edge(zone, guard_data, rng)
    x, u = pairs_in(zone, centre, max(_PAIRS, 3 * tries), rng)
    few = (plan_lengths(guard_data, x[:_PAIRS], u[:_PAIRS]) > 0).mean() < _FEW
    return pairs_in(zone, centre, _PAIRS, rng, gentle=True) if few else (x, u)


def _at_the_edge(zone: Zone, guard_data: GuardData, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Where most of a zone is proved, gains differ only at the pairs that are not, and at those that nearly are not."""
    centre, system = guard_data.terminal.centre, zone.system
    x, u = pairs_in(zone, centre, _MANY_PAIRS, rng)
    outward = np.clip(centre + _OUTWARD * (x - centre), system.state_low, system.state_high)
    rows = np.argsort(plan_lengths(guard_data, outward, u) > 0, kind="stable")
    rows = rng.permutation(np.union1d(rows[: 3 * _PAIRS // 2], np.arange(min(_PAIRS // 2, len(x)))))
    return x[rows], u[rows]


def _few_parameters(system: System) -> bool:
    return isinstance(system.prior, ParametricPrior) and 0 < system.prior.region.generators.shape[1] <= _MOST_PRODUCTS


def _slanted(system: System) -> bool:
    prior = system.prior
    return isinstance(prior, ParametricPrior) and bool(((prior.region.generators != 0).sum(0) > 1).any())


def _with_narrow_tubes(
    best: Tuning, plain: Tuning, guard_data: GuardData, zone: Zone, equilibrium: Equilibrium
) -> Iterator[Tuning]:
    """A random search does not find an observer and a gain that suit each other, so these are its starts."""
    compensators = Compensators(zone.system.replace(backup=None, safe_start=None), equilibrium)
    stride = zone.stride
    for strides, effort in _NARROW:
        found = narrowest(guard_data, compensators, min(strides * stride, guard_data.policies.horizon), effort)
        if found is not None and found.gain is not None:
            for ending, which in product((best, plain), ([0], [0, 1])):
                gains, corrections = ending.gains.copy(), ending.corrections.copy()
                gains[which], corrections[which], gains[2:] = found.gain, found.observer.gain, best.gains[2:]
                yield replace(best, gains=gains, corrections=corrections)


def tuned(
    best: Tuning,
    guard_data: Callable[[Tuning], GuardData],
    zone: Zone,
    equilibrium: Equilibrium,
    own: np.ndarray,
    tries: int,
) -> Tuning:
    """By a random search, for the share of the zone's pairs that are proved, less a little for long plans."""
    system, rng = zone.system, np.random.default_rng(len(zone.observations))
    lqr, family = Lqr(system, equilibrium), len(best.gains) > 3
    (x, u), work = _telling_pairs(zone, guard_data(best), tries, rng), 0

    def merits(tried: Tuning, rival: np.ndarray | None = None) -> np.ndarray:
        """For each pair. It is given up, with zeros for the rest, once it is clearly behind its `rival`."""
        nonlocal work
        found, scores = guard_data(tried), np.zeros(len(x))
        each_step = sizes(found)["CAPACITY"] * system.n**2
        for rows in np.array_split(np.arange(len(x)), _HEATS):
            lengths = plan_lengths(found, x[rows], u[rows])
            work += int(np.maximum(lengths, _FAILING).sum()) * each_step
            scores[rows], done = scores_of(found, lengths), rows.max(initial=0) + 1
            if rival is not None and (scores - rival)[:done].sum() < -_BEHIND * np.sqrt(len(x) / _PAIRS):
                break
        return scores

    def best_of(leader: Tuning, scores: np.ndarray, others: Iterable[Tuning]) -> tuple[Tuning, np.ndarray]:
        for tried in others:
            found = merits(tried, scores)
            if found.sum() >= scores.sum() and (found.any() or tried.approximation == tightest[0]):
                leader, scores = tried, found
        return leader, scores

    def if_worth_more(leader: Tuning, scores: np.ndarray, dearer: list[Tuning]) -> tuple[Tuning, np.ndarray]:
        found, better = best_of(dearer[0], merits(dearer[0]), dearer[1:])
        return (found, better) if better.mean() > scores.mean() + _PRODUCTS else (leader, scores)

    def regulated(tuning: Tuning, which: list[int], weights: np.ndarray) -> Tuning:
        if system.actions is not None or (gain := lqr.gain(weights)) is None:
            return tuning
        gains, every = tuning.gains.copy(), tuning.weights.copy()
        gains[which], every[which] = gain, weights
        return replace(tuning, gains=gains, weights=every)

    def changed(tuning: Tuning, which: list[int]) -> Tuning:
        """Another LQR; or the same gains, with what they make of each state scaled."""
        if system.sensor is not None and which[0] < 2 and rng.random() < 0.25:
            corrections, shape = tuning.corrections.copy(), tuning.corrections.shape[1:]
            corrections[[k for k in which if k < 2]] *= np.exp(
                0.3 * rng.standard_normal(shape) * (rng.random(shape) < 0.3)
            )
            return replace(tuning, corrections=corrections)
        change = rng.standard_normal(system.n + system.m) * (rng.random(system.n + system.m) < 0.5)
        if rng.random() < 0.6:
            return regulated(tuning, which, tuning.weights[which[0]] + rng.uniform(0.5, 2.5) * change)
        return scaled(tuning, which, np.exp(rng.uniform(0.1, 0.5) * change[: system.n]))

    def scaled(tuning: Tuning, which: list[int], factors: np.ndarray | float) -> Tuning:
        gains = tuning.gains.copy()
        gains[which] *= factors
        return replace(tuning, gains=gains)

    best, tightest = replace(best, paths=2), tightest_models(system)
    best, scores = best_of(best, merits(best), [replace(best, approximation=tightest[0])])
    plain = Tuning.first(own, guard_data(best).sensing.gain, family)
    plain = replace(best, gains=plain.gains, weights=plain.weights, corrections=plain.corrections)
    first = [replace(plain, gains=best.ending_with(own).gains), plain]
    first += [regulated(plain, [0, 1], lqr.weights(effort)) for effort in _EFFORTS]
    best, scores = best_of(best, scores, first)
    best, scores = best_of(best, scores, [regulated(best, [3], lqr.weights(effort)) for effort in _EFFORTS * family])
    if scores.mean() < _GOOD:
        others = [
            replace(each, approximation=how) for how in tightest if how != best.approximation for each in (best, *first)
        ]
        best, scores = best_of(best, scores, others)
    if system.sensor is None and scores.mean() < _GOOD and best.memory < _LONG_MEMORY:
        longer = [replace(each, memory=_LONG_MEMORY, approximation=best.approximation) for each in (best, *first)]
        best, scores = if_worth_more(best, scores, longer)
    if system.sensor is not None and scores.mean() < _GOOD and _few_parameters(system):
        dearer = [replace(each, approximation=how, products=True) for each in (best, plain) for how in tightest]
        best, scores = if_worth_more(best, scores, dearer)
    if system.sensor is not None and _slanted(system):
        better = merits(other := replace(best, boxed=not best.boxed), scores)
        best, scores = (other, better) if better.mean() > scores.mean() + _PRODUCTS else (best, scores)
    if system.sensor is not None:
        best, scores = best_of(best, scores, _with_narrow_tubes(best, plain, guard_data(best), zone, equilibrium))
    if not family and (alone := merits(replace(best, paths=1))).mean() > scores.mean() - _SECOND_PATH:
        best, scores = replace(best, paths=1), alone
    if system.actions is None:
        for step, state in product((-0.4, 0.5), np.eye(system.n)):
            best, scores = best_of(best, scores, [scaled(best, [0], 1 + step * state)])
        idle, together = 0, (*_TOGETHER, *[[3]] * family)
        for number in range(tries):
            before = scores.mean()
            best, scores = best_of(best, scores, [changed(best, together[number % len(together)])])
            if (idle := 0 if scores.mean() > before + _PROGRESS else idle + 1) > tries / 3 or work > _MOST_WORK:
                break
    both = replace(best, paths=2)
    return both if merits(both).mean() > scores.mean() + _SECOND_PATH else best
