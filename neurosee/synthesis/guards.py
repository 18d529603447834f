"""The guards for a zone: by tubes, and with few states by cells where those prove more."""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurosee.base.archive import Arrays, prefixed, section
from neurosee.base.config import CertifiedConfig
from neurosee.errors import NoFeasibleZoneError, TooLargeError
from neurosee.guard.kernel import Kernel
from neurosee.proof.cells import obstacle_to_proof
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import GuardData
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.cells import FEW_STATES, Certificate, CertifiedZone
from neurosee.safety.zone import Zone
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.guard import by_cells, by_tubes
from neurosee.synthesis.prover import DEFAULT_CELLS, Prover
from neurosee.synthesis.settings import USUAL, Heuristic, Settings
from neurosee.synthesis.smoothing import smoothed
from neurosee.synthesis.terminal.finder import proved_for_backup
from neurosee.synthesis.terminal.own_set import require_proved
from neurosee.synthesis.tube_guard import Pairs, TubeGuard
from neurosee.synthesis.tuning import Tuning
from neurosee.system.system import System

Start = Certificate | TerminalSet | None  # None for the user's own
ASSUMED = "assumed"  # among a run's saved choices, if the user vouched for their own safe start


def guard_data_of(
    zone: Zone,
    start: Start,
    config: CertifiedConfig,
    saved: Arrays | None = None,
    retune: bool = False,
    settings: Settings = USUAL,
) -> GuardData:
    """The guard of a finished zone, by the choices that its run `saved`, if any. Raises NoGuardError, with reasons.

    With `retune`, `start` takes the place of the saved one, and the saved gains are only where a search begins.
    """
    return smoothed(_as_saved(zone, start, config, saved, retune, settings), zone.system)


def _as_saved(
    zone: Zone, start: Start, config: CertifiedConfig, saved: Arrays | None, retune: bool, settings: Settings
) -> GuardData:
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
            return _without_own_start(zone, config, reason, settings)
    if saved and not retune:
        if isinstance(start, TerminalSet):
            start = TerminalSet.restore(start.system, section("start", saved))
        assert not isinstance(start, Certificate)
        return by_tubes(zone, start, Tuning.restore(section("tuning", saved)))[0]
    tuning = Tuning.restore(section("tuning", saved)) if saved else None
    (guards := Guards(start, config, tuning, settings)).update(zone, last=True)
    return guards.guard_data[0]


def _without_own_start(zone: Zone, config: CertifiedConfig, reason: NoGuardError, settings: Settings) -> GuardData:
    """For a finished zone whose safe start is not proved: a guard that ends in one that is, or else one on cells."""
    if (found := proved_for_backup(zone.system, settings)) is not None:
        return guard_data_of(zone, found, config, settings=settings)
    try:
        return Guards(None, config).by_cells(zone)
    except (NoGuardError, NoFeasibleZoneError, TooLargeError) as by_cells:
        raise NoGuardError(f"no guard can be built: by cells, {by_cells}; by tubes, {reason}") from None


class Guards:
    """The guards of a learned run, round by round.

    Attributes:
        guard_data: The latest guards, best first; and then the run's first, which has a plan all over the safe start.
    """

    def __init__(
        self, start: Start, config: CertifiedConfig, tuning: Tuning | None = None, settings: Settings = USUAL
    ) -> None:
        self._start, self._config, self._settings = start, config, settings
        self._tubes = None if isinstance(start, Certificate) else TubeGuard(start, tuning, settings)
        self._prover: Prover | None = None
        self._first: list[GuardData] = []
        self._kernels: list[Kernel] = []  # that `foresee` last used: one takes longer to make than to ask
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
        how, pairs, reasons = self._settings.rounds, Pairs(zone, last, self._settings), list[str]()

        def built(kind: str, build: Callable[[], GuardData]) -> GuardData | None:
            try:
                return build()
            except (NoGuardError, NoFeasibleZoneError, TooLargeError) as reason:
                reasons.append(f"by {kind}, {reason}")
                return None

        tubes = Candidate(None, True, partial(built, "tubes", partial(self._by_tubes, pairs)))
        optional = None if self._tubes is None else Heuristic.CELL_GUARD
        cells = Candidate(optional, True, partial(built, "cells", partial(self.by_cells, zone, last)))
        cells_won = bool(self.guard_data and len(self.guard_data[0].cells.shape)) and not (last and zone.system.scene)
        enough, found = how.enough_at_last if last else how.enough if cells_won else how.spares_cells, []
        for guard_data in results((cells, tubes) if cells_won else (tubes, cells), self._settings):
            found.append(guard_data)
            if pairs.share(guard_data) >= enough:
                break
        found.sort(key=lambda each: (last and not len(each.limits.scene), -pairs.share(each)))  # cells take no scene
        self.guard_data = found + self._first
        if not self.guard_data:
            raise NoGuardError(f"no guard can be built: {'; '.join(reasons)}")

    def foresee(self, x: np.ndarray, u: np.ndarray, system: System) -> np.ndarray:
        """Whether each pair is proved for a plant that is put there, whatever it then reads."""
        proved, errors = np.zeros(len(x), bool), error_bounds(system)
        known = {id(kernel.data): kernel for kernel in self._kernels}
        self._kernels = [known.get(id(each)) or Kernel(each) for each in self.guard_data[:-1] or self.guard_data]
        for kernel in self._kernels:
            proved[~proved] = kernel.prove(x[~proved], u[~proved], errors.noise + errors.rounding) > 0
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

    def _by_tubes(self, pairs: Pairs) -> GuardData:
        if self._tubes is None:
            raise NoGuardError("the safe start is made of cells")
        return self._tubes.update(pairs)
