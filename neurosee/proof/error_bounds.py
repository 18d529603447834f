"""Noise, slack, disturbance and saturation: the errors between the dynamics and a reading, worked out here alone.

Let F be the dynamics without their slack, which is the function that a Lipschitz bound is about, and let y be the
reading of the state x. Then

    x' = clamp(F(x, u) ± slack ± disturbance)        y' = clamp(x' ± noise)        x = y ± noise

With an observer, `sensing.py` has taken the noise out of the problem. Without one, everything is kept in the space of
readings. F(x, u) lies within `carried` of F(y, u), and so

    y' = clamp(clamp(F(y, u) ± lumped) ± noise)        lumped = carried + slack + disturbance

The terms add up, since each can be at its bound at once. The inner clamp matters: however hard the dynamics press on a
stop, the state is at that stop and no further, so it can read a whole `noise` inside it.

A prior bounds F ± slack at the true state. To say anything of another state it must first be made a bound on F, by one
more slack on each side: a jump of twice the slack can lie between any two states.

One case differs. A slack that was estimated with a fitted prior is the scatter of readings about F. It holds the noise
already, so the larger of the two counts. That prior is about readings too, so its ends hold that slack already.
"""

from dataclasses import dataclass
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from neurosee.base.arrays import magnitudes
from neurosee.proof.noise import CarriedNoise, carried_noise
from neurosee.system.constrained import Constrained
from neurosee.system.prior import Ends
from neurosee.system.system import System


@dataclass(frozen=True)
class ErrorBounds:
    """Every array has shape (n,)."""

    noise: np.ndarray
    margin: np.ndarray  # everything within this of what a proof follows must be allowed: the noise, or more
    slack: np.ndarray
    disturbance: np.ndarray
    lumped: np.ndarray
    carried: CarriedNoise  # the model's part of it
    padding: np.ndarray  # what a prior needs at a reading: the slack if that is not the state; less, if it holds it
    rounding: np.ndarray  # smaller differences mean nothing. It allows for a plant in single precision
    stopped: bool  # whether any state has stops
    stops: Ends  # infinite for a state that has none
    walls: Ends  # between these, no state behind a reading is past a limit, or beyond what proofs cover

    @property
    def scatter(self) -> np.ndarray:
        """How far the next reading can lie from F at the present one, away from the stops."""
        return self.lumped + self.noise

    def next_reading(self, low: np.ndarray, high: np.ndarray) -> Ends:
        """From bounds on F at the present reading."""
        return self._read(low - self.lumped, high + self.lumped)

    def under_prior(self, low: np.ndarray, high: np.ndarray) -> Ends:
        """The same from the prior's ends."""
        return self.next_reading(low - self.padding, high + self.padding)

    def from_state(self, low: np.ndarray, high: np.ndarray) -> Ends:
        """The same from ends that the prior keeps to at every state behind the reading, which need no slack."""
        return self._read(low - self.disturbance, high + self.disturbance)

    def dynamics(self, successor: np.ndarray) -> Ends:
        """What a next reading allows of F. One that may be at a stop says only that F reached that stop.

        One that is past a stop by more than its error is wrong, and says nothing.
        """
        uncertainty, wrong = self.noise + self.rounding, self.stopped & ~self.could_read(successor)[:, None]
        at_low = wrong | (successor <= self.stops[0] + uncertainty)
        at_high = wrong | (successor >= self.stops[1] - uncertainty)
        return np.where(at_low, -np.inf, successor - self.scatter), np.where(at_high, np.inf, successor + self.scatter)

    def could_read(self, x: np.ndarray) -> np.ndarray:
        """False beyond a stop by more than the noise. Nothing is assumed of such a state."""
        return (np.abs(self._clamp(x) - x) <= self.noise + self.rounding).all(1)

    def _read(self, low: np.ndarray, high: np.ndarray) -> Ends:
        if not self.stopped:
            return low - self.noise, high + self.noise
        return self._clamp(self._clamp(low) - self.noise), self._clamp(self._clamp(high) + self.noise)

    def _clamp(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.stops[0]), self.stops[1])


_WORKED_OUT: WeakKeyDictionary[System, ErrorBounds] = WeakKeyDictionary()


def error_bounds(system: System) -> ErrorBounds:
    if (found := _WORKED_OUT.get(system)) is None:
        found = _WORKED_OUT[system] = _work_out(system)
    return found


def _work_out(system: System) -> ErrorBounds:
    noise, slack = system.noise, slack_of(system)
    by_model = carried_noise(system)
    carried = by_model.inside + by_model.at_wraps + np.linalg.norm(system.weights[:, : system.n] * noise, axis=1)
    if slack_holds_noise(system):
        lumped, padding = np.maximum(carried, slack - noise), -slack
    else:
        lumped, padding = carried + slack, slack * noise.any()
    (least, most), stops = system.covered, system.stops
    return ErrorBounds(
        noise=noise,
        margin=(margin := noise + system.margin),
        slack=slack,
        disturbance=system.disturbance,
        lumped=lumped + system.disturbance,
        carried=by_model,
        padding=padding,
        rounding=system.rounding,
        stopped=bool(system.clamped.any()),
        stops=stops,
        walls=(
            np.where(system.angles | (stops[0] == least), -np.inf, least + margin),
            np.where(system.angles | (stops[1] == most), np.inf, most - margin),
        ),
    )


def slack_of(system: Constrained) -> np.ndarray:
    slack = 0 if system.lipschitz is None else system.lipschitz.slack
    return magnitudes(slack, (system.n,), "the Lipschitz bound's slack")


def slack_holds_noise(system: System) -> bool:
    """Whether the slack is the one that was estimated with the prior, from readings."""
    estimated = system.prior.lipschitz
    return estimated is not None and bool((slack_of(system) == np.asarray(estimated.slack)).all())


def all_allowed(system: System, x: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Whether no state behind any reading in x ± half breaks a limit or a constraint."""
    errors = error_bounds(system)
    room = np.where(errors.noise > 0, half + errors.rounding, 0)  # without noise a cell may touch a wall
    allowed = ((x - room >= errors.walls[0]) & (x + room <= errors.walls[1])).all(1)
    reach, low, high = half + errors.noise + errors.rounding, system.state_low, system.state_high
    turning = system.angles & (errors.noise > 0)
    # Noise can put the state across an angle's wrap-around, where the constraint is that at the other limit.
    for sides in product(*((0, -1, 1) if turns else (0,) for turns in turning)):
        side = np.array(sides)
        rows = np.flatnonzero(((side == 0) | np.where(side > 0, x - reach < low, x + reach > high)).all(1))
        if len(rows):
            moved = np.where(side == 0, x[rows], np.where(side > 0, high, low))
            allowed[rows] &= (system.constraints(moved) + system.constraint_rise(moved, reach) <= 0).all(1)
    return allowed
