"""Weights & Biases: offline unless asked, and never a reason for a run to fail."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.config import Config
from neurosee.base.parsing import settings_of

_REPORTING = "WANDB_ERROR_REPORTING"
_PALETTE = np.array([[255, 255, 255], [212, 212, 212], [214, 39, 40], [31, 95, 168]], np.uint8)


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """With a curve for each end of each parameter."""
    ends = {
        f"parameters/{name}_{side}": end
        for name, pair in row.get("parameters", {}).items()
        for side, end in zip(("low", "high"), pair, strict=True)
    }
    return {key: value for key, value in row.items() if key != "parameters"} | ends


def _mode(config: Config) -> str:
    """The more private of the config's and the host's."""
    hosts = os.environ.get("WANDB_MODE", "").lower().replace("dryrun", "offline")
    if os.environ.get("WANDB_DISABLED", "").lower() in ("true", "1"):
        hosts = "disabled"
    return next(mode for mode in ("disabled", "offline", "online") if mode in (hosts, config.wandb.mode))


class _Loan:
    """wandb is set up once for a whole process. When our last run ends, it is put back as we found it."""

    def __init__(self) -> None:
        self._borrowers, self._hosts_own = 0, False
        self._reporting: str | None = None

    def take(self) -> None:
        if not self._borrowers:
            self._hosts_own, self._reporting = "WANDB_SERVICE" in os.environ, os.environ.get(_REPORTING)
        self._borrowers += 1
        os.environ[_REPORTING] = "false"  # read as wandb is imported, and by its helper process

    def give_back(self) -> None:
        self._borrowers -= 1
        if self._borrowers:
            return
        try:
            if not self._hosts_own and (wandb := sys.modules.get("wandb")) is not None and wandb.run is None:
                wandb.teardown()
        finally:
            os.environ.pop(_REPORTING, None)
            os.environ.update({} if self._reporting is None else {_REPORTING: self._reporting})


_LOAN = _Loan()


class Tracker:
    def __init__(self, config: Config, folder: Path, group: str | None) -> None:
        self._run: Any = None
        mode: Any = _mode(config)
        self._borrowed = mode != "disabled"
        if not self._borrowed:
            return
        _LOAN.take()
        with self._guarded():
            import wandb

            self._image = wandb.Image
            # Its links, such as latest-run, would take the place of those of the user's own runs.
            quiet = wandb.Settings(
                silent=True, console="off", disable_git=True, x_disable_stats=True, x_disable_meta=True, symlink=False
            )
            self._run = wandb.init(
                project=config.wandb.project,
                group=group,
                name=folder.name,
                dir=folder,
                mode=mode,
                config=settings_of(config),
                settings=quiet,
                reinit="create_new",
            )

    def round(self, row: dict[str, Any], region: np.ndarray, truth: np.ndarray | None, caption: str) -> None:
        if self._run is not None:
            with self._guarded():
                pixels = _PALETTE[2 * region + (region if truth is None else truth)][::-1].repeat(3, 0).repeat(3, 1)
                self._run.log(_flat(row) | {"region": self._image(pixels, caption=caption)})

    def close(self, summary: dict[str, Any], pictures: Sequence[Path], finished: bool) -> None:
        if (run := self._run) is not None:
            with self._guarded():
                run.log({f"figures/{picture.stem}": self._image(str(picture)) for picture in pictures})
                run.summary.update({key: value for key, value in _flat(summary).items() if key != "rounds"})
                run.finish(exit_code=int(not finished))
            self._run = None
        if self._borrowed:
            self._borrowed = False
            with self._guarded():
                _LOAN.give_back()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._run = None
            warnings.warn(f"wandb failed, and the run goes on without it: {error}", RuntimeWarning, stacklevel=3)
