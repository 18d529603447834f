"""Checks each observation against the prior and against every other, and sets aside isolated wrong readings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import bdtrc

from neurosee.base.arrays import show
from neurosee.errors import RefutedError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.sensing import can_observe, through_sensor
from neurosee.synthesis.bad_readings.bridges import assumed, beyond, outside_prior
from neurosee.synthesis.bad_readings.gaps import Gap, Kind, beyond_doubt, clear_ones, count_of, rows_of
from neurosee.synthesis.bad_readings.sensed import SiftedReadings, learned_rows, sifted_readings
from neurosee.synthesis.bad_readings.slopes import Slopes
from neurosee.synthesis.bad_readings.steps import Sifted, most_learned, sifted_steps, spread
from neurosee.synthesis.bad_readings.walk import absurd_rows, outside_rows
from neurosee.synthesis.diagnosis import ReadingsRefutation
from neurosee.synthesis.identification import narrowed, narrowed_by_readings, narrowed_by_steps
from neurosee.synthesis.refutation import ONLY_SO_FAR, Refutation, refutation
from neurosee.system.prior import Prior
from neurosee.system.readings import Readings
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_SIGNIFICANCE = 1e-4
_AFTER = 200  # readings after the one that refutes a long series, which help to explain it


class Monitor:
    """A hard prior is refuted by a miss that no wrong reading explains; a statistical one, by too many of those.

    Steps are given as they were read, a log's first. While they all agree, each narrows what the last ones left. Once
    any do not, all are sifted anew from the stated problem, so the verdict depends on the data alone.

    `readings` gives all that has been read so far, of the user's own states. Where readings have errors, they say more
    together than step by step. With a sensor they are all that there is to go by.

    Attributes:
        system: With the parameters that are left.
        learned: The steps to learn from. Later ones are added at its end.
        retracted: Whether a reading that was learned from has been set aside, which voids what was built on it.
    """

    def __init__(self, system: System, readings: Callable[[], Readings] | None = None) -> None:
        self.system = self._stated = system
        self._readings = readings if can_observe(system) else None
        self.seen = self.misses = self._count = self._logged = self._narrowed_at = 0
        self.learned, self.retracted = np.empty(0, int), False
        self._parts, self._slopes = [Transitions.empty(system.reading_size, system.m)], Slopes(system)
        self._gaps: list[Gap] = []  # of the readings, if there are any to go by; else of the steps
        self._used = np.empty(0, bool)  # the same rows: whether each has been learned from
        self._logged_rows, self._in_doubt = 0, False
        self._lags: np.ndarray | None = None  # of the log's steps

    @property
    def steps(self) -> Transitions:
        self._parts = [Transitions.join(*self._parts)] if len(self._parts) > 1 else self._parts
        return self._parts[0]

    @property
    def bad_readings(self) -> tuple[int, int]:
        """How many have been set aside: of the log's, and of the run's own."""
        of_log = count_of([gap for gap in self._gaps if gap.first < self._logged_rows])
        return of_log, count_of(self._gaps) - of_log

    @property
    def unclear_readings(self) -> int:
        """Those of them that a knock would explain as well."""
        return count_of(self._gaps) - count_of(clear_ones(self._gaps))

    def readings(self) -> Readings:
        """With those that are set aside lost."""
        assert self._readings is not None
        return self._without(self._readings(), self._gaps)

    def observe(self, data: Transitions, watched: bool = False, lags: np.ndarray | None = None) -> None:
        """Take in `data`, or raise RefutedError. Steps are `watched` if their episodes went on past a doubt.

        `lags` are those of a `SavedLog`.
        """
        self._lags = self._lags if lags is None else lags
        self._append(data, watched)
        if len(data) and ((self._logged > most_learned(self.system) and not watched) or not self._agree(data)):
            self.review()

    def take(self, step: Transitions) -> bool:
        """Take in one watched step, and say whether it agrees with the others. The verdict is left to `review`."""
        self._append(step, watched=True)
        self._in_doubt |= not (agrees := self._agree(step))
        return agrees

    def doubt(self) -> None:
        """Take note that a guard has doubted a reading."""
        self._in_doubt = True

    def settle(self) -> None:
        """Give the verdict on any reading that is in doubt."""
        if self._in_doubt:
            self.review()

    def narrow(self) -> System:
        """The problem with the parameters that the observations leave together. Later ones are held to those."""
        if self._count > self._narrowed_at:
            # A reading that was set aside under wider ranges may turn out to have been a knock.
            again = self.system.prior.learns and self.bad_readings[1]
            if self._in_doubt or again or not self._narrow_further():
                self.review()
            self._narrowed_at = self._count
        return self.system

    def review(self) -> None:
        """Sift all that has been read, or raise RefutedError."""
        if self._readings is not None:
            self._review_readings(self._readings())
        else:
            self._review_steps(self.steps)
        self._narrowed_at, self._in_doubt = self._count, False

    def outer(self) -> System:
        """The user's problem, through a sensor and with the parameters that are left."""
        return through_sensor(self.system.physical.within(self.system.prior.region))

    def blame(self, step: Transitions, surprise: str) -> RefutedError:
        """The error for a step that lies outside a set which is tighter than the ones checked here."""
        if self._readings is not None:
            return ReadingsRefutation(surprise, self.outer(), partial(self._evidence, self._gaps, None))
        system, words = self.system, _words(self.system, step, 0)
        if system.prior.learns and system.lipschitz is None:
            return refutation(system, Transitions.join(self.steps[self.learned], step.finite()), words)
        return RefutedError(f"the assumptions are refuted: {words}, and {surprise}")

    def _append(self, data: Transitions, watched: bool) -> None:
        self._parts.append(data)
        self._count += len(data)
        self._logged = self._logged if watched else self._count

    def _agree(self, data: Transitions) -> bool:
        """With the prior and with the steps before them. A statistical prior's near misses do, while they are few."""
        system = self.system
        if system.sensor is not None:
            return True
        usable = assumed(system, data)
        missed = outside_prior(system, data, usable)
        self.seen, self.misses = self.seen + int(usable.sum()), self.misses + int(missed.sum())
        if missed.any():
            if len(data) > 1 or too_many_misses(system.prior, self.misses, self.seen):
                return False
            _, low, high = system.prior.predict(data.x, data.u)
            if (beyond(system, low, high, data.successor) > high - low + error_bounds(system).rounding).any():
                return False
        return self._slopes.admit(system, data[usable]) is None

    def _narrow_further(self) -> bool:
        """By the steps since the last time, unless they leave no parameters."""
        steps, fresh = self.steps, np.arange(self._narrowed_at, self._count)
        if self._readings is not None:
            readings = self._counted(self._readings())
            chosen, outer = learned_rows(len(readings), self._logged_rows), self.outer()
            if self._narrowed_at < self._logged and not chosen.all():  # only a review checks the others
                return False
            learned = self._without(readings, self._gaps).only(chosen)
            if (absurd_rows(outer, learned) | outside_rows(outer, learned)).any():
                return False
            if (system := self._narrowed_by(self.system, learned)) is None:
                return False
            self._adopt_readings(system, self._gaps, readings)
        else:
            rows = np.isin(np.arange(len(steps)), np.append(self.learned, fresh[assumed(self.system, steps[fresh])]))
            if (system := narrowed_by_steps(self.system, steps[rows])) is None:
                return False
            self._adopt_steps(system, self._gaps, rows)
        return True

    def _review_steps(self, steps: Transitions) -> None:
        found = sifted_steps(self._stated, steps, self._logged, self._lags)
        if not found.explained:
            raise self._refutation(steps, found)
        if self.system.prior.coverage is not None:
            self._judge_misses(steps[assumed(self._stated, steps) & ~rows_of(found.gaps, len(steps))])
        self._slopes = found.slopes
        self._adopt_steps(found.system, found.gaps, found.learned)

    def _adopt_steps(self, system: System, gaps: list[Gap], rows: np.ndarray) -> None:
        self._logged_rows = self._logged
        self._adopt(system, gaps, rows)
        self._learn(rows)

    def _adopt(self, system: System, gaps: list[Gap], rows: np.ndarray) -> None:
        aside = rows_of(gaps, len(rows))
        used = np.pad(self._used, (0, len(rows) - len(self._used)))
        self.retracted |= bool((used & aside).any())
        self.system, self._gaps, self._used = system, gaps, (used | rows) & ~aside
        self.learned = self.learned if self._readings else self.learned[~aside[self.learned]]

    def _learn(self, rows: np.ndarray) -> None:
        self.learned = np.append(self.learned, np.setdiff1d(np.flatnonzero(rows), self.learned))

    def _refutation(self, steps: Transitions, found: Sifted) -> RefutedError:
        """For the first step that contradicts the stated problem, with readings that are plainly wrong left out."""
        system, most = self._stated, most_learned(self._stated)
        kept = ~rows_of(beyond_doubt(found.gaps, len(steps)), len(steps))
        missed = found.missed & kept
        rows = spread(assumed(system, steps) & kept, self._logged, most) | spread(missed, self._logged, most)
        unexplained = missed & ~rows_of(found.gaps, len(steps))
        words = _words(system, steps, int((unexplained if unexplained.any() else missed).argmax()))
        evidence = steps[rows]
        try:
            if not system.prior.learns:
                self._judge_misses(evidence)
            elif system.lipschitz is None or outside_prior(system, steps, rows).any():
                return refutation(system, evidence, words * bool(missed.any()))
            system = narrowed(system, evidence)
        except RefutedError as error:
            return error
        if (row := (slopes := Slopes(system)).admit(system, evidence)) is not None:
            return slopes.refutation(evidence[row : row + 1], _words(system, evidence, row))
        return RefutedError(f"the assumptions are refuted: {words}, and too many readings cannot be")

    def _judge_misses(self, steps: Transitions) -> None:
        """Of a prior that has no parameters to learn."""
        system, rounding = self._stated, error_bounds(self._stated).rounding
        rows = np.flatnonzero(outside_prior(system, steps, np.ones(len(steps), bool))).tolist()
        self.seen, self.misses, coverage = len(steps), len(rows), system.prior.coverage
        for misses, row in enumerate(rows, 1):
            if not too_many_misses(system.prior, misses, row + 1):
                continue
            _, low, high = system.prior.predict(steps.x[[row]], steps.u[[row]])
            excess, half_width = beyond(system, low, high, steps.successor[[row]])[0], (high - low)[0] / 2
            output = (excess / rounding).argmax()
            rate = "" if coverage is None else f" That is miss {misses} in {row + 1}, at a coverage of {coverage:g}."
            raise Refutation(
                f"the prior is refuted: {_words(system, steps, row)}, where {system.state_names[output]} would "
                f"need a half-width of {half_width[output] + excess[output]:.6g}, not {half_width[output]:.6g}.{rate} "
                f"{ONLY_SO_FAR}",
                half_width,
                half_width + np.where(excess > rounding, excess, 0),
            )

    def _review_readings(self, readings: Readings) -> None:
        stated = through_sensor(self._stated.physical)

        def narrowed_outer(learned: Readings) -> System | None:
            system = self._narrowed_by(self._stated, learned)
            return None if system is None else stated.within(system.prior.region)

        known = self._gaps_between_steps(self._counted(readings))
        sifted = sifted_readings(stated, self._without(readings, known), self._logged_rows, narrowed_outer)
        sifted = replace(sifted, gaps=known + sifted.gaps)
        if not sifted.explained:
            raise self._readings_refutation(readings, sifted)
        self._adopt_readings(self._stated.within(sifted.system.prior.region), sifted.gaps, readings)

    def _gaps_between_steps(self, readings: Readings) -> list[Gap]:
        """No estimate goes on across a lag, so a log of the whole state that has any is sifted step by step first."""
        if self.system.sensor is not None or self._lags is None or not np.nan_to_num(self._lags).any():
            return []
        found, starts = sifted_steps(self._stated, self.steps[: self._logged], self._logged, self._lags), readings.steps
        gaps = [gap for gap in found.gaps if found.explained and gap.kind is not Kind.AT_END]
        lagged = np.append(
            np.nan_to_num(self._lags) != 0, False
        )  # the reading before a lag is interpolated, and goes too
        return [
            replace(
                gap,
                first=int(starts[gap.first - lagged[gap.first]]) + 1,
                stop=int(starts[gap.stop - 1] + lagged[gap.stop]) + 1,
            )
            for gap in gaps
        ]

    def _counted(self, readings: Readings) -> Readings:
        """Take note of how many of them are the log's."""
        steps = readings.steps[: self._logged]
        self._logged_rows = int(steps[-1]) + 2 if len(steps) else 0
        return readings

    def _narrowed_by(self, system: System, readings: Readings) -> System | None:
        """A state that is read whole is checked step by step too."""
        outer = system.physical.within(system.prior.region)
        if system.sensor is None:
            steps = readings.transitions()
            usable = assumed(outer, steps)
            if outside_prior(outer, steps, usable).any() or (found := narrowed_by_steps(outer, steps[usable])) is None:
                return None
            outer = found
        found = narrowed_by_readings(through_sensor(outer), readings)
        return None if found is None else system.within(found.prior.region)

    def _adopt_readings(self, system: System, gaps: list[Gap], readings: Readings) -> None:
        self._adopt(system, gaps, learned_rows(len(readings), self._logged_rows))
        if system.sensor is None:
            steps, starts = self.steps, readings.steps[: self._count]
            rows = assumed(system, steps)
            rows[: len(starts)] &= self._used[starts] & self._used[starts + 1]
            self.learned = self.learned[rows[self.learned]]
            self._learn(rows)

    def _readings_refutation(self, readings: Readings, found: SiftedReadings) -> Refutation:
        last, stuck = "", found.stuck
        if stuck is not None:
            last = f"the reading {show(readings.y[stuck, : self.system.own_reading_size])} is ruled out"
        stop = stuck + _AFTER if stuck is not None and stuck < self._logged_rows else None
        return ReadingsRefutation(last, self.outer(), partial(self._evidence, found.gaps, stop))

    def _evidence(self, gaps: list[Gap], stop: int | None) -> Readings:
        assert self._readings is not None
        readings = self._readings()
        return self._without(readings, beyond_doubt(gaps, len(readings))).between(0, stop or len(readings))

    def _without(self, readings: Readings, gaps: list[Gap]) -> Readings:
        return readings.without(rows_of(gaps, len(readings)), self.system.own_reading_size)


def too_many_misses(prior: Prior, misses: int, seen: int) -> bool:
    return prior.coverage is None or bool(bdtrc(misses - 1, seen, 1 - prior.coverage) <= _SIGNIFICANCE)


def _words(system: System, data: Transitions, row: int) -> str:
    """In the user's own states, and with the action that had effect."""
    actuator, x, u = system.actuator, data.x[row], data.u[row]
    if actuator.kept:
        u = (x if actuator.delay else data.successor[row])[system.command_states][: system.m]
    values = zip(system.measured_signals, x[system.signal_states].tolist(), strict=True)
    signals = "".join(f", {name}={value:.4g}" for name, value in values)
    return f"x={system.shown(x)}, u={show(u)}{signals} led to {system.shown(data.successor[row])}"
