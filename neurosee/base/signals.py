"""Leaves the host's signal handlers as they were."""

import ctypes
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_ROOM = 512  # bytes: more than any system's `struct sigaction`


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Python cannot see a handler that C code has set, such as `faulthandler`'s, and wipes it with any of its own."""
    if os.name != "posix":
        yield
        return
    sigaction, saved = ctypes.CDLL(None).sigaction, {}
    for number in signal.valid_signals():
        action = ctypes.create_string_buffer(_ROOM)
        if sigaction(int(number), None, action) == 0:
            saved[int(number)] = action
    try:
        yield
    finally:
        for index, action in saved.items():
            sigaction(index, action, None)
