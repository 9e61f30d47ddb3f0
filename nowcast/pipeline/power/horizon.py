"""The horizon of every station, from an elevation model."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nowcast.core.device import choose_device
from nowcast.core.errors import NowcastError, warn
from nowcast.core.progress import track
from nowcast.io.files.output import atomic_output
from nowcast.io.files.text import StrPath
from nowcast.io.stores.horizons import horizon_dataset, write_horizons
from nowcast.io.tables.stations import read_stations
from nowcast.io.terrain.surroundings import METRES_PER_DEGREE, pixel_size, read_terrain
from nowcast.solar.horizon.tracing import has_horayzon, trace_horizons

_TILE_PIXELS = 512  # Stations within a square of this side share one terrain, which bounds the memory.
_WIDEST_TILE = 20_000  # Metres. Beyond, the stations' verticals no longer meet in one point.
_SURVEY_AZIMUTHS = 72
_NAMES_SHOWN = 5


def horizon(
    stations: StrPath | pd.DataFrame,
    dem: StrPath,
    out: StrPath | None = None,
    *,
    columns: str | Mapping[str, str] | None = None,
    azimuths: int = 360,
    height: float = 2,
    distance_km: float = 50,
    backend: str = "auto",
    device: str = "auto",
    overwrite: bool = False,
) -> xr.Dataset:
    """Compute each station's terrain horizon, over a curved Earth and without refraction.

    Args:
        stations: A table of stations, or its path.
        dem: A GeoTIFF or NetCDF elevation model, geographic or projected.
        out: A NetCDF file to save the result in, for :func:`nowcast.power.fit`.
        columns: The stations' columns, where the header does not tell: ``station=ss_id,latitude=y``.
        azimuths: How many directions, from 4 to 3600. They run clockwise from true north.
        height: Of the eye above the model's ground, from 0.5 to 500 metres.
        distance_km: How far it sees, from 1 to 500 km.
        backend: ``horayzon`` (Steger et al. 2022), ``torch``, or ``auto``, which takes HORAYZON where it is installed,
            unless ``device`` names a GPU.
        device: Where ``torch`` runs: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        overwrite: Replace ``out`` if it exists.

    Returns:
        ``horizon_elevation(station, azimuth)`` in degrees, and ``sky_view_factor(station)``, from 0 to 1.

    Example:
        ```python
        horizons = nowcast.horizon("stations.csv", "dem.tif", "horizons.nc")
        horizons["horizon_elevation"].sel(azimuth=180)
        ```
    """
    _check_ranges(azimuths, height, distance_km)
    backend, find_skyline = _choose_backend(backend, device)
    find_skyline = partial(find_skyline, azimuths=int(azimuths), height=height)
    table = read_stations(stations, columns)
    output = nullcontext() if out is None else atomic_output(out, overwrite=overwrite, inputs=[stations, dem])
    with output as partial_file:
        angles = _horizons(table, dem, distance_km * 1000, find_skyline)
        settings = {"dem": Path(dem).name, "backend": backend, "height": height, "distance_km": distance_km}
        horizons = horizon_dataset(table.index, angles, table["latitude"], table["longitude"], **settings)
        if partial_file:
            write_horizons(horizons, partial_file)
    return horizons


def _check_ranges(azimuths: int, height: float, distance_km: float) -> None:
    # HORAYZON's own limits hold for both back ends, so that a command works on every platform.
    if azimuths not in range(4, 3601):
        raise NowcastError(f"--azimuths is {azimuths}. Give a whole number from 4 to 3600.")
    if not 0.5 <= height <= 500:
        raise NowcastError(f"--height is {height:g}. Give metres above the ground, from 0.5 to 500.")
    if not 1 <= distance_km <= 500:
        raise NowcastError(f"--distance-km is {distance_km:g}. Give kilometres, from 1 to 500.")


def _choose_backend(backend: str, device: str) -> tuple[str, Callable[..., np.ndarray]]:
    on_cpu = device in ("auto", "cpu")
    if backend == "torch" or (backend == "auto" and not (on_cpu and has_horayzon())):
        return "torch", partial(_march, device=choose_device(device))
    if backend not in ("auto", "horayzon"):
        raise NowcastError(f"Unknown back end {backend!r}. Use --backend auto, horayzon or torch.")
    if not on_cpu:
        raise NowcastError(f"HORAYZON runs on the CPU, not on {device!r}. Drop --device, or use --backend torch.")
    if not has_horayzon():
        raise NowcastError("HORAYZON is not installed. Install horayzon-extpar (Linux x86_64), or use --backend torch.")
    return "horayzon", trace_horizons


def _march(*arguments: Any, **options: Any) -> np.ndarray:
    import torch

    from nowcast.solar.horizon.marching import march_horizons

    try:
        return march_horizons(*arguments, **options)
    except torch.OutOfMemoryError:
        raise NowcastError(
            f"The terrain does not fit in the memory of {options['device']}. Give a shorter --distance-km, or use "
            "--device cpu."
        ) from None


def _horizons(
    table: pd.DataFrame, dem: StrPath, distance: float, find_skyline: Callable[..., np.ndarray]
) -> np.ndarray:
    latitude, longitude = table["latitude"].to_numpy(), table["longitude"].to_numpy()
    pixel = pixel_size(dem, latitude, longitude)
    if pixel is None:
        raise _no_ground(dem, table)
    tiles = _tiles(latitude, longitude, min(_TILE_PIXELS * pixel, _WIDEST_TILE))

    grounded = np.zeros(len(table), dtype=bool)
    for tile in tiles:  # A quick pass, so that a misplaced station is named before the long work.
        if ground := read_terrain(dem, latitude[tile], longitude[tile], distance=0, pixel=pixel):
            grounded[tile] = ground.covers(*ground.locate(latitude[tile], longitude[tile]))
    if not grounded.all():
        raise _no_ground(dem, table[~grounded])

    angles, surrounded = [], np.zeros(len(table), dtype=bool)
    for tile in track(tiles, "Horizons, by tile", len(tiles)):
        terrain = read_terrain(dem, latitude[tile], longitude[tile], distance=distance, pixel=pixel)
        assert terrain is not None
        angles.append(find_skyline(terrain, latitude[tile], longitude[tile], distance=distance))
        for station in tile:
            paths = terrain.paths(latitude[station], longitude[station], _SURVEY_AZIMUTHS, distance)
            surrounded[station] = terrain.covers(*paths).all()
    if not surrounded.all():
        warn(
            f"{dem} ends or has voids within {distance / 1000:g} km of {_listed(table[~surrounded])}. Terrain that it "
            "lacks casts no shade, so those horizons may be too low. Give a wider model, or a shorter --distance-km."
        )
    return np.concatenate(angles)[np.argsort(np.concatenate(tiles))]


def _tiles(latitude: np.ndarray, longitude: np.ndarray, side: float) -> list[np.ndarray]:
    """The positions of the stations in each square of ``side`` metres."""
    degrees = side / METRES_PER_DEGREE
    row = np.floor(latitude / degrees)
    column = np.floor(longitude * np.cos(np.radians(row * degrees)) / degrees)
    return list(pd.DataFrame({"row": row, "column": column}).groupby(["row", "column"]).indices.values())


def _no_ground(dem: StrPath, stations: pd.DataFrame) -> NowcastError:
    first = stations.iloc[0]
    return NowcastError(
        f"{dem} has no height at {_listed(stations)}: latitude {first['latitude']:g}, longitude {first['longitude']:g} "
        "is outside it or in a void. Check the coordinates, give a model that covers them, or leave such stations out."
    )


def _listed(stations: pd.DataFrame) -> str:
    names = ", ".join(map(repr, stations.index[:_NAMES_SHOWN])) + ", ..." * (len(stations) > _NAMES_SHOWN)
    return f"station {names}" if len(stations) == 1 else f"{len(stations)} stations ({names})"
