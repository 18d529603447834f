"""Runs on a lattice, with the same gate, run record and reports as any other."""

from dataclasses import replace
from typing import Any

import numpy as np

from exact import UncertainModel, explore, prune_exactly
from exact.cliques import require_solver
from exact.zone import steps_to_violation
from neurosee.base.archive import prefixed
from neurosee.base.arrays import show
from neurosee.base.config import LearnedConfig
from neurosee.base.threads import one_blas_thread
from neurosee.errors import StoppedError
from neurosee.exploration.run_record import RunRecord
from neurosee.paper.lattice.solver import LatticeSolver
from neurosee.paper.lattice.task import LatticePlant, LatticeTask
from neurosee.reporting.comparison import Comparison
from neurosee.reporting.reference import TrueLatticeZone
from neurosee.safety.gate import Gate
from neurosee.safety.lattice import Grid, LatticeZone
from neurosee.storage.contents import EXACT, holds_run
from neurosee.storage.folder import RunFolder


class _Steps:
    """The solver's way to the plant. Each step is journalled, and one that a resumed run has seen is not repeated."""

    def __init__(self, task: LatticeTask, run_record: RunRecord) -> None:
        self._grid, self._run_record, self._plant = task.grid, run_record, LatticePlant(task)
        self._passed: dict[bytes, int] = {}  # the pairs that the gate has passed, with their rows
        self._seen: dict[bytes, np.ndarray] = {}
        if run_record.folder.resume:
            data, grid = run_record.journal.transitions, task.grid
            pairs = data.pairs / np.concatenate([grid.state_step, grid.action_step])
            exact = (np.abs(pairs - np.rint(pairs)) < 1e-9).all(1)
            points = (np.rint(part[exact]).astype(np.int64) for part in (pairs, data.successor / grid.state_step))
            self._seen = {pair.tobytes(): successor for pair, successor in zip(*points, strict=True)}

    def submit(self, mask: np.ndarray) -> None:
        """A round steps its whole zone, so the gate is shown all of it at once."""
        grid, rows = self._grid, np.flatnonzero(mask)
        gate = Gate(LatticeZone(grid, mask, np.zeros(mask.shape), mask.argmax(1)))
        rows = rows[gate.contains(grid.pairs[0][rows], grid.pairs[1][rows])]
        self._passed = dict(zip(map(bytes, grid.lattice.pairs[rows].astype(np.int64)), rows.tolist(), strict=True))

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        grid, plant, pair = self._grid, self._plant, x.tobytes() + u.tobytes()
        if pair in self._seen:
            return self._seen[pair]
        if (row := self._passed.get(pair)) is None:
            raise StoppedError(f"the solver asked for the lattice pair x={show(x)}, u={show(u)}, outside its zone")
        journal, before = self._run_record.journal, plant.violations
        journal.reserve(256)
        successor = plant.step_from(x, u)
        journal.append(grid.pairs[0][row], grid.pairs[1][row], successor * grid.state_step, plant.violations > before)
        return successor


def _zone(grid: Grid, mask: np.ndarray, model: UncertainModel) -> LatticeZone:
    """The policy takes an action of the zone, or else the one that puts a violation off longest; the least if tied."""
    effort = np.linalg.norm(grid.lattice.actions.points, axis=1)
    safety = np.where(mask, 2e9, np.minimum(steps_to_violation(model, grid.violating), 1e9))
    return LatticeZone(grid, mask, model.uncertainty, (safety - effort / (1 + effort.max())).argmax(1))


def _first_facts(task: LatticeTask, reference: TrueLatticeZone) -> dict[str, Any]:
    given = int((task.prior.count == 1).sum())
    return {"zone_sizes": [], "max_zone_size": int(reference.mask.sum()), "given_transitions": given}


def run_exact(task: LatticeTask, folder: RunFolder) -> tuple[list[np.ndarray], UncertainModel]:
    """It returns each round's zone, and the least uncertain model."""
    config, grid = folder.config.exact, task.grid
    reference = TrueLatticeZone(task)
    run_record = RunRecord(grid.system, folder, reference, None)
    facts = run_record.facts
    facts |= _first_facts(task, reference) | {"method": "exact"}

    def refine(model: UncertainModel) -> None:
        verdict = prune_exactly(model, task.continuity, config.sat_seconds)
        facts.update(sat_removed=facts.get("sat_removed", 0) + verdict.removed, sat_undecided=verdict.undecided)

    if config.sat_seconds:
        require_solver()
    zone, masks = None, []
    try:
        step = _Steps(task, run_record)
        refining = refine if config.sat_seconds else None
        for item in explore(task.prior, grid.violating, step, task.continuity, config.witnesses, refining, step.submit):
            zone = _zone(grid, item.zone, item.model)
            masks.append(item.zone)
            facts["zone_sizes"].append(int(item.zone.sum()))
            for name, part in (("inside", reference.mask), ("outside", ~reference.mask)):
                facts[f"uncertainty_{name}"] = float(zone.degree[part].mean()) if part.any() else None
            run_record.round(zone, {"zone_size": facts["zone_sizes"][-1], "set_width": float(zone.degree.mean())})
    except BaseException as error:
        run_record.close(zone, error)
        raise
    facts["equilibrium"] = True
    run_record.close(zone)
    return masks, item.model


def run_both(task: LatticeTask, folder: RunFolder) -> None:
    """The exact solver's run in a folder inside, then the learned solver's on the same task. Each has its own plant."""
    config, grid, reference = folder.config, task.grid, TrueLatticeZone(task)
    solver = LatticeSolver(grid, task.prior, config.learned, config.seed)
    run_record, zones, zone = (
        RunRecord(grid.system, folder, reference, config.learned.rounds),
        list[np.ndarray](),
        None,
    )
    run_record.facts |= _first_facts(task, reference) | {"method": "bellman"}
    run_record.recorder.group = group = config.wandb.group or folder.path.resolve().name

    def record() -> LatticeZone:
        zones.append(solver.zone.mask)
        run_record.facts["zone_sizes"].append(int(zones[-1].sum()))
        sizes = {"zone_size": run_record.facts["zone_sizes"][-1], "set_width": float(solver.zone.degree.mean())}
        run_record.round(solver.zone, sizes | both.of_zone(zones[-1]) | solver.losses)
        return solver.zone

    try:
        folder.claim(grid.system)
        inner = folder.path / EXACT
        settings = replace(config, solver="exact", out=str(inner), wandb=replace(config.wandb, group=group))
        again = folder.resume and holds_run(inner)
        exact = run_exact(task, RunFolder(replace(settings, learned=LearnedConfig()), again, overwrite=not again))
        both, step = Comparison(task, *exact, solver, zones, reference.mask), _Steps(task, run_record)
        with one_blas_thread():
            arguments = task.prior, grid.violating, step, task.continuity, config.exact.witnesses
            for _ in explore(*arguments, announce=step.submit, find_zone=solver.find_zone):
                zone = record()
            solver.train_membership()
            run_record.recorder.extra |= prefixed("networks", solver.networks.weights)
            zone = record()
        run_record.facts |= both.facts() | {"equilibrium": bool(solver.settled)}
        run_record.recorder.more_pictures = both.pictures
    except BaseException as error:
        run_record.close(zone, error)
        raise
    run_record.close(zone)
