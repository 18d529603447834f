"""What every solver ends in: a set of safe pairs, a policy that stays in it, and a filter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.base.promise import Claim
from neurosee.safety.pace import RETURN_STRIDES, stride_of
from neurosee.safety.policy_network import PolicyNetwork
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_TOWARD_POLICY = np.array([0.1, 0.25, 0.45, 0.7])[:, None]
_ALL_AT_ONCE = 200  # candidates: a few cost no more than one, and many are cheaper to try in turn


class Zone(ABC):
    """Methods take finite arrays of shape (batch, n) and (batch, m). A plant is reached through a `Gate` alone."""

    system: System
    claim = Claim.MEASURED
    is_proof = False  # if not, a run explores it under a guard

    @abstractmethod
    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def policy(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def region(self, x: np.ndarray) -> np.ndarray:
        """The states that have an action in the zone; quick, for pictures."""

    @abstractmethod
    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """How much is still unknown about each pair's successor, in the units of `uncertainty_label`."""

    uncertainty_label = "set width [% of the state range]"
    region_label = "The safe region"

    @abstractmethod
    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """What a checkpoint holds of the zone."""

    @property
    def observations(self) -> Transitions:
        """The steps that bound their neighbours under a Lipschitz bound. A guard with fewer proves less."""
        return Transitions.empty(self.system.n, self.system.m)

    @property
    def stride(self) -> int:
        """The steps in which the system moves noticeably."""
        return stride_of(self.system)

    @property
    def horizon(self) -> int:
        """The steps in which the policy is to reach the terminal set."""
        return RETURN_STRIDES * self.stride

    def policy_network(self) -> PolicyNetwork | None:
        """The policy as a guard can evaluate it. Without one, a guard gets a network that imitates `policy`."""
        return None

    def near_region(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A test of the states at which a guard's cells are worth trying. Without one, all are tried."""
        return None

    def why_unguarded(self) -> str | None:
        """Why its settings rule a guard out, if they do."""
        return None

    def accepts_policy(self, x: np.ndarray) -> np.ndarray:
        return self.contains(x, self.policy(x))

    def allows(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether the state is within its limits and constraints, and the action is one that exists."""
        system = self.system
        exists = (np.abs(system.nearest_action(u) - u) <= 1e-6 * system.action_range).all(1)
        return exists & ~system.violated(x)

    def filter(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`u` where the zone holds it, else the nearest of some actions that it holds, else the policy's."""
        system, result = self.system, u.copy()
        if (rejected := ~self.contains(x, u)).any():
            x, wanted, safe = x[rejected], u[rejected], self.policy(x[rejected])
            candidates = np.tile(system.action_grid(5), (len(x), 1, 1))
            if system.actions is None:
                between = system.nearest_action(wanted[:, None] + _TOWARD_POLICY * (safe - wanted)[:, None])
                candidates = np.concatenate([between, safe[:, None], candidates], 1)
            distance = (((candidates - wanted[:, None]) / system.action_range) ** 2).sum(2)
            nearest_first = np.take_along_axis(candidates, distance.argsort(1, kind="stable")[..., None], 1)
            result[rejected] = self._first_contained(x, nearest_first, safe)
        return result

    def _first_contained(self, x: np.ndarray, candidates: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """For each state the first of its `candidates`, shape (batch, k, m), that the zone holds; else `fallback`."""
        result, rows = fallback.copy(), np.arange(len(x))
        while len(rows) and candidates.shape[1]:
            tried, candidates = np.split(candidates, [max(1, _ALL_AT_ONCE // len(rows))], 1)
            passed = self.contains(np.repeat(x[rows], tried.shape[1], 0), tried.reshape(-1, self.system.m))
            passed = passed.reshape(len(rows), -1)
            found = passed.any(1)
            result[rows[found]] = tried[found, passed[found].argmax(1)]
            rows, candidates = rows[~found], candidates[~found]
        return result
