"""Elevation models, GeoTIFF or NetCDF, geographic or projected."""

import math
import os
import re
import warnings
from dataclasses import dataclass

import numpy as np
import rasterio
from rasterio import Affine
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.warp import Resampling, reproject, transform_bounds
from rasterio.windows import Window

from nowcast.core.errors import NowcastError, warn
from nowcast.core.grid import Grid
from nowcast.io.fields.axes import find_layout
from nowcast.io.fields.containers import NETCDF_MAGIC, Contents, NetcdfFile
from nowcast.io.fields.parts import select
from nowcast.io.fields.quantities import unpack
from nowcast.io.files.remote import local_copy
from nowcast.solar.tables import filled_from_table

Box = tuple[float, float, float, float]

_LON_LAT = CRS.from_epsg(4326)
_HEIGHT_NAMES = ("elevation", "altitude", "height", "dem", "orography", "orog", "topo", "hsurf", "z", "band1")
_HEIGHT_STANDARD_NAMES = ("surface_altitude", "height_above_mean_sea_level", "altitude")
_METRES = dict.fromkeys(("", "m", "meter", "meters", "metre", "metres", "gpm"), 1.0)
_METRES |= dict.fromkeys(("ft", "foot", "feet", "us survey foot"), 0.3048) | {"km": 1000.0, "m2 s-2": 1 / 9.80665}
_ABOVE_THE_SEA = re.compile(r"[ _]?(a\.?m?\.?s\.?l\.?|msl|above.*)$")
_LOWEST, _HIGHEST = -450, 9000  # Anything beyond is sea floor, or a fill value that the file does not declare.
_SAMPLES_PER_CELL = 16
_MOST_SAMPLES = 4096


@dataclass(frozen=True, eq=False)
class Raster:
    """Float32 metres, NaN where unknown. ``transform`` takes (column, row) of pixel corners to ``crs``."""

    heights: np.ndarray
    transform: Affine
    crs: CRS


def read_dem(path: str | os.PathLike[str], box: Box, *, max_side: int | None = None) -> Raster | None:
    """The part of an elevation model that covers ``box`` (west, south, east, north in degrees), or None if none does.

    Only that window is read. It is reduced to at most ``max_side`` pixels a side, if that is given.
    """
    local, name = local_copy(path), os.fspath(path)
    if not local.is_file():
        raise NowcastError(f"The elevation model {name} is not a file. Give --dem a GeoTIFF or NetCDF file.")
    with local.open("rb") as file:
        if not file.read(4).startswith(NETCDF_MAGIC):
            return _read_with_gdal(str(local), name, box, max_side)
    with NetcdfFile(str(local)).open() as contents:
        key = _height_variable(contents, name)
        mapping = contents.variables.get(contents.variables[key].text("grid_mapping"))
        if mapping is None or mapping.text("grid_mapping_name") == "latitude_longitude":
            return _read_geographic(contents, key, name, box, max_side)
    return _read_with_gdal(f'NETCDF:"{local}":{key}', name, box, max_side)


def mean_heights(path: str | os.PathLike[str], grid: Grid) -> np.ndarray:
    """The mean height of each pixel in metres, from pvlib's table where the model has none."""
    heights = np.full(grid.shape, np.nan, dtype=np.float32)
    known = [step for step in grid.spacing if np.isfinite(step)] or [0.05]  # A single row or column has no spacing.
    lat_step, lon_step = known[0], known[-1]
    hemispheres = np.floor(grid.lon / 180)
    for hemisphere in np.unique(hemispheres):  # A global model has its seam at 0 or at 180 degrees.
        columns = hemispheres == hemisphere
        lon = grid.lon[columns]
        west, south = lon[0] - lon_step / 2, grid.lat[0] - lat_step / 2
        box = west, south, lon[-1] + lon_step / 2, grid.lat[-1] + lat_step / 2
        raster = read_dem(path, box, max_side=min(_SAMPLES_PER_CELL * max(grid.shape), _MOST_SAMPLES))
        if raster is not None:
            cells = Affine(lon_step, 0, west, 0, -lat_step, box[3])
            heights[:, columns] = _averaged(raster, cells, (len(grid.lat), len(lon)))[::-1]
    if np.isnan(heights).all():
        warn(f"{path} has no height inside the grid ({grid}), so pvlib's altitude table is used. Check --dem.")
    return filled_from_table(heights, grid)


def _averaged(raster: Raster, cells: Affine, shape: tuple[int, int]) -> np.ndarray:
    # GDAL drops a cell whose corners lie outside its source, and smears the source's edge, unless there is a margin.
    margin = max(2, *(math.ceil(2 * have / want) for have, want in zip(raster.heights.shape, shape, strict=True)))
    margin = min(margin, 256)
    means = np.full(shape, np.nan, dtype=np.float32)
    reproject(
        np.pad(raster.heights, margin, constant_values=np.nan),
        means,
        src_transform=raster.transform * Affine.translation(-margin, -margin),
        src_crs=raster.crs,
        src_nodata=np.nan,
        dst_transform=cells,
        dst_crs=_LON_LAT,
        dst_nodata=np.nan,
        resampling=Resampling.average,
    )
    return means


