"""The choices that decide how much tubes prove, and a search for good ones. No proof depends on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.guard.guard import plan_lengths
from neurosee.guard.kernel import Kernel
from neurosee.proof.approximation import Approximation
from neurosee.proof.guard_data import USUAL_MEMORY, GuardData
from neurosee.safety.zone import Zone
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.model_choice import scores_of, tightest_models
from neurosee.synthesis.narrow_tubes import narrowest
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.settings import USUAL, Heuristic, Settings
from neurosee.system.safe_start import Equilibrium, backup_action
from neurosee.system.system import System

_TOGETHER = ([0, 1], [1], [2], [0], [1, 2])  # the gains that a try changes


@dataclass(frozen=True)
class Tuning:
    gains: np.ndarray  # as in `Policies`, but a path's is its whole gain, which outlasts a change of backup
    weights: np.ndarray  # (gains, n + m): of the LQRs that the gains came from
    approximation: Approximation | None  # of the model by polynomials
    paths: int
    corrections: np.ndarray  # as in `Policies`
    products: bool = False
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
        costly = bool(arrays["products"]), int(arrays["memory"])
        return cls(np.array(arrays["gains"]), arrays["weights"], *choices, *costly)


def pairs_in(
    zone: Zone,
    centre: np.ndarray,
    count: int,
    rng: np.random.Generator,
    gentle: bool = False,
    settings: Settings = USUAL,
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
        x = _outward(system, centre, x, settings)
    return x[rows], u[rows]


def _outward(system: System, centre: np.ndarray, x: np.ndarray, settings: Settings) -> np.ndarray:
    return np.clip(centre + settings.tuning.outward * (x - centre), system.state_low, system.state_high)


def _telling_pairs(
    zone: Zone, guard_data: GuardData, tries: int, rng: np.random.Generator, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """With a sensor a guard may prove next to nothing at first, and at the last there is more to gain from care."""
    centre, how = guard_data.terminal.centre, settings.tuning
    drawn, count = partial(pairs_in, zone, centre, rng=rng, settings=settings), how.pairs
    if zone.system.sensor is not None:
        x, u = drawn(max(count, 3 * tries))
        few = (plan_lengths(guard_data, x[:count], u[:count]) > 0).mean() < how.few
        return drawn(count, gentle=True) if few else (x, u)
    if tries <= count:
        return drawn(count)
    # Where most of a zone is proved, gains differ only at the pairs that are not, and at those that nearly are not.
    x, u = drawn(how.many_pairs)
    rows = np.argsort(plan_lengths(guard_data, _outward(zone.system, centre, x, settings), u) > 0, kind="stable")
    rows = rng.permutation(np.union1d(rows[: 3 * count // 2], np.arange(min(count // 2, len(x)))))
    return x[rows], u[rows]


def forms_of(model: Approximation | None) -> list[Heuristic]:
    """Those that it takes. The trace takes none."""
    if model is None:
        return []
    polynomial = Heuristic.WHOLE_POLYNOMIAL if model.whole else Heuristic.PARTIAL_POLYNOMIAL
    return [polynomial, *[Heuristic.CHANNELS] * (model.channels is not None)]


def allowed(model: Approximation | None, settings: Settings) -> Approximation | None:
    """The trace stands in for a form that is off."""
    return model if all(map(settings.tries, forms_of(model))) else None


def tuned(
    best: Tuning,
    guard_data: Callable[[Tuning], GuardData],
    zone: Zone,
    equilibrium: Equilibrium,
    own: np.ndarray,
    tries: int,
    settings: Settings = USUAL,
) -> Tuning:
    """Stage by stage, for the share of the zone's pairs that are proved, less a little for long plans."""
    search = _Search(best, guard_data, zone, equilibrium, tries, settings)
    for best in results(search.stages(own), settings):
        for form in forms_of(best.approximation):
            settings.keep(form)
    return search.best


