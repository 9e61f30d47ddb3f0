"""Area-weighted means from one regular grid onto another."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid

MIN_OBSERVED = 0.5
# Of a pixel: coordinates stored as float32 miss their place by about this much.
_SLACK = 1e-2


class Regridder:
    """Averages ``(..., lat, lon)`` arrays over the pixels of another grid, by area on the sphere.

    Missing values are left out, and a pixel of which under half is observed is NaN.
    """

    def __init__(self, source: Grid, target: Grid) -> None:
        self.source, self.target = source, target
        self._same = source.matches(target)
        (source_lat, source_lon), (target_lat, target_lon) = _edges(source, target), _edges(target, target)
        self._rows = _shares(source_lat, target_lat, latitude=True)
        self._columns = _shares(source_lon, target_lon, latitude=False)

    def __call__(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        if values.shape[-2:] != self.source.shape:
            raise ValueError(f"An array of shape {values.shape} does not lie on {self.source}")
        dtype = np.result_type(values.dtype, np.float32)
        if self._same:
            return values.astype(dtype, copy=False)
        means = np.full((*values.shape[:-2], *self.target.shape), np.nan, dtype)
        for index in np.ndindex(values.shape[:-2]):
            known = np.isfinite(values[index])
            observed, total = self._integrate(known.astype(dtype)), self._integrate(np.where(known, values[index], 0))
            np.divide(total, observed, out=means[index], where=observed >= MIN_OBSERVED - 1e-3)
        return means

    def _integrate(self, field: np.ndarray) -> np.ndarray:
        return np.asarray(self._columns @ (self._rows @ field).T).T


def common_grid(grids: Sequence[Grid], spacing: float | tuple[float, float] | None = None) -> Grid:
    """The pixels that lie inside all the grids, at the coarsest spacing among them or at ``spacing`` degrees.

    Each axis keeps the pixel edges of the grid that is coarsest along it, so that grid is not blurred.
    """
    wanted = (None, None) if spacing is None else tuple(np.broadcast_to(spacing, 2))
    if not all(step is None or 0 < step < np.inf for step in wanted):
        raise NowcastError(f"The spacing of a grid is a positive number of degrees, not {spacing}.")
    edges = [_edges(grid, grids[0]) for grid in grids]
    lat, lon = (_common_axis([pair[axis] for pair in edges], wanted[axis]) for axis in (0, 1))
    if not (len(lat) and len(lon)):
        size = "" if spacing is None else f" of {spacing} degrees"
        listed = "; ".join(map(str, grids))
        raise NowcastError(f"The grids have no pixel{size} in common ({listed}). Give data of the same region.")
    turns = 360 * np.floor((lon[0] + 180) / 360)
    return next((grid for grid in grids if grid.matches(Grid(lat, lon - turns))), Grid(lat, lon - turns))


def _common_axis(axes: list[np.ndarray], step: float | None) -> np.ndarray:
    steps = np.array([(edges[-1] - edges[0]) / (len(edges) - 1) for edges in axes])
    coarsest = int(np.argmax(steps >= steps.max() * (1 - 1e-4)))
    step, origin = step or steps[coarsest], axes[coarsest][0]
    first = np.ceil((max(edges[0] for edges in axes) - origin) / step - _SLACK)
    last = np.floor((min(edges[-1] for edges in axes) - origin) / step + _SLACK)
    return np.asarray(origin + step * (np.arange(first, last) + 0.5))


def _edges(grid: Grid, near: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Pixel edges in degrees, with the longitudes in the turn of the globe that ``near`` lies in."""
    steps = np.array(grid.spacing)
    # An axis of one pixel does not tell its size: take the pixel for a square.
    steps[np.isnan(steps)] = np.nanmax([*steps, 1e-3])
    lon = grid.lon + 360 * np.round((near.lon.mean() - grid.lon.mean()) / 360)
    rows, columns = (
        axis[0] + step * (np.arange(len(axis) + 1) - 0.5) for axis, step in zip((grid.lat, lon), steps, strict=True)
    )
    return rows, columns


def _shares(source: np.ndarray, target: np.ndarray, *, latitude: bool) -> sparse.csr_array:
    """The share of each target interval (row) that each source interval (column) covers."""
    if latitude:
        source, target = (np.sin(np.radians(edges.clip(-90, 90))) for edges in (source, target))
    overlap = np.minimum(target[1:, None], source[1:]) - np.maximum(target[:-1, None], source[:-1])
    return sparse.csr_array(overlap.clip(0) / np.diff(target)[:, None])
