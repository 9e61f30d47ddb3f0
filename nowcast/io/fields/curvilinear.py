"""Grids that are known only by the latitude and longitude of each pixel."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from nowcast.io.fields.containers import Variable
from nowcast.io.fields.quantities import unpack

_SEEDS_A_SIDE = 512
_STEPS = 4
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Curvilinear:
    lat_dim: str
    lon_dim: str
    digest: str
    lat: np.ndarray = field(compare=False)
    lon: np.ndarray = field(compare=False)

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.lat.shape[0])

    @property
    def columns(self) -> np.ndarray:
        return np.arange(self.lat.shape[1])

    def place(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude on ``(row, column)``. NaN is space."""
        return self.lat[np.ix_(rows, columns)].astype(float), self.lon[np.ix_(rows, columns)].astype(float)

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional row and column of points, or NaN: by Newton's method, from the nearest of a sample of pixels."""
        tree, seeds = self._seeds
        points, last = _vectors(lat, lon), np.array(self.lat.shape)[:, None] - 1
        found = seeds[:, tree.query(points.T)[1]]
        for _ in range(_STEPS):
            pixel = np.rint(np.nan_to_num(found)).clip(0, last).astype(int)
            here = self._at(pixel)
            down, across = (self._slope(pixel, here, step, last) for step in np.eye(2, dtype=int)[:, :, None])
            normal, offset = np.cross(down, across, axis=0), points - here
            duals = np.cross(across, normal, axis=0), np.cross(normal, down, axis=0)
            with np.errstate(invalid="ignore", divide="ignore"):
                found = pixel + np.array([(offset * dual).sum(0) for dual in duals]) / (normal**2).sum(0)
            if not (np.rint(found).clip(0, last) != pixel)[np.isfinite(found)].any():
                break
        # The far side of the earth projects onto a pixel's plane too.
        found[:, ~((np.abs(found - pixel) <= 1).all(0) & ((points * here).sum(0) > 0))] = np.nan
        return found[0], found[1]

    def _at(self, pixel: np.ndarray) -> np.ndarray:
        return _vectors(self.lat[*pixel], self.lon[*pixel])

    def _slope(self, pixel: np.ndarray, here: np.ndarray, step: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Towards the next pixel, or from the one before at an edge or beside space."""
        slope = self._at(np.minimum(pixel + step, last)) - here
        edge = ~(np.abs(slope).sum(0) > 0)
        slope[:, edge] = here[:, edge] - self._at(np.maximum(pixel[:, edge] - step, 0))
        return np.asarray(slope)

    @cached_property
    def _seeds(self) -> tuple[Any, np.ndarray]:
        from scipy.spatial import KDTree

        stride = -(-max(self.lat.shape) // _SEEDS_A_SIDE)
        seeds = stride * np.array(np.nonzero(np.isfinite(self.lat[::stride, ::stride])))
        return KDTree(self._at(seeds).T), seeds


def read_curvilinear(lat: Variable, lon: Variable) -> Curvilinear:
    arrays = [np.empty(variable.shape, dtype=np.float32) for variable in (lat, lon)]
    for array, variable in zip(arrays, (lat, lon), strict=True):
        for start in range(0, len(array), _ROWS_AT_ONCE):
            band = np.s_[start : start + _ROWS_AT_ONCE, :]
            array[band] = unpack(variable.read(band), variable.attrs)
    north, east = arrays[0], arrays[1] if lon.dims == lat.dims else arrays[1].T.copy()
    space = ~((north >= -90) & (north <= 90) & (east >= -360) & (east <= 360))
    north[space] = east[space] = np.nan
    digest = hashlib.sha256(north.data)
    digest.update(east.data)
    return _first_of_equals(Curvilinear(lat.dims[0], lat.dims[1], digest.hexdigest(), north, east))


@lru_cache(maxsize=2)  # The files of an archive share one copy of their coordinates.
def _first_of_equals(grid: Curvilinear) -> Curvilinear:
    return grid


def _vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """On the unit sphere, which has no date line and no pole."""
    lat, lon = np.radians(lat, dtype=float), np.radians(lon, dtype=float)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
