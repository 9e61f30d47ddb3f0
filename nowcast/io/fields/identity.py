"""Telling, without reading a frame, whether two open archives give the same values."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from nowcast.io.fields.containers import InMemory
from nowcast.io.fields.frames import Frames, LazyField
from nowcast.io.files import remote


def values_digest(fields: xr.Dataset) -> str | None:
    """Changes with the files, the way they are read and the part that is selected.

    None if the files cannot vouch for the values: these were loaded, edited or computed, or come from a web server.
    """
    facts: list[Any] = [fields.attrs.get(name) for name in ("quantity", "cadence")]
    facts += [fields.variables[name].values for name in ("time", "lat", "lon")]
    stacks: list[Frames] = []
    for name in ("ghi", "ghi_clear", "clearsky_index"):
        lazy: Any = fields.variables[name]._data
        lazy = lazy.array if isinstance(lazy, indexing.CopyOnWriteArray) else lazy
        if type(lazy) is not indexing.LazilyIndexedArray or not isinstance(lazy.array, LazyField):
            return None
        facts += [
            lazy.array.name,
            *(np.arange(n)[key] for n, key in zip(lazy.array.shape, lazy.key.tuple, strict=True)),
        ]
        stacks.append(lazy.array.frames)
    frames = stacks[0]
    parts = [*frames.parts, *(twin for part in frames.parts for twin, _ in (part.twins or {}).values())]
    unknown = (isinstance(part.container, InMemory) or part.name.startswith(("http:", "https:")) for part in parts)
    if any(other is not frames for other in stacks) or any(unknown):
        return None
    facts += [frames.times, frames.copies, frames.first_copy, frames.rows, frames.columns, frames.altitude]
    facts += [frames.grid.lat, frames.grid.lon, frames.coarsen]
    facts += [frames.clear_sky, frames.cadence, frames.label, frames.scan_delay]
    facts += [(part.name, part.observed, part.clear) for part in parts]
    try:
        facts += [revision for name in dict.fromkeys(part.name for part in parts) for revision in _revisions(name)]
    except OSError:  # A file went while it was listed.
        return None
    digest = hashlib.sha256()
    for fact in facts:
        digest.update(
            repr(fact.shape).encode() + fact.tobytes() if isinstance(fact, np.ndarray) else repr(fact).encode()
        )
    return digest.hexdigest()


def _revisions(name: str) -> Iterator[Any]:
    """Of a file, or of every file in a store: a chunk can be rewritten without a trace in the metadata."""
    if "://" in name:
        yield remote.revision(name)
        return
    inside = [f"{folder}/{file}" for folder, _, files in os.walk(name, followlinks=True) for file in files]
    for path in sorted(inside) or [name]:
        status = Path(path).stat()
        yield path, status.st_size, status.st_mtime_ns, status.st_ctime_ns
