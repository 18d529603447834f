"""The guard by tubes, round by round: how much to search for its gains, its safe start and its model."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from neurosee.guard.guard import plan_lengths
from neurosee.guard.kernel import Kernel
from neurosee.proof.approximation import can_be_approximated
from neurosee.proof.guard_data import GuardData
from neurosee.proof.sensing import lacks_initial
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.zone import Zone
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.guard import by_tubes
from neurosee.synthesis.model_choice import scores_of
from neurosee.synthesis.settings import Heuristic, Settings
from neurosee.synthesis.terminal.enlargement import enlarged
from neurosee.synthesis.tuning import Tuning, forms_of, pairs_in
from neurosee.system.system import System


class Pairs:
    """Of a round's zone: the same ones for each guard, and proved once by it."""

    def __init__(self, zone: Zone, last: bool, settings: Settings) -> None:
        self.zone, self.last, self._settings = zone, last, settings
        self._pairs: tuple[np.ndarray, np.ndarray] | None = None
        self._found: list[tuple[GuardData, tuple[float, float]]] = []

    def share(self, guard_data: GuardData) -> float:
        """That is proved."""
        return self._figures(guard_data)[0]

    def merit(self, guard_data: GuardData) -> float:
        """The same, less a little for long plans."""
        return self._figures(guard_data)[1]

    def prefers(self, new: GuardData, present: GuardData) -> bool:
        """Longer plans make every step dearer, so they have to prove clearly more."""
        (share, merit), (present_share, present_merit) = self._figures(new), self._figures(present)
        no_longer = merit * present_share >= present_merit * share
        return merit >= present_merit + (0 if no_longer else self._settings.tuning.worth)

    def _figures(self, guard_data: GuardData) -> tuple[float, float]:
        if self._pairs is None:
            how, gentle = self._settings.rounds, self.zone.system.sensor is not None and not self.last
            count, rng = how.last_pairs if self.last else how.pairs, np.random.default_rng(0)
            self._pairs = pairs_in(self.zone, guard_data.terminal.centre, count, rng, gentle, self._settings)
        if not any(each is guard_data for each, _ in self._found):
            lengths = plan_lengths(guard_data, *self._pairs)
            weight = 1 if _can_begin(guard_data, self.zone.system) else 1e-3
            figures = weight * float((lengths > 0).mean()), weight * float(scores_of(guard_data, lengths).mean())
            self._found.append((guard_data, figures))
        return next(found for each, found in self._found if each is guard_data)


class _Choice(NamedTuple):
    start: TerminalSet | None
    guard_data: GuardData
    tuning: Tuning


