"""The values within a decoded message, by paths such as `pose/position/x`, `position[0]` or `elbow/position`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_STEP = re.compile(r"\[([^\]]*)\]|([^/.\[\]]+)")
_NAME_LISTS = "name", "names", "joint_names", "interface_names"  # of the entries of arrays beside and below them
_OWN_NAMES = "child_frame_id", "name"  # by which an entry of an array names itself
_STAMPS = ("sec", "nanosec"), ("secs", "nsecs"), ("sec", "nsec"), ("seconds", "nanos")
_LISTED = 32  # entries of an array, for a message about a wrong name


def steps_of(path: str) -> list[str]:
    return [bracketed or plain for bracketed, plain in _STEP.findall(path)]


def pick(message: Any, steps: Sequence[str]) -> tuple[Any, str | None]:
    """The value, or None if the message lacks it; and its entry's name, if that was reached by a number."""
    value, names, joint, label = message, list[str](), None, None
    for step in steps:
        if (fields := _fields(value)) is not None:
            names = _listed_names(fields) or names
            if step in fields:
                value = fields[step]
            elif step in names and joint is None:
                joint = step
            else:
                return None, None
            if joint is not None and _is_array(value) and len(value) in (0, len(names)):
                value, joint = value[names.index(joint)] if len(value) else np.nan, None
        elif not _is_array(value):
            return None, None
        elif step.isdecimal():
            labels, index = _labels(value, names), int(step)
            if index >= len(value):
                return np.nan, label
            value, label = value[index], labels[index] if labels else label
        elif step in (labels := _labels(value, names)):
            value = value[labels.index(step)]
        else:
            return np.nan if step in names else None, None
    return (value, label) if joint is None else (None, None)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)


def nanoseconds(value: Any) -> int | None:
    """Of a stamp of ROS, Foxglove or protobuf."""
    fields = _fields(value) or {}
    return next((int(fields[s]) * 10**9 + int(fields[ns]) for s, ns in _STAMPS if s in fields and ns in fields), None)


def paths_in(value: Any, path: str, names: Sequence[str] = ()) -> Iterator[str]:
    """Those of its numbers."""
    if (fields := _fields(value)) is not None:
        names = _listed_names(fields) or names
        for name, item in fields.items():
            if _is_array(item) and len(item) == len(names) > 0 and is_number(item[0]):
                for joint in map(str, names):  # only brackets keep one such as left/elbow whole
                    yield f"{path}/{joint}/{name}" if steps_of(joint) == [joint] else f"{path}/{name}[{joint}]"
            yield from paths_in(item, f"{path}/{name}", names)
    elif _is_array(value):
        labels = [] if len(value) and is_number(value[0]) else _labels(value, names)
        for index, item in enumerate(value[:_LISTED]):
            yield from paths_in(item, f"{path}[{labels[index] if labels else index}]", names)
    elif is_number(value):
        yield path


def _fields(value: Any) -> Mapping[str, Any] | None:
    if isinstance(value, dict):
        return value
    if hasattr(value, "__msgtype__"):
        return vars(value)
    if hasattr(value, "DESCRIPTOR"):  # protobuf's, whose own conversion would drop zeros and round floats
        return {field.name: getattr(value, field.name) for field in value.DESCRIPTOR.fields}
    return None


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | Sequence) and not isinstance(value, str | bytes)


def _listed_names(fields: Mapping[str, Any]) -> list[str]:
    return next((list(fields[key]) for key in _NAME_LISTS if key in fields and _is_array(fields[key])), [])


def _labels(array: Any, names: Sequence[str]) -> Sequence[str]:
    """A name for each entry, or none at all."""
    first = (_fields(array[0]) if len(array) else None) or {}
    if key := next((key for key in _OWN_NAMES if isinstance(first.get(key), str)), None):
        return [(_fields(item) or {}).get(key, "") for item in array]
    return names if len(names) == len(array) else ()
