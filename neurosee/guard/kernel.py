"""The guard's C, called from Python."""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.native import library
from neurosee.guard import layout
from neurosee.proof.guard_data import GuardData

SOURCES = Path(__file__).with_name("c")
COUNTERS = "kept", "length", "next", "proved", "expecting"
_ARGUMENTS = {"reset": 3, "step": 4, "prove": 6, "begin": 4, "advance": 1}


class _Self(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_void_p if pointer else ctypes.c_int)
        for pointer, name in re.findall(r"(\*?)(\w+)[,;]", (SOURCES / "data.h").read_text().split("{")[1].split("}")[0])
    )


@cache
def _function(name: str) -> Any:
    """Addresses and sizes both take 64 bits."""
    function = getattr(library("guard"), f"guard_{name}")
    function.argtypes = [ctypes.c_void_p] * _ARGUMENTS[name]
    return function


class Kernel:
    """One guard's data and memory. The C checks no shape, so each method does.

    Attributes:
        state: The C's struct, with the `COUNTERS`.
        memory: The arrays that it works in.
    """

    def __init__(self, data: GuardData) -> None:
        self.data, sizes = data, layout.sizes(data)
        self.memory: dict[str, np.ndarray] = {
            name: np.zeros(shape, kind) for name, (kind, shape) in layout.memory(data).items()
        }
        self._arrays = layout.tables(data) | {name: tape.instructions for name, tape in data.programs.items()}
        fields = sizes | {name: array.ctypes.data for name, array in (self._arrays | self.memory).items()}
        assert {*fields, *COUNTERS} == {field[0] for field in _Self._fields_}
        self.state = _Self(**fields)
        self._x, self._wanted, self._u = np.zeros(sizes["OWN"]), np.zeros(sizes["M"]), np.zeros(sizes["M"])
        self._places = ctypes.addressof(self.state), self._x.ctypes.data, self._wanted.ctypes.data, self._u.ctypes.data
        self.reset(np.full(sizes["OWN"], np.nan))

    def reset(self, x: np.ndarray, recent: np.ndarray | None = None) -> bool:
        self._x[:] = x
        commands = None if recent is None else _rows(recent, self.state.DELAYED, self.state.M)
        return bool(_function("reset")(*self._places[:2], _address(commands)))

    def step(self, x: np.ndarray, wanted: np.ndarray) -> tuple[int, np.ndarray]:
        """The status and the action."""
        self._x[:], self._wanted[:] = x, wanted
        return _function("step")(*self._places), self._u.copy()

    def prove(self, x: np.ndarray, u: np.ndarray, half: np.ndarray | None = None) -> np.ndarray:
        """For each inner pair, the steps of its backup trajectory from x ± half, or 0. The actions must exist."""
        x, u, lengths = _rows(x, len(x), self.state.N), _rows(u, len(x), self.state.M), np.zeros(len(x), np.int64)
        half = _rows(half, 1, self.state.N) if half is not None and half.any() else None
        _function("prove")(self._places[0], *map(_address, (x, half, u)), len(x), _address(lengths))
        return lengths

    def begins(self, x: np.ndarray) -> np.ndarray:
        """Whether a reset finds a plan from each inner state."""
        x, found = _rows(x, len(x), self.state.N), np.zeros(len(x), np.int64)
        _function("begin")(self._places[0], _address(x), len(x), _address(found))
        return found > 0

    def reachable(self, pair: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The affine forms of the next reading, from the inner pairs in pair ± half."""
        self.memory["pair"][:], self.memory["half"][:] = pair, half
        _function("advance")(self._places[0])
        return self.memory["image"].copy()

    def __getstate__(self) -> tuple[GuardData, dict[str, np.ndarray], list[int]]:
        """A copy must not keep this one's addresses."""
        return self.data, self.memory, [getattr(self.state, name) for name in COUNTERS]

    def __setstate__(self, saved: tuple[GuardData, dict[str, np.ndarray], list[int]]) -> None:
        data, memory, counters = saved
        Kernel.__init__(self, data)
        for name, array in memory.items():
            self.memory[name][:] = array
        for name, count in zip(COUNTERS, counters, strict=True):
            setattr(self.state, name, count)


def _rows(array: np.ndarray, count: int, size: int) -> np.ndarray:
    return np.ascontiguousarray(array, float).reshape(count, size)


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data
