"""Refusing the damage to a Zarr store that Zarr itself would read as data."""

from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.storage import WrapperStore

# `nowcast ingest` stores its times under this key encoding. A copy saved with xarray keeps the archive's attributes
# but not this, and may rightly leave out chunks that hold nothing.
ARCHIVE_TIME_KEYS: Any = {"name": "v2", "separator": "/"}

_BLOSC_LENGTH = slice(12, 16)  # Where a chunk's header states its length. The decoder does not check it.


def checked_store(location: str) -> Store:
    """A store that raises ``OSError`` for a chunk that is cut short, or for a file that one of our archives lacks."""
    group = zarr.open_group(location, mode="r")
    arrays = dict(group.arrays())
    complete = is_archive(group)
    if complete and not (group.metadata.consolidated_metadata and group.attrs):
        raise OSError("its file .zmetadata or .zattrs is missing")
    return _CheckedChunks(group.store, frozenset(name for name in arrays if _is_blosc(arrays[name])), complete)


def is_archive(group: zarr.Group) -> bool:
    """Whether ``nowcast ingest`` itself wrote this, and so left no chunk out."""
    time = group.get("time")
    separator = time is not None and getattr(time.metadata, "dimension_separator", None)
    return separator == ARCHIVE_TIME_KEYS["separator"] and "valid_pixels" in group


def _is_blosc(array: Any) -> bool:
    return array.shards is None and any("Blosc" in type(codec).__name__ for codec in array.compressors[-1:])


class _CheckedChunks(WrapperStore[Store]):
    def __init__(self, store: Store, blosc_arrays: frozenset[str] = frozenset(), complete: bool = False) -> None:
        super().__init__(store)
        self._blosc_arrays, self._complete = blosc_arrays, complete

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        array, _, chunk = key.partition("/")
        if not chunk[-1:].isdigit():
            return content
        if content is None:
            if self._complete:
                raise OSError(f"its chunk {key} is missing")
        elif array in self._blosc_arrays and byte_range is None:
            stated = int.from_bytes(content[_BLOSC_LENGTH].to_bytes(), "little")
            if not 0 < stated <= len(content):
                raise OSError(f"its chunk {key} is cut short")
        return content
