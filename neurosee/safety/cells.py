"""The certified solver's result: cells that can be kept for ever, and the zone that they make."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from exact.cells import Cells, Region
from exact.certificate import Assumptions, Paths, check_certificate
from neurosee.base.archive import Arrays, prefixed
from neurosee.base.promise import Claim
from neurosee.proof.between import path_allowed, path_bounds
from neurosee.proof.cells import obstacle_to_proof, prior_drift
from neurosee.proof.error_bounds import error_bounds, slack_holds_noise, slack_of
from neurosee.proof.transition_sets import TransitionSets
from neurosee.safety.zone import Zone
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.prior import Ends
from neurosee.system.safe_start import backup_action, depth_of
from neurosee.system.system import System
from neurosee.system.transitions import Transitions

FEW_STATES = 3  # up to which cells are fine enough to be tried unasked


def cells_of(system: System, shape: tuple[int, ...]) -> Cells:
    return Cells(system.state_low, system.state_high, shape, system.clamped, system.angles)


def cell_depth(cells: Cells, mask: np.ndarray) -> np.ndarray:
    """Each cell's distance, in shares of the state's range, from the nearest cell outside `mask` or past a wall."""
    padded = mask.reshape(cells.shape)
    for axis in range(padded.ndim):
        widths = [(int(other == axis),) * 2 for other in range(padded.ndim)]
        padded = np.pad(padded, widths, "edge" if cells.clamped[axis] or cells.periodic[axis] else "constant")
    if padded.all():
        return np.ones(cells.size)
    return distance_transform_edt(padded, 1 / np.array(cells.shape))[(slice(1, -1),) * padded.ndim].ravel()


@dataclass(frozen=True)
class Certificate:
    """The arguments of `exact.certificate.check_certificate`."""

    system: System
    choice: np.ndarray
    actions: np.ndarray
    witness: np.ndarray
    between_samples: bool = True  # whether it covers an `Ode`'s paths

    @classmethod
    def restore(cls, system: System, arrays: Arrays) -> "Certificate":
        return cls(system, arrays["choice"], arrays["actions"], arrays["witness"], bool(arrays["between_samples"]))

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.system, self.choice.shape)

    @cached_property
    def region(self) -> Region:
        return Region(self.cells, self.choice.ravel() >= 0)

    @cached_property
    def nearest(self) -> np.ndarray:
        """For each cell, the nearest certified one."""
        sampling = 1 / np.array(self.choice.shape)
        index = distance_transform_edt(self.choice < 0, sampling, return_distances=False, return_indices=True)
        return np.ravel_multi_index(tuple(index), self.choice.shape).ravel()

    @cached_property
    def depth(self) -> np.ndarray:
        return cell_depth(self.cells, self.choice.ravel() >= 0)

    @cached_property
    def margins(self) -> np.ndarray:
        outside = distance_transform_edt(self.choice < 0, 1 / np.array(self.choice.shape)).ravel()
        return outside - self.depth

    def margin(self, x: np.ndarray) -> np.ndarray:
        """Negative exactly on the certified cells: the safe start's s(x)."""
        return self.margins[self.cells.locate(self.system.wrap(x))]

    def action(self, x: np.ndarray) -> np.ndarray:
        """The certified action of the cell that holds `x`, or else of the nearest certified cell."""
        return self.actions[self.choice.ravel()[self.nearest[self.cells.locate(self.system.wrap(x))]]]

    def as_safe_start(self) -> System:
        return self.system.replace(safe_start=self.margin, backup=self.action)

    def arrays(self) -> Arrays:
        tables = {"choice": self.choice, "actions": self.actions, "witness": self.witness}
        return tables | {"between_samples": np.array(self.between_samples)}


