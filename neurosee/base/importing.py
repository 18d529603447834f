"""Users' code, by its import name: `module:name` or `path/to/file.py:name`. Files hold such names, never the code."""

import gc
import hashlib
import importlib
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from neurosee.errors import InputError

_FILE_MODULE = "neurosee.base.file_"
_OURS = ("neurosee", "exact", "__main__")
_RESOLVED: dict[str, ModuleType] = {}


def absolute(import_name: str) -> str:
    """A form of `import_name` that means the same from any working directory."""
    source, _, name = import_name.rpartition(":")
    local = Path(source if source.endswith(".py") else f"{source}.py")
    return f"{local.resolve()}:{name}" if source.endswith(".py") or local.is_file() else import_name


def resolve(import_name: str, file: str | None = None) -> Any:
    """`file` is that of the module which it names, if that is known. Others of that name then give way to it."""
    source, _, name = (import_name if file else absolute(import_name)).rpartition(":")
    if not source or not name:
        raise InputError(f"{import_name!r} must have the form module:name or file.py:name")
    try:
        module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source, file)
        _RESOLVED[module.__name__] = module
        return getattr(module, name)
    except (ImportError, AttributeError, OSError, SyntaxError) as error:
        raise InputError(f"cannot import {import_name!r}: {error}") from error


def import_name_of(function: object) -> str | None:
    """The name under which `resolve` finds this very function, if it has one.

    An object such as a CasADi function does not know its own, so it is looked for in the modules that have been named.
    """
    own = sys.modules.get(getattr(function, "__module__", None) or "")
    for module in filter(None, [own, *reversed(_RESOLVED.values())]):
        names = [name for name, value in vars(module).items() if value is function and module.__name__ != "__main__"]
        if names:
            name = next((name for name in names if name == getattr(function, "__qualname__", None)), names[0])
            return f"{module.__file__ if module.__name__.startswith(_FILE_MODULE) else module.__name__}:{name}"
    return None


def module_file(import_name: str) -> str | None:
    """The file of the module that it names, if that is the user's own and has been imported."""
    source = import_name.rpartition(":")[0]
    file = getattr(sys.modules.get(source), "__file__", None)
    is_own = file and source.partition(".")[0] not in _OURS and not _is_installed(Path(file))
    return str(Path(file).resolve()) if file and is_own else None


def _import_module(name: str, file: str | None) -> ModuleType:
    """Only users' code may be named, so that a saved file cannot have a function of Python's own called."""
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names:
        raise ImportError("it is part of Python's standard library")
    if file and top not in _OURS:
        path = Path(file)
        _prefer(path.parents[name.count(".") + (path.name == "__init__.py")], path)
    elif top and top not in sys.modules and importlib.util.find_spec(top) is None and Path(top).is_dir():
        _search_last(Path.cwd())
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    """Its module's name holds its path, so that another process can unpickle it; and its content, to see edits."""
    version = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    _prefer(path.parent, path)
    return importlib.import_module(f"{_FILE_MODULE}{version}_{os.fsencode(path).hex()}")


def _prefer(folder: Path, file: Path) -> None:
    """Have `file` import its own neighbours in `folder`, and not those of another copy of its project.

    A copy is a folder that has such a file too, or one that has been moved away since its modules were imported.
    """

    def is_copy(other: Path) -> bool:
        has_file = os.path.isfile(other / file.relative_to(folder))
        return has_file and other.resolve() != folder.resolve() and not _is_installed(other)

    names = {path.stem for path in folder.iterdir() if path.suffix == ".py" or path.is_dir()} - set(_OURS)
    for name, module in [each for each in sys.modules.copy().items() if each[0].partition(".")[0] in names]:
        if isinstance(origin := getattr(module, "__dict__", {}).get("__file__"), str):
            roots = Path(origin).parents[name.count(".") + (Path(origin).stem == "__init__") :]
            if roots and (is_copy(roots[0]) or not (os.path.exists(origin) or _is_installed(roots[0]))):
                top = name.partition(".")[0]
                for stale in [each for each in sys.modules.copy() if each.partition(".")[0] == top]:
                    del sys.modules[stale]
    entries = [Path(entry).resolve() for entry in sys.path]
    first = next((place for place, entry in enumerate(entries) if is_copy(entry)), len(entries))
    if folder.resolve() not in entries[:first]:
        sys.path[first:] = [str(folder), *(entry for entry in sys.path[first:] if entry != str(folder))]
    importlib.invalidate_caches()


def _is_installed(path: Path) -> bool:
    roots = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    return any(map(path.is_relative_to, roots)) or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _search_last(folder: Path) -> None:
    """The folder stays, for imports inside functions and for spawned processes. It can hide nothing of the host's."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


class _FileFinder:
    """Any process that imports one of those names imports this module first, since they are in its package."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_FILE_MODULE):
            return None
        file = Path(os.fsdecode(bytes.fromhex(name.rpartition("_")[2])))
        _prefer(file.parent, file)  # for the file's own imports of its neighbours
        return importlib.util.spec_from_file_location(name, file)


sys.meta_path.append(_FileFinder)


@contextmanager
def uncollected() -> Iterator[None]:
    """A large package makes no garbage as it is imported, but its many objects set off a search for some."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
