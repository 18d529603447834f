"""The guards for a zone: by tubes, and with few states by cells where those prove more."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.ndimage import binary_dilation

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.base.config import CertifiedConfig
from neurosee.errors import NoFeasibleZoneError, TooLargeError
from neurosee.guard.guard import plan_lengths
from neurosee.guard.kernel import Kernel
from neurosee.proof.cells import obstacle_to_proof
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import GuardData
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.safety.cells import FEW_STATES, Certificate, CertifiedZone, cells_of
from neurosee.safety.recovery import RecoveryShield
from neurosee.safety.shield import EDGE, Shield
from neurosee.safety.zone import Zone
from neurosee.solvers.certified.prover import DEFAULT_CELLS, Prover
from neurosee.synthesis.guard import by_cells, by_tubes
from neurosee.synthesis.terminal.families import enlarged
from neurosee.synthesis.tuning import Tuning, pairs_in
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem

Start = Certificate | TerminalSet | None  # None for the user's own
_TRIES, _LAST_TRIES = 40, 200
_ENOUGH, _ENOUGH_AT_LAST = 0.7, 0.95  # where tubes prove a smaller share of the zone, more is tried
_PAIRS, _LAST_PAIRS = 100, 300  # on which a share is measured
_PLENTY = 0.97  # where they prove this much, their gains are left as they are
_SPARES_CELLS = 0.85  # tubes can prove most of a small zone and none of its edge, where it has to grow
_COARSE = 16_000  # cells
_NARROWER = 0.7  # of the parameters' effect, since the safe start was found: a larger one is worth looking for


def guard_data_of(
    zone: Zone, start: Start, config: CertifiedConfig, saved: Arrays | None = None, retune: bool = False
) -> GuardData:
    """The guard of a finished zone, by the choices that its run `saved`, if any. Raises NoGuardError, with reasons.

    With `retune`, `start` takes the place of the saved one, and the saved gains are only where a search begins.
    """
    if isinstance(zone, CertifiedZone):
        return by_cells(zone.certificate, zone.sets.data)
    if not isinstance(zone, Shield):
        raise NoGuardError("no guard can be built: an exact run proves nothing between the points of its lattice")
    if saved and saved["by_cells"]:
        return Guards(start, config).by_cells(zone)
    if saved and not retune:
        if isinstance(start, TerminalSet):
            start = TerminalSet.restore(start.problem, section("start", saved))
        assert not isinstance(start, Certificate)
        return by_tubes(zone, start, Tuning.restore(section("tuning", saved)))[0]
    tuning = Tuning.restore(section("tuning", saved)) if saved else None
    (guards := Guards(start, config, tuning)).update(zone, last=True)
    return guards.guard_data[0]


class Guards:
    """The guards of a learned run, round by round.

    Attributes:
        guard_data: The latest guards, best first; and then the run's first, which has a plan all over the safe start.
    """

    def __init__(self, start: Start, config: CertifiedConfig, tuning: Tuning | None = None) -> None:
        self._start, self._config, self._found_at = start, config, np.inf
        self._tuning = tuning
        self._prover: Prover | None = None
        self._first: list[GuardData] = []
        self.guard_data: list[GuardData] = []

    def begin(self, shield: Shield) -> None:
        """Build the guard that exploration starts under, or raise NoGuardError."""
        if shield.problem.prior.coverage is not None:
            raise NoGuardError("the prior is statistical, so a reading may lie outside any set")
        if isinstance(self._start, Certificate):
            first = by_cells(self._start, shield.given)
        else:
            first = by_tubes(shield, self._start)[0]
        if not len(first.dynamics.offsets.outputs):
            raise NoGuardError("the prior's width cannot be traced")
        self.guard_data = self._first = [first]
        if isinstance(self._start, ObservedSet):  # its search is as careful the first time
            self._found_at = _doubt(shield)

    def update(self, shield: Shield, last: bool) -> None:
        """Rest on this round's data, parameters and π. Raises NoGuardError if there is no guard at all."""
        found, reasons = list[tuple[float, GuardData]](), []
        share = _sharer(shield, _LAST_PAIRS if last else _PAIRS)
        policies = [
            ("tubes", partial(self._by_tubes, shield, last, share)),
            ("cells", partial(self.by_cells, shield, last)),
        ]
        cells_won = bool(self.guard_data and len(self.guard_data[0].cells.shape))
        cells_won &= not (last and shield.problem.stated.scene)
        for name, way in policies[::-1] if cells_won else policies:
            try:
                if not found or found[0][0] < (_ENOUGH_AT_LAST if last else _ENOUGH if cells_won else _SPARES_CELLS):
                    found.append((share(guard_data := way()), guard_data))
            except (NoGuardError, NoFeasibleZoneError, TooLargeError) as reason:
                reasons.append(f"by {name}, {reason}")
        found.sort(key=lambda each: (last and not len(each[1].limits.scene), -each[0]))  # cells take no other scene
        self.guard_data = [guard_data for _, guard_data in found] + self._first
        if not self.guard_data:
            raise NoGuardError(f"no guard can be built: {'; '.join(reasons)}")

    def foresee(self, x: np.ndarray, u: np.ndarray, problem: Problem) -> np.ndarray:
        """Whether each pair is proved for a plant that is put there, whatever it then reads."""
        proved, errors = np.zeros(len(x), bool), error_bounds(problem)
        for guard_data in self.guard_data[:-1] or self.guard_data:
            proved[~proved] = plan_lengths(guard_data, x[~proved], u[~proved], errors.noise + errors.rounding) > 0
        return proved

    def saved(self) -> Arrays:
        """The choices behind the best guard, from which it is quickly built again."""
        arrays = {"by_cells": np.array(len(self.guard_data[0].cells.shape) > 0)}
        arrays |= {} if self._tuning is None else prefixed("tuning", self._tuning.arrays())
        return arrays | (prefixed("start", self._start.arrays()) if isinstance(self._start, TerminalSet) else {})

    def by_cells(self, shield: Shield, last: bool = True) -> GuardData:
        problem, data = shield.problem, shield.bellman.sets.data
        if problem._family is not None and (
            problem.stated.scene or (np.stack(problem.covered) != problem.workspace.T).any()
        ):
            raise NoGuardError("they are proved for one scene, and within the workspace alone")
        if problem.n > FEW_STATES and not isinstance(self._start, Certificate):
            raise NoGuardError(f"there are over {FEW_STATES} states")
        if reason := obstacle_to_proof(problem):
            raise NoGuardError(reason)
        if self._prover is None or self._prover.problem is not problem:
            self._prover = Prover(problem, self._config, DEFAULT_CELLS)
        if isinstance(shield, RecoveryShield):  # G has no say there
            return by_cells(self._prover.prove(data), data, not last)
        return by_cells(self._prover.extend(data, partial(_near_region, shield)), data, not last)

    def _by_tubes(self, shield: Shield, last: bool, share_of: Callable[[GuardData], float]) -> GuardData:
        start, tries, share = self._start, _LAST_TRIES if last else _TRIES, -1.0
        if isinstance(start, Certificate):
            raise NoGuardError("the safe start is made of cells")
        if start is None or start.proved:
            guard_data, self._tuning = by_tubes(
                shield, start, self._tuning, _TRIES, lambda each: share_of(each) >= _PLENTY, not last
            )
            share = share_of(guard_data)
        wanting = share < (_ENOUGH_AT_LAST if last else _ENOUGH)
        due = _doubt(shield) < (1 if last else _NARROWER) * self._found_at
        if start is not None and wanting and (due or (last and not isinstance(start, ObservedSet))):
            self._found_at = _doubt(shield)
            start = enlarged(start, start.problem.replace(prior=shield.problem.prior)) or start
        if share < 0 or start is not self._start or (last and wanting):
            other, tuning = by_tubes(shield, start, self._tuning, tries, rough=not last)
            if share_of(other) >= share:
                guard_data, self._tuning, self._start = other, tuning, start
        return guard_data


