"""The terrain around neighbouring stations, in a size that does not depend on the elevation model's.

Near the stations every pixel is a node. Further out the nodes thin in step with the distance, as they look no coarser
from there, and their heights come from ever wider and coarser windows of the file.
"""

import numpy as np
from pyproj import Transformer
from scipy.ndimage import map_coordinates

from nowcast.io.files.text import StrPath
from nowcast.io.terrain.dem import Box, Raster, read_dem
from nowcast.solar.horizon.terrain import WGS84, Terrain

METRES_PER_DEGREE = 110_500  # Of latitude, at its shortest.

_NODES_PER_DISTANCE = 128  # Nodes lie this many times closer to each other than to the stations.
_WINDOW_GROWTH = 4
_LONGEST_SIDE = 2048  # Pixels of each window but the nearest.


def pixel_size(dem: StrPath, latitude: np.ndarray, longitude: np.ndarray) -> float | None:
    """The side in metres of a square as large as a pixel, or None if the model reaches none of the places."""
    for north, east in zip(latitude, longitude, strict=True):
        if raster := read_dem(dem, box_around(north, east, 1)):
            x, y = raster.transform * (np.array([0, 1, 1, 0]), np.array([0, 0, 1, 1]))
            area, _ = WGS84.polygon_area_perimeter(*_to_map(raster).transform(x, y, direction="INVERSE"))
            return float(np.sqrt(abs(area)))
    return None


def read_terrain(
    dem: StrPath, latitude: np.ndarray, longitude: np.ndarray, *, distance: float, pixel: float
) -> Terrain | None:
    """The terrain out to ``distance`` from the places, or None if the model has none; lengths are in metres."""
    furthest = distance + 3 * pixel
    margin = min(2 * _NODES_PER_DISTANCE * pixel, furthest)
    nearest = read_dem(dem, box_around(latitude, longitude, margin))
    if nearest is None:
        return None
    windows = [nearest]
    while margin < furthest:
        margin = min(margin * _WINDOW_GROWTH, furthest)
        windows.append(read_dem(dem, box_around(latitude, longitude, margin), max_side=_LONGEST_SIDE) or nearest)

    # Positions count in the nearest window's pixels. The outline of all windows comes first, to place the stations.
    corners = [~nearest.transform * w.transform * xy for w in windows for xy in ((0, 0), w.heights.shape[::-1])]
    column_ends, row_ends = np.sort(corners, axis=0)[[0, -1]].T
    outline = Terrain(np.zeros((2, 2)), row_ends, column_ends, nearest.transform, _to_map(nearest))
    row, column = outline.locate(latitude, longitude)
    rows, columns = _nodes(row, row_ends), _nodes(column, column_ends)
    return Terrain(_heights(windows, rows, columns), rows, columns, outline.transform, outline.to_map)


def box_around(latitude: np.ndarray, longitude: np.ndarray, margin: float) -> Box:
    degrees = margin / METRES_PER_DEGREE
    south, north = max(latitude.min() - degrees, -90), min(latitude.max() + degrees, 90)
    sideways = min(degrees / np.cos(np.radians(max(-south, north))), 180)
    return longitude.min() - sideways, south, longitude.max() + sideways, north


def _to_map(raster: Raster) -> Transformer:
    return Transformer.from_crs(4326, raster.crs.to_wkt(), always_xy=True)


def _nodes(stations: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Centres of pixels along one axis, all of them among the stations and fewer beyond, between the two ends."""
    first, last = np.floor(np.clip([stations.min(), stations.max()], *ends))
    away = [1]
    while away[-1] < ends[1] - ends[0]:
        away.append(away[-1] + max(1, round(away[-1] / _NODES_PER_DISTANCE)))
    centres = np.concatenate([first - away[::-1], np.arange(first, last + 1), last + away]) + 0.5
    return np.concatenate([ends[:1], centres[(centres > ends[0] + 0.25) & (centres < ends[1] - 0.25)], ends[1:]])


def _heights(windows: list[Raster], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each node's height from the finest window that holds it."""
    heights = np.full((len(rows), len(columns)), np.nan, dtype=np.float32)
    for window in reversed(windows):
        shift = ~window.transform * windows[0].transform
        row, column = rows * shift.e + shift.f, columns * shift.a + shift.c
        held = [
            (abs(position - size / 2) < size / 2 + 1e-3) | (window is windows[-1])
            for position, size in zip((row, column), window.heights.shape, strict=True)
        ]
        points = np.meshgrid(row[held[0]] - 0.5, column[held[1]] - 0.5, indexing="ij")
        order = 0 if window is windows[0] else 1  # The nearest window's pixels are the nodes themselves.
        heights[np.ix_(*held)] = map_coordinates(window.heights, points, order=order, mode="nearest")
    return heights
