"""The guards for a zone: by tubes, and with few states by cells where those prove more."""

from functools import partial

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.base.config import CertifiedConfig
from neurosee.errors import NoFeasibleZoneError, TooLargeError
from neurosee.guard.guard import plan_lengths
from neurosee.proof.cells import obstacle_to_proof
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import GuardData
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import FEW_STATES, Certificate, CertifiedZone
from neurosee.safety.zone import Zone
from neurosee.synthesis.guard import by_cells, by_tubes
from neurosee.synthesis.prover import DEFAULT_CELLS, Prover
from neurosee.synthesis.smoothing import smoothed
from neurosee.synthesis.terminal.finder import proved_for_backup
from neurosee.synthesis.terminal.own_set import require_proved
from neurosee.synthesis.tube_guard import ENOUGH, ENOUGH_AT_LAST, Pairs, TubeGuard
from neurosee.synthesis.tuning import Tuning
from neurosee.system.system import System

Start = Certificate | TerminalSet | None  # None for the user's own
ASSUMED = "assumed"  # among a run's saved choices, if the user vouched for their own safe start
_SPARES_CELLS = 0.85  # tubes can prove most of a small zone and none of its edge, where it has to grow


def guard_data_of(
    zone: Zone, start: Start, config: CertifiedConfig, saved: Arrays | None = None, retune: bool = False
) -> GuardData:
    """The guard of a finished zone, by the choices that its run `saved`, if any. Raises NoGuardError, with reasons.

    With `retune`, `start` takes the place of the saved one, and the saved gains are only where a search begins.
    """
    return smoothed(_as_saved(zone, start, config, saved, retune), zone.system)


def _as_saved(zone: Zone, start: Start, config: CertifiedConfig, saved: Arrays | None, retune: bool) -> GuardData:
    if isinstance(zone, CertifiedZone):
        return by_cells(zone.certificate, zone.observations)
    if zone.is_proof:
        raise NoGuardError("no guard can be built: an exact run proves nothing between the points of its lattice")
    saved = dict(saved or {})
    assumed = saved.pop(ASSUMED, False)
    if saved and saved["by_cells"]:
        return Guards(start, config).by_cells(zone)
    if start is None and not assumed:
        try:
            require_proved(zone.system)
        except NoGuardError as reason:
            return _without_own_start(zone, config, reason)
    if saved and not retune:
        if isinstance(start, TerminalSet):
            start = TerminalSet.restore(start.system, section("start", saved))
        assert not isinstance(start, Certificate)
        return by_tubes(zone, start, Tuning.restore(section("tuning", saved)))[0]
    tuning = Tuning.restore(section("tuning", saved)) if saved else None
    (guards := Guards(start, config, tuning)).update(zone, last=True)
    return guards.guard_data[0]


def _without_own_start(zone: Zone, config: CertifiedConfig, reason: NoGuardError) -> GuardData:
    """For a finished zone whose safe start is not proved: a guard that ends in one that is, or else one on cells."""
    if (found := proved_for_backup(zone.system)) is not None:
        return guard_data_of(zone, found, config)
    try:
        return Guards(None, config).by_cells(zone)
    except (NoGuardError, NoFeasibleZoneError, TooLargeError) as by_cells:
        raise NoGuardError(f"no guard can be built: by cells, {by_cells}; by tubes, {reason}") from None


class Guards:
    """The guards of a learned run, round by round.

    Attributes:
        guard_data: The latest guards, best first; and then the run's first, which has a plan all over the safe start.
    """

    def __init__(self, start: Start, config: CertifiedConfig, tuning: Tuning | None = None) -> None:
        self._start, self._config = start, config
        self._tubes = None if isinstance(start, Certificate) else TubeGuard(start, tuning)
        self._prover: Prover | None = None
        self._first: list[GuardData] = []
        self.guard_data: list[GuardData] = []

    def begin(self, zone: Zone) -> None:
        """Build the guard that exploration starts under, or raise NoGuardError."""
        if zone.system.prior.coverage is not None:
            raise NoGuardError("the prior is statistical, so a reading may lie outside any set")
        if isinstance(self._start, Certificate):
            first = by_cells(self._start, zone.observations)
        else:
            assert self._tubes is not None
            first = self._tubes.first(zone)
        if not len(first.dynamics.offsets.outputs):
            raise NoGuardError("the prior's width cannot be traced")
        self.guard_data = self._first = [first]

    def update(self, zone: Zone, last: bool) -> None:
        """Rebuild them for this round's data, parameters and π. Raises NoGuardError if there is no guard at all."""
        found, reasons = list[tuple[float, GuardData]](), []
        pairs = Pairs(zone, last)
        proofs = [
            ("tubes", partial(self._by_tubes, zone, last, pairs)),
            ("cells", partial(self.by_cells, zone, last)),
        ]
        cells_won = bool(self.guard_data and len(self.guard_data[0].cells.shape))
        cells_won &= not (last and zone.system.scene)
        for name, way in proofs[::-1] if cells_won else proofs:
            try:
                if not found or found[0][0] < (ENOUGH_AT_LAST if last else ENOUGH if cells_won else _SPARES_CELLS):
                    found.append((pairs.share(guard_data := way()), guard_data))
            except (NoGuardError, NoFeasibleZoneError, TooLargeError) as reason:
                reasons.append(f"by {name}, {reason}")
        found.sort(key=lambda each: (last and not len(each[1].limits.scene), -each[0]))  # cells take no other scene
        self.guard_data = [guard_data for _, guard_data in found] + self._first
        if not self.guard_data:
            raise NoGuardError(f"no guard can be built: {'; '.join(reasons)}")

    def foresee(self, x: np.ndarray, u: np.ndarray, system: System) -> np.ndarray:
        """Whether each pair is proved for a plant that is put there, whatever it then reads."""
        proved, errors = np.zeros(len(x), bool), error_bounds(system)
        for guard_data in self.guard_data[:-1] or self.guard_data:
            proved[~proved] = plan_lengths(guard_data, x[~proved], u[~proved], errors.noise + errors.rounding) > 0
        return proved

    def saved(self) -> Arrays:
        """The choices behind the best guard, from which it is quickly built again."""
        arrays = {"by_cells": np.array(len(self.guard_data[0].cells.shape) > 0)}
        for name in ("tuning", "start") if self._tubes is not None else ():
            if (choice := getattr(self._tubes, name)) is not None:
                arrays |= prefixed(name, choice.arrays())
        return arrays

    def by_cells(self, zone: Zone, last: bool = True) -> GuardData:
        system, data = zone.system, zone.observations
        if system.family is not None and (system.scene or (np.stack(system.covered) != system.workspace.T).any()):
            raise NoGuardError("they are proved for one scene, and within the workspace alone")
        if system.n > FEW_STATES and not isinstance(self._start, Certificate):
            raise NoGuardError(f"there are over {FEW_STATES} states")
        if reason := obstacle_to_proof(system):
            raise NoGuardError(reason)
        if self._prover is None or self._prover.system is not system:
            self._prover = Prover(system, self._config, DEFAULT_CELLS)
        near = zone.near_region()
        return by_cells(self._prover.prove(data) if near is None else self._prover.extend(data, near), data, not last)

    def _by_tubes(self, zone: Zone, last: bool, pairs: Pairs) -> GuardData:
        if self._tubes is None:
            raise NoGuardError("the safe start is made of cells")
        return self._tubes.update(zone, last, pairs)
