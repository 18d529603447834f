"""Where the files that a run or a prior names are now, since its project may have been moved or copied.

A file is named by its whole path, and the folder that names it records where it was itself. The file is looked for at
the same place relative to the folder, then by the end of its path in the folders above, and last where it was.
"""

import filecmp
import os
import stat
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from neurosee.base.importing import absolute
from neurosee.base.parsing import Settings
from neurosee.errors import DataWarning, StorageError
from neurosee.system.prior import PRIOR_FILE

_CODE = ("task", "prior.model")
FILE_KEYS = (*_CODE, "prior.path", "log.files")


@dataclass(frozen=True)
class Place:
    """A run's or a prior's folder. Of where it `was`, only the end may be known, as a relative path; or nothing."""

    folder: Path
    was: str | None

    def code(self, import_name: str) -> str:
        source, _, name = import_name.rpartition(":")
        return f"{self.file(source)}:{name}" if source.endswith(".py") else import_name

    def file(self, stored: str, needed: bool = True) -> Path:
        """Doubt about a file that is `needed` is a warning if it is still where it was, and else a StorageError."""
        path, folder, was = Path(stored).expanduser(), self.folder.resolve(), Path(self.was or "").expanduser()
        if path.is_absolute() and was.is_absolute():
            if was.resolve() == folder:
                return path
            if (beside := Path(os.path.normpath(folder / os.path.relpath(path, was.resolve())))).is_file():
                return beside
        found = self._namesakes(path, was)
        if not (path.is_absolute() and path.is_file()):
            nearest = [each.file for each in found if each.root == found[0].root]
            if needed and (other := next((each for each in nearest if not _alike(each, nearest[0])), None)):
                raise StorageError(
                    f"{self.folder} names {path}, which may now be {nearest[0]} or {other}: rename the wrong one"
                )
            return nearest[0] if nearest else path
        for each in found:  # the folder is a copy if its original lies beside the file as it does beside this one
            if (each.old_root / folder.relative_to(each.root)).is_dir():
                return each.file
        if found and _alike(found[0].file, path):
            return found[0].file
        if needed and (found or _moved_with_its_parents(path, was, folder)):
            own = f"not {found[0].file}" if found else "as no such file has come with it"
            warnings.warn(f"{self.folder} is opened with {path}, {own}", DataWarning, stacklevel=2)
        return path

    def _namesakes(self, path: Path, was: Path) -> list["_Namesake"]:
        """The nearest first. The search ends at a folder that holds `path` itself, or that all users share."""
        folder, found = self.folder.resolve(), []
        roots = [*folder.parents[:1], folder, *folder.parents[1:]]
        tail = tuple(part for part in was.parts if part != "..")
        if self.was is not None and not was.is_absolute() and folder.parts[len(folder.parts) - len(tail) :] == tail:
            roots = [folder, *folder.parents][len(tail) :]  # from the folder that it was made from
        ends = [path.relative_to(parent) for parent in path.parents[::-1]] if path.is_absolute() else [path]
        for root in roots:
            if not (path.is_relative_to(root) or root.stat().st_mode & stat.S_ISVTX):
                found += [_Namesake(root, end, path) for end in ends if (root / end).is_file()]
        return found


@dataclass(frozen=True)
class _Namesake:
    """A file whose path from `root` is the `end` of the `stored` one."""

    root: Path
    end: Path
    stored: Path

    @property
    def file(self) -> Path:
        return Path(os.path.normpath(self.root / self.end))

    @property
    def old_root(self) -> Path:
        return self.stored.parents[len(self.end.parts) - 1]


def _alike(one: Path, other: Path) -> bool:
    return filecmp.cmp(one, other, shallow=False)


def _moved_with_its_parents(path: Path, was: Path, folder: Path) -> bool:
    """Whether the folder still has the path by which it was reached from the one that it shared with `path`."""
    if not was.is_absolute():
        return False
    tail = was.resolve().relative_to(os.path.commonpath([was.resolve(), path])).parts
    return folder.parts[len(folder.parts) - len(tail) :] == tail


def relocated(settings: Settings, place: Place) -> Settings:
    """A run's stored settings. It has its own copies of a saved prior and of a log, so those may well be gone."""
    moved: Settings = {key: place.code(settings[key]) for key in _CODE if settings.get(key)}
    if prior := settings.get("prior.path"):
        moved["prior.path"] = str(place.file(f"{prior}/{PRIOR_FILE}", needed=False).parent)
    if isinstance(files := settings.get("log.files"), list):
        moved["log.files"] = [str(place.file(str(name), needed=False)) for name in files]
    return settings | moved


def anchored(settings: Mapping[str, object]) -> Settings:
    """With names of files that mean the same from any working directory."""
    whole: Settings = {key: absolute(name) for key in _CODE if isinstance(name := settings.get(key), str)}
    if isinstance(prior := settings.get("prior.path"), str):
        whole["prior.path"] = _whole(prior)
    if isinstance(files := settings.get("log.files"), list):
        whole["log.files"] = [_whole(str(name)) for name in files]
    return {**settings, **whole}


def _whole(name: str) -> str:
    return str(Path(name).expanduser().resolve())


def is_same(key: str, before: object, now: object) -> bool:
    """Of two `anchored` settings. A log or a saved prior that is no longer there goes by its last name."""
    if isinstance(before, list) and isinstance(now, list) and key == "log.files":
        return len(before) == len(now) and all(is_same(key, *pair) for pair in zip(before, now, strict=True))
    if isinstance(before, str) and isinstance(now, str) and key in ("log.files", "prior.path"):
        return before == now or (Path(before).name == Path(now).name and not Path(now).exists())
    return before == now