class TubeGuard:
    """`start` is None for the user's own. It and `tuning` are the choices so far."""

    _guard_data: GuardData  # of those choices, once a stage has made one

    def __init__(self, start: TerminalSet | None, tuning: Tuning | None, settings: Settings) -> None:
        self.start, self.tuning, self._settings = start, tuning, settings
        self._found_at = np.inf  # the parameters' effect when the safe start was searched for
        self._tuned_at = np.inf, 0.0  # the same for the gains, and the share that they proved

    def first(self, zone: Zone) -> GuardData:
        """With no search. It has a plan all over the run's own safe start."""
        guard_data = by_tubes(zone, self.start)[0]
        if self.start is not None:
            self._found_at = _parameter_effect(zone)
        return guard_data

    def update(self, pairs: Pairs) -> GuardData:
        for best in results(self._stages(pairs), self._settings):
            self.start, self._guard_data, self.tuning = best
        return self._guard_data

    def _stages(self, pairs: Pairs) -> Iterator[Candidate[_Choice]]:
        """Each gives a better choice than the present one, or None."""
        start, system, last, how = self.start, pairs.zone.system, pairs.last, self._settings.rounds
        proved = start is None or bool(start.proved)
        yield Candidate(None, proved, partial(self._tuned, pairs))
        share = pairs.share(self._guard_data) if proved else 0
        larger, tuning = self._larger(pairs, share, proved)
        retuned = partial(self._retuned, pairs, larger, tuning, proved)
        yield Candidate(None, needed := larger is not start or not proved, retuned)
        yield Candidate(Heuristic.LAST_TUNING, not needed and last and share < how.enough_at_last, retuned)
        has_models = can_be_approximated(system)
        yield Candidate(Heuristic.CHEAPEST_MODEL, last and has_models, partial(self._simplified, pairs.zone))

    def _by_tubes(
        self, pairs: Pairs, start: TerminalSet | None, tuning: Tuning | None, tries: int = 0, enough: float = 0
    ) -> _Choice:
        """The gains are searched for unless they prove `enough`."""

        def will_do(guard_data: GuardData) -> bool:
            return pairs.share(guard_data) >= enough

        return _Choice(
            start, *by_tubes(pairs.zone, start, tuning, tries, will_do, not pairs.last, settings=self._settings)
        )

    def _tuned(self, pairs: Pairs) -> _Choice:
        """The gains are searched for again only if that is likely to prove more."""
        (then, reached), effect, how = self._tuned_at, _parameter_effect(pairs.zone), self._settings.rounds
        as_before = how.narrower * then < effect and reached >= how.enough
        enough = min(reached - how.scatter, how.plenty) if as_before else how.plenty
        found = self._by_tubes(pairs, self.start, self.tuning, how.tries, enough)
        if not as_before or pairs.share(found.guard_data) < enough:
            self._tuned_at = effect, pairs.share(found.guard_data)
        return found

    def _retuned(
        self, pairs: Pairs, start: TerminalSet | None, tuning: Tuning | None, has_rival: bool
    ) -> _Choice | None:
        how = self._settings.rounds
        found = self._by_tubes(pairs, start, tuning, how.last_tries if pairs.last else how.tries, how.plenty)
        return None if has_rival and pairs.merit(found.guard_data) < pairs.merit(self._guard_data) else found

    def _simplified(self, zone: Zone) -> _Choice | None:
        found = _Choice(self.start, *by_tubes(zone, self.start, self.tuning, simplify=True, settings=self._settings))
        for form in forms_of(found.tuning.approximation):
            self._settings.keep(form)
        return found if _can_begin(found.guard_data, zone.system) else None

    def _larger(self, pairs: Pairs, share: float, proved: bool) -> tuple[TerminalSet | None, Tuning | None]:
        """The best terminal set for the parameters that are left, with gains. The present one proves this `share`."""
        start, tuning, how, last = self.start, self.tuning, self._settings.rounds, pairs.last
        effect = _parameter_effect(pairs.zone)
        due = effect < self._found_at if last else effect < how.enlarged * self._found_at and share < how.enough
        if start is None or (proved and not due):
            return start, tuning
        self._found_at, system = effect, start.system.replace(prior=pairs.zone.system.prior)
        again = Candidate(Heuristic.SEARCHED_AGAIN, True, partial(enlarged, start, system, self._settings))
        if (found := next(results([again], self._settings), None)) is None or tuning is None or not proved:
            return found or start, tuning
        tunings = (tuning, tuning.ending_with(found.gain))[: 1 + (system.backup is None)]
        best = max(
            (self._by_tubes(pairs, found, each) for each in tunings), key=lambda each: pairs.merit(each.guard_data)
        )
        return (found, best.tuning) if pairs.prefers(best.guard_data, self._guard_data) else (start, tuning)


def _can_begin(guard_data: GuardData, system: System) -> bool:
    """With a sensor, whether a reset in the middle of `initial` has a plan. A guard without one is of little use."""
    sensing, (low, high) = guard_data.sensing, guard_data.sensing.initial.T
    if not len(sensing.error) or lacks_initial(system):
        return True
    x = np.where(np.isfinite(high - low), sensing.initial.clip(-1e300, 1e300).mean(1), guard_data.terminal.centre)
    return Kernel(guard_data).reset(sensing.sensor(x[None])[0])


def _parameter_effect(zone: Zone) -> float:
    """How far the parameters that are left can move the next state."""
    system = zone.system
    if not system.prior.learns:
        return 0.0
    low, high = system.prior.model_ends(*system.probe(64))
    return float(((high - low) / system.state_range).mean())
