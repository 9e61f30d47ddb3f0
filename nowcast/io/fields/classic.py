"""The length of a classic (version 3) NetCDF file. The library reads zeros past a cut, so it must be checked here."""

import math
from typing import BinaryIO

_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def promised_size(file: BinaryIO) -> int:
    """Bytes up to the last value that the header describes; 0 for any other format."""
    magic = file.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return 0
    count_width, offset_width = 8 if magic[3] == 5 else 4, 4 if magic[3] == 1 else 8

    def number(width: int = count_width) -> int:
        raw = file.read(width)
        if len(raw) < width:
            raise EOFError("it ends inside its header")
        return int.from_bytes(raw)

    def skip(item_size: int = 1) -> None:
        file.seek(_padded(number() * item_size), 1)

    def named_entries() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in named_entries():
            skip()
            skip(_TYPE_SIZES[number(4)])

    records, lengths = number(), []
    for _ in named_entries():
        skip()
        lengths.append(number())
    skip_attributes()

    ends, slabs = [0], []
    for _ in named_entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(4)] * math.prod(length or 1 for length in shape)
        number()
        end = number(offset_width) + size
        if shape and shape[0] == 0:  # Length 0 marks the record dimension.
            slabs.append((end, size))
        else:
            ends.append(end)
    if 0 < records < 256**count_width - 1:  # All ones means that the count was never written.
        stride = slabs[0][1] if len(slabs) == 1 else sum(_padded(size) for _, size in slabs)
        ends += [end + (records - 1) * stride for end, _ in slabs]
    return max(ends)


def _padded(size: int) -> int:
    return -(-size // 4) * 4