def _sharer(shield: Shield, count: int) -> Callable[[GuardData], float]:
    """The share of the zone that a guard proves, on the same pairs for each, and worked out once."""
    pairs: list[np.ndarray] = []
    gentle = shield.problem.sensor is not None and count < _LAST_PAIRS
    shares: list[tuple[GuardData, float]] = []

    def share(guard_data: GuardData) -> float:
        pairs[:] = pairs or pairs_in(shield, guard_data.terminal.centre, count, np.random.default_rng(0), gentle)
        if not any(each is guard_data for each, _ in shares):
            proved = float((plan_lengths(guard_data, *pairs) > 0).mean())
            shares.append((guard_data, proved if _can_begin(guard_data) else 1e-3 * proved))
        return next(found for each, found in shares if each is guard_data)

    return share


def _can_begin(guard_data: GuardData) -> bool:
    """With a sensor, whether a reset in the middle of `initial` has a plan. A guard without one is of little use."""
    sensing, (low, high) = guard_data.sensing, guard_data.sensing.initial.T
    if not len(sensing.error):
        return True
    x = np.where(np.isfinite(high - low), sensing.initial.clip(-1e300, 1e300).mean(1), guard_data.terminal.centre)
    return Kernel(guard_data).reset(sensing.sensor(x[None])[0])


def _near_region(shield: Shield, x: np.ndarray) -> np.ndarray:
    """Whether V is small, judged on a coarse grid: there are far more cells than are worth a call of the networks."""
    problem, side = shield.problem, round(_COARSE ** (1 / shield.problem.n))
    coarse = cells_of(problem, (side,) * problem.n)
    near = shield.bellman.value(coarse.centres(np.arange(coarse.size))) <= EDGE
    return binary_dilation(near.reshape(coarse.shape)).ravel()[coarse.locate(x)]


def _doubt(shield: Shield) -> float:
    """How far the parameters that are left can move the next state."""
    problem = shield.problem
    if not isinstance(problem.prior, ParametricPrior):
        return 0.0
    low, high = problem.prior.model_ends(*problem.probe(64))
    return float(((high - low) / problem.state_range).mean())
