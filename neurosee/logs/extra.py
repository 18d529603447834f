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
