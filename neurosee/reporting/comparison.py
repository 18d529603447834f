"""The learned solver beside the exact one, on one lattice: figures and pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from exact import UncertainModel, decay_function
from neurosee.paper.lattice.solver import LatticeSolver
from neurosee.paper.lattice.task import LatticeTask
from neurosee.reporting.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Comparison:
    """`exact` and `zones` are the two solvers', round by round. `model` is the exact solver's last."""

    task: LatticeTask
    exact: Sequence[np.ndarray]
    model: UncertainModel
    solver: LatticeSolver
    zones: Sequence[np.ndarray]
    true_zone: np.ndarray

    def of_zone(self, mask: np.ndarray) -> dict[str, Any]:
        share = float(mask[self.exact[-1]].mean())
        return {"share_of_exact": share, "outside_true_zone": int((mask & ~self.true_zone).sum())}

    @cached_property
    def sets(self) -> tuple[np.ndarray, np.ndarray]:
        """Of every successor in the prior: whether the exact solver's last model holds it, and whether P accepts it."""
        lattice_bellman = self.solver.lattice_bellman
        accepted = lattice_bellman.scores(self.solver.networks) >= self.solver.threshold
        return replace(lattice_bellman, model=self.model).candidates[2], accepted

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Those successors' pairs, and the successors themselves."""
        owner, rows = self.task.prior.live()
        return owner, self.task.prior.points[rows]

    def facts(self) -> dict[str, Any]:
        (kept, accepted), (owner, points) = self.sets, self.points
        true = (points == self.task.truth[owner]).all(1)
        return self.of_zone(self.zones[-1]) | {
            "exact_equilibrium_recall": float(self.exact[-1][self.true_zone].mean()),
            "exact_zone_sizes": [int(mask.sum()) for mask in self.exact],
            "membership_overlap": float((kept & accepted).sum() / (kept | accepted).sum()),
            "membership_accepts_truth": float(accepted[true].sum() / len(self.task.truth)),
        }

    def pictures(self, view: View) -> dict[str, "Figure"]:
        from neurosee.reporting import lattice_figures as draw  # matplotlib is slow to import

        grid, networks, exact = self.task.grid, self.solver.networks, self.exact
        states, actions = grid.pairs
        value = networks.feasibility(networks.geometry.encode(states), networks.geometry.encode_action(actions))[:, 0]
        value = np.maximum(value.reshape(grid.lattice.shape).min(1), self.solver.lattice_bellman.constraint[:-1])
        decay = decay_function(self.model, grid.violating).min(1)
        return {
            "both_zones": draw.zones(view, grid, exact, self.zones),
            "both_growth": draw.growth(exact, self.zones, int(self.true_zone.sum())),
            "both_values": draw.values(view, grid, decay, value),
            "both_sets": draw.sets(view, grid, *self.points, *self.sets, self.task.truth),
        }
