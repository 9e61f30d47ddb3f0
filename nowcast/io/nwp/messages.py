"""Where the messages of a GRIB file lie and which run each is of (WMO Manual on Codes, FM 92, sections 0 and 1).

An archive has millions of messages. Decoding each with ecCodes only to list the runs would take many minutes.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import BinaryIO, NamedTuple

import pandas as pd

from nowcast.core.errors import NowcastError

_HEAD = 40
_BLOCK = 1 << 16
_LARGE = 0x800000


class Message(NamedTuple):
    offset: int
    length: int
    run: int


def walk_messages(file: BinaryIO, name: str) -> Iterator[Message]:
    """Every message, with its run in nanoseconds since 1970. Padding and bulletin headers are passed over."""
    offset, found = 0, False
    while head := _bytes(file, offset, _HEAD):
        if head[:4] != b"GRIB" or head[7:8] not in (b"\x01", b"\x02", b""):
            block = _bytes(file, offset + 1, _BLOCK + 3)
            offset += 1 + (block.index(b"GRIB") if b"GRIB" in block else _BLOCK)
            continue
        try:
            length = _length_1(file, offset, head) if head[7] == 1 else int.from_bytes(head[8:16])
            if length < _HEAD or _bytes(file, offset + length - 4, 4) != b"7777":
                raise ValueError("no end")
            run = _run(head[7], head[20:25] + head[32:33] if head[7] == 1 else head[28:35])
        except (ValueError, IndexError, OverflowError, OSError):
            raise NowcastError(
                f"{name} is truncated or damaged in the GRIB message at byte {offset}. Download it again, or leave "
                "it out."
            ) from None
        yield Message(offset, length, run)
        offset, found = offset + length, True
    if not found:
        raise NowcastError(f"{name} holds no GRIB message. Download it again, or leave it out.")


def _length_1(file: BinaryIO, offset: int, head: bytes) -> int:
    """Past 8 MB, ECMWF counts in 120 bytes and puts the excess where the length of the data section belongs."""
    length = int.from_bytes(head[4:7])
    if length < _LARGE:
        return length
    section = offset + 8
    for _ in range(1 + (head[15] & 0xC0).bit_count()):  # The product, then the grid and the bitmap if flagged.
        section += int.from_bytes(_bytes(file, section, 3))
    excess = int.from_bytes(_bytes(file, section, 3))
    return (length - _LARGE) * 120 - excess + 4 if excess < 120 else length


@lru_cache(maxsize=1024)
def _run(edition: int, stamp: bytes) -> int:
    if edition == 1:
        return pd.Timestamp(100 * (stamp[5] - 1) + stamp[0], *stamp[1:5]).value
    return pd.Timestamp(int.from_bytes(stamp[:2]), *stamp[2:]).value


def _bytes(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)
