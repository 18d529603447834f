"""Named errors and warnings."""

import difflib
from collections.abc import Iterable

from exact.errors import UNTRUE_BOUND, InputError, NoFeasibleZoneError, RefutedError, TooLargeError

__all__ = [
    "UNTRUE_BOUND",
    "DataWarning",
    "InputError",
    "NoFeasibleZoneError",
    "PromiseWarning",
    "RefutedError",
    "ShiftWarning",
    "StoppedError",
    "StorageError",
    "TooLargeError",
    "unknown",
]


class StorageError(InputError):
    """A saved run or prior is missing, damaged, from a newer release, or in the way."""


class StoppedError(RuntimeError):
    """Exploration ended early, for a reason other than its inputs. Every observation is kept."""


class DataWarning(UserWarning):
    """The data could not be used whole, or cannot support what was asked of them."""


class ShiftWarning(DataWarning):
    """One log does not behave like the others."""


class PromiseWarning(UserWarning):
    """A result promises less than it might seem to: its assumptions were refuted, or a proof does not reach here."""


def unknown(what: str, name: str, valid: Iterable[str]) -> InputError:
    """An error for a name that does not exist, with the nearest one that does."""
    names = list(valid)
    same_ending = [candidate for candidate in names if candidate.endswith(f".{name}")]
    nearest = same_ending or difflib.get_close_matches(name, names, n=1, cutoff=0)
    return InputError(f"unknown {what} {name!r}" + (f"; the nearest is {nearest[0]!r}" if nearest else ""))
