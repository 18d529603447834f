"""The certified solver: explore only pairs that are proved safe."""

from typing import Any

import numpy as np

from exact.certificate import Assumptions, check_certificate
from neurosee.base.archive import Arrays, prefixed
from neurosee.base.config import CertifiedConfig
from neurosee.safety.zone import Zone
from neurosee.solvers.prover import Certificate, Prover, obstacle_to_proof
from neurosee.solvers.solver import Goal, Metrics, Solver, spread_out
from neurosee.system.problem import Problem
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.safe_start import depth_of
from neurosee.uncertainty.sets import TransitionSets, tolerance

_POLICY_STEPS = 3


class CertifiedZone(Zone):
    """A pair is in the zone if its state is in a certified cell and its own transition set lies in certified cells.

    The set is worked out at that very state and action, so nothing is assumed of actions between the tested ones.
    """

    promise = "it is proved that there is no violation, from any real-valued state of an accepted cell"

    def __init__(self, certificate: Certificate, data: Transitions) -> None:
        self.certificate, self.problem = certificate, certificate.problem
        self.sets = TransitionSets(self.problem, data)

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        inside = self.allows(x, u) & self.region(x)
        if inside.any():
            x, u, slack = self.problem.wrap(self.problem.clamp(x[inside])), u[inside], tolerance(self.problem)
            box = self.sets.predict(x, u)
            covered = self.certificate.region.holds(self.certificate.cells.cover(box.low - slack, box.high + slack))
            inside[inside] = covered | (u == self.certificate.action(x)).all(1)
        return inside

    def policy(self, x: np.ndarray) -> np.ndarray:
        """The cell's certified action; in a safe start of the user's, the backup wherever the proof covers it."""
        problem, u = self.problem, self.certificate.action(x)
        if problem.backup is not None and len(home := np.flatnonzero(depth_of(problem, problem.wrap(x)) <= 0)):
            backup = np.asarray(problem.backup(problem.wrap(x[home])), float).reshape(len(home), problem.m)
            u[home] = np.where(self.contains(x[home], backup)[:, None], backup, u[home])
        return u

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.certificate.region.mask[self.certificate.cells.locate(self.problem.wrap(x))]

    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 100 * self.sets.width(self.sets.predict(x, u))

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        return {}, prefixed("certificate", self.certificate.arrays())

    def fault(self) -> str | None:
        """What the independent checker finds wrong with the certificate, if anything."""
        problem, certificate, data = self.problem, self.certificate, self.sets.data
        if (reason := obstacle_to_proof(problem)) is not None:
            return reason
        if (problem.nearest_action(certificate.actions) != certificate.actions).any():
            return "it uses an action that the problem does not allow"
        assert problem.baseline_slope is not None
        known = Assumptions(
            low=problem.state_low,
            high=problem.state_high,
            clamped=problem.clamped,
            periodic=problem.angles,
            prior=problem.prior.predict,
            baseline=problem.baseline,
            baseline_slope=problem.baseline_slope,
            weights=problem.weights,
            constraints=problem.constraints,
            constraint_slope=np.empty((0, problem.n)) if problem.constraint_slope is None else problem.constraint_slope,
            noise=problem.noise,
            disturbance=problem.disturbance,
            rounding=tolerance(problem),
        )
        return check_certificate(known, **certificate.arrays(), observed=(data.x, data.u, data.successor))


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
