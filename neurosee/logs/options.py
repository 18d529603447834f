"""How a message names an option of a log: as a flag of `fit`, or as a key of a run's config."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_AS_KEYS = ContextVar("as_keys", default=False)


def option(name: str) -> str:
    """`name` is a field of `Layout`."""
    return f"log.{name}" if _AS_KEYS.get() else f"--{name.replace('_', '-')}"


def skipping() -> str:
    """The end of a message about a bad row."""
    return f"; {option('skip_bad_rows')} would leave the row out"


@contextmanager
def options_as_keys() -> Iterator[None]:
    token = _AS_KEYS.set(True)
    try:
        yield
    finally:
        _AS_KEYS.reset(token)
