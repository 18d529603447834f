"""Configs and sweeps, as people write them."""

import re
from pathlib import Path
from typing import Any

import yaml

from neurosee.base.parsing import NAMES_KEYS, TEXT_KEYS, brief
from neurosee.base.text import decode, unicode_form
from neurosee.errors import InputError, TooLargeError

_MAX_BYTES = 1 << 20
_TAG = "tag:yaml.org,2002:"
_TEXT_NAMES = {name for key in TEXT_KEYS | NAMES_KEYS for name in (key, key.rpartition(".")[2])}

_BLANKS = "\u00a0\u2007\u2009\u200b\u202f\u3000"  # as web pages and word processors write spaces
_INDENT = 200  # characters, at the most
_NEEDS_QUOTES = re.compile(r'[\s\[,]%|\w\[|"[^"]*\\')
_ESCAPED_PATH = re.compile(r"(?:[A-Za-z]:|\.\.?)[\0-\x1f\x85\xa0\u2028\u2029]")  # what "C:\temp" is read as
_QUOTING = "A name with brackets or %, and a path with backslashes, go in single quotes"


class _Loader(yaml.SafeLoader):
    """Unlike YAML 1.1 it refuses a repeated key, and leaves keys, names and dates as written.

    It reads 1e4 as a number and 010 as ten, and does not take 1:30 for ninety.
    """

    def peek(self, index: int = 0) -> str:
        """What looks like a space parts words as one does. Within a value it is kept, since that is not read here."""
        letter, at = super().peek(index), self.pointer + index
        inner_tab = letter == "\t" and self.buffer[max(at - _INDENT, 0) : at].rpartition("\n")[2].strip()
        return " " if inner_tab or letter in _BLANKS else letter

    def construct_scalar(self, node: Any) -> Any:
        if isinstance(node, yaml.ScalarNode) and node.style == '"' and _ESCAPED_PATH.match(node.value):
            raise yaml.YAMLError(f"line {node.start_mark.line + 1} reads as {node.value!r}. {_QUOTING}")
        return super().construct_scalar(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        names = [key.value for key, _ in node.value]
        for position, (key, value) in enumerate(node.value):
            if key.value in names[:position]:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
            items = value.value if isinstance(value, yaml.SequenceNode) else [value]
            for item in [key, *items] if isinstance(key.value, str) and key.value in _TEXT_NAMES else [key]:
                if item.tag in (f"{_TAG}int", f"{_TAG}float", f"{_TAG}bool"):
                    item.tag = f"{_TAG}str"
        return super().construct_mapping(node, deep)

    def number(self, node: yaml.ScalarNode) -> Any:
        if ":" in node.value:
            return node.value
        if node.value.lstrip("+-").isdecimal():
            return int(node.value)
        return yaml.SafeLoader.yaml_constructors[node.tag](self, node)


_Loader.add_constructor(f"{_TAG}timestamp", lambda loader, node: node.value)
_Loader.add_constructor(f"{_TAG}int", _Loader.number)
_Loader.add_constructor(f"{_TAG}float", _Loader.number)
_Loader.add_implicit_resolver(f"{_TAG}float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789"))


def parse_yaml(text: str, source: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = error.problem_mark if isinstance(error, yaml.MarkedYAMLError) else None
        quotes = mark is not None and _NEEDS_QUOTES.search(" " + "".join(text.split("\n")[mark.line : mark.line + 1]))
        raise InputError(f"{source} is not valid YAML: {brief(error)}" + f". {_QUOTING}" * bool(quotes)) from None


def read_yaml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"the config {path} does not exist")
    if path.stat().st_size > _MAX_BYTES:
        raise TooLargeError(f"{path} is over 1 MB, too large for a config")
    encoding = unicode_form(saved := path.read_bytes())
    content = parse_yaml(text := decode(saved, encoding, path), path)
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold keys and values")
    for token in () if encoding else yaml.scan(text, _Loader):  # a wrong code page does no harm to comments
        if isinstance(token, yaml.ScalarToken) and not token.value.isascii():
            raise InputError(
                f"{path}, line {token.start_mark.line + 1}: the file is not in UTF-8, so {token.value!r} may not be "
                "what was written: save it as UTF-8"
            )
    return content or {}
