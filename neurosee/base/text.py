"""Bytes to text."""

import codecs
import unicodedata
from pathlib import Path

from neurosee.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(path: Path, encoding: str | None = None) -> str:
    return decode_and_tell(path, encoding)[0]


def decode_and_tell(path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The file's text, by its byte-order mark, else as UTF-16 or UTF-8 if it reads as one, else as Windows-1252.

    It tells whether it made that last guess, which cannot change a number: digits are the same in every code page.
    """
    content, guessed = path.read_bytes(), False
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding} at byte {error.start}") from None
        text, guessed = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\0\x1a")), guessed