class CertifiedZone(Zone):
    """A pair is in the zone if its state is in a certified cell and its own transition set lies in certified cells.

    The set is worked out at that very state and action, so nothing is assumed of actions between the tested ones. In
    continuous time, the path to it must be allowed too.
    """

    claim = Claim.CELLS
    is_proof = True

    def __init__(self, certificate: Certificate, data: Transitions) -> None:
        self.certificate, self.system = certificate, certificate.system
        self.sets = TransitionSets(self.system, data)

    @property
    def observations(self) -> Transitions:
        return self.sets.data

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        inside = self.allows(x, u) & self.region(x)
        if inside.any():
            x, u = self.system.wrap(self.system.clamp(x[inside])), u[inside]
            box = self.sets.predict(x, u)
            low, high = box.low, box.high
            if (drift := prior_drift(self.system)) is not None:  # as for whole cells, so that no pair is ever lost
                errors, (_, least, most) = error_bounds(self.system), self.system.prior.predict(x, u)
                moved = drift(x, u, errors.noise)
                least, most = errors.from_state(least - moved, most + moved)
                low, high = np.maximum(low, least), np.minimum(high, most)
            covered = self.holds(low, high)
            if self._paths is not None and covered.any():
                covered[covered] = self._path_allowed(x[covered], u[covered], (low[covered], high[covered]))
            inside[inside] = covered | (u == self.certificate.action(x)).all(1)
        return inside

    @property
    def _paths(self) -> PathBounds | None:
        return path_bounds(self.system) if self.certificate.between_samples else None

    def _path_allowed(self, x: np.ndarray, u: np.ndarray, end: Ends) -> np.ndarray:
        errors, (_, low, high) = error_bounds(self.system), self.system.prior.predict(x, u)
        return path_allowed(self.system, (x, x), end, np.maximum(high - x, x - low) + errors.lumped + errors.slack)

    def holds(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whether every reading in each box is in a certified cell."""
        rounding = error_bounds(self.system).rounding
        return self.certificate.region.holds(self.certificate.cells.cover(low - rounding, high + rounding))

    def policy(self, x: np.ndarray) -> np.ndarray:
        """The cell's certified action; in a safe start of the user's, the backup wherever the proof covers it."""
        system, u = self.system, self.certificate.action(x)
        if system.safe_start is not None and len(terminal := np.flatnonzero(depth_of(system, system.wrap(x)) <= 0)):
            backup = backup_action(system, x[terminal])
            u[terminal] = np.where(self.contains(x[terminal], backup)[:, None], backup, u[terminal])
        return u

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.certificate.region.mask[self.certificate.cells.locate(self.system.wrap(x))]

    def uncertainty(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 100 * self.sets.width(self.sets.predict(x, u))

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        return {}, prefixed("certificate", self.certificate.arrays())

    def fault(self) -> str | None:
        """What the independent checker finds wrong with the certificate, if anything."""
        system, certificate, data, paths = self.system, self.certificate, self.sets.data, self._paths
        if (reason := obstacle_to_proof(system)) is not None:
            return reason
        if (system.nearest_action(certificate.actions) != certificate.actions).any():
            return "it uses an action that the problem does not allow"
        given = system.lipschitz is not None and system.baseline_slope is not None
        slope = system.slope_bound if given or system.noise.any() else None
        assumed = Assumptions(
            low=system.state_low,
            high=system.state_high,
            clamped=system.clamped,
            periodic=system.angles,
            prior=system.prior.predict,
            baseline=system.baseline_ends,
            baseline_slope=0 * system.weights if slope is None else slope,
            weights=system.weights,
            constraints=system.constraints,
            constraint_slope=np.empty((0, system.n)) if system.constraint_slope is None else system.constraint_slope,
            noise=system.noise,
            slack=slack_of(system),
            disturbance=system.disturbance,
            slack_holds_noise=slack_holds_noise(system),
            drift=None if given and not system.parameters else system.drift,
            prior_drift=prior_drift(system),
            constraint_rise=None if system.constraint_slope is not None else partial(_rise, system),
            paths=None if paths is None else Paths(paths.lean, paths.bow, paths.overshoot, system.own_n),
        )
        tables = certificate.choice, certificate.actions, certificate.witness
        return check_certificate(assumed, *tables, observed=(data.x, data.u, data.successor))


def _rise(system: System, x: np.ndarray, half: np.ndarray) -> np.ndarray:
    """As `Problem.constraint_rise`, where each row may have a `half` of its own."""
    if half.ndim == 1 or system.constraint is None:
        return system.constraint_rise(x, half)
    return system.constraints_over(x, half) - system.constraints(x)
