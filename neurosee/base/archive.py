"""Versioned files of arrays and JSON, written atomically and read without unpickling."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from neurosee.errors import StorageError

FORMAT_VERSION = 4
Arrays = dict[str, np.ndarray]


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}.draft")  # no other file or writer has that name
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def _plain(value: object) -> Any:
    if not isinstance(value, np.generic | np.ndarray):
        raise TypeError(f"a {type(value).__name__} cannot be saved as JSON")
    return value.tolist()


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=_plain) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error


def write_archive(path: Path, meta: dict[str, Any], arrays: Arrays) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, **meta}, default=_plain).encode()
    entries: dict[str, Any] = {"meta": np.frombuffer(header, np.uint8), **arrays}
    assert not any(np.asarray(entry).dtype.hasobject for entry in entries.values()), "NumPy would pickle it"
    with atomic(path) as file:
        np.savez_compressed(file, **entries)


def require_version(path: Path, version: object, newest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, int) or version < 1:
        raise StorageError(f"{path} is damaged: it has no format version")
    if version > newest:
        raise StorageError(
            f"{path} has format version {version}, and this release reads up to {newest}: upgrade neurosee"
        )


def read_archive(path: Path) -> tuple[dict[str, Any], Arrays]:
    if not path.is_file():
        raise StorageError(f"{path} does not exist")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        meta = dict(json.loads(arrays.pop("meta").tobytes()))
    except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, KeyError, EOFError, OSError, RuntimeError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error
    require_version(path, meta.get("format_version"))
    return meta, arrays


@contextmanager
def complete(path: Path) -> Iterator[None]:
    """Report an entry that is missing from the archive at `path` as damage."""
    try:
        yield
    except KeyError as error:
        raise StorageError(f"{path} is damaged: it lacks {error}") from error


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}
