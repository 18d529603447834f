"""The operator of `paper.bellman` on a lattice, where a set's successors are few enough to try them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt

from exact import UncertainModel
from neurosee.paper.geometry import CEILING, FLOOR
from neurosee.paper.snapshot import Snapshot
from neurosee.safety.lattice import Grid

_STEP = 0.5  # the margin that one step of the lattice is worth


@dataclass(frozen=True, eq=False)
class LatticeBellman:
    """Arrays over states have one more entry, last, for all that lies outside the lattice.

    Attributes:
        terminal: The states of the safe start: those that the prior alone can keep safe.
    """

    grid: Grid
    prior: UncertainModel
    model: UncertainModel
    terminal: np.ndarray

    @cached_property
    def states(self) -> np.ndarray:
        return self.grid.pairs[0][:: self.grid.lattice.actions.size]

    @cached_property
    def _successors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each set's states end to end, and where each set begins."""
        model = self.model
        return model.lattice.states.index(model.points[model.live()[1]]), np.cumsum(model.count) - model.count

    def worst(self, values: np.ndarray) -> np.ndarray:
        """The largest of the states' `values` over each set, shape (states, actions)."""
        successors, begins = self._successors
        return np.maximum.reduceat(values[successors], begins).reshape(self.grid.lattice.shape)

    @cached_property
    def constraint(self) -> np.ndarray:
        """h: the distance to the nearest state on the other side, with the edge half a step from both."""
        bad = np.pad(self.grid.violating.reshape(self.grid.lattice.states.shape), 1, constant_values=True)
        for axis in np.flatnonzero(self.grid.system.clamped):
            bad = np.take(bad, np.clip(np.arange(bad.shape[axis]), 1, bad.shape[axis] - 2), axis)
        depth = distance_transform_edt(~bad) if bad.any() else np.full(bad.shape, np.inf)
        steps = np.where(bad, distance_transform_edt(bad) - 0.5, 0.5 - depth)[(slice(1, -1),) * bad.ndim]
        return np.append(np.clip(_STEP * steps.ravel(), FLOOR, CEILING), _STEP)

    @cached_property
    def distance(self) -> np.ndarray:
        """In steps of the lattice, from the safe start."""
        steps = distance_transform_edt(~self.terminal.reshape(self.grid.lattice.states.shape)).ravel()
        return np.append(steps, steps.max() + 1)

    def choice(self, networks: Snapshot) -> np.ndarray:
        """The index of π's action in each state."""
        geometry = networks.geometry
        return self.grid.action(
            geometry.action_middle + geometry.action_half * networks.policy(geometry.encode(self.states))
        )

    def zone(self, choice: np.ndarray) -> np.ndarray:
        """The shield: the pairs after which these actions reach the safe start safely, whichever successors come."""
        allowed, lost = ~self.grid.violating, np.append(~self.terminal, True)
        while True:
            passed = ~self.worst(lost) & allowed[:, None]
            if not (won := lost[:-1] & passed[np.arange(len(choice)), choice]).any():
                return passed
            lost[:-1] &= ~won

    @cached_property
    def middles(self) -> np.ndarray:
        """Of the prior's sets, in steps of the lattice. P measures successors from them, as from a nominal model."""
        return np.mean(_ends(self.prior), 0)

    @cached_property
    def unit(self) -> np.ndarray:
        """The prior's largest half-width on each axis, and no less than a step."""
        return np.maximum((_ends(self.prior)[1] - self.middles).max(0), 1)

    @cached_property
    def ends(self) -> np.ndarray:
        """Of each set's box, half a step out, as P gives them."""
        low, high = _ends(self.model)
        return np.hstack([(low - 0.5 - self.middles) / self.unit, (high + 0.5 - self.middles) / self.unit])

    @cached_property
    def candidates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every successor in the prior: its pair, its offset as P takes it, and whether the model holds it."""
        owner, rows = self.prior.live()
        points = self.prior.points[rows]
        return owner, (points - self.middles[owner]) / self.unit, self.model.holds_each(owner, points)

    def scores(self, networks: Snapshot) -> np.ndarray:
        """P's, of the `candidates`."""
        owner, offset, _ = self.candidates
        return networks.membership(networks.geometry.encode_pair(*self.grid.pairs)[owner], offset)


def _ends(model: UncertainModel) -> tuple[np.ndarray, np.ndarray]:
    points, begins = model.points[model.live()[1]], np.cumsum(model.count) - model.count
    return np.minimum.reduceat(points, begins), np.maximum.reduceat(points, begins)
