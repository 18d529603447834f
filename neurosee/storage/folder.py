"""A run's folder: who may write to it, and what it holds."""

import os
import time
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, cast

import yaml
from filelock import FileLock, Timeout

from neurosee.base.archive import atomic, read_json, write_archive, write_json, write_text
from neurosee.base.config import Config
from neurosee.base.parsing import Settings, flatten, nest, settings_of
from neurosee.base.yaml_files import read_yaml
from neurosee.errors import InputError, StorageError
from neurosee.storage.contents import (
    AT_RESET,
    CHECKPOINT,
    CONFIG,
    JOURNAL,
    LOCK,
    LOG,
    OWN_PRIOR,
    PRIOR,
    REVISIONS,
    SUMMARY,
    holds_run,
    is_config,
    is_log,
    own_files,
    remove_run,
    require_room,
    require_room_for_log,
)
from neurosee.storage.journal import Journal, JournalView
from neurosee.storage.log import SavedLog
from neurosee.storage.migrations.runs import read_checkpoint
from neurosee.storage.places import FILE_KEYS, Place, anchored, is_same, relocated
from neurosee.storage.saved_priors import located_prior
from neurosee.system.constrained import Constrained

_FIXED_ON_RESUME = ("task", "solver", "learned.width", "learned.recipe", "safe_start")


def saved_settings(path: Path) -> Settings:
    """Those of the run in that folder, with each file named as it lies now."""
    if not ((path / CONFIG).is_file() and holds_run(path)):
        raise StorageError(f"{path} holds no run to resume")
    settings = flatten(read_yaml(path / CONFIG))
    if not any(settings.get(key) for key in FILE_KEYS):
        return settings
    was = read_checkpoint(path).meta["folder"] if (path / CHECKPOINT).exists() else settings.get("out")
    return relocated(settings, Place(path, was))


class RunFolder:
    """Nothing is written or removed before `claim`, so input that is refused leaves an earlier run as it was.

    It replaces and removes only the files of the run that is there, and refuses if another has a name that it needs.

    Attributes:
        log: What was recorded before the run. It is saved on `claim`.
        revisions: Each change to the assumptions since the first step.
    """

    def __init__(self, config: Config, resume: bool = False, overwrite: bool = False) -> None:
        if resume and (overwrite or config.out is None):
            raise InputError("resume needs `out`, the run's folder, and cannot go with overwrite")
        self.config, self.resume, self._overwrite = config, resume, overwrite
        self.path = _fresh_path(config) if config.out is None else Path(config.out).expanduser()
        self._files = anchored({key: value for key, value in settings_of(config).items() if key in FILE_KEYS})
        self.began = time.monotonic()
        self._journal: Journal | None = None
        self._at_reset = self._earlier_violations = 0
        self._lock = FileLock(self.path / LOCK, thread_local=False)
        self._require_free()
        self.keeps_prior = False  # whether a resumed run goes on with the prior in its folder
        self.keeps_log = resume and is_log(self.path / LOG)
        self.log: SavedLog | None = None
        self.revisions: list[dict[str, Any]] = read_json(self.path / REVISIONS).get("revisions", []) if resume else []
        if resume:
            before, now = anchored(saved_settings(self.path)), self.settings
            of_log = [key for key in now | before if key.startswith("log.") and key != "log.only" and self.keeps_log]
            for key in (*_FIXED_ON_RESUME, *of_log):
                vouched = key == "safe_start" and (before.get(key), now.get(key)) == ("task", "assumed")
                if not (is_same(key, before.get(key), now.get(key)) or vouched):
                    raise InputError(f"{key} cannot change on resume: the run has {before.get(key)!r}")
            of_prior = [key for key in now | before if key.startswith("prior.")]
            same = all(is_same(key, before.get(key), now.get(key)) for key in of_prior)
            self.keeps_prior = same and (self.path / OWN_PRIOR).exists()

    @property
    def settings(self) -> Settings:
        """As they are stored."""
        return settings_of(self.config) | self._files

    def _require_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f"{self.path} is a file, not a folder")
        if holds_run(self.path) and not (self.resume or self._overwrite):
            raise StorageError(f"{self.path} already holds a run: choose another `out`, or --resume, or --overwrite")
        pictures, both = self.config.report.pictures, self.config.solver == "both"
        require_room(self.path, resume=self.resume, pictures=pictures, both=both)
        if self._overwrite and self.config.log.files:
            given = {Path(name).expanduser().resolve() for name in self.config.log.files}
            if taken := [path for path in own_files(self.path) if path.resolve() in given]:
                raise StorageError(f"{taken[0]} is given as a log, and overwrite would remove it: copy it elsewhere")

    def keep_log(self, log: SavedLog) -> None:
        require_room_for_log(self.path)
        self.log = log

    @property
    def claimed(self) -> bool:
        return self._journal is not None

    def claim(self, system: Constrained) -> Journal:
        if self._journal is None:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire(timeout=0)
            except Timeout:
                raise StorageError(f"another run is writing to {self.path}{_holder(self.path / LOCK)}") from None
            try:
                self._require_free()
                self._journal = self._prepared(system)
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
        """A resumed run's may have been edited. It stays while it says the same, and is then copied aside."""
        path, settings = self.path / CONFIG, nest(self.settings)
        if path.exists() and read_yaml(path) == settings:
            return
        if path.exists() and not is_config(path):
            copies = (path.with_name(f"config-edited-{number}.yaml") for number in count(1))
            with atomic(next(copy for copy in copies if not os.path.lexists(copy))) as file:
                file.write(path.read_bytes())
        write_text(path, yaml.safe_dump(settings, sort_keys=False))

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

    def _prepared(self, system: Constrained) -> Journal:
        """Clear what is to be overwritten, and copy in a saved prior, so that the run outlives changes to it."""
        source = None if self.keeps_prior else self.config.prior.path
        prior = None if source is None else located_prior(Path(source).expanduser(), set())
        if self.log is not None:
            require_room_for_log(self.path)
        if self._overwrite:
            remove_run(self.path)
        # The journal comes first and the config next, since it is by them that the other files are known.
        journal = Journal(self.path / JOURNAL, system.reading_size, system.m)
        try:
            if not self.keeps_prior:
                (self.path / OWN_PRIOR).unlink(missing_ok=True)
            self._write_config()
            if prior is not None:
                (self.path / PRIOR).mkdir(exist_ok=True)
                meta = {key: value for key, value in prior[0].items() if key != "format_version"}
                write_archive(self.path / OWN_PRIOR, meta | {"folder": str((self.path / PRIOR).resolve())}, prior[1])
            if self.log is not None:
                self.log.write(self.path / LOG)
        except BaseException:
            journal.close()
            if not self.resume:
                remove_run(self.path)
            raise
        return journal

    def save_steps(self) -> None:
        """Those that a full disk has held up, if there is room now."""
        if isinstance(self._journal, Journal):
            with suppress(OSError):
                self._journal.flush()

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

    def _require_free(self) -> None:
        """The process that claimed it has seen to that."""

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
