"""The one way from a zone to an actuator."""

import numpy as np

from neurosee.proof.error_bounds import error_bounds
from neurosee.safety.zone import Zone

_FAR = 10  # in ranges past a limit: the policy acts on a wilder reading as it would here
_MOST_TURNS = 1e6  # beyond these, rounding has lost where on its circle an angle is


class Gate:
    """Solvers, agents and users only propose. What leaves is in the zone, or else is the zone's own policy's.

    Whatever comes in, it is finite and one of the problem's actions to the last bit: a proposal is made so before it
    is judged. Methods take arrays of shape (batch, n) and (batch, m), and states must be finite but for `contains`.
    """

    def __init__(self, zone: Zone) -> None:
        self.zone, self.system = zone, zone.system
        beyond = np.where(self.system.angles, _MOST_TURNS, _FAR) * self.system.state_range
        self._reach = self.system.covered[0] - beyond, self.system.covered[1] + beyond

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        inside = self._sensible(x) & (np.abs(u - self.system.action_low) <= 2 * self.system.action_range).all(1)
        if inside.any():
            inside[inside] = self.zone.contains(self._state(x[inside]), u[inside])
        return inside

    def is_safe(self, x: np.ndarray) -> bool:
        """Whether the zone has an action at this one state."""
        if not self._sensible(x[None])[0]:
            return False
        candidates = np.concatenate([self.policy(x[None]), self.system.action_grid(5)])
        return bool(self.contains(np.tile(x, (len(candidates), 1)), candidates).any())

    @np.errstate(all="ignore")
    def policy(self, x: np.ndarray) -> np.ndarray:
        system, x = self.system, self._state(x)
        u = self.zone.policy(x)
        if (lost := np.isnan(u).any(1)).any():  # a backup need not be defined beyond the limits
            u[lost] = np.nan_to_num(self.zone.policy(np.clip(x[lost], *system.covered)))
        return self._action(u)

    def filter(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`u` if it passes, else a near action that does. Where it is NaN, the policy's is wanted."""
        if (blank := np.isnan(u).any(1)).any():
            u = u.copy()
            u[blank] = np.where(np.isnan(u[blank]), self.policy(x[blank]), u[blank])
        result, sensible = self._action(u), self._sensible(x)
        if sensible.any():
            result[sensible] = self.zone.filter(self._state(x[sensible]), result[sensible])
        if (lost := ~sensible | np.isnan(result).any(1)).any():
            result[lost] = self.policy(x[lost])
        return self._action(result)

    def first(self, x: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """For one state, the first of `candidates`, shape (k, m), that passes."""
        candidates = self._action(candidates[~np.isnan(candidates).any(1)])
        passed = self.contains(np.tile(x, (len(candidates), 1)), candidates)
        return candidates[passed.argmax()] if passed.any() else self.filter(x[None], self.policy(x[None]))[0]

    def _sensible(self, x: np.ndarray) -> np.ndarray:
        system = self.system
        near = ((self._reach[0] <= x) & (x <= self._reach[1])).all(1)
        return near & error_bounds(system).could_read(np.where(near[:, None], x, system.state_low))

    def _state(self, x: np.ndarray) -> np.ndarray:
        return self.system.wrap(self.system.clamp(np.clip(x, *self._reach)))

    def _action(self, u: np.ndarray) -> np.ndarray:
        return self.system.nearest_action(np.clip(u, self.system.action_low, self.system.action_high))
