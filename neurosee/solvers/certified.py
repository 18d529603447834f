"""The certified solver: explore only pairs that are proved safe."""

import numpy as np

from neurosee.base.config import CertifiedConfig
from neurosee.safety.cells import CertifiedZone
from neurosee.solvers.prover import Prover
from neurosee.solvers.solver import Goal, Metrics, Solver, spread_out
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions

_POLICY_STEPS = 3


class CertifiedSolver(Solver):
    zone: CertifiedZone

    def __init__(self, problem: Problem, config: CertifiedConfig) -> None:
        self._prover = Prover(problem, config)
        self.rounds, self.steps, self.longest_return = config.rounds, config.steps, _POLICY_STEPS
        self._probe = problem.probe(4000)
        nothing = Transitions.empty(problem.n, problem.m)
        self.zone = CertifiedZone(self._prover.prove(nothing), nothing)

    def improve(self, data: Transitions, number: int, final: bool) -> Metrics:
        self.zone = CertifiedZone(self._prover.prove(data), data)
        self.sets = self.zone.sets
        inside = self.zone.region(self._probe[0])
        width = self.zone.uncertainty(*self._probe)[inside] / 100
        return {"volume": float(self._prover.proved.mean()), "set_width": float(width.mean()) if inside.any() else 0.0}

    def plan(self, rng: np.random.Generator) -> list[Goal]:
        zone, problem, cells, count = self.zone, self.zone.problem, self._prover.cells, 8 * self.steps
        chosen = rng.choice(np.flatnonzero(zone.certificate.region.mask), count)
        x = cells.centres(chosen) + cells.width * rng.uniform(-0.49, 0.49, (count, problem.n))
        u = self._prover.actions[rng.integers(len(self._prover.actions), size=count)]
        u[::3] = problem.sample_actions(rng, count)[::3]
        u = np.where(zone.contains(x, u)[:, None], u, zone.certificate.action(x))
        depth = zone.certificate.margin(x)
        score = (zone.uncertainty(x, u) + 1e-6) * np.exp(2 * depth / -depth.min())
        return spread_out(problem, x, u, score, -(-self.steps // (_POLICY_STEPS + 1)))

    def homeward(self, x: np.ndarray, steps: int) -> np.ndarray | None:
        """Every certified state is safe for ever, so an episode may end anywhere."""
        return self.zone.certificate.action(x[None])[0] if steps < _POLICY_STEPS else None
