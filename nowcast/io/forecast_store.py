"""The forecast store: a CF dataset in Zarr, written one init time at a time.

Every init time has its place and its own chunk files from the start, so they can be written in any order and no
write touches another's files. ``status`` turns from ``unfinished`` to ``complete`` last of all.
"""

import json
import math
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numcodecs import Blosc

from nowcast.core.errors import NowcastError
from nowcast.core.names import ATTRS, GRID_DIMS
from nowcast.core.times import show_time

FORMAT_VERSION = 1
FORMAT_ATTRS: dict[str, Any] = {
    "Conventions": "CF-1.11",
    "format": "solar-nowcast forecast",
    "format_version": FORMAT_VERSION,
}

ForecastSource = str | os.PathLike[str] | xr.Dataset

_FORECAST_VARIABLES = ("ghi", "clearsky_index", "station_ghi", "power", "zone_power", "fleet_power")
_CHUNK_BYTES = 16 * 2**20
_COMPRESSOR = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)


class ForecastWriter:
    """Fills a new store at ``path`` with forecasts for some or all of ``times``."""

    def __init__(self, path: Path, times: Iterable[pd.Timestamp]) -> None:
        self._path = path
        self._times = pd.DatetimeIndex(list(times)).as_unit("ns")
        self._arrays: dict[str, zarr.Array] = {}
        self._dims: dict[str, tuple[Any, ...]] = {}
        self._written: set[int] = set()

    def write(self, forecast: xr.Dataset) -> None:
        """Store one init time. The first one settles the variables, coordinates and attributes."""
        position = self._times.get_loc(forecast.indexes["init_time"].item())
        if not self._arrays:
            self._create(forecast)
        for name, array in self._arrays.items():
            array[position] = forecast.variables[name].transpose(*self._dims[name]).values[0]
        self._written.add(position)

    def finish(self, skipped: Mapping[pd.Timestamp, str] | None = None) -> None:
        """Drop the times that were never written, note why, and mark the store complete."""
        if not self._written:
            raise ValueError("A store needs at least one forecast.")
        group = zarr.open_group(self._path, mode="r+", zarr_format=2, use_consolidated=False)
        if len(self._written) < len(self._times):
            self._close_gaps(group, sorted(self._written))
        reasons = {show_time(time): reason for time, reason in sorted((skipped or {}).items())}
        group.attrs.update(status="complete", skipped=json.dumps(reasons))
        zarr.consolidate_metadata(self._path, zarr_format=2)

    def _create(self, forecast: xr.Dataset) -> None:
        # Zarr 2, because there text and consolidated metadata are part of the specification that every reader knows.
        _skeleton(forecast, self._times).to_zarr(self._path, mode="w-", zarr_format=2, consolidated=False)
        group = zarr.open_group(self._path, mode="r+", zarr_format=2, use_consolidated=False)
        for name in map(str, forecast.data_vars):
            if "init_time" not in forecast[name].dims:
                continue
            variable = forecast[name].transpose("init_time", ...)
            coordinates = {str(coord) for coord in variable.coords if coord not in variable.dims}
            if "lead_time" in variable.dims:
                coordinates.add("valid_time")
            attrs = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
            if coordinates:
                attrs["coordinates"] = " ".join(sorted(coordinates))
            self._dims[name] = variable.dims
            self._arrays[name] = group.create_array(
                name,
                shape=(len(self._times), *variable.shape[1:]),
                chunks=_chunks(variable),
                dtype=variable.dtype,
                fill_value=np.nan if variable.dtype.kind == "f" else None,
                compressors=_COMPRESSOR,
                chunk_key_encoding={"name": "v2", "separator": "/"},  # One folder for each init time.
                attributes=attrs | {"_ARRAY_DIMENSIONS": list(map(str, variable.dims))},
                config={"write_empty_chunks": True},  # Spares a comparison of every value with the fill value.
            )

    def _close_gaps(self, group: zarr.Group, kept: list[int]) -> None:
        """Move later init times up by renaming their chunks, which copies no data."""
        for name, array in self._arrays.items():
            folder = self._path / name
            for gap in set(range(len(self._times))) - set(kept):
                shutil.rmtree(folder / str(gap), ignore_errors=True)
            for new, old in enumerate(kept):
                if new != old and (folder / str(old)).exists():  # A variable with no values has no chunks.
                    (folder / str(old)).rename(folder / str(new))
            array.resize((len(kept), *array.shape[1:]))
        for name in ("init_time", "valid_time"):
            stamps = zarr.open_array(group.store, path=name, mode="r+", zarr_format=2)
            values = np.asarray(stamps[:])[kept]
            stamps.resize(values.shape)
            stamps[:] = values


def _skeleton(forecast: xr.Dataset, times: pd.DatetimeIndex) -> xr.Dataset:
    """All of a store but the variables that grow with it."""
    skeleton = forecast.drop_dims("init_time").drop_encoding()
    for name, variable in list(skeleton.variables.items()):
        if variable.dtype.kind in "OT":
            skeleton[name] = (variable.dims, np.array(variable.values.tolist(), dtype=str), variable.attrs)
    valid = times.to_numpy()[:, None] + forecast["lead_time"].values
    skeleton = skeleton.assign_coords(
        init_time=("init_time", times, ATTRS["init_time"]),
        valid_time=(("init_time", "lead_time"), valid, ATTRS["valid_time"]),
    )
    return skeleton.assign_attrs(FORMAT_ATTRS, status="unfinished")


