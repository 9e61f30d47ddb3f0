"""Horizons as a NetCDF file."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from nowcast.core.errors import NowcastError, check_version
from nowcast.core.names import ATTRS
from nowcast.io.files.remote import local_copy
from nowcast.io.files.text import StrPath
from nowcast.solar.shading import sky_view_factor

FORMAT_VERSION = 1

_VERSION_KEY = "horizon_format_version"
_FIX = "Make the file with `nowcast horizon`, or give it horizon_elevation(station, azimuth) in degrees."
_WIDEST_GAP = 90  # Degrees between azimuths; more means that part of the circle is missing.


def horizon_dataset(
    stations: Any, elevation: ArrayLike, latitude: ArrayLike, longitude: ArrayLike, **attrs: Any
) -> xr.Dataset:
    """Horizons ``(station, N)`` in degrees, at evenly spaced azimuths from north, in the stored form."""
    angles = np.ascontiguousarray(elevation, dtype=np.float32)
    azimuth = np.arange(angles.shape[1]) * 360 / angles.shape[1]
    return xr.Dataset(
        {
            "horizon_elevation": (
                ("station", "azimuth"),
                angles,
                {"long_name": "elevation angle of the horizon", "units": "degree"},
            ),
            "sky_view_factor": (
                "station",
                sky_view_factor(angles),
                {"long_name": "sky-view factor of a level surface", "units": "1"},
            ),
        },
        coords={
            "station": np.array(list(stations), dtype=object),
            "azimuth": ("azimuth", azimuth, {"long_name": "azimuth, clockwise from north", "units": "degree"}),
            "latitude": ("station", np.asarray(latitude, dtype=float), ATTRS["lat"]),
            "longitude": ("station", np.asarray(longitude, dtype=float), ATTRS["lon"]),
        },
        attrs=attrs | {_VERSION_KEY: FORMAT_VERSION},
    )


def write_horizons(horizons: xr.Dataset, path: StrPath) -> None:
    horizons.to_netcdf(path, engine="h5netcdf")


def read_horizons(source: StrPath | xr.Dataset) -> xr.Dataset:
    """Read and check horizons: ``horizon_elevation(station, azimuth)`` in degrees and ``sky_view_factor(station)``.

    Ids are text, and azimuths run evenly from 0 (north), clockwise; others are interpolated to such. ``latitude`` and
    ``longitude`` are NaN where the source has none.
    """
    stored, name = (source, "The horizons") if isinstance(source, xr.Dataset) else (_load(source), str(source))
    check_version(name, stored.attrs.get(_VERSION_KEY, FORMAT_VERSION), FORMAT_VERSION)
    if "horizon_elevation" not in stored or set(stored["horizon_elevation"].dims) != {"station", "azimuth"}:
        raise NowcastError(f"{name} has no horizon_elevation(station, azimuth). {_FIX}")
    ids = _station_ids(stored, name)
    angles = _degrees(stored["horizon_elevation"].transpose("station", "azimuth"), name)
    if (wrong := ~(abs(angles) <= 90).all(axis=1)).any():
        raise NowcastError(
            f"{name}: the horizon of station {ids[wrong][0]!r} has angles that are missing or beyond 90 degrees. "
            "Give elevation angles above the horizontal, with 0 for an open view."
        )
    count = angles.shape[1]
    azimuth = _degrees(stored["azimuth"], name) if "azimuth" in stored.coords else np.arange(count) * 360 / count
    latitude, longitude = (
        stored[key].to_numpy() if key in stored and stored[key].dims == ("station",) else np.full(len(ids), np.nan)
        for key in ("latitude", "longitude")
    )
    horizons = horizon_dataset(ids, _evenly_spaced(angles, azimuth, name), latitude, longitude, **stored.attrs)
    if "source" in stored.encoding:
        horizons.encoding["source"] = stored.encoding["source"]
    return horizons


def _load(path: StrPath) -> xr.Dataset:
    file = local_copy(path)
    if not file.is_file():
        raise NowcastError(f"The horizon file {path} is not a file. {_FIX}")
    try:
        return xr.load_dataset(file, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise NowcastError(f"{path} cannot be read; it is damaged or not NetCDF. {_FIX}") from error


def _station_ids(stored: xr.Dataset, name: str) -> pd.Index:
    if "station" not in stored.coords:
        raise NowcastError(f"{name} does not name its stations. Give it a station coordinate with their ids.")
    ids = pd.Index([_as_text(value) for value in stored["station"].to_numpy().tolist()], dtype=object)
    if ids.has_duplicates:
        raise NowcastError(f"{name} has station {ids[ids.duplicated()][0]!r} twice. Keep one of them.")
    return ids


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _degrees(variable: xr.DataArray, name: str) -> np.ndarray:
    units = str(variable.attrs.get("units", "")).strip().lower()
    if variable.dtype.kind not in "fiu" or (units and not units.startswith(("deg", "rad", "°"))):
        raise NowcastError(f"{name}: {variable.name} does not hold angles in degrees or radians. {_FIX}")
    values = variable.to_numpy().astype(float)
    return np.degrees(values) if units.startswith("rad") else values


def _evenly_spaced(angles: np.ndarray, azimuth: np.ndarray, name: str) -> np.ndarray:
    azimuth, columns = np.unique(np.round(azimuth, 4) % 360, return_index=True)
    if not len(azimuth) or not np.diff(azimuth, append=azimuth[0] + 360).max() <= _WIDEST_GAP:
        raise NowcastError(
            f"{name}: the azimuths do not go round the circle. Give degrees clockwise from north, from 0 to 360 and "
            f"at most {_WIDEST_GAP} apart."
        )
    if np.allclose(azimuth, np.arange(len(azimuth)) * 360 / len(azimuth), atol=1e-3):
        return angles[:, columns]
    even = np.linspace(0, 360, max(len(azimuth), 360), endpoint=False)
    return np.array([np.interp(even, azimuth, row[columns], period=360) for row in angles]).reshape(-1, len(even))
