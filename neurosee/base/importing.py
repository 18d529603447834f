"""Users' code, named as `module:name` or `path/to/file.py:name`. Files hold such names, never the code itself."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from neurosee.errors import InputError

_FILE_MODULE = "_neurosee_file_"


def absolute(reference: str) -> str:
    """A form of `reference` that means the same from any working directory."""
    source, _, name = reference.rpartition(":")
    local = Path(source if source.endswith(".py") else f"{source}.py")
    return f"{local.resolve()}:{name}" if source.endswith(".py") or local.is_file() else reference


def resolve(reference: str) -> Any:
    source, _, name = absolute(reference).rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} must have the form module:name or file.py:name")
    try:
        module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
        return getattr(module, name)
    except (ImportError, AttributeError, OSError, SyntaxError) as error:
        raise InputError(f"cannot import {reference!r}: {error}") from error


def reference_to(function: object) -> str | None:
    """The name under which `resolve` finds this very function, if it has one."""
    module, name = sys.modules.get(getattr(function, "__module__", "")), getattr(function, "__qualname__", "<")
    if module is None or "<" in name or module.__name__ == "__main__" or getattr(module, name, None) is not function:
        return None
    return f"{module.__file__ if module.__name__.startswith(_FILE_MODULE) else module.__name__}:{name}"


def _import_module(name: str) -> ModuleType:
    """Only users' code may be named, so that a saved file cannot have a function of Python's own called."""
    if name.partition(".")[0] in sys.stdlib_module_names:
        raise ImportError("it is part of Python's standard library")
    sys.path.append(folder := str(Path.cwd()))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(folder)


def _import_file(path: Path) -> ModuleType:
    name = _FILE_MODULE + hashlib.sha256(str(path).encode() + path.read_bytes()).hexdigest()[:16]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.parent))  # for the file's own imports of its neighbours
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
