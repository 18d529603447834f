"""A model's parameters and their ranges. An array is kept as its entries, each a parameter named as `p[0,1]`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import numbers
from neurosee.errors import InputError, TooLargeError
from neurosee.system.arguments import spread_over
from neurosee.system.foreign import adapted, arguments_of
from neurosee.system.tracing.symbols import FLOAT, is_symbolic, symbolic

Ranges = dict[str, tuple[float, float]]
MAX_ENTRIES = 256  # with those whose range is one value
_ENTRY = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


def checked_ranges(ranges: Mapping[str, ArrayLike]) -> Ranges:
    if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
        raise InputError(f"ranges must map each parameter's name to (low, high), got {ranges!r}")
    checked: Ranges = {}
    for name, given in ranges.items():
        ends = numbers(given, f"the range of {name}, a (low, high) pair,")
        if ends.shape[-1:] != (2,) or not ends.size:
            raise InputError(
                f"the range of {name} must be a (low, high) pair, got shape {ends.shape}. An array has a pair for each "
                "entry, as np.stack([low, high], -1) gives"
            )
        if isinstance(given, tuple) and len(given) == 2 and all(getattr(each, "ndim", 0) for each in given):
            raise InputError(
                f"the range of {name} is two arrays, which may be its ends or two pairs: give np.stack([low, high], -1)"
            )
        if len(checked) + ends.size // 2 > MAX_ENTRIES:
            raise TooLargeError(f"a model's parameters may have {MAX_ENTRIES} entries at most")
        ends = ends[0] if ends.shape == (1, 2) else ends  # a pair in a list is one number's
        for index in np.ndindex(ends.shape[:-1]):
            entry, (low, high) = f"{name}[{','.join(map(str, index))}]" if index else name, ends[index].tolist()
            if low > high:
                raise InputError(f"the range of {entry} needs low <= high, got ({low:g}, {high:g})")
            if entry in checked:
                raise InputError(f"{entry} has two ranges")
            checked[entry] = low, high
    gathered(dict.fromkeys(checked, 0.0))
    return checked


def array_name(entry: str) -> str:
    """The name under which a model takes this parameter."""
    return found[1] if (found := _ENTRY.fullmatch(entry)) else entry


def gathered(values: dict[str, Any]) -> dict[str, Any]:
    """The same values, with each array's entries put together."""
    whole, arrays = dict[str, Any](), dict[str, dict[tuple[int, ...], Any]]()
    for name, value in values.items():
        if found := name.endswith("]") and _ENTRY.fullmatch(name):
            arrays.setdefault(found[1], {})[tuple(map(int, found[2].split(",")))] = value
        else:
            whole[name] = value
    for name, entries in arrays.items():
        shape = tuple(1 + max(sides) for sides in zip(*entries, strict=False))
        if name in whole or len(set(map(len, entries))) > 1 or len(entries) != np.prod(shape, dtype=float):
            raise InputError(f"the array {name} needs one range for each of its entries, counted from 0")
        array = np.array([entries[index] for index in np.ndindex(shape)], object).reshape(shape)
        whole[name] = symbolic(array, FLOAT) if is_symbolic(*entries.values()) else array.astype(float)
    return whole


def parameter_names(function: Callable[..., Any], arrays: int) -> tuple[list[str], bool]:
    """The names that it takes after so many arrays, and whether it takes any other too."""
    if (stated := getattr(function := adapted(function), "parameter_names", None)) is not None:
        return stated, False
    if (arguments := arguments_of(function)) is None:
        return [], True
    named = [each.name for each in arguments[arrays:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return named, any(each.kind == each.VAR_KEYWORD for each in arguments)


def require_untied(function: Callable[..., Any], ranges: Ranges) -> None:
    """Entries that shared a range would be taken to be equal. A known value may fill them all."""
    function = adapted(function)
    defaults = {each.name: each.default for each in arguments_of(function) or ()}

    def by_default(name: str, shape: tuple[int, ...]) -> str | None:
        is_array = isinstance(default := defaults.get(name), np.ndarray | list | tuple)
        return spread_over(np.array(default, object).shape, shape) if is_array else None

    for name, widths in gathered({entry: high - low for entry, (low, high) in ranges.items()}).items():
        if np.any(widths) and (cause := getattr(function, "tie", by_default)(name, np.shape(widths))):
            raise InputError(f"the range of {name} would tie several values together, since {cause}")
