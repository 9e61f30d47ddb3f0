"""Tiles of one degree, joined into one GeoTIFF."""

import io
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine
from rasterio.errors import RasterioError
from rasterio.windows import Window

from nowcast.core.errors import NowcastError
from nowcast.io.terrain.dem import Box

Corner = tuple[int, int]  # South and west. Longitudes go on past 180 in a box across the date line.

_BOX_TAG = "NOWCAST_FETCHED_BOX"


def check_tile(body: bytes, corner: Corner) -> None:
    """Raise ``ValueError``, with what was found, unless these bytes are a whole GeoTIFF of that degree."""
    try:
        with rasterio.open(io.BytesIO(body), driver="GTiff") as tile:
            tile.read(1)
            left, bottom, right, top = tile.bounds
            off = np.array([left, bottom, right, top]) - [corner[1], corner[0], corner[1] + 1, corner[0] + 1]
            if tile.crs != "EPSG:4326" or (abs((off + 180) % 360 - 180) > np.tile(tile.res, 2)).any():
                raise ValueError(f"one of {left:g} {bottom:g} {right:g} {top:g} in {tile.crs}")
    except RasterioError as error:
        raise ValueError(f"{len(body)} unreadable bytes, from {body[:30]!r}") from error


def join_tiles(tiles: Mapping[Corner, Path], box: Box, out: Path, credit: str) -> None:
    """Write ``box`` on the pixels of the finest tile, one tile at a time. Where there is no tile, the height is 0."""
    finest = min((_transform(path, corner) for corner, path in tiles.items()), key=lambda transform: transform.a)
    (left, top), (right, bottom) = np.floor(~finest * (box[0], box[3])), np.ceil(~finest * (box[2], box[1]))
    transform, width, height = finest * Affine.translation(left, top), int(right - left), int(bottom - top)
    lon = transform.c + transform.a * (np.arange(width) + 0.5)
    layout = {"width": width, "height": height, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    packing = {"tiled": True, "compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
    with rasterio.open(out, "w", driver="GTiff", transform=transform, **layout, **packing) as joined:
        joined.units = ("m",)
        joined.update_tags(**{_BOX_TAG: " ".join(map(str, box)), "TIFFTAG_COPYRIGHT": credit})
        for (south, west), path in sorted(tiles.items()):
            own = _transform(path, (south, west))
            if not math.isclose(own.e, finest.e, rel_tol=1e-6):
                raise NowcastError(
                    f"Expected tiles of {-1 / finest.e:.0f} rows, but {path.name} has {-1 / own.e:.0f}. Check --url."
                )
            first = round((own.f - transform.f) / transform.e)
            heights = _with_next_column(path, tiles.get((south, west + 1)))[max(-first, 0) : max(height - first, 0)]
            columns = np.flatnonzero(np.floor(lon + 1e-7) == west)
            if columns.size and heights.size:
                centres = own.c + own.a * (np.arange(heights.shape[1]) + 0.5)
                # Towards the poles tiles have fewer columns.
                values = np.array([np.interp(lon[columns], centres, row) for row in heights], dtype=np.float32)
                joined.write(values, 1, window=Window(columns[0], max(first, 0), *values.shape[::-1]))


def joined_box(path: Path) -> Box | None:
    """The box of a file that :func:`join_tiles` wrote, or None for any other."""
    try:
        with rasterio.open(path, driver="GTiff") as joined:
            west, south, east, north = map(float, joined.tags()[_BOX_TAG].split())
    except (RasterioError, KeyError):
        return None
    return west, south, east, north


def _transform(path: Path, corner: Corner) -> Affine:
    with rasterio.open(path) as tile:
        return Affine.translation(360 * round((corner[1] - tile.transform.c) / 360), 0) * tile.transform


def _with_next_column(path: Path, eastern: Path | None) -> np.ndarray:
    """A tile leaves its east edge to its neighbour. Voids are NaN."""
    with rasterio.open(path) as tile:
        heights = tile.read(1, out_dtype="float32", masked=True).filled(np.nan)
    if eastern is None:
        return heights
    with rasterio.open(eastern) as tile:
        edge = tile.read(1, window=Window(0, 0, 1, tile.height), out_dtype="float32", masked=True).filled(np.nan)
    return np.c_[heights, edge] if len(edge) == len(heights) else heights
