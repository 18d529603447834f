"""A run's folder: who may write to it, and what it holds."""

import json
import shutil
import time
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, cast

import yaml
from filelock import FileLock, Timeout

from neurosee.base.archive import atomic, write_json, write_text
from neurosee.base.config import Config
from neurosee.base.parsing import Settings, flatten, nest, settings_of
from neurosee.base.yaml_files import read_yaml
from neurosee.errors import InputError, StorageError
from neurosee.storage.journal import Journal, JournalView
from neurosee.storage.log import SavedLog
from neurosee.system.prior import PRIOR_FILE
from neurosee.system.problem import Problem

CONFIG, CHECKPOINT, JOURNAL = "config.yaml", "checkpoint.npz", "transitions.bin"
SUMMARY, REPORT, FIGURES, PRIOR = "summary.json", "report.html", "figures", "run_prior"
AT_RESET = "violations_at_reset.txt"  # a reset is no transition, so the journal cannot hold these
UNPROVED = "unproved.txt"  # written before the first step that no guard has proved
LOG, REVISIONS = "log.npz", "revisions.json"
EXACT = "exact"  # the exact solver's run, in a run of both
_FIXED_ON_RESUME = ("task", "solver", "learned.width", "learned.recipe", "safe_start")


def holds_run(path: Path) -> bool:
    return any((path / name).exists() for name in (CONFIG, CHECKPOINT, JOURNAL, SUMMARY, REPORT))


def saved_settings(path: Path) -> Settings:
    if not (path / CONFIG).is_file():
        raise StorageError(f"{path} holds no run to resume")
    return flatten(read_yaml(path / CONFIG))


def read_summary(path: Path) -> dict[str, Any]:
    """Empty for a run that was killed before it wrote one."""
    return _read_json(path / SUMMARY)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error


