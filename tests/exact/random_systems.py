"""Small random lattice systems, each with its own tightest Lipschitz constant."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from exact import Box, Continuity, Lattice, UncertainModel
from exact.lattice import truncate


@dataclass
class System:
    prior: UncertainModel
    truth: np.ndarray
    violating: np.ndarray
    continuity: Continuity

    def step(self, x, u):
        lattice = self.prior.lattice
        return self.truth[lattice.states.index(x) * lattice.actions.size + lattice.actions.index(u)]


def random_system(seed):
    rng = np.random.default_rng(seed)
    n, m = [(1, 1), (2, 1), (2, 1), (3, 1), (1, 2)][seed % 5]
    reach = (9, 4, 2)[n - 1]
    lattice = Lattice(Box(-rng.integers(1, reach + 1, n), [reach] * n), Box([-1] * m, rng.integers(1, 3, m)))
    matrix = np.vstack([np.eye(n) + rng.normal(0, 0.3, (n, n)), rng.normal(0, 0.8, (m, n))])
    truth = truncate(lattice.pairs @ matrix + 0.5 * np.sin(lattice.x[:, ::-1]))
    known = np.abs(lattice.x).max(1) <= 1
    low, high = (truth + sign * rng.integers(0, 3, truth.shape) * ~known[:, None] for sign in (-1, 1))
    violating = (rng.random(lattice.states.size) < 0.08) & lattice.states.points.any(1)
    joint = (pdist(truth) / pdist(lattice.pairs)).max() * rng.choice([1.0, 1.2])
    grid = truth.reshape(*lattice.shape, n)
    state = max((pdist(grid[:, k]) / pdist(lattice.states.points)).max() for k in range(lattice.actions.size))
    action = max((pdist(row) / pdist(lattice.actions.points)).max() for row in grid)
    continuity = Continuity(joint, state, action) if seed % 2 else Continuity(joint)
    return System(UncertainModel.boxes(lattice, low, high), truth, violating, continuity)


def sets(model):
    return [frozenset(map(tuple, model.successors(pair).tolist())) for pair in range(model.lattice.size)]
