"""Telling a forecast store from a half-finished copy of it, whose missing chunks Zarr would read as fill values."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

from zarr.abc.store import Store

from nowcast.core.errors import NowcastError
from nowcast.io.files.chunks import WholeChunks


def checked_store(store: Store, files: Any, path: str, name: str, ours: Mapping[str, Any]) -> Store:
    """``store``, which is ``path`` on the file system ``files``, made to refuse a chunk that is missing or cut short.

    Only our own writer leaves no chunk out, so a store whose attributes differ from ``ours`` is returned as it is.
    """
    # Saving a forecast again with xarray keeps its attributes, but not this separator.
    nested = _read_json(files, f"{path}/init_time/.zarray").get("dimension_separator") == "/"
    attrs = _read_json(files, f"{path}/.zattrs")
    if not nested or any(attrs.get(key, ours[key]) != ours[key] for key in ("format", "format_version")):
        return store
    if not (listed := _read_json(files, f"{path}/.zmetadata").get("metadata")):
        raise _incomplete(name, ".zmetadata")
    for key in listed:
        if not files.exists(f"{path}/{key}"):
            raise _incomplete(name, key)
    arrays = {key.partition("/")[0] for key in listed}
    return WholeChunks(store, partial(_incomplete, name), blosc=arrays, complete=True)


def _read_json(files: Any, path: str) -> dict[str, Any]:
    try:
        content = json.loads(files.cat_file(path))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _incomplete(name: str, key: str) -> NowcastError:
    return NowcastError(
        f"{name} is damaged or only partly copied: its file {key} is missing or cut short. Copy or forecast it again."
    )
