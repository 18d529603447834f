"""Settings that make runs small, and what else the tests share."""

from pathlib import Path

import numpy as np

from neurosee.base.archive import prefixed, read_archive, read_json, write_archive, write_json
from neurosee.base.parsing import flatten
from neurosee.sets.parallelotope import ParameterSet

ROOT = Path(__file__).parents[1]
SILENT = {"quiet": True, "wandb.mode": "disabled", "report.pictures": False}
TINY = SILENT | {
    "report.samples": 1000,
    "learned.rounds": 3,
    "learned.sweeps": 1,
    "learned.updates": 40,
    "learned.pairs": 512,
    "learned.width": 32,
    "learned.steps": 60,
    "learned.horizon": 30,
    "learned.audit_episodes": 5,
}
CELLS = SILENT | {"solver": "certified", "report.samples": 3000, "certified.rounds": 4, "certified.steps": 200}
SMALL = {
    "learned": SILENT | {"report.samples": 3000, "learned.rounds": 5, "learned.sweeps": 2, "learned.pairs": 2048},
    "certified": CELLS | {"certified.cells": [90, 90]},
    "exact": SILENT | {"solver": "exact"},
}
MODEST = SMALL["learned"] | {"learned.membership": False, "learned.audit_episodes": 5, "learned.horizon": 40}
QUICK = SILENT | {"report.samples": 1000, "learned.rounds": 4, "learned.pairs": 1024, "learned.updates": 30}
QUICK |= {"learned.audit_episodes": 3, "learned.membership": False}
SENSED = TINY | {"learned.updates": 5, "learned.pairs": 128, "learned.width": 16, "learned.audit_episodes": None}


def flags(settings):
    return [f"--{key}={value}" for key, value in flatten(settings).items()]


def as_format_2(folder, **parameters):
    """Take from a run what format 2 did not keep. It may be given other `parameters` too, as (low, high)."""
    meta, arrays = read_archive(folder / "checkpoint.npz")
    arrays = {name: array for name, array in arrays.items() if not name.startswith("trace.")}
    if parameters:
        arrays |= prefixed("parameters", vars(ParameterSet.box(*np.transpose(list(parameters.values())))))
        write_json(folder / "summary.json", read_json(folder / "summary.json") | {"parameters": parameters})
    write_archive(folder / "checkpoint.npz", meta, arrays)
    as_format(2, folder)


def as_format(version, folder):
    """Take from the run and the priors in a folder what came with format 4."""
    for path in folder.rglob("*.npz"):
        meta, arrays = read_archive(path)
        meta = {key: value for key, value in meta.items() if key not in ("promise_terms", "folder", "files")}
        write_archive(path, meta | {"format_version": version}, arrays)
    for path in folder.rglob("summary.json"):
        write_json(path, {key: value for key, value in read_json(path).items() if key != "promise_terms"})
