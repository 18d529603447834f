"""Whether `total += symbols`, on an array of plain numbers, can be traced.

Such an array cannot hold symbols. But if nothing else refers to it, binding its name to a new array comes to the same.
"""

import dis
import sys
from functools import cache
from types import FrameType
from typing import Any

import numpy as np


def references(out: tuple) -> int:
    """To the array in a ufunc's `out`. Call it first thing in `__array_ufunc__`, as `_Counter` does."""
    return sys.getrefcount(out[0])


def only_rebinds(caller: FrameType, array: np.ndarray, count: int) -> bool:
    """Whether the caller is at an augmented assignment to a local name, which is the array's only one."""
    steps = [step for step in dis.get_instructions(caller.f_code) if step.offset >= caller.f_lasti][:2]
    augmented = steps[0].opname == "BINARY_OP" and steps[1].opname.startswith("STORE_FAST")
    return augmented and array.base is None and count == _references_when_alone()


class _Counter:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> int:
        return references(out)


@cache
def _references_when_alone() -> Any:
    array: Any = np.zeros(1)
    array += _Counter()
    return array
