"""Threads and memory for the compiled kernels."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numba

from exact.errors import TooLargeError

_CHUNKS_PER_THREAD = 8


def allowed_cores() -> int:
    """Those that this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(ValueError, OSError):
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files).split())
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def in_threads(kernel: Callable[..., object], count: int, *args: object, grain: int = 512) -> None:
    """Call `kernel(start, stop, *args)` over `range(count)`, on NUMBA_NUM_THREADS threads.

    Plain threads around `nogil` kernels, unlike Numba's own pool, can share a process with torch and survive a fork.
    """
    threads = numba.config.NUMBA_NUM_THREADS
    if threads == 1 or count <= grain:
        kernel(0, count, *args)
        return
    size = max(grain, -(-count // (threads * _CHUNKS_PER_THREAD)))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda start: kernel(start, min(start + size, count), *args), range(0, count, size)))


def memory_limit() -> float:
    """Bytes that one computation may claim: half of the machine's or the container's memory."""
    total = 8e9
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2


def require_memory(size: float, what: str) -> None:
    """Refuse, before anything is allocated, work that needs `size` bytes."""
    if size > memory_limit():
        raise TooLargeError(
            f"{what} is too large: it needs about {size / 1e9:.3g} GB of memory, "
            f"and the limit here is {memory_limit() / 1e9:.3g} GB"
        )
