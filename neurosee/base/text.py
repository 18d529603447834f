"""Bytes to text."""

import codecs
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from neurosee.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
BLOCK = 1 << 20  # bytes or characters at a time
_LONGEST_QUOTE = 1000  # lines


def encoding_of(path: Path, given: str | None = None) -> tuple[str, bool]:
    """By the byte-order mark, else UTF-16 or UTF-8 if the file reads as one, else Windows-1252.

    It tells whether it made that last guess, which cannot change a number: digits are the same in every code page.
    """
    with path.open("rb") as file:
        head = file.read(4096)
        encoding = given or next((name for mark, name in _MARKS if head.startswith(mark)), None)
        if encoding is None and head.count(0) > len(head) / 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        try:
            "a".encode(encoding or "utf-8")  # which also refuses a codec that is not for text
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        file.seek(0)
        try:
            while content := file.read(BLOCK):
                decoder.decode(content)
            decoder.decode(b"", final=encoding is None)  # a known encoding may be cut off within a character
        except UnicodeError as error:
            if encoding is None:
                return "cp1252", True
            place = file.tell() - len(error.object) + error.start if isinstance(error, UnicodeDecodeError) else 0
            raise InputError(f"{path} is not valid {encoding} at byte {place}") from None
    return encoding or "utf-8", False


def blocks(path: Path, encoding: str) -> Iterator[str]:
    """The text in whole lines, which end in a line feed however they were saved. No block ends within quotes."""
    with path.open(encoding=encoding, errors="replace") as file:
        if encoding == "cp1252" and file.buffer.read(3) != codecs.BOM_UTF8:
            file.seek(0)
        while text := file.read(BLOCK) + file.readline():
            quotes = text.count('"')
            for _ in range(_LONGEST_QUOTE):
                if quotes % 2 == 0 or not (line := file.readline()):
                    break
                text, quotes = text + line, quotes + line.count('"')
            if "\0" in text.rstrip("\0"):  # at the end they are what a loss of power leaves
                raise InputError(f"{path} is not a text file")
            yield unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\0\x1a"))


def decode_and_tell(path: Path) -> tuple[str, bool]:
    """A small file's text, and whether its code page was guessed."""
    encoding, guessed = encoding_of(path)
    return "".join(blocks(path, encoding)), guessed
