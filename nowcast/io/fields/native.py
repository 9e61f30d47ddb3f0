"""Which kind of grid a file's pixels lie on."""

from contextlib import suppress

import numpy as np

from nowcast.core.errors import NowcastError
from nowcast.io.fields.axes import Layout, find_coordinate, find_layout
from nowcast.io.fields.containers import Contents, Variable
from nowcast.io.fields.curvilinear import Curvilinear, read_curvilinear
from nowcast.io.fields.projected import Projected, find_projected
from nowcast.io.fields.quantities import unpack

# Each has the file's dimensions, `rows` and `columns`, and can `locate` points and `place` pixels.
Native = Layout | Projected | Curvilinear

_SAMPLED_SIDE = 8


def find_native(contents: Contents, key: str, name: str) -> Native:
    """Regular axes if there are any, else the projection, unless each pixel's own coordinates contradict it."""
    lat, lon = (find_coordinate(contents, key, axis) for axis in ("latitude", "longitude"))
    if lat is None or lon is None:
        return find_projected(contents, key, name) or find_layout(contents, key, name)
    if not (len(lat.dims) == 2 and set(lat.dims) == set(lon.dims) and min(lat.shape) > 1):
        try:
            return find_layout(contents, key, name)
        except NowcastError:  # A bare x and y may be a projection's.
            if projected := find_projected(contents, key, name):
                return projected
            raise
    picks = {dim: slice(0, size, -(-size // _SAMPLED_SIDE)) for dim, size in zip(lat.dims, lat.shape, strict=True)}
    north, east = (_sample(variable, picks) for variable in (lat, lon))
    if any(np.allclose(lines, lines[:, :1], rtol=0, atol=1e-4) for lines in (north, north.T)):
        with suppress(NowcastError):
            return find_layout(contents, key, name)
    with suppress(NowcastError):
        if (projected := find_projected(contents, key, name)) and _agrees(projected, north, east, picks):
            return projected
    grid = read_curvilinear(lat, lon)
    if np.isnan(grid.lat).all():
        raise NowcastError(f"{name}: its latitude and longitude are all missing, or not in degrees. Correct them.")
    return grid


def _sample(variable: Variable, picks: dict[str, slice]) -> np.ndarray:
    values = unpack(variable.read(tuple(picks[dim] for dim in variable.dims)), variable.attrs, dtype=float)
    return values if variable.dims == tuple(picks) else values.T


def _agrees(projected: Projected, lat: np.ndarray, lon: np.ndarray, picks: dict[str, slice]) -> bool:
    if tuple(picks) != (projected.lat_dim, projected.lon_dim):
        return False
    rows, columns = projected.rows[picks[projected.lat_dim]], projected.columns[picks[projected.lon_dim]]
    with np.errstate(invalid="ignore"):
        row, column = projected.locate(lat, lon)
    errors = np.hypot(row - rows[:, None], column - columns)
    return bool(np.isfinite(errors).any() and np.nanmax(errors) < 0.25)
