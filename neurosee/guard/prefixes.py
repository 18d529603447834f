"""The prefixes under which an export compiles."""

import re
from collections.abc import Callable, Iterable

from neurosee.errors import InputError

_STAND_IN = "zzprefix"
# C's and POSIX's headers that a libm or a libc may include, and the types that they name NAME_t.
_HEADERS = """alloca assert complex config ctype endian errno features fenv float ieeefp inttypes iso646 limits locale
    math memory newlib reent setjmp signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn
    string strings tgmath threads time types uchar unistd wchar wctype"""
_TYPES = r"""u?_?int(_least|_fast)?(\d+|max|ptr)|char\d+|(p|u|g|fs|clock)?id|pthread\w*|cookie_\w+|(fs)?(blk|fil)cnt
    |l{0,2}div|(u_)?quad|[cd]?addr|s?u?seconds|[rs]?size|l?off(64)?|fpos(64)?|float|double|ptrdiff|wchar|wint|max_align
    |mbstate|time|timer|clock|locale|errno|error|mode|dev|ino(64)?|nlink|key|blksize|register|sigset|sig_atomic|stack
    |siginfo|fenv|fexcept|in_addr|in_port|sbintime|comparison_fn|nullptr"""
_CMAKE = "all", "clean", "help", "install", "m", "package", "test", "preinstall", "edit_cache", "rebuild_cache"


def require_prefix(prefix: str) -> None:
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(f"the prefix must be a letter and up to 39 letters, digits or underscores, got {prefix!r}")
    if prefix.lower() in _HEADERS.split():
        raise _taken(prefix, f"{prefix}.h is a header of C's")
    if re.fullmatch(_TYPES, prefix, re.VERBOSE):
        raise _taken(prefix, f"{prefix}_t is a type of C's")
    if prefix in _CMAKE:
        raise _taken(prefix, f"{prefix} is a target of CMake's")


def require_no_clash(prefix: str, sources: Callable[[str], Iterable[str]]) -> None:
    """With a name that the guard's own C has. `sources` are its files under any prefix."""
    code = re.sub(r"/\*.*?\*/", " ", "\n".join(sources(_STAND_IN)), flags=re.DOTALL)
    names = set(re.findall(r"[A-Za-z_]\w*", code))
    for name in sorted(name for name in names if f"{_STAND_IN}_" in name.lower()):
        if (own := name.replace(_STAND_IN, prefix).replace(_STAND_IN.upper(), prefix.upper())) in names:
            raise _taken(prefix, f"{own} is a name within the guard's C")


def _taken(prefix: str, reason: str) -> InputError:
    return InputError(f"the prefix {prefix!r} would not compile, since {reason}: give another, such as 'my_{prefix}'")
