"""What a Zarr store of fields is checked for, which is more if it is one of our archives."""

from typing import Any

import zarr
from zarr.abc.store import Store

from nowcast.io.files.chunks import WholeChunks

# `nowcast ingest` stores its times under this key encoding. A copy saved with xarray keeps the archive's attributes
# but not this, and may rightly leave out chunks that hold nothing.
ARCHIVE_TIME_KEYS: Any = {"name": "v2", "separator": "/"}


def checked_store(location: str) -> Store:
    """A store that raises ``OSError`` for a chunk that is cut short, or for a file that one of our archives lacks."""
    group = zarr.open_group(location, mode="r")
    blosc = [name for name, array in group.arrays() if _is_blosc(array)]
    complete = is_archive(group) and group.attrs.get("format_version", 1) in (1, 2)  # A later one may keep other files.
    if complete and not (group.metadata.consolidated_metadata and group.attrs):
        raise OSError("its file .zmetadata or .zattrs is missing")
    return WholeChunks(group.store, _damaged, blosc=blosc, complete=complete)


def is_archive(group: zarr.Group) -> bool:
    """Whether ``nowcast ingest`` itself wrote this, and so left no chunk out."""
    time = group.get("time")
    separator = time is not None and getattr(time.metadata, "dimension_separator", None)
    return separator == ARCHIVE_TIME_KEYS["separator"] and "valid_pixels" in group


def _is_blosc(array: Any) -> bool:
    return array.shards is None and any("Blosc" in type(codec).__name__ for codec in array.compressors[-1:])


def _damaged(key: str) -> OSError:
    return OSError(f"its chunk {key} is missing or cut short")