class RunFolder:
    """Nothing is written or removed before `claim`, so input that is refused leaves an earlier run as it was.

    Attributes:
        log: What was recorded before the run. It is saved on `claim`.
        revisions: Each change to the assumptions since the first step.
    """

    def __init__(self, config: Config, resume: bool = False, overwrite: bool = False) -> None:
        if resume and (overwrite or config.out is None):
            raise InputError("resume needs `out`, the run's folder, and cannot go with overwrite")
        self.config, self.resume, self._overwrite = config, resume, overwrite
        self.path = _fresh_path(config) if config.out is None else Path(config.out).expanduser()
        self.began = time.monotonic()
        self._journal: Journal | None = None
        self._at_reset = self._earlier_violations = 0
        self._lock = FileLock(self.path / ".lock", thread_local=False)
        self._require_free()
        self.keeps_prior = False  # whether a resumed run goes on with the prior in its folder
        self.keeps_log = resume and (self.path / LOG).exists()
        self.log: SavedLog | None = None
        self.revisions: list[dict[str, Any]] = _read_json(self.path / REVISIONS).get("revisions", []) if resume else []
        if resume:
            before, now = saved_settings(self.path), settings_of(config)
            of_log = [key for key in now | before if key.startswith("log.") and key != "log.only" and self.keeps_log]
            for key in (*_FIXED_ON_RESUME, *of_log):
                if before.get(key) != now.get(key):
                    raise InputError(f"{key} cannot change on resume: the run has {before.get(key)!r}")
            same = all(before.get(key) == now.get(key) for key in {*before, *now} if key.startswith("prior."))
            self.keeps_prior = same and (self.path / PRIOR / PRIOR_FILE).exists()

    def _require_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f"{self.path} is a file, not a folder")
        if holds_run(self.path) and not (self.resume or self._overwrite):
            raise StorageError(f"{self.path} already holds a run: choose another `out`, or --resume, or --overwrite")

    @property
    def claimed(self) -> bool:
        return self._journal is not None

    def claim(self, problem: Problem) -> Journal:
        if self._journal is None:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire(timeout=0)
            except Timeout:
                raise StorageError(f"another run is writing to {self.path}{_holder(self.path / '.lock')}") from None
            try:
                self._require_free()
                self._prepare()
                if self.log is not None:
                    self.log.write(self.path / LOG)
                self._write_config()
                self._journal = Journal(self.path / JOURNAL, problem.reading_size, problem.m)
                self._at_reset = self._violations_at_reset()
                self._earlier_violations = self.violations
                (self.path / SUMMARY).unlink(missing_ok=True)
            except BaseException:
                self._lock.release()
                raise
        return self._journal

    def _violations_at_reset(self) -> int:
        return len((self.path / AT_RESET).read_text().splitlines()) if (self.path / AT_RESET).exists() else 0

    def _write_config(self) -> None:
        write_text(self.path / CONFIG, yaml.safe_dump(nest(settings_of(self.config)), sort_keys=False))

    def revise(self, config: Config, change: str, cause: str) -> None:
        """Go on under `config`, and keep on record that the steps so far were taken under other assumptions."""
        assert self._journal is not None
        self.config = config
        self.revisions.append({"after_step": len(self._journal), "change": change, "cause": cause})
        write_json(self.path / REVISIONS, {"revisions": self.revisions})
        self._write_config()

    @property
    def violations(self) -> int:
        """In steps and at resets, over all attempts at this run."""
        return self._at_reset + (0 if self._journal is None else self._journal.violations)

    @property
    def too_many_violations(self) -> bool:
        """In this attempt."""
        return self.violations - self._earlier_violations > self.config.max_violations

    def count_violation_at_reset(self) -> None:
        assert self._journal is not None
        self._at_reset += 1
        with (self.path / AT_RESET).open("a") as file:
            file.write(f"after step {len(self._journal)}\n")

    def _prepare(self) -> None:
        """Clear what is to be overwritten, and copy in a saved prior, so that the run outlives changes to it."""
        source = None if self.keeps_prior else self.config.prior.path
        prior = None if source is None else (Path(source).expanduser() / PRIOR_FILE).read_bytes()
        if self._overwrite and holds_run(self.path):
            for name in (CHECKPOINT, JOURNAL, AT_RESET, UNPROVED, LOG, REVISIONS, SUMMARY, REPORT):
                (self.path / name).unlink(missing_ok=True)
            for name in (FIGURES, "wandb"):
                shutil.rmtree(self.path / name, ignore_errors=True)
        if holds_run(self.path) and not self.keeps_prior:
            (self.path / PRIOR / PRIOR_FILE).unlink(missing_ok=True)
        if prior is not None:
            (self.path / PRIOR).mkdir(exist_ok=True)
            with atomic(self.path / PRIOR / PRIOR_FILE) as file:
                file.write(prior)

    def release(self) -> None:
        try:
            if self._journal is not None:
                self._journal.close()
        finally:
            self._lock.release()


class SharedFolder(RunFolder):
    """One that another process has claimed. Its journal is seen as far as `steps`, until that is caught up."""

    def __init__(
        self,
        config: Config,
        path: Path,
        resume: bool,
        log: SavedLog | None,
        revisions: list[dict[str, Any]],
        steps: int,
    ) -> None:
        super().__init__(replace(config, out=str(path)), overwrite=True)
        self.config, self.resume, self.log, self.revisions = config, resume, log, revisions
        self.journal, self._at_reset = JournalView(path / JOURNAL, steps), self._violations_at_reset()
        self._journal = cast(Journal, self.journal)  # nothing here appends to it

    def release(self) -> None:
        """That is for the process that claimed it."""


def _holder(lock: Path) -> str:
    """Where a file system has no locks of its own, the lock is a file that names its holder, and outlives a kill."""
    try:
        marker = lock.read_bytes()[:200].decode(errors="replace").split()[:2]
    except OSError:
        return ""
    if not marker:
        return ""
    return f", as process {' on '.join(marker)}. If that has ended, as a job that was killed has, remove {lock}"


def _fresh_path(config: Config) -> Path:
    name = f"{(config.task or 'run').rpartition(':')[2]}-{config.solver}-seed{config.seed}"
    paths = (Path("runs") / (f"{name}-{number}" if number > 1 else name) for number in count(1))
    return next(path for path in paths if not path.exists())
