"""The guard by tubes, round by round: how much to search for its gains, its safe start and its model."""

import numpy as np

from neurosee.guard.guard import plan_lengths
from neurosee.guard.kernel import Kernel
from neurosee.proof.guard_data import GuardData
from neurosee.proof.sensing import lacks_initial
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.safety.zone import Zone
from neurosee.synthesis.guard import by_tubes
from neurosee.synthesis.model_choice import scores_of
from neurosee.synthesis.terminal.enlargement import climbed, descended, recentred, recut
from neurosee.synthesis.terminal.families import enlarged
from neurosee.synthesis.tuning import Tuning, pairs_in
from neurosee.system.parametric import ParametricPrior
from neurosee.system.system import System

_TRIES, _LAST_TRIES = 40, 200
ENOUGH, ENOUGH_AT_LAST = 0.7, 0.95  # where tubes prove a smaller share of the zone, more is tried
_PAIRS, _LAST_PAIRS = 100, 300  # on which a share is measured
_PLENTY = 0.97  # where they prove this much, their gains are left as they are
_NARROWER = 0.7  # of the parameters' effect, since the safe start was found: a larger one is worth looking for
_NARROWER_STILL, _SCATTER = 0.85, 0.04  # the same for gains, unless the share has fallen by the second
# In a round and at the last: under these shares a safe start's gain is bettered, or else searched for afresh.
_CLIMBED_UNDER, _DESCENDED_UNDER = (ENOUGH, _PLENTY), (0.08, 0.7)


class Pairs:
    """Of a zone: the same ones for each guard, and proved once by it."""

    def __init__(self, zone: Zone, last: bool) -> None:
        self._zone, self._count = zone, _LAST_PAIRS if last else _PAIRS
        self._pairs: tuple[np.ndarray, np.ndarray] | None = None
        self._found: list[tuple[GuardData, tuple[float, float]]] = []

    def share(self, guard_data: GuardData) -> float:
        """That is proved."""
        return self._figures(guard_data)[0]

    def merit(self, guard_data: GuardData) -> float:
        """The same, less a little for long plans."""
        return self._figures(guard_data)[1]

    def _figures(self, guard_data: GuardData) -> tuple[float, float]:
        if self._pairs is None:
            gentle = self._zone.system.sensor is not None and self._count < _LAST_PAIRS
            rng = np.random.default_rng(0)
            self._pairs = pairs_in(self._zone, guard_data.terminal.centre, self._count, rng, gentle)
        if not any(each is guard_data for each, _ in self._found):
            lengths = plan_lengths(guard_data, *self._pairs)
            weight = 1 if _can_begin(guard_data, self._zone.system) else 1e-3
            figures = weight * float((lengths > 0).mean()), weight * float(scores_of(guard_data, lengths).mean())
            self._found.append((guard_data, figures))
        return next(found for each, found in self._found if each is guard_data)


class TubeGuard:
    """`start` is None for the user's own. It and `tuning` are the choices so far."""

    def __init__(self, start: TerminalSet | None, tuning: Tuning | None) -> None:
        self.start, self.tuning = start, tuning
        self._found_at = np.inf  # the parameters' effect when the safe start was searched for
        self._tuned_at = np.inf, 0.0  # the same for the gains, and the share that they proved

    def first(self, zone: Zone) -> GuardData:
        """With no search. It has a plan all over the run's own safe start."""
        guard_data = by_tubes(zone, self.start)[0]
        if isinstance(self.start, ObservedSet):  # its search is as careful the first time
            self._found_at = _parameter_effect(zone)
        return guard_data

    def update(self, zone: Zone, last: bool, pairs: Pairs) -> GuardData:
        start, tries, share = self.start, _LAST_TRIES if last else _TRIES, -1.0
        if start is None or start.proved:
            guard_data = self._tuned(zone, start, last, pairs)
            share = pairs.share(guard_data)
        larger, tuning = start, self.tuning
        if start is not None:
            larger, tuning = self._larger(zone, start, last, pairs, guard_data if share >= 0 else None)
        if share < 0 or larger is not start or (last and share < ENOUGH_AT_LAST):
            other, tuning = by_tubes(zone, larger, tuning, tries, lambda each: pairs.share(each) >= _PLENTY, not last)
            if share < 0 or pairs.merit(other) >= pairs.merit(guard_data):
                guard_data, self.tuning, self.start = other, tuning, larger
        if last and isinstance(zone.system.prior, ParametricPrior) and zone.system.lipschitz is None:
            other, tuning = by_tubes(zone, self.start, self.tuning, simplify=True)
            if _can_begin(other, zone.system):
                guard_data, self.tuning = other, tuning
        return guard_data

    def _tuned(self, zone: Zone, start: TerminalSet | None, last: bool, pairs: Pairs) -> GuardData:
        """The gains are searched for again only if that is likely to prove more."""
        (then, reached), effect = self._tuned_at, _parameter_effect(zone)
        as_before = _NARROWER_STILL * then < effect and reached >= ENOUGH
        enough = min(reached - _SCATTER, _PLENTY) if as_before else _PLENTY
        guard_data, self.tuning = by_tubes(
            zone, start, self.tuning, _TRIES, lambda each: pairs.share(each) >= enough, not last
        )
        if not as_before or pairs.share(guard_data) < enough:
            self._tuned_at = effect, pairs.share(guard_data)
        return guard_data

    def _larger(
        self, zone: Zone, start: TerminalSet, last: bool, pairs: Pairs, guard_data: GuardData | None
    ) -> tuple[TerminalSet, Tuning | None]:
        """The best safe start for the parameters that are left, with gains. `guard_data` is that of a proved one."""
        system, share = start.system.replace(prior=zone.system.prior), pairs.share(guard_data) if guard_data else 0
        observed, wanting = isinstance(start, ObservedSet), share < (ENOUGH_AT_LAST if last else ENOUGH)
        effect = _parameter_effect(zone)
        due = effect < (1 if last else _NARROWER) * self._found_at or (last and not observed)
        careful = observed or start.family is not None or guard_data is None  # then there is one search, and it is slow
        if not (due and (wanting or (last and not careful))):
            return start, self.tuning
        self._found_at = effect
        if careful or guard_data is None or (tuning := self.tuning) is None:
            return enlarged(start, system) or start, self.tuning
        best = tuning
        first = climbed if share < _CLIMBED_UNDER[last] else recut
        for search, under in ((first, np.inf), (descended, _DESCENDED_UNDER[last])):
            found = search(recentred(start, system), system) if pairs.share(guard_data) < under else None
            if found is not None and found.proved:
                for tried in (tuning, tuning.ending_with(found.gain))[: 1 + (system.backup is None)]:
                    other = by_tubes(zone, found, tried, rough=not last)[0]
                    if pairs.merit(other) >= pairs.merit(guard_data):
                        start, guard_data, best = found, other, tried
        return start, best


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
    if not isinstance(system.prior, ParametricPrior):
        return 0.0
    low, high = system.prior.model_ends(*system.probe(64))
    return float(((high - low) / system.state_range).mean())
