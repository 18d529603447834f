"""The certified solver: explore only pairs that are proved safe."""

from contextlib import suppress

import numpy as np

from neurosee.base.config import CertifiedConfig
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.error_bounds import error_bounds
from neurosee.safety.cells import CertifiedZone
from neurosee.safety.solver import Goal, Metrics, PairTest, Solver, spread_out
from neurosee.synthesis.prover import Prover
from neurosee.system.prior import Prior
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

_POLICY_STEPS = 3


class CertifiedSolver(Solver):
    method = "cells"
    zone: CertifiedZone

    def __init__(self, system: System, config: CertifiedConfig) -> None:
        self._prover, self._config = Prover(system, config), config
        self._narrower: Prior | None = None
        self.rounds, self.steps, self.longest_return = config.rounds, config.steps, _POLICY_STEPS
        self._probe = system.probe(4000)
        nothing = Transitions.empty(system.n, system.m)
        self.zone = CertifiedZone(self._prover.prove(nothing), nothing)
        self.sets = self.zone.sets
        if system.lipschitz is None:
            self.least_narrowing = 0.04

    def assume(self, prior: Prior) -> None:
        self._narrower = prior

    def improve(self, data: Transitions, number: int, final: bool) -> Metrics:
        certificate, before = self._prover.prove(data), self.zone.region(self._probe[0])
        if self._narrower is not None:
            prover, self._narrower = Prover(self._prover.system.replace(prior=self._narrower), self._config), None
            # Bounds over a narrower region are not always tighter, and the plant may be in any cell that is proved.
            with suppress(NoFeasibleZoneError):
                if (other := prover.prove(data)).region.mask[certificate.region.mask].all():
                    self._prover, certificate = prover, other
        self.zone = CertifiedZone(certificate, data)
        taught, self.sets = self._taught(self.zone.sets, before), self.zone.sets
        inside = self.zone.region(self._probe[0])
        width = self.zone.uncertainty(*self._probe)[inside] / 100
        mean_width = float(width.mean()) if inside.any() else 0.0
        return {"volume": float(self._prover.proved.mean()), "set_width": mean_width, "taught": taught}

    def settled(self, history: list[Metrics]) -> bool:
        return bool(history) and (not self.teaches(history) or super().settled(history))

    def plan(self, rng: np.random.Generator, proved: PairTest | None) -> list[Goal]:
        zone, system, cells, count = self.zone, self.zone.system, self._prover.cells, 8 * self.steps
        chosen = rng.choice(np.flatnonzero(zone.certificate.region.mask), count)
        x = cells.centres(chosen) + cells.width * rng.uniform(-0.49, 0.49, (count, system.n))
        u = self._prover.actions[rng.integers(len(self._prover.actions), size=count)]
        u[::3] = system.sample_actions(rng, count)[::3]
        u = np.where(zone.contains(x, u)[:, None], u, zone.certificate.action(x))
        reach = error_bounds(system).noise + error_bounds(system).rounding
        firm = zone.holds(x - reach, x + reach)  # a plant that is put there reads as a certified state
        if not firm.any():
            return []
        x, u = x[firm], u[firm]
        depth = zone.certificate.margin(x)
        score = (zone.uncertainty(x, u) + 1e-6) * np.exp(2 * depth / -depth.min())
        return spread_out(system, x, u, score, -(-self.steps // (_POLICY_STEPS + 1)))

    def recovery_action(self, x: np.ndarray, steps: int) -> np.ndarray | None:
        """Every certified state is safe for ever, so an episode may end anywhere."""
        return self.zone.certificate.action(x[None])[0] if steps < _POLICY_STEPS else None
