"""The libraries of the extra `logs`, which are imported only when a file needs one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from neurosee.errors import InputError


@contextmanager
def needing_the_extra(path: Path, kind: str) -> Iterator[None]:
    """Around the import of the library that reads `path`, which is of a `kind` such as "an MCAP file"."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{path} is {kind}, and reading it needs the extra `logs` ({error}): run pip install 'neurosee[logs]'"
        ) from None


@contextmanager
def reading(path: Path, kind: str, mend: str) -> Iterator[None]:
    """Around a library's reading of `path`. Damage makes each of them raise errors of every class."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is {kind} that is damaged or was cut off ({cause}): {mend}") from error
