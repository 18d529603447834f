"""Builds and loads the package's C. Building needs the standard library alone, since `setup.py` does it too.

A library's name holds a digest of every C source and of the flags, so one that was built from other code is never
loaded. An installed package has its libraries in `built/`. After an edit they are built anew, into the user's cache.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

PACKAGE = Path(__file__).parents[1]
BUILT = Path("base/built")
SOURCES = {"sets": PACKAGE / "sets/c/batch.c", "guard": PACKAGE / "guard/c/library.c"}
# With no contraction, every variant and the exported C round alike.
_FLAGS = "-std=c99", "-O3", "-shared", "-fPIC", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"
_VARIANTS = {"plain": (), "avx2": ("-mavx2",)} if platform.machine().lower() in ("x86_64", "amd64") else {"plain": ()}
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_OPAQUE = "typedef ... Instruction; typedef ... Tape; typedef ... Term;"  # NumPy lays these out
C_TYPES = {"float64": "double", "float32": "float", "int64": "int64_t", "int32": "int", "int16": "short"}
C_TYPES |= {"int8": "signed char", "uint16": "unsigned short", "uint8": "unsigned char", "bool": "char"}


@dataclass(frozen=True)
class Library:
    """One that is loaded. It has the types and the functions that the `binding.h` beside its source declares."""

    path: Path
    ffi: Any = field(repr=False)
    functions: Any = field(repr=False)

    def pointer(self, array: "np.ndarray | None") -> Any:
        """It keeps the array alive. cffi refuses one that is not contiguous, or whose numbers are of another type."""
        return self.ffi.NULL if array is None else self.ffi.from_buffer(_pointer_type(array.dtype), array)


def compiler() -> list[str] | None:
    """The first command that can build a library: $CC, the system's, or the one in the package `ziglang`."""
    commands = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    if (zig := find_spec("ziglang")) and zig.origin:
        commands.append([str(Path(zig.origin).with_name("zig")), "cc", "-mcpu=baseline", "-s"])
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "trial.c")
        source.write_text("#include <math.h>\ndouble trial(double x) { return sin(x); }\n")
        for command in filter(None, commands):
            with suppress(OSError, ImportError):
                _compile(command, source, source.with_suffix(_SUFFIX))
                return command
    return None


def build_all(package: Path) -> None:
    """Every library in every variant, into this copy of the package."""
    folder, command = package / BUILT, _required_compiler()
    folder.mkdir(parents=True, exist_ok=True)
    for stale in folder.iterdir():
        stale.unlink()
    for name, source in SOURCES.items():
        for variant, flags in _VARIANTS.items():
            _compile([*command, *flags], source, folder / f"{_stem(name, variant)}{_SUFFIX}")


@cache
def library(name: str) -> Library:
    from llvmlite.binding import get_host_cpu_features

    variant = "avx2" if "avx2" in _VARIANTS and get_host_cpu_features().get("avx2") else "plain"
    stem = _stem(name, variant)
    for path in _candidates(stem):
        with suppress(OSError):
            return _loaded(name, path)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, stem + _SUFFIX)
        _compile([*_required_compiler(), *_VARIANTS[variant]], SOURCES[name], path)
        with suppress(OSError, RuntimeError):
            return _loaded(name, _keep(path))
        return _loaded(name, path)


def _loaded(name: str, path: Path) -> Library:
    from cffi import FFI

    ffi = FFI()
    ffi.cdef(_OPAQUE + SOURCES[name].with_name("binding.h").read_text())
    return Library(path, ffi, ffi.dlopen(str(path)))


@cache
def _pointer_type(kind: "np.dtype") -> str:
    return "void *" if kind.names else f"{C_TYPES[kind.name]} *"


def _stem(name: str, variant: str) -> str:
    sources = sorted(path for source in SOURCES.values() for path in source.parent.glob("*.[ch]"))
    settings = repr((_FLAGS, _VARIANTS[variant], sys.platform, platform.machine())).encode()
    return f"{name}-{variant}-{_digest(b''.join([settings, *map(Path.read_bytes, sources)]))}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "neurosee")


def _candidates(stem: str) -> Iterator[Path]:
    """A cached library ends in a digest of its own content, since loading a damaged one may crash the process."""
    yield from (PACKAGE / BUILT).glob(stem + _SUFFIX)
    with suppress(OSError, RuntimeError):
        for path in _cache_folder().glob(f"{stem}-*{_SUFFIX}"):
            if path.stem == f"{stem}-{_digest(path.read_bytes())}":
                yield path


def _keep(path: Path) -> Path:
    content, folder = path.read_bytes(), _cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{path.stem}-{os.getpid()}"
    draft.write_bytes(content)
    return draft.replace(folder / f"{path.stem}-{_digest(content)}{_SUFFIX}")


def _required_compiler() -> list[str]:
    if (command := compiler()) is None:
        raise ImportError(
            "neurosee's C has not been built from these sources, and there is no C compiler: "
            "install neurosee again, or run `pip install ziglang`"
        )
    return command


def _compile(command: list[str], source: Path, target: Path) -> None:
    done = subprocess.run([*command, *_FLAGS, source, "-lm", "-o", target], capture_output=True, text=True)
    if done.returncode:
        raise ImportError(f"{command[0]} could not build {source}: {done.stderr[-2000:]}")
