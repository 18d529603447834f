"""From YAML, flags and keyword arguments to a checked `Config`, and back."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jsonargparse import ArgumentError, ArgumentParser

from neurosee.base.config import Config
from neurosee.base.text import decode
from neurosee.errors import InputError, TooLargeError, unknown

Settings = dict[str, Any]  # by dotted key
_SECTIONS = {field.name: field.type for field in dataclasses.fields(Config) if dataclasses.is_dataclass(field.type)}
_MAX_CONFIG_BYTES = 1 << 20


def flatten(settings: Mapping[str, Any]) -> Settings:
    flat: Settings = {}
    for key, value in settings.items():
        if key in _SECTIONS and (value is None or isinstance(value, Mapping)):
            flat |= {f"{key}.{name}": _plain(item) for name, item in (value or {}).items()}
        else:
            flat[str(key)] = _plain(value)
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


@functools.cache
def parser() -> ArgumentParser:
    """One flag for each key, typed and described by the classes in `config`."""
    result = ArgumentParser(prog="neurosee train", exit_on_error=False, allow_abbrev=False)
    result.add_class_arguments(Config)
    return result


def require_known(keys: Any) -> None:
    for key in keys:
        if key not in DEFAULTS:
            raise unknown("key", key, DEFAULTS)


def make_config(given: Mapping[str, Any]) -> Config:
    """A `Config` from nested or dotted keys. It refuses keys that are unknown, and keys that the run would ignore."""
    settings = flatten(given)
    require_known(settings)
    try:
        parsed = parser().parse_object(nest(settings)).as_dict()
    except ArgumentError as error:
        raise InputError(brief(error)) from None
    sections = {name: kind(**parsed[name]) for name, kind in _SECTIONS.items() if callable(kind)}
    config = Config(**parsed | sections)
    for key, value in settings.items():
        if (reason := config.ignores(key)) and (value is not None or DEFAULTS[key] is not None):
            raise InputError(f"the key {key!r} would be ignored with {reason}")
    return config


def brief(error: Exception) -> str:
    """A parser's message on one line."""
    return " ".join(str(error).split())[:400]


def settings_of(config: Config) -> Settings:
    """Every key that the run reads."""
    return {key: value for key, value in flatten(dataclasses.asdict(config)).items() if not config.ignores(key)}


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where YAML would let the last one win unseen."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        names = [key.value for key, _ in node.value]
        for position, name in enumerate(names):
            if name in names[:position]:
                raise yaml.YAMLError(f"line {node.value[position][0].start_mark.line + 1} repeats the key {name!r}")
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"the config {path} does not exist")
    if path.stat().st_size > _MAX_CONFIG_BYTES:
        raise TooLargeError(f"{path} is over 1 MB, too large for a config")
    try:
        content = yaml.load(decode(path), _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {brief(error)}") from None
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold keys and values")
    return content or {}
