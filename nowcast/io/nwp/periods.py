"""Which period a mean in W m-2 covers, where its file does not name a first step as GRIB does."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.core.grid import Grid
from nowcast.io.nwp import sun
from nowcast.io.nwp.maps import HOUR, PREVIOUS_STEP, Maps
from nowcast.io.nwp.means import stored_energy
from nowcast.io.nwp.window import Window, absent_steps

PERIODS = {
    "step": "since the step before",
    "6h": "since the last multiple of 6 hours (GFS, GEFS)",
    "run": "since the start of the run (ICON)",
}

_PROBE = 48 * HOUR
_PROBE_PIXELS = 16  # Along each axis.
_SAME = 1.0  # W m-2 within which two readings agree.
_ROUNDING, _RELATIVE_ROUNDING = 3.0, 0.005  # Of a stored mean; the first in W m-2.


class UnknownPeriod(NowcastError):
    """Only the user can say which period the means cover."""


def check_period(period: str | None) -> None:
    if period is not None and period not in PERIODS:
        raise NowcastError(f"--nwp-means cannot be {period!r}. Give {_choices(list(PERIODS))}.")


def lacks_period(maps: Maps) -> bool:
    return bool((maps.begins == PREVIOUS_STEP).any())


def with_period(area: list[Maps], period: str) -> list[Maps]:
    """The maps, with a first step for those that name none."""
    if period == "step":
        return area
    return [replace(maps, begins=_begins(maps.steps, period)) if lacks_period(maps) else maps for maps in area]


def find_period(area: list[Maps], window: Window, run: pd.Timestamp, name: str) -> str:
    """The period that the attributes state, unless the sun rules it out; else the one that fits the sun.

    Attributes outlive a conversion to other means, which is why the sun may overrule them.
    """
    area = [maps for maps in area if lacks_period(maps)]
    stated = next((maps.period for maps in area if maps.period), None)
    window = _thinned(window)
    edges, stored = _probe(area, window, run)
    readings = {period: _undo(stored, edges, period) for period in PERIODS}
    known = np.isfinite([means for means, _ in readings.values()]).all(axis=0)
    if not known.any():
        return stated or "step"
    means = {period: np.where(known, values, np.nan) for period, (values, _) in readings.items()}
    top, clear = (sun.sunlight(run, edges, window.grid, power) for power in (1, 1.2))
    left = sun.plausible({period: sun.excess(means[period], readings[period][1], top) for period in PERIODS})
    if stated in left or not left:
        return stated or "step"
    left = sun.steadiest({period: sun.unsteadiness(means[period], clear) for period in left}, clear)
    if any(np.nanmax(abs(means[period] - means[left[0]])) > _SAME for period in left):
        raise UnknownPeriod(
            f"{name} holds means in W m-2, and neither its attributes nor the sun's course tell over which period. "
            f"Give --nwp-means {_choices(left)}."
        )
    return left[0]


def _begins(steps: np.ndarray, period: str) -> np.ndarray:
    return np.maximum(steps - 1, 0) // (6 * HOUR) * (6 * HOUR) if period == "6h" else np.zeros_like(steps)


def _thinned(window: Window) -> Window:
    rows, columns = (slice(None, None, max(size // _PROBE_PIXELS, 1)) for size in window.grid.shape)
    return Window(Grid(window.grid.lat[rows], window.grid.lon[columns]), window.rows[rows], window.columns[columns])


def _probe(area: list[Maps], window: Window, run: pd.Timestamp) -> tuple[np.ndarray, np.ndarray]:
    """The first two days' edges, and one member's stored means at all but the first: NaN where they are spoilt."""
    edges = np.union1d(np.concatenate([maps.steps for maps in area]), [0])
    edges = edges[edges <= edges[:2][-1] + _PROBE]
    stored = np.empty((0, *window.grid.shape))
    if len(edges) < 2:
        return edges, stored
    top = sun.sunlight(run, edges, window.grid)
    holes = np.array([absent_steps(edges, index).size > 0 for index in range(len(top))])
    for member in np.unique(np.concatenate([maps.members for maps in area])):
        stored = stored_energy(area, window, [member], edges)[0][0, 1:] / np.diff(edges)[:, None, None]
        stored[holes | sun.dark_by_day(stored == 0, top)] = np.nan
        if (stored > 0).any():
            break
    return edges, stored


def _undo(stored: np.ndarray, edges: np.ndarray, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each interval if ``stored`` covers ``period``, and how far rounding may have moved it."""
    begins = edges[:-1] if period == "step" else _begins(edges[1:], period)
    carried = ((edges[:-1] - begins).clip(0) / np.diff(edges))[:, None, None]
    before = np.where(carried > 0, np.roll(stored, 1, axis=0), 0)
    return stored + carried * (stored - before), (1 + 2 * carried) * (_ROUNDING + _RELATIVE_ROUNDING * abs(stored))


def _choices(periods: list[str]) -> str:
    return ", or ".join(f"{period} for means {PERIODS[period]}" for period in periods)
