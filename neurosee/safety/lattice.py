"""The exact solver's zone, in physical units."""

from functools import cached_property
from typing import Any

import numpy as np

from exact import Box, Lattice
from neurosee.base.archive import Arrays
from neurosee.base.promise import Claim
from neurosee.errors import InputError
from neurosee.safety.zone import Zone
from neurosee.system.system import System


class Grid:
    """The lattice of a problem, with the physical size of its steps."""

    def __init__(self, system: System, state_step: np.ndarray, action_step: np.ndarray) -> None:
        if state_step.shape != (system.n,) or action_step.shape != (system.m,) or min(*state_step, *action_step) <= 0:
            raise InputError("a lattice view needs one positive step for each state and each action")
        if system.angles.any():
            raise InputError("the exact solver cannot wrap angles: use the certified or the learned solver")
        self.system, self.state_step, self.action_step = system, state_step, action_step
        states = _box(system.state_low / state_step, system.state_high / state_step)
        self.lattice = Lattice(states, _box(system.action_low / action_step, system.action_high / action_step))

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(self.lattice.x * self.state_step, self.system.state_low, self.system.state_high)
        u = np.clip(self.lattice.u * self.action_step, self.system.action_low, self.system.action_high)
        nearest = np.tile(self.system.nearest_action(u[: self.lattice.actions.size]), (self.lattice.states.size, 1))
        return x, np.where(np.isclose(nearest, u), nearest, u)  # a discrete action to the last bit

    @cached_property
    def violating(self) -> np.ndarray:
        return self.system.violated(self.pairs[0][:: self.lattice.actions.size])

    def state(self, x: np.ndarray) -> np.ndarray:
        """The nearest lattice state, or -1 outside the lattice."""
        return self.lattice.states.index(np.rint(np.clip(x / self.state_step, -1e9, 1e9)).astype(np.int64))

    def action(self, u: np.ndarray) -> np.ndarray:
        return self.lattice.actions.index(np.rint(np.clip(u / self.action_step, -1e9, 1e9)).astype(np.int64))

    def look_up(self, table: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`table`, shape (states, actions), at the nearest pairs; zero or false outside the lattice."""
        state, action = self.state(x), self.action(u)
        return table[state, action] * ((state >= 0) & (action >= 0))


def _box(low: np.ndarray, high: np.ndarray) -> Box:
    return Box([int(end) for end in np.ceil(low - 1e-9)], [int(end) for end in np.floor(high + 1e-9)])


class LatticeZone(Zone):
    """States and actions are taken to the nearest lattice point, and actions that come back are lattice points."""

    claim = Claim.LATTICE
    is_proof = True
    uncertainty_label = "uncertainty degree (set size - 1)"

    def __init__(self, grid: Grid, mask: np.ndarray, degree: np.ndarray, choice: np.ndarray) -> None:
        self.system, self.grid, self.mask, self.degree, self.choice = grid.system, grid, mask, degree, choice
        self._actions = grid.pairs[1][: grid.lattice.actions.size]

    @classmethod
    def restore(cls, system: System, arrays: Arrays) -> "LatticeZone":
        grid = Grid(system, arrays["state_step"], arrays["action_step"])
        return cls(grid, arrays["mask"], arrays["degree"], arrays["choice"])

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        system, slack = self.system, 1e-6 * self.system.state_range
        within = ((x >= system.state_low - slack) & (x <= system.state_high + slack)).all(1)
        return (
            self.grid.look_up(self.mask, x, u)
            & within
            & self.allows(np.clip(x, system.state_low, system.state_high), u)
        )

    def _nearest_state(self, x: np.ndarray) -> np.ndarray:
        states, step = self.grid.lattice.states, self.grid.state_step
        return self.grid.state(np.clip(x, states.low * step, states.high * step))

    def policy(self, x: np.ndarray) -> np.ndarray:
        return self._actions[self.choice[self._nearest_state(x)]]

    def filter(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        safe, allowed = self.policy(x), self.mask[self._nearest_state(x)]
        distance = np.where(allowed, (((self._actions - u[:, None]) / self.grid.action_step) ** 2).sum(2), np.inf)
        return np.where(allowed.any(1, keepdims=True), self._actions[distance.argmin(1)], safe)

    def region(self, x: np.ndarray) -> np.ndarray:
        return np.any(self.mask[self._nearest_state(x)], axis=1)

    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.grid.look_up(self.degree, x, u)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        steps = {"state_step": self.grid.state_step, "action_step": self.grid.action_step}
        return {}, steps | {"mask": self.mask, "degree": self.degree, "choice": self.choice}
