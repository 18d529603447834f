"""Configs and sweeps, as people write them."""

import re
import warnings
from pathlib import Path
from typing import Any

import yaml

from neurosee.base.parsing import NAMES_KEYS, TEXT_KEYS, brief
from neurosee.base.text import decode_and_tell
from neurosee.errors import DataWarning, InputError, TooLargeError

_MAX_BYTES = 1 << 20
_TAG = "tag:yaml.org,2002:"
_TEXT_NAMES = {name for key in TEXT_KEYS | NAMES_KEYS for name in (key, key.rpartition(".")[2])}
# In a Western language accents stand among plain letters. Other scripts, misread as one, give whole runs of them.
_MISREAD = re.compile(r"[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])|\ufffd")


class _Loader(yaml.SafeLoader):
    """Unlike YAML 1.1 it refuses a repeated key, reads 1e4 as a number, and leaves names and dates as written."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        names = [key.value for key, _ in node.value]
        for position, (key, value) in enumerate(node.value):
            if key.value in names[:position]:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
            if isinstance(key.value, str) and key.value in _TEXT_NAMES:
                for item in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if item.tag in (f"{_TAG}int", f"{_TAG}float", f"{_TAG}bool"):
                        item.tag = f"{_TAG}str"
        return super().construct_mapping(node, deep)


_Loader.add_constructor(f"{_TAG}timestamp", lambda loader, node: node.value)
_Loader.add_implicit_resolver(f"{_TAG}float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789"))


def parse_yaml(text: str, source: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {brief(error)}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"the config {path} does not exist")
    if path.stat().st_size > _MAX_BYTES:
        raise TooLargeError(f"{path} is over 1 MB, too large for a config")
    text, guessed = decode_and_tell(path)
    content = parse_yaml(text, path)
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold keys and values")
    if guessed:  # which does no harm to comments
        words = " ".join(
            token.value
            for token in yaml.scan(text)
            if isinstance(token, yaml.ScalarToken) and not token.value.isascii()
        )
        if _MISREAD.search(words):
            raise InputError(f"{path} is not in UTF-8, and its encoding cannot be told: save it as UTF-8")
        if words:
            warnings.warn(f"{path} is not in UTF-8. As Windows-1252 it has {words!r}", DataWarning, stacklevel=2)
    return content or {}
