"""A run of the exact solver, in the same folder and with the same reports as any other."""

from contextlib import suppress
from typing import Any

import numpy as np

from exact import UncertainModel, explore, prune_exactly
from exact.cliques import require_solver
from exact.zone import steps_to_violation
from neurosee.reporting.recorder import Recorder
from neurosee.reporting.reference import TrueLatticeZone
from neurosee.safety.lattice import Grid, LatticeZone
from neurosee.solvers.lattice import LatticePlant, LatticeTask
from neurosee.storage.folder import RunFolder


class _Steps:
    """The solver's way to the plant. Each step is journalled, and one that a resumed run has seen is not repeated."""

    def __init__(self, task: LatticeTask, folder: RunFolder) -> None:
        self._grid, self._folder, self._plant = task.grid, folder, LatticePlant(task)
        self._seen: dict[bytes, np.ndarray] = {}
        if folder.resume:
            data, grid = folder.claim(task.grid.problem).transitions, task.grid
            pairs = data.pairs / np.concatenate([grid.state_step, grid.action_step])
            exact = (np.abs(pairs - np.rint(pairs)) < 1e-9).all(1)
            points = (np.rint(part[exact]).astype(np.int64) for part in (pairs, data.successor / grid.state_step))
            self._seen = {pair.tobytes(): successor for pair, successor in zip(*points, strict=True)}

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self._seen and (known := self._seen.get(x.tobytes() + u.tobytes())) is not None:
            return known
        grid, plant, before = self._grid, self._plant, self._plant.violations
        journal = self._folder.claim(grid.problem)
        journal.reserve(256)
        successor = plant.step_from(x, u)
        journal.append(
            x * grid.state_step, u * grid.action_step, successor * grid.state_step, plant.violations > before
        )
        return successor


def _zone(grid: Grid, mask: np.ndarray, model: UncertainModel) -> LatticeZone:
    """The policy takes an action of the zone, or else the one that puts a violation off longest; the least if tied."""
    effort = np.linalg.norm(grid.lattice.actions.points, axis=1)
    safety = np.where(mask, 2e9, np.minimum(steps_to_violation(model, grid.violating), 1e9))
    return LatticeZone(grid, mask, model.uncertainty, (safety - effort / (1 + effort.max())).argmax(1))


def run_exact(task: LatticeTask, folder: RunFolder) -> None:
    config, grid = folder.config.exact, task.grid
    reference = TrueLatticeZone(task)
    recorder = Recorder(folder, grid.problem, reference, None)
    facts: dict[str, Any] = {"equilibrium": False, "zone_sizes": [], "max_zone_size": int(reference.mask.sum())}

    def refine(model: UncertainModel) -> None:
        verdict = prune_exactly(model, task.continuity, config.sat_seconds)
        facts.update(sat_removed=facts.get("sat_removed", 0) + verdict.removed, sat_undecided=verdict.undecided)

    def counts() -> dict[str, int]:
        journal = folder.claim(grid.problem)
        return {"steps": len(journal), "violations": journal.violations}

    if config.sat_seconds:
        require_solver()
    zone = None
    try:
        step = _Steps(task, folder)
        for item in explore(
            task.prior, grid.violating, step, task.continuity, config.witnesses, refine if config.sat_seconds else None
        ):
            zone = _zone(grid, item.zone, item.model)
            facts["zone_sizes"].append(int(item.zone.sum()))
            for name, part in (("inside", reference.mask), ("outside", ~reference.mask)):
                facts[f"uncertainty_{name}"] = float(zone.degree[part].mean()) if part.any() else None
            metrics = {"zone_size": facts["zone_sizes"][-1], "set_width": float(zone.degree.mean())}
            recorder.round(zone, counts()["steps"], counts() | metrics)
    except BaseException as error:
        if folder.claimed:
            with suppress(OSError):
                recorder.finish(zone, facts | counts(), error)
        raise
    recorder.finish(zone, facts | counts() | {"equilibrium": True})