def _height_variable(contents: Contents, name: str) -> str:
    maps = {key: v for key, v in contents.variables.items() if sum(size > 1 for size in v.shape) == 2}
    by_cf = [key for key, v in maps.items() if v.text("standard_name") in _HEIGHT_STANDARD_NAMES]
    found = by_cf or [key for key in maps if key.lower() in _HEIGHT_NAMES] or list(maps)
    if len(found) != 1:
        raise NowcastError(f"{name}: cannot tell which variable holds the heights. Call it 'elevation'.")
    return found[0]


def _read_geographic(contents: Contents, key: str, name: str, box: Box, max_side: int | None) -> Raster | None:
    variable, layout = contents.variables[key], find_layout(contents, key, name)
    grid, (lat_step, lon_step) = layout.grid, layout.grid.spacing
    transform = Affine(lon_step, 0, grid.lon[0] - lon_step / 2, 0, -lat_step, grid.lat[-1] + lat_step / 2)
    transform = _facing(transform, grid.shape[1], box)
    if (window := _window(transform, grid.shape, box)) is None:
        return None
    step = math.ceil(max(window.height, window.width) / max_side) if max_side else 1
    rows, columns = (slice(start + min(step, stop - start) // 2, stop, step) for start, stop in window.toranges())
    raw = select(variable, {layout.lat_dim: layout.rows[::-1][rows], layout.lon_dim: layout.columns[columns]})
    corner = Affine.translation(columns.start + (1 - step) / 2, rows.start + (1 - step) / 2)
    heights = _in_metres(unpack(raw, variable.attrs), variable.text("units"), name)
    return Raster(heights, transform * corner * Affine.scale(step), _LON_LAT)


def _read_with_gdal(address: str, name: str, box: Box, max_side: int | None) -> Raster | None:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.open(address) as dem:
            if not dem.crs:
                raise NowcastError(f"{name} has no coordinate system. Give it one, as with gdal_translate -a_srs.")
            if dem.crs.is_geographic:
                transform, bounds = _facing(dem.transform, dem.width, box), box
            else:
                transform, bounds = dem.transform, transform_bounds(_LON_LAT, dem.crs, *box)
            if (window := _window(transform, dem.shape, bounds)) is None:
                return None
            height, width = (min(side, max_side or side) for side in (window.height, window.width))
            raw = dem.read(
                1,
                window=window,
                out_shape=(height, width),
                out_dtype="float32",
                masked=True,
                # Averaging would blend an undeclared fill value into its neighbours.
                resampling=Resampling.nearest if dem.nodata is None else Resampling.average,
            )
            heights = _in_metres(raw.filled(np.nan) * dem.scales[0] + dem.offsets[0], dem.units[0] or "", name)
            transform *= Affine.translation(window.col_off, window.row_off)
            return Raster(heights, transform * Affine.scale(window.width / width, window.height / height), dem.crs)
    except RasterioError as error:
        raise NowcastError(
            f"{name} cannot be read; it is truncated, damaged, or not a GeoTIFF or NetCDF elevation model ({error}). "
            "Download it again, or give --dem another file."
        ) from error


def _facing(transform: Affine, width: int, box: Box) -> Affine:
    """The transform, moved by whole turns into the longitude convention of the box."""
    turns = round(((box[0] + box[2]) / 2 - (transform * (width / 2, 0))[0]) / 360)
    return Affine.translation(360 * turns, 0) * transform


def _window(transform: Affine, shape: tuple[int, int], bounds: Box) -> Window | None:
    corners = np.array([~transform * (x, y) for x in bounds[::2] for y in bounds[1::2]])
    if not np.isfinite(corners).all():
        return None
    left, top = np.maximum(np.floor(corners.min(axis=0)), 0).astype(int).tolist()
    right, bottom = np.minimum(np.ceil(corners.max(axis=0)), shape[::-1]).astype(int).tolist()
    return Window(left, top, right - left, bottom - top) if left < right and top < bottom else None


def _in_metres(heights: np.ndarray, units: str, name: str) -> np.ndarray:
    factor = _METRES.get(_ABOVE_THE_SEA.sub("", units.lower()).replace("*", "").replace("^", ""))
    if factor is None:
        raise NowcastError(f"{name} is in {units!r}, which is not a height. Give --dem an elevation model in metres.")
    heights = heights * np.float32(factor)
    return np.where((heights >= _LOWEST) & (heights <= _HIGHEST), heights, np.nan).astype(np.float32)
