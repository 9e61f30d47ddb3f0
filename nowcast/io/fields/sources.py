"""Finding the files and stores that a path, folder, glob or URL names."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from nowcast.core.errors import NowcastError
from nowcast.io.fields.containers import Container, InMemory, NetcdfFile, ZarrStore
from nowcast.io.remote import locate

_NETCDF_ENDINGS = tuple(
    f"{end}{packed}" for end in (".nc", ".nc4", ".cdf", ".netcdf") for packed in ("", ".bz2", ".gz")
)
_ZARR_MARKERS = {"zarr.json", ".zgroup", ".zmetadata"}


def find_sources(source: Any) -> list[Container]:
    """Every container that ``source`` names, once each: in the order given, and by name within a folder or glob."""
    found: dict[Any, Container] = {}
    for item in as_list(source):
        if isinstance(item, xr.Dataset | xr.DataArray):
            found[id(item)] = InMemory(item)
        elif isinstance(item, Container):
            found[id(item)] = item
        else:
            found |= {container.name: container for container in _expand(os.fspath(item))}
    return list(found.values())


def describe_source(source: Any) -> str:
    """A short name for messages."""
    first, *others = as_list(source)
    if isinstance(first, xr.Dataset | xr.DataArray):
        first = InMemory(first)
    name = first.name if isinstance(first, Container) else os.fspath(first)
    return f"{name} and {len(others)} more" if others else name


def as_list(source: Any) -> list[Any]:
    """The items of a source, which can then be gone through twice even if they came from ``Path.glob``."""
    items = list(source) if isinstance(source, list | tuple | Iterator) else [source]
    if not items or not all(
        isinstance(item, str | os.PathLike | xr.Dataset | xr.DataArray | Container) for item in items
    ):
        raise NowcastError("No fields were given. Give a path, a glob, a URL, an xarray dataset or a list of those.")
    if any(isinstance(item, str) and not item.strip() for item in items):
        raise NowcastError("The path of the fields is empty. Give a Zarr store, a NetCDF file, a folder or a glob.")
    return items


def _expand(text: str) -> list[Container]:
    try:
        system, path = locate(text) if "://" in text else _local(text)
        # A name with brackets in it is a name first and a pattern second.
        if system.exists(path):
            matches = [path]
        elif glob.has_magic(path):
            matches = [match for match in sorted(system.glob(path)) if not _is_scratch(match)]
            matches = [match for match in matches if _is_netcdf(match) or system.isdir(match)] or matches
        else:
            raise NowcastError(f"{text} does not exist. Check the path.")
        found = [container for match in matches for container in _containers(system, match)]
    except NowcastError:
        raise
    except Exception as error:  # Each file system raises its own kinds.
        raise NowcastError(f"{text} cannot be reached ({error}). Check the address and your access to it.") from error
    if not found:
        raise NowcastError(f"{text} holds no NetCDF file (.nc, .nc4, .nc.bz2, .nc.gz) or Zarr store. Check the path.")
    return found


def _local(text: str) -> tuple[Any, str]:
    system = LocalFileSystem()
    return system, system._strip_protocol(text)


def _containers(system: Any, path: str) -> Iterator[Container]:
    if path.rstrip("/").endswith(".zarr") and any(system.exists(f"{path}/{marker}") for marker in _ZARR_MARKERS):
        yield ZarrStore(_address(system, path))  # Found without a listing, which web servers do not give.
    elif (isinstance(system, LocalFileSystem) or not _is_netcdf(path)) and system.isdir(path):
        yield from _walk(system, path)
    else:
        yield NetcdfFile(_address(system, path))


def _walk(system: Any, folder: str) -> Iterator[Container]:
    entries = {entry["name"].rstrip("/"): entry for entry in system.ls(folder, detail=True)}
    if any(name.rpartition("/")[2] in _ZARR_MARKERS for name in entries):
        yield ZarrStore(_address(system, folder))
        return
    for name, entry in sorted(entries.items()):
        if _is_scratch(name) or name == folder.rstrip("/"):
            continue
        if entry.get("islink") and Path(name).is_dir():
            if not any(Path(name).samefile(above) for above in Path(name).parents):
                yield from _walk(system, name)
        elif entry["type"] == "directory":
            yield from _walk(system, name)
        elif _is_netcdf(name):
            yield NetcdfFile(_address(system, name))


def _address(system: Any, path: str) -> str:
    return path if isinstance(system, LocalFileSystem) else system.unstrip_protocol(path)


def _is_netcdf(path: str) -> bool:
    return path.lower().endswith(_NETCDF_ENDINGS)


def _is_scratch(path: str) -> bool:
    """Hidden files, macOS's resource forks and outputs that are still being written."""
    name = path.rstrip("/").rpartition("/")[2]
    return name.startswith(".") or name == "__MACOSX" or name.endswith(".partial")
