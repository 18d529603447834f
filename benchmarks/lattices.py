"""Lattice tasks of any size, solved without a run folder."""

from dataclasses import replace
from typing import Any

import numpy as np

import neurosee
from exact import explore
from exact.equilibrium import Round
from neurosee.base.config import ExactConfig
from neurosee.paper.lattice.task import LatticePlant, LatticeTask


def lattice_task(name: str, limits: list[float] | None = None, **settings: Any) -> LatticeTask:
    """`limits` are the states', in lattice units."""
    task = neurosee.get_task(name)
    if limits is not None:
        physical = np.outer(np.multiply(limits, task.lattice.state_step), [-1, 1])
        task = replace(task, problem=task.problem.replace(state_limits=physical))
    return LatticeTask(task, ExactConfig(**settings))


def solve(task: LatticeTask, witnesses: str = "all", **options: Any) -> list[Round]:
    plant = LatticePlant(task)
    rounds = list(explore(task.prior, task.grid.violating, plant.step_from, task.continuity, witnesses, **options))
    assert plant.violations == 0
    return rounds
