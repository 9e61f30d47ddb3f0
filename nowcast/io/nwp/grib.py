"""Runs in GRIB 1 and 2, decoded by ecCodes one message at a time, with no index on disk."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nowcast.core.errors import NowcastError
from nowcast.io.fields.axes import Layout, find_layout
from nowcast.io.fields.containers import Contents, Variable
from nowcast.io.nwp.maps import Maps, count, interpret_units, no_ssrd
from nowcast.io.nwp.messages import Message, walk_messages

_LOCK = threading.RLock()  # Not every build of ecCodes is thread-safe.
_LAYOUTS: dict[str, tuple[Layout, bool]] = {}  # By checksum of the grid section; an archive has few.
_STATISTICS = ("em", "es")  # The ensemble's mean and spread are not members.


@dataclass(frozen=True)
class GribFile:
    path: Path
    revision: tuple[int, int]
    runs: list[int]

    def maps(self, run: int) -> list[Maps]:
        return _index(self.path, self.revision, run)


def scan_grib(path: Path) -> GribFile:
    """Find the runs that have ``ssrd``, decoding each only as far as its first such message."""
    revision, runs = _revision(path), set()
    others: dict[str, set[int]] = {}
    with _opened(path, revision) as (codes, file):
        for message in walk_messages(file, str(path)):
            if message.run not in runs:
                with _decoded(codes, file, message) as handle:
                    if _is_ssrd(codes, handle):
                        runs.add(message.run)
                    else:
                        others.setdefault(_parameter(codes, handle), set()).add(_member(codes, handle))
    if not runs:
        members = set().union(*others.values())
        raise no_ssrd(str(path), f"{', '.join(others)} for {count(len(members), 'member')}")
    return GribFile(path, revision, sorted(runs))


@lru_cache(maxsize=256)
def _index(path: Path, revision: tuple[int, int], run: int) -> list[Maps]:
    groups: dict[tuple[str, str], list[tuple[int, ...]]] = {}
    with _opened(path, revision) as (codes, file):
        for message in walk_messages(file, str(path)):
            if message.run != run:
                continue
            with _decoded(codes, file, message) as handle:
                if not _is_ssrd(codes, handle):
                    continue
                area, units = codes.codes_get(handle, "md5GridSection"), codes.codes_get(handle, "units")
                if area not in _LAYOUTS:
                    _LAYOUTS[area] = _layout(codes, handle, str(path))
                row = (_member(codes, handle), *_period(codes, handle), message.offset, message.length)
                groups.setdefault((area, units), []).append(row)
    found = []
    for (area, units), rows in groups.items():
        table, (layout, by_column) = np.array(rows), _LAYOUTS[area]
        read = partial(_read, path, revision, layout, by_column, table[:, 3:])
        members, begins, steps = table[:, :3].T
        found.append(Maps(str(path), layout.grid, interpret_units(units, str(path)), members, begins, steps, read))
    return found


def _read(
    path: Path,
    revision: tuple[int, int],
    layout: Layout,
    by_column: bool,
    extents: np.ndarray,
    maps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    values = np.empty((len(maps), len(rows), len(columns)))
    with _opened(path, revision) as (codes, file):
        for target, (offset, length) in zip(values, extents[maps].tolist(), strict=True):
            with _decoded(codes, file, Message(offset, length, 0)) as handle:
                codes.codes_set(handle, "missingValue", 1e30)  # The default, 9999, is a likely number of joules.
                field = _as_map(codes, handle, codes.codes_get_values(handle), by_column)
                target[:] = field[np.ix_(layout.rows[rows], layout.columns[columns])]
    values[values > 1e29] = np.nan
    return values


def _is_ssrd(codes: Any, handle: Any) -> bool:
    return codes.codes_get(handle, "shortName") == "ssrd" and _optional(codes, handle, "dataType") not in _STATISTICS


def _parameter(codes: Any, handle: Any) -> str:
    short = codes.codes_get(handle, "shortName")
    return "ensemble statistics of it" if short == "ssrd" else f"{short} ({codes.codes_get(handle, 'name')})"


def _member(codes: Any, handle: Any) -> int:
    return int(_optional(codes, handle, "number") or 0)


def _optional(codes: Any, handle: Any, key: str) -> Any:
    return codes.codes_get(handle, key) if codes.codes_is_defined(handle, key) else None


def _period(codes: Any, handle: Any) -> tuple[int, int]:
    """Seconds into the run. GRIB 1 calls an accumulation from the start an instant."""
    codes.codes_set(handle, "stepUnits", "s")
    begin, end = (codes.codes_get(handle, key, int) for key in ("startStep", "endStep"))
    return (0 if begin == end else begin), end


def _layout(codes: Any, handle: Any, name: str) -> tuple[Layout, bool]:
    if (kind := codes.codes_get(handle, "gridType")) not in ("regular_ll", "regular_gg"):
        raise NowcastError(
            f"{name}: ssrd is on a {kind} grid, not a regular latitude-longitude one. Retrieve it with a grid such as "
            "0.1/0.1, or regrid it with cdo remapcon."
        )
    if _optional(codes, handle, "alternativeRowScanning"):
        raise NowcastError(f"{name}: its rows run in alternate directions. Convert it to NetCDF first.")
    by_column = bool(codes.codes_get(handle, "jPointsAreConsecutive"))
    lat, lon = (
        _as_map(codes, handle, codes.codes_get_array(handle, k), by_column) for k in ("latitudes", "longitudes")
    )
    axes = {"lat": lat[:, 0].round(6), "lon": lon[0].round(6)}
    variables = {key: Variable((key,), axis.shape, {}, axis) for key, axis in axes.items()}
    variables["ssrd"] = Variable(("lat", "lon"), lat.shape, {}, None)
    return find_layout(Contents(variables, {}), "ssrd", name), by_column


def _as_map(codes: Any, handle: Any, values: np.ndarray, by_column: bool) -> np.ndarray:
    return values.reshape(codes.codes_get(handle, "Nj"), -1, order="F" if by_column else "C")


def _revision(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def _opened(path: Path, revision: tuple[int, int]) -> Iterator[tuple[Any, BinaryIO]]:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:  # The second when the bindings find no library.
        raise NowcastError(
            f"{path} is GRIB, which needs ecCodes ({error}). Install it with: pip install 'solar-nowcast[grib]'"
        ) from error
    try:
        if _revision(path) != revision:
            raise NowcastError(f"{path} was rewritten after it was opened. Open the NWP again.")
        with _LOCK, path.open("rb", buffering=0) as file:
            yield eccodes, file
    except OSError as error:
        raise NowcastError(
            f"{path} cannot be opened ({error.strerror}). Check the path and its permissions."
        ) from error
    except eccodes.CodesInternalError as error:
        raise NowcastError(f"{path} is damaged: ecCodes says {error}. Download it again, or leave it out.") from error


@contextmanager
def _decoded(codes: Any, file: BinaryIO, message: Message) -> Iterator[Any]:
    file.seek(message.offset)
    handle = codes.codes_new_from_message(file.read(message.length))
    try:
        yield handle
    finally:
        codes.codes_release(handle)
