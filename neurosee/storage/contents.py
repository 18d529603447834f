"""The files of a run, and how each is told from a user's own that has its name."""

import base64
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from neurosee.base.ownership import IsOurs, head, is_archive, is_json, is_picture, require_ours
from neurosee.storage.journal import is_journal
from neurosee.storage.opening import is_opening
from neurosee.system.prior import PRIOR_FILE, is_prior

CONFIG, CHECKPOINT, JOURNAL = "config.yaml", "checkpoint.npz", "transitions.bin"
SUMMARY, REPORT, FIGURES, PRIOR = "summary.json", "report.html", "figures", "run_prior"
AT_RESET = "violations_at_reset.txt"  # a reset is no transition, so the journal cannot hold these
UNPROVED = "unproved.txt"  # written before the first step that no guard has proved
LOG, REVISIONS, LOCK = "log.npz", "revisions.json", ".lock"
PREMISES, OPENING = "premises.npz", "opening.bin"
EXACT = "exact"  # the exact solver's run, in a run of both
LEARNED = "learned_rows"  # in a checkpoint: its zone's steps, each as 0 for the log or 1 for the journal, and a row
OWN_PRIOR = f"{PRIOR}/{PRIOR_FILE}"
_PICTURES = (
    *("zone", "planes", "region", "proved", "uncertainty", "estimate", "progress", "parameters", "scene"),
    *("both_zones", "both_growth", "both_values", "both_sets"),
)


def holds_run(folder: Path) -> bool:
    return is_journal(folder / JOURNAL) or _is_checkpoint(folder / CHECKPOINT)


def is_log(path: Path) -> bool:
    return is_archive(path, "account", "delay")


def require_room(folder: Path, *, resume: bool, pictures: bool, both: bool) -> None:
    """Every name that a run may write to, or would read as its own, must be free or belong to the run that is there.

    The log's name is left to `require_room_for_log`, unless the file would be taken for a run's log.
    """
    files = _tests(folder) | {f"{FIGURES}/{name}.png": _is_picture for name in _PICTURES if pictures}
    if resume:  # it goes on with the settings in that file, so they may have been edited
        files[CONFIG] = lambda path: bool(_settings(path))
    if not is_log(folder / LOG):
        del files[LOG]
    files |= {f"{EXACT}/{name}": lambda path: False for name in files if both and not _is_of_both(folder)}
    require_ours(folder, files if holds_run(folder) else dict.fromkeys(files, lambda path: False))
    # Taking a lock empties its file. Where it is not empty, it begins with the process that holds it.
    require_ours(folder, {LOCK: lambda path: path.is_file() and bool(re.match(rb"\d+\s|\d*$", head(path)))})
    if both and _is_of_both(folder):
        require_room(folder / EXACT, resume=resume, pictures=pictures, both=False)


def require_room_for_log(folder: Path) -> None:
    require_ours(folder, {LOG: lambda path: is_log(path) and holds_run(folder)})


def own_files(folder: Path) -> list[Path]:
    """Those of the run that is there. The journal is last: while it stays, the folder is known to hold a run."""
    if not holds_run(folder):
        return []
    files = [folder / name for name, is_ours in _tests(folder).items() if is_ours(folder / name)]
    return [*(own_files(folder / EXACT) if _is_of_both(folder) else ()), *own_pictures(folder), *files]


def own_pictures(folder: Path) -> list[Path]:
    return [path for path in sorted((folder / FIGURES).glob("*.png")) if _is_picture(path)]


def remove_run(folder: Path) -> None:
    if not holds_run(folder):
        return
    if _is_of_both(folder):
        remove_run(folder / EXACT)
    for record in list(_wandb_records(folder)):
        for link in record.parent.iterdir():
            if link.is_symlink() and link.resolve().is_relative_to(record.resolve()):
                link.unlink()
        shutil.rmtree(record)
    for path in own_files(folder):
        path.unlink()


def _tests(folder: Path) -> dict[str, IsOurs]:
    prior = _settings(folder / CONFIG).get("prior") or {}
    has_prior = bool(prior.get("path")) or prior.get("kind") in ("gp", "ensemble")
    return {
        OWN_PRIOR: lambda path: has_prior and is_prior(path),
        REPORT: lambda path: b"<title>neurosee: " in head(path),
        SUMMARY: lambda path: is_json(path, "solver", "iterations", "promise"),
        REVISIONS: lambda path: is_json(path, "revisions") and b'"after_step"' in head(path),
        AT_RESET: lambda path: path.is_file() and b"after step ".startswith(head(path)[:11]),
        UNPROVED: lambda path: head(path).startswith(b"Some steps of this run"),
        PREMISES: lambda path: is_archive(path, "premises"),
        OPENING: is_opening,
        LOG: is_log,
        CHECKPOINT: _is_checkpoint,
        CONFIG: is_config,
        JOURNAL: is_journal,
    }


def _is_checkpoint(path: Path) -> bool:
    return is_archive(path, "settings", "history")


def _settings(path: Path) -> dict[str, Any]:
    """Empty unless it has those that every run writes out."""
    try:
        content = yaml.safe_load(path.read_bytes()) if b"solver" in head(path) else None
    except (yaml.YAMLError, ValueError):
        return {}
    sections = {"task", "solver", "seed", "out", "report", "wandb"}
    return content if isinstance(content, dict) and content.keys() >= sections else {}


def is_config(path: Path) -> bool:
    """With no comment or other trace of a user's hand."""
    return bool(settings := _settings(path)) and yaml.safe_dump(settings, sort_keys=False).encode() == path.read_bytes()


def _is_of_both(folder: Path) -> bool:
    return holds_run(folder) and _settings(folder / CONFIG).get("solver") == "both"


def _is_picture(path: Path) -> bool:
    """One with no mark is the run's if its report shows it under that name."""
    if is_picture(path, "train"):
        return True
    if path.stem not in _PICTURES or not (path.is_file() and (report := path.parents[1] / REPORT).is_file()):
        return False
    return base64.b64encode(path.read_bytes()) + b'"' in report.read_bytes() and head(path).startswith(b"\x89PNG")


def _wandb_records(folder: Path) -> Iterator[Path]:
    """The folders of wandb's whose record begins with a run's settings."""
    for path in (folder / "wandb").glob("*run-*/run-*.wandb"):
        if not path.parent.is_symlink() and all(key in head(path) for key in (b"report.pictures", b"wandb.project")):
            yield path.parent
