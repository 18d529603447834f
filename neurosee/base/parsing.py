"""From settings, as files, flags and keyword arguments give them, to a checked `Config`, and back."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any, get_args, get_type_hints

import numpy as np
from jsonargparse import ArgumentError, ArgumentParser

from neurosee.base.config import Config
from neurosee.errors import InputError, unknown

Settings = dict[str, Any]  # by dotted key
_SECTIONS = {field.name: field.type for field in dataclasses.fields(Config) if dataclasses.is_dataclass(field.type)}


def flatten(settings: Mapping[str, Any]) -> Settings:
    flat: Settings = {}
    for key, value in settings.items():
        if key in _SECTIONS and (value is None or isinstance(value, Mapping)):
            flat |= {f"{key}.{name}": _plain(item) for name, item in (value or {}).items()}
        else:
            flat["log.files" if key == "log" else str(key)] = _plain(value)
    return flat


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def nest(settings: Settings) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in settings.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    return nested


DEFAULTS = flatten(dataclasses.asdict(Config()))
_TYPES = get_type_hints(Config) | {
    f"{section}.{name}": kind for section, owner in _SECTIONS.items() for name, kind in get_type_hints(owner).items()
}


def _keys_of(*kinds: object) -> set[str]:
    return {key for key, kind in _TYPES.items() if {kind, *get_args(kind)} & set(kinds)}


TEXT_KEYS, NAMES_KEYS, COUNT_KEYS = _keys_of(str), _keys_of(list[str]), _keys_of(int, list[int])


def _as_meant(key: str, value: Any) -> Any:
    """A count may be written 1e4, a name may be all digits, and columns may be listed with commas."""
    if key in NAMES_KEYS and isinstance(value, str | int | list):
        names = value if isinstance(value, list) else [value] if key == "log.files" else str(value).split(",")
        return [str(name).strip() if type(name) in (str, int) else name for name in names]
    if key in COUNT_KEYS and isinstance(value, list):
        return [_as_meant(key, item) for item in value]
    if key in COUNT_KEYS and isinstance(value, float) and value.is_integer():
        return int(value)
    return str(value) if key in TEXT_KEYS and type(value) is int else value


def _has_gap(value: Any) -> bool:
    if not isinstance(value, list | dict):
        return value is None or value == ""
    return any(map(_has_gap, value.values() if isinstance(value, dict) else value))


@functools.cache
def parser() -> ArgumentParser:
    """One flag for each key, typed and described by the classes in `config`."""
    result = ArgumentParser(prog="neurosee train", exit_on_error=False, allow_abbrev=False)
    result.add_class_arguments(Config)
    return result


def require_keys(keys: Any) -> None:
    for key in keys:
        if key not in DEFAULTS:
            raise unknown("key", key, DEFAULTS)


def make_config(given: Mapping[str, Any]) -> Config:
    """A `Config` from nested or dotted keys. It refuses keys that are unknown, and keys that the run would ignore."""
    require_keys(flat := flatten(given))
    settings = {key: _as_meant(key, value) for key, value in flat.items() if value not in (None, "")}  # or the default
    for key in filter(lambda key: _has_gap(settings[key]), settings):
        raise InputError(f"{key} has an empty entry: {settings[key]}")
    try:
        parsed = parser().parse_object(nest(settings), defaults=False).as_dict()
    except ArgumentError as error:
        raise InputError(brief(error)) from None
    # The parser reads text as YAML where it can, and "null" is a name too.
    for key in (TEXT_KEYS | NAMES_KEYS) & settings.keys():
        section, _, name = key.rpartition(".")
        if isinstance(settings[key], list if key in NAMES_KEYS else str):
            (parsed[section] if section else parsed)[name] = settings[key]
    sections = {name: kind(**parsed.get(name, {})) for name, kind in _SECTIONS.items() if callable(kind)}
    config = Config(**parsed | sections)
    for key in settings:
        if reason := config.ignores(key):
            raise InputError(f"the key {key!r} would be ignored with {reason}")
    return config


def brief(error: Exception) -> str:
    """A parser's message on one line."""
    return " ".join(str(error).split())[:400]


def settings_of(config: Config) -> Settings:
    """Every key that the run reads."""
    return {key: value for key, value in flatten(dataclasses.asdict(config)).items() if not config.ignores(key)}