def _chunks(variable: xr.DataArray) -> tuple[int, ...]:
    """One init time; if that is large, one lead time of it, and then tiles. Members always stay together."""
    sizes = {dim: max(size, 1) for dim, size in variable.sizes.items()}
    limit = _CHUNK_BYTES // variable.dtype.itemsize
    if math.prod(sizes.values()) > limit and "lead_time" in sizes:
        sizes["lead_time"] = 1
    places = [dim for dim in sizes if dim not in ("init_time", "lead_time", "member")]
    while math.prod(sizes.values()) > limit and any(sizes[dim] > 1 for dim in places):
        longest = max(places, key=sizes.__getitem__)
        sizes[longest] = math.ceil(sizes[longest] / 2)
    return tuple(sizes.values())


def open_forecast(source: ForecastSource) -> xr.Dataset:
    """Open a forecast store lazily, or check a forecast that is already in memory.

    Any Zarr store or NetCDF file with the same variables and dimensions will do, whatever wrote it. ``ghi`` (W m-2)
    and ``clearsky_index`` come on ``(init_time, lead_time, member, lat, lon)``, with every axis ascending.
    """
    forecast = open_forecast_as_stored(source)
    order = [dim for dim in (*GRID_DIMS[:2], "quantile", *GRID_DIMS[2:]) if dim in forecast.dims]
    return forecast.transpose(*order, ...)


def open_forecast_as_stored(source: ForecastSource) -> xr.Dataset:
    """:func:`open_forecast` with dimensions in the store's order, in which large selections are read much faster."""
    name = "The forecast" if isinstance(source, xr.Dataset) else str(source)
    forecast = source if isinstance(source, xr.Dataset) else _open(source)
    _check_format(forecast, name)
    forecast = _tidy_axes(forecast, name)
    if "valid_time" not in forecast.coords or forecast["valid_time"].ndim < 2:
        valid = forecast["init_time"] + forecast["lead_time"]
        forecast = forecast.assign_coords(valid_time=(valid.dims, valid.values, ATTRS["valid_time"]))
    return forecast


def _open(source: str | os.PathLike[str]) -> xr.Dataset:
    if not isinstance(source, str | os.PathLike):
        raise NowcastError(f"A forecast is a Dataset or the path of a store, not a {type(source).__name__}.")
    location = os.fspath(source) if "://" in str(source) else str(Path(source).expanduser().absolute())
    try:
        files, path = fsspec.url_to_fs(location) if "://" in location else (fsspec.filesystem("file"), location)
    except (ImportError, ValueError) as error:
        raise NowcastError(f"Cannot open {source}: {error}") from None
    if path.endswith(".partial") or (not files.exists(path) and files.exists(f"{path}.partial")):
        raise _unfinished(source)
    if not files.exists(path):
        raise NowcastError(f"{source} does not exist. Give the path of a store written by `nowcast forecast`.")
    options: dict[str, Any] = {"engine": "netcdf4"} if files.isfile(path) else {"engine": "zarr", "consolidated": False}
    try:
        return xr.open_dataset(location, decode_timedelta=True, cache=False, **options)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise NowcastError(
            f"{source} is not a forecast store, or is damaged ({type(error).__name__}). "
            "Give the path of a store written by `nowcast forecast`."
        ) from error


def _unfinished(name: object) -> NowcastError:
    return NowcastError(f"{name} is unfinished: its job is still running, or was stopped. Wait, or run it again.")


def _check_format(forecast: xr.Dataset, name: str) -> None:
    if forecast.attrs.get("format") == FORMAT_ATTRS["format"]:
        version = forecast.attrs.get("format_version")
        if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
            raise NowcastError(
                f"{name} has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
                "Upgrade solar-nowcast."
            )
        if forecast.attrs.get("status", "complete") != "complete":
            raise _unfinished(name)
    missing = [axis for axis in ("init_time", "lead_time") if axis not in forecast.coords]
    if missing or not any(variable in forecast for variable in _FORECAST_VARIABLES):
        lack = " or ".join(missing or ("ghi", "clearsky_index"))
        raise NowcastError(f"{name} is not a forecast: it has no {lack}. Give a store written by `nowcast forecast`.")


def _tidy_axes(forecast: xr.Dataset, name: str) -> xr.Dataset:
    for axis in ("member", "lead_time", "init_time"):
        if axis == "member" and "quantile" in forecast.coords:
            continue
        if axis not in forecast.dims:  # Selected or averaged away; a map of the ground must not gain it back.
            varying = [key for key in forecast.data_vars if key in _FORECAST_VARIABLES or axis != "member"]
            value = np.atleast_1d(forecast[axis].values) if axis in forecast.coords else [0]
            forecast = forecast.drop_vars([axis, "valid_time"], errors="ignore")
            forecast = forecast.assign({key: forecast[key].expand_dims({axis: value}) for key in varying})
    for axis, kind, dtype in (("init_time", "M", "datetime64[ns]"), ("lead_time", "m", "timedelta64[ns]")):
        values = forecast[axis].values
        if values.dtype.kind != kind or np.isnat(values).any():
            raise NowcastError(f"{name}: {axis} does not hold times. Write it as {dtype}, with none missing.")
        if values.dtype != dtype:
            forecast = forecast.assign_coords({axis: (axis, values.astype(dtype), forecast[axis].attrs)})
    for axis in ("init_time", "lead_time", "lat", "lon"):
        if axis in forecast.indexes:
            index = forecast.indexes[axis]
            if index.has_duplicates:
                raise NowcastError(f"{name} repeats the {axis} {index[index.duplicated()][0]}. Keep one of each.")
            if not index.is_monotonic_increasing:
                order = slice(None, None, -1) if index.is_monotonic_decreasing else index.argsort()
                forecast = forecast.isel({axis: order})
    return forecast
