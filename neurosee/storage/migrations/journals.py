"""Journals of versions 1 and 2, whose writer went on from wherever a full disk had cut a record off.

Their records are laid out as today's. A flag that came later is never set in them.
"""

import struct
import warnings
import zlib
from pathlib import Path

from neurosee.errors import DataWarning

_FOLLOWS = 2
_BLOCK = 512  # bytes: a disk fills up at a multiple of it


def closed_up(path: Path, content: bytes, offset: int, n: int, m: int) -> bytes:
    """Without the records that were cut off. The first record begins at `offset`. Any other damage stays."""
    size, parts = 8 * (2 * n + m + 1) + 4, [content[:offset]]
    while offset < len(content):
        if not _is_whole(record := content[offset : offset + size], size):
            if not content[offset + size :].strip(b"\0") or (resumed := _after_cut(content, offset, n, size)) is None:
                break
            message = f"{path} lacks some steps after transition {len(parts) - 1}, which a full disk cut off"
            warnings.warn(message, DataWarning, stacklevel=4)
            offset, record = resumed, content[resumed : resumed + size]
            record = _sealed(record[:-12] + struct.pack("<d", _flags(record) & ~_FOLLOWS))
        parts.append(record)
        offset += size
    return b"".join([*parts, content[offset:]])


def _after_cut(content: bytes, offset: int, n: int, size: int) -> int | None:
    """Where records go on, if the one at `offset` was cut off; else None.

    The next record then begins at the cut. Or it was itself written over from the next place on, by a step of the same
    episode. That is told from other damage by a block's end within the record, and by the gap: the record neither leads
    to that step, nor would be whole if it did.
    """
    if cuts := [cut for cut in range(offset + 1, offset + size) if _is_whole(content[cut : cut + size], size)]:
        return cuts[0]
    record, following = content[offset : offset + size], content[offset + size : offset + 2 * size]
    if not (_is_whole(following, size) and _flags(following) & _FOLLOWS) or -offset % _BLOCK not in range(1, size):
        return None
    leading = record[: size - 12 - 8 * n] + following[: 8 * n] + record[size - 12 :]
    return None if leading == record or _is_whole(leading, size) else offset + size


def _sealed(row: bytes) -> bytes:
    return row + zlib.crc32(row).to_bytes(4, "little")


def _is_whole(record: bytes, size: int) -> bool:
    return len(record) == size and record == _sealed(record[:-4])


def _flags(record: bytes) -> int:
    return int(struct.unpack("<d", record[-12:-4])[0])
