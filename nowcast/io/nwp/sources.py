"""Finding the files of a weather model, and giving each to the reader of its format."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nowcast.core.errors import NowcastError
from nowcast.io.fields.containers import Container
from nowcast.io.fields.sources import as_list, describe_source, find_sources
from nowcast.io.nwp.cubes import is_nwp, scan_cube
from nowcast.io.nwp.grib import scan_grib
from nowcast.io.nwp.maps import NoSsrd, Part

_GRIB_ENDINGS = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
_TABLE_ENDINGS = (".csv", ".csv.gz", ".tsv", ".xlsx", ".parquet")
_CUBE_ENDINGS = tuple(end + packed for end in (".nc", ".nc4", ".cdf", ".netcdf") for packed in ("", ".bz2", ".gz"))
_FORMATS = "Give ssrd on a latitude-longitude grid, as GRIB, NetCDF or Zarr."


def find_parts(source: Any) -> tuple[str, list[Part]]:
    """A name for messages, and the parts that hold ``ssrd``. Files of other parameters are passed over."""
    try:
        items = as_list(source)
    except NowcastError:
        raise NowcastError(f"No NWP was given. {_FORMATS}") from None
    parts: list[Part] = []
    others = []
    for file in find_nwp_files(items):
        try:
            parts.append(scan_grib(file) if isinstance(file, Path) else scan_cube(file))
        except NoSsrd as error:
            others.append(error)
    if not parts:
        raise others[0]
    return describe_source(items), parts


def holds_nwp(source: Any) -> bool:
    """Whether a source is a weather model's, judged by its first file."""
    try:
        first = next(find_nwp_files(as_list(source)))
        if isinstance(first, Path):
            return True
        with first.open() as contents:
            return is_nwp(contents)
    except NowcastError:
        return False


def find_nwp_files(items: list[Any]) -> Iterator[Path | Container]:
    """GRIB files as paths and all else as containers, once each."""
    seen = set()
    for item in items:
        if not isinstance(item, str | os.PathLike) or "://" in os.fspath(item):
            if isinstance(item, str) and item.lower().endswith(_GRIB_ENDINGS):
                raise NowcastError(f"{item}: GRIB is read from local files only. Download it first.")
            yield from find_sources(item)
            continue
        for path in _expand(os.fspath(item)):
            if path not in seen:
                seen.add(path)
                yield from [path] if _is_grib(path) else find_sources(path)


def _expand(text: str) -> list[Path]:
    path = Path(text).expanduser().absolute()
    if path.is_file():
        if path.name.lower().endswith(_TABLE_ENDINGS):
            raise NowcastError(f"{text} is a table, not a gridded weather forecast. {_FORMATS}")
        return [path]
    if not (path.exists() or glob.has_magic(text)):
        raise NowcastError(f"{text} does not exist. Check the path.")
    matches = [path] if path.exists() else map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
    try:
        found = [file for match in matches for file in _walk(match, frozenset())]
    except OSError as error:
        raise NowcastError(f"{text} cannot be listed ({error}). Check its permissions.") from error
    if not found:
        raise NowcastError(f"{text} holds no GRIB or NetCDF file and no Zarr store. Check the path.")
    return found


def _walk(path: Path, above: frozenset[Path]) -> Iterator[Path]:
    if not path.is_dir():
        if not path.name.endswith((".partial", ".idx")) and (
            path.name.lower().endswith(_CUBE_ENDINGS) or _is_grib(path)
        ):
            yield path
    elif any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zmetadata")):
        yield path
    elif (real := path.resolve()) not in above:
        for child in sorted(path.iterdir()):
            if not child.name.startswith((".", "__MACOSX")) and child.suffix != ".partial":
                yield from _walk(child, above | {real})


def _is_grib(path: Path) -> bool:
    """By content first, since ECMWF disseminates files without an ending and downloads get the wrong one."""
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            head = file.read(8)
    except OSError as error:
        raise NowcastError(f"{path} cannot be opened ({error.strerror}). Check its permissions.") from error
    if head.startswith((b"CDF", b"\x89HDF")):
        return False
    return (head[:4] == b"GRIB" and head[7:] in (b"\x01", b"\x02")) or path.name.lower().endswith(_GRIB_ENDINGS)
