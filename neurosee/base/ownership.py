"""Tells the files that neurosee wrote from a user's own of the same name. Only the first may be replaced or removed.

It goes by what a file holds. A list of names would not see that the user has since put a file of theirs in its place.
"""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurosee.base.archive import atomic
from neurosee.errors import StorageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IsOurs = Callable[[Path], bool]
_HEAD = 1 << 16  # bytes
_MARK_KEYS = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}


def require_ours(folder: Path, files: Mapping[str, IsOurs]) -> None:
    """Each of these names must be free, or be that of a file that passes its test."""
    for name, is_ours in files.items():
        path = folder / name
        blocked = [parent for parent in path.parents if os.path.lexists(parent) and not parent.is_dir()]
        if blocked or (os.path.lexists(path) and not is_ours(path)):
            raise StorageError(
                f"{(blocked or [path])[0]} is in the way: it was not written for this, or it is damaged or edited. "
                "Move it, or choose another `out`"
            )


def head(path: Path) -> bytes:
    """Empty unless it is a file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD)


def is_json(path: Path, *keys: str) -> bool:
    return head(path).startswith(b"{") and _has_keys(path.read_bytes(), keys)


def is_archive(path: Path, *keys: str) -> bool:
    """One of `write_archive`'s, with these keys in its header."""
    if not head(path).startswith(b"PK"):
        return False
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return _has_keys(np.asarray(archive["meta"]).tobytes(), ("format_version", *keys))
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, RuntimeError):
        return False


def _has_keys(text: bytes, keys: tuple[str, ...]) -> bool:
    try:
        content: Any = json.loads(text)
    except ValueError:
        return False
    return isinstance(content, dict) and content.keys() >= set(keys)


def _mark(path: Path, command: str) -> str:
    """It has the file's name, so a copy that the user keeps under another is theirs. No format escapes any of it."""
    return f"neurosee {command}: {re.sub(r'[^A-Za-z0-9_.-]', '_', path.name)};"


def is_picture(path: Path, command: str) -> bool:
    """Whether `save_picture` wrote it there, for this command."""
    return path.is_file() and _mark(path, command).encode() in path.read_bytes()


def save_picture(figure: "Figure", path: Path, command: str, dpi: int = 100) -> None:
    require_ours(path.parent, {path.name: lambda path: is_picture(path, command)})
    suffix = path.suffix.lower()
    with atomic(path) as file:
        figure.savefig(file, format=suffix[1:], dpi=dpi, metadata={_MARK_KEYS[suffix]: _mark(path, command)})