class _Search:
    """`best` is the tuning so far. Each stage gives the one that has taken its place, or None."""

    def __init__(
        self,
        best: Tuning,
        guard_data: Callable[[Tuning], GuardData],
        zone: Zone,
        equilibrium: Equilibrium,
        tries: int,
        settings: Settings,
    ) -> None:
        self._guard_data, self._zone, self._system, self._equilibrium = guard_data, zone, zone.system, equilibrium
        self._how, self._tries, self._lqr, self._work = settings.tuning, tries, Lqr(zone.system, equilibrium), 0
        self._models = list(dict.fromkeys(allowed(model, settings) for model in tightest_models(zone.system)))
        self._rng = np.random.default_rng(len(zone.observations))
        self._pairs = _telling_pairs(zone, guard_data(best), tries, self._rng, settings)
        self.best = replace(best, paths=2)
        self._scores = self._merits(self.best)

    def stages(self, own: np.ndarray) -> Iterator[Candidate[Tuning]]:
        """`own` is the backup's gain."""
        system, how, models, family = self._system, self._how, self._models, len(self.best.gains) > 3
        sensed, continuous = system.sensor is not None, system.actions is None
        few_parameters = 0 < system.prior.region.generators.shape[1] <= how.most_products

        def stage(name: Heuristic | None, applies: bool, others: Iterable[Tuning]) -> Candidate[Tuning]:
            return Candidate(name, applies, partial(self._take_best, others))

        def dearer(name: Heuristic, applies: bool, others: list[Tuning], worth: float = how.worth) -> Candidate[Tuning]:
            return Candidate(name, applies, partial(self._take_if_worth, others, worth))

        yield stage(None, True, [replace(self.best, approximation=models[0])])
        plain = Tuning.first(own, self._guard_data(self.best).sensing.gain, family)
        plain = replace(self.best, gains=plain.gains, weights=plain.weights, corrections=plain.corrections)
        regulated = (self._regulated(plain, [0, 1], self._lqr.weights(effort)) for effort in how.efforts)
        first = [replace(plain, gains=self.best.ending_with(own).gains), plain, *regulated]
        yield stage(Heuristic.PLAIN_GAINS, True, first)
        others = product([model for model in models if model != self.best.approximation], (self.best, *first))
        remodelled = [replace(each, approximation=model) for model, each in others]
        yield stage(Heuristic.OTHER_MODELS, self._wanting and len(models) > 1, remodelled)
        longer = [
            replace(each, memory=how.long_memory, approximation=self.best.approximation) for each in (self.best, *first)
        ]
        yield dearer(Heuristic.LONG_MEMORY, self._wanting and not sensed and self.best.memory < how.long_memory, longer)
        products = [
            replace(each, approximation=model, products=True) for each in (self.best, plain) for model in models
        ]
        yield dearer(Heuristic.PRODUCTS, self._wanting and sensed and few_parameters, products)
        yield stage(Heuristic.NARROW_TUBES, sensed, self._with_narrow_tubes(self.best, plain))
        yield dearer(Heuristic.ONE_PATH, not family, [replace(self.best, paths=1)], -how.second_path)
        steps = product((-0.4, 0.5), np.eye(system.n))
        yield stage(Heuristic.SCALED_GAINS, continuous, (self._scaled([0], 1 + step * state) for step, state in steps))
        yield stage(Heuristic.RANDOM_GAINS, continuous, self._at_random((*_TOGETHER, *[[3]] * family)))

    @property
    def _wanting(self) -> bool:
        return bool(self._scores.mean() < self._how.good)

    def _take_best(self, others: Iterable[Tuning]) -> Tuning | None:
        before = self.best.arrays()
        for tried in others:
            self.best, self._scores = self._better(self.best, self._scores, tried)
        after = self.best.arrays()
        same = before.keys() == after.keys() and all(np.array_equal(before[name], after[name]) for name in before)
        return None if same else self.best

    def _take_if_worth(self, others: list[Tuning], worth: float) -> Tuning | None:
        """The best of them, if its merit is higher by `worth`."""
        leader, scores = others[0], self._merits(others[0])
        for tried in others[1:]:
            leader, scores = self._better(leader, scores, tried)
        if not scores.mean() > self._scores.mean() + worth:
            return None
        self.best, self._scores = leader, scores
        return leader

    def _better(self, leader: Tuning, scores: np.ndarray, tried: Tuning) -> tuple[Tuning, np.ndarray]:
        found = self._merits(tried, scores)
        wins = found.sum() >= scores.sum() and (found.any() or tried.approximation == self._models[0])
        return (tried, found) if wins else (leader, scores)

    def _merits(self, tried: Tuning, rival: np.ndarray | None = None) -> np.ndarray:
        """For each pair. It is given up, with zeros for the rest, once it is clearly behind its `rival`."""
        kernel, (x, u), how = Kernel(self._guard_data(tried)), self._pairs, self._how
        scores, each_step = np.zeros(len(x)), kernel.state.CAPACITY * self._system.n**2
        for rows in np.array_split(np.arange(len(x)), how.heats):
            lengths = kernel.prove(x[rows], u[rows])
            self._work += int(np.maximum(lengths, how.failing).sum()) * each_step
            scores[rows], done = scores_of(kernel.data, lengths), rows.max(initial=0) + 1
            if rival is not None and (scores - rival)[:done].sum() < -how.behind * np.sqrt(len(x) / how.pairs):
                break
        return scores

    def _with_narrow_tubes(self, best: Tuning, plain: Tuning) -> Iterator[Tuning]:
        """A random search does not find an observer and a gain that suit each other, so these are its starts."""
        compensators = Compensators(self._system.replace(backup=None, safe_start=None), self._equilibrium)
        guard_data = self._guard_data(best)
        for strides, effort in self._how.narrow:
            steps = min(round(strides * self._zone.stride), guard_data.policies.horizon)
            found = narrowest(guard_data, compensators, steps, effort, self._how)
            if found is not None and found.gain is not None and found.observer is not None:
                for ending, which in product((best, plain), ([0], [0, 1])):
                    gains, corrections = ending.gains.copy(), ending.corrections.copy()
                    gains[which], corrections[which], gains[2:] = found.gain, found.observer.gain, best.gains[2:]
                    yield replace(best, gains=gains, corrections=corrections)

    def _at_random(self, together: tuple[list[int], ...]) -> Iterator[Tuning]:
        """Changes to the best so far, each to the gains that are `together` in turn."""
        idle = 0
        for number in range(self._tries):
            before = self._scores.mean()
            yield self._changed(together[number % len(together)])
            idle = 0 if self._scores.mean() > before + self._how.progress else idle + 1
            if idle > self._tries / 3 or self._work > self._how.most_work:
                return

    def _changed(self, which: list[int]) -> Tuning:
        """Another observer's gain or another LQR; or the same gains, with what they make of each state scaled."""
        system, best, rng = self._system, self.best, self._rng
        if system.sensor is not None and which[0] < 2 and rng.random() < 0.25:
            corrections, shape = best.corrections.copy(), best.corrections.shape[1:]
            factors = np.exp(0.3 * rng.standard_normal(shape) * (rng.random(shape) < 0.3))
            corrections[[k for k in which if k < 2]] *= factors
            return replace(best, corrections=corrections)
        change = rng.standard_normal(system.n + system.m) * (rng.random(system.n + system.m) < 0.5)
        if rng.random() < 0.6:
            return self._regulated(best, which, best.weights[which[0]] + rng.uniform(0.5, 2.5) * change)
        return self._scaled(which, np.exp(rng.uniform(0.1, 0.5) * change[: system.n]))

    def _regulated(self, tuning: Tuning, which: list[int], weights: np.ndarray) -> Tuning:
        if self._system.actions is not None or (gain := self._lqr.gain(weights)) is None:
            return tuning
        gains, every = tuning.gains.copy(), tuning.weights.copy()
        gains[which], every[which] = gain, weights
        return replace(tuning, gains=gains, weights=every)

    def _scaled(self, which: list[int], factors: np.ndarray) -> Tuning:
        gains = self.best.gains.copy()
        gains[which] *= factors
        return replace(self.best, gains=gains)
