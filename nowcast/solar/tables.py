"""pvlib's global tables of altitude and turbidity (5 arc minutes), looked up for many places at once."""

import calendar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nowcast.core.grid import Grid
from nowcast.solar.position import as_times
from nowcast.solar.pvlib_files import pvlib_folder

_CELLS_PER_DEGREE = 12


def table_altitude(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Metres above sea level, float32, as ``pvlib.location.lookup_altitude`` gives them; 0 at sea."""
    code = _look_up("Altitude.h5", "Altitude", latitude, longitude)
    return np.where(code == 255, 0, code.astype(np.float32) * 28 - 450)


def filled_from_table(heights: np.ndarray, grid: Grid) -> np.ndarray:
    """The float32 ``heights`` of a grid in metres, with the table's in place of those that are missing."""
    if not (unknown := np.isnan(heights)).any():
        return heights
    return np.where(unknown, table_altitude(grid.lat[:, None], grid.lon[None, :]), heights)


def linke_turbidity(times: Any, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Linke turbidity, ``(time, *places)``, interpolated between the middles of the months as pvlib does."""
    monthly = np.moveaxis(_look_up("LinkeTurbidities.h5", "LinkeTurbidity", latitude, longitude), -1, 0)
    stamps = as_times(times)
    month = np.empty(len(stamps))
    for year in set(stamps.year):
        lengths = np.array([31, *(calendar.monthrange(year, number)[1] for number in range(1, 13)), 31])
        middles = np.cumsum(lengths) - lengths / 2 - 31
        month[stamps.year == year] = np.interp(stamps.day_of_year[stamps.year == year], middles, np.arange(-1, 13))
    before = np.floor(month).astype(int)
    weight = (month - before).astype(np.float32).reshape((-1,) + (1,) * (monthly.ndim - 1))
    return ((1 - weight) * monthly[before % 12] + weight * monthly[(before + 1) % 12]) / 20


def _look_up(file: str, name: str, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    import h5py

    east = np.asarray(longitude, dtype=float)
    row = _cell(np.asarray(latitude, dtype=float), 90, -_CELLS_PER_DEGREE, 180)
    column = _cell(np.where(abs(east) > 180, (east + 180) % 360 - 180, east), -180, _CELLS_PER_DEGREE, 360)
    with h5py.File(str(pvlib_folder() / "data" / file), "r") as table:
        window = table[name][row.min() : row.max() + 1, column.min() : column.max() + 1]
    return window[row - row.min(), column - column.min()]


def _cell(degrees: np.ndarray, edge: float, scale: int, span: int) -> np.ndarray:
    # The arithmetic follows pvlib's order, so that places on a cell's border fall to the same side.
    cell = np.around((degrees - (edge + 1 / scale / 2)) * scale)
    return np.clip(cell, 0, span * _CELLS_PER_DEGREE - 1).astype(int)
