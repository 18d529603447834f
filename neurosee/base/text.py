"""Bytes to text."""

import codecs
import unicodedata

import charset_normalizer

from neurosee.errors import InputError


def unicode_form(content: bytes) -> str | None:
    """Which encoding of Unicode it is in, or None if it is in some code page.

    A few accents among digits cannot tell one code page from another, so none is offered. Nor is UTF-16 with no
    byte-order mark where no byte is zero, since almost any other text would also read as that.
    """
    offered = ["ascii", "utf_8", "utf_16", "utf_32", *["utf_16_le", "utf_16_be"] * (0 in content[:200])]
    whole = content + b" " * (len(content) % 2)  # UTF-16 may be cut off within a character
    found = charset_normalizer.from_bytes(whole, threshold=100, cp_isolation=offered, preemptive_behaviour=False).best()
    return None if found is None else found.encoding


def decode(content: bytes, encoding: str | None, source: object) -> str:
    """Its lines end in a line feed, however they were saved. With no encoding it is read as Windows-1252.

    That cannot change a number, since digits are the same in every code page.
    """
    try:
        "a".encode(encoding or "cp1252")  # which also refuses a codec that is not for text
        decoder = codecs.getincrementaldecoder(encoding or "cp1252")("strict" if encoding else "replace")
        text = decoder.decode(content.removeprefix(codecs.BOM_UTF8))
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"{source} is not valid {encoding}: {error}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text.rstrip("\0\x1a"))  # a loss of power leaves zeros at the end
