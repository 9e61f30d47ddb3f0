"""The pixels and the steps of a run that a forecast needs."""

from dataclasses import dataclass

import numpy as np

from nowcast.core.errors import CannotForecast
from nowcast.core.grid import Grid
from nowcast.io.nwp.maps import HOUR, show_step

_MARGIN = 2  # Pixels around the domain, for interpolation.
_USUAL_STRIDES = (HOUR, 3 * HOUR, 6 * HOUR)


@dataclass(frozen=True, eq=False)
class Window:
    grid: Grid
    rows: np.ndarray
    columns: np.ndarray


def find_window(grid: Grid, cover: Grid) -> Window | None:
    """The pixels of ``grid`` around ``cover`` and in its convention of longitude, or None if they do not cover it."""
    if min(grid.shape) < 2:
        return None
    (height, width), lon = grid.spacing, grid.lon
    lon = lon + 360 * np.round((cover.lon.mean() - lon.mean()) / 360)
    if abs(len(lon) * width - 360) < width / 2:
        lon = np.r_[lon - 360, lon, lon + 360]
    rows, columns = _around(grid.lat, height, cover.lat), _around(lon, width, cover.lon)
    if rows is None or columns is None:
        return None
    return Window(Grid(grid.lat[rows], lon[columns]), rows, columns % len(grid.lon))


def _around(axis: np.ndarray, spacing: float, cover: np.ndarray) -> np.ndarray | None:
    if max(axis[0] - cover[0], cover[-1] - axis[-1]) > 0.501 * spacing:
        return None
    margin = (_MARGIN + 1e-3) * spacing
    return np.flatnonzero((axis >= cover[0] - margin) & (axis <= cover[-1] + margin))


def find_edges(steps: np.ndarray, start: float, end: float, name: str) -> np.ndarray:
    """The fewest steps that span ``start`` to ``end``, all in seconds into the run. Step 0 need not be stored."""
    steps = np.union1d(steps, [0])
    if start < 0:
        raise CannotForecast(f"{name} starts {show_step(-start)} after the period asked for does. Use an earlier run.")
    if end > steps[-1] or len(steps) < 2:
        raise CannotForecast(
            f"{name} ends at step {show_step(steps[-1])}, and the period needs step "
            f"{show_step(max(np.ceil(end / HOUR), 1) * HOUR)}. Retrieve the later steps."
        )
    last = max(int(np.searchsorted(steps, end)), 1)
    first = min(int(np.searchsorted(steps, start, side="right")) - 1, last - 1)
    for index in range(first, last):
        if (absent := absent_steps(steps, index)).size:
            # Name the first that the period needs, which is not the first of a long gap.
            step = absent[max(int(np.searchsorted(absent, start, side="right")) - 1, 0)]
            raise CannotForecast(
                f"{name} lacks step {show_step(step)}: it has none between {show_step(steps[index])} and "
                f"{show_step(steps[index + 1])}. Retrieve the missing steps."
            )
    return steps[first : last + 1]


def absent_steps(steps: np.ndarray, index: int) -> np.ndarray:
    """What the pattern of ``steps``, which begin with 0, leads one to expect between step ``index`` and the next.

    Models only ever widen their stride, so a gap is a hole if a narrower one follows. So is an odd gap seen once.
    """
    gaps = np.diff(steps)
    gap, low, high = gaps[index], steps[index], steps[index + 1]
    before, after = gaps[:index], gaps[index + 1 :]
    regular = gap <= HOUR or (gap in _USUAL_STRIDES and low % gap == 0) or (gaps == gap).sum() > 1
    if regular and not (after < gap).any() and not (gap <= HOUR and (before < gap).any() and gap not in after):
        return steps[:0]
    strides = [*np.sort(after)[:1], *before[::-1], HOUR]
    stride = next((s for s in strides if s < gap and low % s == 0 and gap % s == 0), min(strides))
    return np.arange(low + stride, high, stride)
