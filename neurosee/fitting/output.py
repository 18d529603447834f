"""The folder that `neurosee fit` writes to."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurosee.base.archive import write_json
from neurosee.base.ownership import head, is_json, is_picture, require_ours, save_picture
from neurosee.errors import InputError, StorageError
from neurosee.storage.contents import SUMMARY, holds_run
from neurosee.system.prior import PRIOR_FILE, Prior, is_prior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE = "lipschitz.png"


def require_free(out: Path, overwrite: bool, paths: Sequence[Path], draws: bool = False) -> None:
    if out.is_file() or holds_run(out):
        raise StorageError(f"{out} is a file or holds a run: choose another --out")
    require_ours(out, {PRIOR_FILE: is_prior, SUMMARY: _is_summary} | ({_PICTURE: _is_picture} if draws else {}))
    if (out / PRIOR_FILE).exists() and not overwrite:
        raise StorageError(f"{out} already holds a prior: choose another --out, or --overwrite")
    files = [file.resolve() for path in paths for file in (path.iterdir() if path.is_dir() else [path])]
    if len(set(files)) < len(files):
        raise InputError("a file is given twice, so held-out rows would not be held out")


def save_fit(out: Path, overwrite: bool, prior: Prior, summary: dict[str, Any], picture: "Figure | None") -> None:
    drawn = _is_picture(out / _PICTURE)
    prior.save(out, overwrite=overwrite)
    if drawn:
        (out / _PICTURE).unlink()
    write_json(out / SUMMARY, summary)
    if picture is not None:
        save_picture(picture, out / _PICTURE, "fit")


def _is_summary(path: Path) -> bool:
    return is_json(path, "prior", "transitions", "files", "warnings")


def _is_picture(path: Path) -> bool:
    """Fits whose summary counts no `jumps` did not mark theirs."""
    summary = path.with_name(SUMMARY)
    unmarked = _is_summary(summary) and is_json(summary, "lipschitz") and not is_json(summary, "jumps")
    return is_picture(path, "fit") or (unmarked and b"Matplotlib" in head(path))
